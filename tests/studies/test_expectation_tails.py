"""Expectations with rare starts and heavy tails. benchmarks/tails.py counts them over many seeds."""

import dataclasses

import numpy as np
import pytest
from helpers import solve

import ensemble
from benchmarks.expectation import rigid_body
from benchmarks.tails import of_angle, rare_starts
from ensemble.results.summary import as_text


def at_the_end(study, **changes):
    return solve(dataclasses.replace(study, **changes)).isel(time=-1, observable=0)


def test_the_exact_values_are_the_known_ones():
    assert rare_starts(2e-3, 100, 0.05).exact == pytest.approx(0.750, abs=5e-4)
    assert of_angle(lambda x: np.exp(4 * x), 0.5).exact == pytest.approx(np.exp(2), rel=1e-4)


@pytest.mark.parametrize("kind", [{}, {"across": True}, {"across": True, "array": 5000}], ids=str)
def test_a_rare_kind_of_start_is_met(kind):
    study, exact = rare_starts(2e-3, 100, 0.05, **kind)  # to miss them is an error of 0.12 or more
    for seed in range(2):
        found = at_the_end(study, seed=seed)
        assert found.converged
        assert abs(found["mean"] - exact) < 3 * found.mean_se + found.bias < 0.12


def test_rare_starts_that_the_tolerance_can_afford_to_miss_cost_little():
    plain, rare = (at_the_end(rare_starts(share, 2, 0.05).study).steps for share in (0, 1e-3))
    assert rare < 5 * plain  # to meet a handful of them would take a hundred times the pilot


def test_a_run_that_stops_before_it_has_met_the_rare_starts_is_marked():
    found = at_the_end(rare_starts(2e-4, 1000, 0.05).study, max_steps=50_000)
    assert found.doubtful


@pytest.mark.parametrize(
    ("function", "tolerance"),
    [(lambda x: np.exp(4 * x), 0.5), (lambda x: x + 1000 * (x > 1.75), 0.1)],
    ids=["lognormal", "rare leap"],
)
def test_a_heavy_tail_is_sampled_until_it_shows(function, tolerance):
    study, exact = of_angle(function, tolerance)
    for seed in (0, 23):
        found = at_the_end(study, seed=seed)
        assert abs(found["mean"] - exact) < 3 * found.mean_se + found.bias < 3 * tolerance


def test_a_variance_that_rests_on_a_handful_of_samples_is_marked_and_warned_of(client):
    study = of_angle(np.exp, 1e3).study
    angle = {"tame": lambda S: S[:, 0], "wild": lambda S: np.exp(8 * np.arctan2(S[:, 1], S[:, 0]))}
    with pytest.warns(ensemble.EnsembleWarning, match="Doubtful: the error bar of wild rests on a handful"):
        found = ensemble.run(dataclasses.replace(study, observables=angle, max_steps=3e6), client=client)
    assert found.doubtful.values.tolist() == [[False, False], [False, True]]
    assert as_text(found).count("doubtful bar") == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"tolerance": 0.1, "times": 8, "observables": ["sine", "energy"]},
        {"tolerance": 0.03, "initial": "orbit"},
        {"tolerance": 0.02, "initial": lambda rng, count: rng.normal([0.7, 0.5, 0.4], 0.05, (count, 3))},
        {"tolerance": 0.02, "times": 4, "observables": {"above": lambda x: x[:, 2] > 0.47}},
        {"tolerance": 0.002, "times": 4, "observables": {"kink": lambda x: np.maximum(x[:, 2] - 0.47, 0)}},
    ],
    ids=["loose", "orbit", "cloud", "probability", "kink"],
)
def test_ordinary_problems_are_not_marked(settings):
    for seed in range(4):
        found = solve(rigid_body(seed=seed, **settings))
        assert not found.doubtful.any()
        assert not any(note.startswith("Doubtful") for note in found.attrs["notes"])
