"""The compact matrix algebras so(n), su(n) and sp(n), and products of copies of one of them."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..validation import checks

_MEMBERSHIP = 1e-10  # a relative defect below this is rounding


def adjoint(X: np.ndarray) -> np.ndarray:
    return X.conj().swapaxes(-1, -2)


def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    if A.shape[-1] != 2:
        return A @ B
    # matmul calls BLAS once per matrix, which for spins costs far more than the arithmetic.
    C = np.empty(A.shape, np.result_type(A, B))
    for i, j in np.ndindex(2, 2):
        C[..., i, j] = A[..., i, 0] * B[..., 0, j] + A[..., i, 1] * B[..., 1, j]
    return C


def bracket(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """[A, B] for skew-Hermitian matrices."""
    AB = product(A, B)
    return AB - adjoint(AB)


def traceless(X: np.ndarray) -> np.ndarray:
    n = X.shape[-1]
    return X - np.einsum("...ii", X)[..., None, None] * (np.eye(n) / n)


def largest_entries(X: np.ndarray) -> np.ndarray:
    """[batch]"""
    return np.abs(X).reshape(len(X), -1).max(axis=1)


def _quaternionic_mirror(X: np.ndarray) -> np.ndarray:
    """J Xᵀ J for J = [[0, I], [−I, 0]]. It equals X on sp(n)."""
    n = X.shape[-1] // 2
    T = X.swapaxes(-1, -2)
    return np.block([[-T[..., n:, n:], T[..., n:, :n]], [T[..., :n, n:], -T[..., :n, :n]]])


@dataclass(frozen=True)
class Algebra:
    """An algebra of skew-Hermitian matrices. With `copies`, a state has a leading axis of that length."""

    family: str
    n: int
    copies: int | None = None

    @classmethod
    def named(cls, name: Any) -> "Algebra":
        match = isinstance(name, str) and re.fullmatch(r"(s[oup])\((\d{1,9})\)", "".join(name.lower().split()))
        if not match:
            raise InputError(f'algebra must be like "so(4)", "su(3)" or "sp(2)", not {checks.shown(name)}.')
        low, high = (1, checks.MAX_MATRIX // 2) if match[1] == "sp" else (2, checks.MAX_MATRIX)
        return cls(match[1], checks.whole(f"n in the algebra {match[1]}(n)", int(match[2]), low, high))

    def __str__(self) -> str:
        return f"{self.family}({self.n})"

    @property
    def order(self) -> int:
        """The number of rows of a matrix."""
        return 2 * self.n if self.family == "sp" else self.n

    @property
    def dimension(self) -> int:
        """The number of coordinates of one copy."""
        n = self.n
        return {"so": n * (n - 1) // 2, "su": n * n - 1, "sp": n * (2 * n + 1)}[self.family]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.order,) * 2 if self.copies is None else (self.copies, self.order, self.order)

    @property
    def dtype(self) -> type:
        return float if self.family == "so" else complex

    def fields_of(self, X: np.ndarray) -> np.ndarray:
        """The skew-Hermitian matrices that X[batch, *shape] is made of. Here they are X's own."""
        return X

    def matrices(self, fields: np.ndarray) -> np.ndarray:
        """The reverse."""
        return fields

    def adjoint(self, X: np.ndarray) -> np.ndarray:
        """X*, which is −X on the algebra and reverses products."""
        return adjoint(X)

    def bracket(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        AB = product(A, B)
        return AB - self.adjoint(AB)

    def traceless(self, X: np.ndarray) -> np.ndarray:
        return traceless(X)

    def skew_part(self, X: np.ndarray) -> np.ndarray:
        return (X - adjoint(X)) / 2

    def turning_part(self, psi: np.ndarray) -> np.ndarray:
        """The part of Ψ whose eigenvalues are the angles of a step."""
        return psi

    def expm1(self, psi: np.ndarray) -> np.ndarray:
        """e^Ψ − I, which keeps its digits when Ψ is small."""
        angles, Q = np.linalg.eigh(-1j * psi)
        E = product(Q * np.expm1(1j * angles)[..., None, :], adjoint(Q))
        return E if np.iscomplexobj(psi) else E.real

    def relative_change(self, old: np.ndarray, new: np.ndarray, P: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """[batch] of an iteration with P = Ψ/2, for states of these sizes."""
        return largest_entries(new - old) / np.where(sizes > 0, sizes, 1.0)

    def extent(self, X: np.ndarray) -> np.ndarray:
        """[batch]: the largest entry of what the equation keeps bounded."""
        return largest_entries(X)

    def project(self, X: np.ndarray) -> np.ndarray:
        """The nearest element, in the Frobenius norm."""
        X = (X - adjoint(X)) / 2
        if self.family == "so":
            return X.real
        return (traceless(X) if self.family == "su" else (X + _quaternionic_mirror(X)) / 2).astype(complex)

    def require(self, name: str, X: np.ndarray, scale: float = 0.0) -> np.ndarray:
        """X as an element, or an error that names the property that it lacks.

        Defects are judged against the largest entry, or `scale` if that is larger.
        """
        defects = {"real": X.imag} if self.family == "so" else {}
        defects["skew-symmetric" if self.family == "so" else "skew-Hermitian"] = X + adjoint(X)
        if self.family == "su":
            defects["traceless"] = np.einsum("...ii", X)
        if self.family == "sp":
            defects["symplectic (XᵀJ + JX = 0)"] = X - _quaternionic_mirror(X)
        scale = max(scale, np.abs(X).max())
        sizes = {quality: float(np.abs(defect).max()) for quality, defect in defects.items()}
        for quality, size in sizes.items():
            if size > _MEMBERSHIP * scale:
                hermitian = self.family != "so" and np.abs(X - adjoint(X)).max() <= _MEMBERSHIP * scale
                hint = " It is Hermitian: give 1j times its traceless part." if hermitian else ""
                raise InputError(f"{name} is not in {self}: it is not {quality}, by {size:.3g}.{hint}")
        trace = sizes.pop("traceless", 0.0)
        if any(sizes.values()) or trace > 1e-15 * self.order * scale:
            return self.project(X)
        return X.astype(self.dtype)

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        """[batch, coordinate] in the orthonormal basis that docs/conventions.md states."""
        n, root2 = self.n, math.sqrt(2)
        i, j = np.triu_indices(n, 1)
        above, diagonal = X[..., i, j], np.einsum("...ii->...i", X)[..., :n].imag
        if self.family == "so":
            parts = [root2 * above]
        elif self.family == "su":
            k = np.arange(1, n)
            steps = (np.cumsum(diagonal, axis=-1)[..., :-1] - k * diagonal[..., 1:]) / np.sqrt(k * (k + 1))
            parts = [root2 * above.real, root2 * above.imag, steps]
        else:
            B, d = X[..., i, n + j], X[..., np.arange(n), n + np.arange(n)]
            parts = [2 * above.real, 2 * above.imag, root2 * diagonal]
            parts += [2 * B.real, 2 * B.imag, root2 * d.real, root2 * d.imag]
        return np.concatenate(parts, axis=-1).reshape(len(X), -1)

    def probes(self, X: np.ndarray) -> np.ndarray:
        """Fixed, generic states with the spectra of X[batch, …], on which a user's function can be tried."""
        entries = np.arange(1.0, X.size + 1).reshape(X.shape)
        A = self.project(np.sin(entries**2) + 1j * np.cos(entries**2)) / math.sqrt(self.order)
        identity = np.eye(self.order)
        Q = np.linalg.solve(identity - A, identity + A)  # the Cayley transform, which lies in the group
        return self.project(Q @ X @ adjoint(Q))
