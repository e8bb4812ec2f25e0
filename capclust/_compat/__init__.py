"""This package holds all that leans on earlier releases, or on the internals of Numba and Spark."""
