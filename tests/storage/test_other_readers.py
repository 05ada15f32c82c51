"""Results in netCDF's NCZarr, through each of xarray's netCDF engines, and before a CF checker.

`make test-readers` installs netCDF4 and the checker. Without them, what needs them is skipped.
"""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from each_kind import STUDIES, flow
from helpers import STORES, small_ladder

import ensemble
from ensemble.storage import layout, store
from ensemble.storage.interchange import as_returned
from ensemble.storage.reading import open_result
from ensemble.storage.snapshots import Snapshots

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
ENGINES = [engine for engine in ("netcdf4", "h5netcdf", "scipy") if engine in xr.backends.list_engines()]


def is_real(result):
    return all(variable.dtype.kind != "c" for variable in result.variables.values())


def assert_nczarr_reads(path, result):
    with pytest.importorskip("netCDF4").Dataset(f"{path.as_uri()}#mode=zarr,file") as opened:
        opened.set_auto_mask(False)
        assert np.ravel(opened.notes).tolist() == list(result.attrs["notes"])
        for name, variable in result.variables.items():
            if variable.ndim and variable.size:  # it passes over single numbers
                assert opened[name].dimensions == variable.dims
                np.testing.assert_array_equal(opened[name][...], variable.values, err_msg=name)


def odd_result(**attributes):
    variables = {
        "flag": ("name", [True, False]),
        "converged": True,
        "letter": ("name", ["a", ""]),
        "steps": ("name", [82 * 10**9, 1]),
    }
    coordinates = {"name": ["Ψ, ±", "x"], "h": [0.5], "none": np.array([], str), "scheme": "heun"}
    return as_returned(xr.Dataset(variables, coordinates, attributes))


@pytest.fixture(scope="module", params=STUDIES)
def stored(request, tmp_path_factory, client):
    path = tmp_path_factory.mktemp("readers") / "x.zarr"
    return path, ensemble.run(STUDIES[request.param](), path, client=client)


def test_plain_xarray_restores_the_types_and_nczarr_reads_the_values(stored):
    path, result = stored
    plain = xr.open_zarr(path).load()
    xr.testing.assert_identical(plain, result)
    assert isinstance(plain.attrs["notes"], list)
    for name, variable in result.variables.items():
        assert plain[name].dtype == variable.dtype or variable.dtype.kind == "U"
        assert open_result(path)[name].dtype.kind == variable.dtype.kind
    if is_real(result):  # netCDF has no complex numbers
        assert_nczarr_reads(path, result)


@pytest.mark.parametrize("engine", ENGINES)
def test_each_engine_writes_a_copy_that_reads_back(stored, engine, tmp_path):
    result = stored[1]
    if engine != "h5netcdf" and not is_real(result):
        result = result.map(lambda v: xr.concat([v.real, v.imag], "complex") if v.dtype.kind == "c" else v)
        result.attrs = stored[1].attrs
    result.to_netcdf(tmp_path / "copy.nc", engine=engine)
    xr.testing.assert_identical(open_result(tmp_path / "copy.nc"), result)


@pytest.mark.parametrize("notes", [[], ["one"], ["[1] ±2 %", 'two\n"lines"']])
def test_any_flags_texts_counts_and_notes_go_everywhere(notes, tmp_path):
    result = odd_result(notes=notes)
    (path := tmp_path / "x.zarr").mkdir()
    layout.replace_files(path, Snapshots({}).files(result))
    for consolidated in (True, False):
        xr.testing.assert_identical(xr.open_zarr(path, consolidated=consolidated).load(), result)
    xr.open_zarr(path).to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    xr.testing.assert_identical(as_returned(xr.load_dataset(tmp_path / "plain.nc", engine="h5netcdf")), result)
    for engine in ENGINES:
        result.to_netcdf(tmp_path / f"{engine}.nc", engine=engine)
        copy = as_returned(xr.load_dataset(tmp_path / f"{engine}.nc", engine=engine))
        xr.testing.assert_identical(copy, result)
        assert copy.flag.dtype == bool
        if engine != "scipy":
            result.to_netcdf(tmp_path / "classic.nc", engine=engine, format="NETCDF4_CLASSIC")
            assert as_returned(xr.load_dataset(tmp_path / "classic.nc", engine=engine)).notes == notes
    assert json.dumps(result.notes) == json.dumps(notes)
    assert np.atleast_1d(result.notes).tolist() == notes
    assert_nczarr_reads(path, result)


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_of_each_version_opens_and_is_for_nczarr_once_it_has_been_run(version, tmp_path, client):
    folder = STORES / f"format-1-files-{version}"
    shutil.unpack_archive(folder / "ladder.zip", tmp_path)
    old = open_result(tmp_path)
    assert old.weak_resolved.dtype == bool
    again = ensemble.run(ensemble.load_study(folder / "ladder.toml"), tmp_path, client=client)
    assert again.machines == old.machines
    xr.testing.assert_allclose(again.weak_error, old.weak_error, rtol=1e-12)
    assert layout.read_json(tmp_path / layout.MANIFEST)["attributes"]["format_version"] == layout.FILES_VERSION
    assert_nczarr_reads(tmp_path, again)


def test_names_that_a_file_system_cannot_tell_apart_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "ignores_case", lambda path: True)
    with store.open_store(tmp_path, small_ladder(), {}) as opened, pytest.raises(ValueError, match="h and H"):
        opened.publish(xr.Dataset({"h": 1, "H": 2}))


@pytest.mark.slow
def test_maps_pass_a_cf_checker(tmp_path, client):
    checker = pytest.importorskip("compliance_checker.suite").CheckSuite()
    checker.load_all_available_checkers()
    states = ensemble.run(ensemble.Trajectories(flow(), t_end=0.02, h=0.01), client=client).state.isel(time=-1)
    for make in (ensemble.vorticity, ensemble.stream_function, ensemble.velocity, ensemble.zonal_wind):
        make(states).to_netcdf(file := tmp_path / f"{make.__name__}.nc")
        with pytest.importorskip("netCDF4").Dataset(file) as opened:
            checks, failures = checker.run_all(opened, ["cf:1.11"], skip_checks=[])["cf:1.11"]
        assert not failures
        errors = [check for check in checks if check.weight == 3 and check.value not in (True, None)]
        assert not [check.msgs for check in errors if not check.value or check.value[0] < check.value[1]]
