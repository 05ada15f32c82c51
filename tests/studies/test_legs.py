"""Runs that start at a later time, or from the end of another."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from helpers import WARNINGS_FAIL

import ensemble
from ensemble import EnsembleWarning, InputError, Trajectories

BODY = ensemble.RigidBody(noise=0.5)
COOLED = ensemble.Spins(
    np.eye(3), 3, damping=0.3, temperature=ensemble.Schedule([0, 1], [1, 0.1]), field=lambda t: [t, 0, 0]
)


@WARNINGS_FAIL
@pytest.mark.parametrize(
    ("system", "scheme"),
    [(BODY, "composed-midpoint"), (COOLED, "midpoint"), (ensemble.Zeitlin(24, 0), "midpoint")],
    ids=["signs", "driven", "predicted"],
)
def test_legs_give_the_paths_of_one_run(system, scheme, client):
    options = {"h": 0.01, "save_every": 10, "seed": 3, "scheme": scheme}
    whole = ensemble.run(Trajectories(system, 1.005, samples=5, **options), client=client)
    first = ensemble.run(Trajectories(system, 0.3, samples=5, **options), client=client)
    second = ensemble.run(Trajectories(system, 1.005, initial=first, **options), client=client)
    assert second.time.values == pytest.approx(whole.time[3:].values, rel=1e-15)
    assert second.steps == whole.steps - first.steps
    for name in ("state", "energy"):
        assert second[name].values == pytest.approx(whole[name][:, 3:].values, abs=1e-13)
    stepped = ensemble.advance(system, first.state[:, -1], 0.3, 1.005, 0.01, seed=3, scheme=scheme)
    assert stepped == pytest.approx(whole.state[:, -1].values, abs=1e-13)


@pytest.mark.parametrize("system", [COOLED, ensemble.Zeitlin(24, 0)], ids=["driven", "predicted"])
def test_a_leg_is_stored_extended_and_replayed(system, tmp_path, client):
    leg = Trajectories(system, 0.775, 0.01, 2, save_every=7, save_states=2, t_start=0.13)
    longer = dataclasses.replace(leg, t_end=1.5, samples=3)
    ensemble.run(leg, tmp_path, client=client)
    result = ensemble.run(longer, tmp_path, client=client)
    xr.testing.assert_identical(result, ensemble.run(longer, client=client))
    assert result.time[:2].values == pytest.approx([0.13, 0.2])
    again = ensemble.replay(longer, 2)
    assert len(again.dt) == 137
    assert again.state.values == pytest.approx(result.state[2, -1].values, abs=1e-14)
    with pytest.raises(InputError, match=r"t_start is 0.13 there and 0.14 here"):
        ensemble.run(dataclasses.replace(longer, t_start=0.14), tmp_path, client=client)


def test_observables_take_the_time_and_the_parameters(client):
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S, B: B * S[2], parameters={"B": 2.0})

    def turning_along(S, t, B):
        return S[:, 0] * np.cos(B * t) + S[:, 1] * np.sin(B * t)

    observables = {
        "along": turning_along,
        "time": lambda S, t: t + 0 * S[:, 0],
        "kept": lambda S, t=7: t + 0 * S[:, 0],
    }
    paths = ensemble.run(Trajectories(spin, 2, 2**-7, 2, observables=observables, t_start=0), client=client)
    assert paths.observed.sel(observable="along").values == pytest.approx(1, abs=1e-7)
    assert (paths.observed.sel(observable="time") == paths.time).all()
    assert (paths.observed.sel(observable="kept") == 7).all()
    means = ensemble.run(ensemble.Expectation(spin, 2, 1e-4, observables, times=4), client=client)["mean"]
    assert means.values == pytest.approx(np.stack([np.ones(5), means.time, np.full(5, 7)], axis=1), abs=1e-4)
    ladder = ensemble.run(ensemble.Convergence(spin, 2, [4], 8, 1, observables=observables), client=client)
    assert ladder.reference_mean.values == pytest.approx([1, 2, 7])
    with pytest.raises(InputError, match="needs the argument J, which is neither the time t nor a parameter"):
        Trajectories(spin, observables={"f": lambda S, J: S[:, 0]})


def test_what_cannot_be_gone_on_from_is_refused(client):
    first = ensemble.run(Trajectories(BODY, 0.3, 0.01, 2), client=client)
    sweep = ensemble.run(ensemble.Sweep(Trajectories(BODY, 0.3, 0.01, 2), {"noise": [0.1, 0.2]}), client=client)
    for options, message in [
        ({"initial": first, "t_end": 0.3}, "t_end = 0.3 must lie after t_start = 0.3"),
        ({"initial": first, "h": 0.007}, "must be a multiple of h = 0.007"),
        ({"t_start": -1}, "t_start cannot be negative"),
        ({"initial": first.drop_vars("state")}, "without states"),
        ({"initial": first.assign_attrs(complete=0)}, "has not ended"),
        (
            {"initial": first.assign(state=first.state.where(first.sample > 0))},
            "1 of the paths in initial were dropped",
        ),
        ({"initial": sweep}, "dimension noise, as a sweep has"),
    ]:
        with pytest.raises(InputError, match=message):
            Trajectories(BODY, **{"t_end": 1, "h": 0.01} | options)
    with pytest.raises(InputError, match="only Trajectories can go on"):
        ensemble.Expectation(BODY, initial=first)
    assert len(ensemble.Expectation(BODY, initial=first.state.isel(time=-1)).initial) == 2
    assert Trajectories(BODY, 1, 0.01, initial=sweep.sel(noise=0.2)).samples == 2
    with pytest.warns(EnsembleWarning, match="same noise again"):
        Trajectories(BODY, 1, 0.1, initial=first)


@WARNINGS_FAIL
def test_a_leg_says_that_its_passages_begin_anew(client):
    observables = {"energy": "energy", "flip": ensemble.FirstPassage(lambda S: S[:, 0], 0)}
    first = ensemble.run(Trajectories(BODY, 0.3, 0.01, 2, observables=observables), client=client)
    with pytest.warns(EnsembleWarning, match=r"initial: flip will count from t = 0\.3"):
        Trajectories(BODY, 1, 0.01, initial=first, observables=observables)
    Trajectories(BODY, 1, 0.01, initial=first, observables={"later": observables["flip"]})
