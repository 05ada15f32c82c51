"""The observables along the path on lanes: recording their functions, and their part of the compiled step."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..autodiff import kernels
from ..autodiff.arrays import Symbols, lifted, wrapped
from ..autodiff.derivatives import gradient
from ..autodiff.graph import ONE, STATE, STEP, Graph
from ..autodiff.overflow import without_overflow
from ..autodiff.symbols import Symbol, lift
from ..autodiff.tape import Tape, cut
from ..errors import InputError
from ..simd import elementary
from ..simd.flow import Cell, each, loop, when
from ..simd.lanes import Number, Value, convert, every, known, maximum, where
from ..simd.memory import Rows
from ..stepping.context import Context
from ..stepping.kernel import Accumulation, Step
from ..systems import bath, tabulation
from ..systems.base import System
from ..systems.time.parameters import Symbolic
from . import accumulators
from .accumulators import AVERAGE_ROWS, PASSAGE_ROWS, WAITING
from .functions import StateFunction

_ON_LANES = accumulators.Operations(where, maximum, elementary.exp)
_WRITTEN_OUT = 4  # passages; more share one loop, which is far quicker to compile
_MOST_ENTRIES = 2**14  # recording more takes seconds, and NumPy is at its best on long arrays
_MOST_MATRIX_NUMBERS = 2**10  # of a state whose packing must be tabulated; larger ones take long steps anyway


class Record(NamedTuple):
    """The tape's first part gives each f, less its level if it has one. Then each passage has a part for the
    gradient of its f by the packed state, and for the factor from |[gradient, state]|² to the bath's part of σ².
    """

    tape: Tape
    passages: tuple[bool, ...]  # which of the functions' entries are those of passages


def _symbolic_state(system: System, y: list[int]) -> Symbols:
    """The state of a packed column. It is linear in that, and is known here only as a function."""
    packing, shape, symbols = system.packing, system.initial.shape, np.array([Symbol(node) for node in y], object)
    if not np.iscomplexobj(system.initial) and system.initial.size <= packing.size:  # vectors are only reordered
        return symbols[np.rint(system.unpack(np.arange(len(y), dtype=float)[None])[0]).astype(int)].view(Symbols)
    if packing.size > _MOST_MATRIX_NUMBERS:
        raise InputError("These states are too large to record a function of them.")

    def entries(columns: np.ndarray) -> np.ndarray:
        if packing.algebra.family == "sp":  # a gradient must lie in the algebra, of which the packing holds more
            columns = packing.pack(packing.algebra.project(packing.unpack(columns)))
        return np.ascontiguousarray(system.unpack(columns), complex).reshape(len(columns), -1).view(float)

    parts = [Symbol(0)] * (2 * system.initial.size)
    for row, column, value in zip(*tabulation.tried(entries, len(y), np.arange(len(y))), strict=True):
        parts[row] += symbols[column] * float(value)
    state = np.array(
        [Symbol(real.re, imag.re) for real, imag in zip(parts[::2], parts[1::2], strict=True)], object
    )
    return wrapped(state.reshape(shape))


def recorded(
    system: System,
    wanted: Sequence[tuple[StateFunction, float | None]],
    probes: np.ndarray,
    span: tuple[float, float],
) -> Record:
    """From each function and its level. An `InputError` says why they cannot be recorded."""
    if (entries := sum(function.form.count for function, _ in wanted)) > _MOST_ENTRIES:
        raise InputError(f"They have {entries:,} entries, and at most {_MOST_ENTRIES:,} are recorded.")
    levels = [level for function, level in wanted for _ in range(function.form.count)]
    passages = tuple(level is not None for level in levels)
    if any(passages) and system.noisy and system.compiled and system.compiled_field.around:
        raise InputError("The noise of a split step is not known to compiled passages.")
    with Graph().recording() as graph:
        y, unused_dt = [graph.leaf(STATE) for _ in range(system.packing.size)], graph.leaf(STEP)
        t, *inputs = shared = [graph.leaf(STEP) for _ in range(1 + system.inputs.width)]
        with graph.literally():
            state = _symbolic_state(system, y)
        symbolic = Symbolic(state, Symbol(t), system.inputs.symbols(inputs), span[0])
        nodes = without_overflow(graph, [node for function, _ in wanted for node in function.recorded(symbolic)])
        damping, temperature = (symbolic.varying.get(name, getattr(system.heat_bath, name)) for name in bath.NAMES)
        bath_factor = lifted(2 * damping * temperature / system.metric).item().re
        excesses = [
            node if level is None else (Symbol(node) - lift(level)).re
            for node, level in zip(nodes, levels, strict=True)
        ]
        slopes = [
            [*gradient(graph, [(ONE, node)], y), bath_factor]
            for node, own in zip(nodes, passages, strict=True)
            if own
        ]
        tape = cut(graph, y, [unused_dt], [excesses, *slopes], shared)
    _require_faithful(system, tape, wanted, probes[:16], span)
    return Record(tape, passages)


def _require_faithful(
    system: System,
    tape: Tape,
    wanted: Sequence[tuple[StateFunction, float | None]],
    states: np.ndarray,
    span: tuple[float, float],
) -> None:
    for t in span[0] + np.array([0.0, 0.519]) * (span[1] - span[0]):
        shared = np.append(t, system.inputs.rows(np.array([t])))
        found = tape.sharing(shared)(system.pack(states), tape.parts[:1])[0].T
        ends = np.cumsum([function.form.count for function, _ in wanted])
        for (function, level), theirs in zip(wanted, np.split(found, ends[:-1]), strict=True):
            with np.errstate(all="ignore"):
                own = np.asarray(function.entries(states, t), float)
                allowed = 1e-8 * np.abs(own[np.isfinite(own)]).max(initial=0) + 1e-14 * abs(level or 0)
                if (np.isfinite(own) & ~(np.abs(own - (level or 0) - theirs) <= allowed)).any():
                    raise InputError(f"The record of {function.label} gives other values than the function.")


def accumulation(system: System, record: Record) -> Accumulation:
    code, constants = kernels.on_lanes(record.tape, system.packing.lanes)
    noises = system.noises if system.noisy else 0
    in_bath = system.heat_bath.noises(system.packing.copies * system.packing.algebra.dimension)
    return Accumulation(_after_step, (code, record.passages, noises - in_bath, in_bath > 0), constants)


def _after_step(
    step: Step,
    rows: Rows,
    constants: Rows,
    code: kernels.Listing | kernels.Looped,
    passages: tuple[bool, ...],
    own_noises: int,
    in_bath: bool,
) -> None:
    context, values = step.context(at=1.0), step.space.reserve(len(passages))
    set_values, *set_slopes = code.start(step.space, constants, context.dt, context.dW, context.t, context.inputs)
    set_values(step.x, values)
    slope, any_near = step.space.reserve(step.packing.size + 1 if any(passages) else 0), Cell(0)
    entry = start = 0
    for is_passage, alike in itertools.groupby(passages):
        count = len(list(alike))
        if is_passage:
            own_slopes = set_slopes[sum(passages[:entry]) :][:count]
            for k in each(count, _WRITTEN_OUT):
                own = rows + (start + k * len(PASSAGE_ROWS))
                before, near = accumulators.approach(own, values[entry + k], _ON_LANES)
                with when(~every(~near | step.failed)):
                    _call_one(own_slopes, k, step.x, slope)
                    variance = _variance(step, context, slope, own_noises, in_bath)
                    accumulators.touch(own, before, near, variance, step.start, step.dt, _ON_LANES)
                    any_near.value = 1
        else:
            for k in each(count):
                accumulators.add_to_average(rows + (start + k * len(AVERAGE_ROWS)), values[entry + k], step.dt)
        entry, start = entry + count, start + count * len(PASSAGE_ROWS if is_passage else AVERAGE_ROWS)
    if all(passages):
        with when(any_near.value > 0):
            waiting: Number = sum(rows[first + WAITING] for first in range(0, start, len(PASSAGE_ROWS)))
            step.end_if(every(waiting == 0.0))


def _call_one(parts: Sequence[kernels.Evaluate], index: Number, y: Rows, out: Rows) -> None:
    """parts[index](y, out), where the index may be that of a compiled loop."""
    if known(index):
        parts[index](y, out)
        return
    for k, part in enumerate(parts):
        with when(index == k):
            part(y, out)


def _dot(step: Step, a: Rows, b: Rows) -> Value:
    total, rest = Cell(0.0, step.space.width), Cell(0.0, step.space.lanes)
    for k in step.entries():
        product = a[k] * b[k]
        (total if product.width == step.space.width else rest).value += product
    return step.space.by_sample(lambda x, y: x + y, total.value) + rest.value


def _variance(step: Step, context: Context, slope: Rows, own_noises: int, in_bath: bool) -> Value:
    """σ². The bath's noises sum to a closed form, and the system's own are taken one by one."""
    total, move = Cell(0.0, step.space.lanes), step.state()
    if in_bath:
        step.bracket(move, slope, step.x)
        total.value = slope[step.packing.size] * _dot(step, move, move)
    if own_noises:
        kick, zero = step.space.reserve(step.noises), step.state()
        for rows, count in ((kick, step.noises), (zero, step.packing.size)):
            for k in step.space.entries(count):
                rows[k] = 0.0
        for noise in loop(own_noises):
            kick[noise] = 2.0
            step.half_move(context._replace(dt=convert(0.0), dW=kick))(move, zero, step.x)
            kick[noise], change = 0.0, _dot(step, slope, move)
            total.value += change * change
    return total.value
