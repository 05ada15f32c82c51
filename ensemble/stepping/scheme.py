"""What a scheme is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..geometry.algebras import Algebra
from .kernel import Step


class Psi(Protocol):
    def __call__(self, Y: np.ndarray, dt: float, dW: np.ndarray, at: float = 0.5) -> np.ndarray:
        """Ψ at matrices Y[batch, …], for increments dW[batch, noise], at the fraction `at` of the step's time."""


class Extras(NamedTuple):
    """What a NumPy step may need beside its increments."""

    signs: np.ndarray  # η[batch, noise], for a `signed` scheme
    algebra: Algebra
    sizes: np.ndarray  # [batch] of the states, to which the thresholds are relative
    tolerance: float
    stall: float
    max_iterations: int


class Recording(NamedTuple):
    """What came of recording a user's scheme for one system: a kernel, or the `obstacle` to one."""

    kernel: Callable[[Step], None] | None = None
    constants: np.ndarray | None = None  # which it reads as `step.scheme_constants`
    cost: float = 1.0  # as for a `Scheme`
    obstacle: str = ""


@dataclass(frozen=True)
class Scheme:
    """One step, twice: `step(X, psi, dt, dW, extras)` in NumPy, where a sample that fails is NaN, and on lanes."""

    name: str
    step: Callable[[np.ndarray, Psi, float, np.ndarray, Extras], np.ndarray]
    kernel: Callable[[Step], None] | None
    weak_order: int
    order_without_noise: int
    keeps_orbit: bool
    #: Its nominal time, in midpoint steps. It sizes blocks, so it must not come from a clock.
    cost: float = 1.0
    #: Whether it draws signs η beside its increments.
    signed: bool = False
    #: Whether it solves an equation. A step fails if that does not converge, and otherwise if the state blows up.
    implicit: bool = False
    #: Whether its kernel can start from a guess that the steps before give.
    predicts: bool = False
    #: For a user's scheme, which has no `kernel` of its own.
    recording: Recording | None = field(default=None, compare=False)
