"""This package says what an input is, and how its rows go out again with their labels."""
