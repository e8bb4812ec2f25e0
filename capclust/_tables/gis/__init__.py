"""Geometry: its columns, its files, and the systems of its coordinates."""
