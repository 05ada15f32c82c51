"""Observables that are arrays: their entries, their sisters in a result, and what is refused."""

import itertools

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Expectation, InputError, TimeAverage
from ensemble.observables.collection import Observables
from ensemble.observables.named import skyrmion_number
from tests.examples import PAULI, density_matrix, free_spin
from tests.helpers import solve


def test_a_mean_density_matrix_and_its_time_average_are_those_of_the_master_equation():
    observables = {"rho": density_matrix, "z": lambda S: S[:, 0, 2], "all-along": TimeAverage(density_matrix)}
    result = solve(Expectation(free_spin(), 1.0, 4e-3, observables, times=2))
    t, moment = result.time.values[1:, None, None], np.tensordot([0.6, 0, 0.8], PAULI, 1)
    exact = {"rho": np.exp(-t / 2), "all_along": (1 - np.exp(-t / 2)) / (t / 2)}
    for name, decay in exact.items():
        mean, error, bias = (result[f"{key}_{name}"] for key in ("mean", "mean_se", "bias"))
        assert mean.dims == ("time", f"{name}_0", f"{name}_1") and (mean.dtype, error.dtype) == (complex, float)
        assert (abs(mean.values[1:] - (np.eye(2) + decay * moment) / 2) < (4 * error + bias)[1:]).all()
        assert max(error.max(), bias.max()) <= 4e-3 / np.sqrt(2)
    assert result.converged and list(result.observable) == ["z"] and not result.attrs["notes"]
    np.testing.assert_allclose(result.mean_rho[:, 0, 0], (1 + result["mean"][:, 0]) / 2, atol=1e-14)
    np.testing.assert_allclose(result.mean_se_rho[:, 0, 0], result.mean_se[:, 0] / 2, atol=1e-14)


def test_the_error_of_a_complex_number_is_that_of_both_parts():
    parts = {"x": lambda S: S[:, 0, 0], "y": lambda S: S[:, 0, 1], "w": lambda S: S[:, 0, 0] + 1j * S[:, 0, 1]}
    result = solve(Expectation(free_spin(), 1.0, 1e-2, parts)).isel(time=-1)
    assert complex(result.mean_w) == pytest.approx(complex(*result["mean"].values))
    assert float(result.mean_se_w) == pytest.approx(np.hypot(*result.mean_se.values))
    assert float(result.bias_w) == pytest.approx(np.hypot(*result.bias.values))


def test_an_array_keeps_its_labels_and_may_take_the_time():
    def powers(S, t):
        return xr.DataArray(t ** np.arange(3.0) + 0 * S[:, 0], {"exponent": [0, 1, 2]}, ("path", "exponent"))

    result = solve(Expectation(free_spin(), 2.0, 0.05, {"p": powers, "m": "magnetisation-vector"}, times=2))
    np.testing.assert_allclose(result.mean_p.sel(exponent=2), [0, 1, 4])
    assert result.mean_m.sel(component="z")[0] == 0.8 and result.sizes["observable"] == 0


def test_one_number_is_complex_only_if_it_has_an_imaginary_part_at_some_time():
    given = {
        "trace": lambda S: np.trace(density_matrix(S) @ PAULI[1], axis1=1, axis2=2),
        "up": lambda S: S[:, 0, 2] > 0,
        "turning": lambda S, t: np.exp(1j * t) * S[:, 0, 2],
    }
    assert Observables(free_spin(), given).layout.scalars == ("trace", "up")


def test_zeros_among_smooth_entries_are_exact_but_an_empty_bin_is_not():
    def bins(S):
        return 1.0 * (np.digitize(S[:, 0, 2], [0, 0.99999999])[:, None] == np.arange(3))

    observables = {"hat": lambda S: np.cross(S, np.eye(3)), "bins": bins}
    result = solve(Expectation(free_spin(), 1.0, 0.05, observables)).isel(time=-1)
    assert not np.diag(result.mean_se_hat).any() and not np.diag(result.bias_hat).any()
    assert result.mean_bins[2] == 0 < result.mean_se_bins[2] and result.mean_bins.sum() == pytest.approx(1)


def _labelled(dim, labels=(1, 2, 3)):
    return lambda S: xr.DataArray(S[:, 0, : len(labels)], {dim: list(labels)}, ("path", dim))


def _vector(S):
    return S[:, 0]


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"a": lambda S: S[:, 0] @ S[:, 0].T}, "changes its shape"),
        ({"a": lambda S: S[:, 0, S[0, 0] >= 0]}, "changes its shape|is empty"),
        ({"a": lambda S, t: np.ones((len(S), 1 + (t > 0)))}, "changes its shape"),
        ({"a": lambda S: np.broadcast_to(0.0, (len(S), 10**5, 10**5))}, "too large"),
        ({"a": lambda S: S[:, :0]}, "empty"),
        ({"se": _vector}, "'mean_se'.*collide"),
        ({"se_a": _vector, "a": _vector}, "'mean_se_a'.*collide"),
        ({"a-b": _vector, "a_b": _vector}, "collide"),
        ({"a": _vector, "A": _vector}, "collide"),
        ({"a/b": _vector}, "cannot name"),
        ({"a": _labelled("time")}, "dimension 'time'.*collide"),
        ({"a": _labelled("k"), "b": _labelled("k", (1, 2))}, "dimension 'k'.*collide"),
        ({"a": _labelled("k"), "b": _labelled("k", (4, 5, 6))}, "dimension 'k'.*collide"),
        ({"a": ensemble.Reached(_vector, 0.0)}, "one real value"),
    ],
)
def test_what_is_refused(observables, message):
    with pytest.raises(InputError, match=message):
        Expectation(free_spin(), observables=observables)


def test_a_shape_that_follows_the_number_of_calls_is_refused():
    calls = itertools.count(1)
    with pytest.raises(InputError, match="changes its shape"):
        Expectation(free_spin(), observables={"a": lambda S: np.ones((len(S), next(calls)))})


def test_a_ladder_refuses_an_array_by_name():
    with pytest.raises(InputError, match="'magnetisation-vector' is complex or an array"):
        ensemble.Convergence(free_spin(), observables=["magnetisation-vector"])


@pytest.mark.parametrize(("winding", "core"), [(1, -1), (1, 1), (-1, -1), (2, -1)])
def test_the_skyrmion_number_is_the_usual_integral(winding, core):
    x, y = np.meshgrid(np.arange(40) - 19.3, np.arange(48) - 23.6, indexing="ij")
    theta, phi = np.pi * np.exp(-(x * x + y * y) / 60), winding * np.arctan2(y, x)
    m = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), -core * np.cos(theta)], axis=-1)
    integral = (m * np.cross(np.gradient(m, axis=0), np.gradient(m, axis=1))).sum() / (4 * np.pi)
    assert integral == pytest.approx(winding * core, rel=0.1)
    assert skyrmion_number(2.5 * m.reshape(1, -1, 3), (40, 48)) == [winding * core]


def test_only_a_lattice_of_two_dimensions_has_a_skyrmion_number():
    assert Observables(ensemble.Spins(lattice=(4, 1, 4)), "skyrmion-number").survey.rough.all()
    with pytest.raises(InputError, match="skyrmion-number"):
        Observables(ensemble.Spins(lattice=4), "skyrmion-number")


def test_the_skyrmion_number_has_passed_at_the_step_where_it_jumps(client):
    hot = ensemble.Spins(lattice=(28, 28), damping=0.5, temperature=2)
    observables = {"Q": "skyrmion-number", "born": ensemble.Reached("skyrmion-number", 0.5)}
    with pytest.warns(ensemble.EnsembleWarning, match="Not compiled"):
        result = ensemble.run(ensemble.Trajectories(hot, 0.4, 0.01, observables=observables), client=client)
    Q, born = result.observed[0].values.T
    assert born[-1] and (Q.round() == Q).all() and (born == np.maximum.accumulate(Q > 0.5)).all()
