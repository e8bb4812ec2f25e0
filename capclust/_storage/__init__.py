"""File systems, publishing, and the stored formats."""
