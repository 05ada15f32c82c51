"""Semidirect products: a momentum M that carries other elements of its algebra along.

    dM = [P, M] + [B, C]        dC = [P, C]        dT = [P, T]

C is *active*: it acts back on M. Each T is *passive*. M, C and the T, in this order, are a state's *fields*.

This is the equation dX = [Ψ, X] for X = C + εM and Ψ = P + εB with ε² = 0, which is that of the block matrices

    X = [[C, 0], [M, C]]        Ψ = [[P, 0], [B, P]].

So a scheme that is written in products and commutators needs no change. Passive fields follow along a leading
axis, as the copies of a product do, and all copies have the same P. Without C there are no blocks.
"""

from dataclasses import dataclass

import numpy as np

from .algebras import Algebra, adjoint, traceless

#: A field's scale is no less than this, so that one can divide by it and by its rounding.
LEAST_SCALE = 1e-280


def _blocks(diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    n = diagonal.shape[-1]
    X = np.zeros((*diagonal.shape[:-2], 2 * n, 2 * n), np.result_type(diagonal, below))
    X[..., :n, :n] = X[..., n:, n:] = diagonal
    X[..., n:, :n] = below
    return X


@dataclass(frozen=True)
class SemidirectAlgebra(Algebra):
    """`n`, `order` and `dimension` are those of one field, and `shape` that of the matrices that schemes see."""

    active: bool = True
    passive: int = 0

    def __str__(self) -> str:
        return f"semidirect {self.base}"

    @property
    def base(self) -> Algebra:
        return Algebra(self.family, self.n)

    @property
    def fields(self) -> int:
        return 1 + self.active + self.passive

    @property
    def shape(self) -> tuple[int, ...]:
        rows = 2 * self.order if self.active else self.order
        return (1 + self.passive, rows, rows) if self.passive else (rows, rows)

    def matrices(self, fields: np.ndarray) -> np.ndarray:
        """X[batch, *shape] from fields[batch, field, row, column]."""
        X = fields
        if self.active:
            momenta = np.zeros_like(fields[:, 1:])
            momenta[:, 0] = fields[:, 0]
            X = _blocks(fields[:, 1:], momenta)
        return X if self.passive else X[:, 0]

    def fields_of(self, X: np.ndarray) -> np.ndarray:
        """The reverse."""
        X, n = X if self.passive else X[:, None], self.order
        return np.concatenate([X[:, :1, n:, :n], X[:, :, :n, :n]], axis=1) if self.active else X

    def generator(self, P: np.ndarray, B: np.ndarray | None = None) -> np.ndarray:
        """Ψ[batch, *shape] from P and B, each [batch, row, column]. B goes with an active field."""
        if B is None:
            B = np.zeros_like(P)
        return self.matrices(np.stack([B] * self.active + [P] * (1 + self.passive), axis=1))

    def _on_blocks(self, X: np.ndarray) -> np.ndarray:
        """A view [..., block row, block column, row, column]."""
        count = 1 + self.active
        return X.reshape(*X.shape[:-2], count, self.order, count, self.order).swapaxes(-2, -3)

    def adjoint(self, X: np.ndarray) -> np.ndarray:
        """Block by block, since ε is real."""
        return adjoint(self._on_blocks(X)).swapaxes(-2, -3).reshape(X.shape)

    def traceless(self, X: np.ndarray) -> np.ndarray:
        return traceless(self._on_blocks(X)).swapaxes(-2, -3).reshape(X.shape)

    def skew_part(self, X: np.ndarray) -> np.ndarray:
        return self.matrices(self.base.skew_part(self.fields_of(X)))

    def project(self, X: np.ndarray) -> np.ndarray:
        return self.matrices(self.base.project(self.fields_of(X)))

    def turning_part(self, psi: np.ndarray) -> np.ndarray:
        return psi[..., : self.order, : self.order]

    def expm1(self, psi: np.ndarray) -> np.ndarray:
        """The part in ε is the derivative of the exponential at P along B, by divided differences."""
        if not self.active:
            return super().expm1(psi)
        P, B = self.turning_part(psi), psi[..., self.order :, : self.order]
        angles, Q = np.linalg.eigh(-1j * P)
        a, b = angles[..., :, None], angles[..., None, :]
        slopes = np.exp(0.5j * (a + b)) * np.sinc((a - b) / (2 * np.pi))
        E = _blocks(Q * np.expm1(1j * b) @ adjoint(Q), Q @ (slopes * (adjoint(Q) @ B @ Q)) @ adjoint(Q))
        return E if np.iscomplexobj(psi) else E.real

    def _largest_by_field(self, X: np.ndarray) -> np.ndarray:
        return np.abs(self.fields_of(X)).max(axis=(2, 3))

    def relative_change(self, old: np.ndarray, new: np.ndarray, P: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each field has its own scale, its largest entry. M's is at least what C adds to it in a step."""
        scales = self._largest_by_field(old)
        least = self._largest_by_field(P)[:, 0] * scales[:, 1] if self.active else sizes
        scales[:, 0] = np.maximum(scales[:, 0], least)
        return (self._largest_by_field(new - old) / np.maximum(scales, LEAST_SCALE)).max(axis=1)

    def bounded_part(self, by_field: np.ndarray) -> np.ndarray:
        """Of sizes [batch, field], that which stays bounded: C's, or else M's. NaN unless all are finite."""
        M, C = by_field[:, 0], by_field[:, int(self.active)]
        return np.where(np.isfinite(by_field).all(axis=1), np.where(C > 0, C, M), np.nan)

    def extent(self, X: np.ndarray) -> np.ndarray:
        return self.bounded_part(self._largest_by_field(X))

    def require(self, name: str, X: np.ndarray, scale: float = 0.0) -> np.ndarray:
        """Of fields [..., field, row, column], each of which is judged by its own size."""
        checked = [self.base.require(f"field {k} of {name}", X[..., k, :, :], scale) for k in range(self.fields)]
        return np.stack(checked, axis=-3)

    def probes(self, X: np.ndarray) -> np.ndarray:
        """Each field is turned on its own. One that is zero stays so."""
        return self.matrices(self.base.probes(self.fields_of(X)))
