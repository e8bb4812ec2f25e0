"""This package has Delta tables, read and written without a Spark session that knows them."""
