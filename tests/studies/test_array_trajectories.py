"""Array observables along ensembles of paths, whose means are reduced block by block."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import FirstPassage, InputError, Solver, Sweep, TimeAverage, Trajectories
from ensemble.paths.control import new_control
from ensemble.storage.memory import Memory
from ensemble.studies.trajectories import chains, recording
from tests.examples import density_matrix, everything, free_spin

MIXING = np.random.default_rng(0).normal(size=(3, 37))
ARRAYS = {"rho": density_matrix, "my mix": lambda S: S[:, 0] @ MIXING, "so-far": TimeAverage(lambda S: S[:, 0])}


def paths(**changes):
    return Trajectories(
        free_spin(), **{"t_end": 0.51, "h": 2**-5, "samples": 150, "observables": ARRAYS} | changes
    )


def shuffled(study, seed):
    """As a run whose blocks end in any order."""
    memory, rng, flying = Memory(study), np.random.default_rng(seed), []
    plan = study.plan(memory.large_arrays)
    while flying := flying + list(iter(plan.take, None)):
        block = flying.pop(rng.integers(len(flying)))
        memory.keep(block.key, outcome := study.compute(block, new_control()))
        plan.absorb(block, outcome.record)
    memory.finish(plan)
    return memory.result(plan.dataset())


def assert_statistics(result, name, values):
    np.testing.assert_allclose(result[f"observed_mean_{name}"], values.mean(axis=0), atol=1e-14)
    np.testing.assert_allclose(result[f"observed_std_{name}"], values.std(axis=0, ddof=1), atol=1e-14)


def test_the_sisters_hold_the_paths_values_and_their_statistics():
    result = shuffled(paths(save_every=1), 0)
    rho = density_matrix(result.state.values.reshape(-1, 1, 3)).reshape(150, -1, 2, 2)
    np.testing.assert_array_equal(result.observed_rho, rho)
    assert result.observed_rho.dims == ("sample", "time", "rho_0", "rho_1") and "observed" not in result
    assert_statistics(result, "rho", rho)
    average = result.state[:, :, 0].integrate("time").values / 0.51
    assert_statistics(result.isel(time=-1), "so_far", average)


@pytest.mark.parametrize("t_end", [0.5, 0.51])
def test_neither_the_order_nor_the_segments_change_a_bit(t_end, monkeypatch):
    whole = shuffled(paths(t_end=t_end), 0)
    monkeypatch.setattr(chains, "_SEGMENT_BYTES", 2**14)
    monkeypatch.setattr(chains, "_WAITING_BYTES", 2**10)
    xr.testing.assert_identical(shuffled(paths(t_end=t_end), 1), whole)


def test_a_store_grows_to_the_same_bits_and_then_keeps_only_means(tmp_path, client, monkeypatch):
    monkeypatch.setattr(recording, "MOST_KEPT_BYTES", 10**6)
    store = tmp_path / "a.zarr"
    for samples, t_end in [(1, 0.3), (70, 0.3), (70, 0.51), (700, 0.7)]:
        study = paths(samples=samples, t_end=t_end)
        grown = ensemble.run(study, store, client=client)
        xr.testing.assert_equal(grown, shuffled(study, 0))
        assert ("observed_rho" in grown) == (store / "observed_rho").exists() == (samples < 700)
    assert grown.attrs["notes"][-1].startswith("Means only")


def test_a_path_that_fails_late_enters_no_mean(monkeypatch):
    body, solver = ensemble.RigidBody(noise=2.0), Solver(on_failure="drop")
    study = Trajectories(body, 1, 2**-4, 100, observables={"x": lambda x: x}, solver=solver)
    whole = shuffled(study, 0)
    assert 5 < whole.dropped < 95 and (np.isfinite(whole.failed_at) & (whole.failed_at > 0.5)).any()
    assert_statistics(whole, "x", whole.state.values[np.isinf(whole.failed_at)])
    np.testing.assert_array_equal(whole.observed_x, whole.state)
    monkeypatch.setattr(chains, "_SEGMENT_BYTES", 2**12)
    xr.testing.assert_identical(shuffled(study, 1), whole)


@pytest.mark.parametrize(
    "flow", [everything(5), ensemble.Zeitlin(5), everything(5, tracers=[ensemble.random_vorticity(5)])]
)
def test_the_named_arrays_of_a_flow(flow):
    names = {"vorticity": "vorticity", "spectrum": "spectrum", "zonal-wind": "zonal-wind"}
    result = shuffled(Trajectories(flow, 0.02, 0.01, 3, observables=names | {"k": TimeAverage("spectrum")}), 0)
    xr.testing.assert_allclose(result.observed_mean_vorticity, ensemble.vorticity(result.state_mean))
    xr.testing.assert_allclose(result.observed_zonal_wind, ensemble.zonal_wind(result.state))
    xr.testing.assert_allclose(result.observed_mean_spectrum.sum("degree"), result.energy_mean)
    np.testing.assert_allclose(result.observed_k[:, -1], result.observed_spectrum.integrate("time") / 0.02)


def test_the_survival_is_the_share_of_paths_that_wait():
    result = shuffled(paths(observables={"down": FirstPassage(lambda S: S[:, 0, 2], 0.5)}), 0)
    share = (result.observed.sel(observable="down") == result.time).mean("sample")
    np.testing.assert_allclose(result.survival.sel(passage="down"), share)
    assert 0.1 < share[-1] < 0.9 and f"{100 * float(share[-1]):.3g}% of the paths" in result.attrs["notes"][-1]


def test_a_sweep_has_each_points_arrays(tmp_path, client):
    sweep = Sweep(paths(samples=40), {"temperature": [0.1, 0.5]})
    point = ensemble.run(sweep, tmp_path / "a.zarr", client=client).sel(temperature=0.5, drop=True)
    alone = shuffled(paths(samples=40), 0)
    for name in ("observed_my mix", "observed_mean_rho", "observed_std_so_far"):
        xr.testing.assert_identical(point[name], alone[name])


def labelled(dim):
    return lambda S: xr.DataArray(S[:, 0], dims=("path", dim))


def test_what_is_refused():
    for observables in ({"mean": density_matrix}, {"a": labelled("sample")}, {"a": labelled("spin")}):
        with pytest.raises(InputError, match="would collide"):
            paths(observables=observables)
    with pytest.raises(InputError, match=r"dimension 'damping'.*collide"):
        Sweep(paths(observables={"a": labelled("damping")}), {"damping": [0.1, 0.2]})
    with pytest.raises(InputError, match=r"too large to hold.*save_every"):
        paths(t_end=30, observables={"a": lambda S: np.zeros((len(S), 10**5))})
