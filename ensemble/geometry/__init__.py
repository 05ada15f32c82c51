"""Algebras, their packings on lanes, their orbits, and the harmonics of the sphere."""
