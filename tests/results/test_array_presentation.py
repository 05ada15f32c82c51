"""Array observables and survival in tables, CSV, JSON and figures."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import ensemble
from ensemble import Expectation, FirstPassage, Sweep, Trajectories
from ensemble.results import export, figures, summary
from ensemble.results.digits import with_error
from ensemble.studies.trajectories import recording
from tests.examples import density_matrix, free_spin

pytestmark = pytest.mark.filterwarnings("ignore:Lower bound")
ARRAYS = {"rho": density_matrix, "m": "magnetisation-vector", "line": lambda S: S[:, 0, 2:] * np.arange(40)}
ALL = ARRAYS | {"down": FirstPassage(lambda S: S[:, 0, 2], 0.5)}


def csv_of(result):
    export.write_csv(result, text := io.StringIO())
    return pd.read_csv(io.StringIO(text.getvalue()))


def panels(result, kind):
    return [axes for axes in figures.draw(kind, {"": result}).axes if axes.get_label() != "<colorbar>"]


def test_an_expectation(client):
    result = ensemble.run(Expectation(free_spin(), 1, {**dict.fromkeys(ALL, 0.05), "line": 2}, ALL), client=client)
    last, text = result.isel(time=-1), summary.as_text(result)
    assert with_error(last.mean_rho.real[0, 1], last.mean_se_rho[0, 1]) in text and "Survival of down" in text
    assert r"Mean of rho at t = 1: imaginary part $\pm$" in summary.as_latex(result)
    rows = csv_of(result).query("time == 1").set_index("observable")
    rho = rows.loc["rho"].sort_values(["rho_0", "rho_1"])
    np.testing.assert_allclose(rho["mean"] + 1j * rho.mean_imaginary, last.mean_rho.values.ravel())
    assert rows.survival["down"] == pytest.approx(last.survival.item())
    assert list(rows.component["m"]) == ["x", "y", "z"]
    export.write_json(result, file := io.StringIO())
    assert json.loads(file.getvalue())["mean_rho"]["imag"] == result.mean_rho.imag.values.tolist()

    real, _, _, _, line = panels(result, "arrays")
    np.testing.assert_array_equal(real.images[0].get_array(), last.mean_rho.real)
    np.testing.assert_array_equal(line.lines[0].get_ydata(), last.mean_line)
    np.testing.assert_array_equal(panels(result, "survival")[0].lines[0].get_ydata(), result.survival_curve[:, 0])
    assert len(panels(last, "arrays")) == 5


def test_a_sweep_with_nothing_but_arrays(client):
    sweep = Sweep(Expectation(free_spin(), 1, 2.0, ARRAYS), {"temperature": [0.2, 0.5], "times": [1, 2]})
    result = ensemble.run(sweep, client=client)
    assert len(csv_of(result)) == 2 * (2 + 3) * (4 + 3 + 40) and "Mean of m at t_end" in summary.as_text(result)
    assert list(figures.figures_for(result)) == ["sweep", "arrays"]
    drawn = panels(result.sel(times=2), "sweep")[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, result.mean_rho.real.sel(times=2, time=1)[:, 0, 0])
    assert len(panels(result, "arrays")) == 10


def test_paths_and_their_means_alone(client, monkeypatch):
    result = ensemble.run(study := Trajectories(free_spin(), 0.5, 2**-5, 20, observables=ALL), client=client)
    rows = csv_of(result)
    np.testing.assert_allclose(rows["observed_rho[1, 0].imag"], result.observed_rho.imag[..., 1, 0].values.flat)
    np.testing.assert_allclose(rows.groupby("time").waiting_down.mean(), result.survival[:, 0])
    monkeypatch.setattr(recording, "MOST_KEPT_BYTES", 0)
    means = csv_of(ensemble.run(study, client=client)).query("sample == 'mean'")
    np.testing.assert_allclose(means.iloc[:, 2:], rows.groupby("time").mean().iloc[:, 1:], atol=1e-13)


def test_a_map_is_drawn_over_its_coordinates(client):
    result = ensemble.run(Trajectories(ensemble.Zeitlin(4), 0.01, 0.01, observables="vorticity"), client=client)
    (axes,) = panels(result, "arrays")
    assert axes.get_ylim() == pytest.approx((-90, 90)) and "90 latitude × 180 longitude" in summary.as_text(result)
    np.testing.assert_array_equal(axes.collections[0].get_array(), result.observed_vorticity[0, -1])
