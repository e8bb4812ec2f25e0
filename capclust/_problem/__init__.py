"""This package defines the problem, the model and the evaluation. Executors can import it."""
