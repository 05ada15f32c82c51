import math

import numpy as np
import pytest
from helpers import small_ladder, small_paths

import ensemble
from ensemble import Manakov, PointVortices, RigidBody, Solver, Zeitlin

CASES = [
    (lambda: RigidBody(inertia=(1, 0, 2)), "singular"),
    (lambda: RigidBody(inertia=(1, 2)), "3 numbers"),
    (lambda: RigidBody(noise=math.nan), "finite"),
    (lambda: RigidBody(noise="0.1"), "noise must hold numbers"),
    (lambda: RigidBody(noise=[1, 2]), "one per noise"),
    (lambda: RigidBody(noise_kind="transprt"), "Did you mean 'transport'"),
    (lambda: RigidBody(initial=[1j, 0, 0]), "real"),
    (lambda: Manakov(n=3, initial=np.ones((3, 3))), "skew-symmetric"),
    (lambda: Manakov(moments=[1, -1, 3]), "singular"),
    (lambda: Manakov(n=3, moments=[1, 2, 3], inertia=[1, 1, 1]), "either"),
    (lambda: Manakov(n=10**6), "limit of 4,096"),
    (lambda: PointVortices(initial=[[0, 0, 1], [1, 0, 0], [0, 0, 2]]), "1 and 3 coincide"),
    (lambda: PointVortices(initial=[[0, 0, 1], [0, 0, 0]]), "origin"),
    (lambda: PointVortices(strengths=[1, 2]), "4 numbers"),
    (lambda: Zeitlin(initial=1j * np.eye(3)), "traceless"),
    (lambda: Zeitlin(n=5, noise_degrees=(3, 5)), "limit of 4"),
    (lambda: Zeitlin(n=4000), "GB of harmonics"),
    (lambda: Zeitlin(physical_time="no"), "true or false"),
    (lambda: Solver(on_failure="ignore"), "raise, drop"),
    (lambda: Solver(tolerance=0), "positive"),
    (lambda: small_ladder(levels=[0, 1]), "h < 1"),
    (lambda: small_ladder(levels=[]), "empty"),
    (lambda: small_ladder(levels=[4, 4]), "twice"),
    (lambda: small_ladder(levels=[4.5]), "whole"),
    (lambda: small_ladder(reference=6), "finer"),
    (lambda: small_ladder(reference=61), "limit of 60"),
    (lambda: small_ladder(samples=0), "at least 1"),
    (lambda: small_ladder(samples=True), "number"),
    (lambda: small_ladder(samples=1e20), "limit"),
    (lambda: small_ladder(t_end=1e20), "limit"),
    (lambda: small_ladder(seed=-1), "seed"),
    (lambda: small_ladder(accuracy=0.1), "multilevel"),
    (lambda: small_ladder(observables=["sin"]), "Did you mean 'sine'"),
    (lambda: small_ladder(observables={"x": lambda x: x}), "shape"),
    (lambda: small_ladder(observables={"x": lambda x: x[:, 0] - x[:, 0].mean()}), "another batch"),
    (lambda: small_ladder(observables={"x": lambda x: x[:, 7]}), "IndexError"),
    (lambda: small_ladder("rigid-body"), "system must be"),
    (lambda: small_paths(h=1), "h < 1"),
    (lambda: small_paths(save_every=0), "save_every"),
    (lambda: ensemble.run(small_paths(samples=10**7, t_end=10**4)), "limit of half this machine's memory"),
    (lambda: ensemble.run(small_ladder(), workers=0), "workers"),
    (lambda: ensemble.run("rigid-body-weak"), "load_study"),
    (lambda: ensemble.integrate(RigidBody(), 0.1, np.zeros((2, 3))), "shape"),
    (lambda: ensemble.replay(small_ladder(), 300), "sample"),
]


@pytest.mark.parametrize(("make", "message"), CASES, ids=[message for _, message in CASES])
def test_a_bad_value_is_refused_with_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
