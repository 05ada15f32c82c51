"""Samples that start elsewhere than at the system's state."""

import numpy as np
import pytest
import xarray as xr
from helpers import random_element, small_ladder, small_paths
from scipy import stats

import ensemble
from ensemble.paths.starts import Starts

pytestmark = pytest.mark.filterwarnings("ignore:Doubtful")
STATES = np.array([[1.0, 0, 0], [0, 0.6, 0.8], [1e-3, 2e-3, 0]])


def cloud(rng, count):
    return rng.normal([0, 0, 1], 0.3, (count, 3))


@pytest.mark.parametrize(
    ("algebra", "dimension", "copies"),
    [("so(3)", 3, ()), ("su(2)", 3, (2,)), ("so(5)", 10, ()), ("su(3)", 8, (2,)), ("sp(2)", 10, ())],
)
def test_orbit_starts_keep_the_spectrum_and_favour_no_direction(algebra, dimension, copies):
    X = random_element(algebra, np.random.default_rng(0), copies)
    system = ensemble.LiePoisson(algebra, X, lambda Y: Y, [])
    states = Starts(system, "orbit", 1)(range(4000))
    assert np.abs(system.spectrum(states) - system.spectrum(X[None])).max() < 1e-13
    # On a simple algebra an invariant law has mean zero and a covariance that is a multiple of the identity.
    c = system.coordinates(states).reshape(4000, -1, dimension)
    c = (c / np.linalg.norm(c, axis=-1, keepdims=True)).reshape(4000, -1) * np.sqrt(dimension)
    assert np.abs(c.mean(axis=0)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(c.T @ c / 4000 - np.eye(c.shape[1])).max() < 4.5 * np.sqrt(2 / 4000)


def test_orbit_starts_keep_the_pfaffian_and_are_uniform_on_the_sphere():
    X = Starts(ensemble.Manakov(4), "orbit", 0)(range(50))
    assert np.ptp(X[:, 0, 1] * X[:, 2, 3] - X[:, 0, 2] * X[:, 1, 3] + X[:, 0, 3] * X[:, 1, 2]) < 1e-14
    heights = Starts(ensemble.RigidBody(), "orbit", 0)(range(10**4))[:, 2]
    assert stats.kstest(heights, stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("initial", [STATES, cloud, "orbit"], ids=["array", "function", "orbit"])
def test_paths_start_where_replay_says_and_extend_to_the_same_bits(initial, tmp_path, client):
    ensemble.run(small_paths(initial=initial, t_end=0.3, samples=5), tmp_path, client=client)
    study = small_paths(initial=initial, t_end=1, samples=300)
    paths = ensemble.run(study, tmp_path, client=client)
    xr.testing.assert_identical(paths, ensemble.run(study, client=client))
    assert paths.spectrum_drift.max() < 1e-14
    for sample in (4, 290):
        path, rung = ensemble.replay(study, sample), ensemble.replay(small_ladder(initial=initial), sample)
        np.testing.assert_array_equal([path.initial, path.state], paths.state[sample, [0, -1]])
        np.testing.assert_array_equal(rung.initial, path.initial)
        alone = ensemble.integrate(ensemble.RigidBody(noise=0.5, initial=path.initial), 2**-6, [path.dW])
        assert alone[0] == pytest.approx(path.state.values, rel=1e-12)
        assert np.linalg.norm(rung.state, axis=1) == pytest.approx(np.linalg.norm(path.initial), rel=1e-13)
    assert len(np.unique(paths.state[:, 0], axis=0)) == (3 if initial is STATES else 300)
    with pytest.raises(ensemble.InputError, match="initial"):
        ensemble.run(small_paths(initial=STATES[::-1], t_end=1, samples=300), tmp_path, client=client)


def test_uniform_starts_stay_uniform_at_any_step(client):
    squares = {"square": lambda x: x[:, 2] ** 2}
    study = small_ladder(initial="orbit", levels=[2, 3], reference=5, samples=50_000, observables=squares)
    found = ensemble.run(study, client=client)
    assert abs(found.reference_mean - 1 / 3) < 4 * found.reference_mean_se
    assert (abs(found.weak_error) < 4 * found.weak_error_se).all()


@pytest.mark.parametrize(
    "initial", [cloud, np.linspace([1, 0, 0], [0, 1, 1], 5000)], ids=["function", "long sorted array"]
)
def test_without_noise_uncertain_starts_have_bars_and_both_estimators_agree(initial, client):
    options = {"system": ensemble.RigidBody(noise=0), "initial": initial, "levels": [2, 3], "reference": 5}
    plain = ensemble.run(small_ladder(**options, samples=20_000), client=client)
    paired = ensemble.run(small_ladder(**options, samples=500, estimator="multilevel"), client=client)
    for name in ("weak_error", "reference_mean"):
        assert (paired[f"{name}_se"] > 0).all()
        assert (abs(plain[name] - paired[name]) < 4 * np.hypot(plain[f"{name}_se"], paired[f"{name}_se"])).all()


def test_each_pair_has_starts_of_its_own_which_its_twins_share():
    study = small_ladder(initial=cloud, estimator="multilevel")
    first, second = (ensemble.replay(study, 3, pair=pair) for pair in (4, 5))
    assert (first.initial != second.initial).all()
    assert np.linalg.norm(first.state, axis=1) == pytest.approx(np.linalg.norm(first.initial), rel=1e-13)


def test_a_file_names_the_orbit_or_an_array(tmp_path):
    np.save(tmp_path / "starts.npy", STATES)
    for text, wanted in (("Orbit", "orbit"), ("starts.npy", STATES)):
        (tmp_path / "s.toml").write_text(
            f'[system]\nname = "rigid-body"\n[trajectories]\ninitial = "{text}"\nscheme = "Lie_Heun"'
        )
        study = ensemble.Trajectories(ensemble.RigidBody(), initial=wanted, scheme="lie-heun")
        assert ensemble.load_study(tmp_path / "s.toml") == study


@pytest.mark.parametrize(
    ("system", "initial", "message"),
    [
        (None, "orbits", "Did you mean 'orbit'"),
        (None, np.ones((4, 2)), r"shape \(states, 3\)"),
        (None, np.empty((0, 3)), "shape"),
        (None, [[1, 0, np.nan]], "finite"),
        (None, [[1j, 0, 0]], "real"),
        (None, lambda rng, count: rng.normal(size=3), "must return the shape"),
        (None, lambda rng: 0, r"function \(rng, count\)"),
        (None, lambda rng, count: np.random.default_rng().normal(size=(count, 3)), "rng alone"),
        (ensemble.Manakov(3), np.ones((2, 3, 3)), "skew-symmetric"),
        (ensemble.PointVortices(), [np.eye(4)[:, :3]], "vortex 4 at the origin"),
        (ensemble.PointVortices(), lambda rng, count: np.ones((count, 4, 3)), "vortices 1 and 2 coincide"),
    ],
)
def test_bad_starts_are_refused(system, initial, message):
    with pytest.raises(ensemble.InputError, match=message):
        small_ladder(system, initial=initial)


def test_rungs_are_judged_on_the_orbits_of_the_starts_and_not_of_the_system(client):
    start, small = [1.0, 2.0, 1.0], ensemble.RigidBody(noise=0.5, initial=[0.01, 0.02, 0.01])
    observables = {"energy": "energy"}
    observables["root"] = lambda x: np.sqrt((x**2).sum(axis=1) - 1) * x[:, 0]  # not defined on the small orbit
    options = {"observables": observables, "samples": 2000}
    moved = ensemble.run(small_ladder(small, initial=start, **options), client=client)
    own = ensemble.run(small_ladder(ensemble.RigidBody(noise=0.5, initial=start), **options), client=client)
    xr.testing.assert_equal(moved, own)
    assert own.weak_resolved.any()
    assert "weak_left_out" not in moved or (moved.weak_left_out < 4).all()


@pytest.mark.parametrize("initial", [[[0, 0, 0.1], [2.0, 0, 0]], lambda rng, count: 2 * cloud(rng, count)])
def test_a_kink_that_only_the_starts_reach_is_seen(initial):
    kink = {"kink": lambda x: np.maximum(x[:, 0], 1.2) + x[:, 1]}
    assert not small_ladder(observables=kink).observed.survey.rough
    assert small_ladder(observables=kink, initial=initial).observed.survey.rough


def test_clips_count_at_the_starts_where_the_systems_state_would_not_feel_them(client):
    body = ensemble.RigidBody(noise=0.003, inertia=(1, 1, 1), initial=[0, 0, 1])  # which no noise moves
    study = small_ladder(body, initial="orbit", levels=[7], reference=10, samples=64)
    found = ensemble.run(study, client=client)
    assert not found.clips.any()
    assert found.strong_doubtful.all()


def test_the_orbit_can_be_set_without_naming_the_table():
    assert ensemble.load_study("rigid-body-strong", ["initial=orbit"]).initial == "orbit"
    assert ensemble.load_study("rigid-body-strong", ["initial=[0, 0, 1]"]).initial is None
