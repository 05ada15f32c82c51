"""The midpoint step: known answers, the two steppers against each other, and what the mathematics promises."""

import math
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from examples import increments
from helpers import ROOT, random_element
from known import KNOWN, array
from scipy.integrate import solve_ivp

import ensemble
from ensemble import systems
from ensemble.geometry import packings
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper


def by_numpy(system, h, dW, solver=None):
    return integrate_with(Stepper(system, solver or ensemble.Solver(), compiled=False), h, dW)


STEPPERS = pytest.mark.parametrize("integrate", [ensemble.integrate, by_numpy], ids=["compiled", "numpy"])


@STEPPERS
@pytest.mark.parametrize("case", KNOWN["steps"], ids=lambda case: case["system"])
def test_known_steps(case, integrate):
    system = systems.by_name()[case["system"]](**case["parameters"])
    assert np.abs(system.initial - array(case["initial"])).max() < 1e-13
    assert np.abs(integrate(system, case["h"], [case["dW"]])[0] - array(case["final"])).max() < 1e-13


def random_system(name, kind, size, generator):
    if name == "rigid-body":
        options = {"inertia": generator.uniform(0.5, 3, 3), "initial": generator.normal(size=3) / 2}
    elif name == "point-vortices":
        options = {"strengths": generator.normal(size=size) / 3, "initial": generator.normal(size=(size, 3))}
    elif name == "manakov":
        options = {"moments": generator.uniform(0.5, 3, size), "initial": random_element(f"so({size})", generator)}
    else:
        band = np.sort(generator.integers(1, size, 2))
        options = {"initial": random_element(f"su({size})", generator), "noise_degrees": band}
    make = systems.by_name()[name]
    noise = generator.uniform(0, 0.3, make(**options).noises) if kind else 0
    return make(**options, noise=noise, noise_kind=kind or "quadratic")


@pytest.mark.parametrize("kind", ["quadratic", "transport", None])
@pytest.mark.parametrize("name", ["rigid-body", "point-vortices", "manakov", "zeitlin"])
def test_kernels_agree_with_numpy_on_random_systems(name, kind):
    generator = np.random.default_rng(list(f"{name}{kind}".encode()))
    system = random_system(name, kind, generator.integers(2, 12), generator)
    dW = increments(system, 2**-6, samples=19)
    dW[5, 2, 0] = 3  # clipped
    assert np.abs(ensemble.integrate(system, 2**-6, dW) - by_numpy(system, 2**-6, dW)).max() < 1e-13


@pytest.mark.parametrize(
    ("name", "kind", "size"),
    [
        ("manakov", "quadratic", packings.BLAS_FROM["real"] + 1),
        ("zeitlin", "quadratic", packings.BLAS_FROM["complex"] + 3),
        pytest.param("zeitlin", "transport", 40, marks=pytest.mark.slow),
        pytest.param("manakov", "quadratic", packings.BLAS_FROM["real"] - 1, marks=pytest.mark.slow),
        pytest.param("point-vortices", "quadratic", 70, marks=pytest.mark.slow),
        pytest.param("point-vortices", "quadratic", 1, marks=pytest.mark.slow),
        pytest.param("manakov", "quadratic", 2, marks=pytest.mark.slow),
        pytest.param("zeitlin", "quadratic", 2, marks=pytest.mark.slow),
    ],
)
def test_large_and_tiny_kernels_agree_with_numpy(name, kind, size):
    system = random_system(name, kind, size, np.random.default_rng(size))
    dW = increments(system, 2**-12)
    assert np.abs(ensemble.integrate(system, 2**-12, dW) - by_numpy(system, 2**-12, dW)).max() < 1e-13


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="AVX2 is an x86 extension")
def test_kernels_are_right_with_avx2_alone():
    features = "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2,+popcnt"
    environment = {**os.environ, "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": features}
    chosen = "known_steps or documented_counter or address_alone or (large_and_tiny and not slow)"
    run = [sys.executable, "-m", "pytest", "-q", __file__, "tests/noise/test_noise.py", "-k", chosen]
    done = subprocess.run(run, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


SMALL = [
    ensemble.RigidBody(noise=0.5),
    ensemble.Manakov(n=4, noise=0.5),
    ensemble.PointVortices(),
    ensemble.Zeitlin(n=4),
]
EACH = pytest.mark.parametrize("system", SMALL, ids=lambda system: system.name)


@EACH
def test_the_spectrum_is_kept_while_the_state_moves(system):
    final = ensemble.integrate(system, 2**-5, increments(system, 2**-5, steps=2000))
    eigenvalues = np.linalg.eigvalsh(1j * system.matrices(np.concatenate([system.initial[None], final])))
    assert np.abs(eigenvalues - eigenvalues[0]).max() < 3e-14
    assert np.abs(final - system.initial).max() > 0.1


@EACH
def test_it_is_the_reduction_of_the_cotangent_midpoint_rule(system):
    h, dW = 2**-5, increments(system, 2**-5, samples=1, steps=4) / 2
    X = system.matrices(system.initial[None])
    Q, P = np.broadcast_to(np.eye(X.shape[-1]), X.shape), X
    star = lambda A: A.conj().swapaxes(-1, -2)  # noqa: E731
    for kick in dW[0]:
        # Q′ = Q Ψ*, P′ = −P Ψ, with Ψ taken at the midpoint's Q*P
        q, p = Q, P
        for _ in range(60):
            psi = system.psi(system.packing.algebra.project(star(q) @ p), h, kick[None])
            q, p = Q + q @ star(psi) / 2, P - p @ psi / 2
        Q, P = 2 * q - Q, 2 * p - P
    assert np.abs(system.matrices(ensemble.integrate(system, h, dW)) - star(Q) @ P).max() < 1e-13


def test_without_noise_it_converges_to_eulers_equations_at_second_order():
    system = ensemble.RigidBody(noise=0)
    euler = lambda t, x: np.cross(x, x / system.inertia)  # noqa: E731
    exact = solve_ivp(euler, (0, 2), system.initial, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = [np.abs(ensemble.integrate(system, 2 / n, np.zeros((1, n, 3)))[0] - exact).max() for n in (200, 400)]
    assert errors[1] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)


def test_two_vortices_circle_each_other_the_classical_way():
    x = np.array([[math.sin(0.5), 0, math.cos(0.5)], [-math.sin(0.5), 0, math.cos(0.5)]])
    final = ensemble.integrate(ensemble.PointVortices(initial=x, noise=0), 1e-3, np.zeros((1, 1000, 3)))[0, 0]
    assert math.atan2(final[1], final[0]) == pytest.approx(
        math.cos(0.5) / (2 * math.pi * (1 - math.cos(1))), rel=1e-6
    )


def test_transport_noise_damps_the_mean_as_theory_says(client):
    system = ensemble.RigidBody(inertia=(1, 1, 1), noise=0.7, noise_kind="transport")
    paths = ensemble.run(
        ensemble.Trajectories(system, t_end=1, h=2**-9, samples=8000, save_every=512), client=client
    )
    miss = paths.state_mean[-1] - math.exp(-0.49) * system.initial
    assert (abs(miss) < 4 * paths.state_std[-1] / math.sqrt(8000)).all()


@STEPPERS
def test_increments_are_clipped_at_the_stated_bound(integrate):
    system, h = SMALL[0], 2**-4
    bound = math.sqrt(2 * 3 * -math.log(h) * h)
    far, at, within = integrate(
        system, h, [[[s * bound, 0, 0]] for s in (-2, -1, -0.999)], ensemble.Solver(clipping=3)
    )
    assert far == pytest.approx(at, abs=1e-15)
    assert np.abs(far - within).max() > 1e-5
    assert np.abs(integrate(system, h, [[[-2 * bound, 0, 0]]], ensemble.Solver(clipping=None)) - far).max() > 0.01


@STEPPERS
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_tolerance_scales_with_the_state(integrate, scale):
    system, dW = SMALL[0], increments(SMALL[0], 2**-4)
    scaled = ensemble.RigidBody(np.multiply(system.inertia, scale), 0.5 / scale, scale * system.initial)
    assert integrate(scaled, 2**-4, dW) / scale == pytest.approx(integrate(system, 2**-4, dW), abs=1e-14)


@STEPPERS
def test_a_tolerance_below_rounding_is_met_by_stalling(integrate):
    system, dW = SMALL[1], increments(SMALL[1], 2**-4, samples=40)
    strict = integrate(system, 2**-4, dW, ensemble.Solver(tolerance=1e-30))
    assert strict == pytest.approx(integrate(system, 2**-4, dW), abs=1e-14)


@STEPPERS
def test_a_step_that_does_not_converge_is_reported_or_dropped(integrate):
    system, dW = ensemble.RigidBody(noise=30), np.zeros((3, 4, 3))
    dW[1, 2] = 0.8, -0.8, 0.5
    with pytest.raises(ensemble.ConvergenceError, match=r"sample 1 .*t = 0\.125.*smaller step"):
        integrate(system, 2**-4, dW)
    with pytest.warns(UserWarning, match="1 of 3"):
        final = integrate(system, 2**-4, dW, ensemble.Solver(on_failure="drop"))
    assert np.isnan(final).all(axis=1).tolist() == [False, True, False]
    assert final[0] == pytest.approx(integrate(system, 2**-4, dW[:1])[0], abs=1e-15)
    for sweeps in (1, 5):
        with pytest.raises(ensemble.ConvergenceError):
            integrate(system, 2**-4, dW[:1], ensemble.Solver(max_sweeps=sweeps))


@pytest.mark.parametrize("system", [ensemble.RigidBody(), *(type(s)() for s in SMALL[1:])], ids=lambda s: s.name)
def test_the_benchmarks_baselines_run_the_same_scheme(system):
    from benchmarks.baselines import BASELINES

    dW, baseline = increments(system, 2**-10), BASELINES[system.name](system, 2**-10, 3)
    for kick in np.moveaxis(dW, 0, -1):
        baseline.step(kick)
    assert np.abs(baseline.states() - by_numpy(system, 2**-10, dW)).max() < 1e-13
