"""Flow on the sphere: its two systems, their kernels, and their states as functions."""
