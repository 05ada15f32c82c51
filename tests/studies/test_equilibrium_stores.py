"""Equilibria in stores, sweeps, files, tables and figures."""

import csv
import dataclasses
import io
import random
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import STORES, solve

import ensemble
from benchmarks.equilibrium import chain
from ensemble import Equilibrium, InputError, Sweep
from ensemble.paths.control import new_control
from ensemble.results import export, figures, summary
from ensemble.results.report import write_report
from ensemble.storage.reading import open_result
from ensemble.studies.equilibrium import sizes
from ensemble.studies.pilots import pilot
from ensemble.studies.sweep import binder

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")
HEIGHT = {"z": lambda S: S[:, 0, 2]}
OBSERVABLES = {"=energy": "energy", "m": "magnetisation-vector", "plus": lambda S: S[:, 0, 0] + 1j * S[:, 0, 1]}


def pair(tolerance=0.02, observables=HEIGHT, **settings):
    return Equilibrium(chain(2, 0.5), tolerance, observables, **settings)


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a short run has further paths, each in several segments."""
    for name, seconds in {"_FIRST": 0, "_FULL": 0, "_LONG": 0.005, "_WIDE": 1e-5}.items():
        monkeypatch.setattr(sizes, f"{name}_SECONDS", seconds)
    monkeypatch.setattr(sizes, "_RECORD_RATE", np.inf)


@pytest.fixture
def computed(monkeypatch):
    keys, compute = [], Equilibrium.compute

    def counted(self, block, control):
        keys.append(block.key)
        return compute(self, block, control)

    monkeypatch.setattr(Equilibrium, "compute", counted)
    return keys


def test_a_store_goes_on_to_the_bits_of_a_direct_run_and_computes_nothing_twice(
    tmp_path, client, computed, small_blocks
):
    with pytest.warns(ensemble.EnsembleWarning, match="Not converged"):
        ensemble.run(pair(max_steps=60_000, lags=(2, 4)), tmp_path, client=client)
    for tolerance in (0.02, 0.01, {"z": 0.005}):
        found = ensemble.run(study := pair(tolerance, lags=(2, 4)), tmp_path, client=client)
    in_parts, computed[:] = sorted(computed), []
    xr.testing.assert_identical(found, ensemble.run(study, client=client))
    assert in_parts == sorted(computed)
    assert any(" of " in key for key in computed)
    for less in ({"tolerance": 0.01}, {"max_steps": 100}, {"lags": (2, 5)}, {"derived": "binder"}):
        with pytest.raises(InputError, match=next(iter(less))):
            ensemble.run(dataclasses.replace(study, **less), tmp_path, client=client)


def test_the_order_in_which_blocks_end_changes_no_bit(small_blocks):
    study, flying, shuffler = pair(0.005), [], random.Random(0)
    plan = study.plan({})
    while flying := flying + list(iter(plan.take, None)):
        block = flying.pop(shuffler.randrange(len(flying)))
        plan.absorb(block, study.compute(block, new_control()).record)
    xr.testing.assert_identical(plan.dataset(), solve(study))


def test_much_work_is_many_blocks_at_once_and_none_grows(small_blocks):
    study = pair(1e-4)
    plan, sizes_seen = study.plan({}), set()
    while plan.status().blocks_ready < 1000:
        record = study.compute(block := plan.take(), new_control()).record
        sizes_seen |= {sums.nbytes for sums in record["sums"]}
        plan.absorb(block, record)
    assert len(sizes_seen) == 1
    assert len({plan.take().key for _ in range(1000)}) == 1000


def test_a_stored_result_opens_and_goes_on(tmp_path, client, computed):
    shutil.unpack_archive(STORES / "equilibrium.zip", tmp_path)
    stored, study = open_result(tmp_path).load(), ensemble.load_study(STORES / "equilibrium.toml")
    xr.testing.assert_allclose(ensemble.run(study, tmp_path, client=client), stored)
    assert not computed
    tighter = ensemble.run(dataclasses.replace(study, tolerance=5e-4), tmp_path, client=client)
    assert abs(tighter["mean"] - 0.1) < 4 * tighter.mean_se < 4 * stored.mean_se


@pytest.fixture(scope="module")
def results(client):
    study = pair(observables=OBSERVABLES, derived=["specific-heat", "binder"], lags=(2, 4))
    studies = {
        "one": study,
        "arrays alone": pair(observables="magnetisation-vector"),
        "not begun": dataclasses.replace(study, max_steps=1),
        "swept": Sweep(study, {"temperature": [0.5, 1.0]}),
    }
    return {name: ensemble.run(study, client=client) for name, study in studies.items()}


@pytest.mark.slow
def test_tables_and_figures(results, tmp_path):
    for result in results.values():
        assert "nan" not in summary.as_text(result) + summary.as_latex(result)
    assert all(name in summary.as_text(results["one"]) for name in ("=energy", "m[z]", "specific-heat"))
    assert list(figures.figures_for(results["one"])) == ["correlation", "equilibrium"]
    assert {"binder", "sweep", "correlation"} <= figures.figures_for(results["swept"]).keys()
    write_report({name: results[name] for name in ("arrays alone", "not begun")}, tmp_path)
    for kind in figures.figures_for(results["swept"]):
        assert ensemble.plot(results["swept"], kind=kind).axes[0].has_data()
    assert ensemble.plot(results["swept"].isel(temperature=0, observable=0)).axes[0].has_data()
    plt.close("all")


def test_csv_has_every_number(results):
    export.write_csv(found := results["swept"], text := io.StringIO())
    rows = list(csv.DictReader(io.StringIO(text.getvalue())))
    assert len(rows) == 2 * (5 * (1 + 3 + 2) + 2)
    assert rows[0]["quantity"] == "'=energy"
    (row,) = (r for r in rows if (r["temperature"], r["quantity"], r["lag"]) == ("1.0", "Im plus", "2.0"))
    assert float(row["correlation"]) == found.correlation_plus[1, -1].imag


def test_cumulants_of_two_sizes_cross_where_their_lines_do():
    T = xr.DataArray([1.3, 1.4, 1.5], dims="temperature")
    U = 0.6 + xr.DataArray([0.1, 0.3], dims="lattice") * (1.44 - T)
    own = U.expand_dims(quantity=["binder"])
    variables = {"derived": own, "derived_se": 0 * own + 3e-4, "derived_bias": 0 * own + 4e-4}
    result = xr.Dataset(variables | {"converged": U > 0, "failed": U < 0}, {"temperature": T, "lattice": [4, 8]})
    (found,) = binder.crossings(result, binder.curves(result))
    assert (found.temperature, found.error) == pytest.approx((1.44, 2**0.5 * 5e-4 / 0.2))


def test_a_file_takes_tolerances_by_name_and_lags():
    study = ensemble.load_study("spins-equilibrium", ["tolerance.specific-heat=0.1", "lags=[2, 4]"]).study
    assert study.tolerance == {"energy": 0.04, "magnetisation": 0.01, "specific-heat": 0.1}
    assert study.lags == (2, 4)


def test_a_pilot_foresees_the_work():
    (forecast, _), found = pilot(pair(2e-3)), solve(pair(2e-3))
    assert 0.5 < forecast.steps / found.steps < 2
