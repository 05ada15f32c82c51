"""Lamb's parameter, topography, hyperviscosity and a source, against dense solves and exact answers."""

import dataclasses
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from examples import SCHEMES, everything, in_numpy, increments, planet, wave

import ensemble
from ensemble.geometry import harmonics
from ensemble.systems.sphere.planet import Lamb

BOTH = pytest.mark.parametrize("integrate", [ensemble.integrate, in_numpy])


def dense_stream_function(n, gamma, A):
    z = 2 / math.sqrt(n * n - 1) * (np.arange(n) - (n - 1) / 2)
    laplacian = harmonics.laplacian(np.eye(n * n).reshape(-1, n, n)).reshape(n * n, -1)
    operator = laplacian - gamma / 2 * np.diag(np.add.outer(z**2, z**2).ravel())
    return np.linalg.solve(operator, A.ravel()).reshape(n, n)


@pytest.mark.parametrize("n", [2, 3, 12])
@pytest.mark.parametrize("gamma", [0.1, 10, 1e5])
def test_the_maps_agree_with_a_dense_solve(n, gamma):
    A, lamb = ensemble.random_vorticity(n, degrees=(1, n - 1))[None], Lamb(n, gamma)
    psi = dense_stream_function(n, gamma, A[0])
    W = harmonics.laplacian(psi)[None]
    assert np.abs(lamb.stream_function(A) - (psi - np.trace(psi) / n * np.eye(n))).max() < 1e-12 * abs(psi).max()
    assert np.abs(lamb.vorticity(A) - W).max() < 1e-13
    assert np.abs(lamb.anomaly(W) - A).max() < 1e-11
    energy = -np.vdot(psi, A[0]).real / (2 * n)
    assert ensemble.SphereFlow(n, lamb=gamma).energy(W)[0] == pytest.approx(energy, rel=1e-11)


@BOTH
def test_the_vorticity_takes_its_known_steps(integrate):
    case = json.loads(Path(__file__).parent.with_name("known_planets.json").read_text())[0]
    initial, final = (
        np.array(case[key]["real"]) + 1j * np.array(case[key]["imag"]) for key in ("initial", "final")
    )
    assert np.abs(integrate(planet(4, initial=initial[0]), case["h"], [case["dW"]])[0] - final[0]).max() < 1e-12


@BOTH
@pytest.mark.parametrize("gamma", [1e-14, 1e-300])
def test_a_vanishing_lamb_parameter_changes_nothing(integrate, gamma):
    system = planet(4, lamb=gamma)
    dW = increments(system, 0.05)
    assert np.abs(integrate(system, 0.05, dW) - in_numpy(planet(4, lamb=0), 0.05, dW)).max() < 1e-13


@pytest.mark.parametrize(
    ("n", "scheme"),
    [
        (27, "midpoint"),
        *(pytest.param(5, scheme, marks=pytest.mark.slow) for scheme in SCHEMES),
        *(pytest.param(n, "heun", marks=pytest.mark.slow) for n in (2, 3)),
    ],
)
def test_kernels_take_numpys_steps(n, scheme):
    field = ensemble.random_vorticity(n, 1, (1, n - 1))
    terms = {
        "lamb": 30,
        "hyperviscosity": 0.1 / n**2,
        "viscosity": 0.01,
        "forcing": 0.1,
        "forcing_degrees": (1, 1),
    }
    system = ensemble.SphereFlow(
        n,
        rotation=1,
        transport=0.01 * field.T,
        topography=field,
        source=lambda t: np.cos(9 * t) * field.T,
        **terms,
    )
    dW = increments(system, 0.01)
    ours, plain = (
        run(system, 0.01, dW, scheme=scheme, signs=np.sign(dW[::-1])) for run in (ensemble.integrate, in_numpy)
    )
    assert np.abs(ours - plain).max() < 1e-13 < 0.01 < np.abs(plain).max()


@BOTH
@pytest.mark.parametrize(("viscosity", "hyperviscosity"), [(0, 0.01), (1, 0.01), (6, 1), (0, 100)])
def test_each_harmonic_is_damped_by_its_own_factor(viscosity, hyperviscosity, integrate):
    """At (6, 1), 1 + κ dt/4 vanishes on the trace."""
    c, l = 1e-20 * np.sin(np.arange(1.0, 49) ** 2), harmonics.degrees(7)
    system = ensemble.SphereFlow(7, c, viscosity=viscosity, hyperviscosity=hyperviscosity)
    final = harmonics.analyse(integrate(system, 0.5, np.zeros((1, 1, 0))))[0]
    quarter = (viscosity * (l * (l + 1) - 2) + hyperviscosity * (l * (l + 1) - 2) ** 2) * 0.5 / 4
    assert final / c == pytest.approx(((1 - quarter) / (1 + quarter)) ** 2, abs=1e-9)


def gravest_mode(n, gamma):
    """The eigenvalue of −A/ψ and the eigenvector c_l1 of ψ, for l = m = 1."""
    l = np.arange(1, n)
    basis = harmonics.synthesise(np.eye(n * n - 1)[harmonics.index(l, 1)])
    minus_A = -Lamb(n, gamma).anomaly(harmonics.laplacian(basis))
    values, vectors = np.linalg.eigh(harmonics.analyse(minus_A)[:, harmonics.index(l, 1)])
    return values[0], vectors[:, 0]


def test_the_eigenvalues_tend_to_the_spheroidal_ones():
    errors = [abs(gravest_mode(n, 10)[0] / scipy.special.pro_cv(1, 1, math.sqrt(10)) - 1) for n in (16, 32, 64)]
    assert errors[0] == pytest.approx(0.007, abs=5e-4)
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx(2, abs=0.02)


def test_a_rossby_wave_drifts_at_the_spheroidal_rate():
    n, (value, psi) = 24, gravest_mode(24, 10)

    def mode(angle):
        return harmonics.laplacian(sum(wave(n, l, 1, 1e-8 * size, angle) for l, size in enumerate(psi, 1)))

    system = ensemble.SphereFlow(n, mode(0), rotation=1.5, lamb=10)
    final = ensemble.integrate(system, 2**-9, np.zeros((1, 2**10, 0)))[0]
    assert np.abs(final - mode(-3 / value * 2)).max() < 1e-5 * np.abs(final).max()
    assert np.abs(final - mode(-3 / scipy.special.pro_cv(1, 1, math.sqrt(10)) * 2)).max() < 0.01 * abs(final).max()


ZONAL, SINE = (ensemble.from_harmonics(4, {harmonic: 1e-9}) for harmonic in ((2, 0), (2, -1)))


@BOTH
@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (ZONAL, ZONAL),
        (ensemble.Schedule([0, 0.5], [0 * ZONAL, ZONAL]), 0.75 * ZONAL),
        (ensemble.Schedule([0, 0.25], [ZONAL, SINE], "steps"), 0.25 * ZONAL + 0.75 * SINE),
        (lambda t: t * SINE, SINE / 2),  # whose entries are real
        (lambda t: ZONAL if t > 0.5 else 0 * ZONAL, ZONAL / 2),
    ],
)
def test_a_weak_source_adds_up(source, integral, integrate):
    final = integrate(ensemble.SphereFlow(4, source=source), 2**-4, np.zeros((1, 16, 0)))[0]
    assert np.abs(final - integral).max() < 1e-17


def test_the_spectrum_of_the_potential_vorticity_and_the_energy_are_kept(client):
    system = planet(4, initial=ensemble.random_vorticity(4), drag=0, hyperviscosity=0, source=None)
    paths = ensemble.run(ensemble.Trajectories(system, t_end=1000, h=0.01, save_every=10**4), client=client)
    assert paths.spectrum_drift.max() < 1e-12 < 0.01 < np.ptp(paths.enstrophy.values)
    quiet = dataclasses.replace(system, transport=())
    final = ensemble.integrate(quiet, 0.05, np.zeros((1, 100, 0)), scheme="energy-midpoint")
    assert quiet.energy(final) == pytest.approx(quiet.energy(quiet.initial[None]), rel=1e-13)


def test_starts_on_the_orbit_have_the_spectrum_of_the_potential_vorticity():
    system = planet(5, initial=ensemble.random_vorticity(5))
    states = system.on_orbit(np.random.default_rng(0).normal(size=(3, system.orbit_draws)))
    assert np.abs(system.spectrum(states) - system.spectrum(system.initial[None])).max() < 1e-13


def test_only_what_is_set_is_described():
    released = ["name", "n", "initial", "rotation", "viscosity", "drag", "forcing", "forcing_degrees", "transport"]
    assert list(everything(4).describe()) == released
    changes = [{}, {"lamb": 1}, {"hyperviscosity": 1}, {"topography": ZONAL}, {"source": ZONAL}, {"source": SINE}]
    changes += [{"source": ensemble.Schedule([0, 1], [ZONAL, SINE])}, {"source": lambda t: t * ZONAL}]
    assert len({json.dumps(everything(4, **change).describe()) for change in changes}) == len(changes)
    assert pickle.loads(pickle.dumps(planet(4))) == planet(4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lamb": -1}, "lamb cannot be negative"),
        ({"hyperviscosity": -1}, "hyperviscosity cannot be negative"),
        ({"topography": np.zeros((5, 5))}, r"topography must be a matrix of the shape \(4, 4\).*one size"),
        ({"source": np.ones((4, 4))}, "source is not in su"),
        ({"source": ensemble.Schedule([0, 1], [1, 2])}, "source at t = 0 must be a matrix"),
        ({"source": lambda t: np.zeros((5, 5))}, "what source returns must be a matrix"),
        ({"source": lambda t: ZONAL + (t > 0.5) * np.eye(4)}, "source at t = 0.5.* is not in su"),
    ],
)
def test_bad_settings_are_refused(changes, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        ensemble.Trajectories(planet(4, **changes))


STIFF = ensemble.SphereFlow(4, ensemble.random_vorticity(4), hyperviscosity=1)  # κ = 100 at l = 3


@pytest.mark.parametrize(
    "study",
    [
        ensemble.Trajectories(STIFF, t_end=0.25, h=2**-4),
        ensemble.Convergence(STIFF, t_end=0.25, levels=[4, 5, 6], reference=8, samples=1),
        ensemble.Expectation(dataclasses.replace(STIFF, hyperviscosity=1e9), observables="energy", tolerance=0.1),
    ],
    ids=lambda study: study.kind,
)
def test_studies_warn_where_the_damping_flips_a_sign(study, client):
    with pytest.warns(ensemble.EnsembleWarning) as caught:
        ensemble.run(study, client=client)
    assert any("flips the sign" in str(warning.message) for warning in caught)


def test_the_warning_names_the_degrees_and_the_step_that_would_do():
    with pytest.warns(ensemble.EnsembleWarning, match=r"degrees from 3 on.*h below 0\.04,"):
        ensemble.integrate(STIFF, 0.05, np.zeros((1, 1, 0)))
    assert not STIFF.cautions([0.04])


def test_a_noisy_ladder_converges(client):
    """It also asks for a step of no length, to learn what the noise alone does."""
    study = ensemble.Convergence(planet(4), t_end=0.25, levels=[4, 5, 6], reference=9, samples=16)
    assert (np.diff(ensemble.run(study, client=client).strong_error) < 0).all()
