"""A sweep of any kind of study, summed up in a table and a figure."""
