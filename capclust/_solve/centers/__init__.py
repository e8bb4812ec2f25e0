"""Where the centres go: seeding, Lloyd's iteration and local search."""
