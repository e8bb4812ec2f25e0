"""This package assigns many wide points to many clusters, where matrix products take most of the
time.
"""
