"""A user's own system, given by its Hamiltonians alone."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..autodiff import kernels
from ..autodiff.arrays import Symbols, lifted
from ..autodiff.derivatives import gradient
from ..autodiff.graph import STATE, STEP, Graph
from ..autodiff.recording import record
from ..autodiff.symbols import Symbol
from ..autodiff.tape import Tape, cut
from ..autodiff.trials import Trial
from ..errors import InputError
from ..geometry import packings
from ..geometry.algebras import Algebra, bracket
from ..simd.blas import blas_threads
from ..simd.flow import when
from ..simd.lanes import Number, Value
from ..simd.memory import Rows
from ..stepping.kernel import Field, HalfPsi, Step
from ..validation import checks, fingerprints
from ..validation.constants import Reading
from .arguments import checked_matrix
from .base import System
from .bath import Bath, checked_bath
from .lie_poisson import algebra_of
from .spins.states import SpinStates, checked_spins

Energy: TypeAlias = Callable[[np.ndarray], SupportsFloat]
_HEADER = 8  # constants before the tape's: the damping, and room to keep the tape on a cache line


def _half_psi(step: Step, dt: Value, dW: Rows, code: kernels.Listing | kernels.Looped, damped: bool) -> HalfPsi:
    set_drift, set_noise = code.start(step.space, step.constants + _HEADER, dt, dW)
    drift, turn = step.state(), step.state()

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        with when(mode != packings.LAZY if step.noises else True):
            set_drift(y, drift)
            if damped:
                step.bracket(turn, y, drift)
                for k in step.entries():
                    drift[k] += step.constants[0] * turn[k]
        if step.noises:
            set_noise(y, p)
        for k in step.entries():
            p[k] = p[k] + drift[k] if step.noises else drift[k]

    return half_psi


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian(System):
    """The system of an energy H₀ and of noise Hamiltonians Hᵢ, differentiated exactly and compiled.

    `hamiltonian` and each of `noise_hamiltonians` map one state to a real number, in plain NumPy.

    `algebra` is like "so(4)", "su(3)" or "sp(2)", and a leading axis on `initial` makes a product of copies. Then
    dX = [∇H₀*, X] dt + Σᵢ [∇Hᵢ*, X] ∘ dWᵢ, with gradients in the Frobenius product, projected onto the algebra.
    Or it is "spins": a state is (spins, 3), or (3,) for one, and dS = ∇H₀ × S dt + Σᵢ ∇Hᵢ × S ∘ dWᵢ.

    `damping` λ and `temperature` kT add a heat bath, in which the law tends to exp(−H₀/kT) on the orbit. If both
    are above zero it has a noise for each copy and coordinate, after the system's own.
    """

    failure_cause = "The step is too large for this system, or a gradient is not finite where the path has come."

    algebra: str
    initial: ArrayLike
    hamiltonian: Energy
    noise_hamiltonians: Sequence[Energy] = ()
    damping: float = 0.0
    temperature: float = 0.0

    def __post_init__(self) -> None:
        spins = isinstance(self.algebra, str) and self.algebra.strip().lower() == "spins"
        if spins != isinstance(self, SpinStates):  # users have one name for both kinds of state
            object.__setattr__(self, "__class__", _OfSpins if spins else Hamiltonian)
        if not isinstance(self.noise_hamiltonians, list | tuple):
            raise InputError("noise_hamiltonians must be a list of functions, one per noise.")
        checks.set_fields(
            self,
            **self._checked_state(),
            **checked_bath(self.damping, self.temperature),
            noise_hamiltonians=tuple(self.noise_hamiltonians),
        )
        noises = {f"noise_hamiltonians[{k}]": function for k, function in enumerate(self.noise_hamiltonians)}
        functions = {"hamiltonian": self.hamiltonian, **noises}
        with blas_threads(1):
            trial = Trial(functions, self.probes, self.pack)
            energies, slopes = self._recorded(functions)
            trial.compare_values(energies)
            trial.compare_slopes(slopes, self._factor, self._directions)
        prints = {"hamiltonian": trial.values[:, 0], "noise_hamiltonians": trial.values[:, 1:]}
        checks.set_fields(
            self,
            _tapes=(energies, slopes),
            _constants=Reading(self).values,
            _prints={key: fingerprints.approximate(np.nan_to_num(v), listed=0) for key, v in prints.items()},
        )

    def _checked_state(self) -> dict[str, object]:
        initial = checks.array("initial", self.initial, allow_complex=True)
        try:
            Algebra.named(self.algebra)
        except InputError as error:
            raise InputError(str(error).replace("must be like", 'must be "spins", or like')) from None
        algebra = algebra_of(self.algebra, initial)
        return {
            "algebra": str(algebra),
            "initial": checked_matrix(algebra, initial),
            "_packing": packings.fastest(algebra),
        }

    def _recorded(self, functions: dict[str, Energy]) -> tuple[Tape, Tape]:
        """The Hamiltonians, and Ψ/2 without damping, from packed states. Each has parts for drift and noise."""
        with Graph().recording() as graph:
            y = [graph.leaf(STATE) for _ in range(self.packing.size)]
            with graph.literally():
                state = self._symbolic(np.array([Symbol(node) for node in y], object).view(Symbols))
            nodes = [record(name, function, state) for name, function in functions.items()]
            own = len(nodes)
            if self._bath.noisy:  # its noises are those of the linear Hamiltonians ±√(2λkT) cₐ
                amplitude = graph.constant(float(np.copysign(self._bath.amplitude, self._factor)))
                with graph.literally():
                    nodes += [graph.multiply(amplitude, c.re) for c in lifted(self.coordinates(state[None])).flat]
            weights = [graph.leaf(STEP) for _ in nodes]
            terms = [
                (graph.multiply(graph.literal(self._factor), w), h) for w, h in zip(weights, nodes, strict=True)
            ]
            halves = [gradient(graph, terms[:1], y), gradient(graph, terms[1:], y)]
            return cut(graph, y, [], [nodes[:1], nodes[1:own]]), cut(graph, y, weights, halves)

    def _symbolic(self, y: Symbols) -> Symbols:
        """The state of a packed column. Its trace is taken off, and so gradients by `y` come out projected."""
        if isinstance(self.packing, packings.Folded):
            return self.packing.algebra.project((1 + 1j) * y.reshape(self.packing.algebra.shape)).view(Symbols)
        # Each real or imaginary part is one packed number or none, times a sign and a scale that all share.
        places = self.packing.unpack(np.arange(1.0, len(y) + 1)[None])[0]
        scale = np.abs(places.view(float)).max() / len(y)
        real, imag = (
            y[np.rint(abs(part) / scale).astype(int) - 1] * (scale * np.sign(part))
            for part in (places.real, places.imag)
        )
        return real + 1j * imag

    @property
    def _factor(self) -> float:
        """The packed Ψ/2 over the derivative of H by the packed state."""
        return -0.5 / self.packing.metric

    def _directions(self, columns: np.ndarray) -> np.ndarray:
        return self.from_matrices(self.packing.algebra.project(self.packing.unpack(columns)))

    @property
    def _bath(self) -> Bath:
        return Bath(self.damping, self.temperature)

    @property
    def _friction(self) -> float:
        """Damping adds this times [X, Ψ₀] to Ψ, where Ψ₀ is the drift's part."""
        return -float(np.copysign(self.damping, self._factor))

    @property
    def packing(self) -> packings.Packing:
        return vars(self)["_packing"]

    @property
    def dims(self) -> tuple[str, ...]:
        return ("copy", *self.state_dims)[-np.ndim(self.initial) :]

    @property
    def noises(self) -> int:
        return len(self.noise_hamiltonians) + self._bath.noises(
            self.packing.copies * self.packing.algebra.dimension
        )

    @property
    def field_flops(self) -> int:
        # Not the record's length: a store must keep its blocks when the same function is written another way.
        flops = self.packing.flops + 2 * self.noises
        return flops * min(40, max(2, flops // 100))

    def refreshed(self) -> System:
        return dataclasses.replace(self)

    def describe(self) -> dict[str, object]:
        head = {"name": "hamiltonian", "algebra": self.algebra, "noises": self.noises, **self._bath._asdict()}
        return {**head, "initial": fingerprints.approximate(np.asarray(self.initial)), **vars(self)["_prints"]}

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.coordinates(states)

    def energy(self, states: np.ndarray) -> np.ndarray:
        tape = vars(self)["_tapes"][0]
        return tape(self.pack(states), tape.parts[:1])[0][:, 0]

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
        packing = self.packing
        y = packing.pack(packing.algebra.project(Y))
        drift, noise = vars(self)["_tapes"][1](np.column_stack([y, np.broadcast_to(dt, len(y)), dW]))
        psi = packing.unpack(2 * (drift + noise))
        return (
            psi + bracket(packing.unpack(y), packing.unpack(2 * self._friction * drift)) if self.damping else psi
        )

    @cached_property
    def compiled_field(self) -> Field:
        code, constants = kernels.on_lanes(vars(self)["_tapes"][1], self.packing.lanes)
        return Field(_half_psi, (code, self.damping > 0), np.append(np.full(_HEADER, self._friction), constants))


class _OfSpins(SpinStates, Hamiltonian):
    def _checked_state(self) -> dict[str, object]:
        given = checks.array("initial", self.initial)
        spins = checked_spins(given[None] if given.shape == (3,) else given)
        return {"algebra": "spins", "initial": given, "_packing": packings.Vectors(Algebra("su", 2, len(spins)))}

    def _symbolic(self, y: Symbols) -> Symbols:
        return y.reshape(np.shape(self.initial))  # type: ignore[return-value]

    @property
    def _factor(self) -> float:
        return 0.5

    @property
    def packing(self) -> packings.Packing:  # type: ignore[override]
        return vars(self)["_packing"]

    @property
    def dims(self) -> tuple[str, ...]:
        return self.state_dims[-np.ndim(self.initial) :]

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.pack(states)

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        return super().spectrum(states.reshape(len(states), -1, 3))

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {
            name: lambda states, of=function: of(states.reshape(len(states), -1, 3))  # type: ignore[misc]
            for name, function in super().named_observables.items()
        }

    def __repr__(self) -> str:
        return super().__repr__().replace("_OfSpins", "Hamiltonian", 1)
