"""A start at which a formula is singular is refused, and one at a mere kink is not."""

import numpy as np
import pytest

from ensemble import EnsembleWarning, Hamiltonian, InputError, Schedule, Trajectories, advance, integrate

pytestmark = pytest.mark.filterwarnings("error")
UP = [0, 0, 1.0]


def in_angles(S):
    """−Σ x."""
    theta, phi = np.arccos(S[..., 2] / np.linalg.norm(S, axis=-1)), np.arctan2(S[..., 1], S[..., 0])
    return -np.sum(np.sin(theta) * np.cos(phi))


def guarded(S):
    r = np.hypot(S[0], S[1])
    return np.where(r > 0, np.sin(r) * S[0] / r, 0)


@pytest.mark.parametrize(
    ("start", "energy"),
    [
        (UP, in_angles),
        ([np.sin(np.pi), 0, -1], in_angles),
        ([1e-9, 0, 1], in_angles),
        ([0, 0, 1e-9], lambda S: 1e-12 * in_angles(S)),
        ([0, 0, 1e5], in_angles),
        (UP, lambda S: 1e-3 * in_angles(S) + 100 * S[2] ** 2),
        ([[0.6, 0, 0.8]] * 20 + [UP], in_angles),
        (UP, lambda S: np.hypot(S[0], S[1]) * (1 - 5 * np.sin(np.arctan2(S[1], S[0])))),
        (UP, lambda S: np.sqrt(1 - S[2] ** 2 / (S @ S)) * np.cos(np.angle(S[0] + 1j * S[1]))),
        ([1.0, 0, 0], lambda S: np.cos(np.arcsin(S[0] / np.linalg.norm(S))) * np.sin(np.arctan2(S[2], S[1]))),
        (UP, guarded),
        (UP, lambda S: np.sign(S[0]) * abs(S[0])),
        (UP, lambda S: np.cbrt(S[0]) ** 3),
        (UP, lambda S: np.cos(2 * np.arctan2(S[1], S[0]))),
        (UP, lambda S: np.sqrt(abs(S[0]))),
    ],
)
def test_a_singular_start_is_refused(start, energy):
    system = Hamiltonian("spins", start, energy)
    with pytest.raises(InputError, match="the start is a singular point of hamiltonian"):
        Trajectories(system)
    with pytest.raises(InputError, match="singular point"):
        integrate(system, 0.1, np.zeros((1, 1, 0)))


def test_matrices_and_noises_too():
    def polar(X):
        return abs(X[0, 1]) * np.cos(np.angle(X[0, 1]))

    X = 1j * np.diag([1.0, 0.2, -1.2])
    with pytest.raises(InputError, match="singular point of hamiltonian"):
        Trajectories(Hamiltonian("su(3)", X, polar))
    with pytest.raises(InputError, match="singular point of noise_hamiltonians"):
        Trajectories(Hamiltonian("spins", UP, lambda S: S[2], [lambda S: S[2], in_angles]))


def test_given_states_are_checked_also_in_a_driven_system():
    ramp = Schedule([0, 1], [1.0, 2.0])
    system = Hamiltonian("spins", [1, 0, 0], lambda S, t, B: B * np.cos(t) * in_angles(S), parameters={"B": ramp})
    with pytest.raises(InputError, match="start 1 is a singular point"):
        advance(system, [[1, 0, 0], UP], 0, 0.1, 0.1)
    with pytest.raises(InputError, match="the start is a singular point"):
        integrate(system, 0.1, np.zeros((1, 1, 0)), initial=UP)


def test_a_drive_that_is_still_off_at_the_start_is_checked_too():
    with pytest.raises(InputError, match="singular point"):
        Trajectories(Hamiltonian("spins", UP, lambda S, t: np.sin(t) * in_angles(S)))


def test_the_starts_that_count_are_those_of_the_study():
    system = Hamiltonian("spins", UP, in_angles)
    Trajectories(system, initial="orbit", samples=2)
    Trajectories(system, initial=system.probes[1:], samples=255)
    with pytest.raises(InputError, match="start 1 is a singular point"):
        Trajectories(system, initial=[[1, 0, 0], UP], samples=2)
    with pytest.raises(InputError, match="singular point"):
        Trajectories(system, initial=lambda rng, n: np.tile(UP, (n, 1)), samples=2)


def test_a_start_that_other_terms_move_off_the_pole_is_only_warned_of():
    with pytest.warns(EnsembleWarning, match="singular point.*first step"):
        Trajectories(Hamiltonian("spins", UP, in_angles, damping=0.1, temperature=0.1))


def test_the_remedy_gives_the_right_path():
    system = Hamiltonian("spins", [0, np.sin(1e-3), np.cos(1e-3)], in_angles)
    final = integrate(system, 2**-8, np.zeros((1, 256, 0)))[0]
    assert final == pytest.approx([0, np.sin(1.001), np.cos(1.001)], abs=1e-5)


@pytest.mark.parametrize(
    "energy",
    [
        lambda S: S[:, 0].max() - S[:, 1].min() + S[:, 0].sum(),
        lambda S: np.sum(np.maximum(S[:, 0], 0) + abs(S[:, 1]) + 0.3 * S[:, 1]),
        lambda S: np.sum(np.hypot(S[:, 0], S[:, 1])),
        lambda S: np.sum(np.arccos(S[:, 2] / np.linalg.norm(S, axis=1)) ** 2),
        lambda S: np.sum(np.sin(np.arccos(S[:, 2] / np.linalg.norm(S, axis=1))) ** 2),
        lambda S: np.sum(S[:, 0] ** 3.0 + abs(S[:, 1]) ** 1.5 + np.linalg.norm(S, axis=1)),
        lambda S: np.sum(np.linalg.norm(S, axis=1)),
        lambda S: np.sum(np.where(S[:, 0] > 0, 1, 0) + S[:, 1]),
        lambda S: np.sum(S[:, 0] / np.sqrt(S[:, 0] ** 2 + 1e-12)),
        lambda S: np.sum(np.linalg.norm(S - np.roll(S, 1, axis=0), axis=1) + np.sinc(S[:, 0])),
    ],
)
@pytest.mark.parametrize("spins", [2, 30])
def test_kinks_cones_and_smooth_functions_pass(energy, spins):
    assert Trajectories(Hamiltonian("spins", [UP] * spins, energy)).system.initial.shape == (spins, 3)
