"""Derivatives from a study file, in tables, CSV, figures and reports."""

import csv
import io

import pytest
from helpers import command

import ensemble
from ensemble.results import summary

STUDY = """
[system]
name = "spins"
initial = [[1, 0, 0]]
field = [0, 0, 2]

[expectation]
times = 2
tolerance = 1e-4
observables = ["magnetisation-x", "magnetisation-vector"]
derivatives = ["field[2]", "precession"]
"""


@pytest.mark.slow
def test_a_store_is_shown_exported_and_reported(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    result = ensemble.run(ensemble.load_study(tmp_path / "study.toml"), store := tmp_path / "out.zarr", workers=1)
    text = summary.as_text(result)
    assert "Derivative ∂magnetisation-x/∂field[2]" in text
    assert "∂magnetisation-vector/∂precession" in text
    assert "-0.9093" in text.replace("−", "-")  # −sin 2
    rows = list(csv.DictReader(io.StringIO(command("show", store, "--csv").stdout)))
    last = {row["observable"]: float(row["mean"]) for row in rows if float(row["time"]) == 1}
    assert last["∂magnetisation-x/∂precession"] == pytest.approx(-1.8186, abs=2e-4)
    assert last["magnetisation-x"] == pytest.approx(-0.4161, abs=2e-4)
    assert "partial" in command("show", store, "--latex").stdout
    lines = ensemble.plot(result, kind="derivatives").axes[0].get_lines()
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([-0.9093, -1.8186], abs=2e-4)
    assert ensemble.plot(result.isel(observable=slice(0)), kind="derivatives").axes


def test_a_sweep_lists_them_for_each_point(tmp_path, client):
    (tmp_path / "study.toml").write_text(STUDY)
    sweep = ensemble.Sweep(ensemble.load_study(tmp_path / "study.toml"), {"damping": [0, 0.1]})
    result = ensemble.run(sweep, client=client)
    assert "∂magnetisation-x/∂precession" in summary.as_text(result)
    assert len(ensemble.plot(result, kind="derivatives").axes[0].get_lines()) == 4
