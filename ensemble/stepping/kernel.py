"""The compiled step, assembled from a scheme's kernel, a packing's arithmetic and a system's field."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, ParamSpec

import numpy as np

from ..geometry.packings import FULL, Packing
from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, loop, scope, when
from ..simd.lanes import REAL, WORD, Number, Value, all_within, convert, every, known, peak, where
from ..simd.memory import Record, Rows, Workspace, aligned, stack
from . import timetable
from .carry import ENDED, EVALUATIONS, FAILED, SIZE, VALUES
from .context import SIGNATURE, Context, time_in_step
from .solver import BLOWN_UP, Solver

#: The constants open with these, and the field's own follow on the next cache line.
_TOLERANCE, _STALL, _MAX_ITERATIONS, _INPUTS_PER_STEP, _ACCUMULATION, _SCHEME = range(6)
_HEADER = 8

#: (y, p, mode) writes the packed Ψ(y)/2 into p. A LAZY iteration may reuse a drift that is small beside the noise.
HalfPsi = Callable[[Rows, Rows, Number], None]
#: (out, start, y) writes start + [Ψ(y)/2, y] into out.
HalfMove = Callable[[Rows, Rows, Rows], None]
_Arguments = ParamSpec("_Arguments")


class Field(NamedTuple):
    """What a system adds to the compiled step. All but `constants` decide the code.

    `kernel(step, context, *options)` does what can be done once a step, and returns a `HalfPsi`. It finds
    `constants` as `step.constants`. A system that splits its step gives `around(step, *options)`, a context
    manager that changes `step.x` before and after the scheme. `guess(step, context, y, *options)` writes a first
    guess of the midpoint into y, for a system that can do so more cheaply than by iterations. Likewise
    `half_move(step, context, *options)` returns a `HalfMove` that is cheaper than Ψ and a bracket.
    """

    kernel: Callable[..., HalfPsi]
    options: tuple[Hashable, ...]
    constants: np.ndarray | None
    around: Callable[..., contextlib.AbstractContextManager[None]] | None = None
    guess: Callable[..., None] | None = None
    half_move: Callable[..., HalfMove] | None = None


class Accumulation(NamedTuple):
    """What is added up along a path. All but `constants` decide the code.

    `kernel(step, accumulators, constants, *options)` follows each step, and changes the rows after the state.
    """

    kernel: Callable[..., None]
    options: tuple[Hashable, ...]
    constants: np.ndarray | None


class Design(NamedTuple):
    """What a step is assembled from."""

    scheme: Callable[["Step"], None]
    packing: Packing
    field: Field
    accumulation: Accumulation | None
    may_end: bool  # whether steps stop once the accumulation has nothing more to report
    noises: int
    driven: bool  # whether Ψ depends on time
    inputs: int  # the numbers that it reads from a timetable
    stretch: int
    may_open: bool  # whether there are iterations to spare for unchecked ones
    scheme_constants: np.ndarray | None = None


class Step:
    """One step while its kernel is written: the state `x`, its `dt`, `dW` and `signs`, and what schemes share."""

    dt: Value
    dW: Rows
    signs: Rows  # only their signs count
    number: Value  # since the time 0
    start: Value  # its time
    _inputs: Rows

    def __init__(self, design: Design, constants: Rows, work: Rows, carry: Rows) -> None:
        self.space = Workspace(work, design.packing.lanes)
        self.packing, self.noises, self.stretch = design.packing, design.noises, design.stretch
        self.driven, self._design, self._field = design.driven, design, design.field
        self.arithmetic = design.packing.arithmetic(self.space)
        self.bracket, self.constants = self.arithmetic.bracket, constants + _HEADER
        self.opening = self.arithmetic.opening if design.may_open else ()
        self.x, self._carry, self._evaluations = self.state(), carry, Cell(0)
        self.relative_tolerance, self.relative_stall = constants[_TOLERANCE], constants[_STALL]
        self.max_iterations, self.size = convert(constants[_MAX_ITERATIONS], WORD), carry[SIZE]
        self._inputs_per_step = convert(constants[_INPUTS_PER_STEP], WORD)
        self._accumulation_constants = constants + convert(constants[_ACCUMULATION], WORD)
        self.scheme_constants = constants + convert(constants[_SCHEME], WORD)
        self._places: dict[tuple[float, ...], int] = {}
        #: The fractions of a step at which the kernel reads the inputs, in the order of the timetable.
        self.nodes: list[float] = []

    def state(self) -> Rows:
        """Room for one more state."""
        return self.space.reserve(self.packing.size)

    def entries(self) -> Iterator[Number]:
        return self.space.entries(self.packing.size)

    def context(self, at: float = 0.5) -> Context:
        """This step's, at the time t + at·dt."""
        return self.context_among((at,), 0)

    def context_among(self, fractions: Sequence[float], which: Number) -> Context:
        """The same for at = fractions[which], in a compiled loop over them."""
        if (key := tuple(fractions)) not in self._places:
            self._places[key] = len(self.nodes)
            self.nodes += key
        if known(which):
            at: Number = fractions[which]
        else:
            listed = stack(len(fractions))
            for k, fraction in enumerate(fractions):
                listed[k] = fraction
            at = listed[which]
        inputs = self._inputs + (self._places[key] + which) * self._design.inputs
        return Context(time_in_step(self.start, self.dt, at), self.dt, self.dW, inputs)

    def count_evaluations(self, count: int) -> None:
        """Of Ψ, beyond those that `half_psi` and `half_move` count themselves."""
        self._evaluations.value += count

    def _counted(self, evaluate: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
        def counted(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> None:
            self._evaluations.value += 1
            evaluate(*arguments, **keywords)

        return counted

    def half_psi(self, context: Context) -> Callable[..., None]:
        """The function (y, p) that sets p = Ψ(y)/2."""
        evaluate = self._counted(self._field.kernel(self, context, *self._field.options))
        return lambda y, p, mode=FULL: evaluate(y, p, mode)

    def half_move(self, context: Context) -> HalfMove:
        if self._field.half_move:
            return self._counted(self._field.half_move(self, context, *self._field.options))
        half_psi, p, turn = self.half_psi(context), self.state(), self.state()

        def move(out: Rows, start: Rows, y: Rows) -> None:
            half_psi(y, p)
            self.bracket(turn, p, y)
            for i in self.entries():
                out[i] = start[i] + turn[i]

        return move

    def guessed(self, context: Context, y: Rows) -> bool:
        """Whether the system has written its own first guess into y. It counts as the opening iterations would."""
        if self._field.guess is None or not self.opening:
            return False
        self._field.guess(self, context, y, *self._field.options)
        self._evaluations.value += len(self.opening)
        return True

    @property
    def failed(self) -> Value:
        """The samples that have failed before. Nothing waits for them."""
        return self._carry[FAILED] > 0.0

    def require(self, good: Value) -> None:
        """Samples that are not `good` fail at this step."""
        with when(~every(good), likely=False):
            self._carry[FAILED] = where(good | self.failed, self._carry[FAILED], self.number + 1.0)

    def require_bounded(self) -> None:
        extent = self.arithmetic.extent
        with when(~all_within(extent(self.x), BLOWN_UP * self.size), likely=False):
            self.require(extent(self.x) <= BLOWN_UP * self.size)

    def end_if(self, nothing_left: Value) -> None:
        """The group takes no further steps, if it may end."""
        if self._design.may_end:
            self._carry[ENDED] = convert(nothing_left, REAL)

    def run(self, steps: Record) -> None:
        start_size, state = self.size, self._carry + VALUES
        dW, signs = steps.dW.view(self.space.lanes), steps.signs.view(self.space.lanes)
        first, h, self.dt, self._inputs = steps.first, steps.h, steps.dt, steps.timetable
        self.space.copy(self.x, state, self.packing.size)
        with scope() as leave:
            for n in loop(steps.steps):
                if self._design.may_end:
                    leave(self._carry.view(1)[ENDED * self.space.lanes] != 0.0, likely=False)
                self.number, self.dW, self.signs = first + n, dW + n * self.noises, signs + n * self.noises
                self.start = self.number * h
                if self._design.inputs:
                    self._inputs = timetable.look_up(steps.timetable, self.number, self._inputs_per_step)
                self._take(start_size)
                if own := self._design.accumulation:
                    own.kernel(self, state + self.packing.size, self._accumulation_constants, *own.options)
        self.space.copy(state, self.x, self.packing.size)
        self._carry[EVALUATIONS] += self._evaluations.value

    def _take(self, start_size: Value) -> None:
        around = self._field.around
        with around(self, *self._field.options) if around else contextlib.nullcontext():
            if around:  # the state changes its orbit, and may start from zero
                self.size = peak(start_size, self.arithmetic.extent(self.x))
            self.arithmetic.begin(self.x, self.size)
            self._design.scheme(self)


class StepFunction(NamedTuple):
    """A function of `SIGNATURE` by its address, with the first two of its arguments."""

    address: int
    constants: np.ndarray
    work: np.ndarray
    nodes: tuple[float, ...] = ()  # at which it reads a timetable, if it does
    kept: object = None  # what must stay alive while it is called


@once
def _compile(design: Design) -> tuple[Compiled, int, tuple[float, ...]]:
    """The function, the size of its workspace, and its nodes."""
    written: list[Step] = []

    def kernel(constants: Rows, work: Rows, steps: Record, carry: Rows) -> None:
        constants.raw.add_attribute("noalias")  # nothing writes to them, so their products can leave the loop
        written.append(Step(design, constants, work, carry.view(design.packing.lanes)))
        written[0].run(steps)

    function = Compiled(f"the step on {design.packing.algebra}", SIGNATURE, kernel)
    return function, written[0].space.used, tuple(written[0].nodes) if design.inputs else ()


def compile_step(design: Design, solver: Solver) -> StepFunction:
    """With fresh workspace. Constants are data: the code is that of the design without them."""
    field, accumulation = design.field, design.accumulation
    bare = design._replace(
        field=field._replace(constants=None), accumulation=accumulation and accumulation._replace(constants=None)
    )
    function, used, nodes = _compile(bare._replace(scheme_constants=None))
    own, others = np.asarray(field.constants), np.asarray(accumulation.constants if accumulation else ())
    second = _HEADER + len(own) + -len(own) % 8
    third, of_scheme = second + len(others), () if design.scheme_constants is None else design.scheme_constants
    constants = aligned(third + len(of_scheme))
    constants[_SCHEME], constants[third:] = third, of_scheme
    constants[[_TOLERANCE, _STALL]] = solver.thresholds(1.0)
    constants[_MAX_ITERATIONS], constants[_ACCUMULATION] = solver.max_sweeps, second
    constants[_INPUTS_PER_STEP] = len(nodes) * design.inputs
    constants[_HEADER : _HEADER + len(own)], constants[second:third] = own, others
    return StepFunction(function.address, constants, aligned(used), nodes)
