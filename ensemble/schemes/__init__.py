"""One step: a file for each scheme, in NumPy and on lanes."""
