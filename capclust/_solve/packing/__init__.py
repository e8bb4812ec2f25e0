"""This package assigns whole rows of unequal demand to fixed centres."""
