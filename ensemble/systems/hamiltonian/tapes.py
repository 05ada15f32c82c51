"""Recording the Hamiltonians and their gradients."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, SupportsFloat, TypeAlias

import numpy as np

from ...autodiff.arrays import Symbols, lifted
from ...autodiff.derivatives import gradient
from ...autodiff.graph import STATE, STEP, Graph
from ...autodiff.overflow import without_overflow
from ...autodiff.recording import record
from ...autodiff.symbols import Symbol, lift
from ...autodiff.tape import Tape, cut
from .. import bath
from ..time.inputs import Inputs
from ..time.parameters import TIME, Parameter, input_name
from .spaces import Space

Energy: TypeAlias = Callable[..., SupportsFloat]


class Tapes(NamedTuple):
    """Functions of packed states, and if driven of t and the inputs. Their parts are the drift and the noises."""

    energies: Tape  # the Hamiltonians
    slopes: Tape  # Ψ/2 without damping

    def sharing(self, shared: np.ndarray) -> Self:
        """With t and the inputs held at these values."""
        return self._replace(energies=self.energies.sharing(shared), slopes=self.slopes.sharing(shared))


def recorded(
    space: Space,
    functions: Mapping[str, Energy],
    *,
    taken: Mapping[str, tuple[str, ...]],
    parameters: Mapping[str, Parameter],
    heat: bath.Bath,
    inputs: Inputs,
    driven: bool,
) -> tuple[Tape, Tapes]:
    """The Hamiltonians as they were written, and the tapes that a run uses. `taken` is what each takes by name."""
    with Graph().recording() as graph:
        y = [graph.leaf(STATE) for _ in range(space.packing.size)]
        shared = [graph.leaf(STEP) for _ in range(1 + inputs.width if driven else 0)]
        with graph.literally():
            state = space.symbolic(np.array([Symbol(node) for node in y], object).view(Symbols))
        varying = inputs.symbols(shared[1:])
        named = {name: varying.get(input_name(name), value) for name, value in parameters.items()}
        named |= {TIME: Symbol(shared[0])} if shared else {}
        written = [
            record(name, function, state, **{key: named[key] for key in taken[name]})
            for name, function in functions.items()
        ]
        nodes = without_overflow(graph, written)
        own = len(nodes)
        if heat.noisy:  # its noises are those of the linear Hamiltonians ±√(2λkT) cₐ
            damping, temperature = (varying[k] if k in varying else getattr(heat, k) for k in bath.NAMES)
            amplitude = lift(np.sqrt(2 * damping) * np.sqrt(temperature)).re * int(np.sign(space.factor))
            with graph.literally():
                nodes += [graph.multiply(amplitude, c.re) for c in lifted(space.coordinates(state[None])).flat]
        weights = [graph.leaf(STEP) for _ in nodes]
        terms = [(graph.multiply(graph.literal(space.factor), w), h) for w, h in zip(weights, nodes, strict=True)]
        halves = [gradient(graph, terms[:1], y), gradient(graph, terms[1:], y)]
        energies = cut(graph, y, [], [nodes[:1], nodes[1:own]], shared)
        as_written = energies if written == nodes[:own] else cut(graph, y, [], [written], shared)
        return as_written, Tapes(energies, cut(graph, y, weights, halves, shared))
