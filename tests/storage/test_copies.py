"""Results go through xarray's own writers, and the package takes the copies."""

import json
import shutil

import pytest
import xarray as xr
from helpers import STORES, small_ladder, small_paths

import ensemble
from ensemble.cli.inspection import report, show
from ensemble.storage.reading import open_result

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning", "ignore:::zarr")

DROPPING = {"h": 2**-3, "samples": 40, "solver": ensemble.Solver(on_failure="drop")}
STUDIES = {
    "several notes": small_ladder(samples=8, observables={"ü/1": lambda x: x[:, 0], "b": lambda x: x[:, 1]}),
    "no observables": small_ladder(observables=()),
    "multilevel": small_ladder(estimator="multilevel"),
    "one note": small_paths(ensemble.RigidBody(noise=2), **DROPPING),
    "complex states and no note": small_paths(ensemble.Zeitlin(4), observables=["sine"], save_states=3),
}


def printed(path, form, capsys):
    show(path, form)
    return capsys.readouterr()


@pytest.mark.parametrize(
    "source", ["plain xarray", *(pytest.param(s, marks=pytest.mark.slow) for s in ("memory", "store"))]
)
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_default_writers_make_copies_that_show_takes(name, source, tmp_path, client, capsys):
    result = wanted = ensemble.run(STUDIES[name], tmp_path / "store", client=client)
    if source != "store":
        result = (
            ensemble.run(STUDIES[name], client=client) if source == "memory" else xr.open_zarr(tmp_path / "store")
        )
    result.to_netcdf(tmp_path / "copy.nc")
    result.to_zarr(tmp_path / "copy.zarr")
    for copy in (tmp_path / "copy.nc", tmp_path / "copy.zarr"):
        xr.testing.assert_identical(open_result(copy), wanted)
        assert open_result(copy).notes == wanted.notes
        for form in ("text", "csv") if source == "plain xarray" else ("json",):
            ours, theirs = (printed(path, form, capsys) for path in (tmp_path / "store", copy))
            assert ours == theirs or json.loads(ours.out) == json.loads(theirs.out)


@pytest.mark.slow
def test_report_and_plot_take_copies(tmp_path, client):
    result = ensemble.run(small_ladder(), client=client)
    result.to_netcdf(tmp_path / "first.nc")
    result.to_zarr(tmp_path / "second.zarr", zarr_format=2)
    report([tmp_path / "first.nc", tmp_path / "second.zarr"], tmp_path)
    assert all(word in (tmp_path / "report.html").read_text() for word in ("first", "second", *result.machines))
    assert ensemble.plot(tmp_path / "first.nc").axes


def test_a_released_store_can_be_copied_and_is_plain_once_it_has_been_run_again(tmp_path, client):
    released = STORES / "format-1"
    shutil.unpack_archive(released / "paths.zip", tmp_path / "old")
    old = open_result(tmp_path / "old")
    old.to_netcdf(tmp_path / "old.nc")
    again = ensemble.run(ensemble.load_study(released / "paths.toml"), tmp_path / "old", client=client)
    xr.testing.assert_equal(again, old)
    assert again.machines == old.machines
    xr.open_zarr(tmp_path / "old").to_zarr(tmp_path / "copy")
    xr.testing.assert_equal(open_result(tmp_path / "copy"), open_result(tmp_path / "old.nc"))


def test_what_is_no_copy_is_refused(tmp_path, client):
    (tmp_path / "text.nc").write_text("words")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "theirs.nc")
    ensemble.run(small_ladder(), tmp_path / "store", client=client).to_zarr(tmp_path / "copy", zarr_format=2)
    array = json.loads((tmp_path / "copy/h/.zarray").read_text())
    (tmp_path / "copy/h/.zarray").write_text(json.dumps(array | {"filters": [{"id": "pickle"}]}))
    shutil.rmtree(tmp_path / "store/ensemble-journal")
    for name, cause in {
        "text.nc": "not a",
        "theirs.nc": "not a",
        "copy": "codec pickle",
        "store": "damaged",
    }.items():
        with pytest.raises(ensemble.InputError, match=cause):
            open_result(tmp_path / name)
