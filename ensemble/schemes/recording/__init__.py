"""A user's scheme, recorded and compiled.

The function runs once on `symbols`, which note what it does to whole states in a `graph`. `lowering` finds the
commutators in that, and writes a `program`. `trial` compares the program with the function, and `kernel` puts it
on lanes, with `matrices` for what is no sum of commutators. Start with `record.py`.
"""
