"""This package has geometry: its columns, its files, and the systems of its coordinates."""
