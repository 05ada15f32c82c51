"""The energy midpoint rule: its known steps, what it keeps, and what it gains on the sphere."""

import json

import numpy as np
import pytest
from examples import increments, rossby_haurwitz
from helpers import ROOT
from known import array

import ensemble
from ensemble.paths.control import new_control
from ensemble.paths.direct import integrate_with
from ensemble.paths.path import Noise, follow
from ensemble.paths.steppers import Stepper
from ensemble.schemes import scheme_of
from ensemble.stepping.carry import EVALUATIONS

KNOWN = json.loads((ROOT / "tests/known_energy_midpoint.json").read_text())
SCHEME = "energy-midpoint"


def stepper(system, compiled=True, scheme=SCHEME):
    return Stepper(system, ensemble.Solver(), scheme_of(scheme), compiled=compiled)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("system", "case"), zip([ensemble.RigidBody(noise=0.5), ensemble.Zeitlin(4, noise=1)], KNOWN, strict=True)
)
def test_known_steps(system, case, compiled):
    final = integrate_with(stepper(system, compiled), case["h"], [case["dW"]])
    assert np.abs(final[0] - array(case["final"])).max() < 1e-13


def random_spins(count):
    spins = np.random.default_rng(1).normal(size=(count, 3))
    return spins / np.linalg.norm(spins, axis=1, keepdims=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda noise: ensemble.RigidBody(noise=noise),
        lambda noise: ensemble.Manakov(5, noise=noise),
        lambda noise: ensemble.Zeitlin(24, noise=noise),
        lambda noise: ensemble.Spins(random_spins(6), 6, anisotropy=-0.3, damping=noise, temperature=noise),
        lambda noise: ensemble.Spins(random_spins(64), (8, 8), field=[0, 1, 0], damping=noise, temperature=noise),
    ],
    ids=["body", "manakov", "zeitlin", "chain", "lattice"],
)
def test_kernels_agree_with_numpy_and_keep_a_quadratic_energy(make):
    noisy, calm, h = make(0.2), make(0.0), 2**-4
    dW = increments(noisy, h)
    assert (
        np.abs(integrate_with(stepper(noisy), h, dW) - integrate_with(stepper(noisy, False), h, dW)).max() < 1e-13
    )
    final = ensemble.integrate(calm, h, np.zeros((1, 200, 0)), scheme=SCHEME)
    assert np.abs(final - calm.initial).max() > 0.01
    assert calm.energy(final) == pytest.approx(calm.energy(calm.initial[None]), rel=1e-12)
    assert calm.spectrum(final) == pytest.approx(calm.spectrum(calm.initial[None]), abs=1e-13)


def after_a_day(flow, h, scheme, compiled=True):
    own = stepper(flow, compiled, scheme)
    carry, grid = own.start(range(1)), own.solver.grid(1.0, h, 0)
    paths = follow(own, grid, Noise.of_paths(0, h), carry, np.array([0, grid.steps]), new_control())
    return flow.unpack(paths.final[0]), carry.status(EVALUATIONS).item() / grid.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "h", "errors", "iterations"),
    [
        (rossby_haurwitz, 0.02, (0.35, 7.8e-3, 9.2e-4, 2.8e-5), (48, 12)),
        (rossby_haurwitz, 0.005, (0.034, 5.0e-4, 5.6e-5, 1.7e-6), (11, 7)),
        (
            lambda: ensemble.SphereFlow(64, 6 * ensemble.random_vorticity(64, 1, (2, 12)), 6.3),
            0.02,
            (0.062, 7.1e-3, 3.4e-3, 3.8e-3),
            (18, 18),
        ),
    ],
)
def test_errors_in_the_energy_norm_and_iterations_are_those_of_the_table(flow, h, errors, iterations):
    flow = flow()
    exact, _ = after_a_day(flow, 2e-4, "heun")
    for k, scheme in enumerate(["midpoint", SCHEME, "lie-heun", "heun"]):
        state, _ = after_a_day(flow, h, scheme)
        assert np.sqrt(flow.energy(state - exact) / flow.energy(exact)) == pytest.approx(errors[k], rel=0.05)
        if k < 2:
            assert after_a_day(flow, h, scheme, compiled=False)[1] == pytest.approx(iterations[k], rel=0.15)


def test_it_has_the_orders_of_the_midpoint_rule(client):
    body = ensemble.RigidBody(noise=0.5)
    strong = ensemble.run(ensemble.Convergence(body, 0.5, range(6, 10), 14, 400, scheme=SCHEME), client=client)
    assert strong.strong_order == pytest.approx(0.5, abs=0.06)
    study = ensemble.Convergence(
        body, 0.5, [5, 6, 7], 13, 1e6, estimator="multilevel", accuracy=0.02, scheme=SCHEME
    )
    assert ensemble.run(study, client=client).weak_order.item() == pytest.approx(1, abs=0.15)
