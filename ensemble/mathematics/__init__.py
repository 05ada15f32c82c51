"""Algebras, harmonics and noise. Knows nothing of Dask, zarr or xarray."""

#: Raised whenever a seed would give other samples or blocks. A store is resumed only under its own number.
NUMERICS = 1
