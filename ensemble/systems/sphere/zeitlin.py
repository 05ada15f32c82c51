"""Zeitlin's model of the Euler equations on the sphere: Ψ = −Σ (dt + α ΔW_lm) c_lm T_lm / l(l+1)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...geometry import harmonics
from ...geometry.algebras import Algebra
from ...geometry.packings import Folded, Packing
from ...simd.blas import blas_threads
from ...stepping.kernel import Field
from ...validation import checks
from ...validation.arguments import Given, default
from ..arguments import (
    Initial,
    Noise,
    NoiseKind,
    checked_matrix,
    checked_noise,
    default_coordinates,
    with_unit_spectrum,
)
from ..base import System
from . import functions, spectral


class _DefaultDegrees(tuple[int, int]):
    """Degrees that nobody chose. In a sweep they follow n, while the same ones would stay had they been given."""


@dataclass(frozen=True, eq=False, repr=False)
class Zeitlin(System):
    """Two-dimensional flow on the sphere. A state is the vorticity matrix in su(n).

    The degrees from `noise_degrees[0]` to `noise_degrees[1]` (by default ⌈n/2⌉ to n − 1) have one noise per
    harmonic. `initial` is a matrix or its n² − 1 coefficients c_lm. `physical_time` divides Ψ by
    ħ = 2/√(n² − 1), which gives the time of the Euler equations. `n` is 12, unless `initial` shows another.
    """

    name = "zeitlin"

    n: Given[int | None, int] = default(None)
    noise: Noise = default(2.0)
    initial: Initial = default(None)
    physical_time: bool = False
    noise_kind: NoiseKind = "quadratic"
    noise_degrees: Given[Sequence[int] | None, tuple[int, int]] = default(None)

    def __post_init__(self) -> None:
        initial = None if self.initial is None else checks.array("initial", self.initial, allow_complex=True)
        n = self.n
        if n is None:
            n = len(initial) if initial is not None and initial.ndim == 2 else 12
        n = checks.whole("n", n, 2, checks.MAX_MATRIX)
        band = _DefaultDegrees((-(-n // 2), n - 1)) if self.noise_degrees is None else self.noise_degrees
        degrees = checks.band("noise_degrees", band, n - 1)
        checks.set_fields(
            self,
            n=n,
            physical_time=checks.flag("physical_time", self.physical_time),
            noise_degrees=band if isinstance(band, _DefaultDegrees) else degrees,
        )
        checks.set_fields(self, **checked_noise(self.noise, self.noise_kind, self.noises))
        if self.noisy:
            spectral.require_small_table("noise", n, self.noise_degrees)
        with blas_threads(1):
            if initial is None:
                initial = with_unit_spectrum(harmonics.synthesise(default_coordinates(n * n - 1)))
            elif initial.shape == (n * n - 1,):
                initial = harmonics.synthesise(checks.array("initial", initial))
        checks.set_fields(self, initial=checked_matrix(self.packing.algebra, initial))

    @cached_property
    def packing(self) -> Packing:
        return Folded(Algebra("su", self.n))

    @property
    def noises(self) -> int:
        low, high = self.noise_degrees
        return (high + 1) ** 2 - low**2

    @property
    def field_flops(self) -> int:
        return 6 * self.n**2 + self.noisy * spectral.table_bytes(self.n, self.noise_degrees)

    @property
    def _rate(self) -> float:
        return math.sqrt(self.n**2 - 1) / 2 if self.physical_time else 1.0

    @property
    def _band(self) -> slice:
        return harmonics.places(self.noise_degrees)

    def _noise_weights(self) -> np.ndarray:
        l = harmonics.degrees(self.n)[self._band]
        return -self._rate * np.array(self.noise) / (l * (l + 1))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return harmonics.analyse(states)

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        return functions.energy(states)

    @property
    def recorded(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {"enstrophy": functions.squared_norm}

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        psi = self._rate * dt * harmonics.inverse_laplacian(Y)
        if self.noisy:
            kick = np.zeros((len(Y), self.n**2 - 1))
            kick[:, self._band] = self._noise_weights() * dW
            psi += harmonics.synthesise(kick * harmonics.analyse(Y) if self.noise_kind == "quadratic" else kick)
        return psi

    @cached_property
    def compiled_field(self) -> Field:
        if not self.noisy:
            return spectral.field(self.n, self.packing.lanes, self._rate, None, np.empty(0), False)
        weights, transport = self._noise_weights(), self.noise_kind == "transport"
        return spectral.field(self.n, self.packing.lanes, self._rate, self.noise_degrees, weights, transport)
