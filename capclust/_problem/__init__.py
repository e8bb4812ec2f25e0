"""The problem and its answer in words of their own: rows, costs, limits, options, the model."""
