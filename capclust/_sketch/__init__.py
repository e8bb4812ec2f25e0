"""This package has the dynamic sketch: a linear summary of inserts and deletes (the paper's
Algorithm 4).
"""
