"""A user's own system, given by its Hamiltonians alone."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..autodiff import kernels
from ..autodiff.arrays import Symbols, lifted
from ..autodiff.derivatives import gradient
from ..autodiff.graph import STATE, STEP, Graph
from ..autodiff.overflow import without_overflow
from ..autodiff.recording import record
from ..autodiff.singularities import singular_start
from ..autodiff.symbols import Symbol
from ..autodiff.tape import Tape, cut
from ..autodiff.trials import Trial, values_of
from ..errors import EnsembleWarning, InputError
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


class _Tapes(NamedTuple):
    """Functions of packed states. Each has a part for the drift and one for the noises."""

    energies: Tape  # the Hamiltonians
    slopes: Tape  # Ψ/2 without damping


class _Latest(NamedTuple):
    """The newest record of the energy, and how to tell whether it still holds."""

    energies: Tape
    constants: dict[str, str]  # what the functions read
    values: bytes  # of the energy on a few states, for what it reads unseen, as from a file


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
            as_written, tapes = self._recorded(functions)
            trial.require_finite_start(tapes.energies)
            trial.compare_values(tapes.energies, as_written)
            trial.compare_slopes(tapes.slopes, self._factor, self._directions)
        prints = {"hamiltonian": trial.values[:, 0], "noise_hamiltonians": trial.values[:, 1:]}
        values, constants = self._few_energies(), Reading(self).values
        checks.set_fields(
            self,
            _tapes=tapes,
            _constants=constants,
            _latest=_Latest(tapes.energies, constants, values),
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

    def _recorded(self, functions: dict[str, Energy]) -> tuple[Tape, _Tapes]:
        """The Hamiltonians as they were written, and the tapes that a run uses."""
        with Graph().recording() as graph:
            y = [graph.leaf(STATE) for _ in range(self.packing.size)]
            with graph.literally():
                state = self._symbolic(np.array([Symbol(node) for node in y], object).view(Symbols))
            written = [record(name, function, state) for name, function in functions.items()]
            nodes = without_overflow(graph, written)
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
            energies = cut(graph, y, [], [nodes[:1], nodes[1:own]])
            as_written = energies if written == nodes[:own] else cut(graph, y, [], [written])
            return as_written, _Tapes(energies, cut(graph, y, weights, halves))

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
        fresh = dataclasses.replace(self)
        checks.set_fields(fresh, _latest=None)
        return fresh

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_latest": None}

    def _few_energies(self) -> bytes:
        with blas_threads(1):
            return values_of([self.hamiltonian], self.probes[:2]).tobytes()

    def _present_energies(self) -> Tape:
        """The record that a run would make now. A run's own copy, and a worker's, keep the one that they have."""
        latest: _Latest | None = vars(self)["_latest"]
        if latest is None:
            return vars(self)["_tapes"].energies
        if Reading(self).values != latest.constants or self._few_energies() != latest.values:
            latest = vars(dataclasses.replace(self))["_latest"]
        else:
            latest = latest._replace(constants=Reading(self).values)  # the calls may have been counted
        checks.set_fields(self, _latest=latest)
        return latest.energies

    def require_regular(self, starts: np.ndarray) -> None:
        energies, slopes = vars(self)["_tapes"]
        with blas_threads(1):
            found = singular_start(energies, slopes, self._factor, self.pack(starts), self._turned)
        if found is None:
            return
        place = "the start" if len(starts) == 1 else f"start {found.start}"
        cause = (
            f"{place} is a singular point of {found.function} as it is written: the gradient there is not that of "
            "the states around it. Angles do this at a pole, as with arccos and arctan2, and roots at zero."
        )
        remedy = "Write the function in the state's own components, or move the start off that point, by 1e-3."
        if found.stuck:
            raise InputError(f"{cause} A path could not leave it rightly. {remedy}")
        message = f"{cause} Other terms move the path off it, but its first step may be inexact. {remedy}"
        warnings.warn(message, EnsembleWarning, stacklevel=2)

    def _turned(self, generators: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The velocities [A, X] along the orbit. All are packed."""
        packing = self.packing
        A, X = (packing.algebra.project(packing.unpack(packed)) for packed in (generators, columns))
        return packing.pack(bracket(A, X))

    def describe(self) -> dict[str, object]:
        head = {"name": "hamiltonian", "algebra": self.algebra, "noises": self.noises, **self._bath._asdict()}
        return {**head, "initial": fingerprints.approximate(np.asarray(self.initial)), **vars(self)["_prints"]}

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.coordinates(states)

    def energy(self, states: np.ndarray) -> np.ndarray:
        tape = self._present_energies()
        return tape(self.pack(states), tape.parts[:1])[0][:, 0]

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
        packing = self.packing
        y = packing.pack(packing.algebra.project(Y))
        drift, noise = vars(self)["_tapes"].slopes(np.column_stack([y, np.broadcast_to(dt, len(y)), dW]))
        psi = packing.unpack(2 * (drift + noise))
        return (
            psi + bracket(packing.unpack(y), packing.unpack(2 * self._friction * drift)) if self.damping else psi
        )

    @cached_property
    def compiled_field(self) -> Field:
        code, constants = kernels.on_lanes(vars(self)["_tapes"].slopes, self.packing.lanes)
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
