"""This package has helpers that know nothing of clustering."""
