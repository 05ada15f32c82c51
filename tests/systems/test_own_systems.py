import math
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import contents, random_element, small_ladder, small_paths

import ensemble
from ensemble import LiePoisson, Linear, Quadratic
from ensemble.geometry.algebras import Algebra
from ensemble.systems import tabulation


def imitation(system, wrap=lambda gradient: gradient):
    """A built-in system from its gradients, ∇H = Ψ* = −Ψ."""

    def gradient(dt, kick):
        return wrap(lambda X: -system.psi(X, dt, np.broadcast_to(kick, (len(X), system.noises))))

    noises = [gradient(0, unit) for unit in np.eye(system.noises)]
    return LiePoisson(
        str(system.packing.algebra), system.matrices(system.initial[None])[0], gradient(1, 0), noises
    )


def increments(system, steps=4):
    return np.random.default_rng(0).normal(size=(3, steps, system.noises)) / 6


@pytest.mark.parametrize(
    ("system", "wrap"),
    [
        *(
            (s, lambda f: f)
            for s in (ensemble.RigidBody(), ensemble.Manakov(4), ensemble.PointVortices(), ensemble.Zeitlin(4))
        ),
        (ensemble.RigidBody(noise_kind="transport"), Quadratic),
        (ensemble.Zeitlin(4), Quadratic),
    ],
)
def test_it_reproduces_the_built_in_systems(system, wrap):
    own, dW = imitation(system, wrap), increments(system)
    assert own.compiled == (wrap is Quadratic)
    wanted = system.matrices(ensemble.integrate(system, 2**-5, dW))
    assert np.abs(ensemble.integrate(own, 2**-5, dW) - wanted).max() < 1e-13


def test_the_gradient_is_applied_literally():
    inertia = np.zeros((4, 4))
    inertia[np.triu_indices(4, 1)] = 1 / np.arange(1, 7)
    top = ensemble.Manakov(4, noise=0)
    own = LiePoisson("so(4)", top.initial, lambda X: X * (inertia + inertia.T), [])
    wanted = ensemble.integrate(top, 0.1, np.zeros((1, 9, 6)))
    assert ensemble.integrate(own, 0.1, np.zeros((1, 9, 0))) == pytest.approx(wanted, abs=1e-14)


@pytest.mark.parametrize(("algebra", "copies"), [("sp(2)", ()), ("su(3)", (2,)), ("so(4)", (3,)), ("su(2)", (5,))])
def test_declared_gradients_run_compiled_with_the_same_result(algebra, copies):
    generator = np.random.default_rng(1)
    X, A, B = (random_element(algebra, generator, copies) for _ in range(3))

    def drift(Y):
        neighbours = np.roll(Y, 1, axis=1) + np.roll(Y, -1, axis=1) if copies else 0
        return Algebra.named(algebra).project(A @ Y @ A) + B + neighbours

    def kick(Y):
        return Algebra.named(algebra).project(B @ Y @ B)

    plain = LiePoisson(algebra, X, drift, [lambda Y: 0 * Y + A, kick])
    declared = LiePoisson(algebra, X, Quadratic(drift), [Linear(A), Quadratic(kick)])
    final = ensemble.integrate(declared, 2**-5, increments(plain))
    assert declared.compiled
    assert np.abs(final - ensemble.integrate(plain, 2**-5, increments(plain))).max() < 1e-13
    assert np.abs(declared.spectrum(final) - declared.spectrum(X[None])).max() < 1e-14
    slope = (declared.energy((X + 1e-6 * A)[None]) - declared.energy((X - 1e-6 * A)[None])) / 2e-6
    assert slope == pytest.approx(np.vdot(drift(X[None]), A).real, abs=1e-8)


@pytest.mark.parametrize(("name", "dimension"), [("so(5)", 10), ("su(4)", 15), ("sp(3)", 21), ("sp(1)", 3)])
def test_coordinates_are_orthonormal(name, dimension):
    X = np.array([random_element(name, np.random.default_rng(k)) for k in range(30)])
    c = Algebra.named(name).coordinates(X)
    assert c.shape == (30, dimension)
    assert c @ c.T == pytest.approx(np.einsum("aij,bij->ab", X.conj(), X).real, abs=1e-13)


X3 = random_element("su(3)", np.random.default_rng(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sl(3)", X3, lambda X: X, []), "algebra must be like"),
        (("so(3)", X3, lambda X: X, []), "not real"),
        (("su(4)", X3, lambda X: X, []), r"shape \(4, 4\)"),
        (("su(3)", X3 + 1, lambda X: X, []), "initial .* skew-Hermitian"),
        (("sp(2)", random_element("su(4)", np.random.default_rng(3)), lambda X: X, []), "symplectic"),
        (("su(3)", X3, lambda X: X @ X, []), "gradient .* skew-Hermitian"),
        (("su(3)", X3, lambda X: X, [lambda X: 1j * X @ X]), r"noise_gradients\[0\] .* traceless"),
        (("su(3)", X3, lambda X: X[0], []), "shape"),
        (("su(3)", X3, lambda X: X * math.nan, []), "finite"),
        (("su(3)", X3, lambda X: X, lambda X: X), "list"),
        (("su(3)", X3, Quadratic(lambda X: X * abs(X[:, :1, :1])), []), "not linear"),
        (("su(3)", X3, Linear(np.zeros((2, 2))), []), "shape"),
        (("su(3)", X3, lambda X: X, [], lambda X: X), "hamiltonian"),
    ],
)
def test_defects_are_named_up_front(arguments, message):
    with pytest.raises(ValueError, match=message):
        LiePoisson(*arguments)


def test_energy_needs_a_hamiltonian():
    with pytest.raises(ValueError, match="hamiltonian"):
        small_ladder(LiePoisson("su(3)", X3, lambda X: X, []), observables=["energy"])


@pytest.mark.parametrize(
    "make",
    [small_ladder, small_paths, lambda s, **k: small_ladder(s, estimator="multilevel", **k)],
    ids=["plain", "paths", "multilevel"],
)
def test_numpy_functions_run_in_every_kind_of_study_on_the_same_noise(make, client):
    body = ensemble.RigidBody(noise=0.5)
    own = ensemble.run(make(imitation(body), samples=40, observables={"x": lambda X: X[:, 2, 1]}), client=client)
    built_in = ensemble.run(make(body, samples=40, observables={"x": lambda x: x[:, 0]}), client=client)
    for name in {"weak_error", "weak_error_se", "strong_error", "strong_error_max", "observed"} & set(own):
        xr.testing.assert_allclose(own[name], built_in[name], rtol=0, atol=1e-13)


def test_a_store_tells_functions_by_their_values_and_holds_no_code(tmp_path, client):
    def study(gradient, threshold=0.1):
        system = LiePoisson("su(3)", X3, gradient, [lambda X: 0.2 * X.real])
        return small_ladder(system, samples=8, observables={"high": lambda X: X[:, 0, 1].real > threshold})

    def secret_gradient(X):
        return X.real

    first = ensemble.run(study(secret_gradient), tmp_path, client=client)
    before = contents(tmp_path)
    assert not any(b"secret_gradient" in content for content in before.values())
    with pytest.raises(ValueError, match=r"system\.gradient"):
        ensemble.run(study(lambda X: 1.0000001 * X.real), tmp_path, client=client)
    with pytest.raises(ValueError, match="high"):
        ensemble.run(study(secret_gradient, 0.15), tmp_path, client=client)
    assert contents(tmp_path) == before
    xr.testing.assert_identical(
        ensemble.run(study(lambda X: (X + X.conj()).real / 2), tmp_path, client=client), first
    )


def test_a_quadratic_that_is_no_gradient_is_pointed_out_once():
    chain = random_element("su(2)", np.random.default_rng(0), (4,))
    with pytest.warns(ensemble.EnsembleWarning, match=r"noise_gradients\[0\] .* not symmetric") as caught:
        LiePoisson("su(2)", chain, lambda X: X, [Quadratic(lambda X: np.roll(X, 1, axis=1))]).refreshed()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_hamiltonian_that_does_not_fit_is_pointed_out_once():
    def energy(X):
        return (X.real**2).sum(axis=(1, 2))

    with pytest.warns(ensemble.EnsembleWarning, match="are 2 times") as caught:
        LiePoisson("su(3)", X3, lambda X: X.real, [], energy).refreshed().refreshed()
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):  # Casimirs and constants change no path
        LiePoisson("su(3)", X3, Quadratic(lambda X: 2 * X.real + 5 * X), [], lambda X: energy(X) + 1e6)
        LiePoisson("su(3)", X3, Quadratic(lambda X: X), [], lambda X: (abs(X) ** 2).sum(axis=(1, 2)))


@pytest.mark.parametrize("density", [0, 1e-5, 3e-3, 0.5])
def test_a_sparse_map_is_tabulated_from_few_calls(density):
    generator, calls = np.random.default_rng(0), []
    A = generator.normal(size=(700, 700)) * (generator.random((700, 700)) < density)
    rows, columns, values = tabulation.entries(lambda x: calls.append(len(x)) or x @ A.T, 700)
    assert [columns.tolist(), rows.tolist()] == [index.tolist() for index in np.nonzero(A.T)]
    assert (values == A[rows, columns]).all()
    assert density > 0.1 or sum(calls) < 350
