"""Sweeps in study files, on the command line, and in tables, figures and copies."""

import csv
import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import command, small_ladder, small_paths

import ensemble
from ensemble import InputError, Sweep
from ensemble.inputs.studies import with_variations
from ensemble.results import export, summary
from ensemble.results.digits import with_error
from ensemble.results.report import write_report
from ensemble.storage.reading import open_result
from ensemble.studies.sweep import binder

pytestmark = pytest.mark.filterwarnings("ignore:Doubtful", "ignore:Failed")
HEAD = '[system]\nname = "rigid-body"\n[trajectories]\nt_end = 0.25\nsamples = 3\n'


def load(folder, text, *settings):
    (folder / "s.toml").write_text(text)
    return ensemble.load_study(folder / "s.toml", settings)


@pytest.fixture(scope="module")
def paths(client):
    study = small_paths(t_end=0.25, observables=["sine"])
    return ensemble.run(Sweep(study, {"noise": [0.5, 0.1, 1e3], "h": [2**-5, 2**-6]}), client=client)


@pytest.fixture(scope="module")
def ladders(client):
    values = {"levels": {"=a": [4, 5, 6], "b": [5, 6]}, "noise": [0.5, 1e3]}
    return ensemble.run(Sweep(small_ladder(), values), client=client)


def test_a_file_gives_the_sweep_that_python_does(tmp_path):
    np.savetxt(tmp_path / "x.txt", [0, 1, 0])
    table = 'system.noise = [0.1, "1/5"]\nh = ["2^-5"]\ninertia = [[1, 2, 3]]\n"system.initial" = ["x.txt"]\n'
    sweep = load(tmp_path, f"{HEAD}[sweep]\n{table}clipping = {{ Stay-On = 2, off = false }}", "samples=7")
    values = {"noise": [0.1, 0.2], "h": [2**-5], "inertia": {"[1, 2, 3]": [1, 2, 3]}}
    values |= {"system.initial": {"x.txt": [0, 1, 0]}, "clipping": {"Stay-On": 2, "off": None}}
    assert sweep == Sweep(ensemble.Trajectories(ensemble.RigidBody(), t_end=0.25, samples=7), values)
    with pytest.raises(InputError, match=r"system\.noise is swept, so it cannot be set"):
        ensemble.load_study(tmp_path / "s.toml", ["noise=0.3"])


def test_vary_adds_keys_and_replaces_values(tmp_path):
    sweep = load(tmp_path, f"{HEAD}[sweep]\nnoise = [0.1]\nseed = [1]")
    options = ["noise=1/2, 0.3", "inertia=[1,2,3],[2,1,1/2]", "scheme=midpoint,Heun"]
    assert with_variations(sweep, options).values == {
        "system.noise": (0.5, 0.3),
        "seed": (1,),
        "system.inertia": {"[1, 2, 3]": [1, 2, 3], "[2, 1, 1/2]": [2, 1, 0.5]},
        "scheme": ("midpoint", "heun"),
    }
    for option, cause in [("noise", "must be like"), ("nois=1", "Did you mean"), ("h=0.1,-1", "h = -1: ")]:
        with pytest.raises(InputError, match=cause):
            with_variations(sweep, [option])


def rows_of(result):
    export.write_csv(result, file := io.StringIO())
    return list(csv.DictReader(io.StringIO(file.getvalue())))


def test_csv_has_each_points_own_rows(paths, ladders):
    rows = rows_of(paths)
    assert len(rows) == 2 * 5 * (3 + 5) + 2
    assert list(rows[0])[:4] == ["noise", "h", "sample", "time"]
    for row in rows[:-2:7]:
        assert float(row["energy"]) == paths.energy.sel({dim: float(row[dim]) for dim in paths.energy.dims})
    assert [(row["noise"], row["energy"], row["failed"]) for row in rows[-2:]] == [("1000.0", "", "True")] * 2
    found = [row["levels"] + row["level"] for row in rows_of(ladders)]
    assert found == ["'=a4", "'=a5", "'=a6", "'=a", "b5", "b6", "b"]


def test_json_and_copies_keep_the_dimensions(paths, ladders, tmp_path):
    for k, result in enumerate((paths, ladders)):
        export.write_json(result, file := io.StringIO())
        assert json.loads(file.getvalue())["dims"]["failed"] == list(result.failed.dims)
        result.to_netcdf(tmp_path / f"{k}.nc")
        result.to_zarr(tmp_path / f"{k}.zarr", zarr_format=2)
        for copy in (tmp_path / f"{k}.nc", tmp_path / f"{k}.zarr"):
            xr.testing.assert_equal(open_result(copy), result)
            assert summary.as_text(open_result(copy)) == summary.as_text(result)


def test_table_and_figure_give_the_final_mean_with_its_error(paths):
    last = paths.observed.sel(h=2**-5, time=0.25, observable="sine", noise=[0.1, 0.5])
    mean, error = last.mean("sample").values, last.std("sample", ddof=1).values / 5**0.5
    text = summary.as_text(paths)
    assert with_error(mean[0], error[0]) in text
    assert "Failed at noise = 1000, h = 0.03125" in text
    line, _, (bars,) = ensemble.plot(paths).axes[0].containers[0]
    assert line.get_ydata()[:2].astype(float) == pytest.approx(mean)
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(4 * error[0])
    for selection in (paths.sel(h=2**-5), paths.isel(noise=0, h=0), paths.isel(time=-1, observable=0)):
        assert ensemble.plot(selection).axes
    plt.close("all")


@pytest.mark.slow
def test_the_report_draws_sweeps(paths, ladders, tmp_path):
    page = write_report({"paths": paths, "ladders": ladders}, tmp_path).read_text()
    assert all(words in page for words in ("paths-sweep.png", "ladders-orders.png", "differs between points"))


@pytest.mark.slow
def test_the_command_prints_what_it_has_and_then_fails(tmp_path):
    (tmp_path / "s.toml").write_text(HEAD)
    arguments = ["run", "s.toml", "--vary", "system.noise=0.1,1e3", "--samples", 4]
    assert "steps:           512 " in command(*arguments, "--dry-run", cwd=tmp_path).stdout
    done = command(*arguments, "--out", "s.zarr", cwd=tmp_path, status=1)
    assert "Failed at noise = 1000" in done.stdout
    assert command("show", "s.zarr", cwd=tmp_path).stdout == done.stdout


def made_up_magnet(generator, shared):
    """Cumulants that cross at 1.44. Each path has an offset that all its temperatures share."""
    T, dims = np.array([1.5, 1.3, 1.4, 1.6]), ("lattice", "temperature", "sample", "time", "observable")
    U = 0.62 - np.array([0.2, 0.5])[:, None, None, None] * (T[:, None, None] - 1.44)
    U = U + shared * generator.normal(size=(2, 1, 24, 1)) + 0.005 * generator.normal(size=(2, 4, 24, 8))
    U[..., 0] = 2 / 3  # the start, which the burn-in must leave out
    variables = {"observed": (dims, np.stack([np.ones_like(U), 3 * (1 - U)], -1))}
    variables |= {
        "failed_at": (dims[:3], np.full((2, 4, 24), np.inf)),
        "failed": (dims[:2], np.zeros((2, 4), bool)),
    }
    names = ["magnetisation-squared", "magnetisation-fourth"]
    return xr.Dataset(variables, {"lattice": [4, 8], "temperature": T, "time": np.arange(8), "observable": names})


def test_the_crossings_error_bar_allows_for_shared_noise():
    generator, scores = np.random.default_rng(0), []
    for _ in range(100):
        result = made_up_magnet(generator, 0.01)
        (found,) = binder.crossings(result, binder.curves(result))
        scores.append((found.temperature - 1.44) / found.error)
    assert abs(np.mean(scores)) < 0.4  # four standard errors
    assert 0.75 < np.std(scores) < 1.35
    above = result.sel(temperature=[1.5, 1.6])
    assert np.isnan(next(binder.crossings(above, binder.curves(above))).temperature)


@pytest.mark.slow
def test_the_ferromagnet_orders_near_its_known_temperature(client):
    result = ensemble.run(ensemble.load_study("spins-ferromagnet", ["t_end=40"]), client=client)
    (found,) = binder.crossings(result, binder.curves(result))
    assert abs(found.temperature - 1.443) < 0.02 * 1.443 + 3 * found.error < 0.1
    assert with_error(found.temperature, found.error) in summary.as_text(result)
    assert "crossing" in ensemble.plot(result).axes[0].get_legend().get_texts()[0].get_text()
    plt.close("all")


def test_figures_of_paths_draw_the_points_that_have_what_they_need(client, tmp_path):
    sweep = Sweep(small_paths(t_end=0.25, samples=1), {"save_states": [False, True], "noise": [0.5, 1e3]})
    result = ensemble.run(sweep, client=client)
    assert len(ensemble.plot(result, kind="paths").axes) == len(
        ensemble.plot(result.sel(save_states=True, noise=0.5), kind="paths").axes
    )
    plt.close("all")
    nothing = ensemble.run(Sweep(sweep.study, {"noise": [1e3]}), client=client)
    assert "Failed at noise = 1000" in write_report({"none": nothing}, tmp_path).read_text()
