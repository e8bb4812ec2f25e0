"""This package reads and writes CSV as people and spreadsheets save it."""
