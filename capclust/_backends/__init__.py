"""A backend finds centres and labels for the problems that it supports. See `base.py`."""
