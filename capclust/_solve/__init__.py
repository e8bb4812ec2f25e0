"""This package finds centres, prices and labels for points that fit in the driver's memory."""
