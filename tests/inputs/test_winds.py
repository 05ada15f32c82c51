"""Winds in, and maps, stations and harmonics out."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import EnsembleWarning, InputError, from_winds

RADIUS, DAY, RATE = 6.371e6, 86400, 7.848e-6
EARTH = {"radius": RADIUS, "scale": DAY}
LATITUDES = {
    "with poles": np.linspace(90, -90, 37),
    "without poles": np.linspace(-85, 85, 35),
    "with one pole": np.linspace(90, -85, 36),
    "centres": np.linspace(-87.5, 87.5, 36),
    "Gauss": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0])),
}
pytestmark = pytest.mark.filterwarnings("error::ensemble.EnsembleWarning")


def known(latitudes, longitudes):
    """u, v and the vorticity of Williamson's Rossby–Haurwitz wave, with a solid rotation across the poles."""
    cos, sin, lon = np.cos(np.radians(latitudes)), np.sin(np.radians(latitudes)), np.radians(longitudes)
    u = cos + cos**3 * (4 * sin**2 - cos**2) * np.cos(4 * lon) - sin * np.cos(lon - 1)
    v = -4 * cos**3 * sin * np.sin(4 * lon) + np.sin(lon - 1)
    vorticity = 2 * sin - 30 * sin * cos**4 * np.cos(4 * lon) + 2 * cos * np.cos(lon - 1)
    return RADIUS * RATE * u, RADIUS * RATE * v, RATE * vorticity


def winds(latitudes=LATITUDES["with poles"], first=-180.0):
    longitudes = first + 7.5 * np.arange(48)
    u, v, vorticity = known(latitudes[:, None], longitudes)
    fields = {"u": (("lat", "lon"), u, {"units": "m s-1"}), "v": (("lat", "lon"), v, {"units": "m/s"})}
    return xr.Dataset({**fields, "vo": (("lat", "lon"), vorticity)}, {"lat": latitudes, "lon": longitudes})


START = ensemble.from_grid(8, winds().vo, scale=DAY)


def assert_start(found):
    np.testing.assert_allclose(found, START, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", LATITUDES)
def test_the_vorticity_of_known_winds(name):
    data = winds(LATITUDES[name], first=3.75)
    assert_start(from_winds(8, data.u, data.v, **EARTH))


def test_each_way_to_give_the_winds(tmp_path):
    data, files = winds(), [tmp_path / name for name in ("u.nc", "v.nc", "both.nc")]
    for part, file in zip((data.u.rename("a"), data.v.rename("b"), data), files, strict=True):
        part.to_netcdf(file)
    axes = {"latitudes": data.lat.values, "longitudes": data.lon.values}
    reordered = data.v.assign_coords(lon=data.lon % 360).sortby(["lat", "lon"]).T.rename(lat="latitude")
    assert_start(from_winds(8, *files[:2], **EARTH))
    assert_start(from_winds(8, files[2], **EARTH))
    assert_start(from_winds(8, data.rename(u="a", v="b"), variable=("a", "b"), **EARTH))
    assert_start(from_winds(8, data.u.values, data.v.values, **axes, **EARTH))
    assert_start(from_winds(8, data.u, reordered, **EARTH))


def test_further_dimensions_are_matched_by_name():
    data = winds()
    factors = xr.DataArray([[1, 2], [3, 4]], {"time": [0, 6], "level": [200, 500]})
    u, v = factors * data.u, factors.T * data.v
    np.testing.assert_allclose(from_winds(8, u, v, **EARTH), np.multiply.outer(factors.values, START), atol=1e-11)
    assert_start(from_winds(8, u, v, index={"time": 1, "level": 0}, **EARTH) / 3)
    with pytest.raises(InputError, match="differ in level"):
        from_winds(8, u.sel(level=200), v.sel(level=500), **EARTH)
    with pytest.raises(InputError, match="differ beside their grid"):
        from_winds(8, u, data.v, **EARTH)


def test_the_divergent_part_is_left_out_and_its_share_is_told():
    data = winds()
    spreading = data.u - 0.5 * data.v, data.v + 0.5 * data.u  # a wind turned by 90° has no vorticity
    with pytest.warns(EnsembleWarning, match="^20% of the winds' energy"):
        assert_start(from_winds(8, *spreading, **EARTH))
    assert not from_winds(8, 0 * data.u, 0 * data.u, **EARTH).any()


def test_winds_in_metres_per_second_ask_for_a_radius():
    with pytest.warns(EnsembleWarning, match="radius = 6.371e6"):
        from_winds(8, winds())


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda d: (d.u, winds(first=-176.25).v), "different grids.*longitudes.*staggered"),
        (lambda d: (d.u, winds(LATITUDES["centres"]).v), "different grids.*37 latitudes.*36 latitudes"),
        (lambda d: (d.v, d.u), "Give the eastward first"),
        (lambda d: (d.u, d.u), "both the field u"),
        (lambda d: (d.u, d.v.assign_attrs(units="knots")), "v is in knots"),
        (lambda d: (d.u, d.vo.assign_attrs(units="s-1")), "no eastward or northward wind"),
        (lambda d: (d.u.assign_attrs(standard_name="wind_speed"), d.v), "no eastward or northward wind"),
        (lambda d: (d.u.where(d.lat < 80), d.v), "lacks"),
        (lambda d: (d.u,), "give both winds"),
        (lambda d: (d[["u"]],), "both the field u"),
        (lambda d: (d.rename(u="a"),), "which of .* is the eastward wind"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(InputError, match=cause):
        from_winds(8, *given(winds()), **EARTH)


def test_the_recipe(tmp_path):
    data = xr.concat([0 * winds(), winds()], "time")
    data.u.to_netcdf(tmp_path / "u.nc")
    data.v.to_netcdf(tmp_path / "v.nc")
    data.to_netcdf(tmp_path / "both.nc")
    rest = 'radius = 6.371e6, scale = "24*3600"'
    (tmp_path / "study.toml").write_text(
        f'[system]\nname = "sphere-flow"\nn = 8\ninitial = {{ winds = ["u.nc", "v.nc"], index = 1, {rest} }}\n'
        f'transport = {{ winds = "both.nc", variable = ["u", "v"], index = 1, {rest} }}\n'
        f'[trajectories]\nt_end = 1\nh = 0.01\nsamples = 2\ninitial = {{ winds = "both.nc", {rest} }}\n'
    )
    study = ensemble.load_study(tmp_path / "study.toml")
    assert_start(study.system.initial)
    assert_start(study.initial[1])
    np.testing.assert_allclose(
        ensemble.to_grid(study.system.transport[0]), ensemble.stream_function(START), atol=1e-12
    )


def test_winds_come_back_in_si_units_on_a_grid_and_at_stations():
    earth = {"radius": RADIUS, "time_unit": DAY}
    at = np.array([51.5, -33.9, 90, -90, 0]), np.array([-0.1, 151.2, 30, 400, 0])
    for places in {}, {"at": at}:
        wind, vorticity = (f(START, **places, **earth) for f in (ensemble.velocity, ensemble.vorticity))
        exact = known(*(axis.values for axis in xr.broadcast(wind.latitude, wind.longitude)))
        for found, expected in zip((wind.u, wind.v, vorticity), exact, strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())
    assert wind.u.dims == ("station",)
    assert (wind.v.standard_name, wind.v.units, vorticity.units) == ("northward_wind", "m s-1", "s-1")
    assert_start(from_winds(8, ensemble.velocity(START, **earth), **EARTH))
    assert_start(from_winds(8, ensemble.velocity(START)))
    assert_start(ensemble.from_grid(8, ensemble.vorticity(START, **earth), scale=DAY))
    stream = ensemble.stream_function(START, **earth).mean("longitude")
    np.testing.assert_allclose(stream, -(RADIUS**2) * RATE * np.sin(np.radians(stream.latitude)), atol=1e-3)
    zonal = ensemble.zonal_wind(START, **earth)
    np.testing.assert_allclose(zonal, RADIUS * RATE * np.cos(np.radians(zonal.latitude)), atol=1e-10)


def test_times_of_maps_in_si_units_have_a_unit_and_the_result_keeps_its_own(tmp_path):
    states = xr.DataArray([START, START], {"time": [0.0, 1.0]}, ("time", "row", "column"))
    assert ensemble.vorticity(states, time_unit=DAY).time.units == "day"
    assert not states.time.attrs
    ensemble.velocity(states, radius=RADIUS, time_unit=DAY / 2, start="2024-02-28T18:00").to_netcdf(
        tmp_path / "w.nc"
    )
    with xr.open_dataset(tmp_path / "w.nc") as dated:
        assert dated.time[1] == np.datetime64("2024-02-29T06:00")
        assert dated.time.standard_name == "time"


def test_the_wave_travels_at_haurwitz_s_speed():
    rotation, coefficients = 7.292e-5 * DAY, ensemble.to_harmonics(START)
    start = ensemble.from_harmonics(8, coefficients.where(coefficients.order % 4 == 0, 0))
    wave = ensemble.to_harmonics(ensemble.advance(ensemble.SphereFlow(8, start, rotation), start, 0, 1, 2**-11))
    angle = np.arctan(wave.sel(degree=5, order=-4) / wave.sel(degree=5, order=4)) / 4
    assert float(angle) == pytest.approx((28 * RATE * DAY - 2 * rotation) / 30, rel=1e-4)


def test_any_field_as_a_map_and_as_harmonics():
    given = [{(1, 0): 1.0, (3, -2): 0.5}, {(2, 1): -2.0}]
    states = xr.DataArray([ensemble.from_harmonics(5, c) for c in given], dims=("field", "row", "column"))
    found, maps = ensemble.to_harmonics(states), ensemble.to_grid(states)
    assert found.dims == ("field", "degree", "order")
    for k, coefficients in enumerate(given):
        for (l, m), value in coefficients.items():
            assert float(found[k].sel(degree=l, order=m)) == pytest.approx(value)
        assert float(abs(found[k]).sum()) == pytest.approx(sum(map(abs, coefficients.values())))
    np.testing.assert_allclose(ensemble.from_grid(5, maps), states, atol=1e-13)
    np.testing.assert_array_equal(ensemble.vorticity(states), maps[0])
    at = ensemble.to_grid(states, at=(maps.latitude.values[7], maps.longitude.values))
    np.testing.assert_allclose(at, maps[:, 7], atol=1e-13)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": ([151.2], [-33.9])}, "latitudes first"),
        ({"at": ([1, 2], [1, 2, 3])}, "for each station"),
        ({"at": [(1, 2), (3, 4), (5, 6)]}, "a pair"),
        ({"at": ([1], [np.nan])}, "longitudes in at"),
        ({"at": (1, 2), "latitudes": 30}, "either"),
        ({"radius": RADIUS}, "time_unit"),
        ({"radius": RADIUS, "time_unit": DAY, "start": "31/1/2024"}, "start must be a date"),
        ({"time_unit": DAY}, "needs radius"),
    ],
)
def test_refusals_of_maps(options, cause):
    with pytest.raises(InputError, match=cause):
        ensemble.velocity(START, **options)
