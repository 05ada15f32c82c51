"""An expectation's answer and cost in other units of time, and stores that clipped in the user's unit."""

import dataclasses
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, solve

import ensemble
from ensemble.noise.clipping import lost_variance
from ensemble.paths.control import new_control
from ensemble.storage.reading import open_result
from ensemble.studies.expectation.terms import Base

UNITS = (1e-9, 1, 60, 1e5)


def in_a_bath(unit, **settings):
    spin = ensemble.Spins([[1, 0, 0]], field=[0, 0, 1 / unit], damping=0.3, temperature=0.5 / unit)
    return ensemble.Expectation(spin, 2 * unit, 0.01, {"z": lambda S: S[:, 0, 2]}, **settings)


def dephasing(unit, **settings):
    """E x = 1/e at t_end."""
    size = (2 / unit) ** 0.5
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S: size * S[2]])
    return ensemble.Expectation(spin, unit, 0.02, {"x": lambda S: S[:, 0]}, **settings)


@pytest.mark.parametrize("scheme", ["midpoint", "composed-midpoint", "heun", "lie-heun"])
def test_the_answer_and_the_cost_are_the_same_in_any_unit(scheme):
    runs = [[solve(in_a_bath(unit, scheme=scheme, seed=seed)) for seed in range(3)] for unit in UNITS]
    steps = np.median([[int(one.steps) for one in row] for row in runs], axis=1)
    assert steps.max() < 2 * steps.min()
    means = np.array([[one["mean"][-1].item() for one in row] for row in runs])
    assert all(one.converged and not one.doubtful.any() for row in runs for one in row)
    assert np.abs(means - means.mean()).max() < 3 * 0.01


@pytest.mark.parametrize("clipping", [0.02, 2, None])
@pytest.mark.parametrize("unit", UNITS)
def test_clipping_leaves_no_bias(unit, clipping):
    found = solve(dephasing(unit, solver=ensemble.Solver(clipping=clipping))).isel(time=-1, observable=0)
    assert found.converged
    assert abs(found["mean"] - np.exp(-1)) < 3.5 * found.mean_se + found.bias


def test_a_forced_flow_at_rest_takes_its_unit_from_t_end():
    def flow(unit):
        rest = 0 * ensemble.random_vorticity(6, 1, (2, 3))
        system = ensemble.SphereFlow(6, rest, drag=0.5 / unit, forcing=0.1 / unit**3, forcing_degrees=(2, 3))
        return solve(ensemble.Expectation(system, unit, 0.005 / unit**2, ["energy"]))

    days, seconds = flow(1), flow(86400)
    assert 0.5 < seconds.steps / days.steps < 2
    assert seconds["mean"][-1].item() * 86400**2 == pytest.approx(0.1 * (1 - np.exp(-1)), abs=3 * 0.005)


def test_replay_clips_as_the_study_does():
    study = in_a_bath(1e3)
    term = Base(study.in_own_unit, 1, 2, 2)
    mean = term.compute(False, range(1), new_control()).moments[0].mean[0, 0]
    assert ensemble.replay(study, 0, level=2).state[:, 0, 2].mean() == pytest.approx(mean)


def test_the_share_of_the_variance_that_clipping_takes():
    shares = [lost_variance(ensemble.Solver().bound(h, True)) for h in (1 / 8, 1 / 4, 1 / 2)]
    assert shares == pytest.approx([0.007, 0.033, 0.16], rel=0.05)


def test_a_store_in_a_slow_unit_goes_on_to_the_bits_of_a_direct_run(tmp_path, client):
    study = in_a_bath(1e3)
    ensemble.run(dataclasses.replace(study, tolerance=0.03), tmp_path, client=client)
    xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), ensemble.run(study, client=client))


def test_a_released_store_in_a_slow_unit_keeps_its_clipping(tmp_path, client):
    shutil.unpack_archive(ROOT / "tests/stores/expectation-slow.zip", tmp_path)
    stored, study = open_result(tmp_path).load(), ensemble.load_study(ROOT / "tests/stores/expectation-slow.toml")
    again = ensemble.run(study, tmp_path, client=client)
    xr.testing.assert_allclose(again[list(stored)], stored, rtol=1e-12)
    for _ in range(2):
        tighter = ensemble.run(dataclasses.replace(study, tolerance=0.02), tmp_path, client=client)
        assert tighter["mean"][-1].item() == pytest.approx(-0.99938767165277, rel=1e-9)  # as release 1.1.0 gives
        assert tighter.steps == 53248


def test_a_released_store_that_clips_too_much_says_so():
    plan = (study := dephasing(1, solver=ensemble.Solver(clipping=0.5))).plan({})
    plan.resume(["0/1.0/0:64"])
    while block := plan.take():
        plan.absorb(block, study.compute(block, new_control()).record)
    assert any(note.startswith("Doubtful: clipping takes") for note in plan.dataset().attrs["notes"])
