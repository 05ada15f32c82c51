"""Algebras, systems, the midpoint step and noise. Knows nothing of Dask, zarr or xarray."""
