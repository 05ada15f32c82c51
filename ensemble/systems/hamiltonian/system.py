"""`Hamiltonian`: its arguments, their trial, and its equation in NumPy."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.recording import record_array
from ...autodiff.singularities import Singular, may_be_singular, singular_start
from ...autodiff.tape import Tape
from ...autodiff.trials import Trial, values_of
from ...errors import EnsembleWarning, InputError, RunError
from ...geometry.algebras import bracket
from ...simd.blas import blas_threads
from ...stepping.kernel import Field
from ...validation import checks, fingerprints
from ...validation.constants import Reading
from .. import bath
from ..base import System
from ..bath import Bath, checked_bath
from ..time.functions import PROBE_TIMES, compressed
from ..time.inputs import Inputs, OfTime
from ..time.parameters import TIME, Parameter, Symbolic, arguments_of, checked_parameters, input_name
from ..time.signals import Signal
from . import kernel
from .signals import signals_of
from .spaces import Space
from .states import InSpace, space_of
from .tapes import Energy, Tapes, recorded

_KEPT_MARKS = 2**16


def _marks(states: np.ndarray) -> list[int]:
    return [hash(state.tobytes()) for state in states]


class _Record(NamedTuple):
    """What the functions were when the system was made."""

    tapes: Tapes
    fingerprints: dict[str, object]


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian(InSpace, System):
    """The system of an energy H₀ and of noise Hamiltonians Hᵢ, differentiated exactly and compiled.

    `hamiltonian` and each of `noise_hamiltonians` map one state to a real number, in plain NumPy. After the state
    they may take, by name, the time `t` and any of the `parameters`: numbers, arrays, schedules or functions of t.

    `algebra` is like "so(4)", "su(3)" or "sp(2)", and a leading axis on `initial` makes a product of copies. Then
    dX = [∇H₀*, X] dt + Σᵢ [∇Hᵢ*, X] ∘ dWᵢ, with gradients in the Frobenius product, projected onto the algebra.
    Or it is "spins": a state is (spins, 3), or (3,) for one, and dS = ∇H₀ × S dt + Σᵢ ∇Hᵢ × S ∘ dWᵢ.

    For "se(3)" a state is (2, 3), and each H adds dΠ = Π × ∂H/∂Π + Γ × ∂H/∂Γ and dΓ = Γ × ∂H/∂Π. For
    "semidirect su(3)", and likewise so(n) and sp(n), it is (2, n, n): a momentum M and a carried matrix C,
    with dM = [∇_M H*, M] + [∇_C H*, C] and dC = [∇_M H*, C]. These orbits are not bounded, and take no bath.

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
        if not isinstance(self.noise_hamiltonians, list | tuple):
            raise InputError("noise_hamiltonians must be a list of functions, one per noise.")
        checks.set_fields(
            self,
            algebra=self.space.algebra_name,
            initial=self.space.initial,
            **checked_bath(self.damping, self.temperature),
            noise_hamiltonians=tuple(self.noise_hamiltonians),
            parameters=checked_parameters(self.parameters),
        )
        if unused := [name for name in self.parameters if not any(name in own for own in self._taken.values())]:
            raise InputError(
                f"no function takes the parameter {unused[0]}. Make it an argument of hamiltonian, or of one of "
                "noise_hamiltonians, or leave it out."
            )
        if self.heat_bath.damped or callable(self.temperature) or self.temperature:
            self.require_bounded_orbit("a heat bath", "Leave out damping and temperature.")
        self.space.adapt_to(self._trial_energies)
        checks.set_fields(self, _record=self._record)
        self._note_functions()
        checks.set_fields(self, _constants=Reading(self).values)

    @cached_property
    def space(self) -> Space:
        return space_of(self.algebra, self.initial)

    @cached_property
    def _record(self) -> _Record:
        """The tapes, tried against the functions themselves."""
        with blas_threads(1):
            trial = Trial(self._functions_at(self._trial_time), self.probes, self.pack)
            as_written, tapes = recorded(
                self.space,
                self._functions,
                taken=self._taken,
                parameters=self.parameters,
                heat=self.heat_bath,
                inputs=self.inputs,
                driven=self.driven,
            )
            now = self._shared(self._trial_time)[0]
            as_written, tapes = as_written.sharing(now), tapes.sharing(now)
            trial.require_finite_start(tapes.energies)
            trial.compare_values(tapes.energies, as_written)
            trial.compare_slopes(tapes.slopes, self.space.factor, self.space.directions)
            prints = {"hamiltonian": trial.values[:, 0], "noise_hamiltonians": trial.values[:, 1:]}
            if any(TIME in names for names in self._taken.values()):
                prints["in_time"] = self._values_in_time(tapes.energies)
        return _Record(
            tapes, {key: fingerprints.approximate(np.nan_to_num(v), listed=0) for key, v in prints.items()}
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
        parameters = {input_name(name): value for name, value in self.parameters.items()}
        return Inputs({"damping": self.damping, "temperature": self.temperature, **parameters}, bath.NAMES)

    @cached_property
    def driven(self) -> bool:  # type: ignore[override]
        return bool(self.inputs) or any(TIME in names for names in self._taken.values())

    @property
    def signals(self) -> list[Signal]:
        own = (
            signals_of(self._record.tapes.energies, self.inputs, self.pack(self.probes[1:2])[0])
            if self.driven
            else []
        )
        return [*super().signals, *own]

    @property
    def smooth(self) -> bool:
        energies = self._record.tapes.energies
        return not any(part.has_branches for part in (energies.prepare, *energies.parts))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    def arguments_at(self, t: float, names: Iterable[str]) -> dict[str, object]:
        def value(name: str) -> object:
            if input_name(name) in self.inputs:
                return self.inputs.value(input_name(name), t)[()]
            return np.float64(t) if name == TIME else self.parameters[name]

        return {name: value(name) for name in names}

    def _functions_at(self, t: float) -> dict[str, Energy]:
        """Of the state alone."""
        return {
            name: functools.partial(function, **self.arguments_at(t, taken)) if taken else function
            for (name, function), taken in zip(self._functions.items(), self._taken.values(), strict=True)
        }

    def _trial_energies(self, states: np.ndarray) -> np.ndarray:
        """H₀ before it has been checked, and NaN if it fails. The trial says why."""
        for t in PROBE_TIMES.tolist()[1:] if self.driven else (0.0,):  # a drive may still be off at 0
            with contextlib.suppress(Exception), blas_threads(1):
                return values_of([self._functions_at(t)["hamiltonian"]], states)[:, 0].real
        return np.full(len(states), np.nan)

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

    @cached_property
    def heat_bath(self) -> Bath:  # type: ignore[override]
        return Bath.of(self.damping, self.temperature, self.inputs)

    def _friction(self, damping: float) -> float:
        """Damping adds this times [X, Ψ₀] to Ψ, where Ψ₀ is the drift's part."""
        return -float(np.copysign(damping, self.space.factor))

    @property
    def noises(self) -> int:
        return len(self.noise_hamiltonians) + self.heat_bath.noises(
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

    @cached_property
    def _regular(self) -> set[int] | None:
        """The marks of states that need not be tried again, or None if no state can be singular."""
        return set() if any(map(may_be_singular, self._record.tapes.energies.parts)) else None

    def note_regular(self, states: np.ndarray) -> None:
        if self._regular is not None:
            if len(self._regular) > max(_KEPT_MARKS, 4 * len(states)):
                self._regular.clear()
            self._regular.update(_marks(states))

    def require_regular(self, starts: np.ndarray) -> None:
        if self._regular is None or self._regular.issuperset(_marks(starts)):
            return
        if (found := self._singular_start(self.pack(starts))) is None:
            self.note_regular(starts)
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
                energies, slopes = self._record.tapes.sharing(self._shared(t)[0])
                if found := singular_start(energies, slopes, self.space.factor, columns, self._turned):
                    return found
        return None

    def _turned(self, generators: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The velocities [A, X] along the orbit. All are packed."""
        packing = self.packing
        A, X = map(packing.algebra.project, (self.space.generators(generators), packing.unpack(columns)))
        return packing.pack(packing.algebra.bracket(A, X))

    def describe(self) -> dict[str, object]:
        head = {"name": "hamiltonian", "algebra": self.algebra, "noises": self.noises}
        head |= {name: self.inputs.described(name, getattr(self, name)) for name in bath.NAMES}
        if self.parameters:
            head["parameters"] = {
                name: self.inputs.described(input_name(name), value * 1.0 if np.isscalar(value) else value)  # type: ignore[operator]
                for name, value in self.parameters.items()
            }
        return {**head, "initial": fingerprints.approximate(np.asarray(self.initial)), **self._record.fingerprints}

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        present = self._for_energy()
        tape, shared = present._record.tapes.energies, present._shared(t)
        inputs = np.hstack([self.pack(states), np.broadcast_to(shared, (len(states), shared.shape[1]))])
        return tape(inputs, tape.parts[:1])[0][:, 0]

    def recorded_energy(self, symbolic: Symbolic) -> np.ndarray:
        named = symbolic.arguments(self.arguments_at(symbolic.some_time, self._taken["hamiltonian"]))
        return record_array("hamiltonian", self.hamiltonian, symbolic.state, **named)

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        packing, slopes = self.packing, self._record.tapes.slopes
        y = packing.pack(packing.algebra.project(Y))
        slopes = slopes.sharing(self._shared(t)[0]) if self.driven else slopes
        drift, noise = slopes(np.column_stack([y, np.broadcast_to(dt, len(y)), dW]))
        psi = self.space.generators(2 * (drift + noise))
        if friction := self._friction(self.heat_bath.at(t, self.inputs)[0]):
            return psi + bracket(packing.unpack(y), packing.unpack(2 * friction * drift))
        return psi

    @cached_property
    def compiled_field(self) -> Field:
        friction = self._friction(1.0 if callable(self.damping) else self.damping)
        slopes, place = self._record.tapes.slopes, self.inputs.places.get("damping")
        return kernel.field(slopes, self.packing.lanes, friction, self.heat_bath.damped, place)
