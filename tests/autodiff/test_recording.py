"""What people write is differentiated rightly, or refused with the line."""

import functools
import math
from math import sin

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from helpers import random_element
from numpy import zeros

from ensemble import Hamiltonian, InputError, integrate

GENERATOR = np.random.default_rng(0)
S0 = GENERATOR.normal(size=(4, 3))
S0 /= np.linalg.norm(S0, axis=1, keepdims=True)
J, B, W = GENERATOR.normal(size=(3, 3)), np.array([0.3, 0.0, 1.0]), GENERATOR.normal(size=(4, 4))
X0, A = (random_element("su(3)", GENERATOR) for _ in range(2))
SPARSE = scipy.sparse.csr_array(W * (W > 0))
I, K = np.triu_indices(4, 1)


def in_place(S):
    total, E = np.zeros(3), 0
    for i, spin in enumerate(S):
        total += spin * i
        E -= spin @ S[i - 1]
    S[0] *= 2
    S[1, 2] = 0.5
    E /= 2
    return E + total.dot(total) + (S**3).sum()


def filling(S):
    d, field = zeros((4, 4)), np.zeros_like(S)
    for i, j in zip(I, K, strict=True):
        d[i, j] = d[j, i] = np.dot(S[i], S[j])
    np.add.at(field, I, S[K])
    np.fill_diagonal(d, np.inf)
    return np.sum(1 / (2 + d)) + np.vdot(field, S)


def masked(S):
    z = S[:, 2].copy()
    z[z < 0] = 0
    return np.sum(z**2)


def constant_through_scipy(S):
    M = np.zeros((3, 3))
    M[0, 1] = 0.5
    return np.sum((S @ scipy.linalg.expm(M)) ** 2)


class Model:
    strength = 0.7

    def __call__(self, S):
        return max(self.strength * S[0, 0], S[1, 1])


def helper(a, b, weight=2):
    return weight * min(a, b, 0.1)


OF_SPINS = [
    *(in_place, filling, masked, constant_through_scipy, Model()),
    functools.partial(lambda S, k: helper(S[k, 0], S[0, k]), k=1),
    lambda S: np.einsum("ia,ab,jb,ij->", S, J, S, W) + np.einsum("ia,ia", S, S[::-1]) + np.einsum(S, [0, 1], []),
    lambda S: np.cross(S, np.roll(S, 1, 0))[:, 2].mean() + np.cross(B, S[0]) @ S[1] + np.mean(S, axis=0) @ B,
    lambda S: np.linalg.norm(S[I] - S[K], axis=1).prod() + np.linalg.norm(S) + np.linalg.norm(S[0], 1),
    lambda S: np.linalg.norm(S[0], np.inf) + np.linalg.norm(S[1], 3) + np.linalg.norm([S[0, 0], 1, S[1, 1]]),
    lambda S: np.trace(np.linalg.matrix_power(S.T @ S, 3)) / 9 + np.outer(S[0], S[1]).T[0, 1] + np.inner(S[0], B),
    lambda S: np.tensordot(S, S, 2) * np.diag(S @ S.T)[1] + np.diag(S[0]).dot(J).trace() + np.kron(S[0], B)[3],
    lambda S: np.stack([S[0], B]).ravel() @ np.concatenate([S[1], S[2]]) + np.triu(S @ S.T, 1).sum(),
    lambda S: np.sin(np.array([S[0, 0], 1.0, S[1, 2]])) @ np.array([[S[2, 0], 0, 1], B, S[3]]) @ np.asarray(S)[0],
    lambda S: np.clip(S, -0.3, 0.4).sum() + S.clip(min=0).sum() + np.arctan2(S[:, 1], S[:, 0]).sum(),
    lambda S: sum(abs(s[0]) for s in S) + max(S[:, 1]) + min(S[0, 0], 0.2) + np.max([S[0, 0], S[1, 0]]),
    lambda S: S.max() + np.min(S, axis=0).sum() + np.maximum(S, 0.1).sum() + np.minimum(S[0], S[1]).sum(),
    lambda S: np.where((S > 0) & ~(S > 0.8), np.sqrt(S) * np.log(S), -S).sum() + ((S < 0) * S**2).sum(),
    lambda S: np.sum(np.exp(S) + np.expm1(S) + np.log1p(S * S) + np.log2(2 + S) + np.log10(2 + S) + 2**S),
    lambda S: np.sum(np.sin(S) * np.cos(2 * S) + np.tan(S) + np.sinh(S) * np.cosh(S) + np.tanh(3 * S)),
    lambda S: np.sum(np.arcsin(S / 2) + np.arccos(S / 3) + np.arctan(S) + np.arcsinh(S) + np.arctanh(S / 2)),
    lambda S: np.sum(np.arccosh(3 + S) + np.hypot(S, 1) + np.cbrt(S + 2) + np.logaddexp(S, 0.1) + np.sinc(S)),
    lambda S: np.sum(S**2.0 + abs(S) ** 1.5 + (2 + S) ** -0.7 + (2 + S) ** S + (2 + S) ** -2 + S ** np.arange(3)),
    lambda S: abs(np.sum(np.exp(1j * S[:, 0]) * (S[:, 1] + 1j * S[:, 2]) ** 3)) + np.angle(S[0, 0] + 1j * S[1, 0]),
    lambda S: np.sum(np.sqrt(S + 2j) + np.cos(S * (1 + 1j)) + np.log(S - 1j) + np.tanh(S + 0.2j)).imag,
    lambda S: np.linalg.det(S[:3]) + np.linalg.inv(np.eye(3) + S.T @ S)[0, 1] + np.linalg.solve(J, S[0])[0],
    lambda S: S.var() + np.std(S, axis=0, ddof=1).sum() + np.average(S, 0, W[0] ** 2)[1] + np.cumsum(S)[7] ** 2,
    lambda S: (
        np.sum(np.diff(S, axis=0) ** 2) + np.polyval([1, 2, 3], S[0, 0]) + (S[:, 0] % 2.5 * np.sign(B[0]))[0]
    ),
    lambda S: (S[0] / S[0].dot(S[0])[..., None] ** 0.5).item(1) + S.reshape(2, 2, 3).sum((0, 2))[0],
    lambda S: np.sum(np.subtract.outer(S[0], S[1]) ** 4) + np.sum(S**3, where=W[:, :3] > 0) + np.vecdot(S, S)[0],
    lambda S: np.divide(1, S + 2, out=np.zeros_like(S), where=S > 0).sum() + np.pad(S, 1)[1:3].sum() ** 2,
    lambda S: np.sin(B.dot(S[0])) + np.abs(J.dot(S.T)).max() + np.where(B.dot(S[1]) > 0, 1, S[0, 0]),
    lambda S: max(S[k, 0] for k in range(3) if np.ones(3)[k] > 0) + np.float64(2) ** S[0, 0] + (B * S[0, 1]).sum(),
    lambda S: np.sum(S * (SPARSE @ S)) + SPARSE.T.dot(S[:, 0]) @ S[:, 1],
    lambda S: np.exp([S[0, 0], 1.0]).sum() + np.maximum([S[0], S[1]], 0).sum() + np.hstack([S[0, 0], S[1]]).prod(),
    lambda S: np.sum(np.gradient(S, 0.5, axis=0) ** 2) + np.gradient(S[:2], axis=0)[0] @ S[2],
    lambda S: np.prod(np.gradient(S, [0, 1, 3, 3.5], 2, edge_order=2), axis=0).sum() + np.logaddexp2(S, 1).sum(),
    lambda S: np.sum((S + 0.5j) ** 6.0 + (S + 1j) ** -2.0 + (S + 1j) ** 2.5 + (S + 1j) ** (1 + 0.5j)).imag,
    lambda S: 1.5,
]
OF_MATRICES = [
    lambda X: (A.dot(X).real ** 2).sum() + A[0].dot(X[1]).imag + np.real(A[0].dot(X[2])) ** 2,
    lambda X: np.trace(X @ A @ X.conj().T @ A).real + np.vdot(A, X).real + np.real(np.vdot(X, A @ X @ A)),
    lambda X: np.trace(X @ X @ X).imag + np.linalg.det(X + A).real + np.imag(X[0, 1] / (2 + X[1, 2])),
    lambda X: np.sum(np.abs(X) ** 4) + np.linalg.norm(X - A, "fro") + X.real[0, 1] * X.imag[2, 2],
    lambda X: (np.array([X[0, 1], X[1, 2]]).real ** 2).sum() + np.array([X[0, 0], 1j]).imag.prod(),
    lambda X: np.einsum("ij,ji", X, A) + (1j * X).diagonal() @ B + np.conj(X[0, 1]) * X[0, 1].item(),
    lambda X: (
        (X.astype(complex).T.conjugate().dot(A) ** 2).mean().real + np.linalg.multi_dot([X, A, X])[0, 0].imag
    ),
]


def slope(function, state, direction):
    def value(t):
        with np.errstate(all="ignore"):
            return np.real(function(state + t * direction))

    return (value(1e-6) - value(-1e-6)) / 2e-6


@pytest.mark.parametrize("function", OF_SPINS)
def test_functions_of_spins(function):
    system, direction = Hamiltonian("spins", S0, function), np.cos(np.arange(12)).reshape(4, 3)
    psi = system.from_matrices(system.psi(system.matrices(S0[None]), 1.0, np.zeros((1, 0))))
    assert np.vdot(psi, direction) == pytest.approx(slope(function, S0, direction), rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("function", OF_MATRICES)
def test_functions_of_matrices(function):
    system = Hamiltonian("su(3)", X0, function)
    psi = system.psi(X0[None], 1.0, np.zeros((1, 0)))
    assert -np.vdot(psi, A).real == pytest.approx(slope(function, X0, A), rel=1e-7, abs=1e-8)
    assert system.energy(X0[None])[0] == pytest.approx(np.real(function(X0)), rel=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda S: np.linalg.norm(S[0] - S[1]) ** 3 + np.sqrt(S[0, 0] ** 2 + S[0, 1] ** 2) ** 2,
        lambda S: abs(S[0, 0] + 1j * S[0, 1]) ** 2 + abs(S[0, 0]) + (S[0, 0] ** 2) ** 0.75,
        lambda S: (
            np.where(S[0, 0] > 0.5, np.log(S[0, 0]) / S[0, 0], 0) + np.arccos(np.clip(S[0] @ S[1], -1, 1)) ** 2
        ),
    ],
)
def test_a_state_at_rest_on_a_singular_point_stays(function):
    up = np.array([[0, 0, 1.0]] * 2)
    assert (integrate(Hamiltonian("spins", up, function), 0.1, np.zeros((1, 2, 0))) == up).all()


@pytest.mark.parametrize("exponent", [1.0, 2.0, 6.0, np.float64(3), 4 + 0j, np.array([1.0, 6.0]), 2.5])
def test_a_power_of_a_complex_number_has_its_slope_at_zero(exponent):
    system = Hamiltonian("spins", [0, 0, 1], lambda S: np.sum((S[0] + 1j * S[1]) ** exponent).real)
    psi = system.from_matrices(system.psi(system.matrices(system.initial[None]), 1.0, np.zeros((1, 0))))
    assert psi[0] == pytest.approx([np.sum(exponent == 1), 0, 0])


def branching(S):
    if S[0, 0] > 0:
        return S[0, 1]
    return S[0, 2]


def catching(S):
    try:
        return math.exp(S[0, 0])
    except TypeError:
        return S[0, 0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branching, r"line \d+ of .*test_recording.py, `if S\[0, 0\] > 0:`.*np.where"),
        (lambda S: math.sin(S[0, 0]), r"`.*math.sin\(S.*np.sin"),
        (lambda S: sin(S[0, 0]), "np.sin"),
        (lambda S: float(S.sum()), r"leave out float\(\)"),
        (lambda S: S[S > 0].sum(), "np.where"),
        (lambda S: np.linalg.eigvalsh(S.T @ S)[0], "eigvalsh cannot"),
        (lambda S: np.sort(S[0])[0], "sort cannot"),
        (lambda S: np.unwrap(S[0]).sum(), "unwrap cannot"),
        (lambda S: np.bincount([0, 1, 1], S[0])[1], "bincount cannot"),
        (lambda S: np.corrcoef(S)[0, 1], "corrcoef cannot"),
        (lambda S: scipy.linalg.expm(S[:3]).sum(), "expm cannot"),
        (lambda S: scipy.special.logsumexp(S), "logsumexp cannot"),
        (lambda S: scipy.special.erf(S).sum(), "erf cannot"),
        (lambda S: S[0, 0] + GENERATOR.normal(), "random"),
        (catching, "its record gives"),
        (lambda S: S[0], "one number"),
        (lambda S: S[:, :, 0].sum(), "no batch axis"),
        (lambda S: 1j * S[0, 0], "must be real"),
        (lambda S: np.log(S[0, 0] - 2), "finite"),
        (lambda S: None, "numbers"),
        (lambda S: np.sum(np.outer(np.tile(S, 130), np.tile(S, 130))), "limit of 2,000,000"),
        (3, "must be a function"),
    ],
)
def test_what_cannot_be_followed_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        Hamiltonian("spins", S0, function)


def test_a_wrong_derivative_would_be_caught(monkeypatch):
    from ensemble.autodiff import derivatives

    monkeypatch.setitem(derivatives._SLOPES, "exp", lambda r, x: [1.001 * r])
    with pytest.raises(InputError, match=r"noise_hamiltonians differs from its finite differences"):
        Hamiltonian("spins", S0, np.sum, [np.sum, lambda S: 1e-20 * np.exp(S).sum()])
