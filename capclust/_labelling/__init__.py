"""This package finds exact labels for all rows, without bringing the rows to the driver."""
