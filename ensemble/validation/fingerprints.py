"""Plain JSON that stands for an array or for a function's values, and how two of them are compared.

Computed values differ in their last bits from one processor or library to the next, so they are compared to
a tolerance. Values that the user wrote down are kept as they are, and compared exactly.
"""

import functools
import hashlib
from collections.abc import Callable

import numpy as np

_LISTED = 1024  # larger arrays are summarised
_WRITTEN_OUT = 256
_TOLERANCE = {"values": 1e-14, "mixtures": 1e-12}
#: The mixtures of very large arrays, by their digest. A run describes its study each time that it publishes.
_mixed: dict[bytes, tuple[float, ...]] = {}


def exact(values: object) -> object:
    if not isinstance(values, tuple):
        return values
    if len(values) <= _LISTED:
        return list(values)
    return {"count": len(values), "sha256": hashlib.sha256(np.array(values, "<f8").tobytes()).hexdigest()}


def written(value: object) -> object:
    """A number or an array that the user wrote down: itself, or a checksum if it is long."""
    if np.iscomplexobj(value):  # type: ignore[arg-type]
        return {"real": written(np.real(value)), "imag": written(np.imag(value))}  # type: ignore[call-overload]
    if not isinstance(value, np.ndarray):
        return exact(value)
    if value.size <= _WRITTEN_OUT:
        return value.tolist()
    numbers = np.ascontiguousarray(value + 0.0, "<f8")  # adding zero turns −0.0 into 0.0
    return {"count": value.size, "sha256": hashlib.sha256(numbers.data).hexdigest()}


@functools.lru_cache(16)  # each of a system's many noises needs the same
def _weights(k: int, count: int) -> np.ndarray:
    return np.sin(k * np.arange(1.0, count + 1) ** 2)


def _mixtures(values: np.ndarray) -> tuple[float, ...]:
    def mix(weights: Callable[[int, int], np.ndarray]) -> tuple[float, ...]:
        return tuple(float(np.sum(values * weights(k, len(values)))) for k in range(1, 9))

    if len(values) <= 2**17:
        return mix(_weights)
    if (digest := hashlib.sha256(values.data).digest()) not in _mixed:
        _mixed[digest] = mix(_weights.__wrapped__)
    return _mixed[digest]


def approximate(array: np.ndarray, listed: int = _LISTED) -> dict[str, object]:
    """The entries (real and imaginary parts in turn), or if there are many, eight fixed mixtures of them."""
    values = np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float).view(float).ravel()
    if len(values) <= listed:
        return {"shape": list(array.shape), "values": values.tolist()}
    return {"shape": list(array.shape), "mixtures": list(_mixtures(values))}


def rounded(value: object) -> bool:
    """Whether a value came from `approximate`."""
    return (
        isinstance(value, dict)
        and "shape" in value
        and len(value) == 2
        and not _TOLERANCE.keys().isdisjoint(value)
    )


def exact_part(description: dict[str, object]) -> dict[str, object]:
    """Without what came from `approximate`, at any depth."""
    kept = {key: value for key, value in description.items() if not rounded(value)}
    return {key: exact_part(value) if isinstance(value, dict) else value for key, value in kept.items()}


def same(a: object, b: object) -> bool:
    """Whether two descriptions agree, to rounding where they came from `approximate`."""
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return bool(a == b)
    if a.keys() != b.keys():
        return False
    for key in _TOLERANCE.keys() & a.keys() if isinstance(a.get("shape"), list) else ():
        x, y = np.array(a[key]), np.array(b[key])
        if a["shape"] != b["shape"] or x.shape != y.shape:
            return False
        return bool(np.abs(x - y).max(initial=0) <= _TOLERANCE[key] * np.abs(x).max(initial=0))
    return all(same(a[key], b[key]) for key in a)
