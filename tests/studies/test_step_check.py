"""Trajectories say when their step is too large, when clipping weakens their noise, and when starts go unused."""

import dataclasses
import math
import re

import numpy as np
import pytest
import xarray as xr
from examples import rossby_haurwitz
from helpers import WARNINGS_FAIL

import ensemble
from ensemble import EnsembleWarning, Solver, Trajectories
from ensemble.studies.trajectories import step_check


def speed_error(result):
    wave = np.fft.rfft(ensemble.vorticity(result.state[0]).values)[:, 30, 4]
    return abs(np.degrees(-np.angle(wave[-1] / wave[0]) / 4) / 12.195 - 1)


@WARNINGS_FAIL
def test_a_wave_that_moves_too_slowly_is_reported_with_a_step_and_a_scheme_that_do(client):
    study = Trajectories(rossby_haurwitz(), t_end=1, h=0.02)
    with pytest.warns(EnsembleWarning, match=r"Step too large: with h = 0.02") as caught:
        result = ensemble.run(study, client=client)
    assert result.step_error == pytest.approx(speed_error(result), rel=0.15)
    h, scheme = re.search(r'Use h = ([\d.]+), or scheme="(.+?)"', str(caught[0].message)).groups()
    for change in ({"h": float(h)}, {"scheme": scheme}):
        assert speed_error(ensemble.run(dataclasses.replace(study, **change), client=client)) < 0.02


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e5])
@pytest.mark.parametrize("tilt", [1e-5, 0.5])
def test_the_error_of_a_precession_is_measured_in_any_unit_and_at_any_amplitude(unit, tilt, client):
    spin = ensemble.Spins([[tilt, 0, math.sqrt(1 - tilt**2)]], field=[0, 0, 1 / unit])
    with pytest.warns(EnsembleWarning, match="Step too large"):
        result = ensemble.run(Trajectories(spin, t_end=1800 * unit, h=1.8 * unit), client=client)
    # The midpoint rule turns a spin by 4 atan(ωh/4) in a step.
    assert result.step_error == pytest.approx(1 - 4 * math.atan(1.8 / 4) / 1.8, rel=0.3)


def test_an_error_that_comes_late_is_seen_from_the_last_states(client):
    spin = ensemble.Spins([[1, 0, 0]], field=ensemble.Schedule([0, 100], [[0, 0, 0.1], [0, 0, 20]]))
    with pytest.warns(EnsembleWarning, match=r"Step too large.*near t = 99\.9"):
        ensemble.run(Trajectories(spin, t_end=100, h=0.1), client=client)


def test_a_noise_that_the_step_gets_wrong_is_reported(client):
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S: S[2]])
    study = Trajectories(spin, t_end=20, h=1, samples=16, solver=Solver(clipping=None), scheme="heun")
    with pytest.warns(EnsembleWarning, match="Step too large"):
        ensemble.run(dataclasses.replace(study, t_end=4), client=client)


@WARNINGS_FAIL
@pytest.mark.parametrize(
    ("system", "h"),
    [
        (ensemble.RigidBody(noise=0.5), 2**-4),
        (ensemble.RigidBody((1, 1, 1), 1.0, noise_kind="transport"), 2**-5),
        (ensemble.RigidBody(noise=0, initial=(0, 0, 1)), 0.5),
        (ensemble.PointVortices(), 2**-4),
        (ensemble.Spins(lattice=(8, 8), damping=0.5, temperature=0.6), 2**-4),
        (ensemble.SphereFlow(4, ensemble.from_harmonics(4, {(3, 2): 1})), 0.02),
        (ensemble.SphereFlow(4, rotation=3, drag=0.1, forcing=0.1, forcing_degrees=(2, 2)), 0.02),
    ],
    ids=["noisy", "noise alone", "at rest", "chaotic", "bath", "steady", "from rest"],
)
def test_sound_runs_stay_quiet(system, h, client):
    result = ensemble.run(Trajectories(system, t_end=50, h=h, samples=3), client=client)
    assert 0 <= result.step_error < 0.03
    assert not result.notes


def test_the_check_changes_no_bit_and_is_found_in_the_store(tmp_path, client, monkeypatch):
    study = Trajectories(ensemble.RigidBody(noise=0.5), t_end=1, h=2**-4, samples=20)
    checked = ensemble.run(study, tmp_path, client=client)
    monkeypatch.setattr(step_check.StepCheck, "compute", None)
    xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), checked)
    monkeypatch.setattr(step_check.StepCheck, "block", lambda *_: None)
    xr.testing.assert_equal(
        ensemble.run(study, client=client).drop_vars("step_error"), checked.drop_vars("step_error")
    )


@pytest.mark.parametrize("steps", [10, 100, 1000, 10**5])
@pytest.mark.parametrize("n", [8, 64, 256])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_check_takes_a_twentieth_of_the_nominal_time_or_a_moment(n, steps, noise):
    study = Trajectories(ensemble.Zeitlin(n, noise, noise_degrees=(2, 3)), t_end=steps * 1e-3, h=1e-3)
    if block := study.step_check.block(None):
        assert block.seconds <= max(0.1, study.forecast().seconds / 20)
    else:
        assert steps < 200
        assert study.step_check.notes(None)[0].startswith("Step not checked")


def dephasing(h, **options):
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S: 0.02**0.5 * S[2]])
    observables = {"x": lambda S: S[:, 0]}
    return Trajectories(spin, 100, h, 4000, observables=observables, save_every=1000, **options)


@WARNINGS_FAIL
def test_clipping_that_weakens_the_noise_is_named_and_can_be_turned_off_for_any_step(client):
    with pytest.warns(EnsembleWarning, match=r"Clipping: .*\(\d+\.\d% at h = 0.8\).*clipping=None"):
        ensemble.run(dephasing(0.8), client=client)
    with pytest.raises(ensemble.InputError, match="clipping=None"):
        dephasing(2.0)
    for h in (0.8, 2.0):
        last = ensemble.run(dephasing(h, solver=Solver(clipping=None)), client=client).isel(time=-1)
        assert abs(last.observed_mean - math.exp(-1)) < 4 * last.observed_std / math.sqrt(4000)


@WARNINGS_FAIL
def test_ladders_and_direct_steps_warn_of_clipping_from_one_part_in_a_hundred(client):
    body = ensemble.RigidBody()
    with pytest.warns(EnsembleWarning, match=r"Clipping: .*\(3.3% at h = 0.25\)"):
        ensemble.run(ensemble.Convergence(body, 1, [2, 3], 5, 2000, observables=()), client=client)
    with pytest.warns(EnsembleWarning, match="Clipping") as caught:
        ensemble.advance(body, body.initial, 0, 1, 0.25)
        ensemble.integrate(body, 0.25, np.zeros((1, 1, 3)))
    assert [warning.filename for warning in caught] == [__file__] * 2
    ensemble.advance(body, body.initial, 0, 1, 0.125)


@WARNINGS_FAIL
def test_many_starts_with_one_sample_warn(client):
    study = Trajectories(ensemble.RigidBody(), initial=np.eye(3))
    with pytest.warns(EnsembleWarning, match=r"Unused starts: initial holds 3 states.*samples = 3"):
        ensemble.run(study, client=client)
    assert ensemble.run(dataclasses.replace(study, samples=3), client=client).sizes["sample"] == 3


@WARNINGS_FAIL
@pytest.mark.parametrize("span", [(0, 0.28), (0, 0.07), (0.7, 0.77)])
def test_the_check_reads_no_time_outside_the_run(span, client):
    def rate(t):
        assert span[0] <= t <= span[1], "a measured series ends here"
        return 1.0

    spin = ensemble.Hamiltonian("spins", [0, 0, 1], lambda S, B: B * S[0], parameters={"B": rate})
    result = ensemble.run(Trajectories(spin, span[1], 0.1, t_start=span[0]), client=client)
    assert result.step_error < 0.01
