"""Steep functions, however they are written, have the gradient of their well-behaved twins."""

import numpy as np
import pytest
from scipy.special import expit, log_expit

from ensemble import Hamiltonian, InputError, integrate

HEIGHTS = np.array([0.0, -0.99, -0.4, -0.2, -0.01, -1e-4, 1e-3, 0.02, 0.2, 0.4, 0.99])
STATES = np.stack([np.sqrt(1 - HEIGHTS**2), 0 * HEIGHTS, HEIGHTS], axis=1)
MASK = np.array([0.0, 1.0, 1.0])


def logistic(u):
    return (1 + np.tanh(u / 2)) / 2


def softplus(u):
    return np.logaddexp(0, u)


def log_cosh(u):
    return np.logaddexp(u, -u) - np.log(2)


TWINS = {
    "logistic": (lambda u: 1 / (1 + np.exp(-u)), logistic),
    "quotient": (lambda u: 3 * np.exp(u) / (1 + np.exp(u)) / 3, logistic),
    "power": (lambda u: (1 + np.exp(-u)) ** -1.0, logistic),
    "base": (lambda u: 1 / (1 + 10 ** (-u)), lambda u: logistic(u * np.log(10))),
    "root": (lambda u: 1 / np.sqrt(1 + np.exp(-u)), lambda u: np.exp(-softplus(-u) / 2)),
    "bell": (lambda u: np.exp(u) / (1 + np.exp(u)) ** 2, lambda u: logistic(u) * logistic(-u)),
    "expit": (expit, logistic),
    "log_expit": (log_expit, lambda u: -softplus(-u)),
    "softplus": (lambda u: np.log(1 + np.exp(u)), softplus),
    "log1p": (lambda u: np.log1p(np.exp(u)), softplus),
    "in a branch": (lambda u: np.where(u > -1e9, np.log(np.maximum(1 + np.exp(u), 1e-9)), 0), softplus),
    "sech": (lambda u: 1 / np.cosh(u), lambda u: np.exp(-log_cosh(u))),
    "sech squared": (lambda u: 1 / np.cosh(u) ** 2, lambda u: 1 - np.tanh(u) ** 2),
    "log cosh": (lambda u: np.log(np.cosh(u)), log_cosh),
    "tanh": (lambda u: np.sinh(u) / np.cosh(u), np.tanh),
    "tanh by exp": (lambda u: (np.exp(u) - np.exp(-u)) / (np.exp(u) + np.exp(-u)), np.tanh),
    "tanh by expm1": (lambda u: np.expm1(2 * u) / (np.expm1(2 * u) + 2), np.tanh),
    "complex tanh": (lambda u: np.tanh(u + 0j).real, np.tanh),
    "log-sum-exp": (lambda u: np.log(np.exp(u * np.array([1, 2])).sum()), lambda u: np.logaddexp(u, 2 * u)),
    "masked": (lambda u: np.log(MASK @ np.exp(u * np.array([9, 1, 2]))), lambda u: np.logaddexp(u, 2 * u)),
    "minus infinity": (lambda u: np.log(np.exp(u + np.array([-np.inf, -np.inf, 0])).sum()), lambda u: u),
    "kink": (lambda u: np.arctan(np.exp(u)), lambda u: np.pi / 4 + np.arctan(np.tanh(u / 2))),
    "Gompertz": (lambda u: np.exp(-np.exp(u)), lambda u: np.exp(-np.exp(np.minimum(u, 50)))),
}


@pytest.mark.parametrize("name", TWINS)
def test_values_and_gradients_stay_right_beyond_the_range_of_exp(name):
    written, twin = (Hamiltonian("spins", STATES[-1], lambda S, f=f: f(2000 * S[2])) for f in TWINS[name])
    assert written.energy(STATES) == pytest.approx(twin.energy(STATES), rel=1e-12, abs=1e-13)
    found, wanted = (s.psi(s.matrices(STATES), 1.0, np.zeros((len(STATES), 0))) for s in (written, twin))
    assert found == pytest.approx(wanted, rel=1e-11, abs=1e-11)


def test_a_spin_turns_past_a_steep_wall():
    wall = Hamiltonian("spins", [0, 1, 0], lambda S: -S[0] + 1e-3 / (1 + np.exp(-375 * (S[2] - 0.9))))
    assert integrate(wall, 2**-10, np.zeros((1, 4096, 0)))[0] == pytest.approx([0, -0.6536, 0.7568], abs=1e-4)


def test_an_energy_that_is_truly_infinite_is_refused():
    with pytest.raises(InputError, match="at the initial state must be finite"):
        Hamiltonian("spins", [0, 0, 1], lambda S: np.exp(2000 * S[2]))
