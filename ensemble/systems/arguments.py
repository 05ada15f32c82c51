"""The arguments that several systems share: their types, their checks and their defaults."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry.algebras import Algebra
from ..simd.blas import blas_threads
from ..validation import checks
from ..validation.arguments import Given

NoiseKind: TypeAlias = Literal["quadratic", "transport"]
#: One amplitude, or one for each noise.
Noise: TypeAlias = Given[ArrayLike, float | tuple[float, ...]]
Initial: TypeAlias = Given[ArrayLike | None, np.ndarray]
_DENSE_UP_TO = 1024  # rows; a larger matrix's whole spectrum takes too long for the sake of its norm


def checked_noise(noise: Any, kind: Any, count: int) -> dict[str, Any]:
    """The fields `noise` (one amplitude, or one per noise) and `noise_kind`."""
    values = checks.array("noise", noise)
    if (values < 0).any():
        raise InputError(f"noise is an amplitude and cannot be negative, but holds {values.min():g}.")
    return {
        "noise": checks.vector("noise", values, count, "noise") if values.ndim else float(values),
        "noise_kind": checks.choice("noise_kind", kind, get_args(NoiseKind)),
    }


def checked_matrix(algebra: Algebra, initial: np.ndarray) -> np.ndarray:
    if initial.shape != algebra.shape:
        hint = ' Vectors are states of Hamiltonian("spins", …).' * (initial.shape == (3,))
        raise InputError(f"initial must have the shape {algebra.shape} for {algebra}, not {initial.shape}.{hint}")
    return algebra.require("initial", initial)


def checked_top(initial: object) -> np.ndarray:
    """A state of se(3)."""
    state = checks.array("initial", initial)
    if state.shape != (2, 3):
        raise InputError(
            f"initial must have the shape (2, 3), not {state.shape}: the momentum Π, and then the vector Γ."
        )
    return state


def default_coordinates(count: int) -> np.ndarray:
    return np.sin(np.arange(1.0, count + 1) ** 2)


def with_unit_spectrum(X: np.ndarray) -> np.ndarray:
    with blas_threads(1):
        if len(X) <= _DENSE_UP_TO:
            return X / np.abs(np.linalg.eigvalsh(1j * X)).max()
        # Lanczos on X*X. The error of its value is about the square of the tolerance.
        from scipy.sparse.linalg import LinearOperator, eigsh

        square = LinearOperator(X.shape, lambda v: -(X @ (X @ v)), dtype=X.dtype)
        top = eigsh(square, 1, v0=default_coordinates(len(X)), ncv=60, tol=1e-10, return_eigenvectors=False)
        return X / np.sqrt(top[0])
