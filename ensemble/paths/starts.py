"""Where samples start, if not at the system's own state. A start depends on the seed and the sample alone.

A pair of levels has samples of its own in each stratum, and so its own starts: shared ones would tie together
estimates whose variances are added as independent. They are told apart by the `stream` of their noise.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..noise import streams
from ..noise.draws import normals
from ..simd.blas import blas_threads
from ..systems.base import System
from ..validation import checks, fingerprints

#: An array of states, a function (rng, count) that returns so many states, or "orbit".
InitialLike: TypeAlias = ArrayLike | Callable[[np.random.Generator, int], ArrayLike] | Literal["orbit"]
_DRAWN_ENTRIES, _MOST_DRAWN = 2**14, 256  # a function is always asked for one count of states
# An estimator that chooses its own samples may stop in mid-turn, and would then favour an array's first states.
# So beyond this length, which a pilot covers many times, each stream takes them in an order of its own.
_SHORT_TURN = 8


@functools.lru_cache(maxsize=64)
def _order(seed: int, stream: int, count: int) -> np.ndarray:
    return _generator(seed, stream, 0).permutation(count)


def _generator(seed: int, stream: int, batch: int) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=seed, counter=[0, 0, batch, stream]))


class Starts:
    """Checked when made. `given` is `initial` as a study keeps it."""

    def __init__(self, system: System, initial: InitialLike, seed: int) -> None:
        self._system, self._seed = system, seed
        self._count = max(1, min(_MOST_DRAWN, _DRAWN_ENTRIES // system.initial.size))
        self._latest: tuple[tuple[int, int], np.ndarray] | None = None
        self.given: Any = initial
        if isinstance(initial, str):
            self.given = checks.choice("initial", initial, ["orbit"])
            system.require_bounded_orbit('initial="orbit"', "Give the starts, or a function that draws them.")
        elif hasattr(initial, "data_vars"):  # a Dataset
            raise InputError(
                "initial is a whole result, from which only Trajectories can go on. To start this study at the "
                "time 0 from its last states, give initial=result.state.isel(time=-1)."
            )
        elif callable(initial):
            if not np.array_equal(self._draw(streams.PATHS, 0), self._draw(streams.PATHS, 0)):
                raise InputError(
                    "initial gave other states from the same generator. It must draw from its argument rng alone."
                )
        else:
            states = checks.array("initial", initial, allow_complex=True)
            self.given = system.require_states(
                "initial", states[None] if states.shape == system.initial.shape else states
            )
            self.given.flags.writeable = False

    @property
    def turn(self) -> int:
        """After how many samples an array's states come round again; 0 if starts are random."""
        return len(self.given) if isinstance(self.given, np.ndarray) else 0

    @property
    def foreseen(self) -> np.ndarray:
        """The starts that can be checked before a run: all of an array's, or a function's first."""
        if isinstance(self.given, str):
            return self._system.initial[None][:0]
        return self.given if self.turn else self._draw(streams.PATHS, 0)

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """As the system's, but on the orbits of these starts. The largest of those that are tried comes first."""
        if isinstance(self.given, str):
            return self._system.probes
        states = self.given if self.turn else self._draw(streams.PATHS, 0)
        states = states[:: -(-len(states) // self._count)] if self.turn > _SHORT_TURN else states
        order = np.argsort(-np.abs(states).reshape(len(states), -1).max(axis=1), kind="stable")
        return self._system.probes_from(states[order])

    def describe(self) -> Any:
        if isinstance(self.given, str):
            return self.given
        return fingerprints.approximate(self.given if self.turn else self._draw(streams.PATHS, 0), listed=0)

    def __call__(self, samples: range, stream: int = streams.PATHS) -> np.ndarray:
        """The states [sample, …]."""
        if self.turn:
            places = np.arange(samples.start, samples.stop) % self.turn
            if stream != streams.PATHS and self.turn > _SHORT_TURN:
                places = _order(self._seed, stream, self.turn)[places]
            return self.given[places]
        if isinstance(self.given, str):
            draws = normals(self._seed, streams.of_starts(stream), samples, self._system.orbit_draws)
            with blas_threads(1):
                return self._system.on_orbit(np.ascontiguousarray(draws.T))
        first, last = samples.start // self._count, (samples.stop - 1) // self._count
        drawn = np.concatenate([self._drawn(stream, batch) for batch in range(first, last + 1)])
        return drawn[samples.start - first * self._count :][: len(samples)]

    def _drawn(self, stream: int, batch: int) -> np.ndarray:
        latest = self._latest
        if latest is None or latest[0] != (stream, batch):
            self._latest = latest = (stream, batch), self._draw(stream, batch)
        return latest[1]

    def _draw(self, stream: int, batch: int) -> np.ndarray:
        rng = _generator(self._seed, stream, batch)
        try:
            with blas_threads(1):
                returned = self.given(rng, self._count)
        except Exception as error:
            raise InputError(
                f"initial failed as a function (rng, count): {type(error).__name__}: {error}"
            ) from error
        states = checks.array("what initial returns", returned, allow_complex=True)
        if states.shape[:1] != (self._count,) or states.ndim != self._system.initial.ndim + 1:
            wanted = (self._count, *self._system.initial.shape)
            raise InputError(f"initial(rng, {self._count}) must return the shape {wanted}, not {states.shape}.")
        return self._system.require_states("what initial returns", states)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "probes"} | {"_latest": None}
