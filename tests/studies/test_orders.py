"""Which rungs enter an order, and orders and figures of selected, joined and copied results."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import small_ladder, small_paths

import ensemble
from ensemble.results.digits import with_error
from ensemble.results.summary import as_text


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ladders(client):
    studies = [
        small_ladder(
            ensemble.RigidBody(noise=noise), levels=levels, samples=20_000, observables=["sine", "energy"]
        )
        for noise, levels in ((0.0, [3, 4, 5, 6]), (0.5, [2, 3, 4, 5]))
    ]
    return [ensemble.run(study, client=client) for study in studies]


@pytest.fixture(scope="module")
def joined(ladders):
    return xr.concat(
        ladders, xr.DataArray([0.0, 0.5], dims="noise"), join="outer", coords="different", compat="equals"
    )


def as_released(ladder):
    """Without what release 1.0.0 did not store."""
    ladder = ladder.drop_vars(["weak_left_out", "strong_left_out"], errors="ignore")
    return ladder.assign({name: ladder[name].drop_attrs() for name in ("weak_resolved", "strong_resolved")})


def slope(ladder, levels):
    rungs = ladder.isel(h=np.isin(ladder.level, levels))
    return np.polyfit(np.log(rungs.h), np.log(rungs.strong_error), 1)[0]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("form", [lambda ladder: ladder, as_released])
def test_levels_that_are_one_step_are_not_fitted(form, client):
    found = ensemble.run(small_ladder(t_end=0.001, levels=range(7, 14), reference=16), client=client)
    assert np.isnan(found.strong_local_order[:4]).all()
    refit = ensemble.fit_order(form(found))
    assert refit.strong_order == found.strong_order == pytest.approx(slope(found, range(10, 14)))
    assert "levels 7, 8, 9, because h is longer than t_end" in refit.notes[0]
    assert refit.notes[0] in as_text(form(found))


@pytest.mark.parametrize("form", [lambda ladder: ladder, as_released])
def test_saturated_errors_have_no_order(form, client):
    found = ensemble.run(small_ladder(ensemble.RigidBody(noise=1), t_end=60, samples=64), client=client)
    assert np.isnan(found.strong_order)
    assert np.isnan(found.strong_local_order).all()
    assert "saturated" in ensemble.fit_order(form(found)).notes[0]
    with pytest.raises(ensemble.InputError, match="saturated"):
        ensemble.step_for_error(form(found), 0.01)


@pytest.mark.parametrize(("last", "fitted"), [(3.5, [3, 4, 5]), (8, [3, 4, 5, 7])])
def test_a_rung_behind_an_unresolved_one_must_be_certain(last, fitted, client):
    found = as_released(ensemble.run(small_ladder(levels=range(3, 8), reference=9), client=client))
    z = xr.DataArray([20, 9, 4, 2, last], dims="h")
    found = found.assign(strong_error_se=found.strong_error / z, strong_resolved=z > 3)
    refit = ensemble.fit_order(found)
    assert refit.strong_order == pytest.approx(slope(found, fitted))
    assert any("strong error on level 7, because it follows" in note for note in refit.notes) == (7 not in fitted)


def test_selections_have_the_orders_of_their_rungs(ladders):
    ladder, whole = ladders[1], ensemble.fit_order(ladders[1])
    xr.testing.assert_identical(ensemble.fit_order(ladder.isel(h=slice(None, None, -1))), whole)
    xr.testing.assert_identical(ensemble.fit_order(ladder.swap_dims(h="level")), whole)
    xr.testing.assert_identical(
        ensemble.fit_order(ladder.isel(h=[3, 1, 2])), ensemble.fit_order(ladder, [3, 4, 5])
    )
    sine = ensemble.fit_order(ladders[0].sel(observable="sine"))
    assert sine.weak_order.item() == ladders[0].weak_order[0]
    assert np.isnan(ensemble.fit_order(ladder.isel(h=1, observable=0)).strong_order)
    assert ensemble.step_for_error(ladder.sortby("h"), 0.02) == ensemble.step_for_error(ladder, 0.02)


def test_joined_results_have_the_orders_and_steps_of_their_parts(ladders, joined):
    twice = xr.concat([joined, joined], "again", coords="minimal", compat="override").transpose("h", ...)
    orders, steps = ensemble.fit_order(twice), ensemble.step_for_error(twice, 1e-3, "sine")
    for k, ladder in enumerate(ladders):
        own = ensemble.fit_order(ladder)
        xr.testing.assert_allclose(orders.isel(again=1, noise=k, drop=True), own)
        assert steps.h.isel(again=1, noise=k) == ensemble.step_for_error(ladder, 1e-3, "sine").h
    assert orders.noise.values.tolist() == [0, 0.5]


@pytest.mark.parametrize("levels", [None, [4, 5]])
def test_orders_survive_netcdf(joined, ladders, levels, tmp_path):
    for k, ladder in enumerate([joined, ladders[0], ladders[0].isel(observable=0)]):
        (orders := ensemble.fit_order(ladder, levels)).to_netcdf(tmp_path / f"{k}.nc", engine="h5netcdf")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{k}.nc"), orders)


@pytest.mark.parametrize("notes", ["Doubtful: one.", np.array(["Doubtful: one."]), "", np.array([])])
def test_notes_are_read_in_any_form_that_a_file_gives(ladders, notes):
    text = as_text(ladders[0].assign_attrs(notes=notes, complete=np.int64(1)))
    assert text.endswith("\nDoubtful: one.") == bool(len(notes))


def test_each_point_of_a_joined_ladder_gets_its_curve(ladders, joined):
    for kind in ("cost", "ladder"):
        strong, weak = ensemble.plot(joined, kind=kind).axes
    assert [text.split(":")[0] for text in legend(strong)[:2]] == ["noise = 0", "noise = 0.5"]
    assert legend(weak)[3].startswith("noise = 0.5, energy")
    np.testing.assert_array_equal(strong.containers[1].lines[0].get_ydata(), ladders[1].strong_error)
    assert len(ensemble.plot(ladders[1].isel(h=0, observable=1)).axes) == 2


def test_selected_and_joined_trajectories_are_drawn(client):
    long, short = (ensemble.run(small_paths(t_end=t, samples=n), client=client) for t, n in ((1, 5), (0.5, 1)))
    one = ensemble.plot(long.isel(sample=3, time=slice(None, None, -1))).axes[1].lines[0]
    np.testing.assert_allclose(one.get_ydata(), long.energy[3] / long.energy[3, 0] - 1, atol=1e-15)
    some = ensemble.plot(long.isel(sample=[1, 2])).axes[1].lines[0]
    np.testing.assert_allclose(
        some.get_ydata(), long.energy[1:3].mean("sample") / long.energy[0, 0] - 1, atol=1e-15
    )
    both = xr.concat([long, short], xr.DataArray(["long", "short"], dims="run"), join="outer")
    lines = ensemble.plot(both).axes[1].lines
    assert [(line.get_label().split(":")[0], line.get_xdata()[-1]) for line in lines] == [
        ("run = long", 1),
        ("run = short", 0.5),
    ]
    for selection, panels in ((both, 4), (long.isel(sample=2, time=-1), 2)):
        assert len(ensemble.plot(selection, kind="paths").axes) == panels


def test_a_users_axes_are_drawn_into(ladders):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 3))
    left.plot([0.1], [0.1], label="mine")
    assert ensemble.plot(ladders[0], ax=left) is ensemble.plot(ladders[1], ax=[middle, right]) is figure
    assert [text.split(":")[0] for text in legend(left)[:4]] == ["mine", "strong", "sine", "energy"]
    assert (len(middle.containers), len(right.containers)) == (1, 2)
    assert (plt.get_fignums(), figure.get_figwidth(), len(figure.axes)) == ([figure.number], 9, 3)
    with pytest.raises(ensemble.InputError, match="ax must be"):
        ensemble.plot(ladders[0], ax=figure)


def test_a_study_has_a_short_repr():
    study = small_ladder(observables={"z": lambda x: x[:, 2]}, seed=3)
    settings = "t_end=0.3, levels=(4, 5, 6), reference=8, samples=300, seed=3, observables=['z']"
    assert repr(study) == f"Convergence({study.system!r}, {settings})"


def test_a_small_standard_error_is_never_printed_as_zero(client):
    assert with_error(0.57968, 0.00036) == "0.5797 ± 0.0004"
    sweep = ensemble.Sweep(small_ladder(levels=[2, 3, 4, 5], reference=6), {"seed": [0, 1]})
    result = ensemble.run(sweep, client=client)
    result["strong_order_se"][:] = 0.00036
    assert as_text(result).partition("Orders ±")[2].count("± 0.0004") == 2
