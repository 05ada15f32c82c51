"""A field is read by the rules of netCDF and CF: what is missing, what it is, and which one is meant."""

import gzip
import zipfile

import numpy as np
import pytest
import xarray as xr
from helpers import WARNINGS_FAIL
from scipy.io import netcdf_file

import ensemble

pytestmark = WARNINGS_FAIL

LAT, LON = np.linspace(90, -90, 19), np.arange(0, 360, 10.0)
VALUES = 15**0.5 / 2 * np.sin(np.radians(2 * LAT))[:, None] * np.cos(np.radians(LON))
FIELD = xr.DataArray(VALUES, {"lat": LAT, "lon": LON}, ("lat", "lon"), "vo")
WAVE = ensemble.from_harmonics(8, {(2, 1): 1})
PACKED = {"scale_factor": np.float32(1e-4), "add_offset": np.float32(0.5)}


def write(path, dtype, attrs, gap=None):
    """The wave with just these attributes, and three cells that hold `gap`."""
    stored = (VALUES - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    stored = (stored if dtype[0] == "f" else stored.round()).astype(dtype)
    if gap is not None:
        stored[4, 5:8] = gap
    with netcdf_file(path, "w") as file:
        for name, values in (("lat", LAT), ("lon", LON)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        variable = file.createVariable("vo", dtype, ("lat", "lon"))
        variable[:] = stored
        for key, value in attrs.items():
            setattr(variable, key, value)
    return path


@pytest.fixture
def load(tmp_path):
    def study(field, line, own=""):
        field.to_netcdf(tmp_path / "f.nc", engine="h5netcdf")
        (tmp_path / "s.toml").write_text(f'[system]\nname = "sphere-flow"\nn = 8\n{line}\n[trajectories]\n{own}')
        return ensemble.load_study(tmp_path / "s.toml")

    return study


@pytest.mark.parametrize(
    ("dtype", "attrs", "gap"),
    [
        ("f4", {}, 9.969209968386869e36),
        ("f8", {}, 9.969209968386869e36),
        ("i2", PACKED, -32767),
        ("i4", PACKED, -2147483647),
        ("i4", {"scale_factor": np.float32(1e-6)}, -2147483647),
        ("i2", PACKED | {"missing_value": np.int16(32766)}, -32767),
        ("i2", PACKED | {"missing_value": np.int16(32766)}, 32766),
        ("i2", PACKED | {"_FillValue": np.int16(30000)}, 30000),
        ("f4", {"valid_range": np.float32([-10, 10])}, -999),
        ("f4", {"valid_min": np.float64(VALUES.min())}, -2),
        ("f8", {"valid_max": np.float32(VALUES.max())}, 2),
        ("i2", PACKED | {"valid_range": np.int16([-25000, 25000])}, 25001),
        ("i2", PACKED | {"valid_range": np.float32([-2, 2])}, 25001),
    ],
)
def test_missing_cells_are_refused_however_the_file_is_opened(dtype, attrs, gap, tmp_path):
    def forms(path):
        return path, xr.load_dataset(path), xr.load_dataset(path, decode_cf=False).vo

    for whole in forms(write(tmp_path / "whole.nc", dtype, attrs)):
        assert np.abs(ensemble.from_grid(8, whole) - WAVE).max() < 1e-4
    for gaps in forms(write(tmp_path / "gaps.nc", dtype, attrs, gap)):
        with pytest.raises(ensemble.InputError, match="lacks 3 values"):
            ensemble.from_grid(8, gaps)


def test_a_fill_value_of_its_own_replaces_the_default(tmp_path):
    attrs = {"scale_factor": np.float64(VALUES.max() / 32767), "_FillValue": np.int16(-32768)}
    path = write(tmp_path / "f.nc", "i2", attrs)
    assert xr.load_dataset(path, decode_cf=False).vo.min() == -32767
    assert np.abs(ensemble.from_grid(8, path) - WAVE).max() < 1e-4


def test_attributes_that_arithmetic_has_outdated_do_not_refuse_a_field(tmp_path):
    attrs = {"valid_range": np.float32([-1e-3, 1e-3]), "units": "s-1"}
    (FIELD / 86400).assign_attrs(attrs).to_netcdf(tmp_path / "f.nc")
    per_second = xr.load_dataarray(tmp_path / "f.nc")
    assert np.abs(ensemble.from_grid(8, 86400 * per_second) - WAVE).max() < 1e-13
    with pytest.warns(ensemble.EnsembleWarning, match="scale = 86400"):
        ensemble.from_grid(8, 2 * per_second)
    with pytest.warns(ensemble.EnsembleWarning, match="is a wind"):
        ensemble.from_grid(8, 2 * per_second.assign_attrs(units="m/s"))


@pytest.mark.parametrize(
    "attrs",
    [{"standard_name": "eastward_wind"}, *({"units": u} for u in ("m/s", "m s-1", "m s**-1", "m.s^-1", "knots"))],
)
def test_a_wind_is_refused(attrs, load):
    wind = FIELD.assign_attrs(attrs)
    for line in ('initial = "f.nc"', 'transport = { netcdf = "f.nc", scale = 2 }'):
        with pytest.raises(ensemble.InputError, match="is a wind"):
            load(wind, line)
    with pytest.raises(ensemble.InputError, match="is a wind"):
        ensemble.from_grid(8, wind)


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "divergence_of_wind", "units": "s-1"},
        {"standard_name": "ertel_potential_vorticity"},
        {"standard_name": "geopotential"},
        {"standard_name": "atmosphere_horizontal_streamfunction", "units": "m2 s-1"},
        *({"units": units} for units in ("m²/s", "m**2 s**-2", "K", "gpm", "hPa")),
    ],
)
def test_another_quantity_is_no_vorticity_and_stirs_only_with_a_scale(attrs, load):
    field = FIELD.assign_attrs(attrs)
    with pytest.raises(ensemble.InputError, match="is no vorticity"):
        load(field, 'initial = { netcdf = "f.nc", scale = 2 }')
    with pytest.raises(ensemble.InputError, match="scale"):
        load(field, 'transport = "f.nc"')
    with pytest.warns(ensemble.EnsembleWarning, match="scale"):
        ensemble.from_grid(8, field)
    assert (
        np.abs(load(field, 'transport = { netcdf = "f.nc", scale = 2 }').system.transport - 2 * WAVE).max() < 1e-13
    )


def test_a_vorticity_asks_for_the_scale_that_its_units_need(load):
    for units in ("s-1", "s**-1", "1/s", "/s", "10^-5 s^-1", "1e-5/s", "per second", "h-1"):
        with pytest.warns(ensemble.EnsembleWarning, match="scale = 86400"):
            load(FIELD.assign_attrs(units=units), 'initial = "f.nc"')
        assert np.abs(ensemble.from_grid(8, FIELD.assign_attrs(units=units), scale=3) - 3 * WAVE).max() < 1e-13
    for units in ("1", "", "day-1", "1/day", "model units"):
        field = FIELD.assign_attrs(units=units, standard_name="atmosphere_relative_vorticity")
        assert np.abs(load(field, 'initial = "f.nc"').system.initial - WAVE).max() < 1e-13
    with pytest.warns(ensemble.EnsembleWarning, match="planet's vorticity"):
        load(FIELD.assign_attrs(standard_name="atmosphere_absolute_vorticity"), 'initial = "f.nc"')


def test_index_picks_by_the_names_of_dimensions(load):
    levels = FIELD * xr.DataArray([[1, 2], [3, 4], [5, 6]], dims=("Time", "pressure_level"))
    levels = levels.expand_dims(member=1)
    system = load(
        levels, 'initial = { netcdf = "f.nc", index = { Time = -1, pressure_level = 0, member = 0 } }'
    ).system
    assert np.abs(system.initial - 5 * WAVE).max() < 1e-13
    starts = load(levels, "", 'samples = 2\ninitial = { netcdf = "f.nc", index = { Time = 1 } }').initial
    assert np.abs(np.asarray(starts) - [3 * WAVE, 4 * WAVE]).max() < 1e-13
    assert np.abs(ensemble.from_grid(8, levels, index={"Time": 0, "pressure_level": 1}) - 2 * WAVE).max() < 1e-13
    refusals = {
        "0": "index = { Time = 0, pressure_level = 0 }",
        "{ Time = 0 }": "Pick one with index = { pressure_level = 0 }",
        "{ level = 0 }": "Choose from: member, Time, pressure_level",
        "{ lat = 0 }": "no dimension of the field beside its grid",
        "{ Time = 0, pressure_level = 500 }": "index along pressure_level = 500",
    }
    for index, cause in refusals.items():
        with pytest.raises(ensemble.InputError, match=cause):
            load(levels, f'initial = {{ netcdf = "f.nc", index = {index} }}')


def test_another_format_is_called_by_its_name(tmp_path):
    content, path = write(tmp_path / "real.nc", "f4", {}).read_bytes(), tmp_path / "f.nc"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("real.nc", content)
    others = {
        "zip archive": path.read_bytes(),
        "gzip": gzip.compress(content),
        "CDF-5.*nccopy": b"CDF\x05" + bytes(100),
        "GRIB": b"GRIB" + bytes(100),
        "as a netCDF file": content[:-100],
    }
    for cause, other in others.items():
        path.write_bytes(other)
        with pytest.raises(ensemble.InputError, match=cause):
            ensemble.from_grid(8, path)
