"""What the studies of one system under seeded noise share: their checks and their description."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..paths.steppers import Stepper
from ..schemes.solver import Grid, Solver, solver_or_default
from ..systems.base import System, require_system
from ..validation import checks
from .base import Description, Halted, Study
from .observables import Observables

_ALWAYS_SHOWN = ("t_end", "h", "levels", "reference", "samples")


class Sampled(Study):
    system: System
    t_end: float
    samples: int
    seed: int
    observables: Any
    solver: Any

    def _check_common(self) -> None:
        checks.set_fields(
            self,
            system=require_system(self.system),
            t_end=checks.positive("t_end", self.t_end),
            samples=checks.whole("samples", self.samples, 1, checks.MAX_SAMPLES),
            seed=checks.seed(self.seed),
            solver=solver_or_default(self.solver),
        )
        checks.set_fields(self, observables=self.observed.given)

    @cached_property
    def observed(self) -> Observables:
        return Observables(self.system, self.observables)

    def grid_for(self, h: float) -> Grid:
        grid = self.solver.grid(self.t_end, h, self.system.noisy)
        if self.system.noisy and grid.steps * self.system.noises > checks.MAX_DRAWS:
            raise InputError(f"steps × noises is above the limit of {checks.MAX_DRAWS:.2e} draws a path.")
        return grid

    def stepper(self) -> Stepper:
        return Stepper(self.system, self.solver)

    @property
    def holds_gil(self) -> bool:
        return not self.system.compiled

    def worker_bytes(self, paths: int) -> int:
        """Roughly the memory of a block that holds so many states of each sample, with the stepper's own."""
        system = self.system
        return 8 * system.lanes * system.packing.size * (16 + 5 * paths) + 3 * system.field_flops

    def __repr__(self) -> str:
        """The system, the extent of the study, and whatever else is not at its default."""
        parts = [repr(self.system)]
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = self.observed.names if field.name == "observables" else getattr(self, field.name)
            default = Solver() if field.name == "solver" else field.default
            if field.name != "system" and (field.name in _ALWAYS_SHOWN or value != default):
                shown = checks.shown(list(value)) if field.name == "observables" else repr(value)
                parts.append(f"{field.name}={shown}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def __init_subclass__(cls) -> None:
        # A dataclass writes a repr of its own unless its class has one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def describe(self) -> Description:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        settings = {f.name: getattr(self, f.name) for f in fields if f.name not in ("system", "solver")}
        solver: Solver = self.solver
        return {
            "system": self.system.describe(),
            self.kind: {**settings, "observables": list(self.observed.names)},
            "solver": dataclasses.asdict(solver),
            "observable_functions": self.observed.fingerprints,
        }


def raise_if_halted(halt: np.ndarray) -> None:
    if halt[0]:
        raise Halted
