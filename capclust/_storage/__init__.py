"""This package has file systems, publishing, and the stored formats."""
