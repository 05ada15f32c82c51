"""A peer: the Euler equations on the rotating sphere by the spectral transform method, with ducc0.

The vorticity is held as complex harmonics up to a degree. Its flux is formed on a Gauss grid that is just large
enough to avoid aliasing, and time is stepped by the classical Runge–Kutta method. It keeps no Casimir exactly.
"""

import ducc0
import numpy as np


class SpectralModel:
    """Its states are ducc0's coefficients [(m, l)], with the orders and degrees `m` and `l`."""

    def __init__(self, degree: int, rotation: float) -> None:
        self.m, self.l = np.triu_indices(degree + 1)
        rings, columns = (3 * degree + 2) // 2, ducc0.fft.good_size(3 * degree + 1, True)
        theta = ducc0.misc.GL_thetas(rings)
        self._grid = {
            "lmax": degree,
            "theta": theta,
            "nphi": np.full(rings, columns, np.uint64),
            "phi0": np.zeros(rings),
            "ringstart": columns * np.arange(rings, dtype=np.uint64),
        }
        self._weights = ducc0.misc.GL_weights(rings, columns)
        self._inverse_laplacian = -1 / np.maximum(self.l * (self.l + 1), 1)
        self._planet = np.where((self.l == 1) & (self.m == 0), 2 * rotation * np.sqrt(4 * np.pi / 3), 0)
        self._q, self._gradient, self._flux = (np.empty((count, rings * columns)) for count in (1, 2, 2))

    def _rate(self, vorticity: np.ndarray) -> np.ndarray:
        """−div(q u), with the absolute vorticity q and u = r × ∇ψ, as ∫ ∇Y* · q u."""
        q, gradient, flux, grid = self._q, self._gradient, self._flux, self._grid
        ducc0.sht.synthesis(alm=(vorticity + self._planet)[None], spin=0, map=q, ringfactor=self._weights, **grid)
        stream = (vorticity * self._inverse_laplacian)[None]
        ducc0.sht.synthesis(alm=stream, spin=1, mode="DERIV1", map=gradient, **grid)
        np.multiply(gradient[::-1], q, out=flux)
        flux[0] *= -1
        return ducc0.sht.adjoint_synthesis(map=flux, spin=1, mode="DERIV1", **grid)[0]

    def advance(self, vorticity: np.ndarray, t_end: float, steps: int) -> np.ndarray:
        h = t_end / steps
        for _ in range(steps):
            a = self._rate(vorticity)
            b = self._rate(vorticity + h / 2 * a)
            c = self._rate(vorticity + h / 2 * b)
            vorticity = vorticity + h / 6 * (a + 2 * (b + c) + self._rate(vorticity + h * c))
        return vorticity
