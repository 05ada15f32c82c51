"""Whole paths, and what they keep over time."""
