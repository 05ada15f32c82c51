"""A pulse shorter than the step is never missed in silence, and a jump off the grid counts as bias."""

import math

import numpy as np
import pytest
import scipy.interpolate
from examples import heun
from helpers import WARNINGS_FAIL, solve

import ensemble
from ensemble import EnsembleWarning, InputError, Schedule

Z = {"z": lambda S: S[..., 2].reshape(len(S))}


def turned_by(rate, **more):
    return ensemble.Hamiltonian("spins", [0, 0, 1], lambda S, f: f * S[0], parameters={"f": rate}, **more)


def pulses(unit, at=0.3137, width=1e-5):
    """Each has the area 2, and about this width at half its height."""
    at, w = at * unit, width * unit
    table = np.array([0, at - w, at, at + w])
    return {
        "steps": Schedule([0, at - w / 2, at + w / 2], [0, 2 / w, 0], "steps"),
        "triangle": Schedule(table, [0, 0, 2 / w, 0]),
        "where": lambda t: np.where(abs(t - at) < w / 2, 2 / w, 0),
        "comparisons": lambda t: 2 / w * (t > at - w / 2) * (t < at + w / 2),
        "gaussian": lambda t: 2 / w * np.exp(-np.pi * ((t - at) / w) ** 2),
        "if": lambda t: 2 / w if 2 * at - w < 2 * t < 2 * at + w else 0.0,
        "if abs": lambda t: 2 / w if abs(3 * t - 3 * at) < 1.5 * w else 0.0,
        "table": lambda t: float(np.interp(t, table, [0, 0, 2 / w, 0])),
    }


@pytest.mark.parametrize("unit", [1, 1e-9, 1e6])
@pytest.mark.parametrize("shape", pulses(1))
def test_a_pulse_of_any_width_is_found_in_any_unit(shape, unit):
    for width in (1e-2, 1e-5, 1e-9):
        driving = turned_by(pulses(unit, width=width)[shape]).driving(0, unit)
        (found,) = driving.pulses
        assert found.time[0] == pytest.approx(0.3137 * unit, abs=0.1 * width * unit)
        assert found.width[0] == pytest.approx(width * unit, rel=0.15, abs=0)
        assert (len(driving.notes(2 * width * unit)), driving.notes(width * unit / 2)) == (1, [])


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: 5 * np.cos(t - 0.4) + 0.3 * (abs(t - 0.4) < 1e-4),  # on a crest
        lambda t: 30 * t - (abs(t - 0.4) < 1e-4),  # against a ramp
        lambda t: 1e3 * (t < 1e-3),
        lambda t: 1e3 * np.exp(-1e3 * t),
        lambda t: 1e3 * (t > 1 - 1e-3),
        lambda t: 1e4 * ((t + 0.05) % 0.13 < 1e-6),
        lambda t: 1e4 * np.exp(1e10 * (np.sin(7 * t) - 1)),
        lambda t: np.cos(128 * np.pi * t),  # whose period is the step
        Schedule([0, 0.2, 0.5, 0.501, 0.8], [0, 3, 5, 3, 0], "steps"),
    ],
)
def test_pulses_of_other_kinds(rate):
    assert turned_by(rate).driving(0, 1).notes(2**-6)


@pytest.mark.parametrize(
    "rate",
    [
        np.cos,
        np.sqrt,
        lambda t: t**0.25,
        lambda t: np.sin(3 * t) + 0.34 * np.sin(9 * t + 0.1) + 0.7 * np.cos(4.1 * t),
        lambda t: t + 1.01 * np.sin(t),
        lambda t: abs(np.sin(2 * t)),
        lambda t: t % 1,
        lambda t: np.exp(-4 * (t - 10) ** 2),
        lambda t: np.sin(t) ** 2 + np.cos(t) ** 2 - 1,
        lambda t: 1.0 if t > 0.3 else math.sin(t),
        Schedule([0, 0.3, 1], [0, 1, -1], "steps"),
        Schedule(np.arange(200) / 32, np.random.default_rng(0).normal(size=200), "steps"),
    ],
)
def test_resolved_driving_is_quiet(rate):
    system = turned_by(rate)
    for t_end in (1, 2.2, np.pi + 0.03, np.pi + 0.1, 6.31, 100, 1e4):
        assert system.driving(0, t_end).notes(1 / 32) == []


def bump(t):
    return np.exp(-(((t - 0.4) / 1e-4) ** 2))


def one_site(t):
    return np.cos(t) * np.ones((64, 3)) + 100 * bump(t) * (np.arange(192) == 100).reshape(64, 3)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("hamiltonian", lambda: ensemble.Hamiltonian("spins", [0, 0, 1], lambda S, t: 1e3 * bump(t) * S[0])),
        ("hamiltonian", lambda: ensemble.Hamiltonian("spins", [0, 0, 1], lambda S, t: bump(t + 1e-4 * S[0]))),
        (
            "noise_hamiltonians",
            lambda: ensemble.Hamiltonian("spins", [0, 0, 1], lambda S: S[2], [lambda S, t: 9 * bump(t) * S[0]]),
        ),
        ("the parameter f", lambda: turned_by(lambda t: 1e3 * bump(t))),
        ("field", lambda: ensemble.Spins(lattice=64, field=one_site)),
        ("torque", lambda: ensemble.Spins(lattice=1, torque=lambda t: [1e3 * bump(t), 0, 0])),
        ("temperature", lambda: ensemble.Spins(lattice=1, damping=1, temperature=lambda t: 1e3 * bump(t))),
        ("source", lambda: ensemble.SphereFlow(4, source=lambda t: bump(t) * ensemble.Zeitlin(4).initial)),
    ],
)
def test_the_argument_is_named(name, make):
    (note,) = make().driving(0, 1).notes(2**-6)
    assert note.startswith(f"Short pulse: {name} has a pulse of the width 0.00017 at t = 0.")


@WARNINGS_FAIL
def test_every_way_to_take_steps_warns_and_the_step_that_it_names_will_do():
    system = turned_by(pulses(1, width=1e-3)["gaussian"])
    for attempt in (
        lambda: ensemble.run(ensemble.Trajectories(system, h=2**-5), workers=1),
        lambda: ensemble.run(ensemble.Convergence(system, 1, levels=[4, 5], reference=12, samples=1), workers=1),
        lambda: ensemble.integrate(system, 2**-5, np.zeros((1, 32, 0))),
        lambda: ensemble.advance(system, system.initial, 10 / 32, 11 / 32, 2**-5),
    ):
        with pytest.warns(EnsembleWarning) as caught:
            attempt()
        (note,) = (str(own.message) for own in caught if "Short pulse" in str(own.message))
    assert "at t = 0.3137," in note
    ensemble.advance(system, system.initial, 0, 10 / 32 - 1 / 32, 2**-5)
    ensemble.advance(system, system.initial, 11 / 32, 1, 2**-5)
    h = float(note.split("Use h = ")[1].split()[0])
    assert ensemble.advance(system, system.initial, 0, 1, h)[2] == pytest.approx(math.cos(2), abs=0.03)


def assert_expects(system, exact, tolerance, t_end=1.0, **more):
    result = solve(ensemble.Expectation(system, t_end, tolerance, Z, **more))
    mean, error, bias = (result[name].values[-1, 0] for name in ("mean", "mean_se", "bias"))
    assert result["converged"]
    assert abs(mean - exact) <= 4 * error + 1.5 * bias <= 4 * tolerance


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("shape", ["steps", "gaussian", "if"])
def test_an_expectation_resolves_a_pulse(shape, unit):
    assert_expects(turned_by(pulses(unit, width=1e-2)[shape]), math.cos(2), 1e-2, unit)


def test_an_expectation_resolves_a_pulse_of_noise():
    def noise(S, t):
        return np.where(abs(t - 0.3) < 0.005, 10, 0) * S[0]

    assert_expects(ensemble.Hamiltonian("spins", [0, 0, 1], lambda S: 0 * S[0], [noise]), math.exp(-0.5), 1e-2)


@pytest.mark.parametrize("scheme", ["midpoint", "heun", "composed-midpoint"])
@pytest.mark.parametrize("form", ["steps", "ramp", "tanh", "if"])
def test_a_jump_beside_the_grid_counts_as_bias(form, scheme):
    """Levels up to the 8th all take it to lie at 1/2, and agree."""
    at = 0.5 + 2**-10 / 1.3
    rate = {
        "steps": Schedule([0, at], [0, 0.2], "steps"),
        "ramp": Schedule([at - 1e-6, at + 1e-6], [0, 0.2]),
        "tanh": lambda t: 0.1 + 0.1 * np.tanh((t - at) / 1e-5),
        "if": lambda t: 0.2 if t > at else 0,
    }[form]
    assert_expects(turned_by(rate), math.cos(0.2 * (1 - at)), 3e-6, scheme=scheme)


def test_a_jump_on_the_grid_and_smooth_driving_cost_no_levels():
    for rate in (Schedule([0, 0.1, 0.3], [0, 1, 2], "steps"), lambda t: np.sin(3 * t)):
        assert not turned_by(rate).driving(0, 1).missed(0.1 / 64)[1].any()


def test_a_pulse_that_no_grid_resolves_is_refused():
    with pytest.raises(InputError, match="pulse of the width 1e-13"):
        ensemble.Expectation(turned_by(pulses(1, width=1e-13)["steps"]))


def test_a_measured_series_is_searched():
    values = np.random.default_rng(0).normal(size=20_000)
    driving = turned_by(Schedule(np.arange(20_000) * 1e-4, values, "steps")).driving(0, 2)
    assert (len(driving.notes(2e-4)), driving.notes(1e-4)) == (1, [])
    assert driving.missed(1e-4)[1].sum() < 1e-15
    assert driving.missed(2**-15)[1].sum() > 0.1


def test_a_drive_that_starts_from_nothing_sets_the_coarsest_level():
    system = turned_by(lambda t: 400 * t**3)
    assert_expects(system, math.cos(100), 1e-3, scheme="heun")
    assert ensemble.Expectation(system, 1, scheme="heun")._first_finest >= 9


@pytest.mark.parametrize(
    "dip", [lambda t: 1 - 2 * bump(t / 0.01 - 30), lambda t: -1 if 0 < t - 0.37 < 1e-9 else 1]
)
def test_a_briefly_negative_temperature_is_refused(dip):
    with pytest.raises(InputError, match="temperature cannot be negative"):
        ensemble.Trajectories(ensemble.Spins(lattice=1, damping=1, temperature=dip))


def test_users_schemes_are_tried_where_the_drive_is_on():
    def euler(X, psi, dt, dW):
        return X + psi(X, dt, dW) @ X - X @ psi(X, dt, dW)

    def early(X, psi, dt, dW):
        return heun(X, lambda *given: psi(*given, at=0), dt, dW)

    def study(scheme):
        return ensemble.Trajectories(system, scheme=scheme)

    late = lambda S, t: np.maximum(t - 0.5, 0) * S[0]  # noqa: E731
    system = ensemble.Hamiltonian("spins", [0, 0, 1], late, [late])
    assert [bool(study(scheme).wrong_equation) for scheme in (euler, heun, early)] == [True, False, False]
    assert len({repr(study(scheme).describe()) for scheme in (euler, heun, early)}) == 3


def test_a_drive_that_bends_towards_the_end_is_no_pulse():
    spin = ensemble.Hamiltonian("spins", [0, 0, 1], lambda S, t: np.cos(t) * S[0])
    assert spin.driving(0, 0.1).notes(0.1) == []


RESTING = ensemble.Hamiltonian("spins", [0, 0, 1], lambda S, end: 0.1 * end * S[2], parameters={"end": 0.6})


@WARNINGS_FAIL
@pytest.mark.parametrize("unit", [1e-9, 1e5])
@pytest.mark.parametrize(
    ("weight", "exact"),
    [
        (lambda t: (t > 0.3) & (t < 0.36), 0.06),
        (lambda t: (t > 0.2999) & (t < 0.5529), 0.253),
        (lambda t: np.cos(32 * np.pi * t), 0),
    ],
    ids=["between the steps", "as many steps on each level", "in step with the grid"],
)
def test_an_expectation_resolves_the_time_in_an_average(weight, exact, unit):
    spin = ensemble.Hamiltonian("spins", [0, 0, 1], lambda S: S[2] / unit)
    average = ensemble.TimeAverage(lambda S, t: S[:, 2] * weight(t / unit))
    found = solve(ensemble.Expectation(spin, unit, 1e-3, {"average": average}))
    assert found.converged
    assert found["mean"][-1, 0] == pytest.approx(exact, abs=1e-3)


def test_the_derivative_of_an_average_by_the_end_of_its_window_is_not_zero():
    average = ensemble.TimeAverage(lambda S, t, end: S[:, 2] * (t < end))
    found = solve(ensemble.Expectation(RESTING, 1, 1e-2, {"average": average}, derivatives=["end"]))
    assert found.derivative[-1].item() == pytest.approx(1, abs=0.02)


def test_paths_warn_of_a_window_that_is_shorter_than_their_step(client):
    average = ensemble.TimeAverage(lambda S, t: S[:, 2] * (abs(t - 0.33) < 0.01))
    with pytest.warns(EnsembleWarning, match="the observable 'window' has a pulse of the width 0.02 at t = 0.33"):
        ensemble.run(ensemble.Trajectories(RESTING, h=0.1, observables={"window": average}), client=client)


def test_an_average_need_be_defined_only_during_its_leg():
    weight = scipy.interpolate.interp1d([1000, 1001], [1, 2])
    average = {"average": ensemble.TimeAverage(lambda S, t: S[:, 2] * weight(t))}
    leg = ensemble.Trajectories(RESTING, 1001, 0.1, observables=average, t_start=1000)
    assert not [note for note in leg.cautions([leg.grid]) if note.startswith("Short pulse")]
