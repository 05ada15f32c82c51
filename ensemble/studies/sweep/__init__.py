"""A study at every combination of some values, as one result."""
