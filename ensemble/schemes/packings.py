"""How a state is packed into a column of real numbers, the form in which steppers hold it.

`pack` takes matrices [batch, *algebra.shape] to [batch, size], and `unpack` takes them back. `metric` is the
squared Frobenius norm of a state whose column has length 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..mathematics.algebras import Algebra
from ..simd.lanes import WIDTH
from . import sweeps

#: From these matrix sizes on, BLAS takes one sample at a time. docs/performance.md has the measurements.
BLAS_FROM = {"real": 32, "complex": 24}


@dataclass(frozen=True)
class Packing(ABC):
    algebra: Algebra

    @property
    def copies(self) -> int:
        return self.algebra.copies or 1

    @property
    def metric(self) -> float:
        return 1.0

    @property
    def lanes(self) -> int:
        """How many samples the compiled stepper advances together. One means BLAS."""
        kind = "real" if self.algebra.family == "so" else "complex"
        return 1 if self.algebra.order >= BLAS_FROM[kind] else WIDTH

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def flops(self) -> int:
        """The additions and multiplications that one sweep needs, apart from Ψ."""

    @abstractmethod
    def pack(self, X: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def unpack(self, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def arithmetic(self) -> sweeps.Arithmetic: ...


_SO3 = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])
_SU2 = -0.5j * np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Vectors(Packing):
    """so(3) through the hat map, or su(2) in the basis −iσₖ/2: a commutator is a cross product."""

    @property
    def _su2(self) -> bool:
        return self.algebra.family != "so"

    @property
    def size(self) -> int:
        return 3 * self.copies

    @property
    def metric(self) -> float:
        return 0.5 if self._su2 else 2.0

    @property
    def lanes(self) -> int:
        # A sweep is a chain of dependent operations; a lone vector needs a second to keep the core busy.
        return WIDTH * (2 if self.copies == 1 else 1)

    @property
    def flops(self) -> int:
        return self.copies * (39 if self._su2 else 26)

    def pack(self, X: np.ndarray) -> np.ndarray:
        if self._su2:
            parts = [
                -(X[..., 0, 1] + X[..., 1, 0]).imag,
                (X[..., 1, 0] - X[..., 0, 1]).real,
                (X[..., 1, 1] - X[..., 0, 0]).imag,
            ]
        else:
            parts = [X[..., 2, 1], X[..., 0, 2], X[..., 1, 0]]
        return np.stack(parts, axis=-1).reshape(len(X), self.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        basis = _SU2 if self._su2 else _SO3
        return (columns.reshape(-1, 3) @ basis.reshape(3, -1)).reshape(len(columns), *self.algebra.shape)

    def arithmetic(self) -> sweeps.Arithmetic:
        return sweeps.vectors(self._su2)


class Triangles(Packing):
    """so(n) by the entries above the diagonal, row by row."""

    @property
    def size(self) -> int:
        return self.copies * self.algebra.n * (self.algebra.n - 1) // 2

    @property
    def metric(self) -> float:
        return 2.0

    @property
    def flops(self) -> int:
        n = self.algebra.n
        return self.size * (6 * n)

    def pack(self, X: np.ndarray) -> np.ndarray:
        i, j = np.triu_indices(self.algebra.n, 1)
        return X[..., i, j].reshape(len(X), self.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        i, j = np.triu_indices(self.algebra.n, 1)
        X = np.zeros((len(columns), *self.algebra.shape))
        X[..., i, j] = columns.reshape(*X.shape[:-2], len(i))
        return X - X.swapaxes(-1, -2)

    def arithmetic(self) -> sweeps.Arithmetic:
        return sweeps.triangles(self.algebra.n, self.lanes)


class Folded(Packing):
    """A skew-Hermitian matrix as the real one Re X + Im X: its odd part is Re X, and its even part Im X."""

    @property
    def size(self) -> int:
        return self.copies * self.algebra.order**2

    @property
    def flops(self) -> int:
        return self.size * (10 * self.algebra.order + 12)

    def pack(self, X: np.ndarray) -> np.ndarray:
        return (X.real + X.imag).reshape(len(X), self.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        M = columns.reshape(len(columns), *self.algebra.shape)
        X = np.empty(M.shape, complex)
        X.real, X.imag = (M - M.swapaxes(-1, -2)) / 2, (M + M.swapaxes(-1, -2)) / 2
        return X

    def arithmetic(self) -> sweeps.Arithmetic:
        return sweeps.folded(self.algebra.order, self.lanes)


def fastest(algebra: Algebra) -> Packing:
    if str(algebra) in ("so(3)", "su(2)", "sp(1)"):
        return Vectors(algebra)
    return Triangles(algebra) if algebra.family == "so" else Folded(algebra)
