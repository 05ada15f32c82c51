import contextlib
import math

import numpy as np
import pytest
import xarray as xr
from helpers import contents, small_ladder
from known import KNOWN
from scipy import stats

import ensemble
from benchmarks import coverage
from ensemble.storage.store import Store


def multilevel(system=None, **changes):
    return small_ladder(system, estimator="multilevel", **changes)


def test_the_papers_rungs_reach_one_percent_cheaply(client):
    found = ensemble.run(ensemble.load_study("rigid-body-weak-multilevel"), client=client).sel(observable="sine")
    exact = KNOWN["rigid_body_weak"][0]
    assert (found.weak_error_se <= 0.01 * found.weak_error).all()
    assert (abs(found.weak_error - exact["weak_error"]) < 4 * found.weak_error_se).all()
    assert abs(found.reference_mean - exact["reference_mean"]) < 4 * found.reference_mean_se
    assert found.steps <= 5e7
    assert found.pair.values.tolist() == list(range(7, 16))
    assert "strong_error" not in found


@pytest.mark.parametrize(
    "system",
    [
        ensemble.RigidBody(noise=0.5),
        ensemble.Manakov(4, noise=0.5),
        ensemble.PointVortices([8, -6, 3, 5], noise=0.4),
        ensemble.Zeitlin(4),
    ],
    ids=lambda system: system.name,
)
@pytest.mark.slow
def test_it_agrees_with_the_plain_estimator(system, client):
    ladder = {"t_end": 0.45, "levels": [3, 4], "reference": 5}
    plain = ensemble.run(small_ladder(system, **ladder, samples=300_000), client=client)
    paired = ensemble.run(multilevel(system, **ladder, samples=30_000), client=client)
    assert plain.weak_resolved.all()
    assert paired.weak_resolved.all()
    for name in ("weak_error", "reference_mean"):
        assert (abs(plain[name] - paired[name]) < 4 * np.hypot(plain[f"{name}_se"], paired[f"{name}_se"])).all()
    assert (paired.samples == 30_000).all()


@pytest.mark.parametrize("case", ["rigid body, quick", "point vortices"])
@pytest.mark.slow
def test_error_bars_cover_the_known_values(case, client):
    z = coverage.z_scores(case, range(50), client)
    # Rungs share their samples, so the bounds allow for as few independent scores as there are seeds.
    assert np.mean(np.abs(z) < 2) > 0.9545 - 3 * math.sqrt(0.9545 * 0.0455 / 50)
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=3 / math.sqrt(2 * 50))


def test_with_faint_noise_unseen_clips_do_not_bias_the_estimate(client):
    ladder = {"levels": [6], "reference": 7, "samples": 64}
    faint = ensemble.run(multilevel(ensemble.RigidBody(noise=1e-6), **ladder), client=client)
    still = ensemble.run(multilevel(ensemble.RigidBody(noise=0), **ladder), client=client)
    assert faint.expected_clips.item() > 1e-3
    assert faint.weak_error.item() == pytest.approx(still.weak_error.item(), rel=1e-5)


@pytest.mark.parametrize("t_end", [0.3, 0.29])  # the last coarse step holds two fine ones, or one
def test_forced_paths_have_the_law_of_paths_with_a_clip(t_end):
    from ensemble.paths import twins

    study = multilevel(t_end=t_end, levels=[4])
    coarse, fine = study.grid(4), study.grid(5)
    paths = twins.run_twins(study.stepper(), coarse, fine, 0, range(200_000), False, np.zeros(1, np.uint8))
    forced = twins.run_twins(study.stepper(), coarse, fine, 0, range(20_000), True, np.zeros(1, np.uint8))
    assert forced.clips.min() >= 1
    weights = twins.expected_clips(coarse, fine, 3) / forced.clips

    def gap(run):
        return ((run.final[:, 0] - run.final[:, 1]) ** 2 + (run.final[:, 0] - run.final[:, 2]) ** 2).sum(axis=1)

    for a, b in [(paths.clips > 0, weights), ((paths.clips > 0) * gap(paths), weights * gap(forced))]:
        assert abs(a.mean() - b.mean()) < 4 * math.hypot(stats.sem(a), stats.sem(b))


def test_a_replayed_sample_gives_its_six_paths():
    study = multilevel(t_end=0.25)
    sample = ensemble.replay(study, 21, pair=5, stratum="some clip")
    dW = sample.dW.values
    swapped = dW.reshape(-1, 2, 3)[:, ::-1].reshape(-1, 3)
    wanted = [
        ensemble.integrate(study.system, h, [sign * increments])[0]
        for sign in (1, -1)
        for h, increments in ((2**-5, dW[::2] + dW[1::2]), (2**-6, dW), (2**-6, swapped))
    ]
    assert sample.state.values == pytest.approx(np.array(wanted), abs=1e-14)
    assert sample.clips >= 1


def test_a_tighter_accuracy_keeps_the_work_and_equals_a_direct_run(tmp_path, client):
    loose = ensemble.run(multilevel(samples=10**6, accuracy=0.05), tmp_path, workers=1)
    journal = {path: content for path, content in contents(tmp_path).items() if path.name.startswith("blocks")}
    tight = ensemble.run(multilevel(samples=10**6, accuracy=0.02), tmp_path, workers=2)
    ensemble.run(multilevel(samples=10**6, accuracy=0.02), tmp_path / ".." / "direct", client=client)
    xr.testing.assert_identical(tight, xr.open_zarr(tmp_path / ".." / "direct").load())
    assert loose.steps < tight.steps
    assert journal.items() <= contents(tmp_path).items()

    def blocks(store):
        return sum(path.read_bytes().count(b'{"key"') for path in store.glob("*/blocks-*"))

    assert blocks(tmp_path) == blocks(tmp_path / ".." / "direct")
    with pytest.raises(ValueError, match="accuracy"):
        ensemble.run(multilevel(samples=10**6, accuracy=0.05), tmp_path)


def test_interruptions_in_any_round_change_nothing(tmp_path, client, monkeypatch):
    study, keep, stored = multilevel(samples=10**6, accuracy=0.05), Store.keep, []

    def keep_then_stop(store, key, outcome):
        keep(store, key, outcome)
        stored.append(key)
        if len(stored) % 23 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Store, "keep", keep_then_stop)
    found = None
    while found is None:
        with contextlib.suppress(KeyboardInterrupt):
            found = ensemble.run(study, tmp_path, client=client)
    assert len(stored) == len(set(stored)) > 46
    xr.testing.assert_identical(found, ensemble.run(study, client=client))


def test_what_cannot_be_resolved_ends_at_the_cap_as_a_bound(client):
    # Turning about x₃ changes the sign of x₁ for half of all paths, so its mean, and its error, are zero.
    system = ensemble.RigidBody(noise=0.5, initial=(0, 0, 1), noise_kind="transport")
    observables = {"sine": "sine", "odd": lambda x: x[:, 0], "casimir": lambda x: (x * x).sum(axis=1)}
    found = ensemble.run(multilevel(system, samples=3000, accuracy=0.1, observables=observables), client=client)
    assert found.samples.max() == 3000
    assert not found.weak_resolved.sel(observable=["odd", "casimir"]).any()
    assert found.weak_error_bound.sel(observable="casimir").max() < 1e-13
    assert any(note.startswith("Short of the accuracy") for note in found.notes)
