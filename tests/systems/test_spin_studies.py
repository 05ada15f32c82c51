"""Spins in studies: the exact answers of the bath, stores, study files and figures."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Spins, Trajectories


@pytest.mark.parametrize("spins", [1, 70])
def test_damped_precession_has_order_two(spins):
    B, damping, t = 1.5, 0.2, 2.0
    system = Spins([[1, 0, 0]] * spins, field=[0, 0, B], damping=damping)
    exact = np.array([np.cos(B * t), -np.sin(B * t), np.sinh(damping * B * t)]) / np.cosh(damping * B * t)
    coarse, fine = (
        np.abs(ensemble.integrate(system, t / steps, np.zeros((1, steps, 0)))[0] - exact).max()
        for steps in (500, 1000)
    )
    assert fine < 1e-5
    assert coarse / fine == pytest.approx(4, rel=0.01)


def test_a_bath_needs_damping_and_temperature_for_noises():
    assert [Spins(lattice=2, damping=a, temperature=b).noises for a, b in ((0, 1), (1, 0), (1, 1))] == [0, 0, 6]


def settled(result, name, after):
    """The mean over later times, and its standard error from the independent paths."""
    means = result.observed.sel(observable=name, time=slice(after, None)).mean("time").values
    return means.mean(), means.std(ddof=1) / np.sqrt(len(means))


@pytest.mark.parametrize(
    ("spins", "J", "samples"), [(70, -1, 32), pytest.param(8, 0.5, 256, marks=pytest.mark.slow)]
)
def test_an_open_chain_reaches_its_exact_correlation(spins, J, samples, client):
    chain = Spins(bonds=[(k, k + 1) for k in range(spins - 1)], exchange=J, damping=1, temperature=0.5)
    observables = {"bond": lambda S: (S[:, 1:] * S[:, :-1]).sum(axis=2).mean(axis=1)}
    study = Trajectories(chain, 30, 2**-8, samples, save_every=64, observables=observables, save_states=False)
    mean, error = settled(ensemble.run(study, client=client), "bond", 10)
    K = -J / 0.5
    assert error < 0.003
    assert abs(mean - (1 / np.tanh(K) - 1 / K)) < 4 * error


@pytest.mark.slow
def test_the_cubic_ferromagnet_orders_near_its_critical_temperature(client):
    """Binder's cumulant rises with the size below kT = 1.443, and falls with it above."""

    def cumulant(side, temperature):
        system = Spins(lattice=(side,) * 3, damping=1, temperature=temperature)
        names = ["magnetisation-squared", "magnetisation-fourth"]
        study = Trajectories(system, 200, 2**-6, 16, save_every=32, observables=names, save_states=False)
        m2, m4 = ensemble.run(study, client=client).observed.sel(time=slice(40, None)).mean("time").values.T
        left_out = 1 - (m4.sum() - m4) * 15 / (3 * (m2.sum() - m2) ** 2)
        return left_out.mean(), 15 * left_out.var()

    for temperature, sign in ((1.25, 1), (1.65, -1)):
        (small, a), (large, b) = cumulant(4, temperature), cumulant(8, temperature)
        assert sign * (large - small) > 4 * np.sqrt(a + b)


@pytest.mark.slow
def test_the_strong_preset_has_order_one_half(client):
    result = ensemble.run(ensemble.load_study("spins-strong"), client=client)
    assert float(result.strong_order) == pytest.approx(0.5, abs=0.05)


def small_paths(system, **changes):
    return Trajectories(system, **{"t_end": 0.5, "h": 2**-6, "samples": 2, "save_every": 8} | changes)


def test_a_store_goes_on_to_the_same_bits(tmp_path, client):
    study = small_paths(
        Spins(lattice=(7, 10), damping=0.3, temperature=0.5), observables=["magnetisation", "sine"]
    )
    longer = dataclasses.replace(study, t_end=1.0, samples=3)
    ensemble.run(study, tmp_path / "s.zarr", client=client)
    result = ensemble.run(longer, tmp_path / "s.zarr", client=client)
    xr.testing.assert_equal(result, ensemble.run(longer, client=client))
    S = result.state.transpose("sample", "time", "spin", "component").values
    expected = np.linalg.norm(S.mean(axis=2), axis=2), np.sin(2 * np.pi * S).sum(axis=(2, 3))
    np.testing.assert_allclose(result.observed, np.stack(expected, axis=2), atol=1e-12)


def test_bonds_and_states_come_from_tables(tmp_path):
    (tmp_path / "bonds.csv").write_text("i,j,J\n0,1,-1\n1,2,0.5\n2,0,2\n")
    (tmp_path / "spins.csv").write_text("Sx,Sy,Sz\n1,0,0\n0,0.6,0.8\n0,0,2\n")
    (tmp_path / "study.toml").write_text(
        '[system]\nname = "spins"\nbonds = "bonds.csv"\ninitial = "spins.csv"\nfield = [0, 0, 1]\n'
        '[trajectories]\nobservables = ["magnetisation"]\n'
    )
    initial, bonds = [[1, 0, 0], [0, 0.6, 0.8], [0, 0, 2]], [(0, 1), (1, 2), (2, 0)]
    expected = Spins(initial, bonds=bonds, exchange=[-1, 0.5, 2], field=[0, 0, 1])
    assert ensemble.load_study(tmp_path / "study.toml").system == expected


@pytest.mark.parametrize("lattice", [(7, 10), (7, 1, 10), (5, 7, 2), (70,), None])
def test_the_texture_shows_the_last_state(lattice, client):
    system = Spins(np.tile([0, 0.6, 0.8], (70, 1)), lattice, damping=0.3, temperature=0.5)
    result = ensemble.run(small_paths(system), client=client)
    texture, curve = ensemble.plot(result).axes[:2]
    last = result.state.values[0, -1]
    if lattice and len(lattice) > 1:
        sheet = last[:, 2].reshape(lattice)[..., 1] if lattice[-1] == 2 else last[:, 2].reshape(7, 10)
        np.testing.assert_array_equal(texture.images[0].get_array(), sheet.T)
    else:
        np.testing.assert_array_equal([line.get_ydata() for line in texture.lines], last.T)
    expected = np.linalg.norm(result.state.mean("spin"), axis=2).mean(axis=0)
    np.testing.assert_allclose(curve.lines[0].get_ydata(), expected)
    plt.close("all")


def test_the_magnetisation_is_drawn_without_states(client):
    system = Spins(lattice=(7, 10), damping=0.3, temperature=0.5)
    result = ensemble.run(small_paths(system, observables="magnetisation", save_states=False), client=client)
    np.testing.assert_allclose(ensemble.plot(result).axes[0].lines[0].get_ydata(), result.observed_mean[:, 0])
    plt.close("all")
