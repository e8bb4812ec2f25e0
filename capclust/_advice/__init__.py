"""Notes for the user on results that are right, but perhaps not what they wanted."""
