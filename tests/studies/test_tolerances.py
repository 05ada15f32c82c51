"""A tolerance for each observable, and the share of paths that an expectation's passages leave waiting."""

import math
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.special import erf

import ensemble
from ensemble import Expectation, FirstPassage, InputError, Reached
from tests.examples import free_spin
from tests.helpers import solve

PARTS = {"x": lambda S: S[:, 0, 0], "big-z": lambda S: 1e12 * S[:, 0, 2]}


def test_each_mean_meets_its_own_tolerance_and_no_more():
    loose, tight = (solve(Expectation(free_spin(), 1, {"x": 0.1, "big_z": z}, PARTS)) for z in (3e10, 3e9))
    for result, tolerances in ((loose, [0.1, 3e10]), (tight, [0.1, 3e9])):
        last = result.isel(time=-1)
        assert result.converged and (np.maximum(last.mean_se, last.bias) <= np.array(tolerances) / 2**0.5).all()
        exact = np.array([0.6, 0.8e12]) * math.exp(-0.5)
        assert (abs(last["mean"] - exact) < 4 * last.mean_se + last.bias).all()
    assert loose.steps < tight.steps < 3 * solve(Expectation(free_spin(), 1, 3e9, {"z": PARTS["big-z"]})).steps


def test_equal_tolerances_are_one_tolerance():
    one, each = (
        Expectation(free_spin(), 1, x, ["sine", "energy"]) for x in (0.02, {"sine": 0.02, "energy": 0.02})
    )
    xr.testing.assert_identical(solve(one), solve(each))


def test_a_store_goes_on_to_tighter_ones_only(tmp_path, client):
    def run(tolerance, out=tmp_path / "a.zarr"):
        return ensemble.run(Expectation(free_spin(), 1, tolerance, PARTS), out, client=client)

    run(1e11)
    run({"x": 0.02, "big-z": 1e11})
    xr.testing.assert_equal(run({"x": 0.02, "big-z": 1e10}), run({"x": 0.02, "big-z": 1e10}, None))
    with pytest.raises(InputError, match=r"tolerance of x is 0\.02 there and 0\.03 here"):
        run({"x": 0.03, "big-z": 1e9})


@pytest.mark.parametrize(
    ("tolerance", "message"),
    [({"x": 1}, "no value for 'big-z'"), ({"x": 1, "big-z": 1, "y": 1}, "'y'"), ({"x": 0, "big-z": 1}, "of 'x'")],
)
def test_bad_tolerances(tolerance, message):
    with pytest.raises(InputError, match=message):
        Expectation(free_spin(), 1, tolerance, PARTS)


def test_in_a_file_and_on_the_command_line(tmp_path):
    (path := tmp_path / "flip.toml").write_text("""
        [system]
        name = "spins"
        initial = [[0, 0, 1]]
        anisotropy = -1
        [expectation]
        tolerance = { Flip = "1/10", yet = 0.01, mean-energy = 1e-3, m = 0.1 }
        [expectation.observables]
        Flip = { first_passage = "energy", level = "-1/2" }
        yet = { Reached = "energy", level = -0.5 }
        mean-energy = { time-average = "energy" }
        m = "magnetisation_vector"
    """)
    study = ensemble.load_study(path, ["tolerance.yet=2%"])
    assert study.tolerance == {"Flip": 0.1, "yet": 0.02, "mean-energy": 1e-3, "m": 0.1}
    along = [FirstPassage("energy", -0.5), Reached("energy", -0.5), ensemble.TimeAverage("energy")]
    assert list(study.observables.values()) == [*along, "magnetisation-vector"]
    study = ensemble.load_study(path, ["observables={T={first_passage=energy, level=0}}", "tolerance={T=1/4}"])
    assert (study.observables, study.tolerance) == ({"T": FirstPassage("energy", 0)}, {"T": 0.25})
    for bad, message in [("{reached=energy}", "needs the level"), ("{level=1}", "exactly one"), ("3", "a name")]:
        with pytest.raises(InputError, match=message):
            ensemble.load_study(path, [f"observables={{a={bad}}}"])


def turning(t_end):
    """A spin that diffuses along the equator, until it has turned forward by half a radian."""
    spin = ensemble.Hamiltonian("spins", [1.0, 0, 0], lambda S: 0 * S[2], [lambda S: 0.5 * S[2]])
    return Expectation(spin, t_end, 0.01, {"turn": FirstPassage(lambda S: S[:, 1], math.sin(0.5))})


def test_the_survival_is_the_chance_of_not_having_passed(client):
    with pytest.warns(ensemble.EnsembleWarning, match="Lower bound: 6.*% of the paths have not passed"):
        result = ensemble.run(turning(1.0), client=client).sel(passage="turn")
    assert list(result.observable) == ["turn"] and result.survival[0] == result.survival_curve[0] == 1
    assert abs(result.survival[-1] - erf(2**-0.5)) < 4 * result.survival_se[-1] + result.survival_bias[-1]
    curve = result.isel(survival_time=slice(8, None))
    exact = erf(1 / np.sqrt(2 * curve.survival_time))
    assert len(exact) == 57 and (abs(curve.survival_curve - exact) < 4 * curve.survival_curve_se).all()


def test_no_warning_where_all_have_passed(client):
    study = Expectation(free_spin(), 60, 0.1, {"down": FirstPassage(lambda S: S[:, 0, 2], 0.5)})
    with warnings.catch_warnings(action="error", category=ensemble.EnsembleWarning):
        assert ensemble.run(study, client=client).survival[-1] < 1e-4
