"""A user's own system, given by its Hamiltonians alone."""
