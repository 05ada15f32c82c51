"""Expectations in stores, sweeps, tables and figures."""

import csv
import dataclasses
import io
import json
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, command

import ensemble
from benchmarks.expectation import rigid_body
from ensemble.results import export, summary
from ensemble.storage.reading import open_result
from ensemble.studies.pilots import pilot

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")


@pytest.fixture(scope="module")
def result(client):
    observables = {"=sine": "sine", "up": lambda x: x[:, 2] > 0.4}
    return ensemble.run(rigid_body(tolerance=3e-2, times=2, observables=observables), client=client)


@pytest.fixture
def computed(monkeypatch):
    keys, compute = [], ensemble.Expectation.compute

    def counted(self, block, control):
        keys.append(block.key)
        return compute(self, block, control)

    monkeypatch.setattr(ensemble.Expectation, "compute", counted)
    return keys


def test_a_store_goes_on_to_the_bits_of_a_direct_run_and_computes_nothing_twice(tmp_path, client, computed):
    with pytest.warns(ensemble.EnsembleWarning, match="Not converged"):
        ensemble.run(rigid_body(tolerance=3e-2, max_steps=3000), tmp_path, client=client)
    for tolerance, max_steps in [(3e-2, 6000), (3e-2, None), (1e-2, 20_000), (1e-2, None)]:
        found = ensemble.run(
            study := rigid_body(tolerance=tolerance, max_steps=max_steps), tmp_path, client=client
        )
    in_parts, computed[:] = sorted(computed), []
    xr.testing.assert_identical(found, ensemble.run(study, client=client))
    assert in_parts == sorted(computed) != []
    for less in ({"tolerance": 2e-2}, {"tolerance": 1e-2, "max_steps": 100}, {"tolerance": 1e-2, "times": 2}):
        with pytest.raises(ensemble.InputError, match=list(less)[-1]):
            ensemble.run(rigid_body(**less), tmp_path, client=client)


def test_a_released_store_opens_and_goes_on(tmp_path, client):
    shutil.unpack_archive(ROOT / "tests/stores/expectation.zip", tmp_path)
    stored, study = open_result(tmp_path), ensemble.load_study(ROOT / "tests/stores/expectation.toml")
    assert stored.converged
    tighter = dataclasses.replace(study, tolerance=0.02)
    extended = ensemble.run(tighter, tmp_path, client=client)
    xr.testing.assert_allclose(extended, ensemble.run(tighter, client=client), rtol=1e-6, atol=1e-13)
    assert (abs(extended["mean"] - stored["mean"]) <= 4 * study.tolerance).all()


def test_tables_and_copies(result, tmp_path):
    assert "Expectation of up" in summary.as_text(result)
    export.write_csv(result, text := io.StringIO())
    rows = list(csv.DictReader(io.StringIO(text.getvalue())))
    assert [float(row["mean"]) for row in rows] == result["mean"].values.ravel().tolist()
    assert rows[0]["observable"] == "'=sine"
    export.write_json(result, text := io.StringIO())
    assert json.loads(text.getvalue())["converged"] is True
    result.to_netcdf(tmp_path / "copy.nc")
    xr.testing.assert_identical(open_result(tmp_path / "copy.nc"), result)


def test_figures_of_results_and_of_selections(result):
    means, *levels = ensemble.plot(result).axes
    np.testing.assert_array_equal(means.lines[1].get_ydata(), result["mean"].sel(observable="up"))
    np.testing.assert_array_equal(levels[-1].lines[0].get_ydata(), result.pair_samples)
    figure, axes = plt.subplots()
    assert ensemble.plot(result.sel(observable="up"), result.isel(time=-1), ax=axes) is figure
    assert len(axes.get_legend().texts) == 3
    plt.close("all")


def test_a_result_with_no_samples_is_stored_shown_and_drawn(tmp_path, client):
    ensemble.run(rigid_body(tolerance=1e-2, max_steps=1), tmp_path, client=client)
    empty = open_result(tmp_path)
    assert "Not converged" in summary.as_text(empty)
    ensemble.plot(empty).savefig(io.BytesIO())
    plt.close("all")


def test_a_sweep_of_expectations_has_each_points_bits_and_goes_on(tmp_path, client):
    values = {"system.noise": [0, 0.5], "t_end": [0.25, 3]}
    study = rigid_body(tolerance=0.2)
    ensemble.run(ensemble.Sweep(study, values), tmp_path, client=client)
    sweep = ensemble.Sweep(dataclasses.replace(study, tolerance=0.05), values)
    found = ensemble.run(sweep, tmp_path, client=client)
    alone = ensemble.run(sweep.point(noise=0.5, t_end=3), client=client)
    point = found.sel(noise=0.5, t_end=3, time=alone.time, pair=alone.pair)
    for name in alone.data_vars:
        np.testing.assert_array_equal(point[name], alone[name])
    assert found.converged.all()
    assert "sine" in summary.as_text(found)
    export.write_csv(found, text := io.StringIO())
    assert len(text.getvalue().splitlines()) == 1 + 4 * 2
    for kind in ("sweep", "expectation"):
        assert ensemble.plot(found, kind=kind).axes[0].has_data()
    plt.close("all")


@pytest.mark.slow
def test_the_forecast_is_near_the_cost(client):
    forecast, note = pilot(study := rigid_body(tolerance=2e-4))
    assert "extrapolated" in note
    assert 1 / 3 < forecast.steps / ensemble.run(study, client=client).steps < 3


@pytest.mark.slow
def test_the_commands(tmp_path):
    run = "run", "rigid-body-expectation", "--set", "tolerance=0.02"
    assert "pilot" in command(*run, "--dry-run").stdout
    assert "Expectation of energy" in command(*run, "--out", "a.zarr", cwd=tmp_path).stdout
    assert command("status", "a.zarr", cwd=tmp_path).stdout.startswith("complete")
    command("report", "a.zarr", cwd=tmp_path)
    assert "Expectations, and their levels" in (tmp_path / "report.html").read_text()
