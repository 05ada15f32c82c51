"""The orders of the split step, as docs/method.md states them."""

import itertools
import math

import numpy as np
import pytest
from examples import SCHEMES, everything

import ensemble
from ensemble.schemes import scheme_of

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
MOVING = ensemble.random_vorticity(4, degrees=(1, 3))
TRANSPORT = [ensemble.from_harmonics(4, {(2, -1): 0.15}), ensemble.from_harmonics(4, {(1, 1): 0.15})]
NOISES = {"forcing": {"transport": ()}, "transport": {"transport": TRANSPORT, "forcing": 0}}
NOISES["both"] = {"transport": TRANSPORT}


def ladder(system, scheme, client, **settings):
    study = ensemble.Convergence(system, t_end=0.5, observables=["enstrophy"], scheme=scheme, **settings)
    return ensemble.run(study, client=client)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "damping", "order"), [*((scheme, 1, 2) for scheme in SCHEMES), ("composed-midpoint", 0, 4)]
)
def test_the_order_without_noise(scheme, damping, order, client):
    system = ensemble.SphereFlow(4, MOVING, rotation=1.5, viscosity=0.05 * damping, drag=0.1 * damping)
    result = ladder(system, scheme, client, levels=[4, 5, 6], reference=11, samples=1)
    assert result.strong_order == pytest.approx(order, abs=0.05)
    assert system.weak_order(scheme_of(scheme)) == order


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("noise", "order"), [("forcing", 1), ("both", 0.5)])
def test_the_strong_order(scheme, noise, order, client):
    system = everything(4, initial=MOVING, rotation=0.3, **NOISES[noise])
    result = ladder(system, scheme, client, levels=[7, 8, 9, 10], reference=14, samples=128)
    assert abs(result.strong_order - order) < 0.03 + 3 * result.strong_order_se < 0.15


def cubature(d):
    """Points and weights that give the moments of d standard normals up to the fifth."""
    axes = math.sqrt(3) * np.concatenate([np.eye(d), -np.eye(d)])
    pairs = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
    weights = [1 + (d * d - 7 * d) / 18] + [(4 - d) / 18] * len(axes) + [1 / 36] * len(pairs)
    return np.array([np.zeros(d), *axes, *pairs]), np.array(weights)


def second_moments(system, scheme, h, steps):
    """E c cᵀ after these steps, to O(h³). Only the signs of the transport's noises act."""
    points, weights = cubature(steps * system.noises)
    dW, count, means = math.sqrt(h) * points.reshape(len(points), steps, -1), len(system.transport), []
    for chosen in itertools.product([-1, 1], repeat=steps * count * (scheme == "composed-midpoint")):
        signs = np.ones(dW.shape)
        signs[..., : len(chosen) // steps] = np.reshape(chosen, (steps, -1))
        c = system.coordinates(ensemble.integrate(system, h, dW, scheme=scheme, signs=signs))
        means.append(c.T * weights @ c)
    return np.mean(means, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("noise", NOISES)
def test_the_weak_order_from_one_step_against_two_halves(scheme, noise):
    system = everything(4, initial=MOVING, **NOISES[noise])
    gaps = [
        np.linalg.norm(second_moments(system, scheme, h, 1) - second_moments(system, scheme, h / 2, 2))
        for h in (2**-10, 2**-11)
    ]
    order = 2 if noise == "forcing" or (noise, scheme) == ("transport", "composed-midpoint") else 1
    assert math.log2(gaps[0] / gaps[1]) - 1 == pytest.approx(order, abs=0.05)
    assert system.weak_order(scheme_of(scheme)) <= order


@pytest.mark.parametrize(("noise", "order"), [("forcing", 1), ("transport", 0.5)])
def test_a_ladder_from_rest_has_an_order(noise, order, client):
    system = everything(4, **NOISES[noise])
    result = ladder(system, "midpoint", client, levels=[6, 7, 8], reference=11, samples=64)
    assert "strong_left_out" not in result
    assert abs(result.strong_order - order) < 0.05 + 3 * result.strong_order_se < 0.3


def test_a_forced_flow_whose_paths_have_come_apart_is_saturated(client):
    system = ensemble.SphereFlow(8, drag=0.01, forcing=0.02, forcing_degrees=(3, 4))
    study = ensemble.Convergence(system, t_end=100, levels=[3, 4, 5], reference=6, samples=8)
    assert (ensemble.run(study, client=client).strong_left_out == 4).all()
