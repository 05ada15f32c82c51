"""The quantised Laplacian on su(N) and its eigenmatrices T_lm, Zeitlin's spherical harmonics.

With s = (N−1)/2, rows and columns are labelled from −s up to s, and A[a, b] = √(2l+1) (−1)^(s−a) 3j(s, l, s;
−a, |m|, b) lives on the |m|-th diagonal below the main one. The basis, orthonormal in the Frobenius product, is

    T_l0 = iA,    T_lm = i(−1)^m (A + Aᵀ)/√2 for m > 0,    T_lm = (−1)^m (Aᵀ − A)/√2 for m < 0.

Coefficients c_lm are ordered by l = 1 … N−1, then m = −l … l. The Laplacian acts on each diagonal as a
tridiagonal matrix, so nothing here is larger than N×N.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..simd.blas import blas_threads

_KEPT_UP_TO = 256  # the whole basis takes 8N³/3 bytes, and above this size is computed afresh when needed


def index(l: Any, m: Any) -> Any:
    """Where c_lm stands among the coefficients."""
    return l * (l + 1) + m - 1


def degrees(n: int) -> np.ndarray:
    """The l of each coefficient."""
    l = np.arange(1, n)
    return np.repeat(l, 2 * l + 1)


def places(band: tuple[int, int]) -> slice:
    """Where the coefficients of a band of degrees stand."""
    return slice(band[0] ** 2 - 1, (band[1] + 1) ** 2 - 1)


def stencil(n: int) -> tuple[np.ndarray, np.ndarray]:
    """(d, e) such that (−ΔX)[r, c] = d[r, c] X[r, c] − e[r, c] X[r−1, c−1] − e[r+1, c+1] X[r+1, c+1]."""
    r, c = np.indices((n, n), dtype=float)
    return (n - 1) * (r + c + 1) - 2 * r * c, np.sqrt(r * (n - r) * c * (n - c))


def laplacian(X: np.ndarray) -> np.ndarray:
    d, e = stencil(X.shape[-1])
    result = -d * X
    result[..., 1:, 1:] += e[1:, 1:] * X[..., :-1, :-1]
    result[..., :-1, :-1] += e[1:, 1:] * X[..., 1:, 1:]
    return result


@functools.lru_cache(maxsize=4)
def elimination(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of −Δ = L D Lᵀ on all diagonals at once: −L's multipliers, and 1/D.

    The main diagonal is singular, as Δ I = 0. Its last unknown is set to zero, and the trace removed after.
    """
    _, e = stencil(n)
    r, c = np.indices((n, n), dtype=float)
    pivots = (np.maximum(r, c) + 1) * (n - 1 - np.minimum(r, c))  # whole numbers, so no rounding builds up
    pivots[-1, -1] = math.inf
    multipliers = np.zeros((n, n))
    multipliers[1:, 1:] = e[1:, 1:] / pivots[:-1, :-1]
    return multipliers, 1 / pivots


def inverse_laplacian(X: np.ndarray) -> np.ndarray:
    """Δ⁻¹X for traceless X[…, N, N], in O(N²)."""
    P = substitute(*elimination(X.shape[-1]), -X)
    k = np.arange(X.shape[-1])
    P[..., k, k] -= np.einsum("...ii->...i", P).mean(axis=-1, keepdims=True)
    return P


def substitute(multipliers: np.ndarray, reciprocals: np.ndarray, P: np.ndarray) -> np.ndarray:
    """(L D Lᵀ)⁻¹P in place, for factors in the form of `elimination`."""
    n = P.shape[-1]
    for r in range(1, n):
        P[..., r, 1:] += multipliers[r, 1:] * P[..., r - 1, :-1]
    P *= reciprocals
    for r in range(n - 1, 0, -1):
        P[..., r - 1, :-1] += multipliers[r, 1:] * P[..., r, 1:]
    return P


def diagonal_basis(n: int, m: int) -> np.ndarray:
    """(−1)^m A for l = m … N−1, as the rows of an orthogonal matrix over the places on diagonal m."""
    return (_kept_basis if n <= _KEPT_UP_TO else _basis)(n, m)


def band_basis(n: int, m: int, band: tuple[int, int]) -> np.ndarray:
    """The rows of `diagonal_basis` in a band of degrees. For large n, low degrees cost far less than all."""
    count = band[1] + 1 - m
    rows = _basis(n, m, count) if n > _KEPT_UP_TO and 4 * count < n - m else diagonal_basis(n, m)
    return rows[max(band[0] - m, 0) : count].copy()


def _basis(n: int, m: int, count: int | None = None) -> np.ndarray:
    c = np.arange(n - m, dtype=float)
    r = c + m
    lowest = {"select": "i", "select_range": (0, count - 1), "lapack_driver": "stemr"} if count else {}
    with blas_threads(1):
        A = scipy.linalg.eigh_tridiagonal(
            (n - 1) * (r + c + 1) - 2 * r * c, -np.sqrt(r * (n - r) * c * (n - c))[1:], **lowest
        )[1].T
    # Row l is the first row, which is positive, times a polynomial in the place with a positive leading
    # coefficient. Overlaps of neighbouring rows give that sign; the entries at the ends underflow and do not.
    signs = np.sign([A[0].sum(), *np.einsum("li,i,li->l", A[1:], c, A[:-1])])
    return np.cumprod(signs)[:, None] * A


_kept_basis = functools.lru_cache(maxsize=2 * _KEPT_UP_TO)(_basis)


def analyse(X: np.ndarray) -> np.ndarray:
    """The coefficients c[…, N²−1] of skew-Hermitian X[…, N, N]."""
    n = X.shape[-1]
    c = np.empty((*X.shape[:-2], n * n - 1))
    c[..., index(np.arange(1, n), 0)] = _times(np.diagonal(X, 0, -2, -1).imag, diagonal_basis(n, 0)[1:].T)
    for m in range(1, n):
        l, below, A = np.arange(m, n), math.sqrt(2) * np.diagonal(X, -m, -2, -1), diagonal_basis(n, m)
        c[..., index(l, m)], c[..., index(l, -m)] = _times(below.imag, A.T), _times(-below.real, A.T)
    return c


def synthesise(c: np.ndarray) -> np.ndarray:
    """Σ c_lm T_lm for coefficients c[…, N²−1]."""
    n = math.isqrt(c.shape[-1] + 1)
    return synthesise_band(n, (1, n - 1), c, lambda m: diagonal_basis(n, m)[m == 0 :])


def synthesise_band(n: int, band: tuple[int, int], c: np.ndarray, rows: Callable[[int], np.ndarray]) -> np.ndarray:
    """The same for the coefficients of a band alone, with its `band_basis` as rows(m)."""
    X = np.zeros((*c.shape[:-1], n, n), complex)
    i, first = np.arange(n), places(band).start
    X[..., i, i] = 1j * _times(c[..., index(i[band[0] : band[1] + 1], 0) - first], rows(0))
    for m in range(1, band[1] + 1):
        l = i[max(band[0], m) : band[1] + 1]
        even, odd = c[..., index(l, m) - first], c[..., index(l, -m) - first]
        if even.any() or odd.any():
            A = rows(m)
            below = (1j * _times(even, A) - _times(odd, A)) / math.sqrt(2)
            X[..., i[m:], i[:-m]], X[..., i[:-m], i[m:]] = below, -below.conj()
    return X


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    # One product per row: the bits of a state's result must not depend on the batch that it came in.
    return (np.ascontiguousarray(rows)[..., None, :] @ matrix)[..., 0, :]
