"""This package keeps each cluster in one piece of a graph. Begin at `solver.py`."""
