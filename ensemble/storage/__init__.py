"""The zarr layout, locking and format versions. Knows no particular system or study."""
