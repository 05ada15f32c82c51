"""Trajectories as chains of blocks: each group of paths runs segment after segment, from a checkpoint.

A chain's checkpoints lie on full steps, at multiples of the stepper's `stretch`. A closing block takes the steps
that remain, and saves t_end. Only that block knows t_end, so a later t_end finds every other block in the store.
"""

import functools
import itertools
import math
import zlib
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...paths.control import Control
from ...paths.path import Noise, failure, follow
from ...stepping.carry import FAILED, VALUES, Carry, by_lane, by_sample
from ..base import ArrayPart, Block, LargeArray, Outcome, Plan, PlanStatus, Record
from ..estimation.blocks import power_of_two
from ..sampled import Sampled, raise_if_halted
from ..survival import passage_coords, survival_notes
from ..variables import variable
from . import arrays, step_check
from .recording import MOST_KEPT_BYTES, Recorder
from .step_check import StepCheck

_SEGMENT_SECONDS = 3.0
_CHECKPOINT_RATE = 20e3  # bytes a second: large states are checkpointed less often
_SEGMENT_BYTES = 2**21  # of the states that a segment holds
_WAITING_BYTES = 2**29  # of the arrays' means that the driver cannot merge yet; no more chains start beyond that
_REDUCED = "means/"  # before the keys of blocks that give such means


def compute_segment(
    study: Sampled,
    recorder: Recorder,
    control: Control,
    samples: range,
    start: int,
    end: int,
    closing: bool,
    checkpoint: Record | None,
    dropped: np.ndarray | None = None,
) -> Outcome:
    """With the paths that are `dropped` in the end, it gives only the arrays' spread without those."""
    system, stepper, grid, every = study.system, study.stepper(), recorder.grid, recorder.cadence
    carry = stepper.start(stepper.filled(samples))  # those that fill up belong in the checkpoint too
    if checkpoint is not None:
        carry.rows[:, 0, VALUES:] = by_lane(checkpoint["x"], carry.lanes)
        carry.rows[:, 0, FAILED] = by_lane(checkpoint["failed"], carry.lanes)
    next_save = start + every - (start - recorder.first_step) % every
    at_start = carry.values[: len(samples), :, system.packing.size :].copy()
    stops = np.concatenate([[start], np.arange(next_save, end, every), [end]])
    paths = follow(stepper, grid, Noise.of_paths(study.seed, grid.h), Carry(carry.rows, samples), stops, control)
    raise_if_halted(control)
    saved, failed = by_sample(paths.saved[:, :, 0], len(samples)), paths.failed[:, 0]
    record = {"step": np.array(end), "failed": carry.status(FAILED)[:, 0]}
    if failed.any() and stepper.solver.on_failure == "raise":
        first = np.flatnonzero(failed)[0]
        raise failure(stepper, samples[first], "", grid, failed[first])

    steps, shape, size = stops[1:], system.initial.shape, system.packing.size
    accumulated = saved[..., size:]
    with np.errstate(all="ignore"):
        states = system.unpack(saved[..., :size].reshape(-1, size)).reshape(*saved.shape[:2], *shape)
    starts = study.starts_of(samples) if study.starts else system.initial[None]
    if start == recorder.first_step:
        steps, states = (
            stops,
            np.concatenate([np.broadcast_to(starts[:, None], (len(samples), 1, *shape)), states], 1),
        )
        accumulated = np.concatenate([at_start, accumulated], axis=1)
    alive = (failed[:, None] == 0) | (steps < failed[:, None])
    steps, saves = recorder.saves(samples, steps, states, accumulated, alive, closing)
    if dropped is not None:
        return Outcome(recorder.of_arrays(saves, ~dropped)[0])
    parts: list[ArrayPart] = []
    if len(steps):
        spread, parts = recorder.of_arrays(saves, failed == 0)
        record, parts = record | spread, recorder.parts(steps, saves, starts, closing) + parts
    if closing and recorder.observed.waiting:
        record["waiting"] = recorder.observed.waiting_shares(accumulated[failed == 0, -1]).sum(axis=1)
    if closing:
        parts.append(ArrayPart("failed_at", (samples.start,), np.where(failed > 0, (failed - 1) * grid.h, np.inf)))
    else:
        record["x"] = carry.values[:, 0]
    return Outcome(record, tuple(parts))


class Chains(Plan):
    def __init__(
        self,
        recorder: Recorder,
        large_arrays: Mapping[str, LargeArray],
        check: StepCheck,
        cautions: Callable[[], list[str]],
    ) -> None:
        stepper = recorder.stepper
        self._checked: Record | None = None
        self._check, self._cautions = check, functools.cache(cautions)
        self._recorder, self._large_arrays = recorder, large_arrays
        self._rows = -(-large_arrays["spectrum_drift"].chunks[0] // stepper.group) * stepper.group
        if recorder.reduces:
            self._rows = recorder.chain_length(recorder.samples - 1)
        self.segment = self._segment(self._rows)
        self._totals = arrays.Totals(recorder.array_layout, recorder.time.length)
        # A path that fails leaves the means at all times, so where that may happen, a chain's blocks are held
        # until it has ended: by its first sample, each with its record.
        self._holds = recorder.reduces and stepper.solver.on_failure != "raise"
        self._held: dict[int, list[tuple[Block, Record]]] = {}
        self._waiting = np.zeros(len(recorder.observed.waiting))  # paths, for each passage
        self._last = recorder.time.full - recorder.time.full % stepper.stretch  # checkpoint
        self._stored: dict[int, int] = {}  # where the chains of earlier runs start and stop
        self._late: set[str] = set()  # stored segments past the last checkpoint
        self._started = self._running = 0
        self._ready: deque[Block] = deque()
        self._steps = self._samples = self._dropped = 0

    def _segment(self, paths: int) -> int:
        """The steps between the checkpoints of so many paths."""
        recorder, stepper = self._recorder, self._recorder.stepper
        state_bytes = 8 * stepper.values * paths
        seconds = max(_SEGMENT_SECONDS, state_bytes / _CHECKPOINT_RATE)
        saves = power_of_two(_SEGMENT_BYTES / (state_bytes + 8 * recorder.array_layout.count))
        steps = min(recorder.cadence * saves, power_of_two(seconds / (paths * stepper.step_seconds)))
        return steps + -steps % stepper.stretch

    def _block(self, samples: range, start: int, checkpoint: Record | None) -> Block:
        recorder, key, segment = self._recorder, f"{samples.start}:{samples.stop}@{start}", self.segment
        if recorder.reduces:
            key, segment = _REDUCED + key, self._segment(recorder.chain_length(samples.start))
        # Stores of format 1 have their last checkpoint on the last full step.
        last = recorder.time.full if key in self._late else self._last
        if start >= last:
            return Block(f"{key} to {recorder.t_end!r}", (samples, start, recorder.grid.steps, True, checkpoint))
        # The key leaves out the end: a stored segment that ends sooner is as good, and is taken as it is.
        end = min(last, (start // segment + 1) * segment)
        return Block(key, (samples, start, end, False, checkpoint))

    def resume(self, keys: Collection[str]) -> None:
        """The stored chains stay as they are, whatever the chunks have become. They must hold whole groups."""
        for key in () if self._recorder.reduces else keys:
            if key.startswith(step_check.KEY):
                continue
            samples, _, start = key.partition("@")
            first, stop = map(int, samples.split(":"))
            if start.isdigit() and int(start) >= self._last:
                self._late.add(key)
            whole = stop < self._recorder.samples and stop % self._recorder.stepper.group == 0
            if whole or stop == self._recorder.samples:
                self._stored[first] = max(stop, self._stored.get(first, 0))

    def as_stored(self, block: Block, record: Record) -> Block:
        if block.task[0] == step_check.KEY or "step" not in record:
            return block
        samples, start, _, closing, checkpoint = block.task
        return block._replace(task=(samples, start, int(record["step"]), closing, checkpoint))

    def take(self) -> Block | None:
        if self._ready:
            return self._ready.popleft()
        recorder = self._recorder
        if (first := self._started) == recorder.samples or self._crowded:
            return None
        rows = recorder.chain_length(first) if recorder.reduces else self._rows
        self._started = self._stored.get(first, min((first // rows + 1) * rows, recorder.samples))
        self._running += 1
        return self._block(range(first, self._started), self._recorder.first_step, None)

    @property
    def _crowded(self) -> bool:
        recorder = self._recorder
        held = 16 * recorder.time.length * recorder.array_layout.count * self._running if self._holds else 0
        return self._running > 0 and held + self._totals.waiting_bytes > _WAITING_BYTES

    def _reduce(self, block: Block, record: Record) -> None:
        samples, closing = block.task[0], block.task[3]
        held = self._held.setdefault(samples.start, [])
        if arrays.has_spread(record):
            held.append((self.as_stored(block, record), record))
        if self._holds and not closing:
            return
        dropped = record["failed"][: len(samples)] > 0
        for earlier, own in self._held.pop(samples.start):
            if np.array_equal(own["failed"][: len(samples)] > 0, dropped):
                self._totals.add(samples, own)
            else:
                key = f"{earlier.key}:{earlier.task[2]} without {dropped.sum()} {zlib.crc32(dropped.data):x}"
                self._ready.append(Block(key, (*earlier.task, dropped)))

    def absorb(self, block: Block, record: Record) -> None:
        if block.task[0] == step_check.KEY:
            self._checked = record
            return
        if "step" not in record:  # a segment once more, without the paths that failed later
            self._totals.add(block.task[0], record)
            return
        self._reduce(block, record)
        samples, start, _, closing, checkpoint = block.task
        self._steps += len(samples) * (int(record["step"]) - start)
        if closing:
            self._running, self._samples = self._running - 1, self._samples + len(samples)
            self._dropped += int(np.count_nonzero(record["failed"][: len(samples)]))
            self._waiting += record.get("waiting", 0)
            if not samples.start and (check := self._check.block(checkpoint)):
                self._ready.append(check)
        else:
            self._ready.append(self._block(samples, int(record["step"]), arrays.without_spread(record)))

    def status(self) -> PlanStatus:
        recorder = self._recorder
        of_a_path = recorder.grid.steps - recorder.first_step
        steps = recorder.samples * of_a_path
        reached = recorder.t_start + (recorder.t_end - recorder.t_start) * self._steps / steps
        text = f"saved up to t = {reached:.4g} of {recorder.t_end:.4g}"
        if recorder.samples > self._rows:
            text = f"{self._samples:,} of {recorder.samples:,} paths"
            if self._steps > self._samples * of_a_path:
                text += f" at t = {recorder.t_end:.4g}, more on the way"
        return PlanStatus(self._steps, steps, self._running + self.chains_left, text)

    @property
    def chains_left(self) -> int:
        """Those that have not started."""
        recorder, first, count = self._recorder, self._started, 0
        while recorder.reduces and recorder.chain_length(first) < self._rows:
            first, count = first + recorder.chain_length(first), count + 1
        return count + math.ceil((recorder.samples - first) / self._rows)

    def finish(self, arrays: Mapping[str, Any]) -> None:
        recorder = self._recorder
        targets = {name: (f"{name}_mean", f"{name}_std") for name in recorder.averaged}
        for name, statistics in (
            targets | ({"waiting": ("survival",)} if recorder.observed.waiting else {})
        ).items():
            spec, kept = self._large_arrays[name], np.isinf(arrays["failed_at"][:])
            for start in range(0, spec.shape[1], spec.chunks[1]):
                times = slice(start, start + spec.chunks[1])
                parts = functools.partial(_parts, arrays[name], spec, times, kept)
                for key, values in zip(statistics, _mean_and_spread(parts, int(kept.sum())), strict=False):
                    arrays[key][times] = values
        if recorder.reduces:
            self._totals.write(arrays)

    def dataset(self) -> xr.Dataset:
        recorder = self._recorder
        coordinates = {
            "sample": variable("sample", np.arange(recorder.samples), "sample"),
            "power": variable("power", recorder.powers, "power of iX in the Casimir"),
        }
        for axis in filter(None, (recorder.time, recorder.state_time)):
            coordinates[axis.name] = xr.Variable(
                axis.name, axis.times(recorder.grid.h, recorder.t_start, recorder.t_end), {"long_name": "time"}
            )
        used = {dim for spec in self._large_arrays.values() for dim in spec.dims}
        coordinates |= {
            dim: variable(dim, names, dim) for dim, names in recorder.system.labels.items() if dim in used
        }
        layout = recorder.observed.layout
        coordinates |= {key: x for key, x in layout.coords.items() if x.size} | passage_coords(recorder.observed)
        variables = {
            "samples": variable((), self._samples, "paths that have reached t_end"),
            "steps": variable((), self._steps, "integrator steps spent"),
            "dropped": variable((), self._dropped, "paths left out of the means because a step did not converge"),
        }
        if self._checked != {}:
            error = self._checked["error"] if self._checked else np.nan
            meaning = "systematic error of the step, as a share of the motion"
            variables[step_check.VARIABLE] = variable((), error, meaning)
        notes = self._cautions() + self._check.notes(self._checked)
        if (kept := self._samples - self._dropped) and self._samples == recorder.samples:
            for name, paths in zip(recorder.observed.waiting, self._waiting, strict=True):
                notes += survival_notes(name, paths / kept, recorder.t_end)
        if not recorder.keeps_arrays:
            notes.append(
                f"Means only: each path's own {', '.join(layout.arrays)} would take more than "
                f"{MOST_KEPT_BYTES >> 20} MiB, so only the ensemble's mean and spread are kept."
            )
        if self._dropped:
            notes.insert(
                0,
                f"Dropped: {self._dropped:,} paths did not converge, or blew up. They are NaN from `failed_at` "
                "on, and left out of the means at all times.",
            )
        return xr.Dataset(variables, coordinates, {"samples_done": self._samples, "notes": notes})


def _parts(array: Any, spec: LargeArray, times: slice, kept: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, spec.shape[0], spec.chunks[0]):
        rows = slice(start, start + spec.chunks[0])
        yield array[rows, times][kept[rows]]


def _mean_and_spread(parts: Callable[[], Iterator[np.ndarray]], count: int) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        mean = _in_turn(parts()) / count
        # In units of a power of two, which changes no bit and keeps the squares from vanishing or overflowing.
        largest = functools.reduce(np.maximum, (np.abs(part - mean).max(axis=0, initial=0) for part in parts()))
        _, exponent = np.frexp(largest)
        squares = _in_turn(np.ldexp(np.abs(part - mean), -exponent) ** 2 for part in parts())
        return mean, np.ldexp(np.sqrt(squares / max(count - 1, 0)), exponent)


def _in_turn(parts: Iterator[np.ndarray]) -> np.ndarray:
    """The sum over samples, strictly one after another, so that its bits do not depend on the chunks."""
    first = next(parts)
    total = np.zeros((1, *first.shape[1:]), first.dtype)
    for part in itertools.chain([first], parts):
        total = np.cumsum(np.concatenate([total, part]), axis=0)[-1:]
    return total[0]
