"""Magnetic flow and tracers: their steps, their exact answers and what they keep."""

import dataclasses
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from examples import SCHEMES, carrying, field, heun, ideal, in_numpy, increments, wave

import ensemble
from ensemble.geometry import harmonics

BOTH = pytest.mark.parametrize("integrate", [ensemble.integrate, in_numpy])
KNOWN = json.loads(Path(__file__).parent.with_name("known_planets.json").read_text())


@BOTH
@pytest.mark.parametrize("case", KNOWN, ids=["tracer", "magnetic"])
def test_known_steps(case, integrate):
    initial, final = (
        np.array(case[key]["real"]) + 1j * np.array(case[key]["imag"]) for key in ("initial", "final")
    )
    system = carrying(
        4, initial=initial[0], magnetic=initial[1] if len(initial) == 3 else None, tracers=initial[-1:]
    )
    assert np.abs(integrate(system, case["h"], [case["dW"]])[0] - final).max() < 1e-12


@pytest.mark.parametrize(
    ("n", "scheme"),
    [
        (25, "midpoint"),
        (4, "heun"),
        *(pytest.param(n, scheme, marks=pytest.mark.slow) for n in (5, 26) for scheme in SCHEMES),
    ],
)
@pytest.mark.parametrize("magnetic", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_kernels_take_numpys_steps(n, scheme, magnetic):
    system = carrying(
        n, tracers=[field(n, 3), field(n, 4)], hyperviscosity=1e-5, forcing=0.1, forcing_degrees=(2, 2)
    )
    system = system if magnetic else dataclasses.replace(system, magnetic=None)
    dW = increments(system, 0.005, samples=2, steps=4)
    ours, plain = (
        run(system, 0.005, dW, scheme=scheme, signs=np.sign(dW[::-1])) for run in (ensemble.integrate, in_numpy)
    )
    assert np.abs(ours - plain).max() < 1e-13 < 1e-4 < np.abs(plain - system.initial).max(axis=(2, 3)).min()


def test_the_smallest_matrices_and_a_users_scheme():
    system = ensemble.SphereFlow(2, field(2, 1), 1, magnetic=field(2, 2), tracers=field(2, 3), resistivity=0.1)
    own, built_in = (ensemble.integrate(system, 0.05, np.zeros((1, 6, 0)), scheme=s) for s in (heun, "heun"))
    assert np.abs(own - built_in).max() < 1e-14


@pytest.mark.parametrize(("n", "noisy"), [(4, True), (24, True), (24, False)])
def test_a_tracer_that_starts_as_the_potential_vorticity_stays_equal_to_it(n, noisy):
    bare = ideal(n, magnetic=None, tracers=(), **({} if noisy else {"transport": ()}))
    system = dataclasses.replace(bare, tracers=[bare._potential_vorticity(bare.initial[None])[0]])
    dW = increments(system, 0.01, samples=1, steps=200)
    final = ensemble.integrate(system, 0.01, dW)
    assert np.abs(final[:, 1] - bare._potential_vorticity(final[:, 0])).max() < 1e-12
    assert np.abs(final[:, 0] - ensemble.integrate(bare, 0.01, dW)).max() < 1e-13  # it acts on nothing
    assert np.abs(final[0, 1] - system.tracers[0]).max() > 0.1


@pytest.mark.parametrize(("l", "m"), [(2, 1), (3, 2), (5, 5)])
def test_an_alfven_wave_swings_at_its_frequency(l, m):
    b, start = 0.7, wave(6, l, m, 1e-8, 0)
    system = ensemble.SphereFlow(6, start, magnetic=ensemble.from_harmonics(6, {(1, 0): b / math.sqrt(3)}))
    final = ensemble.integrate(system, 2**-11, np.zeros((1, 2**12, 0)))[0, 0]
    assert np.abs(final - math.cos(2 * m * b * math.sqrt(1 - 2 / (l * (l + 1)))) * start).max() < 1e-13


@BOTH
def test_at_rest_each_degree_of_each_field_decays_by_its_own_factor(integrate):
    faint = 1e-20 * field(4, 2)
    system = carrying(4, initial=None, magnetic=faint, source=None, topography=None)
    final = harmonics.analyse(integrate(system, 0.1, np.zeros((1, 1, 1))))[0]
    l = harmonics.degrees(4)
    for after, before, rate in zip(final[1:], harmonics.analyse(system.initial[1:]), (0.02, 0.01), strict=True):
        quarter = rate * l * (l + 1) * 0.1 / 4
        assert after / before == pytest.approx(((1 - quarter) / (1 + quarter)) ** 2, abs=1e-12)


def test_the_energies_and_the_cross_helicity_of_single_harmonics():
    Y = ensemble.from_harmonics(5, {(3, 1): 1})
    system = ensemble.SphereFlow(5, 2 * Y, magnetic=0.5 * Y)
    found = {name: function(system.initial[None])[0] for name, function in system.recorded.items()}
    exact = {"enstrophy": 4, "kinetic_energy": 4 / 24, "magnetic_energy": 0.25 * 6, "cross_helicity": 1}
    assert found == pytest.approx(exact)
    assert system.energy(system.initial[None])[0] == pytest.approx(4 / 24 + 1.5)


def test_the_energy_midpoint_rule_keeps_the_sum_of_the_energies():
    system = ideal(4, transport=())
    final = ensemble.integrate(system, 0.05, np.zeros((1, 100, 0)), scheme="energy-midpoint")
    assert system.energy(final) == pytest.approx(system.energy(system.initial[None]), rel=1e-13)
    assert abs(system.magnetic_energy(final) / system.magnetic_energy(system.initial[None]) - 1) > 0.1


def test_replace_changes_the_field_that_it_is_given():
    system, other = pickle.loads(pickle.dumps(carrying(4))), field(4, 9)
    assert dataclasses.replace(system, drag=1) == carrying(4, drag=1)
    for changes in ({"initial": other}, {"magnetic": other}, {"magnetic": None}, {"tracers": [other, other]}):
        assert dataclasses.replace(system, **changes) == carrying(4, **changes) != system
    assert dataclasses.replace(system, magnetic=None, tracers=()).initial.shape == (4, 4)
    assert np.array_equal(dataclasses.replace(system, initial=system.initial[::-1]).magnetic, system.magnetic)
    assert np.array_equal(dataclasses.replace(system, initial=2 * system.initial).tracers, 2 * system.tracers)
    assert carrying(4, tracers=[other]) != carrying(4, magnetic=None, tracers=[system.magnetic, other])


def test_each_fields_damping_has_its_own_warning():
    (note,) = carrying(4, diffusivity=10).cautions([0.1])
    assert "damping of the tracers" in note
    assert "magnetic field" in carrying(4, resistivity=10).cautions([0.1])[0]
    assert "tracers" in carrying(4, magnetic=None, diffusivity=10).cautions([0.1])[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"magnetic": field(5, 1)}, r"magnetic must be a matrix of the shape \(4, 4\), not \(5, 5\).*one size"),
        (
            {"tracers": [field(4, 1), field(5, 1)]},
            r"tracers\[1\] must be a matrix of the shape \(4, 4\).*one size",
        ),
        ({"tracers": [np.eye(4)]}, r"tracers\[0\] is not in su"),
        ({"resistivity": -1}, "resistivity cannot be negative"),
        ({"diffusivity": -1}, "diffusivity cannot be negative"),
        ({"initial": np.zeros((2, 4, 4))}, "whole state of 3 fields"),
        ({"initial": np.zeros((3, 4, 4))}, "other fields than magnetic and tracers"),
    ],
)
def test_bad_fields_are_refused(changes, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        carrying(4, **changes)
