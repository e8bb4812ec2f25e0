"""This package labels streamed rows exactly, for problems that are more than a flow."""
