"""Plans in which each cluster is one piece of a graph. Begin at `solver.py`."""
