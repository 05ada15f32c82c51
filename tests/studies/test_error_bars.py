"""Error bars where few samples carry them, and for quantities of extreme size."""

import math

import numpy as np
import pytest
from helpers import small_ladder
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ensemble
from benchmarks import coverage
from ensemble.studies.estimation.moments import Moments

ESTIMATORS = ["plain", "multilevel"]


def in_process(study, altered=lambda block, record: record):
    plan = study.plan({})
    while block := plan.take():
        plan.absorb(block, altered(block, study.compute(block, np.zeros(1, np.uint8)).record))
    return plan.dataset().drop_vars("seconds")  # measured, and so never the same twice


def event(function, **changes):
    system, known, options = coverage.CASES["probability"]
    ladder = {key: known[key] for key in ("t_end", "levels", "reference")}
    settings = {**ladder, **options, "estimator": "multilevel", "observables": {"f": function}}
    return ensemble.Convergence(system, **settings | changes)


def above(x):
    return x[:, 2] > 0.47


@pytest.mark.parametrize("system", [ensemble.RigidBody(), ensemble.PointVortices(), ensemble.Zeitlin(5)], ids=str)
def test_jumps_kinks_and_flat_stretches_are_told_from_smooth_functions(system):
    def first(x):
        return system.coordinates(x)[:, 0] - system.coordinates(system.initial[None])[0, 0] + 0.02

    rough = {
        "event": lambda x: first(x) > 0,
        "impossible": lambda x: 1.0 * (first(x) > 9),
        "payoff": lambda x: 1e-200 * np.maximum(first(x), 0),
        "kink": lambda x: np.abs(first(x)),
        "small jump": lambda x: first(x) + 1e-3 * (first(x) > 0),
    }
    smooth = {
        "sine": "sine",
        "wave": lambda x: np.cos(30 * first(x)),
        "bump": lambda x: np.exp(-100 * first(x) ** 2),
        "constant": lambda x: np.full(len(x), 2.0),
        "casimir": lambda x: (np.abs(x.reshape(len(x), -1)) ** 2).sum(axis=1) - (abs(system.initial) ** 2).sum(),
    }
    observed = small_ladder(system, observables=rough | smooth).observed
    assert np.array(observed.names)[observed.survey.rough].tolist() == list(rough)


def test_a_pilot_that_met_no_difference_is_not_believed():
    found = in_process(event(above, seed=7)).isel(observable=0)
    assert (abs(found.weak_error - coverage.CASES["probability"][1]["weak_error"]) < 4 * found.weak_error_se).all()
    assert (found.weak_error_se <= 0.2 * abs(found.weak_error)).all()
    assert not found.weak_doubtful.any()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_bounds_on_a_probability_hold_with_few_samples(estimator):
    truth = np.abs(coverage.CASES["probability"][1]["weak_error"])
    for seed in range(5):
        found = in_process(event(above, samples=100, accuracy=None, estimator=estimator, seed=seed))
        assert (found.weak_error_bound[:, 0] > truth).all()
        assert found.weak_doubtful[-1].all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_event_that_no_path_met_is_not_called_impossible(estimator):
    found = in_process(event(lambda x: x[:, 2] > 0.9, samples=500, accuracy=None, estimator=estimator))
    assert found.weak_doubtful.all()
    assert (found.weak_error_bound > 3 / 500).all()
    assert found.reference_mean == 0 < found.reference_mean_se


def test_a_constant_and_a_casimir_end_with_the_pilot():
    observables = {"one": lambda x: np.ones(len(x)), "casimir": lambda x: (x * x).sum(axis=1) - 1}
    found = in_process(event(None, observables=observables))
    assert found.stratum_samples.max() == 64
    assert not found.weak_doubtful.any()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["probability", "kink"])
def test_bars_of_rough_observables_cover_the_known_values(case, client):
    found = coverage.runs(case, range(20), client)
    # Rungs share their samples, so the bound allows for as few independent scores as there are seeds.
    assert np.sqrt(np.mean(found.z**2)) == pytest.approx(1, abs=3 / math.sqrt(2 * 20))
    assert found.doubtful.mean() <= 0.1


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("factor", [1e-280, 1e-100, 1e100, 1e300])
def test_the_size_of_an_observable_only_scales_its_results(estimator, factor):
    def ladder(scale):
        observables = {"x": lambda x: scale * x[:, 0], "event": lambda x: scale * (x[:, 2] > 0.47)}
        faint = {"system": ensemble.RigidBody(noise=0.003)}  # so that few plain samples give an order
        options = faint if estimator == "plain" else {"samples": 2000, "accuracy": 0.1}
        return in_process(small_ladder(observables=observables, estimator=estimator, **options))

    ordinary, found = ladder(1.0), ladder(factor)
    for name in ("weak_error", "weak_error_se", "weak_error_bound", "reference_mean", "reference_mean_se"):
        np.testing.assert_allclose(found[name] / factor, ordinary[name], rtol=1e-8)
    for name in ("weak_order", "weak_order_se", "weak_local_order_se", "weak_doubtful", "samples"):
        np.testing.assert_allclose(1.0 * found[name], 1.0 * ordinary[name], rtol=1e-8)
    assert found.weak_order_se[0] > 0


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_the_size_of_a_state_only_scales_its_strong_errors(factor):
    def ladder(scale):
        inertia, initial = scale * np.array([2, 1, 2 / 3]), scale * np.array([0.8, 0, 0.6])
        body = ensemble.RigidBody(inertia=inertia, noise=0.5 / scale, initial=initial)
        return in_process(small_ladder(body, observables={"x": lambda x: x[:, 0]}))

    ordinary, found = ladder(1.0), ladder(factor)
    for name in ("strong_error", "strong_error_se", "strong_error_max", "strong_error_max_se", "weak_error_se"):
        np.testing.assert_allclose(found[name] / factor, ordinary[name], rtol=1e-8)
    assert found.strong_order_se == pytest.approx(ordinary.strong_order_se.item())
    assert found.notes == ordinary.notes


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_stored_moments_that_lost_their_powers_are_computed_again(estimator):
    def as_in_format_1(block, record):
        if block.key.endswith("scaled") or "exponents0" not in record:
            return record
        moments = np.zeros_like(record["moments0"])
        moments[..., 0] = np.ldexp(record["moments0"][..., 0], record.pop("exponents0"))
        return record | {"moments0": moments}

    study = small_ladder(observables={"tiny": lambda x: 1e-200 * x[:, 0]}, estimator=estimator)
    assert in_process(study, as_in_format_1).identical(in_process(study))


@given(st.integers(0, 2**32), st.integers(-300, 300))
def test_moments_of_any_size_merge(seed, power):
    values = np.random.default_rng(seed).exponential(1, (1, 1, 60)) * np.repeat([0, 1, 100], 20)
    first, second, third = (Moments.of(part * 10.0**power) for part in np.split(values, 3, axis=-1))
    merged = first.merged(second).merged(third)
    assert np.ldexp(np.sqrt(merged.squares / 60), merged.exponent) / 10.0**power == pytest.approx(values.std())
    assert merged.kurtosis == pytest.approx(stats.kurtosis(values, axis=-1, fisher=False))
