"""The isospectral midpoint step in plain NumPy, for any matrix algebra.

    Ψ    = Ψ(X̃)
    Xₙ   = (I − Ψ/2) X̃ (I + Ψ/2)      solved by  X̃ ← Xₙ + [Ψ/2, X̃] + (Ψ/2) X̃ (Ψ/2)
    Xₙ₊₁ = Xₙ + [Ψ, X̃]

It has strong order ½ and weak order 1, and keeps the spectrum of X. This version runs users' own functions,
and every compiled kernel is tested against it.
"""

from collections.abc import Callable

import numpy as np

from ..mathematics.algebras import adjoint

_DIVERGED = 1e20  # times the change at which sweeps may stall: millions of times the state itself


def step(
    X: np.ndarray, psi: Callable[[np.ndarray], np.ndarray], tolerance: float, stall: float, max_sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """One step of the states X[sample, …], and which of them converged. The others come back unmoved.

    A sample stops sweeping when it has converged, so its result does not depend on its neighbours.
    """
    per_sample = (len(X),) + (1,) * (X.ndim - 1)
    sweeping, converged = np.ones(len(X), bool), np.zeros(len(X), bool)
    Y, previous = X, np.inf
    for _ in range(max_sweeps):
        P = psi(Y) / 2
        PY = _product(P, Y)
        commutator = PY - adjoint(PY)
        Z = X + (commutator + _product(PY, P))

        change = np.abs(Z - Y).reshape(len(X), -1).max(axis=1)
        converged |= (change <= tolerance) | ((change >= previous) & (change <= stall))
        sweeping &= ~converged & (change < _DIVERGED * stall)
        if not sweeping.any():
            break
        Y, previous = np.where(sweeping.reshape(per_sample), Z, Y), change
    return np.where(converged.reshape(per_sample), X + 2 * commutator, X), converged


def _product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    if A.shape[-1] != 2:
        return A @ B
    # matmul calls BLAS once per matrix, which for spins costs far more than the arithmetic.
    C = np.empty(A.shape, np.result_type(A, B))
    for i, j in np.ndindex(2, 2):
        C[..., i, j] = A[..., i, 0] * B[..., 0, j] + A[..., i, 1] * B[..., 1, j]
    return C
