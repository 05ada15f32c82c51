"""Means and their error bars: moments, blocks, strata, and where samples go."""
