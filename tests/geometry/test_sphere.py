"""Zeitlin's harmonics, and the fields on the sphere that states stand for."""

import math
from fractions import Fraction

import h5py
import numpy as np
import pytest

import ensemble
from ensemble.geometry import harmonics


def harmonic(n, l, m):
    return harmonics.synthesise(np.eye(1, n * n - 1, harmonics.index(l, m))[0])


def three_j(j1, j2, j3, m1, m2, m3):
    """Racah's formula, in exact arithmetic."""

    def f(*values):
        return math.prod(math.factorial(round(value)) for value in values)

    total = Fraction(0)
    for k in range(round(j1 + j2 + j3) + 1):
        terms = (k, j3 - j2 + k + m1, j3 - j1 + k - m2, j1 + j2 - j3 - k, j1 - k - m1, j2 - k + m2)
        total += Fraction((-1) ** k, f(*terms)) if min(terms) >= 0 else 0
    square = f(j1 + j2 - j3, j1 - j2 + j3, j2 + j3 - j1, j1 + m1, j1 - m1, j2 + m2, j2 - m2, j3 + m3, j3 - m3)
    return (-1) ** round(j1 - j2 - m3) * math.copysign(math.sqrt(total**2 * square / f(j1 + j2 + j3 + 1)), total)


@pytest.mark.parametrize(
    ("n", "l", "m"), [(2, 1, 0), (7, 3, -2), (12, 11, 5), (12, 6, -6), (101, 97, 3), (128, 127, -40)]
)
def test_harmonics_are_those_of_the_3j_formula(n, l, m):
    s, k = (n - 1) / 2, abs(m)
    entries = [(-1) ** round(s - a) * three_j(s, l, s, -a, k, a - k) for a in np.arange(-s + k, s + 1)]
    A = math.sqrt(2 * l + 1) * np.diag(entries, -k)
    wanted = 1j * A if m == 0 else (-1) ** k * (1j * (A + A.T) if m > 0 else A.T - A) / math.sqrt(2)
    assert np.abs(harmonic(n, l, m) - wanted).max() < 1e-12


@pytest.mark.parametrize("n", [256, 512])
def test_large_harmonics_are_orthonormal_eigenmatrices(n):
    pairs = [
        (1, 0),
        (2, 0),
        (n - 1, 0),
        (1, 1),
        (n - 1, 1),
        (n - 2, 1),
        (n // 2, -77),
        (n // 2, 77),
        (n - 1, 1 - n),
    ]
    T = np.array([harmonic(n, l, m) for l, m in pairs])
    eigenvalues = np.array([-l * (l + 1) for l, _ in pairs])[:, None, None]
    flat = T.reshape(len(T), -1)
    assert np.abs(flat.conj() @ flat.T - np.eye(len(T))).max() < 1e-10
    assert np.abs(harmonics.laplacian(T) - eigenvalues * T).max() < 1e-10
    assert np.abs(harmonics.inverse_laplacian(T) - T / eigenvalues).max() < 1e-12


def test_the_laplacian_is_the_casimir_of_the_spin_matrices():
    n, X = 9, ensemble.random_vorticity(9, degrees=(1, 8))
    spins = [harmonic(n, 1, m) * math.sqrt(n * (n * n - 1) / 12) for m in (-1, 0, 1)]
    assert np.abs(sum(S @ S @ X - 2 * S @ X @ S + X @ S @ S for S in spins) - harmonics.laplacian(X)).max() < 1e-12


@pytest.mark.parametrize(
    ("l", "m", "formula"),
    [
        (1, 0, lambda x, y, z: 3**0.5 * z),
        (1, 1, lambda x, y, z: 3**0.5 * x),
        (1, -1, lambda x, y, z: 3**0.5 * y),
        (2, -2, lambda x, y, z: 15**0.5 * x * y),
        (2, 1, lambda x, y, z: 15**0.5 * x * z),
    ],
)
def test_a_harmonic_appears_on_the_map_with_its_orientation_and_sign(l, m, formula):
    state = ensemble.from_harmonics(16, {(l, m): 1})
    field = ensemble.vorticity(state)
    lat, lon = np.radians(field.latitude), np.radians(field.longitude)
    assert abs(field - formula(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))).max() < 1e-12
    spectrum = ensemble.energy_spectrum(state, system=ensemble.Zeitlin)
    assert spectrum.sel(degree=l) == pytest.approx(16 / (2 * l * (l + 1)))


def test_a_rossby_haurwitz_wave_turns_east_at_its_known_speed(client):
    # On a sphere's own solid rotation ω = 2Ω sin(latitude), degree l drifts at Ω (1 − 2/(l(l+1))).
    state = ensemble.from_harmonics(8, {(1, 0): 2 * 0.5 / math.sqrt(3), (4, 3): 0.2})
    system = ensemble.Zeitlin(noise=0, initial=state, physical_time=True)
    paths = ensemble.run(ensemble.Trajectories(system, t_end=1, h=1e-3, save_every=1000), client=client)
    ring = ensemble.vorticity(paths).isel(sample=0).sel(latitude=31, method="nearest")
    before, after = np.fft.rfft(ring.values)[:, 3]
    assert -np.angle(after / before) / 3 == pytest.approx(0.5 * (1 - 2 / 20), rel=1e-5)
    assert ensemble.energy_spectrum(paths).sum("degree").values == pytest.approx(paths.energy.values)


def test_a_random_field_is_smooth_seeded_and_the_same_at_every_size():
    coarse, fine = (ensemble.vorticity(ensemble.random_vorticity(n, 3, (2, 6))) for n in (16, 48))
    assert abs(coarse / coarse.max() - fine / fine.max()).max() < 1e-12
    spectrum = ensemble.energy_spectrum(ensemble.random_vorticity(16, 4, (2, 6)))
    assert spectrum.degree[spectrum > 1e-25].values.tolist() == [2, 3, 4, 5, 6]
    assert not np.allclose(ensemble.random_vorticity(16, 4), ensemble.random_vorticity(16, 3))


@pytest.mark.filterwarnings("ignore:.*mean vorticity")
@pytest.mark.parametrize("form", ["mat", "shr", "shc"])
def test_quflow_files_are_read_without_their_pickles(form, tmp_path):
    n, saved = 4, np.zeros(16, complex if form == "shc" else float)
    state = 2 * (0.5 * harmonic(n, 2, 1) - 0.25 * harmonic(n, 2, -1))
    if form == "mat":
        saved = state + 3j * np.eye(n)
    else:  # at l² + l + m
        saved[[7, 5]] = (0.5, -0.25) if form == "shr" else np.array([-0.5 - 0.25j, 0.5 - 0.25j]) / math.sqrt(2)
    with h5py.File(tmp_path / "run.hdf5", "w") as file:
        file[form] = [0 * saved, saved]
        file.attrs["qutypes"] = np.array([b"cbuiltins\nexit\n(tR."])
    assert ensemble.read_quflow(tmp_path / "run.hdf5") == pytest.approx(state, abs=1e-15)
    assert not ensemble.read_quflow(tmp_path / "run.hdf5", 0).any()
    with pytest.raises(ValueError, match="index"):
        ensemble.read_quflow(tmp_path / "run.hdf5", 2)
