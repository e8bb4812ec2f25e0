"""This package defines the problem, the model and the evaluation. It needs only NumPy."""
