import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import contents, small_paths

import ensemble
from ensemble.results.trajectories.tables import departure


@pytest.mark.parametrize("name", ["rigid-body", "manakov", "point-vortices"])
def test_eigenvalues_are_kept_over_the_papers_long_runs(name, client):
    paths = ensemble.run(ensemble.load_study(f"{name}-conservation"), client=client)
    assert (paths.time[-1], paths.steps) == (1000, 256_000)
    assert 0 < paths.spectrum_drift.max() < 1e-12
    assert departure(paths.energy) > 1e-3 * abs(paths.energy[0, 0])


@pytest.mark.slow
def test_a_large_flow_keeps_its_casimirs_with_any_number_of_cores(tmp_path):
    study = ensemble.load_study("zeitlin-conservation", ["t_end=0.5"])
    ensemble.run(ensemble.load_study("zeitlin-conservation", ["t_end=0.2"]), tmp_path, workers=2)
    paths = ensemble.run(study, tmp_path, workers=1)
    xr.testing.assert_identical(paths, ensemble.run(study, workers=2))
    assert paths.spectrum_drift.max() < 1e-13
    assert departure(paths.enstrophy) < 1e-13 * paths.enstrophy[0, 0]


def test_saves_are_the_states_of_the_replayed_increments(client):
    study = small_paths(ensemble.Zeitlin(4), observables=["sine"])
    paths, dW = ensemble.run(study, client=client), ensemble.replay(study, 3).dW.values
    assert paths.time.values.tolist() == [k / 16 for k in range(17)] + [1.01]
    np.testing.assert_array_equal(paths.state[3, 0], study.system.initial)
    np.testing.assert_array_equal(paths.state[3, -1], ensemble.replay(study, 3).state)
    X = ensemble.integrate(study.system, 2**-6, [dW[:20]])
    saved = paths.isel(sample=3, time=5)
    assert saved.state.values == pytest.approx(X[0], abs=1e-14)
    assert saved.energy == pytest.approx(study.system.energy(X)[0])
    assert saved.enstrophy == pytest.approx(-np.trace(X[0] @ X[0]).real)
    assert saved.casimir.sel(power=3) == pytest.approx(np.trace(np.linalg.matrix_power(1j * X[0], 3)).real)
    assert saved.observed.item() == pytest.approx(np.sin(2 * np.pi * study.system.coordinates(X)).sum())
    assert paths.energy_mean.values == pytest.approx(paths.energy.mean("sample").values)
    assert paths.state_std.values == pytest.approx(paths.state.values.std(axis=0, ddof=1))


@pytest.mark.parametrize(
    ("t_end", "times"), [(0.01, [0, 0.01]), (0.1, [0, 0.1]), (0.4, [0, 0.4]), (1.1, [0, 0.4, 0.8, 1.1])]
)
def test_the_start_and_t_end_are_saved_once_each(t_end, times, client):
    paths = ensemble.run(small_paths(t_end=t_end, h=0.1), client=client)
    assert paths.time.values == pytest.approx(times)
    assert np.isfinite(paths.state).all()


def test_states_can_be_thinned_or_left_out_without_changing_the_path(client):
    every, thinned, none = (ensemble.run(small_paths(save_states=k), client=client) for k in (True, 5, False))
    assert thinned.state_time.values.tolist() == [0, 5 / 16, 10 / 16, 15 / 16, 1.01]
    np.testing.assert_array_equal(thinned.state, every.state.sel(time=thinned.state_time))
    assert "state" not in none
    xr.testing.assert_equal(none.energy, every.energy)
    rare = ensemble.run(small_paths(save_every=32, samples=1), client=client)
    np.testing.assert_array_equal(rare.state[0], every.state[0].sel(time=rare.time))


@pytest.mark.parametrize(("samples", "more"), [(1, 20), (40, 1100)])
def test_a_store_continues_to_a_later_time_and_more_paths_like_a_direct_run(samples, more, tmp_path, client):
    ensemble.run(small_paths(t_end=0.3, samples=samples, save_states=3), tmp_path, client=client)
    for study in (
        small_paths(t_end=9.2, samples=samples, save_states=3),
        small_paths(t_end=9.2, samples=more, save_states=3),
    ):
        direct = ensemble.run(study, client=client)
        xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), direct)
        xr.testing.assert_identical(xr.open_zarr(tmp_path).load(), direct)
        if study.samples == 1:  # the segment up to the last full step was kept, and the next began there
            keys = b"".join(content for path, content in contents(tmp_path).items() if "blocks" in path.name)
            assert keys.count(b'"0:1@0"') == keys.count(b'"0:1@19"') == 1
    with pytest.raises(ValueError, match="t_end"):
        ensemble.run(small_paths(t_end=5, samples=more, save_states=3), tmp_path)


def test_a_continued_run_keeps_the_default_spacing_of_its_saves(tmp_path, client):
    ensemble.run(small_paths(t_end=40, save_every=None), tmp_path, client=client)
    longer = ensemble.run(small_paths(t_end=80, save_every=None), tmp_path, client=client)
    xr.testing.assert_identical(longer, ensemble.run(small_paths(t_end=80, save_every=3), client=client))


def test_dropped_paths_end_in_nan_and_enter_no_mean(client):
    options = {"system": ensemble.RigidBody(noise=2), "h": 2**-3, "samples": 40, "save_every": 1}
    with pytest.raises(ensemble.ConvergenceError):
        ensemble.run(small_paths(**options), client=client)
    paths = ensemble.run(small_paths(**options, solver=ensemble.Solver(on_failure="drop")), client=client)
    assert 0 < paths.dropped == np.isfinite(paths.failed_at).sum() < 40
    assert (np.isnan(paths.energy) == (paths.time > paths.failed_at)).all()
    assert paths.energy_mean.values == pytest.approx(paths.energy[np.isinf(paths.failed_at)].mean("sample").values)


@pytest.mark.slow
def test_a_run_ten_times_as_long_needs_no_more_memory(tmp_path):
    def peak(t_end):
        script = (
            "import ensemble, resource\n"
            f"study = ensemble.Trajectories(ensemble.Zeitlin(), t_end={t_end}, h=2**-8, save_every=1)\n"
            f"ensemble.run(study, {str(tmp_path / str(t_end))!r})\n"
            "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
        )
        return int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)

    peak(1)  # compiles
    assert peak(400) < 1.1 * peak(40)  # 236 MB of states against 24 MB


def test_many_short_paths_make_a_store_of_about_their_size(tmp_path, client):
    paths = ensemble.run(small_paths(samples=20_000, t_end=0.125), tmp_path, client=client)
    assert sum(map(len, contents(tmp_path).values())) < 1.5 * paths.nbytes


@pytest.mark.slow
def test_a_store_that_outgrows_its_chunks_gets_new_ones_and_keeps_its_blocks(tmp_path, client):
    for samples in (1, 64, 2000):
        extended = ensemble.run(small_paths(samples=samples), tmp_path / "grown", client=client)
    xr.testing.assert_identical(
        extended, ensemble.run(small_paths(samples=2000), tmp_path / "direct", client=client)
    )
    grown, direct = contents(tmp_path / "grown"), contents(tmp_path / "direct")
    assert len(grown) <= 2 * len(direct)  # chunks stay until they cost twice as much as new ones
    journal = b"".join(content for path, content in grown.items() if "blocks" in path.name)
    chains = [int(stop) - int(start) for start, stop in re.findall(rb'"(\d+):(\d+)@0"', journal)]
    assert sum(chains) == 1 + 2000  # the single path filled no group of lanes


def test_the_spread_of_an_observable_scales_with_it(client):
    sizes = {"one": 1.0, "tiny": 2.0**-700, "huge": 2.0**700}
    observables = {name: lambda x, size=size: size * x[:, 0] for name, size in sizes.items()}
    spread = ensemble.run(small_paths(observables=observables), client=client).observed_std.values
    np.testing.assert_array_equal(spread, spread[:, :1] * list(sizes.values()))
    assert (spread[1:] > 0).all()
