"""This package has the heavy-cell coreset (the paper's Algorithms 1 to 3)."""
