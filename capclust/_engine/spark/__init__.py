"""This package runs passes on Spark: over a snapshot of files, or over a user's frame."""
