"""This package has the functions and estimators for data in memory."""
