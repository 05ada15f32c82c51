"""The figure of what trajectories observe."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ensemble

STUDY = ensemble.Trajectories(
    ensemble.RigidBody(noise=0.5),
    h=2**-4,
    samples=4,
    observables={"$x_": lambda x: x[:, 0], "z": lambda x: x[:, 2]},
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("selection", [{}, {"sample": [1, 2]}, {"sample": 3}, {"observable": 1}, {"time": -1}])
def test_the_curve_is_the_mean_of_the_selected_paths(selection):
    result = ensemble.run(STUDY, workers=1).isel(selection)
    figure = ensemble.plot(result, kind="observables")
    figure.canvas.draw()
    z = result.observed.sel(observable="z") if "observable" in result.dims else result.observed
    assert figure.axes[-1].get_ylabel() == "z"
    np.testing.assert_allclose(figure.axes[-1].lines[0].get_ydata(), z.mean("sample") if "sample" in z.dims else z)


def test_each_point_of_a_sweep_gets_a_curve():
    result = ensemble.run(ensemble.Sweep(STUDY, {"noise": [0.1, 0.3]}), workers=1)
    curves = [line.get_ydata() for line in ensemble.plot(result, kind="observables").axes[1].lines]
    np.testing.assert_allclose(curves, result.observed_mean.sel(observable="z"))


def test_paths_without_observables_have_no_such_figure():
    with pytest.raises(ensemble.InputError, match="no figure of the kind 'observables'"):
        ensemble.plot(ensemble.run(ensemble.Trajectories(STUDY.system), workers=1), kind="observables")
