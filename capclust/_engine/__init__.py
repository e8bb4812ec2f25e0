"""This package runs passes, joins and shuffles over the rows."""
