"""From a user's function to a kernel that has been checked against it, or to the reason why there is none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...autodiff.arrays import Operand
from ...autodiff.namespaces import Adapter, Reach
from ...geometry.algebras import Algebra
from ...simd.blas import blas_threads
from ...stepping.scheme import Recording
from ...validation.constants import Reading
from .graph import Extent, Graph, Unrecordable
from .kernel import Form, ProgramKernel
from .library import replacements
from .lowering import lowered
from .program import Program
from .symbols import Symbol, as_matrix, as_numbers
from .trial import Trial

_SAMPLES = 1009  # in the recorded batch, so that no other axis is likely to be taken for it


class Setting(NamedTuple):
    """What a record needs to know of the system."""

    algebra: Algebra
    noises: int
    driven: bool
    moves: bool  # whether its field has a `half_move`


def record(function: Callable[..., np.ndarray], signed: bool, setting: Setting) -> Recording:
    try:
        with blas_threads(1), np.errstate(all="ignore"):
            program, constants = _checked_program(function, signed, setting)
    except Unrecordable as obstacle:
        return Recording(obstacle=str(obstacle))
    except Exception as error:  # if the function is at fault, NumPy's step says so
        return Recording(obstacle=f"fails while it is recorded ({type(error).__name__}: {error})")
    kernel = ProgramKernel(program, setting.noises)
    return Recording(kernel, kernel.data(constants), _cost(program))


def _checked_program(
    function: Callable[..., np.ndarray], signed: bool, setting: Setting
) -> tuple[Program, np.ndarray]:
    algebra, noises, driven, moves = setting
    # Its first call may fill a cache.
    Trial(algebra, noises, samples=1, dt=0.1, strength=0.1).by_function(function, signed, driven)
    before, trial = Reading(function).values, Trial(algebra, noises, samples=2, dt=0.07, strength=0.2)
    wanted = trial.by_function(function, signed, driven)
    if Reading(function).values != before:
        raise Unrecordable("changes something outside itself at each call, such as a counter")
    graph = Graph((_SAMPLES, *algebra.shape), noises, algebra.dtype is complex)
    program, constants = lowered(graph, _run_on_symbols(function, signed, graph), algebra, driven, moves)
    if not trial.agrees(program, constants, wanted):
        raise Unrecordable("gives other numbers than its record does")
    if any(own.action.result == Form.MATRIX for own in program.instructions):
        # Commutators stay in the algebra. Other products may leave it in a high order, which a long step shows.
        Trial(algebra, noises, samples=1, dt=0.3, strength=0.6).by_function(function, signed, driven)
    return program, constants


def _run_on_symbols(function: Callable[..., np.ndarray], signed: bool, graph: Graph) -> int:
    """The node of the next state."""

    def given(name: str, extent: Extent, *shape: int) -> Symbol:
        return Symbol(graph, graph.add(name, extent), shape)

    def psi(Y: Operand, dt: Operand, dW: Operand, at: float = 0.5) -> Symbol:
        graph.psi_calls += 1
        length, increments = as_numbers(graph, dt), as_numbers(graph, dW)
        if graph.nodes[length].extent != Extent.NUMBER:
            graph.refuse("calls psi with a dt that is not one number")
        if graph.nodes[increments].extent != Extent.NOISE:
            increments = graph.add("multiply", Extent.NOISE, increments, graph.constant(1.0))
        node = graph.add("psi", Extent.MATRIX, as_matrix(graph, Y), length, increments, option=float(at))
        return Symbol(graph, node, graph.shape)

    X, dt = given("X", Extent.MATRIX, *graph.shape), given("dt", Extent.NUMBER)
    dW, signs = (given(name, Extent.NOISE, _SAMPLES, graph.noises) for name in ("dW", "signs"))
    adapted = Adapter(Reach.OBJECTS, replacements(graph))(function)
    try:
        return as_matrix(graph, adapted(X, psi, dt, dW, **({"signs": signs} if signed else {})))
    finally:
        if graph.obstacle:  # whatever the function has made of its exception
            raise Unrecordable(graph.obstacle)


def _cost(program: Program) -> float:
    """In midpoint steps, of which Heun's takes 0.4."""
    costs = {"psi": 0.1, "bracket": 0.1, "move": 0.2, "product": 0.3, "solve": 1.0, "exponential": 3.0}
    return max(0.2, sum(costs.get(own.action.operation, 0.0) for own in program.instructions))
