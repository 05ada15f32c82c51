"""Large matrices without noise start each step from a guess that the steps before give."""

import dataclasses
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import STORES

import ensemble
from ensemble.paths.control import new_control
from ensemble.paths.direct import integrate_with
from ensemble.paths.path import Noise, follow
from ensemble.paths.steppers import Stepper
from ensemble.runtime.pools import Borrowed
from ensemble.stepping.carry import EVALUATIONS
from ensemble.storage.reading import open_result

FLOW = ensemble.Zeitlin(24, 0, ensemble.random_vorticity(24), physical_time=True)
TOP = ensemble.Manakov(32, noise=0)
VISCOUS = ensemble.SphereFlow(24, FLOW.initial, rotation=1, viscosity=1e-3)


def sweeps_and_state(system, h, steps):
    stepper = Stepper(system, ensemble.Solver())
    carry, grid = stepper.start(range(1)), stepper.solver.grid(steps * h, h, 0)
    paths = follow(stepper, grid, Noise.of_paths(0, h), carry, np.array([0, steps]), new_control())
    return carry.status(EVALUATIONS).item() / steps, system.unpack(paths.final[0])


@pytest.mark.parametrize(("system", "h", "most"), [(FLOW, 2**-9, 2), (TOP, 2**-8, 2), (VISCOUS, 2**-10, 2.5)])
def test_predicted_steps_are_those_of_numpy_in_few_sweeps(system, h, most):
    sweeps, state = sweeps_and_state(system, h, 70)
    plain = integrate_with(Stepper(system, ensemble.Solver(), compiled=False), h, np.zeros((1, 70, 0)))
    assert np.abs(state - plain).max() < 1e-14
    assert sweeps < most


def test_steps_too_long_to_be_predicted_still_converge():
    plain = integrate_with(Stepper(FLOW, ensemble.Solver(), compiled=False), 1.0, np.zeros((1, 12, 0)))
    assert np.abs(sweeps_and_state(FLOW, 1.0, 12)[1] - plain).max() < 1e-12


@pytest.mark.slow
def test_eigenvalues_do_not_creep():
    _, state = sweeps_and_state(TOP, 0.5, 300_000)
    # Rounding alone gives about 1e-14, and residuals that are made up for in step with the stretches 1e-13.
    assert np.abs(TOP.spectrum(state) - TOP.spectrum(TOP.initial[None])).max() < 3e-14


def test_saves_checkpoints_and_neighbours_leave_the_bits_alone(tmp_path, client):
    study = ensemble.Trajectories(FLOW, t_end=101.5 / 256, h=2**-8, samples=2, save_every=3)
    direct = ensemble.run(study, client=client)
    for steps in (7, 45.5, 64, 101.5):
        extended = ensemble.run(dataclasses.replace(study, t_end=steps / 256), tmp_path, client=client)
    xr.testing.assert_identical(extended, direct)
    xr.testing.assert_identical(xr.open_zarr(tmp_path).load(), direct)
    assert direct.steps == 2 * 102
    rare = ensemble.run(dataclasses.replace(study, save_every=1000), client=client)
    for state in (direct.state[0, -1], rare.state[1, -1], ensemble.replay(study, 1).state):
        np.testing.assert_array_equal(state, direct.state[1, -1])


def test_a_released_store_with_a_checkpoint_between_stretches_is_kept_and_goes_on(tmp_path, client, monkeypatch):
    released = STORES / "format-1/noiseless.zip"
    shutil.unpack_archive(released, tmp_path)
    stored, study = open_result(tmp_path), ensemble.load_study(released.with_suffix(".toml"))
    with monkeypatch.context() as patch:
        patch.setattr(Borrowed, "open", None)
        xr.testing.assert_equal(ensemble.run(study, tmp_path, client=client)[list(stored.variables)], stored)
    for t_end in (0.4, 0.9):
        longer = dataclasses.replace(study, t_end=t_end)
        extended = ensemble.run(longer, tmp_path, client=client)
        xr.testing.assert_allclose(extended, ensemble.run(longer, client=client), rtol=1e-12, atol=1e-13)
