"""A user's own system, given by its Hamiltonians alone."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple, Self, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..autodiff import kernels
from ..autodiff.arrays import Symbols, lifted
from ..autodiff.derivatives import gradient
from ..autodiff.graph import STATE, STEP, Graph
from ..autodiff.overflow import without_overflow
from ..autodiff.recording import record
from ..autodiff.singularities import Singular, singular_start
from ..autodiff.symbols import Symbol, lift
from ..autodiff.tape import Tape, cut
from ..autodiff.trials import Trial, values_of
from ..errors import EnsembleWarning, InputError, RunError
from ..geometry import packings
from ..geometry.algebras import Algebra, bracket
from ..simd.blas import blas_threads
from ..simd.flow import when
from ..simd.lanes import Number
from ..simd.memory import Rows
from ..stepping.context import Context
from ..stepping.kernel import Field, HalfPsi, Step
from ..validation import checks, fingerprints
from . import bath
from .arguments import checked_matrix
from .base import System
from .bath import Bath, checked_bath
from .lie_poisson import algebra_of
from .spins.states import SpinStates, checked_spins
from .time.functions import PROBE_TIMES, compressed
from .time.inputs import Inputs, OfTime
from .time.parameters import TIME, Parameter, arguments_of, checked_parameters

Energy: TypeAlias = Callable[..., SupportsFloat]
_HEADER = 8  # constants before the tape's: the damping, and room to keep the tape on a cache line


class _Tapes(NamedTuple):
    """Functions of packed states, and if driven of t and the inputs. Their parts are the drift and the noises."""

    energies: Tape  # the Hamiltonians
    slopes: Tape  # Ψ/2 without damping


def _half_psi(
    step: Step, context: Context, code: kernels.Listing | kernels.Looped, damped: bool, damping_place: int | None
) -> HalfPsi:
    """A damping that changes with time has a place among the inputs, and the constants then hold only its sign."""
    tape = step.constants + _HEADER
    set_drift, set_noise = code.start(step.space, tape, context.dt, context.dW, context.t, context.inputs)
    drift, turn, friction = step.state(), step.state(), step.constants[0]
    if damping_place is not None:
        friction *= context.inputs[damping_place]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        with when(mode != packings.LAZY if step.noises else True):
            set_drift(y, drift)
            if damped:
                step.bracket(turn, y, drift)
                for k in step.entries():
                    drift[k] += friction * turn[k]
        if step.noises:
            set_noise(y, p)
        for k in step.entries():
            p[k] = p[k] + drift[k] if step.noises else drift[k]

    return half_psi


def _input_name(parameter: str) -> str:
    """Among the inputs, where the bath may have the same name."""
    return f"the parameter {parameter}"


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian(System):
    """The system of an energy H₀ and of noise Hamiltonians Hᵢ, differentiated exactly and compiled.

    `hamiltonian` and each of `noise_hamiltonians` map one state to a real number, in plain NumPy. After the state
    they may take, by name, the time `t` and any of the `parameters`: numbers, arrays, schedules or functions of t.

    `algebra` is like "so(4)", "su(3)" or "sp(2)", and a leading axis on `initial` makes a product of copies. Then
    dX = [∇H₀*, X] dt + Σᵢ [∇Hᵢ*, X] ∘ dWᵢ, with gradients in the Frobenius product, projected onto the algebra.
    Or it is "spins": a state is (spins, 3), or (3,) for one, and dS = ∇H₀ × S dt + Σᵢ ∇Hᵢ × S ∘ dWᵢ.

    `damping` λ and `temperature` kT add a heat bath, in which the law tends to exp(−H₀/kT) on the orbit. If both
    are above zero it has a noise for each copy and coordinate, after the system's own. Each may be a `Schedule`
    or a function of t.
    """

    failure_cause = "The step is too large for this system, or a gradient is not finite where the path has come."

    algebra: str
    initial: ArrayLike
    hamiltonian: Energy
    noise_hamiltonians: Sequence[Energy] = ()
    damping: float | OfTime = 0.0
    temperature: float | OfTime = 0.0
    _: KW_ONLY
    parameters: Mapping[str, Parameter] = dataclasses.field(default_factory=dict)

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
            parameters=checked_parameters(self.parameters),
        )
        if unused := [name for name in self.parameters if not any(name in own for own in self._taken.values())]:
            raise InputError(
                f"no function takes the parameter {unused[0]}. Make it an argument of hamiltonian, or of one of "
                "noise_hamiltonians, or leave it out."
            )
        with blas_threads(1):
            trial = Trial(self._functions_at(self._trial_time), self.probes, self.pack)
            as_written, tapes = self._recorded()
            trial.require_finite_start(tapes.energies)
            trial.compare_values(tapes.energies, as_written)
            trial.compare_slopes(tapes.slopes, self._factor, self._directions)
            prints = {"hamiltonian": trial.values[:, 0], "noise_hamiltonians": trial.values[:, 1:]}
            if any(TIME in names for names in self._taken.values()):
                prints["in_time"] = self._values_in_time(tapes.energies)
        self._note_functions()
        checks.set_fields(
            self,
            _tapes=tapes,
            _constants=vars(self)["_latest"].constants,
            _prints={key: fingerprints.approximate(np.nan_to_num(v), listed=0) for key, v in prints.items()},
        )

    @property
    def _functions(self) -> dict[str, Energy]:
        noises = {f"noise_hamiltonians[{k}]": function for k, function in enumerate(self.noise_hamiltonians)}
        return {"hamiltonian": self.hamiltonian, **noises}

    @cached_property
    def _taken(self) -> dict[str, tuple[str, ...]]:
        """What each function takes by name."""
        return {name: arguments_of(name, f, self.parameters) for name, f in self._functions.items()}

    @cached_property
    def inputs(self) -> Inputs:
        parameters = {_input_name(name): value for name, value in self.parameters.items()}
        return Inputs({"damping": self.damping, "temperature": self.temperature, **parameters}, bath.NAMES)

    @cached_property
    def driven(self) -> bool:  # type: ignore[override]
        return bool(self.inputs) or any(TIME in names for names in self._taken.values())

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    def arguments_at(self, t: float, names: Iterable[str]) -> dict[str, object]:
        def value(name: str) -> object:
            if _input_name(name) in self.inputs:
                return self.inputs.value(_input_name(name), t)[()]
            return np.float64(t) if name == TIME else self.parameters[name]

        return {name: value(name) for name in names}

    def _functions_at(self, t: float) -> dict[str, Energy]:
        """Of the state alone."""
        return {
            name: functools.partial(function, **self.arguments_at(t, taken)) if taken else function
            for (name, function), taken in zip(self._functions.items(), self._taken.values(), strict=True)
        }

    @cached_property
    def _trial_time(self) -> float:
        """0, unless a function is not defined there, as sin(t)/t is not."""
        for t in PROBE_TIMES.tolist() if self.driven else ():
            with contextlib.suppress(Exception):
                self.inputs.rows(np.array([t]))
                if np.isfinite(values_of(self._functions_at(t).values(), self.probes[:1])).all():
                    return t
        return 0.0

    def _shared(self, t: ArrayLike) -> np.ndarray:
        """[time, row] of what the tapes share."""
        times = np.ravel(t).astype(float)
        return np.column_stack([times, self.inputs.rows(times)]) if self.driven else np.empty((len(times), 0))

    def _values_in_time(self, energies: Tape) -> np.ndarray:
        """For a fingerprint. The inputs have their own, and are held still."""
        columns = np.repeat(self.pack(self.probes[:3]), len(PROBE_TIMES), axis=0)
        return compressed(np.hstack(energies(np.column_stack([columns, np.resize(PROBE_TIMES, len(columns))]))))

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

    def _recorded(self) -> tuple[Tape, _Tapes]:
        """The Hamiltonians as they were written, and the tapes that a run uses."""
        with Graph().recording() as graph:
            y = [graph.leaf(STATE) for _ in range(self.packing.size)]
            shared = [graph.leaf(STEP) for _ in range(1 + self.inputs.width if self.driven else 0)]
            with graph.literally():
                state = self._symbolic(np.array([Symbol(node) for node in y], object).view(Symbols))
            varying = self.inputs.symbols(shared[1:])
            named = {name: varying.get(_input_name(name), value) for name, value in self.parameters.items()}
            named |= {TIME: Symbol(shared[0])} if shared else {}
            written = [
                record(name, function, state, **{key: named[key] for key in self._taken[name]})
                for name, function in self._functions.items()
            ]
            nodes = without_overflow(graph, written)
            own = len(nodes)
            if self._bath.noisy:  # its noises are those of the linear Hamiltonians ±√(2λkT) cₐ
                damping, temperature = (varying[k] if k in varying else getattr(self, k) for k in bath.NAMES)
                amplitude = lift(np.sqrt(2 * damping) * np.sqrt(temperature)).re * int(np.sign(self._factor))
                with graph.literally():
                    nodes += [graph.multiply(amplitude, c.re) for c in lifted(self.coordinates(state[None])).flat]
            weights = [graph.leaf(STEP) for _ in nodes]
            terms = [
                (graph.multiply(graph.literal(self._factor), w), h) for w, h in zip(weights, nodes, strict=True)
            ]
            halves = [gradient(graph, terms[:1], y), gradient(graph, terms[1:], y)]
            energies = cut(graph, y, [], [nodes[:1], nodes[1:own]], shared)
            as_written = energies if written == nodes[:own] else cut(graph, y, [], [written], shared)
            slopes = cut(graph, y, weights, halves, shared)
        now = self._shared(self._trial_time)[0]
        return as_written.sharing(now), _Tapes(energies.sharing(now), slopes.sharing(now))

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

    @cached_property
    def _bath(self) -> Bath:
        return Bath.of(self.damping, self.temperature, self.inputs)

    def _friction(self, damping: float) -> float:
        """Damping adds this times [X, Ψ₀] to Ψ, where Ψ₀ is the drift's part."""
        return -float(np.copysign(damping, self._factor))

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

    def refreshed(self) -> Self:
        return self._remade()

    def _few_values(self) -> bytes:
        with blas_threads(1):
            own = values_of(self._functions_at(self._trial_time).values(), self.probes[:2]).tobytes()
        return own + super()._few_values()

    def require_regular(self, starts: np.ndarray) -> None:
        if (found := self._singular_start(self.pack(starts))) is None:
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

    def _singular_start(self, columns: np.ndarray) -> Singular | None:
        """A drive may still be off at the time 0, so times of a few other sizes are tried too."""
        for t in (self._trial_time, 0.7, 0.7e-9, 0.7e5) if self.driven else (0.0,):
            with blas_threads(1), contextlib.suppress(InputError, RunError):  # an input need not be defined then
                energies, slopes = (tape.sharing(self._shared(t)[0]) for tape in vars(self)["_tapes"])
                if found := singular_start(energies, slopes, self._factor, columns, self._turned):
                    return found
        return None

    def _turned(self, generators: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The velocities [A, X] along the orbit. All are packed."""
        packing = self.packing
        A, X = (packing.algebra.project(packing.unpack(packed)) for packed in (generators, columns))
        return packing.pack(bracket(A, X))

    def describe(self) -> dict[str, object]:
        head = {"name": "hamiltonian", "algebra": self.algebra, "noises": self.noises}
        head |= {name: self.inputs.described(name, getattr(self, name)) for name in bath.NAMES}
        if self.parameters:
            head["parameters"] = {
                name: self.inputs.described(_input_name(name), value * 1.0 if np.isscalar(value) else value)  # type: ignore[operator]
                for name, value in self.parameters.items()
            }
        return {**head, "initial": fingerprints.approximate(np.asarray(self.initial)), **vars(self)["_prints"]}

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.coordinates(states)

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        present = self._for_energy()
        tape, shared = vars(present)["_tapes"].energies, present._shared(t)
        inputs = np.hstack([self.pack(states), np.broadcast_to(shared, (len(states), shared.shape[1]))])
        return tape(inputs, tape.parts[:1])[0][:, 0]

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        packing, slopes = self.packing, vars(self)["_tapes"].slopes
        y = packing.pack(packing.algebra.project(Y))
        slopes = slopes.sharing(self._shared(t)[0]) if self.driven else slopes
        drift, noise = slopes(np.column_stack([y, np.broadcast_to(dt, len(y)), dW]))
        psi = packing.unpack(2 * (drift + noise))
        if friction := self._friction(self._bath.at(t, self.inputs)[0]):
            return psi + bracket(packing.unpack(y), packing.unpack(2 * friction * drift))
        return psi

    @cached_property
    def compiled_field(self) -> Field:
        code, constants = kernels.on_lanes(vars(self)["_tapes"].slopes, self.packing.lanes)
        header = np.full(_HEADER, self._friction(1.0 if callable(self.damping) else self.damping))
        options = code, self._bath.damped, self.inputs.places.get("damping")
        return Field(_half_psi, options, np.append(header, constants))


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
