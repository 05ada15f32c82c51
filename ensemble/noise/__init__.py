"""The counter-based generator, its streams, and lattice rules."""

#: Raised whenever a seed would give other samples or blocks. A store is resumed only under its own number.
NUMERICS = 1
