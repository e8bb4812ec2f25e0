"""This package solves for any cost of a row in a cluster, and several resources.

Begin at `solver.py`.
"""
