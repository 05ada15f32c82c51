"""Expectations of the equation itself, to a tolerance."""
