"""Spins on a lattice or a graph."""
