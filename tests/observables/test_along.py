"""Averages and passages along the path: exact answers, both trackers, and stores."""

import dataclasses
import math

import numpy as np
import pytest
import xarray as xr
from helpers import WARNINGS_FAIL, solve
from scipy.special import erfc

import ensemble
from ensemble import Expectation, FirstPassage, InputError, Reached, TimeAverage, Trajectories
from ensemble.paths.control import STEPS, new_control
from ensemble.paths.path import Noise, follow


def x(S):
    return S[:, 0]


def z(S):
    return S[:, 0, 2]


DEPHASED = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S: S[2]])
MACROSPIN = ensemble.Spins([[0, 0, 1]], anisotropy=-1, damping=0.5, temperature=0.5)


@WARNINGS_FAIL
def test_without_noise_a_passage_is_interpolated_and_an_average_is_the_trapezoidal_rule(client):
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[2])
    observables = {
        "down": FirstPassage(x, 0.5),
        "up": FirstPassage(lambda S: S[:, 1], 0.5),
        "never": FirstPassage(x, 2),
        "at once": FirstPassage(x, 1),
        "moving": FirstPassage(lambda S, t: S[:, 0] - t, -1),
        "reached": Reached(x, 0.5),
        "average": TimeAverage(x),
        "x": x,
    }
    found = ensemble.run(Trajectories(spin, 3.501, 2**-7, observables=observables, t_start=0.5), client=client)
    paths, t = found.observed[0].to_dataset("observable"), found.time.values
    assert paths["down"].values == pytest.approx(np.minimum(t, 0.5 + math.pi / 3), abs=2e-5)
    assert paths["up"].values == pytest.approx(np.minimum(t, 0.5 + math.pi / 6), abs=2e-5)
    assert (paths["never"] == t).all()
    assert (paths["at once"] == 0.5).all()
    assert math.cos(paths["moving"][-1] - 0.5) - paths["moving"][-1] == pytest.approx(-1, abs=2e-5)
    assert (paths["reached"] == (t > 0.5 + math.pi / 3)).all()
    assert paths["average"][0] == 1
    assert paths["average"][-1] == pytest.approx(np.trapezoid(paths["x"], t) / 3.001, abs=1e-14)


@WARNINGS_FAIL
def test_each_path_passes_at_its_own_time_and_no_later_than_its_steps_show(client):
    angle, count = 1.0, 20000
    observables = {"passed": FirstPassage(lambda S: S[:, 1], math.sin(angle)), "y": lambda S: S[:, 1]}
    observables["reached"] = Reached(observables["y"], math.sin(angle))
    study = Trajectories(DEPHASED, 0.5, 2**-6, count, observables=observables, save_states=False)
    paths = ensemble.run(study, client=client).observed.to_dataset("observable")
    seen = (paths["y"] >= math.sin(angle)).cumsum("time") > 0
    assert set(np.unique(paths["reached"])) == {0, 1}
    assert (paths["reached"] >= seen).all()
    assert ((paths["passed"][:, -1] < 0.5) == paths["reached"][:, -1]).all()
    exact = erfc(angle / math.sqrt(2 * 0.5))
    bar = math.sqrt(exact * (1 - exact) / count)
    assert abs(paths["reached"][:, -1].mean() - exact) < 3 * bar
    assert seen[:, -1].mean() < exact - 6 * bar


@WARNINGS_FAIL
def test_expectations_meet_the_exact_answers(client):
    free = ensemble.Spins([[0, 0, 1]], damping=0.5, temperature=0.5)
    found = ensemble.run(Expectation(free, 2, 4e-3, {"z": TimeAverage(z)}, times=2), client=client)
    assert found["mean"][:, 0].values == pytest.approx([1, 2 * -math.expm1(-0.5), -math.expm1(-1)], abs=0.012)
    turned = {"turned": Reached(lambda S: S[:, 1], math.sin(1))}
    found = ensemble.run(Expectation(DEPHASED, 0.5, 3e-3, turned), client=client)
    assert found["mean"][:, 0].values == pytest.approx([0, erfc(1)], abs=9e-3)
    found = ensemble.run(Expectation(MACROSPIN, 60, 0.1, {"flip": FirstPassage(z, 0)}), client=client)
    assert found.converged
    assert found["mean"][-1, 0] == pytest.approx(5.7415, abs=0.3)


def opaque(function):
    """The same values from a function that cannot be recorded."""
    return lambda states, t: np.asarray(function(states, t), float)[
        np.argsort(np.arange(len(states)) + 0 * float(t))
    ]


def entry(states, t):
    first, second = states.reshape(len(states), -1)[:, 1:3].T
    return first.real + 0.3 * second.imag * np.cos(t) + second.real**2


def symplectic():
    start = np.kron([[0, 1], [-1, 0]], [[1, 0.3], [0.3, -0.5]]) + 0j
    noise = [lambda X: (X[0, 1] * X[0, 2]).imag + X[0, 0].imag]
    return ensemble.Hamiltonian("sp(2)", start, lambda X: abs(X[0, 3]) ** 2, noise, 0.2, lambda t: 0.2 + t)


@pytest.mark.filterwarnings("ignore:Not compiled")
@pytest.mark.parametrize(
    "system",
    [
        lambda: ensemble.RigidBody(noise=0.5),
        lambda: ensemble.Spins(lattice=(8, 8), field=[0.1, 0, 0], damping=0.03, temperature=0.2),
        pytest.param(lambda: ensemble.Manakov(4, noise=0.5, noise_kind="transport"), marks=pytest.mark.slow),
        pytest.param(lambda: ensemble.Zeitlin(4), marks=pytest.mark.slow),
        pytest.param(symplectic, marks=pytest.mark.slow),
    ],
    ids=["body", "lattice", "manakov", "zeitlin", "sp(2)"],
)
def test_compiled_accumulators_are_those_of_numpy(system):
    def weights(f):
        level = entry(system.initial[None], 0).item() + 0.04
        observables = {"reached": Reached(f, level), "time": FirstPassage(f, level), "mean": TimeAverage(f)}
        study = ensemble.Convergence(system, 0.21, [6], 7, 8, observables=observables)
        stepper, grid = study.stepper(), study.grid(6)
        paths = follow(
            stepper, grid, Noise.of_paths(0, grid.h), stepper.start(range(8)), np.array([0, 14]), new_control()
        )
        return stepper.compiled, study.observed.of_values(paths.final[:, 0], np.arange(8), 0.21)

    system = system()
    (compiled, on_lanes), (also_compiled, in_numpy) = weights(entry), weights(opaque(entry))
    assert (compiled, also_compiled) == (True, False)
    assert ((on_lanes[0] > 1e-4) & (on_lanes[0] < 1 - 1e-4)).any()
    assert on_lanes == pytest.approx(in_numpy, abs=1e-6)


@pytest.mark.parametrize(
    "system",
    [
        ensemble.RigidBody(noise=0.5),
        ensemble.Spins(np.eye(3), 3, anisotropy=0.2, field=lambda t: [0, t, 1], damping=0.3, temperature=0.4),
        ensemble.Hamiltonian(
            "spins", [1, 0, 0], lambda S, t, B: B * S[0] * S[1] + t * S[2], parameters={"B": np.cos}
        ),
        ensemble.SphereFlow(4, forcing=0.1, forcing_degrees=(2, 2)),
    ],
    ids=["body", "spins", "hamiltonian", "flow"],
)
def test_the_energy_is_averaged_by_name(system, client):
    study = Trajectories(system, 0.5, 2**-5, 2, observables={"mean": TimeAverage("energy")})
    assert study.stepper().compiled
    paths = ensemble.run(study, client=client)
    assert paths.observed[:, -1, 0].values == pytest.approx(paths.energy.integrate("time").values / 0.5, rel=1e-12)


def test_a_function_that_cannot_be_recorded_runs_with_a_warning_that_says_why(client):
    observables = {"sorted": TimeAverage(lambda S: np.sort(S, axis=1)[:, 0])}
    with pytest.warns(ensemble.EnsembleWarning, match=r"Not compiled: .*'sorted' cannot be recorded.*sort"):
        paths = ensemble.run(Trajectories(DEPHASED, 0.25, 2**-5, 3, observables=observables), client=client)
    wanted = paths.state.min("component").integrate("time") / 0.25
    assert paths.observed[:, -1, 0].values == pytest.approx(wanted.values, abs=1e-14)


@pytest.mark.parametrize(("entries", "compiled"), [(100, True), (20_000, False)])
@pytest.mark.filterwarnings("ignore:Not compiled")
def test_a_long_array_is_averaged_between_passages(entries, compiled, client):
    weights = np.arange(entries, dtype=float)
    along = {"a": FirstPassage(x, 0.9), "long": TimeAverage(lambda S: S[:, :1] * weights), "b": Reached(x, 0.9)}
    study = Trajectories(DEPHASED, 0.25, 2**-5, 3, observables=along | {"x": TimeAverage(x)})
    assert study.stepper().compiled == compiled
    last = ensemble.run(study, client=client).isel(time=-1)
    passed_at, reached, average = last.observed.values.T
    assert last.observed_long.values == pytest.approx(np.outer(average, weights), rel=1e-12)
    assert ((passed_at < 0.25) == reached).all()


def test_many_passages_are_each_what_they_are_in_numpy():
    def times(wrap):
        observables = {f"{k}": FirstPassage(wrap(f), 0.98 - 0.03 * k) for k, f in enumerate([first, squared] * 3)}
        study = ensemble.Convergence(DEPHASED, 0.5, [6], 7, 8, observables=observables)
        stepper, grid = study.stepper(), study.grid(6)
        paths = follow(
            stepper, grid, Noise.of_paths(0, grid.h), stepper.start(range(8)), np.array([0, 32]), new_control()
        )
        return stepper.compiled, study.observed.of_values(paths.final[:, 0], np.arange(8), 0.5)

    def first(S, t):
        return S[:, 0]

    def squared(S, t):
        return S[:, 0] ** 2

    (compiled, on_lanes), (also_compiled, in_numpy) = times(lambda f: f), times(opaque)
    assert (compiled, also_compiled) == (True, False)
    assert (on_lanes < 0.5).any(axis=1).all()
    assert on_lanes == pytest.approx(in_numpy, abs=1e-6)


def test_paths_that_have_passed_stop_and_nothing_changes():
    def run(observables):
        study, control = Expectation(MACROSPIN, 200, 0.1, observables), new_control()
        stepper, grid = study.stepper(), study.grid_for(2**-4)
        carry, stops = stepper.start(range(32), 2), np.array([0, 1600, 3200])
        saved = follow(stepper, grid, Noise.of_paths(0, grid.h), carry, stops, control).final
        return control[STEPS], study.observed.of_values(saved.reshape(64, -1), np.arange(64), 200)[0]

    (few, stopped), (every, whole) = run({"flip": FirstPassage(z, 0)}), run({"flip": FirstPassage(z, 0), "z": z})
    assert every == 64 * 3200 > 3 * few
    assert (stopped == whole).all()


def test_accumulators_are_checkpointed_and_swept(tmp_path, client):
    observables = {"flip": FirstPassage(z, 0.2), "z": TimeAverage(z)}
    short = Trajectories(MACROSPIN, 2.01, 2**-5, 5, save_every=16, observables=observables)
    longer = dataclasses.replace(short, t_end=6, samples=20)
    ensemble.run(short, tmp_path, client=client)
    direct = ensemble.run(longer, client=client)
    xr.testing.assert_identical(ensemble.run(longer, tmp_path, client=client), direct)
    swept = ensemble.run(ensemble.Sweep(longer, {"temperature": [0.5, 0.6]}), client=client)
    assert (swept.observed.sel(temperature=0.5) == direct.observed).all()
    with pytest.raises(InputError, match=r"observable_functions.flip has other values"):
        ensemble.run(
            dataclasses.replace(longer, observables=observables | {"flip": FirstPassage(z, 0.3)}), tmp_path
        )


@pytest.mark.parametrize("estimator", ["plain", "multilevel"])
def test_ladders_take_them(estimator, client):
    observables = {"x": TimeAverage(x), "turned": Reached(lambda S: S[:, 1], math.sin(1))}
    found = ensemble.run(
        ensemble.Convergence(DEPHASED, 0.5, [4, 5], 7, 4000, 0, observables, estimator), client=client
    )
    exact = [-math.expm1(-0.25) / 0.25, erfc(1)]
    assert (abs(found.reference_mean - exact) < 4 * found.reference_mean_se + 1e-3).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TimeAverage(3), "TimeAverage takes a function of states or the name of one"),
        (lambda: Reached(x, math.nan), "level must be a finite number"),
        (lambda: FirstPassage(TimeAverage(x), 1), "FirstPassage takes a function"),
        (lambda: Trajectories(DEPHASED, observables={"a": Reached("enrgy", 1)}), "Did you mean 'energy'"),
        (lambda: Trajectories(DEPHASED, observables=[TimeAverage(x)]), "map names to functions"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


TURNING = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S, rate: rate * S[2], parameters={"rate": 1.0})


@pytest.mark.parametrize(
    ("scheme", "t_end", "observable", "exact"),
    [
        ("midpoint", 3.5, Reached(x, -0.9999), 1),
        ("midpoint", 100, Reached(x, -0.9999), 1),
        ("midpoint", 3.5, Reached(x, -1.0001), 0),
        ("midpoint", 1.571, Reached(x, 0), 1),
        ("heun", 1.5707, Reached(x, 0), 0),
        ("midpoint", 10, FirstPassage(x, -0.9999), math.acos(-0.9999)),
        ("midpoint", math.pi / 2, FirstPassage(x, 0), math.pi / 2),
    ],
)
def test_levels_that_all_miss_a_passage_without_noise_do_not_end_an_expectation(scheme, t_end, observable, exact):
    found = solve(Expectation(TURNING, t_end, 1e-2, {"passage": observable}, scheme=scheme))
    assert found.converged
    assert found["mean"][-1, 0] == pytest.approx(exact, abs=1e-2)


@pytest.mark.parametrize(
    "system",
    [ensemble.PointVortices, lambda: ensemble.Zeitlin(4), lambda: ensemble.SphereFlow(4, lamb=2)],
    ids=["vortices", "zeitlin", "planet"],
)
def test_the_energy_of_a_built_in_system_is_recorded(system):
    assert Trajectories(system(), observables={"average": TimeAverage("energy")}).notes == []


def test_nor_do_levels_that_all_miss_it_with_a_weak_noise():
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[2], [lambda S: 1e-3 * S[2]])
    found = solve(Expectation(spin, 3.5, 1e-2, {"passage": Reached(x, -0.9999)}))
    assert found["mean"][-1, 0] == pytest.approx(1, abs=1e-2)
