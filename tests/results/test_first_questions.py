"""The figures and messages that meet a first question of one's own."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ensemble
from ensemble.results.registry import kind_of
from ensemble.results.sweep.tables import overview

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


def test_the_bars_of_swept_expectations_include_the_bias():
    study = ensemble.Expectation(STUDY.system, t_end=0.5, tolerance=0.05)
    result = ensemble.run(ensemble.Sweep(study, {"noise": [0.3, 0.5]}), workers=1)
    _, _, (bars,) = ensemble.plot(result, kind="sweep").axes[0].containers[0]
    last = result.isel(time=-1, observable=0)
    assert (last.bias > 0).all()
    np.testing.assert_allclose(
        [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], 2 * last.mean_se + last.bias
    )


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.parametrize("finest", [5, 8, 10])
@pytest.mark.slow
def test_the_labels_of_work_do_not_collide(finest):
    study = ensemble.Convergence(STUDY.system, t_end=0.25, levels=[4, finest], reference=11, samples=16)
    figure = ensemble.plot(ensemble.run(study, workers=1), kind="work")
    figure.canvas.draw()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        labels = [
            x for x in axes.get_xticklabels(which="both") if x.get_text() and low <= x.get_position()[0] <= high
        ]
        assert labels
        assert not any(
            a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(labels, 2)
        )


def test_samples_for_an_expectation_are_refused_with_the_remedy():
    with pytest.raises(ensemble.InputError, match="lower its tolerance"):
        ensemble.load_study("rigid-body-expectation", ["samples=100"])


def test_messages_name_the_remedy_that_fits(tmp_path):
    still = ensemble.Trajectories(ensemble.RigidBody(noise=0, initial=[100, 200, 300]), h=1)
    for attempt, message in [
        (lambda: ensemble.load_study("spins-chain", ["field=0,0,1"]), r"number\. Several .* as \[0,0,1\]"),
        (lambda: ensemble.load_study("spins-chain", ["samples=1,000,000"]), "no separator for thousands"),
        (lambda: ensemble.load_study(tmp_path), "ensemble show .* --out"),
        (lambda: ensemble.Spins(lattice=(4, 4), initial=[0, 0, 1]), r"np\.tile\(.*, \(16, 1\)\)"),
        (lambda: ensemble.from_harmonics(8, {(2, 3): 1}), r"\(2, 3\) does not exist: .* from −2 to 2"),
        (lambda: ensemble.run(still, workers=1), "Use a smaller step, raise"),
    ]:
        with pytest.raises((ensemble.InputError, ensemble.ConvergenceError), match=message):
            attempt()


def test_a_newcomers_slips_get_their_remedies(tmp_path):
    spin = ensemble.Spins([[0, 0, 1]], damping=0.1, temperature=1)
    (tmp_path / "mine.toml").touch()
    with_spin_axis = r"write x\[:, 0, 2\] for x\[0, 2\]"
    for attempt, message in [
        (lambda: ensemble.Trajectories(spin, observables={"z": lambda S: S[2]}), with_spin_axis),
        (lambda: ensemble.Trajectories(spin, observables={"z": lambda S: S[:, 2]}), with_spin_axis),
        (lambda: ensemble.Trajectories(STUDY.system, observables={"z": lambda x: x[:, 0, 2]}), r"x\[:, 2\] for"),
        (lambda: ensemble.Hamiltonian("spins", [0, 0, 1], lambda t, S: t * S[2]), r"write \(S, t\)"),
        (lambda: ensemble.Expectation(spin, derivatives=["T"]), r"Choose from: (system\.\w+(, |\.$))+$"),
        (lambda: ensemble.load_study(tmp_path / "mine"), r"Did you mean the file .*mine\.toml"),
        (lambda: ensemble.plot("paths.png"), r"add \.savefig\('paths\.png'\)"),
    ]:
        with pytest.raises(ensemble.InputError, match=message):
            attempt()


WARM_SPIN = ensemble.Spins([[0, 0, 1]], field=[0, 0, 1], damping=0.5, temperature=0.2)


@pytest.mark.parametrize(
    ("study", "variable"),
    [
        (ensemble.Equilibrium(WARM_SPIN, 0.1, derived=["specific-heat"]), "derived_bias"),
        (ensemble.Expectation(WARM_SPIN, 1, 0.05, "energy", derivatives=["temperature"]), "derivative_bias"),
    ],
)
def test_a_sweeps_largest_bias_covers_derived_quantities_and_derivatives(study, variable):
    result = ensemble.run(ensemble.Sweep(study, {"temperature": [0.2]}), workers=1)
    assert result[variable].max() > 1.2 * result["bias"].max()
    table = overview(result, kind_of(result))
    shown = table.rows[0][table.header.index("largest bias")]
    assert float(shown) == pytest.approx(result[variable].max().item(), rel=0.06)
