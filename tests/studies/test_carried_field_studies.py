"""Flows with a magnetic field and tracers, through every study and into results, figures and files."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from examples import SCHEMES, carrying, ideal
from PIL import Image

import ensemble
from ensemble.results.trajectories.animation import animate
from ensemble.results.trajectories.tables import csv_rows, tables
from ensemble.storage.reading import open_result

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
LABELS = ["vorticity", "magnetic", "tracer-0"]
STUDY = ensemble.Trajectories(carrying(4), t_end=0.5, h=2**-5, samples=3, save_every=4)


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    ensemble.run(STUDY, out := tmp_path_factory.mktemp("carried") / "paths.zarr", client=client)
    return out


@pytest.fixture(scope="module")
def paths(store):
    return open_result(store).load()


def test_a_result_labels_its_fields_and_holds_their_energies_and_casimirs(paths):
    assert paths.state.dims == ("sample", "time", "field", "row", "column")
    assert paths.field.values.tolist() == LABELS
    xr.testing.assert_allclose(paths.energy, paths.kinetic_energy + paths.potential_energy + paths.magnetic_energy)
    squares = (abs(paths.state) ** 2).sum(("row", "column"))
    assert paths.casimir.sel(power=2).values == pytest.approx(squares.sel(field="magnetic").values)
    of_tracer = paths.tracer_casimir.sel(tracer="tracer-0", power=2)
    assert of_tracer.values == pytest.approx(squares.sel(field="tracer-0").values)
    assert paths.mixed_casimir.sel(power=2).values == pytest.approx(4 * paths.cross_helicity.values)
    assert {"magnetic_energy", "cross_helicity", "tracer-0_casimir_4"} < set(next(iter(csv_rows(paths))))
    assert "Casimir tr (iT)^3 of tracer-0" in [row[0] for row in tables(paths)[0].rows]


def test_the_flows_maps_pick_the_first_field(paths):
    first = paths.state.sel(field="vorticity", drop=True)
    for function in (ensemble.vorticity, ensemble.velocity, ensemble.zonal_wind, ensemble.energy_spectrum):
        xr.testing.assert_identical(function(paths), function(first))
    plain = ensemble.stream_function(paths.state.values, 8, system=STUDY.system)
    assert np.array_equal(plain, ensemble.stream_function(first, 8))
    for field, energy in (("vorticity", paths.kinetic_energy), ("magnetic", paths.magnetic_energy)):
        assert ensemble.energy_spectrum(paths.state.sel(field=field)).sum("degree").values == pytest.approx(
            energy.values
        )


@pytest.mark.parametrize(
    "kind", ["fields", "energies", "jets", "zonal-wind", "vorticity", "spectrum", "conservation"]
)
def test_each_figure_is_drawn(paths, kind):
    figure = ensemble.plot(paths, kind=kind)
    assert any(axes.lines or axes.images or axes.collections for axes in figure.axes)
    plt.close(figure)


def test_each_field_is_drawn_and_animated(paths, store, tmp_path):
    for selection, titles in (
        (paths, ["vorticity", "magnetic potential", "tracer 0"]),
        (paths.sel(field="tracer-0"), ["tracer 0"]),
    ):
        figure = ensemble.plot(selection)
        assert [axes.get_ylabel() for axes in figure.axes if not axes.images] == titles
        plt.close(figure)
    assert "5 of 5" in animate(store, tmp_path / "all.gif", 0)
    animate(store, tmp_path / "one.gif", 1, "magnetic")
    with Image.open(tmp_path / "all.gif") as every, Image.open(tmp_path / "one.gif") as one:
        assert every.height == pytest.approx(3 * one.height, abs=3)
    with pytest.raises(ensemble.InputError, match="Did you mean 'tracer-0'"):
        animate(store, None, 0, "tracer")


def test_a_store_and_a_result_go_on_to_the_same_states(paths, client, tmp_path):
    half = ensemble.run(dataclasses.replace(STUDY, t_end=0.25), tmp_path / "a.zarr", client=client).load()
    assert np.array_equal(ensemble.run(STUDY, tmp_path / "a.zarr", client=client).state, paths.state)
    leg = ensemble.run(ensemble.Trajectories(STUDY.system, t_end=0.5, h=2**-5, initial=half), client=client)
    assert np.abs(leg.state.values[:, -1] - paths.state.values[:, -1]).max() < 1e-14
    assert ensemble.replay(STUDY, 1).field.values.tolist() == LABELS


def test_a_sweep_keeps_the_order_of_the_fields(paths, client):
    swept = ensemble.run(ensemble.Sweep(STUDY, {"resistivity": [0.02, 0.5]}), client=client)
    assert swept.field.values.tolist() == LABELS
    assert np.array_equal(swept.state.sel(resistivity=0.02), paths.state)
    plt.close(ensemble.plot(swept, kind="fields"))


@pytest.mark.slow
def test_a_sweep_may_switch_the_magnetic_field_off(client):
    swept = ensemble.run(
        ensemble.Sweep(STUDY, {"magnetic": {"off": None, "on": STUDY.system.magnetic}}), client=client
    )
    assert np.isfinite(ensemble.vorticity(swept, 8)).all()
    for kind in ("fields", "energies", "jets"):
        plt.close(ensemble.plot(swept, kind=kind))


def test_an_expectation_finds_the_decay_of_a_magnetic_field_at_rest(client):
    """A zonal field pushes nothing, and a zonal stirring leaves it alone."""
    magnetic = ensemble.from_harmonics(4, {(2, 0): 0.1})
    system = carrying(4, initial=None, magnetic=magnetic, topography=None, resistivity=0.1)
    result = ensemble.run(
        ensemble.Expectation(system, observables="magnetic_energy", tolerance=1e-5), client=client
    )
    assert float(result["mean"][-1, 0]) == pytest.approx(0.03 * np.exp(-1.2), abs=3e-5)


def test_only_a_flow_without_a_magnetic_field_has_a_bounded_orbit():
    with pytest.raises(ensemble.InputError, match="bounded orbit"):
        dataclasses.replace(STUDY, initial="orbit")
    system = carrying(4, magnetic=None)
    starts = ensemble.Trajectories(system, initial="orbit").starts_of(range(3))
    assert np.abs(system.invariants(starts) - system.invariants(system.initial[None])).max() < 1e-13
    with pytest.raises(ensemble.InputError, match=r"single matrices.*vorticity, magnetic, tracer-0"):
        dataclasses.replace(STUDY, initial=STUDY.system.initial[0])


@pytest.mark.parametrize(
    ("n", "magnetic", "scheme"),
    [
        (4, True, "midpoint"),
        *(pytest.param(6, True, s, marks=pytest.mark.slow) for s in SCHEMES if s != "heun"),
        pytest.param(6, False, "midpoint", marks=pytest.mark.slow),
        pytest.param(24, True, "midpoint", marks=pytest.mark.slow),
    ],
)
def test_the_casimirs_hold_over_many_noisy_steps(n, magnetic, scheme, client):
    system = ideal(n) if magnetic else ideal(n, magnetic=None)
    study = ensemble.Trajectories(system, t_end=1e5 * 2**-8, h=2**-8, save_every=10**4, scheme=scheme)
    paths = ensemble.run(study, client=client)
    assert paths.spectrum_drift.max() < 1e-12 < 1e-3 < np.ptp(paths.kinetic_energy.values)
    for name in {"casimir", "mixed_casimir", "tracer_casimir"} & paths.keys():
        assert abs(paths[name] - paths[name][:, 0]).max() < 1e-12 * max(1, abs(paths[name]).max())


@pytest.mark.slow
def test_a_small_magnetic_flow_has_the_strong_order_one_half_and_the_weak_order_one(client):
    transport = [ensemble.from_harmonics(4, {harmonic: 0.15}) for harmonic in ((2, -1), (1, 1))]
    system, settings = carrying(4, transport=transport), {"t_end": 0.5, "observables": "magnetic_energy"}
    strong = ensemble.Convergence(system, levels=[7, 8, 9, 10], reference=14, samples=384, **settings)
    result = ensemble.run(strong, client=client)
    assert abs(result.strong_order - 0.5) < 0.03 + 3 * result.strong_order_se < 0.15
    weak = ensemble.Convergence(system, levels=[5, 6, 7, 8], reference=13, estimator="multilevel", **settings)
    result = ensemble.run(weak, client=client)
    assert abs(result.weak_order.item() - 1) < 0.05 + 3 * result.weak_order_se.item() < 0.2
