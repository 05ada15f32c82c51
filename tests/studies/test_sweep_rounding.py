"""Swept values that differ by rounding alone are one point."""

import numpy as np
import pytest
import xarray as xr
from helpers import contents, small_paths

import ensemble
from ensemble import InputError, Sweep
from ensemble.inputs.studies import with_variations
from ensemble.studies.sweep import rounding

STUDY = small_paths(t_end=0.125, samples=2)


def continued(stored, asked, key="seed"):
    return Sweep(STUDY, {key: asked}).continuing(Sweep(STUDY, {key: stored}).describe())


def test_a_computed_grid_widens_the_store_of_a_written_one(tmp_path, client):
    first = ensemble.run(Sweep(STUDY, {"noise": [0.1, 0.2, 0.3]}), tmp_path, client=client).load()
    wider = ensemble.run(sweep := Sweep(STUDY, {"noise": np.linspace(0.1, 0.5, 5)}), tmp_path, client=client)
    assert wider.noise.values.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    xr.testing.assert_equal(wider.isel(noise=slice(3)), first)
    assert sweep.point(noise=0.3).system.noise == pytest.approx(0.3)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"value 0.3 there and not here \(the nearest is 0.3000001\)"):
        ensemble.run(Sweep(STUDY, {"noise": [0.1, 0.2, 0.3000001, 0.4, 0.5]}), tmp_path, client=client)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("unit", [1e-20, 1e-9, 1, 1e5])
def test_rounding_is_judged_alike_in_any_unit(unit):
    written = [float(f"{k * unit / 10:.3g}") for k in (1, 2, 3)]
    found = continued(written, np.linspace(0.1, 0.9, 9) * unit, "noise").values["system.noise"]
    assert (list(found[:3]), len(found)) == (written, 9)
    with pytest.raises(InputError, match="fewer points"):
        continued([unit], [2 * unit, 1e6], "noise")


def test_the_zero_of_an_evenly_spaced_list_is_zero():
    grid = np.arange(-1, 1, 0.1).tolist()
    assert grid[10] != 0
    assert rounding.same_number(0, grid[10], rounding.slack_of(grid))
    assert not rounding.same_number(0, 1e-20, rounding.slack_of([1e-20, 1e-10, 1.0]))


def test_large_seeds_stay_apart():
    with pytest.raises(InputError, match="fewer points"):
        continued([2**60], [2**60 + 1])


def test_one_list_has_each_point_once_unless_its_store_has_both():
    with pytest.warns(ensemble.EnsembleWarning, match="0.3 and 0.30000000000000004, which differ by rounding"):
        sweep = Sweep(STUDY, {"noise": [0.3, 1e-9, 0.1 + 0.2, 2e-9]})
    assert sweep.values == {"system.noise": (0.3, 1e-9, 2e-9)}
    both = Sweep(STUDY, {"noise": {value: value for value in (0.3, 0.1 + 0.2)}})
    assert sweep.continuing(both.describe()).values == {"system.noise": (0.3, 0.1 + 0.2, 1e-9, 2e-9)}


def test_arrays_and_systems_as_values_continue_their_points(tmp_path, client):
    written, computed = [0.1, 0.2, 0.3], np.linspace(0.1, 0.5, 5)[:3]
    first = ensemble.run(Sweep(STUDY, {"inertia": {"a": written}}), tmp_path, client=client).load()
    wider = ensemble.run(Sweep(STUDY, {"inertia": {"a": computed, "b": [1, 2, 3]}}), tmp_path, client=client)
    xr.testing.assert_equal(wider.sel(inertia=["a"]), first)
    stored, asked = ({x: ensemble.RigidBody(noise=x) for x in grid} for grid in (written, computed))
    assert continued(stored, asked, "system") == Sweep(STUDY, {"system": stored})
    with pytest.raises(InputError, match=r"0.3\] there and \[0.1, 0.2, 0.3000001\] here, at inertia = a"):
        continued({"a": written}, {"a": [0.1, 0.2, 0.3000001]}, "inertia")


def test_the_command_line_continues_a_computed_grid():
    stored = with_variations(STUDY, ["noise=0.30000000000000004", "inertia=[1,2,3.0000000000000004],[1,1,2]"])
    asked = with_variations(STUDY, ["noise=3/10", "inertia=[1,2,3],[1,1,2]"])
    assert asked.continuing(stored.describe()) == stored
