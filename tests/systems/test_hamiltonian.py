import dataclasses
import math

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from helpers import random_element, small_paths

import ensemble
from ensemble import Hamiltonian, LiePoisson, integrate
from ensemble.autodiff import graph, kernels
from ensemble.geometry.algebras import Algebra
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper


def unit_spins(count):
    S = np.random.default_rng(0).normal(size=(count, 3))
    return S / np.linalg.norm(S, axis=1, keepdims=True)


def ring_energy(S):
    d = (S * np.roll(S, 1, axis=0)).sum(axis=1)
    return np.sum(-d + 0.3 * d**2) + 0.2 * np.sum(S**4)


def ring(count, **bath):
    return Hamiltonian("spins", unit_spins(count), ring_energy, [lambda S: 0.1 * np.sum(S[:, 2] ** 2)], **bath)


def increments(system, steps=3):
    return np.random.default_rng(0).normal(size=(3, steps, system.noises)) / 8


def in_numpy(system, h, dW):
    return integrate_with(Stepper(system, ensemble.Solver(), compiled=False), h, dW)


@pytest.mark.parametrize(
    ("name", "copies"),
    [
        ("so(3)", ()),
        ("su(2)", (2,)),
        ("su(3)", ()),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [("so(4)", (2,)), ("sp(2)", ()), ("sp(1)", ())]),
        *(pytest.param(name, (), marks=pytest.mark.slow) for name in ["su(16)", "su(24)", "so(32)"]),
    ],
)
def test_it_takes_the_steps_of_lie_poisson(name, copies):
    generator, project = np.random.default_rng(1), Algebra.named(name).project
    X, A = (random_element(name, generator, copies) for _ in range(2))
    M = generator.normal(size=X.shape)  # outside the algebra, so that gradients need projecting

    def energy(X):
        return np.sum(M * abs(X) ** 4) + np.sum(np.cos(M + X.real + 2 * X.imag))

    def gradient(X):
        return project(4 * M * abs(X) ** 2 * X - (1 + 2j) * np.sin(M + X.real + 2 * X.imag))

    own = Hamiltonian(name, X, energy, [lambda X: np.vdot(A, X).real, lambda X: np.sum(M * X.real**2) / 8])
    plain = LiePoisson(name, X, gradient, [ensemble.Linear(A), lambda X: project(M * X.real / 4)])
    dW = increments(own)
    assert np.abs(integrate(own, 2**-7, dW) - integrate(plain, 2**-7, dW)).max() < 1e-12
    assert own.dims == plain.dims


def test_vortices_written_as_a_hamiltonian_are_the_built_in_ones():
    built_in, (i, j) = ensemble.PointVortices([1, -2, 0.5, 1]), np.triu_indices(4, 1)
    strengths = np.array(built_in.strengths)

    def energy(x):
        u = x / np.linalg.norm(x, axis=1, keepdims=True)
        return -np.sum(strengths[i] * strengths[j] * np.log(1 - (u @ u.T)[i, j])) / (4 * np.pi)

    unit = dataclasses.replace(built_in, strengths=None)
    noises = [lambda x, k=k: 0.05 * np.sum(x[:, k] ** 2) for k in range(3)]
    assert Hamiltonian("spins", unit.initial, energy).energy(unit.probes) == pytest.approx(
        built_in.energy(unit.probes)
    )
    strengths[:] = 1
    own, dW = Hamiltonian("spins", unit.initial, energy, noises), increments(unit)
    assert np.abs(integrate(own, 2**-5, dW) - integrate(unit, 2**-5, dW)).max() < 1e-12


@pytest.mark.parametrize("scheme", ["midpoint", pytest.param("composed-midpoint", marks=pytest.mark.slow)])
def test_a_looped_tape_gives_the_steps_of_written_code_and_of_numpy(scheme, monkeypatch):
    system = ring(3, damping=0.2, temperature=0.5)
    dW = increments(system)
    signs = {"signs": np.sign(dW[::-1])} if scheme != "midpoint" else {}
    written = integrate(system, 2**-5, dW, scheme=scheme, **signs)
    monkeypatch.setattr(kernels, "_WRITTEN_OUT", 0)
    looped = system.refreshed()
    assert isinstance(looped.compiled_field.options[0], kernels.Looped)
    assert np.abs(integrate(looped, 2**-5, dW, scheme=scheme, **signs) - written).max() < 1e-13
    if not signs:
        assert np.abs(in_numpy(system, 2**-5, dW) - written).max() < 1e-13


@pytest.mark.slow
def test_a_large_ring_with_a_noise_for_each_spin():
    noises = [lambda S, k=k: 0.3 * S[k, 2] ** 2 for k in range(640)]
    J = np.roll(np.eye(640), 1, axis=0)
    dense = Hamiltonian("spins", unit_spins(640), lambda S: np.sum(S * (J @ S)), noises)
    rolled = dataclasses.replace(dense, hamiltonian=lambda S: np.sum(S * np.roll(S, 1, axis=0)))
    dW = increments(dense, 2)
    assert np.abs(integrate(dense, 2**-5, dW) - in_numpy(rolled, 2**-5, dW)).max() < 1e-13
    assert len(repr(dense)) < 200
    assert len(repr(dense.describe())) < 2000


@pytest.mark.parametrize("large", [False, True])
def test_constants_are_data(large, monkeypatch):
    if large:
        monkeypatch.setattr(graph, "_LARGE", 0)

    def made(a, b, power, damping):
        def energy(S):
            return (
                a * S[0, 0] * S[1, 1]
                + b * (2 + S[0, 2]) ** power
                - np.array([a, b, 1]) @ S[1]
                + (S[0, 1] + a) ** 2
            )

        return Hamiltonian("spins", unit_spins(2), energy, [lambda S: b * S[0, 0]], damping, 0.5)

    systems = [
        made(*values) for values in [(0.3, 0.7, 1.3, 0.1), (0, 1, 2.0, 1), (1.0, 1.0, 0.0, 2), (-2, 0.0, 1.0, 3)]
    ]
    assert len({system.compiled_field.options for system in systems}) == 1
    for system in systems:
        dW = increments(system) / 4
        assert np.abs(integrate(system, 2**-7, dW) - in_numpy(system, 2**-7, dW)).max() < 1e-13


def test_a_run_follows_a_changed_constant_and_a_store_notices(tmp_path, client):
    field = np.array([0, 0, 1.0])
    study = small_paths(Hamiltonian("spins", [1, 0, 0], lambda S: -field @ S), samples=1, observables=["energy"])
    first = ensemble.run(study, tmp_path, client=client)
    field[:] = [2, 0, 0]
    assert ensemble.run(study, client=client).observed.values == pytest.approx(-2)
    with pytest.raises(ensemble.InputError, match=r"system\.hamiltonian"):
        ensemble.run(study, tmp_path, client=client)
    field[:] = [0, 0, 1]
    xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), first)


def test_energy_sees_the_function_that_a_run_would(tmp_path):
    J, file = 1, tmp_path / "field"
    file.write_text("0")
    spin = Hamiltonian("spins", [0.6, 0, 0.8], lambda S: J * S[2] ** 2 + float(file.read_text()) * S[0])
    of_a_run = spin.refreshed()
    J = 2
    assert spin.energy(spin.initial[None]) == pytest.approx(1.28)
    file.write_text("1")
    assert spin.energy(spin.initial[None]) == pytest.approx(1.88)
    assert of_a_run.energy(spin.initial[None]) == pytest.approx(0.64)


def test_workers_get_the_record_and_never_call_the_function():
    allowed = [True]

    def energy(S):
        assert allowed
        return ring_energy(S)

    system = Hamiltonian("spins", unit_spins(3), energy)
    allowed.clear()
    copy = cloudpickle.loads(cloudpickle.dumps(system))
    assert copy == system
    assert copy.compiled_field.options == system.compiled_field.options
    assert copy.energy(system.probes[:3]) == pytest.approx([ring_energy(S) for S in system.probes[:3]])
    assert repr(copy).startswith("Hamiltonian(algebra='spins'")


def test_a_damped_spin_turns_into_the_field():
    B, damping, t = 1.5, 0.3, 1.0
    spin = Hamiltonian("spins", [1, 0, 0], lambda S: -B * S[2], damping=damping)
    exact = np.array([math.cos(B * t), -math.sin(B * t), math.sinh(damping * B * t)]) / math.cosh(damping * B * t)
    assert integrate(spin, t / 2048, np.zeros((1, 2048, 0)))[0] == pytest.approx(exact, abs=1e-6)


def test_the_noises_of_the_bath_come_last_in_the_order_of_the_coordinates():
    X = random_element("sp(2)", np.random.default_rng(0), (2,))
    system = Hamiltonian("sp(2)", X, lambda X: X[0, 0, 1].real, [lambda X: 0.0], damping=2, temperature=2.25)
    psi = system.psi(np.repeat(X[None], 21, axis=0), 0.0, np.eye(21))
    assert system.coordinates(psi) == pytest.approx(3 * np.eye(21, 20, -1), abs=1e-14)
    spins = ring(2, damping=2, temperature=2.25)
    psi = spins.psi(spins.matrices(spins.probes[:7]), 0.0, np.eye(7))
    assert spins.packing.pack(psi)[1:] == pytest.approx(3 * np.eye(6))
    assert [ring(2, damping=1).noises, ring(2, temperature=1).noises] == [1, 1]


def settled(system, observable, t_end, h, samples):
    """The mean at the end, and its standard error."""
    study = ensemble.Trajectories(
        system, t_end=t_end, h=h, samples=samples, save_every=round(t_end / h), observables={"it": observable}
    )
    values = ensemble.run(study, workers=1).observed.isel(time=-1).values.ravel()
    return values.mean(), values.std() / math.sqrt(samples)


@pytest.mark.slow
@pytest.mark.parametrize(("temperature", "exact"), [(1 / 8, 0.24731), (1 / 2, 0.54432)])
def test_su3_reaches_the_gibbs_law(temperature, exact):
    def energy(X):
        return (X[0, 0] + X[2, 2]).imag + 2 / 3

    X = 1j * (np.full((3, 3), 1 / 3) - np.eye(3) / 3)
    system = Hamiltonian("su(3)", X, energy, damping=1, temperature=temperature)
    mean, error = settled(system, "energy", 8, 2**-7, 2000)
    assert abs(mean - exact) < 4 * error < 0.03


@pytest.mark.slow
def test_an_open_chain_reaches_the_gibbs_law():
    system = Hamiltonian("spins", unit_spins(4), lambda S: -np.sum(S[1:] * S[:-1]), damping=1, temperature=0.5)
    mean, error = settled(system, "energy", 8, 2**-8, 2000)
    assert abs(-mean / 3 - (1 / math.tanh(2) - 1 / 2)) < 4 * error / 3 < 0.03


@pytest.mark.slow
def test_noises_that_do_not_commute_give_strong_order_one_half():
    noises = [lambda S: 0.5 * np.sum(S[:, 2] ** 2), lambda S: 0.5 * np.sum(np.sin(S[:, 0]))]
    system = Hamiltonian("spins", unit_spins(3), ring_energy, noises)
    ladder = ensemble.run(
        ensemble.Convergence(system, t_end=0.25, levels=range(7, 11), reference=15, samples=400), workers=1
    )
    assert ladder.strong_order.item() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("spin", [0, 0, 1], np.sum), '"spins", or like'),
        (("spins", [0, 1], np.sum), "shape"),
        (("su(2)", [0, 0, 1], np.sum), "shape"),
        (("spins", [0, 0, 1], np.sum, np.sum), "list"),
        (("spins", [0, 0, 1], np.sum, [np.sum, np.sin]), r"noise_hamiltonians\[1\]"),
        (("spins", [0, 0, 1], np.sum, [], -1), "damping"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ensemble.InputError, match=message):
        Hamiltonian(*arguments)
