"""A user's scheme: a NumPy function step(X, psi, dt, dW), of which nothing is assumed.

A fifth argument named `signs` gets the fair signs η, shaped like dW. `recording/` compiles the function if it can.
"""

import inspect
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..stepping.scheme import Extras, Psi, Recording, Scheme
from .recording.record import Setting, record

_ROUNDING = 1e-9


def _takes_signs(function: Callable[..., np.ndarray]) -> bool:
    try:
        return list(inspect.signature(function).parameters)[4:5] == ["signs"]
    except (TypeError, ValueError):  # some callables have no signature
        return False


def recording_of(function: Callable[..., np.ndarray], setting: Setting) -> Recording:
    return record(function, _takes_signs(function), setting)


def own_scheme(function: Callable[..., np.ndarray]) -> Scheme:
    name = getattr(function, "__name__", "").strip("<>") or "own"
    signed = _takes_signs(function)

    def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
        signs = {"signs": extras.signs.copy()} if signed else {}
        try:
            result = np.asarray(function(X.copy(), psi, dt, dW.copy(), **signs))
        except Exception as error:
            raise InputError(
                f"the scheme {name!r} failed as step(X, psi, dt, dW) on X of the shape {X.shape}: "
                f"{type(error).__name__}: {error}"
            ) from error
        if result.shape != X.shape or result.dtype.kind not in "fc":
            found = f"the shape {result.shape}" if result.dtype.kind in "fc" else f"{result.dtype} values"
            raise InputError(f"the scheme {name!r} must return matrices of the shape {X.shape}, not {found}.")
        # A state is held by its skew-Hermitian part. Dropping more than rounding would be a projection.
        skew = extras.algebra.skew_part(result)
        skew = skew if np.iscomplexobj(X) else skew.real
        lost, size = (np.abs(part).reshape(len(X), -1).max(axis=1) for part in (result - skew, result))
        if (lost > _ROUNDING * size).any():
            raise InputError(
                f"the scheme {name!r} must return {'skew-Hermitian' if np.iscomplexobj(X) else 'real skew'} "
                f"matrices, but departs from them by {np.nanmax(lost):.3g}. Write it with commutators."
            )
        return skew

    return Scheme(name, step, None, weak_order=1, order_without_noise=1, keeps_orbit=False, signed=signed)
