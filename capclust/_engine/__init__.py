"""Engines run passes over the rows. They know nothing of clustering."""
