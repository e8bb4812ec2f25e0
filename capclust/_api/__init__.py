"""The functions and estimators for data in memory."""
