"""What every system provides: its equation, its cost and its description."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..autodiff.recording import record_array
from ..errors import InputError
from ..geometry.states import States
from ..simd.blas import blas_threads
from ..stepping.kernel import Field
from ..stepping.scheme import Scheme
from ..validation import checks, fingerprints
from ..validation.constants import Reading
from ..validation.functions import generic
from ..validation.reprs import short_repr
from .bath import Bath
from .time.driving import Driving
from .time.inputs import NO_INPUTS, Inputs
from .time.parameters import Symbolic
from .time.signals import Signal

_KEPT_SPANS = 16


class Cost(NamedTuple):
    """It sizes blocks, so it must come neither from a clock nor from the processor."""

    group: int  # the samples that are advanced together
    step_seconds: float  # nominal, for one step of one sample


class _Latest(NamedTuple):
    """The newest making of a system with functions, and how to tell whether it still holds."""

    system: "System | None"  # or the system itself
    constants: dict[str, str]  # what the functions read
    values: bytes
    may_count: bool = True  # whether calling them may change what they read, as a counter of calls does


class System(States):
    """A stochastic Lie–Poisson system dX = [∇H₀*, X] dt + Σᵢ [∇Hᵢ*, X] ∘ dWᵢ.

    A subclass is a frozen dataclass. It gives Ψ twice: as `psi` in NumPy, and as a `compiled_field`.
    """

    name: ClassVar[str]
    failure_cause: ClassVar[str] = "The step is too large for this system."

    @property
    @abstractmethod
    def noises(self) -> int:
        """The number of Brownian motions."""

    @abstractmethod
    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Ψ at the time t, for matrices Y[batch, …] and increments dW[batch, noise]; no columns if not `noisy`."""

    @property
    @abstractmethod
    def compiled_field(self) -> Field: ...

    def split(
        self, X: np.ndarray, dt: float, dW: np.ndarray, step: Callable[[np.ndarray], np.ndarray], t: float = 0.0
    ) -> np.ndarray:
        """A whole step in NumPy, given the scheme's and the time t of its middle.

        A system that splits its step also gives `Field.around`.
        """
        return step(X)

    @abstractmethod
    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        """Of a batch of states, at one time t or each at its own."""

    def recorded_energy(self, symbolic: Symbolic) -> np.ndarray:
        """The energy of a state of symbols, as an array of one. An `InputError` says if it cannot be recorded."""
        return record_array("the energy", self.energy, symbolic.state[None])

    def energy_rate(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function of states: the expected rate of change of the energy, if that is cheap to have exactly."""
        return None

    @property
    def heat_bath(self) -> Bath:
        """Its noises come last."""
        return Bath(0.0, 0.0)

    @property
    def inputs(self) -> Inputs:
        """Its arguments that change with time."""
        return NO_INPUTS

    @property
    def driven(self) -> bool:
        """Whether Ψ depends on time."""
        return bool(self.inputs)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """What the user's functions, observables too, may take by name beside the time."""
        return ()

    def arguments_at(self, t: float, names: Iterable[str]) -> dict[str, object]:
        """The time and the parameters, as a function that takes these is given them."""
        return dict.fromkeys(names, np.float64(t))

    def require_sound(self, t_start: float, t_end: float) -> None:
        """Refuse what its functions of time give over this span, such as a negative temperature."""
        self.inputs.require_sound(t_start, t_end)

    @property
    def signals(self) -> list[Signal]:
        """All that changes with time in it, by the argument that the user gave."""
        return [value.signal(name) for name, value in self.inputs.items()]

    @cached_property
    def driving(self) -> Callable[[float, float], Driving]:
        """driving(t_start, t_end) tells of its pulses and jumps between these times."""
        return functools.lru_cache(_KEPT_SPANS)(functools.partial(Driving, self.signals, self._parting))

    def _parting(self, first: float, second: float, dt: float) -> float:
        """How fast paths part, for their size, if they are driven as at two times. Noise acts by its square."""
        X = self.matrices(self.probes[:16])
        kicks = math.sqrt(dt) * np.sign(generic(len(X), self.noises if self.noisy else 0))

        def move(t: float, dt: float, dW: np.ndarray) -> np.ndarray:
            moved = self.split(X, dt, dW, lambda Y: Y + self.packing.algebra.bracket(self.psi(Y, dt, dW, t), Y), t)
            return np.nan_to_num(moved - X, posinf=0, neginf=0) / max(np.abs(X).max(), 1e-300)

        def size(change: np.ndarray) -> float:
            return float(np.linalg.norm(change) * np.abs(X).max() / max(np.linalg.norm(X), 1e-300))

        with blas_threads(1), np.errstate(all="ignore"):
            rate = np.abs(move(first, dt, 0 * kicks) - move(second, dt, 0 * kicks)).max()
            if self.noisy:
                one, other = move(first, 0.0, kicks), move(second, 0.0, kicks)
                rate += size(one - other) * (size(one) + size(other))
        return float(rate / dt)

    def cautions(self, steps: Sequence[float]) -> list[str]:
        """Notes on what goes wrong in this system at these lengths of a step, even though the step succeeds."""
        return []

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Functions of states that studies know by name, beside "sine" and "energy"."""
        return {}

    @property
    def recorded(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Functions of states that trajectories always record, beside the energy."""
        return {}

    @cached_property
    def noisy(self) -> bool:
        return self.noises > 0 and bool(np.any(getattr(self, "noise", True)))

    @property
    def compiled(self) -> bool:
        return True

    @property
    def smooth(self) -> bool:
        """Whether Ψ is known to have no jump in the state, in time or in a parameter."""
        return True

    @property
    def has_energy(self) -> bool:
        return True

    @property
    def field_flops(self) -> int:
        """The additions and multiplications in one evaluation of Ψ."""
        return 2 * self.packing.size

    @property
    def cost(self) -> Cost:
        """Of the midpoint step."""
        noise = self.noises * self.noisy * (3e-9 if self.packing.group == 1 else 0.7e-9)
        return Cost(self.packing.group, 5 * (self.packing.flops + self.field_flops) / 45e9 + noise)

    def norms(self, first: float, t: float) -> tuple[float, float]:
        """From states of the norm `first`: roughly their norm at t, and the largest that a step has rounded."""
        return first, first

    def weak_order(self, scheme: Scheme) -> int:
        """That of a whole step with this scheme."""
        return scheme.weak_order if self.noisy else scheme.order_without_noise

    @property
    def constants(self) -> dict[str, str]:
        """What its functions read when it was made, as a `Reading` gives it."""
        return vars(self).get("_constants", {})

    def require_regular(self, starts: np.ndarray) -> None:
        """Refuse starts [batch, …] at which the system's functions, as they are written, give a wrong Ψ."""

    def note_regular(self, states: np.ndarray) -> None:
        """Paths have come to these states, so the calls that go on from them need not try them as starts."""

    def refreshed(self) -> Self:
        """The system made anew as its functions stand now: a global that they read may have changed."""
        return self

    def current(self) -> Self:
        """The same, but quick: it is made anew only if its functions read or give something new."""
        latest: _Latest | None = vars(self).get("_latest")
        if latest and Reading(self).values == latest.constants and self._few_values() == latest.values:
            if latest.may_count:
                now = Reading(self).values
                vars(self)["_latest"] = latest._replace(constants=now, may_count=now != latest.constants)
        elif (fresh := self.refreshed()) is not self:
            self._note_functions(fresh)
        return getattr(vars(self).get("_latest"), "system", None) or self

    def _note_functions(self, fresh: "System | None" = None) -> None:
        values = self._few_values()
        vars(self)["_latest"] = _Latest(fresh, Reading(self).values, values)

    def _note_constants(self) -> None:
        """When the system is made: note its functions, and keep what they read as its `constants`."""
        self._note_functions()
        checks.set_fields(self, _constants=vars(self)["_latest"].constants)

    def _few_values(self) -> bytes:
        """Of its functions, for what they read unseen, as from a file."""
        return self.inputs.few_values()

    def _for_energy(self) -> Self:
        """What a run would make of it now. A run's own copy, and a worker's, stay as they are."""
        return self.current() if "_latest" in vars(self) else self

    def _remade(self) -> Self:
        """`refreshed`, for a dataclass that notes its functions when it is made."""
        fresh = dataclasses.replace(self)  # type: ignore[type-var]
        del vars(fresh)["_latest"]
        return fresh

    def describe(self) -> dict[str, Any]:
        """The system as plain JSON."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {f.name: fingerprints.exact(getattr(self, f.name)) for f in fields}
        return {"name": self.name, **values, "initial": fingerprints.approximate(self.initial)}

    def __repr__(self) -> str:
        return short_repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(repr(self.describe()))

    def __getstate__(self) -> dict[str, Any]:
        # Tables are rebuilt by each worker: they can be large, and they depend on its processor.
        left_behind = ("compiled_field", "probes", "driving", "_regular", "_latest")
        return {key: value for key, value in vars(self).items() if key not in left_behind}


def require_system(system: Any) -> System:
    if not isinstance(system, System):
        raise InputError(f"system must be one such as ensemble.RigidBody(), not {checks.shown(system)}.")
    return system
