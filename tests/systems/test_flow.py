"""Forced, damped flow on a rotating sphere: its steps, its exact answers and its orders."""

import dataclasses
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from examples import SCHEMES, everything, heun, in_numpy, wave

import ensemble
from ensemble.geometry import harmonics


def increments(system, h, steps, samples=1):
    return np.random.default_rng(0).normal(size=(samples, steps, system.noises)) * math.sqrt(h)


@pytest.mark.parametrize("integrate", [ensemble.integrate, in_numpy])
def test_known_steps(integrate):
    case = json.loads(Path(__file__).parent.with_name("known_sphere_flow.json").read_text())
    system = ensemble.SphereFlow(
        initial=ensemble.from_harmonics(4, case["initial_harmonics"]),
        transport=[ensemble.from_harmonics(4, rows) for rows in case["transport_harmonics"]],
        **case["parameters"],
    )
    final = integrate(system, case["h"], [case["dW"]])
    assert np.abs(final[0] - case["final_real"] - 1j * np.array(case["final_imag"])).max() < 1e-12
    assert system.energy(final)[0] == pytest.approx(case["final_energy"], abs=1e-14)


@pytest.mark.parametrize(
    ("n", "scheme"),
    [
        (4, "midpoint"),
        (4, "heun"),
        (27, "midpoint"),
        *(pytest.param(n, s, marks=pytest.mark.slow) for n, s in [(4, SCHEMES[1]), (4, SCHEMES[3])]),
        *(pytest.param(n, s, marks=pytest.mark.slow) for n, s in [(19, SCHEMES[0]), (27, SCHEMES[1])]),
    ],
)
def test_kernels_take_numpys_steps_from_rest(n, scheme):
    system = everything(n) if n == 4 else everything(n, forcing_degrees=(1, n - 1))
    dW = increments(system, 0.01, 5, samples=3)
    ours, plain = (
        run(system, 0.01, dW, scheme=scheme, signs=np.sign(dW[::-1])) for run in (ensemble.integrate, in_numpy)
    )
    assert np.abs(ours - plain).max() < 1e-13 < 0.01 < np.abs(plain).max()


def test_a_users_scheme_takes_the_place_of_the_midpoint():
    system = everything(4)
    dW = increments(system, 0.05, 6, samples=2)
    own, built_in = (ensemble.integrate(system, 0.05, dW, scheme=scheme) for scheme in (heun, "heun"))
    assert np.abs(own - built_in).max() < 1e-14


@pytest.mark.parametrize("viscosity", [0.3, 4, 40, 1e4])  # at 4, 1 + κ dt/4 vanishes on the trace
@pytest.mark.parametrize("integrate", [ensemble.integrate, in_numpy])
def test_each_zonal_degree_is_damped_by_its_own_factor(viscosity, integrate):
    l = np.arange(1, 4)
    system = everything(
        4, viscosity=viscosity, drag=0, initial=ensemble.from_harmonics(4, {(k, 0): 0.1 for k in l})
    )
    c = harmonics.analyse(integrate(system, 0.5, np.zeros((1, 1, 6))))[0, harmonics.index(l, 0)]
    quarter = viscosity * (l * (l + 1) - 2) * 0.5 / 4
    assert c == pytest.approx(0.2 * ((1 - quarter) / (1 + quarter)) ** 2, abs=1e-10)


@pytest.mark.parametrize(("l", "m", "size"), [(1, 1, 1.0), (3, 2, 1e-6), (3, 2, 1.0)])
def test_a_wave_of_any_size_drifts_west_and_decays(l, m, size):
    system = everything(4, initial=wave(4, l, m, size, 0))
    final = ensemble.integrate(system, 2**-12, np.zeros((1, 2**13, 6)))[0]
    kappa = 0.1 + 0.01 * (l * (l + 1) - 2)
    assert (
        np.abs(final - wave(4, l, m, size * math.exp(-2 * kappa), -2 * 1.5 / (l * (l + 1)) * 2)).max()
        < 1e-5 * size
    )


def test_the_stream_function_minus_z_turns_the_field_east_by_the_noise():
    xi = ensemble.from_harmonics(4, {(1, 0): -1 / math.sqrt(3)})
    system = everything(4, initial=wave(4, 3, 2, 0.3, 0), transport=[xi], rotation=0)
    dW = increments(system, 2**-14, 2**14) * np.eye(6)[0]
    exact = wave(4, 3, 2, 0.3 * math.exp(-0.2), dW.sum())
    assert np.abs(exact - wave(4, 3, 2, 0.3 * math.exp(-0.2), 0)).max() > 0.05
    assert np.abs(ensemble.integrate(system, 2**-14, dW)[0] - exact).max() < 1e-4


def test_from_rest_the_mean_energy_follows_the_exact_balance(client):
    system = ensemble.SphereFlow(4, rotation=2, drag=0.5, forcing=0.3, forcing_degrees=(2, 3))
    study = ensemble.Trajectories(system, t_end=2.01, h=2**-6, samples=2000, save_every=32, save_states=False)
    paths = ensemble.run(study, client=client)
    exact = 0.3 * (1 - np.exp(-paths.time))
    assert (abs(paths.energy_mean - exact) <= 3.5 * paths.energy_std / math.sqrt(2000)).all()
    assert paths.energy_std[-1] / math.sqrt(2000) < 0.02 * exact[-1]


def test_a_shortened_last_step_is_damped_for_its_own_length(client):
    system = ensemble.SphereFlow(4, ensemble.from_harmonics(4, {(3, 0): 1}), viscosity=0.2)
    paths = ensemble.run(ensemble.Trajectories(system, t_end=0.7, h=0.5), client=client)
    factor = math.prod(((1 - 2 * dt / 4) / (1 + 2 * dt / 4)) ** 2 for dt in (0.5, 0.2))
    assert paths.enstrophy[0, -1] == pytest.approx(factor**2, rel=1e-13)
    assert paths.energy[0, -1] == pytest.approx(factor**2 / 24, rel=1e-13)


@pytest.mark.parametrize("n", [8, pytest.param(32, marks=pytest.mark.slow)])
def test_the_spectrum_of_the_absolute_vorticity_is_kept(n, client):
    transport = [0.02 * ensemble.random_vorticity(n, seed, (1, 4)) for seed in (1, 2)]
    system = ensemble.SphereFlow(n, ensemble.random_vorticity(n), rotation=1, transport=transport)
    paths = ensemble.run(ensemble.Trajectories(system, t_end=100, h=0.01, save_every=1000), client=client)
    assert paths.steps == 10**4
    assert paths.spectrum_drift.max() < 1e-12
    assert np.ptp(paths.enstrophy.values) > 0.01  # that of the relative vorticity is no Casimir


def test_with_nothing_added_it_is_zeitlins_model():
    initial, none = ensemble.random_vorticity(8), np.zeros((1, 200, 0))
    zeitlin = ensemble.Zeitlin(initial=initial, noise=0, physical_time=True)
    ours, theirs = (ensemble.integrate(s, 0.02, none) for s in (ensemble.SphereFlow(8, initial), zeitlin))
    assert np.abs(ours - theirs).max() < 1e-14 < 0.1 < np.abs(ours - initial).max()


def test_a_planet_at_rest_stays_at_rest():
    assert not ensemble.integrate(ensemble.SphereFlow(8, rotation=3), 2.0**-3, np.zeros((1, 5, 0))).any()


def test_starts_on_the_orbit_have_the_spectrum_of_the_absolute_vorticity():
    system = everything(5, initial=ensemble.random_vorticity(5))
    states = system.on_orbit(np.random.default_rng(0).normal(size=(3, system.orbit_draws)))
    assert np.abs(system.spectrum(states) - system.spectrum(system.initial[None])).max() < 1e-13


def test_observables_are_told_apart_although_the_flow_is_at_rest():
    studies = [
        ensemble.Trajectories(everything(4), observables={"size": lambda W, p=p: (abs(W) ** p).sum(axis=(1, 2))})
        for p in (1, 2)
    ]
    assert studies[0].describe() != studies[1].describe()


def test_a_flow_at_rest_can_change_its_size_also_after_a_journey():
    system = pickle.loads(pickle.dumps(ensemble.SphereFlow(4, drag=1)))
    assert dataclasses.replace(system, n=6) == ensemble.SphereFlow(6, np.zeros((6, 6)), drag=1)
    assert everything(4) != everything(4, transport=[ensemble.from_harmonics(4, {(2, 1): 0.1})])
    assert len(json.dumps(everything(64).describe())) < 1000


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"viscosity": -1}, "viscosity cannot be negative"),
        ({"rotation": math.nan}, "finite"),
        ({"forcing_degrees": None}, "needs forcing_degrees"),
        ({"forcing_degrees": (2, 4)}, "limit of 3"),
        ({"forcing_degrees": (0, 2)}, "at least 1"),
        ({"initial": np.zeros((3, 3))}, "from_grid"),
        ({"transport": [np.zeros((5, 10))]}, "from_grid"),
        ({"transport": [np.zeros((4, 4)), np.ones((4, 4))]}, r"transport\[1\].*skew-Hermitian"),
    ],
)
def test_bad_settings_are_refused(changes, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        everything(4, **changes)


def test_low_degrees_of_a_large_basis_are_those_of_the_whole():
    for m in (0, 7, 20):
        whole = harmonics.diagonal_basis(300, m)[max(10 - m, 0) : 21 - m]
        assert np.abs(harmonics.band_basis(300, m, (10, 20)) - whole).max() < 1e-11
