"""Spin lattices: the step, the energy, and what is refused."""

import dataclasses
import json
import pickle

import numpy as np
import pytest

import ensemble
from ensemble import InputError, Spins
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper
from ensemble.schemes import BUILT_IN
from ensemble.simd import compiler

BATH = {"damping": 0.3, "temperature": 0.5}


def scattered(spins, seed=0):
    """Spins of unequal lengths."""
    return 0.6 * np.random.default_rng(seed).normal(size=(spins, 3))


def disordered(spins, count, matrices, **sites):
    rng, shape = np.random.default_rng(1), (3, 3) if matrices else ()
    return Spins(
        scattered(spins),
        exchange=0.4 * rng.normal(size=(count, *shape)),
        anisotropy=0.4 * rng.normal(size=(spins, *shape)),
        field=rng.normal(size=(spins, 3)),
        **sites,
        **BATH,
    )


def random_bonds(spins, count):
    rng = np.random.default_rng(2)
    i = rng.integers(spins, size=count)
    return np.stack([i, (i + rng.integers(1, spins, size=count)) % spins], axis=1)


def assert_kernel_is_numpy(system, scheme="midpoint"):
    dW = np.random.default_rng(3).normal(size=(3, 3, system.noises)) / 8
    ours, plain = (
        integrate_with(Stepper(system, ensemble.Solver(), BUILT_IN[scheme], compiled=compiled), 2**-6, dW)
        for compiled in (True, False)
    )
    assert np.abs(ours - system.initial).max() > 1e-3
    np.testing.assert_allclose(ours, plain, rtol=0, atol=1e-13)


def test_known_steps():
    system = Spins(
        [[0.6, 0, 0.8], [0, 1, 0], [2 / 3, -1 / 3, 2 / 3]],
        bonds=[[0, 1], [1, 2]],
        exchange=[[-1.0, 0.3, 0.0], [-0.3, -1.0, 0.0], [0.0, 0.0, -1.2]],
        anisotropy=0.4,
        field=[0.1, 0, 0.5],
        damping=0.2,
        temperature=0.7,
    )
    dW = [
        [-0.095, 0.116, 0.206, -0.051, -0.038, 0.171, -0.218, -0.379, 0.099],
        [1.5, -0.48, -0.204, -0.117, -0.298, -0.373, 0.009, 0.224, -0.058],
        [-0.186, 0.096, 0.179, -0.075, 0.136, 0.261, -0.052, -0.203, 0.087],
    ]
    final = [
        [0.3309617045063481, -0.12961795632810097, 0.9346997034061686],
        [0.47942535471696257, 0.848645797484435, -0.22349863459654956],
        [0.4335347899786675, -0.02855142302657469, 0.9006844076152923],
    ]
    np.testing.assert_allclose(ensemble.integrate(system, 0.0625, [dW])[0], final, rtol=0, atol=1e-12)


GRAPHS = {
    "three": (3, 3, {"lattice": 3}),
    "cube": (70, 210, {"lattice": (5, 2, 7)}),
    "sheet": (70, 140, {"lattice": (7, 1, 10)}),
    "ring": (70, 70, {"lattice": (70,)}),
    "star": (70, 69, {"bonds": [(0, k) for k in range(1, 70)]}),
    "tangle": (70, 900, {"bonds": random_bonds(70, 900)}),
    "free": (70, 0, {}),
}


@pytest.mark.parametrize("matrices", [False, True])
@pytest.mark.parametrize("graph", GRAPHS)
def test_kernel_on_any_graph(graph, matrices):
    spins, bonds, sites = GRAPHS[graph]
    assert_kernel_is_numpy(disordered(spins, bonds, matrices, **sites))


@pytest.mark.parametrize("scheme", ["composed-midpoint", "heun", "lie-heun"])
@pytest.mark.parametrize("graph", [pytest.param("three", marks=pytest.mark.slow), "cube"])
def test_kernel_of_other_schemes(graph, scheme):
    spins, bonds, sites = GRAPHS[graph]
    assert_kernel_is_numpy(disordered(spins, bonds, False, **sites), scheme)


@pytest.mark.slow
@pytest.mark.parametrize("lattice", [(1,), (2, 2), (8, 8), (65,), (32, 32), (13, 11), (6, 5, 7)])
@pytest.mark.parametrize("bath", [{}, BATH])
def test_kernel_on_uniform_lattices(lattice, bath):
    exchange = np.random.default_rng(4).normal(size=(len(lattice), 3, 3)) / 2
    initial = scattered(np.prod(lattice))
    assert_kernel_is_numpy(Spins(initial, lattice, exchange=exchange, anisotropy=0.3, field=[1, 0, 2], **bath))


def test_energy_and_its_gradient():
    system = disordered(6, 12, True, lattice=(2, 3))
    S, J, D, B = system.initial, system.exchange, system.anisotropy, system.field
    pairs = [(0, 3), (1, 4), (2, 5), (3, 0), (4, 1), (5, 2), (0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3)]
    energy = sum(S[i] @ J[k] @ S[j] for k, (i, j) in enumerate(pairs))
    energy += sum(S[i] @ D[i] @ S[i] - B[i] @ S[i] for i in range(6))
    assert system.energy(S[None])[0] == pytest.approx(energy, abs=1e-13)

    steps = np.eye(18).reshape(18, 6, 3)  # central differences are exact for a quadratic
    gradient = (system.energy(S + steps) - system.energy(S - steps)).reshape(1, 6, 3) / 2
    psi = dataclasses.replace(system, damping=0).psi(system.matrices(S[None]), 1.0, np.zeros((1, 0)))
    np.testing.assert_allclose(psi, system.matrices(gradient), atol=1e-13)


def test_short_sides_and_shapes_of_three():
    assert Spins(lattice=(1, 1)).pairs.shape == (0, 2)
    assert Spins(lattice=(1, 2)).pairs.tolist() == [[0, 1], [1, 0]]

    def energy(**terms):
        system = Spins(lattice=3, **terms)
        return system.energy(system.initial[None])[0]

    assert energy(exchange=[1, 2, 4]) == 7
    assert energy(exchange=np.diag([1, 2, 4])) == 12
    assert energy(exchange=0, anisotropy=[1, 2, 4]) == 7
    assert energy(exchange=0, field=[1, 2, 4]) == -12


def test_lengths_are_kept_and_vacancies_stay():
    initial = scattered(70) * (np.arange(70) % 9 > 0)[:, None]
    system = Spins(initial, (7, 10), **BATH)
    final = ensemble.integrate(system, 2**-6, np.random.default_rng(5).normal(size=(1, 2000, 210)) / 8)[0]
    np.testing.assert_allclose(np.linalg.norm(final, axis=1), np.linalg.norm(initial, axis=1), rtol=5e-14)


def test_too_large_a_step_fails_aloud():
    with pytest.raises(ensemble.ConvergenceError, match="too large"):
        ensemble.integrate(Spins(scattered(70), (7, 10), exchange=-40, **BATH), 0.5, np.zeros((1, 1, 210)))


def test_changed_values_compile_nothing(monkeypatch):
    system, dW, written = Spins(lattice=(7, 10), **BATH), np.zeros((1, 1, 210)), []
    ensemble.integrate(system, 0.01, dW)
    monkeypatch.setattr(compiler, "_written", lambda *arguments: written.append(arguments))
    changes = {"temperature": 2, "exchange": np.arange(140) / 99, "field": scattered(70), "anisotropy": 1}
    ensemble.integrate(dataclasses.replace(system, lattice=(10, 7), **changes), 0.01, dW)
    assert not written


def test_replacing_and_pickling():
    system = pickle.loads(pickle.dumps(Spins(lattice=(300, 300), field=[0, 1, 0])))
    assert len(pickle.dumps(system)) < 2000
    assert dataclasses.replace(system, lattice=4) == Spins(lattice=(4,), field=[0, 1, 0])
    large = disordered(900, 1800, True, bonds=random_bonds(900, 1800))
    assert len(json.dumps(large.describe())) < 2000
    assert pickle.loads(pickle.dumps(large)) == dataclasses.replace(large)
    assert large != dataclasses.replace(large, bonds=large.bonds[:, ::-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "how many spins"),
        ({"lattice": (2, 2), "bonds": [(0, 1)]}, "either lattice or bonds"),
        ({"lattice": (2, 2, 2, 2)}, "one to three sides"),
        ({"lattice": "4x4"}, "one to three sides"),
        ({"lattice": (4, 0)}, "side of the lattice"),
        ({"lattice": (4, 2.5)}, "whole number"),
        ({"lattice": (10**5, 10**5, 10**5)}, "above the limit"),
        ({"lattice": 4, "initial": [[0, 0, 1]] * 5}, "initial has 5 spins"),
        ({"initial": [0, 0, 1]}, "one spin as"),
        ({"initial": np.zeros((2, 3))}, "zero everywhere"),
        ({"bonds": [0, 1]}, "pairs"),
        ({"bonds": [(0, 1), (2, 2)]}, r"bonds\[1\].*itself"),
        ({"bonds": [(0, -1)]}, "from 0"),
        ({"bonds": [(0, 1.5)]}, "whole numbers"),
        ({"bonds": [(0, 10**12)]}, "limit"),
        ({"bonds": [(1, 2)], "initial": np.ones((2, 3))}, "initial has 2 spins"),
        ({"lattice": 4, "exchange": [1, 2, 3]}, "exchange.*np.diag"),
        ({"lattice": 4, "exchange": np.nan}, "exchange must be finite"),
        ({"lattice": 4, "anisotropy": np.ones((4, 3))}, "anisotropy.*per site"),
        ({"lattice": 4, "field": 2}, "field needs a direction"),
        ({"lattice": 4, "field": np.ones(4)}, "field must be"),
        ({"lattice": 4, "damping": -1}, "damping cannot be negative"),
        ({"lattice": 4, "temperature": "hot"}, "temperature must be a number"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        Spins(**arguments)


def test_bonds_that_may_count_from_one_are_pointed_out():
    with pytest.warns(ensemble.EnsembleWarning, match="count from 0, so these are 4 spins"):
        ensemble.Spins(bonds=[(1, 2), (2, 3), (3, 1)])


@pytest.mark.parametrize("scheme", ["midpoint", "energy-midpoint"])
@pytest.mark.parametrize(
    ("h", "terms", "iterations"),
    [
        (2**-7, {"damping": 0.1, "temperature": 0.4}, 7),
        (2**-4, {"damping": 0.5, "temperature": 0.6}, 13),
        (0.9, {"damping": 0.1, "temperature": 0.5, "exchange": 0, "field": [0, 0, 20]}, 100),  # a turn of 18
    ],
)
def test_a_lattice_converges_in_few_iterations_and_keeps_its_lengths(h, terms, iterations, scheme):
    system, solver = Spins(lattice=(32, 32), **terms), ensemble.Solver(max_sweeps=iterations, clipping=None)
    dW = np.random.default_rng(5).normal(size=(1, 100, system.noises)) * np.sqrt(h)
    lengths = np.linalg.norm(ensemble.integrate(system, h, dW, solver, scheme=scheme), axis=-1)
    rounding = 2**-52 * (1 + h * np.abs(system.field).max() / 2)  # of a step: y's is multiplied by Ψ/2
    assert np.abs(lengths - 1).max() < 5 * rounding * np.sqrt(100)
    assert abs(np.mean(lengths - 1)) < 5 * lengths.std() / 32 + 2**-53
