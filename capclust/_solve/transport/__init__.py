"""This package solves the transportation problem of fixed centres and points that may be split."""
