"""Trying a function and its program on the same made-up problem, which has the system's algebra and noises.

Made-up, so that no term hides behind a symmetry or a weak noise of the system. Its Ψ depends on all its arguments.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ...geometry.algebras import Algebra
from ...geometry.semidirect import SemidirectAlgebra
from .graph import Unrecordable
from .program import ENTRYWISE, Action, Form, Program

_ROUNDING = 1e-10
_OF_MATRICES: dict[str, Callable[..., np.ndarray]] = {
    "bracket": lambda a, b: a @ b - b @ a,
    "product": np.matmul,
    "solve": np.linalg.solve,
    "exponential": scipy.linalg.expm,
    "unpack": lambda a: a,
}


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and bool(np.abs(a - b).max() <= _ROUNDING * np.abs(b).max())


class Trial:
    """One step of so many `samples`, with a Ψ whose norm is about `strength`."""

    def __init__(self, algebra: Algebra, noises: int, samples: int, dt: float, strength: float) -> None:
        rng = np.random.default_rng(samples)

        def element() -> np.ndarray:
            real, imaginary = rng.uniform(-1, 1, (2, samples, *algebra.shape))
            return algebra.project(real + 1j * imaginary) / np.sqrt(algebra.order)

        self._algebra, self._strength, self._dt = algebra, strength, dt
        self._X, self._offset = element(), element()
        self._dW, self._mixture = rng.normal(0, np.sqrt(dt), (samples, noises)), rng.normal(size=noises)
        self._signs = rng.choice([-1.0, 1.0], self._dW.shape)

    def _require_element(self, Y: np.ndarray, what: str) -> None:
        skew = self._algebra.skew_part(Y)
        if Y.shape != self._X.shape or not _close(skew if np.iscomplexobj(self._X) else skew.real, Y):
            raise Unrecordable(f"{what} matrices that are not states, or not for every step")

    def _psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, at: float) -> np.ndarray:
        self._require_element(Y, "calls psi with")
        algebra, phase = self._algebra, 1 + dt + at + np.broadcast_to(dW, self._dW.shape) @ self._mixture
        Z = algebra.skew_part(Y) + self._offset
        norm = np.sqrt(np.mean(np.abs(Z) ** 2) * Z.shape[-1])  # of its eigenvalues, in the mean square
        Z = Z * (self._strength / norm * (1 + np.sin(phase) / 4)).reshape(-1, *[1] * (Y.ndim - 1))
        if not isinstance(algebra, SemidirectAlgebra):
            return Z
        fields = algebra.fields_of(Z)
        return algebra.generator(fields[:, 0], fields[:, 1] if algebra.active else None)

    def by_function(self, function: Callable[..., np.ndarray], signed: bool, driven: bool) -> np.ndarray:
        def psi(Y: np.ndarray, dt: float, dW: np.ndarray, at: float = 0.5) -> np.ndarray:
            return self._psi(Y, dt, dW, at if driven else 0.5)

        signs = {"signs": self._signs.copy()} if signed else {}
        result = np.asarray(function(self._X.copy(), psi, self._dt, self._dW.copy(), **signs))
        if not np.isfinite(result).all():
            raise Unrecordable("gives NaN on the made-up problem on which a record is checked")
        self._require_element(result, "returns")
        return result

    def agrees(self, program: Program, constants: np.ndarray, wanted: np.ndarray) -> bool:
        """Whether the program, run in NumPy, gives what the function gave."""
        instructions = program.instructions
        last_use = {value: number for number, own in enumerate(instructions) for value in own.operands}
        values: dict[int, np.ndarray] = {}
        for number, (action, operands, place) in enumerate(instructions):
            given = [values[k] for k in operands]
            if action.operation in ("psi", "move"):
                half = self._psi(given[0], float(given[1][0, 0]), given[2], program.fractions[place]) / 2
                values[number] = half if action.operation == "psi" else _OF_MATRICES["bracket"](half, given[0])
            else:
                values[number] = self._value(action, given, place, constants)
            for k in {k for k in operands if last_use[k] == number}:
                del values[k]
        return _close(values[len(instructions) - 1], wanted)

    def _value(self, action: Action, given: list[np.ndarray], place: int, constants: np.ndarray) -> np.ndarray:
        """Numbers have the axes (sample, noise), each of the length 1 where they do not depend on it."""
        operation, noises = action.operation, self._dW.shape[1]
        if operation in _OF_MATRICES:
            return _OF_MATRICES[operation](*given)
        if operation in ENTRYWISE:
            return getattr(np, operation)(*given) * np.ones(noises if action.result == Form.NOISE else 1)
        if operation in ("constant", "constants"):
            return constants[None, place : place + (1 if operation == "constant" else noises)]
        if operation == "column":
            return given[0][:, place, None]
        if operation == "pack":
            return self._algebra.skew_part(given[0])
        if operation == "identity":
            return np.eye(self._X.shape[-1]) + 0 * self._X
        if operation == "flip":
            assert isinstance(action.option, tuple)
            flipped = given[0].mT if action.option[0] else given[0]
            return flipped.conj() if action.option[1] else flipped
        if operation == "sum":
            assert isinstance(action.option, tuple)
            values, by_sample = iter(given), (-1, *[1] * (self._X.ndim - 1))
            terms = [
                (next(values).reshape(by_sample) if weighted else 1) * next(values) for weighted in action.option
            ]
            return sum(terms[1:], terms[0])
        return {"X": self._X, "dt": np.array([[self._dt]]), "dW": self._dW, "signs": self._signs}[operation]
