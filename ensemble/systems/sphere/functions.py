"""Vorticity matrices as functions on the sphere.

A state Σ c_lm T_lm stands for the vorticity ω = Σ ±(c_lm/√N) Y_lm, with the minus sign for m < 0. The Y_lm are
the real spherical harmonics with mean square 1 and no Condon–Shortley sign: Y_11, Y_1,−1 and Y_10 are √3 times
x, y and z. With that sign, positive vorticity turns anticlockwise seen from outside, as in the Euler equations;
without it the map would be their mirror image. Scale and orientation are those of quflow's maps.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import harmonics
from ...noise import streams
from ...noise.draws import normals
from ...simd.blas import blas_threads
from ...validation import checks
from ..arguments import with_unit_spectrum


class Stations(NamedTuple):
    """Points, in degrees."""

    latitudes: np.ndarray
    longitudes: np.ndarray


#: Stations, or the number of rings of a `grid`.
Where: TypeAlias = Stations | int


def from_harmonics(n: int, coefficients: Mapping[tuple[int, int], float] | ArrayLike) -> np.ndarray:
    """The state in su(n) of the vorticity Σ ω_lm Y_lm, given as {(l, m): ω_lm} or as rows (l, m, ω_lm).

    It also takes one field's coefficients as `to_harmonics` gives them.
    """
    n = checks.whole("n", n, 2, checks.MAX_MATRIX)
    if {"degree", "order"} <= set(getattr(coefficients, "dims", ())):
        coefficients = _rows(coefficients)
    if isinstance(coefficients, Mapping):
        coefficients = [(*np.ravel(key), value) for key, value in coefficients.items()]
    rows = checks.array("harmonics", coefficients)
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise InputError(f"harmonics must be rows of (l, m, value), not of the shape {rows.shape}.")
    c = np.zeros(n * n - 1)
    for degree, order, value in rows:
        l = checks.whole("a harmonic's degree l", degree, 1, n - 1)
        if abs(order) > l:
            raise InputError(
                f"the harmonic ({l}, {order:g}) does not exist: its order m must lie from −{l} to {l}."
            )
        m = checks.whole("a harmonic's order m", order, -l, l)
        c[harmonics.index(l, m)] += math.sqrt(n) * (-value if m < 0 else value)
    with blas_threads(1):
        return harmonics.synthesise(c)


def _rows(labelled: Any) -> np.ndarray:
    """Those that are not zero, of a DataArray over degree and order."""
    if labelled.ndim != 2:
        raise InputError(f"harmonics must be those of one field, but have the dimensions {labelled.dims}.")
    values = labelled.transpose("degree", "order").values
    rows, columns = np.nonzero(values)
    return np.column_stack(
        [labelled["degree"].values[rows], labelled["order"].values[columns], values[rows, columns]]
    )


def by_degree_and_order(X: np.ndarray) -> np.ndarray:
    """ω_lm of X[batch, N, N], as [batch, l − 1, m + N − 1]. It is 0 where |m| > l."""
    n = X.shape[-1]
    l = harmonics.degrees(n)
    m = np.arange(len(l)) - harmonics.index(l, 0)
    coefficients = np.zeros((len(X), n - 1, 2 * n - 1))
    coefficients[:, l - 1, m + n - 1] = harmonics.analyse(X) * np.where(m < 0, -1, 1) / math.sqrt(n)
    return coefficients


def random_vorticity(n: int, seed: int = 0, degrees: Sequence[int] | None = None) -> np.ndarray:
    """A smooth random state in su(n) of spectral norm 1, with equal enstrophy expected in each degree.

    `degrees` is (lowest, highest), by default 2 to 20. A seed gives the same field at every n that holds it.
    """
    n = checks.whole("n", n, 2, checks.MAX_MATRIX)
    low, high = checks.band("degrees", (min(2, n - 1), min(20, n - 1)) if degrees is None else degrees, n - 1)
    l = harmonics.degrees(high + 1)
    c = np.zeros(n * n - 1)
    c[: len(l)] = (
        normals(checks.seed(seed), streams.VORTICITY, range(1), len(l))[:, 0] * (l >= low) / np.sqrt(2 * l + 1)
    )
    with blas_threads(1):
        return with_unit_spectrum(harmonics.synthesise(c))


def energy(X: np.ndarray) -> np.ndarray:
    """½ Σ c_lm² / l(l+1) of each state X[batch, N, N]."""
    return 0.0 - 0.5 * inner(harmonics.inverse_laplacian(X), X)


def magnetic_energy(X: np.ndarray) -> np.ndarray:
    """½ Σ l(l+1) c_lm² of each potential X[batch, N, N]."""
    return 0.0 - 0.5 * inner(harmonics.laplacian(X), X)


def inner(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return (X.conj() * Y).real.sum(axis=(1, 2))


def squared_norm(X: np.ndarray) -> np.ndarray:
    return (X.real**2 + X.imag**2).sum(axis=(1, 2))


def grid(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of rings × 2·rings equal cells, in degrees: latitudes from the south, longitudes from 0."""
    return (np.arange(rings) + 0.5) * 180 / rings - 90, np.arange(2 * rings) * 180 / rings


def _alm(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ducc0's complex coefficients [batch, (m, l)] of the vorticity, and the degree of each."""
    n = X.shape[-1]
    m, l = np.triu_indices(n)  # the mean, l = 0, comes first
    c = harmonics.analyse(X) * math.sqrt(4 * math.pi / n)
    cosine, sine = c[:, harmonics.index(l, m)], -c[:, harmonics.index(l, -m)]
    return np.where(m > 0, (-1.0) ** m * (cosine - 1j * sine) / math.sqrt(2), cosine) * (l > 0), l


def _stream(vorticity: np.ndarray, l: np.ndarray) -> np.ndarray:
    return -vorticity / np.maximum(l * (l + 1), 1)


def _as_rings(stations: Stations) -> dict[str, np.ndarray]:
    """For ducc0, each station is a ring of one point. So its value is the harmonics' exact sum."""
    count = len(stations.latitudes)
    return {
        "theta": np.radians(90 - stations.latitudes),
        "phi0": np.radians(stations.longitudes % 360),
        "nphi": np.ones(count, np.uint64),
        "ringstart": np.arange(count, dtype=np.uint64),
    }


def values(X: np.ndarray, where: Where, stream: bool = False) -> np.ndarray:
    """The function ω of X[batch, N, N], or else Δ⁻¹ω, as [batch, latitude, longitude] or [batch, station]."""
    import ducc0

    alm, l = _alm(X)
    rows, top = _stream(alm, l) if stream else alm, X.shape[-1] - 1
    if isinstance(where, Stations):
        rings = _as_rings(where)
        return np.array([ducc0.sht.synthesis(alm=row[None], spin=0, lmax=top, **rings)[0] for row in rows])
    grid = {"lmax": top, "geometry": "F1", "ntheta": where, "nphi": 2 * where}
    return np.array([ducc0.sht.synthesis_2d(alm=row[None], spin=0, **grid)[0, ::-1] for row in rows])


def _winds(stream: np.ndarray, top: int, orders: int, rings: int, columns: int) -> np.ndarray:
    """With the colatitude θ, the wind is ∂ψ/∂θ to the east and ∂ψ/∂λ / sin θ to the north."""
    import ducc0

    where = {"lmax": top, "mmax": orders, "geometry": "F1", "ntheta": rings, "nphi": columns}
    return np.array([ducc0.sht.synthesis_2d_deriv1(alm=row[None], **where)[:, ::-1] for row in stream])


def wind(X: np.ndarray, where: Where) -> np.ndarray:
    """[batch, east or north, latitude, longitude], or [batch, east or north, station]."""
    import ducc0

    stream, top = _stream(*_alm(X)), X.shape[-1] - 1
    if isinstance(where, Stations):
        rings = _as_rings(where)
        return np.array([ducc0.sht.synthesis_deriv1(alm=row[None], lmax=top, **rings) for row in stream])
    return _winds(stream, top, top, where, 2 * where)


def zonal_wind(X: np.ndarray, rings: int) -> np.ndarray:
    """[batch, latitude]: the eastward wind's mean over longitude, which the main diagonal alone decides."""
    n = X.shape[-1]
    c = np.diagonal(X, 0, -2, -1).imag @ harmonics.diagonal_basis(n, 0).T * math.sqrt(4 * math.pi / n)
    l = np.arange(n)
    return _winds(_stream(c * (l > 0), l).astype(complex), n - 1, 0, rings, 1)[:, 0, :, 0]


def energy_by_degree(X: np.ndarray) -> np.ndarray:
    """[batch, l − 1]: the parts ½ Σₘ c_lm² / l(l+1) of the energy."""
    l = np.arange(1, X.shape[-1])
    return np.add.reduceat(harmonics.analyse(X) ** 2, l * l - 1, axis=-1) / (2 * l * (l + 1))
