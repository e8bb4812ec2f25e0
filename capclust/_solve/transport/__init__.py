"""Fixed centres, and points that may be split: a linear programme, and its prices."""
