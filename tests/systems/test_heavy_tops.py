"""Heavy tops, and users' Hamiltonians on semidirect products."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.special
from helpers import random_element, solve

import ensemble
from ensemble import Hamiltonian, HeavyTop, InputError
from ensemble.geometry.algebras import Algebra
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper
from ensemble.results.trajectories.tables import csv_rows, tables
from ensemble.schemes import BUILT_IN

START = [[0.3, 0.2, 1.0], [0.6, 0.0, 0.8]]
pytestmark = pytest.mark.filterwarnings("ignore:Clipping", "ignore:Step")


def top_energy(state):
    return (state[0] ** 2 * [0.5, 1, 2]).sum() / 2 + state[1, 2]


def own_top(**changes):
    noises = [lambda state: 0.4 * state[0, 0] + 0.2 * state[1, 1]]
    return dataclasses.replace(Hamiltonian("se(3)", START, top_energy, noises), **changes)


def on_matrices(name, noise=0.3):
    """H₀ = ½ ⟨M, D M + M D⟩ + ⟨A, C⟩ + ¼ ⟨M, C⟩², with the noise ⟨A, M⟩; and D and A."""
    algebra, rng = Algebra.named(name), np.random.default_rng(2)
    M, C, A = (X / np.linalg.norm(X) for X in random_element(name, rng, (3,)))
    D = np.diag(np.resize(np.arange(1.0, algebra.n + 1), algebra.order))

    def inner(X, Y):
        return (X.conj() * Y).sum().real

    def energy(state):
        return inner(state[0], D @ state[0] + state[0] @ D) / 2 + inner(A, state[1]) + inner(*state) ** 2 / 4

    noises = [lambda state: noise * inner(A, state[0])] if noise else []
    return Hamiltonian(f"semidirect {name}", [M, C], energy, noises), D, A


def without_noise(system, t_end, steps, **options):
    return ensemble.integrate(system, t_end / steps, np.zeros((1, steps, 0)), **options)[0]


def test_the_known_steps():
    final = ensemble.integrate(own_top(), 0.0625, [[[-0.023], [-0.055], [-0.321]]])[0]
    known = [
        [0.35091836736769555, -0.15215419763537813, 0.9529426459183423],
        [0.5432955388284205, -0.3157128768362617, 0.7779173072305999],
    ]
    np.testing.assert_allclose(final, known, rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", ["so(3)", "su(2)", "su(3)", "so(4)", "sp(2)"])
def test_matrices_follow_the_equation(name):
    system, D, A = on_matrices(name, noise=0)

    def velocity(t, y):
        M, C = y.reshape(system.initial.shape)
        coupling = np.vdot(M, C).real / 2
        P, B = -Algebra.named(name).project(D @ M + M @ D + coupling * C), -(A + coupling * M)
        return np.ravel([P @ M - M @ P + B @ C - C @ B, P @ C - C @ P])

    exact = scipy.integrate.solve_ivp(velocity, (0, 1), system.initial.ravel(), rtol=1e-11, atol=1e-12).y[:, -1]
    final = without_noise(system, 1, 512, scheme="composed-midpoint")
    np.testing.assert_allclose(final.ravel(), exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["quadratic", "transport"])
def test_the_built_in_top_is_that_of_its_hamiltonians_and_without_weight_a_rigid_body(kind):
    top = HeavyTop((2, 1, 0.5), 2, (0, 0, 0.5), 0.3, START, kind)
    power = 2 if kind == "quadratic" else 1
    noises = [lambda state, k=k: 0.3 * state[0, k] ** power / power for k in range(3)]
    dW = np.random.default_rng(0).normal(0, 0.1, (3, 20, 3))
    final = ensemble.integrate(top, 0.01, dW)
    np.testing.assert_allclose(ensemble.integrate(own_top(noise_hamiltonians=noises), 0.01, dW), final, atol=1e-14)
    free = ensemble.integrate(dataclasses.replace(top, weight=0), 0.01, dW)[:, 0]
    body = ensemble.RigidBody(top.inertia, 0.3, START[0], kind)
    np.testing.assert_allclose(free, ensemble.integrate(body, 0.01, dW), atol=1e-14)


@pytest.mark.parametrize("scheme", BUILT_IN)
@pytest.mark.parametrize("make", [HeavyTop, own_top])
def test_each_kernel_is_the_step_in_numpy(make, scheme):
    system = make()
    dW = np.random.default_rng(0).normal(0, 0.1, (3, 6, system.noises))
    plain = integrate_with(Stepper(system, ensemble.Solver(), BUILT_IN[scheme], compiled=False), 0.01, dW)
    np.testing.assert_allclose(ensemble.integrate(system, 0.01, dW, scheme=scheme), plain, rtol=0, atol=1e-14)


@pytest.mark.parametrize("make", [HeavyTop, own_top, lambda: on_matrices("su(3)")[0]])
def test_casimirs_hold_over_100000_noisy_steps(make):
    system = make()
    result = ensemble.run(
        ensemble.Trajectories(system, t_end=10**5 / 256, h=2**-8, samples=2, save_every=10**4), workers=1
    )
    assert result.spectrum_drift.max() < 1e-12
    for name in ("casimir", "mixed_casimir"):
        assert abs(result[name] - result[name][:, 0]).max() < 1e-12
    M, C = 1j * system.packing.unpack_fields(system.pack(system.initial[None]))[0]
    traces = [np.trace(M @ np.linalg.matrix_power(C, k - 1)).real for k in result.power.values]
    np.testing.assert_allclose(result.mixed_casimir[0, 0], traces)


def test_results_show_when_only_the_mixed_casimir_drifts():
    def leaking(X, psi, dt, dW):
        X = own_midpoint(X, psi, dt, dW)
        X[:, 3:, :3] += 30 * dt**2 * X[:, :3, :3]  # M gains a little of C
        return X

    result = ensemble.run(ensemble.Trajectories(own_top(), t_end=0.25, h=2**-6, scheme=leaking), workers=1)
    assert abs(result.casimir - result.casimir[:, 0]).max() < 1e-13
    np.testing.assert_allclose(result.spectrum_drift[0, -1], 2 * 16 * 30 * 2.0**-12, rtol=1e-9)
    assert "Casimir tr iM (iC)^1" in [row[0] for row in tables(result)[0].rows]
    assert "mixed_casimir_2" in next(iter(csv_rows(result)))


def own_midpoint(X, psi, dt, dW):
    """The midpoint rule, as a user writes it."""
    Y = X
    for _ in range(20):
        P = psi(Y, dt, dW) / 2
        Y = X + P @ Y - Y @ P + P @ Y @ P
    return X + 2 * (P @ Y - Y @ P)


def test_a_pendulum_released_from_rest_has_the_period_of_the_elliptic_integral():
    """A point of 80 kg on 25 m, in SI units, let go 2 rad from hanging."""
    mass, length, g, angle = 80, 25, 9.81, 2.0
    start = [[0, 0, 0], [np.sin(angle), 0, -np.cos(angle)]]
    pendulum = HeavyTop([mass * length**2] * 3, mass * g, (0, 0, length), 0, start)
    period = 4 * np.sqrt(length / g) * scipy.special.ellipk(np.sin(angle / 2) ** 2)
    half = without_noise(pendulum, period / 2, 4000)
    np.testing.assert_allclose(half[1], [-np.sin(angle), 0, -np.cos(angle)], atol=1e-6)
    assert np.abs(half[0]).max() < 1e-5 * pendulum.momentum_scale


def test_steady_precession_keeps_its_tilt():
    """Its rate Ω solves Ω (Π₃ − I₁ Ω cos θ) = m g l."""
    tilt, rate = 0.7, 0.4
    up = np.array([np.sin(tilt), 0, np.cos(tilt)])
    top = HeavyTop(noise=0, initial=[[rate * up[0], 0, 1 / rate + rate * up[2]], up])
    final = without_noise(top, 10, 2**15)
    spin = top.initial[0, 2] / 0.5 - rate * up[2]  # of the body, against the plane that holds axis and vertical
    np.testing.assert_allclose(final[1], [up[0] * np.cos(10 * spin), -up[0] * np.sin(10 * spin), up[2]], atol=1e-4)


@pytest.mark.parametrize("spin", [1.5, 1.9, 2.1])
def test_a_sleeping_top_wakes_below_its_threshold(spin):
    """Below Π₃² = 4 I₁ m g l it dips to cos θ = Π₃²/(2 I₁ m g l) − 1."""
    top = HeavyTop(noise=0, initial=[[0, 0, spin], [1e-4, 0, np.sqrt(1 - 1e-8)]])
    result = ensemble.run(
        ensemble.Trajectories(top, t_end=60, h=2**-9, save_every=4, observables=["height"]), workers=1
    )
    assert float(result.observed.min()) == pytest.approx(min(1, spin**2 / 2 - 1), abs=1e-4)


@pytest.mark.parametrize("scheme", ["midpoint", "heun", "lie-heun"])
@pytest.mark.parametrize("unit", [1e-30, 1e12])
def test_the_momentum_has_a_unit_of_its_own(unit, scheme):
    at_rest = [[0, 0, 0], START[1]]
    top = Hamiltonian("se(3)", at_rest, lambda state: unit * top_energy(state / [[unit], [1]]))
    expected = without_noise(own_top(initial=at_rest, noise_hamiltonians=[]), 2, 100, scheme=scheme)
    np.testing.assert_allclose(without_noise(top, 2, 100, scheme=scheme) / [[unit], [1]], expected, atol=1e-13)
    assert 0.2 < top.space.momentum_scale / unit < 20


def test_tops_at_rest_are_told_apart_by_their_kinetic_energy():
    at_rest = [[0, 0, 0], START[1]]
    one, other = (Hamiltonian("se(3)", at_rest, lambda s, k=k: s[0, k] ** 2 + s[1, 2]) for k in range(2))
    assert one != other
    assert pickle.loads(pickle.dumps(HeavyTop())) == HeavyTop()


@pytest.mark.parametrize("algebra", ["se(3)", "spins"])
def test_an_energy_in_angles_is_refused_at_their_pole(algebra):
    def energy(state):
        return state[0] @ state[0] / 2 + np.sin(np.arccos(state[1, 2])) * np.cos(
            np.arctan2(state[1, 1], state[1, 0])
        )

    with pytest.raises(InputError, match="singular point"):
        ensemble.Trajectories(Hamiltonian(algebra, [[0, 0, 0], [0, 0, 1]], energy), t_end=1, h=0.01)


def test_time_and_parameters():
    """A shaken pivot, as in Kapitza's pendulum."""

    def energy(state, t, shaking):
        return (state[0] ** 2).sum() / 2 + (1 + shaking * np.cos(5 * t)) * state[1, 2]

    top = Hamiltonian("se(3)", [[0, 0, 0], [np.sin(1), 0, np.cos(1)]], energy, parameters={"shaking": 3})
    exact = scipy.integrate.solve_ivp(
        lambda t, y: [y[1], (1 + 3 * np.cos(5 * t)) * np.sin(y[0])], (0, 2), [1, 0], rtol=1e-11, atol=1e-12
    ).y[0, -1]
    np.testing.assert_allclose(without_noise(top, 2, 4096)[1], [np.sin(exact), 0, np.cos(exact)], atol=1e-6)


def test_a_ladder_has_strong_order_one_half():
    top = HeavyTop((2, 1, 2 / 3), noise=0.5, initial=START, noise_kind="transport")
    result = solve(ensemble.Convergence(top, t_end=0.25, levels=[6, 7, 8, 9], reference=14, samples=500))
    assert float(result.strong_order) == pytest.approx(0.5, abs=0.05)
    assert result.casimir_drift.max() < 1e-14


def test_a_ladder_has_weak_order_one():
    top = HeavyTop((2, 1, 2 / 3), noise=0.5, initial=START)
    result = solve(ensemble.Convergence(top, t_end=1, levels=[5, 6, 7], reference=12, samples=10_000))
    assert result.weak_order.item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: own_top(damping=0.1), "heat bath needs a bounded orbit"),
        (lambda: own_top(temperature=0.1), "heat bath needs a bounded orbit"),
        (lambda: ensemble.Trajectories(HeavyTop(), t_end=1, h=0.1, initial="orbit"), "needs a bounded orbit"),
        (lambda: own_top(initial=START[0]), r"shape \(2, 3\)"),
        (lambda: own_top(algebra="se(2)"), "a part of se"),
        (lambda: own_top(algebra="semidirect gl(3)"), "semidirect su"),
        (lambda: own_top(algebra="semidirect so(3)"), r'\(2, 3, 3\).*"se\(3\)"'),
        (lambda: own_top(algebra="semidirect so(3)", initial=np.ones((2, 3, 3))), "field 0 .* not skew"),
        (lambda: HeavyTop(weight=-1), "negative"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
