"""What the studies of one system under seeded noise share: their checks and their description."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..noise import clipping, streams
from ..observables.collection import Observables
from ..paths import consistency
from ..paths.control import HALT, Control
from ..paths.starts import InitialLike, Starts
from ..paths.steppers import Stepper, recording_for
from ..schemes import SchemeLike, scheme_of
from ..stepping.scheme import Recording
from ..stepping.solver import Grid, Solver, solver_or_default
from ..systems.base import System, require_system
from ..systems.time.driving import Driving
from ..validation import checks, fingerprints
from ..validation.reprs import brief
from .base import Description, Halted, Study

_SCHEMES = ("scheme", "reference_scheme")
_ALWAYS_SHOWN = ("t_end", "h", "levels", "reference", "samples", "tolerance")


class Sampled(Study):
    #: Whether its result holds single paths, each of which must then pass a level at a time of its own.
    shows_paths: ClassVar[bool] = False
    #: Whether it needs nothing of a path but its observables.
    observables_only: ClassVar[bool] = False
    #: Whether its result says what share of the paths has not passed.
    shows_survival: ClassVar[bool] = False
    #: Studies at nearby values of some parameters, which run each of its samples too, for derivatives.
    neighbours: tuple["Sampled", ...] = ()

    system: System
    t_end: float  # unless the study chooses its own, and gives a `span`
    samples: int  # unless the study chooses its own
    seed: int
    observables: Any
    solver: Any
    scheme: SchemeLike
    initial: InitialLike | None

    def _check_common(self) -> None:
        checks.set_fields(
            self,
            system=require_system(self.system),
            seed=checks.seed(self.seed),
            solver=solver_or_default(self.solver),
        )
        if hasattr(self, "t_end"):
            checks.set_fields(self, t_end=checks.positive("t_end", self.t_end))
        if hasattr(self, "samples"):
            checks.set_fields(self, samples=checks.whole("samples", self.samples, 1, checks.MAX_SAMPLES))
        checks.set_fields(self, observables=self.observed.given, initial=self.starts and self.starts.given)
        self.system.require_regular(self.starts.foreseen if self.starts else self.system.initial[None])
        self.system.require_sound(*self.span)
        _ = self._schemes

    @property
    def span(self) -> tuple[float, float]:
        """The times between which paths run."""
        return 0.0, self.t_end

    @property
    def driving(self) -> Driving:
        return self.system.driving(*self.span)

    @property
    def drivings(self) -> list[Driving]:
        """All that its steps must resolve in time: the system's, and those of the observables along the path."""
        return [self.driving, *self.observed.timings.values()]

    @cached_property
    def observed(self) -> Observables:
        seed = self.seed if self.shows_paths else None
        return Observables(self.system, self.observables, self.starts, self.span, seed, self.shows_survival)

    def grid_for(self, h: float) -> Grid:
        return self.solver.grid(self.t_end, h, self.system.noises if self.system.noisy else 0)

    @cached_property
    def starts(self) -> Starts | None:
        return None if self.initial is None else Starts(self.system, self.initial, self.seed)

    def starts_of(self, samples: range, stream: int = streams.PATHS) -> np.ndarray:
        if self.starts is None:
            return np.broadcast_to(self.system.initial, (len(samples), *self.system.initial.shape))
        return self.starts(samples, stream)

    @property
    def random(self) -> bool:
        """Whether samples differ from one another."""
        return self.system.noisy or (self.starts is not None and self.starts.turn != 1)

    def stepper(self, name: str = "scheme") -> Stepper:
        """For the scheme in the field of this name. It compiles when it is first used."""
        name, observed = name if getattr(self, name) else "scheme", self.observed
        scheme = dataclasses.replace(scheme_of(getattr(self, name), name), recording=self._recordings[name])
        may_end = self.observables_only and bool(observed.tracker and observed.passages.all())
        return Stepper(self.system, self.solver, scheme, self.starts, tracker=observed.tracker, may_end=may_end)

    def neighbouring_steppers(self) -> list[Stepper]:
        """Those of the `neighbours`, with this study's solver and starts."""
        own = self.stepper()
        return [own.like(other.system, other.observed.tracker) for other in self.neighbours]

    @cached_property
    def _recordings(self) -> dict[str, Recording | None]:
        """They travel with the study, so that all workers run the same code."""
        return {name: recording_for(self.system, getattr(self, name, None)) for name in _SCHEMES}

    @cached_property
    def _schemes(self) -> dict[str, Any]:
        """Those that are not the default: by name, or for a user's by its values."""
        found: dict[str, Any] = {}
        for name, default in zip(_SCHEMES, ("midpoint", self.scheme), strict=True):
            if (given := getattr(self, name, None)) is None and name != "scheme":
                continue
            scheme_of(given, name)
            if callable(given):
                found[name] = fingerprints.approximate(consistency.trial_steps(self.stepper(name), name), listed=0)
            elif given != default:
                found[name] = given
        return found

    @cached_property
    def wrong_equation(self) -> str:
        """A note, if a user's scheme converges to another equation than the system's."""
        for name in _SCHEMES:
            if callable(getattr(self, name, None)) and (
                term := consistency.wrong_terms(self.stepper(name), self.span)
            ):
                like_ito = term == "drift" and self.system.noisy
                hint = " Euler–Maruyama does that: it solves Itô's equation." if like_ito else ""
                return (
                    f"Wrong equation: the {name.replace('_', ' ')} is inconsistent with the system's Stratonovich "
                    f"equation. As h → 0 its {term} tends to another, so its error does not vanish.{hint}"
                )
        return ""

    @property
    def notes(self) -> list[str]:
        """What is known before any work about its result, whatever the steps."""
        tracker = self.observed.tracker
        of_schemes = (note for name in _SCHEMES if self._recordings[name] for note in self.stepper(name).notes)
        notes = [self.wrong_equation] if self.wrong_equation else []
        return notes + list(dict.fromkeys(of_schemes)) + (tracker.notes if tracker else [])

    def cautions(self, grids: Sequence[Grid]) -> list[str]:
        """What is known before any work to mislead in a result that rests on these steps."""
        steps = [grid.h if grid.steps > 1 else grid.last for grid in grids]
        pulses = [note for driving in self.drivings for note in driving.notes(max(steps))]
        notes = self.notes + pulses + self.system.cautions(steps)
        return notes + clipping.notes((grid.h, grid.bound) for grid in grids) + self._unused_starts

    @property
    def _unused_starts(self) -> list[str]:
        if not self.starts or self.samples > 1 or (given := self.starts.turn) <= 1:
            return []
        return [
            f"Unused starts: initial holds {given:,} states, but with one sample only the first is used. "
            f"Set samples = {given:,} to start from each."
        ]

    @property
    def holds_gil(self) -> bool:
        return not all(self.stepper(name).compiled for name in _SCHEMES if hasattr(self, name))

    def worker_bytes(self, paths: int) -> int:
        """Roughly the memory of a block that holds so many states of each sample, with the stepper's own."""
        system = self.system
        lanes = self.stepper().group if self.holds_gil else system.packing.lanes
        return 8 * lanes * system.packing.size * (16 + 5 * paths) + 3 * system.field_flops

    def __repr__(self) -> str:
        """The system, the extent of the study, and whatever else is not at its default."""
        parts = [repr(self.system)]
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = self.observed.names if field.name == "observables" else getattr(self, field.name)
            default = Solver() if field.name == "solver" else field.default
            unusual = isinstance(value, np.ndarray) or value != default
            if field.name == "t_start":
                unusual = bool(value)
            if field.name != "system" and (field.name in _ALWAYS_SHOWN or unusual):
                shown = brief(value) if field.name in ("initial", "observables", *_SCHEMES) else repr(value)
                parts.append(f"{field.name}={shown}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def __init_subclass__(cls) -> None:
        # A dataclass writes a repr of its own unless its class has one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def describe(self) -> Description:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        settings = {
            f.name: getattr(self, f.name)
            for f in fields
            if f.name not in ("system", "solver", "initial", *_SCHEMES)
        }
        # Defaults are left out, so that a study of release 1.0.0 is described as it was then.
        settings |= self._schemes | ({"initial": self.starts.describe()} if self.starts else {})
        solver: Solver = self.solver
        return {
            "system": self.system.describe(),
            self.kind: {**settings, "observables": list(self.observed.names)},
            "solver": dataclasses.asdict(solver),
            "observable_functions": self.observed.fingerprints,
        }


def raise_if_halted(control: Control) -> None:
    if control[HALT]:
        raise Halted
