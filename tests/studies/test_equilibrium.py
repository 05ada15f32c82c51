"""Equilibria against exact answers, and what they do where there is none to be had."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import solve

import ensemble
from benchmarks.equilibrium import (
    DEPHASING,
    FIELD,
    PRECESSION_TIME,
    chain,
    chain_energy,
    chain_heat,
    double_well,
    forced_flow,
    precessing_spin,
    precession_correlation,
    three_levels,
)
from ensemble import Equilibrium, InputError
from ensemble.studies.equilibrium.steps import extrapolation

Z = {"z": lambda S: S[:, 0, 2]}


def agrees(found, variable, exact):
    return bool((abs(found[variable] - exact) < 4 * found[f"{variable}_se"]).all())


def in_field(temperature=0.5):
    """E Sz = coth K − 1/K with K = 1/kT."""
    return ensemble.Spins([[1, 0, 0]], field=[0, 0, 1], damping=1, temperature=temperature)


@pytest.mark.parametrize("order", [1, 2])
def test_extrapolation_removes_two_orders(order):
    h = np.array([1, 1 / 2, 1 / 8])
    assert extrapolation(order) @ (3 + 5 * h**order - 7 * h ** (order + 1)) == pytest.approx(3)
    assert extrapolation(order, levels=2) @ (3 + 5 * h**order) == pytest.approx(3)


@pytest.mark.parametrize("scheme", ["midpoint", "heun", "lie-heun", "composed-midpoint", "energy-midpoint"])
def test_the_chain_has_its_energy_and_specific_heat(scheme):
    found = solve(Equilibrium(chain(4, 0.5), 0.01, derived=["specific-heat"], scheme=scheme))
    assert found.converged
    assert np.hypot(found.mean_se, found.bias) <= 0.01
    assert agrees(found, "mean", chain_energy(4, 0.5))
    assert agrees(found, "derived", chain_heat(4, 0.5))
    assert agrees(found, "variance", chain_heat(4, 0.5) / 4)


@pytest.mark.slow
def test_a_tight_tolerance_takes_shorter_steps():
    system = three_levels(1 / 8)
    loose, tight = (solve(Equilibrium(system, tolerance)) for tolerance in (0.05, 1e-3))
    assert agrees(tight, "mean", 0.24731)
    assert np.hypot(tight.mean_se, tight.bias) <= 1e-3
    assert tight.longest_step < loose.longest_step


@pytest.mark.parametrize("scheme", ["midpoint", "heun"])
def test_matrices_in_a_bath(scheme):
    found = solve(Equilibrium(three_levels(1 / 2), 4e-3, scheme=scheme))
    assert found.converged
    assert agrees(found, "mean", 0.54432)


def test_forced_flow_balances_its_drag_degree_by_degree():
    found = solve(Equilibrium(forced_flow(), 1e-3, ["energy", "spectrum"]))
    assert found.converged
    assert agrees(found, "mean", 0.1)
    assert found.mean_spectrum.sum() == pytest.approx(float(found["mean"][0]))


def test_a_complex_signal_that_precesses_has_its_correlation_and_its_time():
    observables = {"x": lambda S: S[:, 0], "plus": lambda S: S[:, 0] + 1j * S[:, 1]}
    found = solve(Equilibrium(precessing_spin(), 2e-3, observables, lags=(8, 20)))
    lag = found.lag.values
    assert lag == pytest.approx(np.linspace(0, 8, 21))
    assert found.correlation_se.max() < 0.01
    assert agrees(found, "correlation", precession_correlation(found.lag))
    turning = 2 / 3 * np.exp((1j * FIELD - DEPHASING) * lag)
    assert (abs(found.correlation_plus - turning) < 4 * found.correlation_se_plus).all()
    assert abs(found.variance_plus - 2 / 3) < 4 * found.variance_se_plus
    spread = math.sqrt(2 / int(found.paths))
    for time in (found.correlation_time, found.correlation_time_plus):
        assert abs(time / PRECESSION_TIME - 1) < 4 * spread


def test_steps_resolve_a_precession_even_without_lags():
    found = solve(Equilibrium(precessing_spin(), 0.05, {"x": lambda S: S[:, 0]}))
    assert FIELD * found.longest_step < 0.9
    assert abs(found.correlation_time / PRECESSION_TIME - 1) < 4 * math.sqrt(2 / int(found.paths))


def test_quantities_by_name_are_the_functions_that_they_stand_for():
    observables = {"m": "magnetisation", "m2": "magnetisation-squared", "m4": "magnetisation-fourth"}
    functions = {
        "U": lambda m: 1 - m["m4"] / (3 * m["m2"] ** 2),
        "chi": lambda m: 4 * (m["m2"] - m["m"] ** 2) / 0.5,
    }
    own = solve(Equilibrium(chain(4, 0.5), {"U": 1e-3}, observables, functions))
    named = solve(Equilibrium(chain(4, 0.5), {"binder": 1e-3}, "energy", ["binder", "susceptibility"]))
    assert list(named.observable) == ["energy"]
    assert np.hypot(own.derived_se[0], own.derived_bias[0]) <= 1e-3
    assert (abs(own.derived.values - named.derived.values) <= 4 * own.derived_se.values).all()


def test_a_scheme_of_the_users():
    def heun(X, psi, dt, dW):
        def move(Y):
            return psi(Y, dt, dW) @ Y - Y @ psi(Y, dt, dW)

        return X + (move(X) + move(X + move(X))) / 2

    found = solve(Equilibrium(ensemble.RigidBody(noise=0.5), 0.05, {"zz": lambda x: x[:, 2] ** 2}, scheme=heun))
    assert found.converged
    assert agrees(found, "mean", 1 / 3)


def test_a_low_barrier_is_crossed():
    found = solve(Equilibrium(double_well(3), 0.02, Z))
    assert found.converged
    assert agrees(found, "mean", 0)


def test_one_well_is_never_the_answer():
    found = solve(Equilibrium(double_well(25), 0.05, Z, max_steps=3e7))
    assert not found.converged
    assert found.steps <= 3e7
    assert abs(found["mean"]) < 2 * found.mean_se
    assert "the starts disagree: the mean of 'z' is 0.9" in found.notes[0]
    assert "A barrier may be too high" in found.notes[0]


@pytest.mark.slow
def test_without_max_steps_it_still_ends():
    found = solve(Equilibrium(double_well(25), 0.05, Z))
    assert not found.converged
    assert "no sign of forgetting" in found.notes[0]


def test_starts_on_the_barrier_agree_and_are_still_found_out():
    """Both groups fall into the two wells in equal shares, though one is deeper by 2 kT."""
    system = dataclasses.replace(double_well(25), initial=[[1, 0, 0]], field=[0, 0, 0.04])
    found = solve(Equilibrium(system, 0.2, Z, max_steps=3e7))
    assert not found.converged
    assert "the paths disagree" in found.notes[0]


def test_what_the_motion_keeps_is_reported_unless_the_starts_are_chosen():
    system = ensemble.Hamiltonian("spins", [0.6, 0, 0.8], lambda S: S[2], [lambda S: S[2]])
    observables = {"xx": lambda S: S[:, 0] ** 2, "length": lambda S: (S * S).sum(axis=1)}
    assert not solve(Equilibrium(system, 0.01, observables, max_steps=3e7)).converged
    found = solve(Equilibrium(system, 0.01, observables, initial=[0.6, 0, 0.8]))
    assert found.converged
    assert found["mean"].values == pytest.approx([0.18, 1], abs=4 * float(found.mean_se[0]))
    assert np.isnan(found.correlation_time[1])


def test_an_event_that_no_path_has_met_has_an_error_bar():
    found = solve(Equilibrium(in_field(0.02), 0.01, {"down": lambda S: S[:, 0, 2] < 0}))
    assert found["mean"] == 0 < found.mean_se <= 0.01


@pytest.mark.parametrize("max_steps", [10, 8_000_000, 30_000_000])
def test_max_steps_is_never_passed(max_steps):
    found = solve(Equilibrium(in_field(), 1e-4, Z, max_steps=max_steps))
    assert not found.converged
    assert found.steps <= max_steps
    assert "max_steps" in found.notes[0]


@pytest.mark.parametrize(("tolerance", "reason"), [(1e-12, "above the limit"), (1e-20, "rounding")])
def test_a_tolerance_out_of_reach_ends_the_run(tolerance, reason):
    found = solve(Equilibrium(in_field(), tolerance, Z))
    assert not found.converged
    assert reason in found.notes[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Equilibrium(ensemble.RigidBody(noise=0)), "no noise"),
        (lambda: Equilibrium(chain(4, 0.0)), "no noise"),
        (lambda: Equilibrium(chain(4, ensemble.Schedule([0, 1], [1, 2]))), "depends on time"),
        (lambda: Equilibrium(ensemble.HeavyTop(noise=0.1)), "unbounded"),
        (lambda: Equilibrium(forced_flow(drag=0)), "nothing damps"),
        (lambda: Equilibrium(forced_flow(drag=0, viscosity=1, forcing_degrees=(1, 2))), "spares the degree 1"),
        (lambda: Equilibrium(in_field(), observables={"a": ensemble.TimeAverage("energy")}), "along the path"),
        (lambda: Equilibrium(in_field(), observables={"a": lambda S, t: t * S[:, 0, 0]}), "depends on time"),
        (lambda: Equilibrium(in_field(), observables=[]), "needs observables"),
        (lambda: Equilibrium(in_field(), tolerance={"energi": 0.1}), "energi"),
        (lambda: Equilibrium(in_field(), tolerance={}), "tolerance"),
        (lambda: Equilibrium(in_field(), derived=["heat"]), "specific-heat"),
        (lambda: Equilibrium(in_field(), derived={"a": lambda m: m["energi"]}), "not among the observables"),
        (lambda: Equilibrium(in_field(), derived={"a": lambda m: [1, 2]}), "one real number"),
        (lambda: Equilibrium(in_field(), derived={"energy": "binder"}), "names both"),
        (lambda: Equilibrium(ensemble.RigidBody(noise=0.5), derived="specific-heat"), "needs a temperature"),
        (lambda: Equilibrium(forced_flow(), derived="binder"), "for spins"),
        (lambda: Equilibrium(in_field(), derived="susceptibility"), "never changes for a single spin"),
        (lambda: Equilibrium(in_field(), lags=5), r"\(longest, count\)"),
        (lambda: Equilibrium(in_field(), lags=(5, 0)), "count of lags"),
        (lambda: Equilibrium(in_field(), lags=(1e30, 5)), "unit of time"),
        (lambda: ensemble.replay(Equilibrium(in_field()), 0), "Trajectories"),
    ],
)
def test_refusals_name_their_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("matrices", [False, True])
def test_the_control_is_the_generator_of_the_energy(matrices):
    rng, small = np.random.default_rng(0), 1e-4
    shape = (3, 3) if matrices else ()
    system = ensemble.Spins(
        S := rng.normal(size=(4, 3)),
        bonds=[(0, 1), (2, 1), (0, 1), (3, 0), (2, 3)],
        exchange=rng.normal(size=(5, *shape)),
        anisotropy=rng.normal(size=(4, *shape)),
        field=rng.normal(size=(4, 3)),
        torque=rng.normal(size=3),
        damping=0.7,
        temperature=0.4,
    )

    def energies(dt, dW):
        """After turning each spin by ψ."""
        psi = system.from_matrices(system.psi(system.matrices(np.array([S] * len(dW))), dt, dW))
        return system.energy(S + np.cross(psi, S) + np.cross(psi, np.cross(psi, S)) / 2)

    calm, kicks = np.zeros((1, 12)), small * np.eye(12)
    drift = (energies(small**2, calm) - energies(-(small**2), calm)) / (2 * small**2)
    noise = (energies(0, kicks) + energies(0, -kicks) - 2 * energies(0, calm)).sum() / (2 * small**2)
    assert system.energy_rate()(S[None]) == pytest.approx(drift + noise, rel=1e-5)
