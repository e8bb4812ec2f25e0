"""This package notes what may surprise the user in a result that is right."""
