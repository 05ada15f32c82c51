"""From grids to matrices and back, study files that do so, and the pictures of a flow."""

import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import command
from PIL import Image

import ensemble

HARMONICS = {(1, 0): 0.3, (1, -1): 0.5, (2, 1): -0.7, (2, -2): 0.2, (3, 0): 0.4}
WANTED = ensemble.from_harmonics(8, HARMONICS)
POLES, EAST = np.linspace(-90, 90, 13), np.arange(0, 360, 15.0)
LATITUDES = {
    "poles": POLES,
    "centres": POLES[1:] - 7.5,
    "no poles": POLES[1:-1],
    "few without poles": np.linspace(-90, 90, 6)[1:-1],
    "north pole": POLES[1:],
    "south pole": POLES[:-1],
    "south pole, half a step from the north": np.linspace(-90, 90, 20)[:-1:2],
    "north pole, half a step from the south": np.linspace(-90, 90, 20)[1::2],
    "gauss": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(10)[0])),
}
LONGITUDES = [EAST, EAST - 180, EAST[::-1] + 7.5, np.linspace(-180, 180, 22), np.linspace(0, 360, 22), EAST + 1.3]


def sampled(latitudes=POLES, longitudes=EAST):
    """HARMONICS, from their formulas."""
    lat, lon = np.radians(latitudes)[:, None], np.radians(longitudes)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    values = 3**0.5 * (0.3 * z + 0.5 * y) + 15**0.5 * (0.2 * y - 0.7 * z) * x + 0.2 * 7**0.5 * (5 * z**3 - 3 * z)
    return xr.DataArray(values, {"lat": latitudes, "lon": longitudes}, ("lat", "lon"), "vo")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("grid", LATITUDES)
def test_every_grid_gives_the_same_matrix(grid):
    for longitudes in LONGITUDES:
        field = sampled(LATITUDES[grid], longitudes)
        single = field.assign_coords(lat=field.lat.astype("f4"), lon=field.lon.astype("f4"))
        for form in (field, field[::-1], field.T.expand_dims(time=1, axis=1)):
            assert np.abs(ensemble.from_grid(8, form) - WANTED).max() < 1e-13
        assert np.abs(ensemble.from_grid(8, single) - WANTED).max() < (1e-6 if longitudes[0] == 1.3 else 1e-13)
        for values in (field.values, field.values.T):
            matrix = ensemble.from_grid(8, values, latitudes=field.lat, longitudes=field.lon)
            assert np.abs(matrix - WANTED).max() < 1e-13


def test_a_map_comes_back_whole_or_with_its_high_degrees_cut_off():
    states = np.array([ensemble.random_vorticity(24, seed, (1, 23)) for seed in (0, 1)])
    maps = ensemble.vorticity(states, 24)
    assert np.abs(ensemble.from_grid(24, maps) - states).max() < 1e-13
    low = ensemble.energy_spectrum(ensemble.from_grid(6, maps), system=ensemble.SphereFlow)
    assert low.values == pytest.approx(ensemble.energy_spectrum(states, system=ensemble.SphereFlow).values[:, :5])


def test_a_mean_is_left_out_with_a_warning():
    with pytest.warns(ensemble.EnsembleWarning, match="mean 2.5"):
        assert np.abs(ensemble.from_grid(8, sampled() + 2.5) - WANTED).max() < 1e-13


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (sampled().values, "no coordinate that is its latitude"),
        (sampled().rename(lon="x"), "no coordinate that is its longitude"),
        (sampled(POLES[6:]), "cover the sphere"),
        (sampled(POLES[2:-2]), "cover the sphere"),
        (sampled(np.radians(POLES)), "radians"),
        (sampled(POLES + 90), "colatitudes"),
        (sampled(POLES, EAST[:-1]), "round the whole sphere"),
        (sampled(POLES, np.linspace(0, 359, 25)), "equal steps"),
        (sampled().assign_coords(lon=np.linspace(0, 360, 24)), "different values"),
        (sampled().where(sampled().lat < 80), "lacks 24 values"),
        (np.ma.masked_greater(sampled().values, 1), "masked"),
        (sampled().stack(point=["lat", "lon"]), "list of points"),
        (xr.Dataset({"vo": sampled(), "psi": sampled()}), "vo, psi; name one"),
        (__file__, "as a netCDF file"),
        ("absent.nc", "no file"),
    ],
)
def test_an_unclear_grid_is_refused_with_the_cause(field, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        ensemble.from_grid(8, field)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_study_file_takes_fields_from_netcdf(engine, tmp_path):
    field = sampled().rename(lat="y", lon="x")
    field.y.attrs["units"], field.x.attrs["standard_name"] = "degrees_north", "longitude"
    series = field * xr.DataArray([1, 2], {"time": ("time", [0, 1], {"units": "months since 2000-01-01"})})
    xr.Dataset({"vo": series, "psi": series / 10}).to_netcdf(tmp_path / "data.nc", engine=engine)
    field.to_netcdf(tmp_path / "one.nc", engine=engine)
    (tmp_path / "study.toml").write_text(
        '[system]\nname = "sphere-flow"\nn = 8\nforcing = 0.1\nforcing_degrees = [2, 3]\n'
        'initial = { netcdf = "data.nc", variable = "vo", index = -1, scale = "1/4" }\n'
        'transport = [{ netcdf = "data.nc", variable = "psi" }, "one.nc", { harmonics = [[1, 0, 2]] }]\n'
        "[trajectories]\n"
    )
    system = ensemble.load_study(tmp_path / "study.toml").system
    transport = [WANTED / 10, WANTED / 5, WANTED, ensemble.from_harmonics(8, {(1, 0): 2})]
    assert np.abs(system.initial - WANTED / 2).max() < 1e-13
    assert np.abs(system.transport - transport).max() < 1e-13
    assert np.abs(ensemble.from_grid(8, tmp_path / "one.nc") - WANTED).max() < 1e-13
    assert ensemble.load_study(tmp_path / "study.toml", ["n=12", "forcing_degrees=4,4"]).system.noises == 4 + 9
    with pytest.raises(ensemble.InputError, match="Pick one with index"):
        ensemble.load_study(tmp_path / "study.toml", [f"initial={{netcdf='{tmp_path}/data.nc', variable='vo'}}"])


def test_a_solid_rotation_has_its_wind_and_stream_function():
    east, tilted = (ensemble.from_harmonics(8, {(1, m): 2 / math.sqrt(3)}) for m in (0, 1))
    wind, psi = ensemble.velocity(east), ensemble.stream_function(east)
    lat, lon = np.radians(wind.latitude), np.radians(wind.longitude)
    about_x = ensemble.velocity(tilted)
    errors = [wind.u - np.cos(lat), wind.v, psi + np.sin(lat), ensemble.zonal_wind(east + tilted) - np.cos(lat)]
    errors += [about_x.u + np.sin(lat) * np.cos(lon), about_x.v - np.sin(lon)]
    assert max(abs(error).max() for error in errors) < 1e-12
    assert [field.long_name for field in (wind.u, wind.v)] == ["eastward wind", "northward wind"]
    assert psi.latitude.standard_name == "latitude"


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    system = ensemble.SphereFlow(27, rotation=2, viscosity=1e-3, forcing=0.01, forcing_degrees=(7, 8))
    path = tmp_path_factory.mktemp("flow") / "flow.zarr"
    ensemble.run(ensemble.Trajectories(system, t_end=2, h=0.02, samples=2, save_every=25), path, client=client)
    return path


def test_the_fields_of_a_result_agree_with_its_energy_and_enstrophy(store, monkeypatch):
    monkeypatch.setattr("ensemble.observables.fields._BATCH_ENTRIES", 2 * 27**2)
    flow = xr.open_zarr(store, chunks=None)
    wind, omega = ensemble.velocity(flow, 400), ensemble.vorticity(flow, 400)
    means = [
        f.weighted(np.cos(np.radians(f.latitude))).mean(f.dims[-2:]) for f in (wind.u**2 + wind.v**2, omega**2)
    ]
    assert means[0].values / 2 == pytest.approx(flow.energy.values, rel=1e-4)
    assert means[1].values == pytest.approx(flow.enstrophy.values, rel=1e-4)
    assert ensemble.energy_spectrum(flow).sum("degree").values == pytest.approx(flow.energy.values)
    assert ensemble.energy_spectrum(flow.state[1, -1]).sum() == pytest.approx(flow.energy[1, -1].item())
    zonal = ensemble.zonal_wind(flow, 400)
    assert zonal.dims == ("sample", "time", "latitude")
    assert abs(zonal - wind.u.mean("longitude")).max() < 1e-13


FIELDS = [
    ensemble.vorticity,
    ensemble.stream_function,
    ensemble.velocity,
    ensemble.zonal_wind,
    ensemble.energy_spectrum,
]


@pytest.mark.filterwarnings("error::ensemble.EnsembleWarning")
def test_means_and_differences_keep_the_scale_of_their_system(store):
    last, system = xr.open_zarr(store, chunks=None).isel(time=-1), ensemble.SphereFlow(27)
    state, mean = last.state, last.state_mean
    for states in (state - mean, mean - state, state - state.mean("sample"), 2 * mean, state[0] - state[1]):
        energy = system.energy(states.transpose(..., "row", "column").values.reshape(-1, 27, 27))
        assert ensemble.energy_spectrum(states).sum("degree").values.ravel() == pytest.approx(energy)
    eddies = ensemble.energy_spectrum(state - mean).mean("sample")
    assert (eddies + ensemble.energy_spectrum(mean)).sum() == pytest.approx(last.energy_mean.item())


def test_states_that_do_not_name_their_system_need_it_for_their_energy():
    for kind in (ensemble.SphereFlow, ensemble.Zeitlin):
        system = kind(8, initial=WANTED)
        with warnings.catch_warnings(action="error"):
            stored_by_release_1_1 = xr.DataArray(WANTED, attrs={"long_name": kind.state_name})
            spectra = [ensemble.energy_spectrum(WANTED, system=given) for given in (system, kind)]
            spectra.append(ensemble.energy_spectrum(stored_by_release_1_1))
        assert [spectrum.sum() for spectrum in spectra] == pytest.approx([system.energy(WANTED[None])[0]] * 3)
        xr.testing.assert_identical(ensemble.velocity(WANTED, system=system), ensemble.velocity(WANTED))
    for states in (WANTED, xr.DataArray(WANTED)):
        with pytest.warns(ensemble.EnsembleWarning, match="8 times that of SphereFlow. Give system="):
            xr.testing.assert_identical(ensemble.energy_spectrum(states), spectra[0])


def test_the_spectrum_of_your_own_system_says_whose_energy_it_is(client):
    system = ensemble.Hamiltonian("su(2)", ensemble.from_harmonics(2, {(1, 1): 1}), lambda X: X[0, 0].imag)
    paths = ensemble.run(ensemble.Trajectories(system, t_end=0.1, h=0.05), client=client)
    with pytest.warns(ensemble.EnsembleWarning, match="of Zeitlin's energy"):
        ensemble.energy_spectrum(paths)


@pytest.mark.parametrize("field", FIELDS)
def test_what_is_no_state_of_the_system_has_no_field(field, store):
    flow = xr.open_zarr(store, chunks=None)
    spread = flow.state_std
    for states in (spread, spread[0], spread.values, flow.state.std("sample"), flow.state_mean + spread):
        with pytest.raises(ensemble.InputError, match="spread of a field"):
            field(states)
    wrong = {"n = 8": ensemble.SphereFlow(8), "of sphere-flow": ensemble.Zeitlin, "must be": ensemble.RigidBody()}
    for cause, system in wrong.items():
        with pytest.raises(ensemble.InputError, match=cause):
            field(flow, system=system)


def test_the_pictures_show_the_results_numbers(store):
    flow = xr.open_zarr(store, chunks=None)
    wind = ensemble.zonal_wind(flow, 180)[0].values
    assert ensemble.plot(store).axes[1].lines[-1].get_xdata() == pytest.approx(wind[-1])
    assert ensemble.plot(store, kind="zonal-wind").axes[0].collections[0].get_array().data == pytest.approx(wind.T)
    law = ensemble.from_harmonics(27, {(l, 0): math.sqrt((l + 1) / l**2) for l in range(1, 27)})
    power = flow.assign(state=flow.state.copy(data=np.broadcast_to(law, flow.state.shape)))
    labels = ensemble.plot(power, kind="spectrum").axes[0].get_legend_handles_labels()[1]
    assert labels[-2:] == ["slope $-3.0$ over $l$ = 1 to 6", "slope $-3.0$ over $l$ = 9 to 18"]
    plt.close("all")


@pytest.mark.slow
def test_an_animation_has_a_frame_for_each_state(store):
    assert "5 of 5" in command("animate", store, "--sample", 1).stdout
    with Image.open(store.with_suffix(".gif")) as gif:
        first = np.array(gif.convert("RGB"), float)
        gif.seek(4)
        assert gif.n_frames == 5
        assert np.abs(np.array(gif.convert("RGB")) - first).mean() > 5


@pytest.mark.slow
@pytest.mark.parametrize(("option", "cause"), [("--out=film.mp4", "ends in .gif"), ("--sample=2", "limit of 1")])
def test_an_animation_that_cannot_be_made_is_refused(store, option, cause):
    assert cause in command("animate", store, option, status=2).stderr


@pytest.mark.slow
def test_each_size_of_a_sweep_has_its_own_fields(client):
    study = ensemble.Trajectories(ensemble.SphereFlow(4, forcing=0.05, forcing_degrees=(2, 2)), t_end=0.2, h=0.1)
    sweep = ensemble.run(ensemble.Sweep(study, {"system.n": [4, 5]}), client=client)
    small = sweep.sel(n=4)
    assert ensemble.energy_spectrum(small).sum("degree").values == pytest.approx(small.energy.values)
    assert np.isfinite(ensemble.plot(sweep, kind="jets").axes[0].images[0].get_array().data).all()
    plt.close("all")
    with pytest.raises(ensemble.InputError, match="differ in size"):
        ensemble.vorticity(sweep)
