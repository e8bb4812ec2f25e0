"""This package finds centres by seeding, Lloyd's iteration and local search."""
