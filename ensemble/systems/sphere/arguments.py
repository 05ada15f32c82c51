"""The checks of a flow's rates and fields, and its source as an input that changes with time."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import harmonics
from ...geometry.algebras import Algebra
from ...simd.blas import blas_threads
from ...validation import checks, fingerprints
from ..time.inputs import Inputs
from ..time.schedule import Schedule

MAX_TRACERS = 1000
_FROM_GRID = "A field on a latitude–longitude grid becomes one through ensemble.from_grid."


def rate(name: str, value: object) -> float:
    if (number := checks.real(name, value)) < 0:
        raise InputError(f"{name} cannot be negative, but is {number:g}.")
    return number


def _remedy(shape: tuple[int, ...]) -> str:
    if len(shape) == 2 and shape[0] == shape[1]:
        return f"All fields of a flow have the one size n. {_FROM_GRID}"
    return _FROM_GRID


def matrix(name: str, value: object, n: int, scale: float = 0.0) -> np.ndarray:
    """One field, as an element of su(n)."""
    given = checks.array(name, value, allow_complex=True)
    if given.shape != (n, n):
        raise InputError(
            f"{name} must be a matrix of the shape {(n, n)}, not {given.shape}. {_remedy(given.shape)}"
        )
    return Algebra("su", n).require(name, given, scale)


def matrices(name: str, value: object, n: int) -> np.ndarray | tuple[()]:
    """No field, one, or a list of them, as [field, n, n]."""
    if isinstance(value, list | tuple) and value and all(getattr(item, "ndim", 0) == 2 for item in value):
        return np.array([matrix(f"{name}[{k}]", item, n) for k, item in enumerate(value)])
    given = checks.array(name, value, allow_complex=True)
    if given.shape[:1] == (0,):
        return ()
    if given.shape[-2:] != (n, n) or given.ndim > 3:
        raise InputError(
            f"{name} must hold matrices of the shape {(n, n)}, but has the shape {given.shape}. "
            + _remedy(given.shape[-2:])
        )
    return np.array([matrix(f"{name}[{k}]", item, n) for k, item in enumerate(given.reshape(-1, n, n))])


def _vorticity(given: np.ndarray, n: int) -> np.ndarray:
    """`initial` as a matrix, or as its coefficients."""
    if given.shape == (n**2 - 1,):
        with blas_threads(1):
            given = harmonics.synthesise(checks.array("initial", given))
    return matrix("initial", given, n)


def _whole_state(given: np.ndarray, n: int, carried: list[np.ndarray], inherited: bool) -> list[np.ndarray]:
    """`initial` as (fields, n, n). It overrules `carried` fields only if they are `inherited` from a system."""
    if not carried or len(given) != 1 + len(carried):
        expected = f" or a whole state of {1 + len(carried)} fields" if carried else ""
        raise InputError(
            f"initial must be a matrix of the shape {(n, n)}{expected}, not {given.shape}. Further fields are "
            "given as magnetic and tracers."
        )
    checked = [matrix(f"initial[{k}]", field, n) for k, field in enumerate(given)]
    if not inherited and not np.array_equal(checked[1:], carried):
        raise InputError(
            "initial holds other fields than magnetic and tracers do. Give the vorticity alone, as initial[0], or "
            "give the whole state to the study as its initial."
        )
    return checked


def rest(n: int) -> np.ndarray:
    """One zero, seen n × n times. By that it is known again as the default, when `replace` changes n."""
    return np.broadcast_to(0j, (n, n))


def is_default(initial: object) -> bool:
    return isinstance(initial, np.ndarray) and initial.strides == (0, 0) and not initial.any()


def fields(
    n: int, initial: np.ndarray | None, magnetic: object, tracers: object, replaced: np.ndarray | None
) -> dict[str, object]:
    """`initial` as a whole state, and `magnetic` and `tracers` as its parts.

    `replaced` is the `initial` of the flow from which `dataclasses.replace` makes this one.
    """
    if len(shape := checks.apparent_shape(tracers)) == 3:
        checks.whole("the number of tracers", shape[0], 0, MAX_TRACERS)
    carried = [] if magnetic is None else [matrix("magnetic", magnetic, n)]
    first_tracer = 1 + len(carried)
    carried += list(matrices("tracers", tracers, n))
    given = replaced[0] if replaced is not None and initial is replaced else initial
    if given is None or is_default(given):
        W = rest(n)
    elif (given := checks.array("initial", given, allow_complex=True)).ndim == 3:
        inherited = replaced is not None and np.array_equal(replaced[1:], carried)
        W, *carried = _whole_state(given, n, carried, inherited)
    else:
        W = _vorticity(given, n)
    if not carried:
        return {"initial": W, "tracers": ()}
    state = np.array([W, *carried])
    return {
        "initial": state,
        "magnetic": None if magnetic is None else state[1],
        "tracers": state[first_tracer:] if len(state) > first_tracer else (),
    }


def source(value: object, n: int) -> object:
    """A matrix or a schedule of matrices, checked. A function is checked at each time, by `SourceInput`."""
    if isinstance(value, Schedule):
        values = [matrix(f"source at t = {t:g}", X, n) for t, X in zip(value.times, value.values, strict=True)]
        return dataclasses.replace(value, values=values)
    return value if value is None or callable(value) else matrix("source", value, n)


class SourceInput(Inputs):
    """A flow's `source`, if it changes with time."""

    def __init__(self, given: object, n: int) -> None:
        self._n = n
        super().__init__({"source": given})
        if self.has_functions:
            matrix("what source returns", self["source"].example, n)

    def value(self, name: str, t: ArrayLike) -> np.ndarray:
        values = super().value(name, t)
        if self.has_functions:
            # Where terms cancel, their rounding is no defect.
            scale = max(np.abs(values).max(initial=0), np.abs(self[name].example).max())
            for time, X in zip(np.ravel(t), values.reshape(-1, self._n, self._n), strict=True):
                checked = Algebra("su", self._n).require(f"source at t = {time:g}", X, scale)
                X[:] = checked if np.iscomplexobj(X) else checked.real
        return values

    def described(self, name: str, given: object) -> object:
        """Matrices are computed, so they are compared to rounding."""
        if isinstance(given, Schedule):
            values = fingerprints.approximate(given.values, listed=0)
            return {"times": fingerprints.written(given.times), "values": values, "kind": given.kind}
        return self[name].describe() if name in self else fingerprints.approximate(np.asarray(given), listed=0)
