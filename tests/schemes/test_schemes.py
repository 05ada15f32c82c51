"""The schemes' steps: known answers, both steppers, and what each promises."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from examples import BODY, heun, increments
from helpers import random_element
from scipy.integrate import solve_ivp

import ensemble
from ensemble.noise import streams
from ensemble.paths.control import STEPS, new_control
from ensemble.paths.direct import integrate_with
from ensemble.paths.ladder import run_ladder
from ensemble.paths.steppers import Stepper
from ensemble.schemes import BUILT_IN, composed, scheme_of

KNOWN = json.loads(Path(__file__).parent.with_name("known_schemes.json").read_text())
OTHERS = pytest.mark.parametrize("scheme", ["heun", "lie-heun", "composed-midpoint"])


def by_numpy(system, h, dW, solver=None, *, scheme="midpoint", signs=None):
    stepper = Stepper(system, solver or ensemble.Solver(), scheme_of(scheme), compiled=False)
    return integrate_with(stepper, h, dW, signs)


STEPPERS = pytest.mark.parametrize("integrate", [ensemble.integrate, by_numpy], ids=["compiled", "numpy"])


@STEPPERS
@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case["scheme"])
def test_known_steps(case, integrate):
    signs = [case["signs"]] if "signs" in case else None
    final = integrate(BODY, case["h"], [case["dW"]], scheme=case["scheme"], signs=signs)
    assert np.abs(final[0] - case["final"]).max() < 1e-14


def product_system():
    generator = np.random.default_rng(0)
    X, A = (random_element("su(3)", generator, (2,)) for _ in range(2))
    drift = ensemble.Quadratic(lambda Y: np.roll(Y, 1, axis=1))
    return ensemble.LiePoisson("su(3)", X, drift, [ensemble.Linear(A)])


@OTHERS
@pytest.mark.parametrize(
    "make",
    [
        lambda: ensemble.Manakov(4, noise=0.5),
        ensemble.PointVortices,
        lambda: ensemble.Zeitlin(4),
        product_system,
        pytest.param(lambda: ensemble.Zeitlin(27), marks=pytest.mark.slow),
        pytest.param(lambda: ensemble.Manakov(33), marks=pytest.mark.slow),
    ],
    ids=["manakov", "vortices", "zeitlin", "product", "large zeitlin", "large manakov"],
)
def test_kernels_agree_with_numpy_and_keep_the_orbit_if_they_say_so(make, scheme):
    system = make()
    dW = increments(system, 2**-6, samples=5, steps=4)
    final = ensemble.integrate(system, 2**-6, dW, scheme=scheme)
    assert np.abs(final - by_numpy(system, 2**-6, dW, scheme=scheme)).max() < 1e-13
    drift = np.abs(system.spectrum(final) - system.spectrum(system.initial[None])).max()
    assert (drift < 1e-14) == BUILT_IN[scheme].keeps_orbit


def test_the_composed_coefficients_meet_their_conditions():
    a, b = np.array(composed.A), np.array(composed.B)
    after = np.cumsum(b)
    before = after - b
    sums = [a, a * (before + after) / 2, a * (before**2 + before * after + after**2) / 3, a * b**2, a**3, b]
    assert np.sum(sums, axis=1) == pytest.approx([1, 8**-0.5, 1 / 6, 0, 0, 0], abs=1e-15)


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_without_noise_each_has_its_order_toward_eulers_equations(scheme):
    system = ensemble.RigidBody(noise=0)
    euler = lambda t, x: np.cross(x, x / system.inertia)  # noqa: E731
    exact = solve_ivp(euler, (0, 2), system.initial, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.abs(ensemble.integrate(system, 2 / n, np.zeros((1, n, 3)), scheme=scheme) - exact).max()
        for n in (40, 80)
    )
    assert math.log2(coarse / fine) == pytest.approx(BUILT_IN[scheme].order_without_noise, abs=0.05)


@STEPPERS
def test_lie_heun_splits_large_turns(integrate):
    system = ensemble.RigidBody((1e300 / 10,) * 3, noise=(0, 0, 100), initial=(1, 0, 0), noise_kind="transport")
    final = integrate(system, 0.25, [[[0, 0, 0.4]]], scheme="lie-heun")
    assert final[0] == pytest.approx([math.cos(40), -math.sin(40), 0], abs=1e-13)


@pytest.mark.parametrize("scheme", ["heun", heun], ids=["compiled", "own"])
def test_a_path_that_blows_up_is_a_failed_step(scheme):
    system, dW = ensemble.RigidBody(noise=30), np.zeros((3, 6, 3))
    dW[1, 2:] = 0.8, -0.8, 0.5
    with pytest.raises(ensemble.ConvergenceError, match=r"sample 1 blew up .* 'heun'"):
        ensemble.integrate(system, 2**-4, dW, scheme=scheme)
    with pytest.warns(ensemble.EnsembleWarning, match="1 of 3 samples blew up"):
        final = ensemble.integrate(system, 2**-4, dW, ensemble.Solver(on_failure="drop"), scheme=scheme)
    assert np.isnan(final).all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("system", [BODY, ensemble.PointVortices(), ensemble.Zeitlin(4)], ids=lambda s: s.name)
def test_a_users_scheme_beside_a_compiled_reference_walks_the_same_paths(system):
    solver, control = ensemble.Solver(), new_control()
    grids = [solver.grid(0.3, 2.0**-level, True) for level in (2, 4, 10)]
    own, built_in, reference = (Stepper(system, solver, scheme_of(s)) for s in (heun, "heun", "composed-midpoint"))
    mixed = run_ladder(own, grids, 3, range(32, 69), control, reference)
    compiled = run_ladder(built_in, grids, 3, range(32, 69), new_control(), reference)
    assert mixed.final == pytest.approx(compiled.final, abs=1e-14)
    assert mixed.gaps == pytest.approx(compiled.gaps, rel=1e-6)
    assert (mixed.clips == compiled.clips).all()
    assert control[STEPS] == 37 * sum(grid.steps for grid in grids)


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("make", [ensemble.PointVortices, lambda noise: ensemble.Zeitlin(3, noise)])
def test_a_users_scheme_may_take_psi_apart_with_or_without_noise(make, noise):
    system = make(noise=noise)

    def by_parts(X, psi, dt, dW):
        def whole(Y, dt, dW):
            kicks = [psi(Y, 0, unit).T * dW[:, k] for k, unit in enumerate(np.eye(system.noises))]
            return psi(Y, dt, 0) + sum(kicks).T

        return heun(X, whole, dt, dW)

    dW = np.random.default_rng(0).normal(0, 0.1, (2, 3, system.noises))
    found, wanted = (ensemble.integrate(system, 0.01, dW, scheme=scheme) for scheme in (by_parts, heun))
    assert found == pytest.approx(wanted, abs=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "huen"}, "Did you mean 'heun'"),
        ({"scheme": 3}, "a name or a function"),
        ({"scheme": lambda X, psi, dt, dW: X[0]}, "shape"),
        ({"scheme": lambda X, psi, dt, dW: X + psi(X, dt, dW) @ X}, "real skew"),
        ({"scheme": lambda X, dt: X}, r"step\(X, psi, dt, dW\)"),
        ({"scheme": "composed-midpoint", "signs": [[[1, 0, 1]]]}, "1 or −1"),
        ({"scheme": "composed-midpoint", "signs": [1, 1, 1]}, "shape of dW"),
    ],
)
def test_bad_schemes_and_signs_are_refused(options, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.integrate(BODY, 0.1, [[[0.1, 0.2, 0.3]]], **options)


def test_no_two_uses_share_a_stream_of_the_counter():
    steps = [2.0**-level for level in range(-30, 31)]
    pairs = [streams.of_pair(h, forced) for h in steps for forced in (False, True)]
    used = [streams.PATHS, streams.VORTICITY, streams.CLIP_EFFECTS, *pairs, *map(streams.of_jumps, steps)]
    used += [*map(streams.of_signs, steps), *map(streams.of_starts, [streams.PATHS, *pairs])]
    used += [streams.of_pair_signs(h, forced, fine) for h in steps for forced in (0, 1) for fine in (0, 1)]
    assert len(set(used)) == len(used)
    assert max(used) < 2**16
    assert streams.of_pair(2**-8, True) == 3 * (8 + 64) + 1  # as released


@pytest.mark.parametrize(
    ("system", "h", "steps"),
    [(ensemble.Manakov(), 2**-8, 10**5), (ensemble.Zeitlin(4, physical_time=True), 2**-6, 10**5)],
    ids=["manakov", "zeitlin"],
)
def test_eigenvalues_wander_as_rounding_does_and_have_no_bias(system, h, steps, client):
    paths = ensemble.run(ensemble.Trajectories(system, h * steps, h, samples=8, save_every=steps), client=client)
    moves = (system.spectrum(paths.state.values[:, 1]) - system.spectrum(system.initial[None]))[:, 0]
    assert np.abs(moves).max() < 2**-53 * math.sqrt(steps)
    assert (np.abs(moves.mean(axis=0)) < 5 * moves.std(axis=0, ddof=1) / math.sqrt(8) + 1e-15).all()


def test_numpy_scalars_are_taken_without_a_warning(recwarn):
    assert ensemble.Trajectories(BODY, t_end=np.float32(0.5), h=np.float16(0.25), samples=np.int8(3)).h == 0.25
    assert ensemble.Solver(tolerance=np.float32(2**-40), max_sweeps=np.float32(20)).max_sweeps == 20
    assert not recwarn.list
