"""Simulate stochastic Lie–Poisson systems, and measure how well they are simulated."""

import importlib
from typing import Any

__version__ = "1.0.0"

# Names are imported when first used, so that the command answers --help without loading the numerics.
_HOMES = {
    "errors": ["ConvergenceError", "EnsembleWarning", "InputError", "RunError"],
    "paths.path": ["integrate"],
    "schemes.solver": ["Solver"],
    "systems.sphere": ["from_harmonics", "random_vorticity"],
    "systems.lie_poisson": ["LiePoisson", "Linear", "Quadratic"],
    "systems.tops": ["Manakov", "RigidBody"],
    "systems.vortices": ["PointVortices"],
    "systems.zeitlin": ["Zeitlin"],
    "presentation.figures": ["plot"],
    "presentation.reading.quflow": ["read_quflow"],
    "presentation.reading.studies": ["load_study"],
    "presentation.running": ["run"],
    "studies.convergence.study": ["Convergence"],
    "studies.trajectories.fields": ["energy_spectrum", "vorticity"],
    "studies.convergence.orders": ["fit_order", "step_for_error"],
    "studies.replay": ["replay"],
    "studies.trajectories.study": ["Trajectories"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
