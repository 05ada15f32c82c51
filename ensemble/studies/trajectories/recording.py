"""What a trajectory records, at which times, and how that is laid out in large arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...observables.collection import Observables
from ...observables.layout import Layout, sister_name
from ...paths.steppers import Stepper
from ...simd.blas import blas_threads
from ...stepping.solver import Grid
from ...systems.base import System
from ..base import ArrayPart, LargeArray, Record
from ..estimation.blocks import power_of_two
from ..survival import PASSAGE, SURVIVAL
from . import arrays

_CHUNK_BYTES = 2**20
#: The array observables of each path of an ensemble are kept while they take no more than this.
MOST_KEPT_BYTES = 2**26
_MOST_MEANS = 2**26  # of arrays over all saves: the driver holds each, and its spread
_WIDE = 1024  # with so many entries of arrays, there are fewer and larger chains, each of which stores its means
_OTHER_NAMES = ("sample", "time", "state_time", "power", "tracer", "samples", "steps", "dropped", "step_error")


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
        if scalars := self.observed.layout.scalars:
            found["observed"] = (self.time, {"observable": len(scalars)}, "observable")
        if passages := self.observed.waiting:
            found["waiting"] = (self.time, {PASSAGE: len(passages)}, "1 until the path has passed, and then 0")
        if self.state_time:
            found["state"] = (
                self.state_time,
                dict(zip(system.dims, system.initial.shape, strict=True)),
                system.state_name,
            )
        return found

    @cached_property
    def array_layout(self) -> Layout:
        """Of the array observables alone."""
        layout = self.observed.layout
        return Layout({name: layout.forms[name] for name in layout.arrays})

    @property
    def reduces(self) -> bool:
        """Whether blocks give the means and spreads of array observables."""
        return self.samples > 1 and self.array_layout.count > 0

    @property
    def keeps_arrays(self) -> bool:
        """Whether each path's array observables are in the result."""
        size = 8 * self.samples * self.time.length * self.array_layout.count
        return self.samples == 1 or size <= MOST_KEPT_BYTES

    def chain_length(self, first: int) -> int:
        """If it `reduces`: the paths in the chain that holds this sample. A chain starts at a multiple of that."""
        in_a_doubling, checkpoint_bytes = (4, 2**22) if self.array_layout.count >= _WIDE else (16, 2**17)
        wanted = min(first / in_a_doubling, checkpoint_bytes / (8 * self.stepper.values))
        return self.stepper.group * power_of_two(wanted / self.stepper.group)

    def require_room_for_arrays(self) -> None:
        """Both for their names and for their means."""
        layout, system, split = self.array_layout, self.system, ("observed", "observed_mean", "observed_std")
        states = dict(zip(system.dims, system.initial.shape, strict=True)) if self.state_time else {}
        shared = {dim: size for dim, size in states.items() if dim not in system.labels}
        others = [*self._recorded, *_OTHER_NAMES, *system.labels, PASSAGE, "survival", "failed_at"]
        layout.require_free_names(split, others, shared)
        if self.reduces and (means := self.time.length * layout.count) > _MOST_MEANS:
            raise InputError(
                f"the observables are too large to hold: {layout.count:,} real numbers at each of "
                f"{self.time.length:,} saves make {means:,} means, above the limit of {_MOST_MEANS:,}. "
                "Save less often with save_every, or ask for smaller arrays."
            )

    @cached_property
    def _sisters(self) -> dict[str, LargeArray]:
        found, layout, length = {}, self.array_layout, self.time.length
        for name, form in layout.forms.items():
            rest, dtype = layout.dims(name), "complex128" if form.is_complex else "float64"
            saves = _even(length, _CHUNK_BYTES / (8 * form.count))
            dims, shape, chunks = ("time", *rest), (length, *form.shape), (saves, *form.shape)
            mean = LargeArray(dims, shape, chunks, dtype, f"ensemble mean of {name}", observable=name)
            if self.keeps_arrays:
                rows = _even(self.samples, min(self.samples / 32, _CHUNK_BYTES / (8 * form.count * saves)))
                found[sister_name("observed", name)] = LargeArray(
                    ("sample", *dims), (self.samples, *shape), (rows, *chunks), dtype, name, observable=name
                )
            if self.reduces:
                found[sister_name("observed_mean", name)] = mean
                spread = mean._replace(dtype="float64", long_name=f"ensemble spread of {name}")
                found[sister_name("observed_std", name)] = spread
        return found

    @property
    def averaged(self) -> list[str]:
        """The variables whose `_mean` and `_std` are taken from the paths' stored values."""
        return [name for name in self._recorded if name != "waiting" and self.samples > 1]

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
            if name == "waiting":
                large_arrays["survival"] = LargeArray(dims, shape, chunks, "float64", SURVIVAL)
            elif samples > 1:
                large_arrays[f"{name}_mean"] = LargeArray(
                    dims, shape, chunks, dtype.name, f"ensemble mean of the {meaning}", owner
                )
                large_arrays[f"{name}_std"] = LargeArray(
                    dims, shape, chunks, "float64", f"ensemble spread of the {meaning}"
                )
        return large_arrays | self._sisters

    @property
    def seconds(self) -> float:
        """The nominal time to record one path."""
        system = self.system
        entries = 10 * system.initial.size + self.array_layout.count
        return self.time.length * (2e-8 * entries + 3e-11 * system.packing.flops)

    def outdated(self, earlier: "Recorder") -> list[tuple[str, tuple[slice, ...]]]:
        """Ensemble statistics, and a save at the earlier t_end whose place now belongs to another time."""
        regions: list[tuple[str, tuple[slice, ...]]] = []
        for name, spec in earlier.large_arrays.items():
            if name not in self.large_arrays:
                continue
            if spec.dims[0] != "sample":
                regions.append((name, (slice(spec.shape[0]),)))
            elif len(spec.dims) > 1 and earlier.t_end != self.t_end:
                axis = earlier._recorded[name][0] if name in earlier._recorded else earlier.time
                regions.append((name, (slice(spec.shape[0]), slice(axis.regular, axis.length))))
        return regions

    def saves(
        self,
        samples: range,
        steps: np.ndarray,
        states: np.ndarray,
        accumulated: np.ndarray,
        alive: np.ndarray,
        closing: bool,
    ) -> tuple[np.ndarray, arrays.Saves]:
        """Of states and accumulators [sample, k, …] after steps[k], those that are saved, and their steps."""
        chosen, first = self.time.places(steps, closing)
        steps = steps[chosen]
        ends = [steps == self.first_step, steps == self.grid.steps]
        times = np.select(ends, [self.t_start, self.t_end], steps * self.grid.h)
        return steps, arrays.Saves(samples, first, times, *(x[:, chosen] for x in (states, accumulated, alive)))

    def parts(self, steps: np.ndarray, saves: arrays.Saves, starts: np.ndarray, closing: bool) -> list[ArrayPart]:
        """All but the array observables, from the paths' `starts` or the one start. NaN where not alive."""
        samples, alive, observed = saves.samples, saves.alive, self.observed
        with blas_threads(1):
            owners, at = np.nonzero(alive)
            states, own, times = saves.states[alive], saves.accumulated[alive], saves.times[at]
            measured = self._measure(states, times, starts, owners % len(starts))
            scalars = observed.of_some(observed.layout.scalars, states, own, samples.start + owners, times)
            measured |= {"observed": scalars.T, "waiting": observed.waiting_shares(own).T}
        parts = []
        for name, (axis, rest, _) in self._recorded.items():
            values = np.full((*alive.shape, *rest.values()), np.nan, self.large_arrays[name].dtype)
            values[alive] = measured[name]
            chosen, first = axis.places(steps, closing)
            if chosen.size:
                parts.append(ArrayPart(name, (samples.start, first), values[:, chosen]))
        return parts

    def of_arrays(self, saves: arrays.Saves, kept: np.ndarray) -> tuple[Record, list[ArrayPart]]:
        """What a record holds of the `kept` paths' array observables, and the parts of each path's own."""
        if not (layout := self.array_layout).count:
            return {}, []
        with blas_threads(1):
            record, values = arrays.observe(self.observed, saves, kept, self.keeps_arrays)
        corner = saves.samples.start, saves.first
        parts = [
            ArrayPart(sister_name("observed", name), corner, layout.of_array(name, values))
            for name in layout.arrays
            if values is not None
        ]
        return record if self.reduces else {}, parts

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
