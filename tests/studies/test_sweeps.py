"""Sweeps: each point as a run of its own, in one Dataset and one store."""

import dataclasses
import functools
import json
import pickle
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, contents, fraction_done, small_ladder, small_paths, start, wait_for

import ensemble
from ensemble import InputError, Sweep
from ensemble.results import figures, summary
from ensemble.runtime import graph
from ensemble.runtime.events import Speedometer
from ensemble.storage import reading
from ensemble.storage.reading import open_result
from ensemble.studies.sweep.results import places, swept_dims

pytestmark = pytest.mark.filterwarnings("ignore:Doubtful", "ignore:Short of")


def ladder(system=None, **changes):
    return small_ladder(system, **{"samples": 40} | changes)


def paths(system=None, **changes):
    return small_paths(system, **{"t_end": 0.26, "observables": ["sine"]} | changes)


def assert_is_point(point, alone):
    """All that a run of its own gives is there to the bit, and the rest is NaN."""
    for name, own in alone.data_vars.items():
        names = [other for other in point.data_vars if other.partition("_over_")[0] in (name, f"{name}_done")]
        found = next(point[other] for other in names if point[other].dims == own.dims)
        assert found.notnull().sum() == own.notnull().sum(), name
        found = found.sel({dim: own[dim] for dim in own.dims if dim in own.coords})
        np.testing.assert_array_equal(found.values[tuple(map(slice, own.shape))], own.values, name)


def assert_points_are_runs(sweep, result, client):
    for index, labels in places(result, dims := swept_dims(result)):
        alone = ensemble.run(sweep.point(**dict(zip(dims, labels, strict=True))), client=client)
        assert_is_point(result.isel(dict(zip(dims, index, strict=True))), alone)


@pytest.fixture
def tasks(monkeypatch):
    """The bundles of blocks that are sent to workers."""
    sent, submit = [], graph.Graph.submit

    def watched(self, bundles, *rest):
        sent.extend(bundles)
        submit(self, bundles, *rest)

    monkeypatch.setattr(graph.Graph, "submit", watched)
    return sent


def computed(tasks, but=None):
    return {block.computer.place for bundle in tasks for block in bundle if block.task[0] != but}


def first(X):
    return X[:, 0]


def second(X):
    return X[:, 1]


def test_a_point_is_the_study_with_its_values_and_the_same_noise(client):
    result = ensemble.run(Sweep(ladder(), {"system.noise": np.array([0.3, 0.1]), "seed": range(2)}), client=client)
    assert result.weak_error.dims == ("noise", "seed", "h", "observable")
    assert result.noise.values.tolist() == [0.3, 0.1]
    alone = ensemble.run(ladder(ensemble.RigidBody(noise=0.1), seed=1), client=client)
    point = result.sel(noise=0.1, seed=1, drop=True).drop_vars("failed")
    xr.testing.assert_equal(point, alone)
    assert {name: v.dtype for name, v in point.items()} == {name: v.dtype for name, v in alone.items()}
    xr.testing.assert_equal(ensemble.fit_order(result).strong_order, result.strong_order)


@pytest.mark.parametrize(
    ("study", "values"),
    [
        (ladder(), {"levels": {"fine": [6, 7], "coarse": [3, 4, 6]}}),
        (ladder(), {"estimator": ["multilevel", "plain"], "samples": [40]}),
        (paths(), {"h": [2**-5, 0.02], "samples": [1, 3]}),
        (paths(), {"t_end": [0.5, 0.1], "save_states": [2, True]}),
        (paths(), {"observables": {"a": {"x": first, "y": second}, "b": {"y": second, "s": "sine", "x": first}}}),
        pytest.param(paths(ensemble.Manakov(3)), {"n": [4, 3]}, marks=pytest.mark.slow),
        pytest.param(
            paths(), {"system": {"top": ensemble.Manakov(3), "flow": ensemble.Zeitlin(4)}}, marks=pytest.mark.slow
        ),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else value.kind,
)
def test_points_that_differ_in_coordinates_fill_their_union(study, values, tmp_path, client):
    result = ensemble.run(sweep := Sweep(study, values), tmp_path, client=client)
    assert_points_are_runs(sweep, result, client)
    xr.testing.assert_identical(ensemble.run(sweep, client=client), result)
    xr.testing.assert_identical(xr.open_zarr(tmp_path).load(), result)
    if "level" in result.coords:
        assert result.level.values.tolist() == sorted(-np.log2(result.h.values))


def test_schemes_and_starts_can_be_swept(client):
    def euler(X, psi, dt, dW):
        P = psi(X, dt, dW)
        return X + P @ X - X @ P

    starts = {"system's": None, "orbit": "orbit", "two": np.eye(3)[:2]}
    sweep = Sweep(paths(), {"scheme": {"midpoint": "midpoint", "mine": euler}, "initial": starts})
    assert_points_are_runs(sweep, ensemble.run(sweep, client=client), client)


def test_two_keys_with_one_last_part_get_their_whole_names(client):
    values = {"initial": ["orbit"], "system.initial": {"short": [0, 0, 1], "long": [0, 0, 2]}}
    result = ensemble.run(Sweep(paths(), values), client=client)
    assert result.failed.dims == ("initial", "system_initial")
    assert np.linalg.norm(result.state.sel(system_initial="long"), axis=-1) == pytest.approx(2)


def test_defaults_follow_a_swept_size_and_given_values_stay():
    assert Sweep(paths(ensemble.Manakov(3, noise=0.3)), {"n": [5]}).point(n=5).system == ensemble.Manakov(
        5, noise=0.3
    )
    with pytest.raises(InputError, match=r"at n = 5: .*inertia"):
        Sweep(paths(ensemble.Manakov(3, inertia=[3, 1, 2])), {"n": [3, 5]})


@pytest.mark.parametrize("study", [ladder(), paths()], ids=lambda study: study.kind)
def test_a_widened_sweep_computes_only_its_new_points(study, tmp_path, client, tasks):
    ensemble.run(Sweep(study, {"noise": [1, 0.3], "t_end": [0.25]}), tmp_path, client=client)
    wider = Sweep(study, {"t_end": [0.2, 0.25], "noise": [0.3, 0.5, 1.0]})
    tasks.clear()
    result = ensemble.run(wider, tmp_path, client=client)
    assert computed(tasks) == {*(f"t_end = 0.2, noise = {a}" for a in (0.3, 0.5, 1)), "t_end = 0.25, noise = 0.5"}
    tasks.clear()
    xr.testing.assert_identical(ensemble.run(wider, tmp_path, client=client), result)
    assert not tasks
    xr.testing.assert_identical(ensemble.run(wider, client=client), result)


def test_a_new_function_leaves_the_other_points_alone_and_a_changed_one_is_refused(tmp_path, client, tasks):
    def above(level):
        return {"p": lambda X: np.tanh(X[:, 0] - level)}

    ensemble.run(Sweep(paths(), {"observables": {"a": above(0.1)}}), tmp_path, client=client)
    tasks.clear()
    ensemble.run(Sweep(paths(), {"observables": {"b": above(0.2), "a": above(0.1)}}), tmp_path, client=client)
    assert computed(tasks) == {"observables = b"}
    with pytest.raises(InputError, match="at observables = a"):
        ensemble.run(Sweep(paths(), {"observables": {"b": above(0.2), "a": above(0.3)}}), tmp_path, client=client)


@pytest.mark.parametrize(
    ("study", "further"),
    [
        (ladder(samples=64), {"samples": 100}),
        (ladder(estimator="multilevel", samples=2000, accuracy=0.5), {"samples": 4000, "accuracy": 0.2}),
        (paths(), {"t_end": 0.5, "samples": 9}),
    ],
)
def test_a_stored_sweep_is_taken_further(study, further, tmp_path, client, tasks):
    ensemble.run(Sweep(study, {"noise": [0.4, 0.5]}), tmp_path, client=client)
    sweep = Sweep(dataclasses.replace(study, **further), {"noise": [0.4, 0.5]})
    tasks.clear()
    extended, blocks = ensemble.run(sweep, tmp_path, client=client), sum(map(len, tasks))
    xr.testing.assert_identical(extended, ensemble.run(sweep, client=client))
    assert study.kind == "trajectories" or blocks < sum(map(len, tasks)) - blocks


def test_each_point_keeps_the_saves_that_it_began_with(tmp_path, client):
    study, values = paths(samples=1, save_every=None, t_end=8), {"h": [2**-8, 2**-9]}
    short = ensemble.run(Sweep(study, values), tmp_path, client=client)
    longer = ensemble.run(Sweep(dataclasses.replace(study, t_end=16), values), tmp_path, client=client)
    xr.testing.assert_equal(longer.state.sel(time=slice(8)), short.state)


def test_another_study_is_refused_and_changes_nothing(tmp_path, client):
    ensemble.run(Sweep(paths(), {"inertia": {"a": [1, 2, 3], "b": [1, 2, 4]}}), tmp_path, client=client)
    before, both = contents(tmp_path), {"a": [1, 2, 3], "b": [1, 2, 4]}
    for study, cause in [
        (Sweep(paths(), {"inertia": {"a": [1, 2, 3]}}), "fewer points"),
        (Sweep(paths(), {"inertia": both | {"b": [1, 2, 5]}}), "inertia is .* at inertia = b"),
        (Sweep(paths(seed=1), {"inertia": both}), "seed is 0 there"),
        (Sweep(paths(), {"noise": [0.5]}), "it sweeps system.inertia"),
        (Sweep(ladder(), {"inertia": both}), "another kind"),
        (paths(ensemble.RigidBody([1, 2, 3], 0.5)), "holds a sweep"),
    ]:
        with pytest.raises(InputError, match=cause):
            ensemble.run(study, tmp_path, client=client)
    assert contents(tmp_path) == before


def test_a_damaged_sweep_is_repaired_and_an_old_view_of_a_widened_one_is_refused(tmp_path, client, monkeypatch):
    sweep = Sweep(paths(), {"samples": [2, 3]})
    result = ensemble.run(sweep, tmp_path, client=client)
    for chunk in (tmp_path / "energy").glob("0*"):
        chunk.write_bytes(bytes(chunk.stat().st_size))
    xr.testing.assert_identical(ensemble.run(sweep, tmp_path, client=client), result)
    monkeypatch.setattr(reading, "_LOADED_BYTES", 0)
    lazy = open_result(tmp_path)
    ensemble.run(Sweep(paths(), {"samples": [3, 2]}), tmp_path, client=client)
    with pytest.raises(InputError, match="Open it again"):
        lazy.energy.load()


@pytest.mark.parametrize("study", [ladder(), paths()], ids=lambda study: study.kind)
def test_a_failed_point_is_named_and_loses_no_other(study, tmp_path, client):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = ensemble.run(Sweep(study, {"noise": [0.1, 1e3, 0.5]}), tmp_path, client=client)
    assert sum(str(warning.message).startswith("Failed at noise = 1000: ") for warning in heard) == 1
    assert result.failed.values.tolist() == [False, True, False]
    assert all(v.isnull().all() for v in result.sel(noise=1e3).drop_vars("failed").values())
    assert_is_point(result.sel(noise=0.5), ensemble.run(study, client=client))
    xr.testing.assert_identical(open_result(tmp_path), result)


def test_a_point_that_fails_late_is_blank_throughout(client):
    def only_early(X):
        if len(X) == 3:  # the closing block's one save of three paths
            raise KeyError("late")
        return X[:, 0]

    sweep = Sweep(paths(samples=3), {"observables": {"sound": {"x": first}, "not": {"x": only_early}}})
    with pytest.warns(ensemble.EnsembleWarning, match="Failed at observables = not: KeyError: 'late'"):
        result = ensemble.run(sweep, client=client)
    assert result.state.notnull().any(["sample", "time", "component"]).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"noise": [0.1, -1], "seed": [3]}, "at noise = -1, seed = 3: noise is an amplitude"),
        ({"system.nois": [1]}, "Did you mean 'system.noise'"),
        ({"noise": [1, 1.0]}, "value 1 twice"),
        ({"noise": [1], "system.noise": [2]}, "swept twice"),
        ({"noise": []}, "no values"),
        ({"noise": 0.1}, "needs a list"),
        ({"estimator": "plain"}, "needs a list"),
        ({"noise": [np.nan]}, "cannot be coordinates"),
        ({"inertia": [[1, 2, 3]]}, "Give each a label"),
        ({}, "needs keys"),
        ({"seed": range(10**12)}, "limit of 100,000"),
        ({"seed": range(1000), "samples": range(1, 1000)}, "999,000 points, above the limit"),
    ],
)
def test_bad_values_are_refused_when_the_sweep_is_made(values, cause):
    with pytest.raises(InputError, match=cause):
        Sweep(ladder(), values)


def test_small_points_share_tasks_that_carry_them_alone(client, tasks, monkeypatch):
    sizes, order = [], graph.Graph._order
    monkeypatch.setattr(graph.Graph, "_order", lambda *given: sizes.append(len(made := order(*given))) or made)
    sweep = Sweep(paths(samples=1, observables=()), {"seed": range(40)})
    ensemble.run(sweep, client=client)
    assert 8 <= len(tasks) <= 40  # of 80 blocks
    single = len(pickle.dumps(sweep.point(seed=0)))
    assert all(size < 2 * single * len(bundle) for size, bundle in zip(sizes, tasks, strict=True))
    assert repr(sweep).endswith("{'seed': <40 values>})")
    assert pickle.loads(pickle.dumps(sweep)) == sweep


def test_a_point_is_replayed_alone():
    sweep = Sweep(ladder(), {"noise": [0.1, 0.5]})
    with pytest.raises(InputError, match=r"sweep\.point\("):
        ensemble.replay(sweep, 0)
    xr.testing.assert_identical(ensemble.replay(sweep.point(noise=0.5), 3), ensemble.replay(ladder(), 3))


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_bits(tmp_path, client):
    (file := tmp_path / "s.toml").write_text(
        '[system]\nname = "rigid-body"\n[trajectories]\nh = "2^-12"\nt_end = 200\nsamples = 8\nsave_every = 4096\n'
        f"[sweep]\nseed = {json.dumps(list(range(16)))}\n"
    )
    with start("run", file, "--out", tmp_path / "s.zarr", "--workers", 1) as driver:
        wait_for(lambda: fraction_done(tmp_path / "s.zarr") > 0)
        driver.kill()
    study = ensemble.load_study(file)
    resumed = ensemble.run(study, tmp_path / "s.zarr", client=client)
    xr.testing.assert_identical(resumed, ensemble.run(study, client=client))


def test_progress_weighs_each_point_by_what_its_steps_cost():
    sweep = Sweep(paths(ensemble.Manakov(3), samples=1), {"n": [3, 30]})
    plan, seconds = sweep.plan({}), [sweep.point(n=n).forecast().seconds for n in (3, 30)]
    for step in (16, 17):  # the first point's segment, and its closing block
        plan.absorb(plan.take(), {"step": np.array(step), "failed": np.zeros(1)})
    assert Speedometer().read(plan.status()).fraction == pytest.approx(seconds[0] / sum(seconds))


def test_a_sweep_that_was_stored_opens_and_is_widened(tmp_path, client, tasks):
    shutil.unpack_archive(ROOT / "tests/stores/sweep.zip", tmp_path)
    stored, sweep = open_result(tmp_path), ensemble.load_study(ROOT / "tests/stores/sweep.toml")
    wider = ensemble.run(Sweep(sweep.study, {**sweep.values, "system.noise": [0.2, 0.1]}), tmp_path, client=client)
    assert computed(tasks, but="step check") == {"noise = 0.2, h = 0.125", "noise = 0.2, h = 0.0625"}
    xr.testing.assert_allclose(wider.sel(noise=[0.1]).drop_vars("step_error"), stored)
    direct = ensemble.run(sweep, client=client)
    xr.testing.assert_allclose(direct.drop_vars("step_error"), stored, rtol=1e-6, atol=1e-13)


def test_expectations_are_swept_and_tightened(tmp_path, client):
    study = ensemble.Expectation(ensemble.RigidBody(noise=0.5), t_end=0.5, tolerance=0.05, times=2)
    values = {"t_end": [0.5, 0.8], "max_steps": {"few": 1000, "any": None}}
    with pytest.warns(ensemble.EnsembleWarning, match="Not converged .* At t_end = 0.5, max_steps = few"):
        result = ensemble.run(sweep := Sweep(study, values), tmp_path, client=client)
        assert_points_are_runs(sweep, result, client)
        tighter = Sweep(dataclasses.replace(study, tolerance=0.02), values)
        xr.testing.assert_identical(
            ensemble.run(tighter, tmp_path, client=client), ensemble.run(tighter, client=client)
        )
    assert result.converged.values.tolist() == [[False, True]] * 2
    assert summary.as_text(result).count("unknown") == 2
    assert "not converged" in figures.draw("sweep", {"": result}).axes[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize(("given", "found"), [(None, (4, 7)), ((2, 3), (2, 3))])
def test_degrees_that_were_given_stay_as_n_is_swept_even_if_they_equal_the_default(given, found):
    sweep = ensemble.Sweep(ensemble.Trajectories(ensemble.Zeitlin(4, noise_degrees=given)), {"system.n": [4, 8]})
    assert sweep.point(n=8).system.noise_degrees == found
    assert sweep.point(n=8).system == ensemble.Zeitlin(8, noise_degrees=given)


@pytest.mark.parametrize(("initial", "spins"), [(None, 2), ([[0, 0, 1]] * 4, 4)])
def test_spins_that_were_given_stay_as_their_bonds_are_swept(initial, spins):
    study = ensemble.Trajectories(ensemble.Spins(initial, bonds=[(0, 1), (2, 3)]))
    sweep = ensemble.Sweep(study, {"system.bonds": {"diluted": [(0, 1)]}})
    assert len(sweep.point(bonds="diluted").system.initial) == spins


def test_functions_that_read_the_variable_of_their_loop_are_refused():
    systems, tops, settings = {}, {}, {}
    turn = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    for J in (1.0, 2.0):
        settings["B"] = J
        systems[J] = ensemble.Hamiltonian("spins", [J, 0, 0], lambda S: J * S[2])  # noqa: B023
        tops[J] = ensemble.LiePoisson("so(3)", turn, lambda X: settings["B"] * X, [])
    study = ensemble.Trajectories(systems[2.0])
    for values, message in [
        ({"system": systems}, "system = 1 and 2 were made with different values of J, .* J=J"),
        ({"system": tops}, r"values of settings\.B"),
        ({"hamiltonian": {K: lambda S: K * S[2] for K in (1, 2)}}, "last value of K. .* K=K"),  # noqa: B023
        ({"noise_hamiltonians": {K: [lambda S: K * S[2]] for K in (1, 2)}}, "last value of K"),  # noqa: B023
    ]:
        with pytest.raises(ensemble.InputError, match=message):
            ensemble.Sweep(study, values)


def test_functions_with_their_own_constants_still_follow_a_shared_one():
    shared, calls = 1.0, [0]

    def energy(S, J):
        calls[0] += 1
        return shared * J * S[2]

    systems = {J: ensemble.Hamiltonian("spins", [1, 0, 0], lambda S, J=J: energy(S, J)) for J in (0.0, 1.0, 2.0)}
    sweep = ensemble.Sweep(ensemble.Trajectories(systems[1.0]), {"system": systems})
    shared = 3.0
    fresh = sweep.refreshed()
    assert [fresh.point(system=J).system.energy(np.array([[0, 0, 1.0]]))[0] for J in systems] == [0, 3, 6]


def test_a_loop_variable_is_found_behind_wrappers_and_fresh_defaults():
    class Model:
        def energy(self, S):
            return self.J * S[2]

    turn, model = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]]), Model()
    top = ensemble.Trajectories(ensemble.LiePoisson("so(3)", turn, lambda X: X, []))
    spin = ensemble.Trajectories(ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[2]))
    gradients, noises, partials, defaults, methods, systems = ({} for _ in range(6))
    for J in (1.0, 2.0):
        model.J = J
        gradients[J] = ensemble.Quadratic(lambda X: J * X)  # noqa: B023
        noises[J] = [ensemble.Linear(turn), gradients[J]]
        partials[J] = functools.partial(lambda S, k: J * S[k], k=2)  # noqa: B023
        defaults[J] = lambda S, w=np.ones(3): J * S[2] * w[0]  # noqa: B008, B023
        methods[J] = model.energy
        systems[J] = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: J * S[2])  # noqa: B023
    for study, values in [
        (top, {"gradient": gradients}),
        (top, {"noise_gradients": noises}),
        (spin, {"hamiltonian": partials}),
        (spin, {"hamiltonian": defaults}),
        (spin, {"system": {J: dataclasses.replace(system, damping=0.1) for J, system in systems.items()}}),
    ]:
        with pytest.raises(InputError, match=r"last value of J\. .* J=J"):
            Sweep(study, values)
    with pytest.raises(InputError, match=r"last value of self\.J\. .* own object"):
        Sweep(spin, {"hamiltonian": methods})


@pytest.mark.filterwarnings("error")
def test_functions_that_differ_pass_and_some_that_agree_give_a_warning():
    c, turn = 2.0, np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    top = ensemble.Trajectories(ensemble.LiePoisson("so(3)", turn, lambda X: X, []))
    spin = ensemble.Trajectories(ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[2]))
    Sweep(top, {"gradient": {J: ensemble.Quadratic(lambda X, J=J: c * J * X) for J in (1, 2)}})
    Sweep(top, {"gradient": {J: ensemble.Linear(J * turn) for J in (1, 2)}})
    Sweep(spin, {"hamiltonian": {k: functools.partial(lambda S, k: c * S[k], k=k) for k in (1, 2)}})
    Sweep(spin, {"hamiltonian": {k: lambda S, w=w: c * S @ w for k, w in enumerate(np.eye(3))}})
    with pytest.warns(ensemble.EnsembleWarning, match="1 and 2 are the same function.* If they should differ"):
        Sweep(spin, {"hamiltonian": {k: (lambda S: c * S[2]) if k else (lambda S: S[0]) for k in (0, 1, 2)}})
