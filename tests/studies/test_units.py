"""Each kind of study gives the same answer in any unit of time, or names the cause that it cannot."""

import math

import numpy as np
import pytest

import ensemble
from benchmarks.equilibrium import PRECESSION_TIME, precessing_spin, precession_correlation
from ensemble import Convergence, Equilibrium, Expectation, InputError, Solver, Sweep, Trajectories

UNITS = pytest.mark.parametrize("unit", [1e-9, 1.0, 1e5])
X = {"x": lambda S: S[:, 0]}
UNCLIPPED = Solver(clipping=None)


def spin(unit, dephasing=0.5):
    """E Sx = cos(t/unit) exp(−dephasing·t/2unit)."""
    return ensemble.Hamiltonian(
        "spins",
        [1, 0, 0],
        lambda S: S[2] / unit,
        [lambda S, rate: np.sqrt(rate / unit) * S[2]],
        parameters={"rate": dephasing},
    )


def exact(t, dephasing=0.5):
    return math.cos(t) * math.exp(-dephasing * t / 2)


def made(study, unit):
    """As it is given, unless its steps are longer than 1; the refusal must then name the remedy."""
    if unit <= 1:
        return study(None)
    with pytest.raises(InputError, match=r"clipping bound vanishes at h = 1.*clipping=None"):
        study(None)
    return study(UNCLIPPED)


@UNITS
def test_trajectories(unit, client):
    study = made(lambda solver: Trajectories(spin(unit), unit, unit / 64, 2000, 0, 64, X, solver=solver), unit)
    last = ensemble.run(study, client=client).isel(time=-1)
    assert abs(last.observed_mean - exact(1)) < 4 * last.observed_std / math.sqrt(2000)
    assert last.step_error < 0.01


@UNITS
@pytest.mark.parametrize("estimator", ["plain", "multilevel"])
def test_ladders(unit, estimator, client):
    coarsest = 3 - round(math.log2(unit))
    levels, t_end = range(coarsest, coarsest + 3), 2.0 ** (3 - coarsest)

    def study(solver):
        return Convergence(spin(t_end), t_end, levels, coarsest + 6, 4000, 0, X, estimator, solver=solver)

    found = ensemble.run(made(study, unit), client=client)
    assert abs(found.reference_mean - exact(1)) < 4 * found.reference_mean_se
    assert found.strong_order == pytest.approx(1, abs=0.25) if estimator == "plain" else found.weak_resolved.all()


@UNITS
def test_expectations_and_sweeps(unit, client):
    study = Sweep(Expectation(spin(unit), unit, 0.005, X), {"rate": [0.5, 1.0]})
    found = ensemble.run(study, client=client).isel(time=-1, observable=0)
    assert found.converged.all()
    assert found["mean"].values == pytest.approx([exact(1), exact(1, 1.0)], abs=3 * 0.005)


@UNITS
def test_equilibria(unit, client):
    found = ensemble.run(Equilibrium(precessing_spin(unit), 0.005, X, lags=(2 * unit, 5)), client=client)
    assert found.converged
    assert found.steps < 1e8
    assert (abs(found.correlation - precession_correlation(found.lag / unit)) < 4 * found.correlation_se).all()
    assert found.correlation_time / unit == pytest.approx(
        PRECESSION_TIME, rel=4 * math.sqrt(2 / found.paths.item())
    )
