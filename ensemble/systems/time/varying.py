"""What schedules and functions of time have in common."""

from abc import ABC, abstractmethod

import numpy as np

from .signals import Signal


class Varying(ABC):
    """A number or an array that changes with time."""

    @property
    @abstractmethod
    def example(self) -> np.ndarray:
        """One of its values. All have this shape, and are complex only if it is."""

    @abstractmethod
    def at(self, times: np.ndarray) -> np.ndarray:
        """Its values, [time, …]."""

    @abstractmethod
    def where_defined(self, times: np.ndarray) -> np.ndarray:
        """The same at times that a run need not come to: NaN where it fails."""

    @abstractmethod
    def signal(self, name: str) -> Signal:
        """In which to look for pulses and jumps."""

    @abstractmethod
    def describe(self) -> object:
        """As plain JSON."""

    @property
    def vanishes(self) -> bool:
        """Whether it is known to be zero at all times."""
        return False
