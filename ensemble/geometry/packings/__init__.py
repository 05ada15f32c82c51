"""How states are held as columns of real numbers, and the products on lanes that go with each way."""

from ..algebras import Algebra
from .base import BLAS_FROM, FULL, LAZY, ROUGH, Arithmetic, Limits, Packing
from .folded import Folded
from .semidirect.packing import Semidirect
from .triangles import Triangles
from .vectors import Vectors

__all__ = [
    "BLAS_FROM",
    "FULL",
    "LAZY",
    "ROUGH",
    "Arithmetic",
    "Folded",
    "Limits",
    "Packing",
    "Semidirect",
    "Triangles",
    "Vectors",
    "fastest",
]


def fastest(algebra: Algebra) -> Packing:
    if str(algebra) in ("so(3)", "su(2)", "sp(1)"):
        return Vectors(algebra)
    return Triangles(algebra) if algebra.family == "so" else Folded(algebra)
