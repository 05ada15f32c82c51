"""Users' schemes are compiled, and then give what they give in NumPy."""

import functools
import math

import numpy as np
import pytest
import scipy.linalg
from examples import BODY, heun, in_numpy, increments

import ensemble
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper, scheme_for

A, B, C = np.diag([0.5, 0.5, 1], -1), np.array([1, 2, 2, 1]) / 6, [0, 0.5, 0.5, 1]


def commutator(P, Y):
    return P @ Y - Y @ P


def adjoint(M):
    return np.swapaxes(M, -1, -2).conj()


def by_adjoint(X, psi, dt, dW):
    def field(Y):
        M = 0.5 * np.einsum("...ij,...jk->...ik", psi(Y, dt, dW), Y)
        return 2 * (M - adjoint(M))

    X += field(X + field(X) / 2)
    return X


def runge_kutta(X, psi, dt, dW):
    K = np.zeros((4, *X.shape), X.dtype)
    for i in range(4):
        Y = X + np.tensordot(A[i, :i], K[:i], axes=1)
        K[i] = commutator(psi(Y, dt, dW, at=C[i]), Y)
    return X + np.einsum("s,s...->...", B, K)


class Tableau:
    def __init__(self, a, b):
        self.a, self.b = a, b

    def __call__(self, X, psi, dt, dW):
        K = []
        for row in self.a:
            Y = np.asarray(X + sum(a * k for a, k in zip(row, K, strict=False)))
            K.append(commutator(psi(Y, dt, dW, at=sum(row)), Y))
        return X + np.sum([b * k for b, k in zip(self.b, K, strict=True)], axis=0)


def with_signs(X, psi, dt, dW, signs):
    for sign in (1, -1):
        X = heun(X, psi, dt / 2, dW / 2 + sign * math.sqrt(dt / 12) * signs)
    return X


def noise_by_noise(X, psi, dt, dW):
    for k, unit in enumerate(np.eye(dW.shape[1])):
        kick = np.zeros_like(dW)
        kick[:, k] = dW[:, k]
        X = (
            X
            + commutator(psi(X, 0, kick), X)
            + (dW[:, k] ** 2 - dt)[:, None, None] * commutator(psi(X, 0, unit), X)
        )
    return X + dt * commutator(psi(X, 1.0, 0), X)


def cayley(X, psi, dt, dW):
    identity, Y = np.eye(X.shape[-1]), X
    for _ in range(12):
        P = psi(Y, dt, dW) / 2
        Y = np.linalg.solve(identity - P, X) @ np.linalg.inv(identity + P)
    return (identity + P) @ Y @ (identity - P)


def fixed_point(X, psi, dt, dW):
    Y = X
    for _ in range(60):
        P = psi(Y, dt, dW) / 2
        Y = X + commutator(P, Y) + P @ Y @ P
    return X + 2 * commutator(P, Y)


def series(X, psi, dt, dW):
    P = psi(X, dt, dW)
    E = sum(np.linalg.matrix_power(P, k) / math.factorial(k) for k in range(4))
    return E @ X @ E.conj().mT


def munthe_kaas(X, psi, dt, dW):
    def turned(omega):
        return scipy.linalg.expm(omega) @ X @ scipy.linalg.expm(-omega)

    first = psi(X, dt, dW, at=0)
    second = psi(turned(first), dt, dW, at=1)
    return turned((first + second) / 2 - commutator(first, second) / 12)


def bracket_series(X, psi, dt, dW):
    P, term, total = psi(X, dt, dW), X, X.copy()
    for k in range(1, 40):
        term = commutator(P, term) / k
        total += term
    return total


def assert_compiled_and_right(system, scheme, h=2**-5, steps=3):
    stepper = Stepper(system, ensemble.Solver(), scheme_for(system, scheme))
    assert stepper.compiled, stepper.notes
    dW = increments(system, h, steps=steps)
    signs = np.sign(increments(system, h, steps=steps, seed=1))
    found, wanted = integrate_with(stepper, h, dW, signs), in_numpy(system, h, dW, scheme, signs)
    assert np.abs(wanted - system.initial).max() > 1e-4
    np.testing.assert_allclose(found, wanted, rtol=0, atol=2e-13 * np.abs(wanted).max())


def operations(system, scheme):
    return {own.action.operation for own in scheme_for(system, scheme).recording.kernel.program.instructions}


OF_COMMUTATORS = [heun, by_adjoint, runge_kutta, Tableau(A, B), with_signs, noise_by_noise, bracket_series]


@pytest.mark.parametrize("scheme", [*OF_COMMUTATORS, cayley, fixed_point, series, munthe_kaas])
def test_schemes_as_people_write_them(scheme):
    assert_compiled_and_right(BODY, scheme)


@pytest.mark.parametrize("scheme", OF_COMMUTATORS)
@pytest.mark.parametrize("system", [BODY, ensemble.Zeitlin(3)], ids=["real", "complex"])
def test_commutators_need_no_whole_matrices(system, scheme):
    assert "unpack" not in operations(system, scheme)


def lattice(n, **options):
    spins = np.random.default_rng(0).normal(size=(n, 3))
    return ensemble.Spins(spins / np.linalg.norm(spins, axis=1)[:, None], lattice=n, **options)


def flow(n, **options):
    transport = [ensemble.from_harmonics(n, {(2, 1): 0.1})]
    return ensemble.SphereFlow(n, ensemble.random_vorticity(n, 1, (2, 3)), transport=transport, **options)


def field(n, seed):
    return ensemble.random_vorticity(n, seed, (1, 3)) / 4


SYSTEMS = {
    "silent": lambda: ensemble.RigidBody(noise=0),
    "no noises": lambda: lattice(3, damping=0.1),
    "vortices": ensemble.PointVortices,
    "so(4)": lambda: ensemble.Manakov(4, noise_kind="transport"),
    "su(4)": lambda: ensemble.Zeitlin(4),
    "driven spins": lambda: lattice(5, damping=0.1, temperature=0.4, field=lambda t: [0, np.sin(9 * t), 1]),
    "magnetic": lambda: flow(4, rotation=1.0, viscosity=1e-3, magnetic=field(4, 2), tracers=[field(4, 3)]),
}
LARGE = {
    "sites in lanes": lambda: lattice(67, damping=0.1, temperature=0.4),
    "so(32)": lambda: ensemble.Manakov(32),
    "su(24)": lambda: flow(24, rotation=1.0, viscosity=1e-3),
    "tracers": lambda: flow(4, tracers=[field(4, 2), field(4, 3)]),
    "hamiltonian": lambda: ensemble.Hamiltonian(
        "su(3)",
        ensemble.Zeitlin(3).initial,
        lambda X, t: (1 + t) * (np.abs(X[0, 1]) ** 2 + X[0, 0].imag ** 2),
        [lambda X: X[1, 1].imag ** 2],
    ),
}


def in_both_ways(X, psi, dt, dW):
    return munthe_kaas(cayley(X, psi, dt / 2, dW / 2), psi, dt / 2, dW / 2)


@pytest.mark.parametrize(
    "scheme", [Tableau([[], [0.7]], [0.3, 0.7]), pytest.param(in_both_ways, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", [*SYSTEMS, *(pytest.param(name, marks=pytest.mark.slow) for name in LARGE)])
def test_every_packing(name, scheme):
    assert_compiled_and_right((SYSTEMS | LARGE)[name](), scheme)


def test_long_steps_are_pivoted_and_squared():
    fast = ensemble.RigidBody(initial=[8, 1, 4], noise=0.5)
    assert_compiled_and_right(fast, munthe_kaas, h=0.5, steps=1)

    def lie_euler(X, psi, dt, dW):
        Q = np.linalg.solve(np.eye(3) - (P := psi(X, dt, dW)) / 2, np.eye(3) + P / 2)
        return Q @ X @ Q.transpose(0, 2, 1)

    assert_compiled_and_right(fast, lie_euler, h=0.5, steps=1)


@pytest.mark.parametrize("scheme", [cayley, fixed_point])
@pytest.mark.parametrize("name", SYSTEMS)
def test_iterations_pass_their_trial(name, scheme):
    assert not scheme_for(SYSTEMS[name](), scheme).recording.obstacle


def test_constants_are_data():
    one, other = (scheme_for(BODY, Tableau([[], [a]], [1 - 0.5 / a, 0.5 / a])).recording for a in (0.7, 0.8))
    assert one.kernel == other.kernel
    assert one.constants.tobytes() != other.constants.tobytes()


def test_each_call_of_psi_counts_though_equal_ones_are_made_once(client):
    study = ensemble.Convergence(BODY, 0.25, [2], 3, 16, scheme=heun)
    assert not study.holds_gil
    assert ensemble.run(study, client=client).evaluations.item() == 6


def branches(X, psi, dt, dW):
    return heun(X, psi, dt, dW) if dt < 1 else X


def hides_its_branch(X, psi, dt, dW):
    try:
        return branches(X, psi, dt, dW)
    except Exception:
        return heun(X, psi, dt, dW)


def knows_symbols(X, psi, dt, dW):
    return heun(X, psi, dt if isinstance(dt, float) else 1.000001 * dt, dW)


def by_entries(X, psi, dt, dW):
    Y = heun(X, psi, dt, dW)
    Y[:, 0, 0] = 0
    return Y


def projected(X, psi, dt, dW):
    Y, norm = heun(X, psi, dt, dW), functools.partial(np.linalg.norm, axis=(1, 2), keepdims=True)
    return Y * norm(X) / norm(Y)


def counting(calls):
    def step(X, psi, dt, dW):
        calls.append(1)
        return heun(X, psi, dt, dW)

    return step


@pytest.mark.parametrize(
    ("scheme", "reason"),
    [
        (branches, "an `if` on dt"),
        (hides_its_branch, "an `if` on dt"),
        (knows_symbols, "other numbers than its record"),
        (by_entries, "single entries"),
        (projected, "numpy.linalg.norm"),
        (counting([]), "outside itself"),
    ],
)
def test_what_cannot_be_recorded_runs_in_numpy_and_says_why(scheme, reason):
    dW = increments(BODY, 0.01)
    with pytest.warns(ensemble.EnsembleWarning, match=f"^Not compiled.*{reason}"):
        found = ensemble.integrate(BODY, 0.01, dW, scheme=scheme)
    np.testing.assert_array_equal(found, in_numpy(BODY, 0.01, dW, scheme))


def test_a_study_notes_it_once(client):
    study = ensemble.Convergence(BODY, 0.25, [2], 3, 16, scheme=branches)
    assert study.holds_gil
    with pytest.warns(ensemble.EnsembleWarning, match="^Not compiled.*'branches'"):
        notes = ensemble.run(study, client=client).notes
    assert sum(note.startswith("Not compiled") for note in notes) == 1


def test_a_step_that_leaves_the_algebra_only_when_it_is_long_is_still_refused():
    def inverted(X, psi, dt, dW):
        E = sum(np.linalg.matrix_power(psi(X, dt, dW), k) / math.factorial(k) for k in range(8))
        return E @ X @ np.linalg.inv(E)

    with pytest.raises(ensemble.InputError, match="real skew"):
        ensemble.integrate(BODY, 0.5, increments(BODY, 0.5), scheme=inverted, initial=[2, 1, 1])
