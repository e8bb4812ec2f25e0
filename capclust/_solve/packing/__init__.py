"""Fixed centres, and whole rows."""
