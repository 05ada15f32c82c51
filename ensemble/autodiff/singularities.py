"""Finding starts at which a record's gradient is wrong, because its formula is singular there.

At the pole, −sin θ cos φ has the recorded gradient 0, though it is the smooth function −x: the slopes of θ and φ
are infinite there, and are taken as 0. A path from such a start would never move. A kink or a cone is no such
case, since there the recorded slope lies between those on its two sides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..validation.functions import generic
from .tape import NAMES, Part, Tape

#: (A, X) gives the velocity [A, X] along the orbit, all as packed columns.
Turn = Callable[[np.ndarray, np.ndarray], np.ndarray]
_ANGLE = 1e-4  # by which a start is turned: nearer to a pole, arccos has lost too many digits
_NUMBERS = 2**18  # of the starts that are tried at a time
#: A record with none of these has a right gradient wherever that is finite.
_SINGULAR = {"sqrt", "power", "absolute", "arcsin", "arccos", "arccosh", "arctan2", "where", "maximum", "minimum"}


class Singular(NamedTuple):
    start: int
    function: str
    stuck: bool  # whether it is still singular after a short way along the recorded motion


def may_be_singular(part: Part) -> bool:
    return not _SINGULAR.isdisjoint(NAMES[k] for k in np.unique(part.code[:, 0]))


def singular_start(
    energies: Tape, slopes: Tape, factor: float, columns: np.ndarray, turn: Turn
) -> Singular | None:
    """The worst of the packed starts, if any is singular. `slopes` gives `factor` times the gradients."""
    found = None
    batch = max(1, _NUMBERS // slopes.size)
    for part, name in enumerate(("hamiltonian", "noise_hamiltonians")):
        if not may_be_singular(energies.parts[part]):
            continue
        function = _Function(energies, slopes, factor, turn, part)
        for first in range(0, len(columns), batch):
            with np.errstate(all="ignore"):
                starts = first + np.flatnonzero(function.singular(columns[first : first + batch]))
                if len(starts) and len(stuck := starts[function.singular(function.moved_on(columns[starts]))]):
                    return Singular(int(stuck[0]), name, stuck=True)
            if len(starts):
                found = found or Singular(int(starts[0]), name, stuck=False)
    return found


def _lengths(columns: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns, axis=1)


class _Function:
    """The energy, or a generic sum of the noise Hamiltonians, on packed states."""

    def __init__(self, energies: Tape, slopes: Tape, factor: float, turn: Turn, part: int) -> None:
        self._energies, self._slopes, self._factor, self._turn, self._part = energies, slopes, factor, turn, part
        self._all_weights = 2 + generic(slopes.weights)
        self._own = slice(part, part + len(energies.parts[part].outputs))  # a heat bath's noises come after
        self._weights = np.zeros(slopes.weights)
        self._weights[self._own] = self._all_weights[self._own]

    def _value(self, x: np.ndarray) -> np.ndarray:
        return self._energies(x, [self._energies.parts[self._part]])[0] @ self._weights[self._own]

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        inputs = np.hstack([x, np.tile(self._weights, (len(x), 1))])
        return self._slopes(inputs, [self._slopes.parts[self._part]])[0] / self._factor

    def _turned(self, generators: np.ndarray, x: np.ndarray, angle: float) -> np.ndarray:
        """exp(A) x exp(−A) to second order, with A scaled so that the largest entry moves by about `angle`."""
        velocity = self._turn(generators, x)
        scale = np.nan_to_num(angle * np.abs(x).max(axis=1) / np.abs(velocity).max(axis=1), posinf=0, neginf=0)
        velocity *= scale[:, None]
        return x + velocity + self._turn(generators * scale[:, None], velocity) / 2

    def moved_on(self, x: np.ndarray) -> np.ndarray:
        """A short way along the motion that the drift and all noises give, as they are recorded."""
        drift, noise = self._slopes(np.hstack([x, np.tile(self._all_weights, (len(x), 1))]))
        for generators in (drift, noise):
            x = self._turned(generators, x, 100 * _ANGLE)
        return x

    def singular(self, x: np.ndarray) -> np.ndarray:
        anywhere = np.broadcast_to(generic(x.shape[1]), x.shape)
        here = self._gradient(x)
        ahead, behind, nearer_ahead, nearer_behind = (
            self._gradient(self._turned(anywhere, x, share * _ANGLE)) for share in (1, -1, 1 / 16, -1 / 16)
        )

        def speed(gradient: np.ndarray) -> np.ndarray:
            return _lengths(self._turn(gradient, x))

        far = np.fmax(speed(ahead - here), speed(behind - here))
        near = np.fmax(speed(nearer_ahead - here), speed(nearer_behind - here))
        unbounded = (near > 2 * far) & (near > 10 * speed(here) + 1e-3 * _lengths(here))
        # The mean of a smooth gradient's two sides comes nearer to that of the start as the states do.
        missing = np.nan_to_num((ahead + behind) / 2 - here)
        doubted = (speed((nearer_ahead + nearer_behind) / 2 - here) > speed(missing) / 2) & ~unbounded
        if doubted.any():
            doubted[doubted] = self._slope_is_wrong(x[doubted], here[doubted], missing[doubted])
        return unbounded | doubted

    def _slope_is_wrong(self, x: np.ndarray, gradient: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Whether the function's own slopes, both ways along what `gradient` misses, lie to one side of it."""
        generators, value = self._turn(missing, x), self._value(x)
        tangent = (self._turned(generators, x, _ANGLE) - self._turned(generators, x, -_ANGLE)) / 2
        claimed = (gradient * tangent).sum(axis=1)
        rounding = 1e-13 * np.abs(value) + 1e-4 * np.abs(claimed)
        wrong, sides = np.ones(len(x), bool), []
        for sign in (1, -1):
            half, whole = (self._turned(generators, x, sign * share * _ANGLE) for share in (0.5, 1))
            # Both are extrapolated to the start, so that curvature does not count.
            by_values = sign * (4 * (self._value(half) - value) - (self._value(whole) - value))
            # Along the curve's own direction at each: near a pole, arccos has a huge gradient across the orbit.
            bend = sign * 2 * (whole - x - sign * tangent)
            slopes = 2 * self._gradient(half) * (tangent + bend / 2) - self._gradient(whole) * (tangent + bend)
            by_gradients = slopes.sum(axis=1)
            gap = np.abs(by_values - claimed)
            # They differ across a jump or a narrow step, where the recorded slope may well be right.
            wrong &= np.abs(by_gradients - by_values) < np.minimum(gap, np.abs(by_values)) / 10 + rounding
            wrong &= gap > 10 * rounding
            sides.append(np.sign(by_values - claimed))
        return wrong & (sides[0] == sides[1])
