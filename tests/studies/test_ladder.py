"""The plain estimator, and the statistics of a ladder."""

import math

import numpy as np
import pytest
import xarray as xr
from helpers import small_ladder
from hypothesis import given
from hypothesis import strategies as st
from known import KNOWN
from scipy import stats

import ensemble
from ensemble.studies.estimation.blocks import Schedule
from ensemble.studies.estimation.moments import Moments

QUICK = KNOWN["rigid_body_weak"][1]


@pytest.fixture(scope="module")
def ladder(client):
    return ensemble.run(small_ladder(levels=QUICK["levels"], reference=10, samples=600_000), client=client)


def test_the_exact_weak_errors_are_found(ladder):
    sine = ladder.sel(observable="sine")
    assert (abs(sine.weak_error - QUICK["weak_error"]) < 4 * sine.weak_error_se).all()
    assert abs(sine.reference_mean - QUICK["reference_mean"]) < 4 * sine.reference_mean_se
    assert sine.weak_resolved.all()
    assert ladder.steps == 600_000 * (5 + 10 + 20 + 39 + 308)
    assert all("long_name" in variable.attrs for variable in ladder.variables.values())


def test_clips_are_counted_as_often_as_they_should_occur(ladder):
    expected = 600_000 * 3 * np.ceil(0.3 / ladder.h) * 2 * stats.norm.sf(np.sqrt(-4 * np.log(ladder.h)))
    assert (abs(ladder.clips - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("name", KNOWN["strong"])
@pytest.mark.slow
def test_the_strong_presets_have_order_one_half_and_the_known_constants(name, client):
    found = ensemble.run(ensemble.load_study(f"{name}-strong"), client=client).isel(h=slice(2, None))
    error, spread = (np.array(KNOWN["strong"][name][key][2:]) for key in ("strong_error", "standard_error"))
    assert 0.45 < ensemble.fit_order(found).strong_order < 0.58
    assert (
        abs(found.strong_error - error) < np.maximum(4 * np.hypot(found.strong_error_se, spread), 0.05 * error)
    ).all()


def walk(system, path, h, t_end):
    """States at every step of h, from sums of the fine increments, with each step a call of its own."""
    times, states = np.cumsum(path.dt.values), [system.initial]
    for start in np.arange(0, t_end, h):
        dt = min(h, t_end - start)
        bound = math.sqrt(-4 * math.log(h) * dt)
        kick = np.clip(
            path.dW.values[(times > start + 1e-12) & (times < start + dt + 1e-12)].sum(axis=0), -bound, bound
        )
        body = ensemble.RigidBody(noise=system.noise, initial=states[-1])
        states.append(ensemble.integrate(body, dt, [[kick]], ensemble.Solver(clipping=None))[0])
    return np.array(states)


def test_every_number_follows_from_the_replayed_increments(client):
    study = small_ladder(t_end=1.3, levels=[1, 3], reference=5, samples=21, observables={"z": lambda x: x[:, 2]})
    found, paths = ensemble.run(study, client=client), [ensemble.replay(study, k) for k in range(21)]
    walks = {k: np.array([walk(study.system, path, 2.0**-k, 1.3) for path in paths]) for k in (1, 3, 5)}
    watched = np.array([np.concatenate([w[:, : -1 : 2 ** (k - 1)], w[:, -1:]], axis=1) for k, w in walks.items()])
    assert np.array([path.state for path in paths]) == pytest.approx(watched[:, :, -1].swapaxes(0, 1), abs=1e-14)
    assert found.clips.values.tolist() == sum(path.clips.values[:2] for path in paths).tolist()
    assert found.clips[0] > 0

    squares, weak = 2 * ((watched[:2] - watched[2]) ** 2).sum(axis=-1), (watched[:2] - watched[2])[:, :, -1, 2]
    strong = np.sqrt(squares[..., -1].mean(axis=1))
    assert found.strong_error.values == pytest.approx(strong)
    assert found.strong_error_se.values == pytest.approx(stats.sem(squares[..., -1], axis=1) / (2 * strong))
    assert found.strong_error_max.values == pytest.approx(np.sqrt(squares.mean(axis=1)).max(axis=1))
    assert found.weak_error.values[:, 0] == pytest.approx(weak.mean(axis=1))
    assert found.weak_error_cov.values[..., 0] == pytest.approx(np.cov(weak) / 21)


def test_steps_longer_than_a_chunk_of_noise_share_the_path_too():
    study = small_ladder(t_end=0.77, levels=[1, 2, 4, 9], reference=12)
    path = ensemble.replay(study, 37)
    for level in (1, 2, 4):
        assert path.state.sel(level=level).values == pytest.approx(
            walk(study.system, path, 2.0**-level, 0.77)[-1], abs=1e-13
        )


def test_the_largest_error_on_the_path_can_come_before_its_end(client):
    found = ensemble.run(small_ladder(ensemble.RigidBody(noise=0), t_end=14, levels=[2], samples=1), client=client)
    ends = [small_ladder(ensemble.RigidBody(noise=0), t_end=k / 4, levels=[2]) for k in range(1, 57)]
    gaps = [math.sqrt(2) * np.linalg.norm(np.diff(ensemble.replay(end, 0).state, axis=0)) for end in ends]
    assert found.strong_error_max.item() == pytest.approx(max(gaps))
    assert found.strong_error.item() == pytest.approx(gaps[-1])
    assert gaps[-1] < max(gaps)


def test_a_remainder_at_rounding_level_is_no_step():
    assert ensemble.Solver().grid(1.1, 0.1, True)[:3] == (11, 0.1, 0.1)
    assert ensemble.Solver().grid(0.1, 2**-7, True)[:3] == (13, 2**-7, 0.1 - 12 * 2**-7)


def test_without_noise_the_bars_vanish_and_rounding_is_no_rung(client):
    observables = {"sine": "sine", "casimir": lambda x: (x * x).sum(axis=1) - 1}
    found = ensemble.run(
        small_ladder(ensemble.RigidBody(noise=0), reference=14, observables=observables), client=client
    )
    assert not found.weak_error_se.any()
    assert found.weak_resolved.all("h").values.tolist() == [True, False]
    assert found.weak_order[0] == pytest.approx(2, abs=0.05)
    assert np.isnan(found.weak_order[1])
    assert any("No order for the weak error of casimir" in note for note in found.notes)


@pytest.mark.slow
def test_the_orders_bar_matches_its_spread_over_seeds(client):
    runs = [
        ensemble.run(small_ladder(levels=[5, 6, 7], reference=10, samples=256, seed=s), client=client)
        for s in range(60)
    ]
    orders, bars = (np.array([run[name] for run in runs]) for name in ("strong_order", "strong_order_se"))
    assert orders.std(ddof=1) / np.sqrt(np.mean(bars**2)) == pytest.approx(1, abs=3.5 / math.sqrt(2 * 59))


def test_orders_can_be_refitted_and_inverted(ladder):
    refit = ensemble.fit_order(ladder, [5, 6, 7])
    assert refit.weak_order[0] == pytest.approx(
        np.polyfit(np.log(ladder.h[1:]), np.log(-ladder.weak_error[1:, 0]), 1)[0]
    )
    assert ladder.strong_local_order[1] == pytest.approx(np.log2(ladder.strong_error[0] / ladder.strong_error[1]))
    assert np.isnan(ensemble.fit_order(ladder, [5, 6]).weak_order).all()
    middle = ensemble.step_for_error(ladder, math.sqrt(ladder.weak_error[1:3].prod()), "sine")
    assert (middle.h, middle.extrapolated) == (pytest.approx(2**-5.5), False)
    beyond = ensemble.step_for_error(ladder, float(ladder.strong_error[-1]) / 10)
    assert (beyond.h, beyond.extrapolated) == (
        pytest.approx(2**-7 * 0.1 ** (1 / ladder.strong_order.item())),
        True,
    )
    assert 0 < beyond.standard_error < 0.05 * beyond.h

    flipped = ladder.assign(weak_error=ladder.weak_error * xr.DataArray([-1, 1, 1, 1], dims="h"))
    assert any("changes sign" in note for note in ensemble.fit_order(flipped).notes)


def test_a_bar_that_rests_on_a_handful_is_doubtful(client):
    found = ensemble.run(
        small_ladder(observables={"rare": lambda x: x[:, 1] > -0.1, "x": lambda x: x[:, 0]}, levels=[7]),
        client=client,
    )
    assert found.weak_doubtful[0].values.tolist() == [True, False]
    assert any(note.startswith("Doubtful") for note in found.notes)


@pytest.mark.slow
def test_clips_that_matter_but_were_not_met_make_the_strong_error_doubtful(client):
    from ensemble.paths.clipping import mean_square_effect

    options = {"system": ensemble.RigidBody(noise=0.003, inertia=(1, 1, 1)), "levels": [7], "reference": 10}
    many = ensemble.run(small_ladder(**options, samples=1_000_000), client=client)
    runs = (ensemble.run(small_ladder(**options, samples=64, seed=seed), client=client) for seed in range(20))
    few = next(run for run in runs if not run.clips.any())
    assert abs(few.strong_error - many.strong_error) > 10 * few.strong_error_se
    assert (few.strong_doubtful.item(), many.strong_doubtful.item()) == (True, False)
    effect = mean_square_effect(options["system"], [small_ladder(**options).grid(7)], 0.3)
    assert many.strong_error.values**2 == pytest.approx(effect, rel=0.6, abs=0)


def test_failed_samples_stop_the_run_or_leave_every_level(client):
    options = {
        "system": ensemble.RigidBody(noise=4),
        "levels": [3, 6],
        "samples": 50,
        "observables": {"x": lambda x: x[:, 0]},
    }
    with pytest.raises(ensemble.ConvergenceError, match=r"sample \d+ did not converge on level 3 .* at time"):
        ensemble.run(small_ladder(**options), client=client)
    study = small_ladder(**options, solver=ensemble.Solver(on_failure="drop"))
    found = ensemble.run(study, client=client)
    states = np.array([ensemble.replay(study, k).state for k in range(50)])
    kept = states[np.isfinite(states).all(axis=(1, 2))]
    assert 0 < found.dropped == 50 - len(kept) < 50
    assert found.weak_error.values[:, 0] == pytest.approx((kept[:, :2, 0] - kept[:, 2:, 0]).mean(axis=0))


def test_an_observable_that_is_not_finite_stops_the_run(client):
    with pytest.raises(ensemble.RunError, match=r"'root' is nan for sample \d+"):
        ensemble.run(small_ladder(observables={"root": lambda x: np.sqrt(x[:, 1] + 0.01)}), client=client)


@given(st.integers(0, 2**32), st.lists(st.integers(0, 60), min_size=1, max_size=5))
def test_merged_moments_are_those_of_the_whole(seed, cuts):
    small = np.random.default_rng(seed).exponential(1e-9, (2, 3, 60))
    merged = Moments.of(small[..., :0])
    for part in np.split(1 + small, sorted(cuts), axis=-1):
        merged = merged.merged(Moments.of(part))
    assert merged.mean - 1 == pytest.approx(small.mean(axis=-1), rel=1e-5, abs=0)
    assert merged.products[1] / 59 == pytest.approx(np.cov(small[1]), rel=0, abs=1e-23)
    assert merged.kurtosis == pytest.approx(stats.kurtosis(small, axis=-1, fisher=False), rel=1e-4)


@given(st.sampled_from([1, 8, 16]), st.floats(1e-7, 100), st.integers(1, 5000))
def test_blocks_tile_the_samples_in_whole_groups(group, seconds, samples):
    schedule, start, count = Schedule(group, seconds), 0, 0
    while start < samples:
        size = schedule.size(start)
        assert size % group == start % size == 0
        assert size == group or size * seconds <= 60
        start, count = start + size, count + 1
    assert (schedule.count(0, samples), schedule.boundary(samples)) == (count, start)
