"""Simulate stochastic Lie–Poisson systems, and measure how well they are simulated."""

import lazy_loader

__version__ = "1.2.0"

# The public names stand in __init__.pyi, for editors and type checkers. Each is imported when first used, so that
# the command answers --help without loading the numerics.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
