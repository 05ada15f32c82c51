"""What a trajectory records, at which times, and how that is laid out in large arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...observables.collection import Observables
from ...paths.steppers import Stepper
from ...simd.blas import blas_threads
from ...stepping.solver import Grid
from ...systems.base import System
from ..base import ArrayPart, LargeArray
from ..estimation.blocks import power_of_two

_CHUNK_BYTES = 2**20


def _even(length: int, at_most: float) -> int:
    """The size of equal chunks that cover a length. A chunk is stored whole, so what juts out is waste."""
    return math.ceil(length / math.ceil(length / max(1, int(at_most))))


class Axis(NamedTuple):
    """Saves after `first` steps, after every `every` full ones from there, and at t_end.

    Steps are counted from the time 0. A shortened last one has the number `full` + 1.
    """

    name: str
    first: int
    every: int
    full: int
    steps: int

    @property
    def regular(self) -> int:
        return (self.full - self.first) // self.every + 1

    @property
    def length(self) -> int:
        return self.regular + (self.first + (self.regular - 1) * self.every != self.steps)

    def times(self, h: float, t_start: float, t_end: float) -> np.ndarray:
        times = np.arange(0.0, self.length * self.every, self.every)
        times += self.first
        times *= h
        times[0], times[-1] = t_start, t_end
        return times

    def places(self, steps: np.ndarray, closing: bool) -> tuple[np.ndarray, int]:
        """Which of the states after `steps` are saved on this axis, and the place of the first of them."""
        saved = ((steps - self.first) % self.every == 0) & (steps <= self.full)
        saved[-1] |= closing
        chosen = np.flatnonzero(saved)
        return chosen, -((self.first - int(steps[chosen[0]])) // self.every) if chosen.size else 0


@dataclass(frozen=True)
class Recorder:
    system: System
    stepper: Stepper  # for its group and its nominal cost
    observed: Observables
    grid: Grid  # from the time 0
    first_step: int
    t_start: float
    t_end: float
    samples: int
    cadence: int  # the steps between saves
    save_states: int

    @cached_property
    def time(self) -> Axis:
        full = self.grid.steps - (self.grid.last < self.grid.h)
        return Axis("time", self.first_step, self.cadence, full, self.grid.steps)

    @cached_property
    def state_time(self) -> Axis | None:
        if self.save_states > 1:
            return self.time._replace(name="state_time", every=self.cadence * self.save_states)
        return self.time if self.save_states else None

    @cached_property
    def powers(self) -> list[int]:
        """Of the lowest Casimirs tr (iX)ᵏ. Odd ones vanish except on su(n), and higher ones follow from these."""
        algebra = self.system.packing.algebra
        return [k for k in (2, 3, 4) if k <= algebra.order and (k != 3 or algebra.family == "su")]

    @cached_property
    def _recorded(self) -> dict[str, tuple[Axis, dict[str, int], str]]:
        """For each variable over (sample, time, …): its time axis, its further axes, and its meaning."""
        system = self.system
        found: dict[str, tuple[Axis, dict[str, int], str]] = {
            "spectrum_drift": (self.time, {}, "largest departure of an eigenvalue from its start"),
            "casimir": (self.time, {"power": len(self.powers)}, "Casimir tr (iX)^power"),
        }
        if system.mixed_casimirs(system.initial[None], self.powers) is not None:
            found["mixed_casimir"] = (self.time, {"power": len(self.powers)}, "Casimir tr iM (iC)^(power - 1)")
        if (tracers := system.tracer_casimirs(system.initial[None], self.powers)) is not None:
            axes = {"tracer": tracers.shape[1], "power": len(self.powers)}
            found["tracer_casimir"] = (self.time, axes, "Casimir tr (iT)^power of a tracer")
        if system.has_energy:
            found["energy"] = (self.time, {}, "energy")
        found |= {name: (self.time, {}, name.replace("_", " ")) for name in system.recorded}
        if self.observed.names:
            found["observed"] = (self.time, {"observable": len(self.observed.names)}, "observable")
        if self.state_time:
            found["state"] = (
                self.state_time,
                dict(zip(system.dims, system.initial.shape, strict=True)),
                system.state_name,
            )
        return found

    @cached_property
    def large_arrays(self) -> dict[str, LargeArray]:
        system, samples = self.system, self.samples
        # Enough blocks for many cores, each of them small enough to send.
        rows = max(self.stepper.group, power_of_two(min(samples / 32, _CHUNK_BYTES / (64 * system.packing.size))))
        rows = 1 if samples == 1 else rows
        meaning = "time of the failed step, or inf"
        large_arrays = {
            "failed_at": LargeArray(("sample",), (samples,), (_even(samples, 2**14),), "float64", meaning)
        }
        for name, (axis, rest, meaning) in self._recorded.items():
            dtype = np.dtype(system.initial.dtype if name == "state" else float)
            room = _CHUNK_BYTES / (rows * math.prod(rest.values()) * dtype.itemsize)
            saves = _even(axis.length, room)
            dims, shape, chunks = (axis.name, *rest), (axis.length, *rest.values()), (saves, *rest.values())
            owner = getattr(system, "name", type(system).__name__) if name == "state" else ""
            large_arrays[name] = LargeArray(
                ("sample", *dims), (samples, *shape), (rows, *chunks), dtype.name, meaning, owner
            )
            if samples > 1:
                large_arrays[f"{name}_mean"] = LargeArray(
                    dims, shape, chunks, dtype.name, f"ensemble mean of the {meaning}", owner
                )
                large_arrays[f"{name}_std"] = LargeArray(
                    dims, shape, chunks, "float64", f"ensemble spread of the {meaning}"
                )
        return large_arrays

    @property
    def seconds(self) -> float:
        """The nominal time to record one path."""
        system = self.system
        return self.time.length * (2e-7 * system.initial.size + 3e-11 * system.packing.flops)

    def outdated(self, earlier: "Recorder") -> list[tuple[str, tuple[slice, ...]]]:
        """Ensemble statistics, and a save at the earlier t_end whose place now belongs to another time."""
        regions: list[tuple[str, tuple[slice, ...]]] = []
        for name, spec in earlier.large_arrays.items():
            if spec.dims[0] != "sample":
                regions.append((name, (slice(spec.shape[0]),)))
            elif name in earlier._recorded and earlier.t_end != self.t_end:
                axis = earlier._recorded[name][0]
                regions.append((name, (slice(spec.shape[0]), slice(axis.regular, axis.length))))
        return regions

    def parts(
        self,
        samples: range,
        steps: np.ndarray,
        states: np.ndarray,
        accumulated: np.ndarray,
        starts: np.ndarray,
        alive: np.ndarray,
        closing: bool,
    ) -> list[ArrayPart]:
        """From states and accumulators [sample, k, …] after steps[k], and their `starts` or the one start.

        They are NaN where not `alive`.
        """
        chosen, _ = self.time.places(steps, closing)
        if not chosen.size:
            return []
        steps, states, alive = steps[chosen], states[:, chosen], alive[:, chosen]
        with blas_threads(1):
            owners = np.nonzero(alive)[0]
            ends = [steps == self.first_step, steps == self.grid.steps]
            times = np.select(ends, [self.t_start, self.t_end], steps * self.grid.h)[np.nonzero(alive)[1]]
            measured = self._measure(states[alive], times, starts, owners % len(starts))
            own = accumulated[:, chosen][alive]
            measured["observed"] = self.observed(states[alive], own, samples.start + owners, times).T
        parts = []
        for name, (axis, rest, _) in self._recorded.items():
            values = np.full((*alive.shape, *rest.values()), np.nan, self.large_arrays[name].dtype)
            values[alive] = measured[name]
            chosen, first = axis.places(steps, closing)
            if chosen.size:
                parts.append(ArrayPart(name, (samples.start, first), values[:, chosen]))
        return parts

    def _measure(
        self, states: np.ndarray, times: np.ndarray, starts: np.ndarray, which: np.ndarray
    ) -> dict[str, np.ndarray]:
        system = self.system
        states = np.concatenate([starts, states])
        spectrum = system.spectrum(states).reshape(len(states), -1)
        casimirs = np.stack([(spectrum[len(starts) :] ** k).sum(axis=1) for k in self.powers], axis=1)
        further = {
            name: values
            for name, of in (("mixed_casimir", system.mixed_casimirs), ("tracer_casimir", system.tracer_casimirs))
            if (values := of(states[len(starts) :], self.powers)) is not None
        }
        kept = system.invariants(states) if further else spectrum
        return {
            **further,
            "state": states[len(starts) :],
            "spectrum_drift": np.abs(kept[len(starts) :] - kept[which]).max(axis=1),
            "casimir": casimirs,
            **{name: function(states[len(starts) :]) for name, function in system.recorded.items()},
            "energy": system.energy(states, np.append(np.full(len(starts), self.t_start), times))[len(starts) :]
            if system.has_energy
            else np.empty(0),
        }
