"""This package has what all local searches over whole rows share. Each keeps its own inner loop."""
