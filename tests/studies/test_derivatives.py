"""Derivatives of expectations: exact answers, jumps, bounds, chaos and stores."""

import dataclasses
import math

import numpy as np
import pytest
import xarray as xr
from helpers import WARNINGS_FAIL, solve

import ensemble
from ensemble import Expectation, InputError
from ensemble.paths.control import new_control

TOP = ensemble.RigidBody((1, 1, 1), 0.5, noise_kind="transport")
X = {"x": lambda S: S[:, 0]}


def dephased(a=1.0):
    return ensemble.Hamiltonian(
        "spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S, a: a * S[2]], parameters={"a": a}
    )


@WARNINGS_FAIL
def test_the_symmetric_top_by_its_noise_for_a_number_and_for_an_array(client):
    observables = X | {"all": lambda x: x * (1 + 2j)}
    study = Expectation(TOP, 1, {"x": 5e-3, "all": 0.02}, observables, times=2, derivatives=["noise"])
    found = ensemble.run(study, client=client)
    t = found.time.values[:, None]
    exact = -t * np.exp(-t / 4) * TOP.initial
    assert found.derivative.dims == found.derivative_se.dims == ("time", "observable", "parameter")
    assert found.derivative.sel(observable="x", parameter="noise").values == pytest.approx(exact[:, 0], abs=0.03)
    assert found.derivative_all[..., 0].values == pytest.approx(exact * (1 + 2j), abs=0.12)
    assert np.hypot(found.derivative_se, found.derivative_bias).max() <= 5e-3 / 0.5
    assert np.hypot(found.derivative_se_all, found.derivative_bias_all).max() <= 0.02 / 0.5
    plain = ensemble.run(dataclasses.replace(study, derivatives=()), client=client)
    assert {name for name in found.data_vars if not name.startswith("derivative")} == set(plain.data_vars)


@WARNINGS_FAIL
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e5])
def test_an_entry_a_bound_and_the_energy_at_the_start_to_seven_digits_in_any_unit(unit, client):
    spin = ensemble.Spins([[0.6, 0, 0.8]], field=[0, 0, 2 / unit])
    observables = {"x": "magnetisation-x", "z": "magnetisation-z", "energy": "energy"}
    tolerance = {"x": 1e-7, "z": 1e-7, "energy": 1e-7 / unit}
    found = ensemble.run(
        Expectation(spin, unit, tolerance, observables, derivatives=["field[2]", "damping"]), client=client
    )
    by_field, by_damping = found.derivative[-1].values.T
    assert by_field == pytest.approx([-0.6 * math.sin(2) * unit, 0, -0.8], abs=1e-7 * max(unit, 1), rel=2e-7)
    assert by_damping[1] == pytest.approx(2 * (1 - 0.8**2), abs=1e-7)
    assert found.derivative[0, 2, 0] == pytest.approx(-0.8, rel=1e-9)


@WARNINGS_FAIL
@pytest.mark.parametrize(
    ("observable", "factor"),
    [(lambda S: S[:, 1] > math.sin(1), 1), (ensemble.Reached(lambda S: S[:, 1], math.sin(1)), 2)],
    ids=["probability", "passage"],
)
def test_a_jump_has_its_derivative_and_no_confident_zero(observable, factor, client):
    found = ensemble.run(Expectation(dephased(), 0.5, 0.05, {"p": observable}, derivatives=["a"]), client=client)
    assert found.derivative[-1].item() == pytest.approx(factor / math.sqrt(math.pi) / math.e, abs=0.1)
    assert 0 < found.derivative_se[-1].item() < 0.05


@WARNINGS_FAIL
def test_the_time_of_a_switch_and_a_spacing_that_must_shrink(client):
    def energy(S, t, off):
        return np.where(t < off, 20.0, 0.0) * S[2]

    spin = ensemble.Hamiltonian("spins", [1, 0, 0], energy, parameters={"off": 0.5})
    found = ensemble.run(Expectation(spin, 1, 0.05, X, derivatives=["off"], scheme="lie-heun"), client=client)
    assert found.derivative[-1].item() == pytest.approx(
        -20 * math.sin(10), abs=0.1
    )  # the first spacing is 0.7 off
    assert 0 < found.derivative_bias[-1].item() < 0.1


def test_chaotic_paths_stop_with_the_reason(client):
    chain = ensemble.Spins(
        np.eye(3)[[0, 1, 2, 0]], bonds=[(0, 1), (1, 2), (2, 3)], anisotropy=-0.7, field=[0.6, 0, 0]
    )
    study = Expectation(chain, 100, 0.02, {"x": lambda S: S[:, 0, 0]}, initial="orbit", derivatives=["anisotropy"])
    with pytest.warns(ensemble.EnsembleWarning, match=r"Not converged to the tolerance 0.02: .* chaotic"):
        assert not ensemble.run(study, client=client).converged


def test_stores_are_tightened_and_sweeps_have_the_bits_of_single_runs(tmp_path, client):
    loose = Expectation(TOP, 0.5, 0.05, X, derivatives=["noise", "inertia[0]"])
    tight = dataclasses.replace(loose, tolerance=0.02)
    ensemble.run(loose, tmp_path, client=client)
    direct = ensemble.run(tight, workers=1)
    xr.testing.assert_identical(ensemble.run(tight, tmp_path, client=client), direct)
    swept = ensemble.run(ensemble.Sweep(tight, {"noise": [0.4, 0.5]}), client=client)
    assert (swept.derivative.sel(noise=0.5) == direct.derivative).all()
    with pytest.raises(InputError, match="derivatives"):
        ensemble.run(dataclasses.replace(tight, derivatives=["noise"]), tmp_path)


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        (TOP, ["nois"], "no key for a derivative. Did you mean"),
        (TOP, ["inertia"], r"has the shape \(3,\). Name an entry, such as inertia\[2\]"),
        (TOP, ["noise[0]"], "has no entries"),
        (TOP, ["noise_kind"], "must name one real number"),
        (TOP, ["t_end"], "by the system's parameters"),
        (TOP, ["noise", "system.noise"], "twice"),
        (TOP, 3, "must list keys"),
        (ensemble.Zeitlin(4), ["n"], "n cannot be varied a little"),
        (ensemble.Spins([[1, 0, 0]], damping=0.1), ["temperature"], "a noise vanishes"),
        (
            ensemble.Spins([[1, 0, 0]], damping=ensemble.Schedule([0], [1])),
            ["damping"],
            "must name one real number",
        ),
    ],
)
def test_refusals(system, keys, message):
    with pytest.raises(InputError, match=message):
        Expectation(system, derivatives=keys)


def test_by_a_torque_that_is_zero(client):
    study = Expectation(ensemble.Spins([[1, 0, 0]]), observables="magnetisation-z", derivatives=["torque[2]"])
    assert ensemble.run(study, client=client).derivative[-1].item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("field", "tolerance"), [(0, 0.25), pytest.param(0.02, 0.02, marks=pytest.mark.slow)])
def test_paths_that_branch_from_a_saddle_give_no_confident_zero(field, tolerance):
    spin = ensemble.Spins([[1, 0, 0]], anisotropy=-1, damping=1, temperature=0.02, field=[0, 0, field])
    found = solve(Expectation(spin, 8, tolerance, "magnetisation-z", derivatives=["field[2]"]))
    assert found.converged
    # Near the saddle dz = (2z + B) dt + √(2kT) dW, so the upper well has the chance Φ(B/0.2).
    exact = 10 / math.sqrt(2 * math.pi)
    assert found.derivative[-1].item() == pytest.approx(exact, abs=2 * tolerance / (field or 1))


def test_an_oscillation_is_not_taken_for_branching():
    spin = ensemble.Hamiltonian(
        "spins", [1, 0, 0], lambda S, W: W * S[2], [lambda S: 0.1 * S[2]], parameters={"W": 1}
    )
    study = Expectation(spin, 6 * math.pi, 0.1, X, derivatives=["W"])
    plan = study.plan({})
    while block := plan.take():
        assert not block.key.startswith("branching")
        plan.absorb(block, study.compute(block, new_control()).record)
    assert plan.dataset().derivative[-1].item() == pytest.approx(0, abs=0.2)
