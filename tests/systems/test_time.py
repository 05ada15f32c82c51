"""Systems that change with time: their steps, their exact answers, their orders, and what is refused."""

import json
import math
import pickle
import signal

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from examples import SCHEMES, in_numpy, increments
from helpers import ROOT, cluster_client, command, fraction_done, solve, start, wait_for
from scipy.integrate import solve_ivp

import ensemble
from ensemble import Hamiltonian, InputError, Schedule, Spins
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper
from ensemble.schemes import scheme_of
from ensemble.stepping import timetable

KNOWN = json.loads((ROOT / "tests" / "known_driven.json").read_text())
UP, UNCLIPPED = [0, 0, 1], ensemble.Solver(clipping=None)
COMPONENTS = {name: lambda S, k=k: S.reshape(len(S), 3)[:, k] for k, name in enumerate("xyz")}


def driven_spin(initial=((0, 0.6, 0.8),), noisy=True):
    noises = [lambda S, t: 0.3 * (1 + t) * S[0, 1]] if noisy else []
    return Hamiltonian("spins", initial, lambda S, t: np.cos(3 * t) * S[0, 0] + t * S[0, 2] ** 2 / 2, noises)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case.get("scheme", "spins"))
def test_known_steps(case, compiled):
    system = driven_spin(case["initial"])
    if case["what"].startswith("Spins"):
        varying = {"field": lambda t: (t, 0, 0), "temperature": lambda t: 1 - t}
        system = Spins(case["initial"], anisotropy=-1, damping=0.3, torque=(0, 0.2, 0.1), precession=-1, **varying)
    stepper = Stepper(system, ensemble.Solver(), scheme_of(case.get("scheme", "midpoint")), compiled=compiled)
    signs = [case["signs"]] if "signs" in case else None
    final = integrate_with(stepper, case["h"], [case["dW"]], signs, t_start=case.get("t_start", 0))
    np.testing.assert_allclose(final[0], case["final"], rtol=0, atol=1e-12)


def lattice(sides, per_site):
    chance, spins = np.random.default_rng(0), math.prod(sides)
    shape = (spins, 3) if per_site else (3,)
    pattern = chance.normal(size=shape)
    return Spins(
        chance.normal(size=(spins, 3)) / 2,
        lattice=sides,
        anisotropy=0.3,
        field=Schedule([0, 0.07, 0.15], chance.normal(size=(3, *shape))),
        torque=lambda t: math.cos(9 * t) * pattern if t < 0.11 else -pattern,
        damping=Schedule([0, 0.09], [0.1, 0.4], "steps"),
        temperature=lambda t: np.exp(-5 * t),
        precession=-1,
    )


def scheduled_sites(spins):
    chance = np.random.default_rng(3)
    field, torque = (
        Schedule([0.02, 0.07, 0.15], chance.normal(size=(3, spins, 3)), k) for k in ("steps", "linear")
    )
    return Spins(chance.normal(size=(spins, 3)) / 2, lattice=spins, field=field, torque=torque)


def with_parameters(algebra, copies):
    def energy(X, t, drive, weights, J):
        first = X.reshape(-1, *X.shape[-2:])
        return np.sum(weights * (drive * first[:, 0, 1]).real) + J * np.sin(t) * np.sum(
            np.abs(first[:, 1, 0]) ** 2
        )

    chance, n = np.random.default_rng(1), int(algebra[3])
    A = chance.normal(size=(copies, n, n)) + 1j * chance.normal(size=(copies, n, n)) * (algebra[:2] == "su")
    A = (A - A.conj().swapaxes(1, 2)) / 4
    parameters = {
        "drive": lambda t: np.exp(7j * t),
        "weights": Schedule([0, 0.1], chance.normal(size=(2, copies))),
        "J": 0.7,
        "g": Schedule([0.03, 0.2], [0.5j, 1]),
    }
    noises = [lambda X, g: np.sum(g * X[..., 0, 1]).real]
    traceless = A - np.trace(A, axis1=1, axis2=2)[:, None, None] * np.eye(n) / n
    bath = {"damping": lambda t: 0.1 + t, "temperature": Schedule([0, 1], [0.5, 0])}
    return Hamiltonian(algebra, traceless, energy, noises, parameters=parameters, **bath)


def long_tape():
    def energy(S, t, B):
        return np.cos(t) * np.sum(np.tanh(S @ S.T + t)) / 40 + np.sum(B * S)

    chance = np.random.default_rng(2)
    B = Schedule([0, 0.1], chance.normal(size=(2, 40, 3)))
    noises = [lambda S, t: t * S[:, 2].sum()]
    return Hamiltonian("spins", chance.normal(size=(40, 3)) / 2, energy, noises, parameters={"B": B})


DRIVEN = {
    "small, uniform": lambda: lattice((3,), False),
    "small, per site": lambda: lattice((5,), True),
    "large, uniform": lambda: lattice((8, 8), False),
    "large, per site": lambda: lattice((7, 11), True),
    "two schedules per site": lambda: scheduled_sites(67),
    "su(2) copies": lambda: with_parameters("su(2)", 2),
    "su(3)": lambda: with_parameters("su(3)", 1),
    "long tape": long_tape,
}


@pytest.mark.parametrize(
    "scheme", [name if name == "midpoint" else pytest.param(name, marks=pytest.mark.slow) for name in SCHEMES]
)
@pytest.mark.parametrize("name", DRIVEN)
def test_kernels_agree_with_numpy(name, scheme, monkeypatch):
    monkeypatch.setattr(timetable, "_WINDOW_NUMBERS", 40)  # so that the grid takes several windows
    system, h = DRIVEN[name](), 2**-6
    dW = increments(system, h, steps=14)
    compiled = ensemble.integrate(system, h, dW, scheme=scheme)
    np.testing.assert_allclose(compiled, in_numpy(system, h, dW, scheme), rtol=0, atol=1e-12)
    copy = pickle.loads(pytest.importorskip("cloudpickle").dumps(system))
    np.testing.assert_array_equal(ensemble.integrate(copy, h, dW, scheme=scheme), compiled)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_grid_longer_than_a_window_with_a_short_last_step(scheme):
    system = Spins(lattice=1, field=lambda t: [math.cos(t) if t < 100 else 0, 0, 0])
    final = ensemble.advance(system, [[UP]] * 20, 0, 70.0003, 2**-10, scheme=scheme)
    angle = math.sin(70.0003)
    np.testing.assert_allclose(final[:, 0], [[0, math.sin(angle), math.cos(angle)]] * 20, atol=2e-6)


def test_the_energy_along_a_path_follows_a_schedule_per_site(client):
    options = {"t_end": 0.25, "h": 2**-6, "save_every": 1, "observables": {"mean": ensemble.TimeAverage("energy")}}
    result = ensemble.run(ensemble.Trajectories(lattice((5,), True), **options), client=client)
    assert not any(note.startswith("Not compiled") for note in result.attrs["notes"])
    assert result["observed"][0, -1, 0] == pytest.approx(np.trapezoid(result["energy"][0], result["time"]) / 0.25)


@pytest.mark.parametrize("kind", ["linear", "steps"])
def test_a_hamiltonian_may_call_a_schedule(kind):
    f, B = Schedule([0.1, 0.25, 0.5], [1, -2, 3], kind), Schedule([0, 0.5], [[0, 1, 0], [1, 0, 2]], kind)
    calling = Hamiltonian("spins", UP, lambda S, t: f(t) * S[0] + B(t) @ S)
    given = Hamiltonian("spins", UP, lambda S, f, B: f * S[0] + B @ S, parameters={"f": f, "B": B})
    np.testing.assert_allclose(*(ensemble.advance(each, UP, 0, 1, 2**-5) for each in (calling, given)), atol=1e-13)


def assert_expects(system, t_end, exact, tolerance=4e-3, observables=COMPONENTS):
    result = solve(ensemble.Expectation(system, t_end, tolerance, observables)).isel(time=-1)
    assert result["converged"]
    assert (abs(result["mean"].values - exact) <= (4 * result["mean_se"] + result["bias"]).values + 1e-14).all()


def test_a_drive_and_a_noise_about_one_axis():
    system = Hamiltonian("spins", UP, lambda S, t: 2 * np.sin(t) * S[0], [lambda S, t: t / 2 * S[0]])
    angle, decay = 2 * (1 - math.cos(1.5)), math.exp(-(1.5**3) / 24)
    assert_expects(system, 1.5, [0, -math.sin(angle) * decay, math.cos(angle) * decay])


def test_damped_rabi_oscillations():
    noises, parameters = [lambda S, gamma: np.sqrt(2 * gamma) * S[2]], {"omega": 3.0, "gamma": 0.4}
    system, mu = Hamiltonian("spins", UP, lambda S, omega: omega * S[0], noises, parameters=parameters), 8.96**0.5
    exact = math.exp(-0.4) * (math.cos(2 * mu) + 0.2 / mu * math.sin(2 * mu))
    assert_expects(system, 2, exact, observables={"z": COMPONENTS["z"]})


@pytest.mark.parametrize("built_in", [True, False])
def test_a_free_spin_in_a_bath_that_changes(built_in):
    bath = {"damping": lambda t: t, "temperature": Schedule([0, 1], [2, 0])}
    system = (
        Spins([[0.6, 0, 0.8]], **bath) if built_in else Hamiltonian("spins", [0.6, 0, 0.8], lambda S: 0, **bath)
    )
    assert_expects(system, 1, math.exp(-2 / 3) * np.array([0.6, 0, 0.8]))


def test_a_torque_draws_a_spin_to_itself():
    final = ensemble.advance(Spins([[1, 0, 0]], torque=[0, 1.2, 1.6]), [[1, 0, 0]], 0, 0.5, 2**-10)
    assert final[0] @ [0, 0.6, 0.8] == pytest.approx(math.tanh(1), abs=1e-6)


@pytest.mark.parametrize("precession", [1, -1])
def test_gilberts_equation(precession):
    """A moment in the field B turns about it anticlockwise, and a spin clockwise. Both fall toward it."""
    alpha, t = 0.3, 2 / (1 + 0.3**2)
    system = Spins([[1, 0, 0]], field=UP, damping=alpha, precession=precession)
    across = np.array([math.cos(t), -precession * math.sin(t)]) / math.cosh(alpha * t)
    final = ensemble.advance(system, system.initial, 0, t, 2**-10)
    np.testing.assert_allclose(final[0], [*across, math.tanh(alpha * t)], atol=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_orders_without_noise(scheme):
    def velocity(t, S):
        return np.cross([np.cos(3 * t), 0, t * S[2]], S)

    system = driven_spin(noisy=False)
    exact = solve_ivp(velocity, (0, 2), system.initial[0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    coarse, fine = (
        np.linalg.norm(ensemble.advance(system, system.initial, 0, 2, h, scheme=scheme) - exact)
        for h in (2**-5, 2**-6)
    )
    assert math.log2(coarse / fine) == pytest.approx(scheme_of(scheme).order_without_noise, abs=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_strong_orders(scheme):
    """One noise gives the order 1, and two that do not commute 1/2."""
    noises = [lambda S, t: (1 + t) / 2 * S[0, 1], lambda S, t: np.cos(2 * t) * S[0, 2]]
    two = Hamiltonian("spins", [UP], driven_spin().hamiltonian, noises)
    for system, order in ((driven_spin(), 1), (two, 0.5)):
        study = ensemble.Convergence(system, 1, range(6, 10), 14, 200, scheme=scheme, reference_scheme="midpoint")
        errors = solve(study)["strong_error"].values
        assert -np.polyfit(range(4), np.log2(errors), 1)[0] == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_weak_orders(scheme):
    """The Hamiltonians are linear, so the mean of a path is a product of the steps' means, found by quadrature."""

    def velocity(t, S):
        return np.cross([2 * np.cos(3 * t), 0, t], S) - (0.5 + t / 2) ** 2 / 2 * S * [1, 0, 1]

    def mean(steps):
        nodes, weights = np.polynomial.hermite_e.hermegauss(8)
        S, h, signs = np.array([0, 0.6, 0.8]), 1 / steps, np.repeat([-1, 1], 8).reshape(16, 1, 1)
        for k in range(steps):
            dW = np.tile(nodes * math.sqrt(h), 2).reshape(16, 1, 1)
            moved = ensemble.integrate(
                system, h, dW, UNCLIPPED, scheme=scheme, signs=signs, initial=S, t_start=k * h
            )
            S = np.average(moved, axis=0, weights=np.tile(weights, 2))
        return S

    noises = [lambda S, t: (0.5 + t / 2) * S[1]]
    system = Hamiltonian("spins", [0, 0.6, 0.8], lambda S, t: 2 * np.cos(3 * t) * S[0] + t * S[2], noises)
    exact = solve_ivp(velocity, (0, 1), system.initial, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    coarse, fine = (np.linalg.norm(mean(steps) - exact) for steps in (256, 512))
    assert math.log2(coarse / fine) == pytest.approx(scheme_of(scheme).weak_order, abs=0.15)


def test_a_users_scheme_reads_the_time_and_the_signs():
    def own(X, psi, dt, dW, signs):
        def field(Y, at):
            return psi(Y, dt, dW, at=at) @ Y - Y @ psi(Y, dt, dW, at=at)

        seen.append(signs)
        return X + (field(X, 0) + field(X + field(X, 0), 1)) / 2

    system, seen = driven_spin(), []
    dW = increments(system, 2**-4)
    ours, theirs = (ensemble.integrate(system, 2**-4, dW, scheme=each, t_start=0.5) for each in ("heun", own))
    np.testing.assert_allclose(theirs, ours, atol=1e-13)
    assert set(np.ravel(seen[-dW.shape[1] :])) == {-1, 1}  # the calls before these tried the function


@pytest.mark.parametrize("scheme", SCHEMES)
def test_calls_of_advance_give_the_paths_of_one_run(scheme):
    system, h = lattice((3,), False), 0.01
    states = whole = np.stack([system.initial] * 3)
    for leg in range(7):
        states = ensemble.advance(system, states, leg * 0.03, (leg + 1) * 0.03, h, seed=5, scheme=scheme)
    np.testing.assert_allclose(
        states, ensemble.advance(system, whole, 0, 0.21, h, seed=5, scheme=scheme), atol=1e-13
    )
    assert np.abs(states[0] - states[1]).max() > 0.01


SCRIPT = """
import math
import ensemble

def field(t):
    return [0, 0, math.cos(t) if t < {switch} else 0.5]

cooling = ensemble.Schedule([0, 300], [1, 0.1])
system = ensemble.Spins(lattice=(8, 8), field=field, damping=0.3, temperature=cooling)
study = ensemble.Trajectories(system, t_end=400, h=2**-6, samples=24, save_every=1024)
"""


@pytest.mark.slow
def test_a_driven_run_is_killed_and_resumed(tmp_path):
    script, store = tmp_path / "cooled.py", tmp_path / "cooled.zarr"
    script.write_text(SCRIPT.format(switch=123.4))
    arguments = "run", f"{script}:study", "--out", store, "--workers", 1
    driver = start(*arguments)
    wait_for(lambda: fraction_done(store) > 0)
    driver.kill()
    driver.communicate()
    assert driver.returncode == -signal.SIGKILL
    assert "Found in the store" in command(*arguments).stderr
    wanted = ensemble.run(ensemble.load_study(f"{script}:study"), workers=1)
    np.testing.assert_array_equal(xr.open_zarr(store)["state"], wanted["state"])


@pytest.mark.parametrize("own_time", [True, False])
def test_a_store_is_not_taken_for_that_of_a_moved_pulse(tmp_path, client, own_time):
    def study(at):
        def pulse(t):
            return np.where(abs(t - at) < 0.02, 10, 0)

        system = Spins(lattice=1, field=lambda t: [pulse(t), 0, 1])
        if own_time:
            system = Hamiltonian("spins", UP, lambda S, t: pulse(t) * S[0] + S[2])
        return ensemble.Trajectories(system, h=2**-9)

    ensemble.run(study(0.45), tmp_path, client=client)
    assert study(0.45).system == study(0.45).system
    with pytest.raises(InputError, match="different"):
        ensemble.run(study(0.5), tmp_path, client=client)


def with_parameter(**parameters):
    return Hamiltonian("spins", UP, lambda S, J=1: J * S[0], parameters=parameters)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Schedule([0, 2, 1], [0, 1, 2]), "must rise, but 2 is followed by 1"),
        (lambda: Schedule([0, 1, 1], [0, 1, 2]), 'use kind="steps"'),
        (lambda: Schedule([0, np.inf], [0, 1]), "times must be finite"),
        (lambda: Schedule([], []), "one or more"),
        (lambda: Schedule([0, 1], [0, 1, 2]), "one entry for each of its 2 times"),
        (lambda: Schedule([0, 1], [[0, 1], [2]]), "rows of equal length"),
        (lambda: Schedule([0, 1], [0, np.nan]), "values must be finite"),
        (lambda: Schedule([0, 1], [0, 1], "cubic"), "kind cannot be 'cubic'"),
        (lambda: Spins(lattice=4, field=Schedule([0], [[1, 2]])), r"of the shape \(3,\) or \(4, 3\)"),
        (lambda: Spins(lattice=4, torque=lambda t: t), "torque must at each time be a real vector"),
        (lambda: Spins(lattice=4, field=lambda t: [1j, 0, 0]), "is complex"),
        (lambda: Spins(lattice=4, field=lambda t: np.random.rand(3)), "must not be random"),
        (lambda: Spins(lattice=4, field=lambda: 0), "field failed as a function of time"),
        (lambda: Spins(lattice=4, damping=Schedule([0], [[1, 2]])), "one real number"),
        (lambda: Spins(lattice=4, temperature=Schedule([0, 1e9], [1, -1])), "temperature cannot be negative"),
        (lambda: Spins(lattice=4, damping=Schedule([0, 1], [-1, 1])), "damping cannot be negative"),
        (lambda: ensemble.Trajectories(Spins(lattice=4, temperature=lambda t: 1 - t), 2), "cannot be negative"),
        (lambda: ensemble.Expectation(Spins(lattice=4, field=lambda t: [np.log(1 - t), 0, 0]), 2), "be finite"),
        (lambda: ensemble.advance(Spins(lattice=1, damping=lambda t: 1 - t), [UP], 0, 2, 0.1), "be negative"),
        (lambda: with_parameter(K=1), "no function takes the parameter K"),
        (lambda: with_parameter(t=1), "cannot be named t"),
        (lambda: with_parameter(J=np.nan), "parameter J must be finite"),
        (lambda: Hamiltonian("spins", UP, lambda S, J: J * S[0]), "needs the argument J"),
        (lambda: ensemble.advance(with_parameter(), UP, 0.05, 1, 0.1), "must be a multiple of h"),
        (lambda: ensemble.advance(with_parameter(), UP, 1, 0.5, 0.1), "lies before t_start"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_advance_tries_each_new_start_and_notices_a_changed_function():
    def by_angles(S):
        return scale[0] * np.sin(np.arccos(S[2] / np.linalg.norm(S))) * np.cos(np.arctan2(S[1], S[0]))

    scale = [1.0]
    system = Hamiltonian("spins", [1, 0, 0], by_angles)
    first, again = (ensemble.advance(system, [0.6, 0, 0.8], 0, 0.5, 2**-4) for _ in range(2))
    ensemble.advance(system, first, 0.5, 1, 2**-4)
    with pytest.raises(InputError, match="singular point"):
        ensemble.advance(system, [first, UP], 1, 1.5, 2**-4)
    scale[0] = -1.0
    np.testing.assert_array_equal(first, again)
    np.testing.assert_allclose(ensemble.advance(system, first, 0, 0.5, 2**-4), [0.6, 0, 0.8], atol=1e-12)


@pytest.mark.slow
def test_worker_processes_give_the_same_paths(client):
    study = ensemble.Trajectories(lattice((5,), True), t_end=0.25, h=2**-6, samples=3)
    here = ensemble.run(study, client=client)  # after which the system holds its tables and its search
    with cluster_client(1, processes=True) as other:
        np.testing.assert_array_equal(ensemble.run(study, client=other)["state"], here["state"])


def test_figures_of_a_driven_system(client):
    field = Schedule([0, 1], [[0, 0.6, 0.8], [0, -0.6, -0.8]])
    result = ensemble.run(ensemble.Trajectories(Spins(lattice=2, field=field), h=2**-4), client=client)
    B, along = ensemble.plot(result).axes[0].lines[0].get_data()
    np.testing.assert_allclose([B, along], [np.linspace(1, -1, 17), np.full(17, 0.8)], atol=1e-3)
    energy = ensemble.plot(result, kind="conservation").axes[1]
    assert energy.get_ylabel() == "energy of the driven system"
    np.testing.assert_array_equal(energy.lines[0].get_ydata(), result["energy"][0])
    plt.close("all")
