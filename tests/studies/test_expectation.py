"""Expectations: their errors against exact values, their cost, and where they stop."""

import itertools
import math

import numpy as np
import pytest
from helpers import solve
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import eval_legendre

import ensemble
from benchmarks.expectation import CASES, EXACT, over_seeds, rigid_body
from ensemble.noise import lattice, streams
from ensemble.paths.control import new_control
from ensemble.studies.expectation.bias import judge
from ensemble.studies.expectation.terms import Base, TimedPair

COMPONENTS = {name: lambda x, k=k: x[:, k] for k, name in enumerate("xyz")}


def assert_within(result, exact, tolerance):
    assert result.converged
    assert max(result.mean_se.max(), result.bias.max()) <= tolerance / np.sqrt(2)
    assert (abs(result["mean"] - exact) <= 4 * result.mean_se + 1.5 * result.bias + 1e-14).all()


def assert_root_mean_square(errors, tolerance):
    """Fails with a chance of 1e-3 if the root mean square error is the tolerance itself."""
    assert np.sum(np.square(errors)) / tolerance**2 < stats.chi2(len(errors)).isf(1e-3)


def test_the_error_over_seeds_is_within_the_tolerance():
    found = [solve(rigid_body(tolerance=1e-2, seed=seed)).isel(time=-1, observable=0) for seed in range(12)]
    assert_root_mean_square([one["mean"] - EXACT[0.5] for one in found], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_error_over_many_seeds(case, client):
    found = over_seeds(case, range(40), client)
    assert found.converged.all()
    assert_root_mean_square(found.error, CASES[case][2]["tolerance"])


def test_steps_grow_more_slowly_than_for_plain_sampling():
    loose, tight = (solve(rigid_body(tolerance=tolerance)) for tolerance in (1.5e-2, 5e-4))
    assert_within(tight.isel(time=-1), EXACT[0.5], 5e-4)
    assert tight.steps / loose.steps < 30**2.3
    assert tight.base_paths == lattice.POINTS


@pytest.mark.parametrize(("scheme", "tolerance"), [("midpoint", 5e-3), ("composed-midpoint", 1e-2)])
def test_every_time_and_observable_against_the_linear_equation(scheme, tolerance):
    # A sphere feels no drift. Transport noise turns it about each axis, and the means decay as exp(−α²t).
    system = ensemble.RigidBody(inertia=[1, 1, 1], noise=0.6, noise_kind="transport")
    found = solve(ensemble.Expectation(system, 1.0, tolerance, COMPONENTS, times=3, scheme=scheme))
    assert_within(found, np.outer(np.exp(-0.36 * found.time), system.initial), tolerance)
    assert (found.mean_se[0] == 0).all()


def test_probabilities_on_the_orbit_do_not_move_and_one_never_seen_has_an_error_bar():
    events = {"cap": lambda x: x[:, 2] > 0.5, "speck": lambda x: x[:, 2] > 1 - 2e-9}
    found = solve(rigid_body(tolerance=1e-2, observables=events, times=2, initial="orbit"))
    assert_within(found, np.array([0.25, 1e-9]), 1e-2)
    assert (found.mean_se > 0).all()
    assert (found.difference_se[:, 1:] > 0).all()


@pytest.mark.slow
def test_a_probability_under_brownian_motion_on_the_sphere():
    # From the pole, the heat kernel gives P(z > c) = ½ (1 − c) + ½ Σ exp(−α² l (l + 1) t / 2) (Pₗ₋₁(c) − Pₗ₊₁(c)).
    degree, c = np.arange(1, 40), 0.8
    terms = np.exp(-0.25 * degree * (degree + 1) / 4) * (
        eval_legendre(degree - 1, c) - eval_legendre(degree + 1, c)
    )
    system = ensemble.RigidBody([1, 1, 1], noise=0.5, noise_kind="transport", initial=[0, 0, 1])
    cap = {"cap": lambda x: x[:, 2] > c}
    means = [solve(ensemble.Expectation(system, 0.5, 5e-3, cap, seed=seed))["mean"][-1, 0] for seed in range(25)]
    errors = np.array(means) - (1 - c + terms.sum()) / 2
    assert_root_mean_square(errors, 5e-3)


def test_long_paths_are_sampled_plainly_beyond_the_levels_that_fail():
    study = ensemble.Expectation(ensemble.RigidBody(noise=0.5), 20, 4e-2, initial="orbit")
    found = solve(study)
    assert_within(found, 0, 4e-2)
    assert found.base_level > found.pair.max()
    assert found.base_steps > found.steps / 3
    assert found.attrs["notes"][0].startswith("Too coarse")


def test_a_rare_failure_gives_up_its_level_and_no_sample_is_left_out():
    coarse_steps = itertools.count()

    def fragile(X, psi, dt, dW):
        K = (P := psi(X, dt, dW)) @ X - X @ P
        Y = X + (K + (P := psi(X + K, dt, dW)) @ (X + K) - (X + K) @ P) / 2
        if dt == 0.25 and next(coarse_steps) == 40:  # one path, well after the pilots
            Y[-1] = np.nan
        return Y

    found = solve(rigid_body(tolerance=8e-3, scheme=fragile, solver=ensemble.Solver(on_failure="drop")))
    assert found.pair_h.max() < 0.2
    assert found.base_h < 0.2
    assert found.steps > found.base_steps + found.pair_steps.sum()
    assert_within(found.isel(time=-1), EXACT[0.5], 8e-3)


def test_levels_that_all_scramble_the_state_are_not_taken_to_agree():
    def cloud(rng, count):
        return rng.normal([6, 0, 3], 0.3, (count, 3))

    study = ensemble.Expectation(
        ensemble.RigidBody(noise=0), 20, 0.5, ["energy"], scheme="lie-heun", initial=cloud
    )
    assert_within(solve(study), 0.5 * (36 / 2 + 9 * 1.5 + 0.09 * 3), 0.5)  # the energy is conserved


def test_without_noise_the_order_is_the_schemes_and_an_array_of_starts_is_taken_once():
    starts, inertia = np.random.default_rng(0).normal(size=(3, 3)), np.array([2, 1, 2 / 3])
    options = {"t_eval": [0, 1, 2], "method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
    paths = [solve_ivp(lambda t, x: np.cross(x, x / inertia), (0, 2), x, **options).y.T for x in starts]
    found = {}
    for scheme in ("midpoint", "composed-midpoint"):
        study = ensemble.Expectation(
            ensemble.RigidBody(noise=0), 2, 1e-7, COMPONENTS, 2, scheme=scheme, initial=starts
        )
        assert_within(one := solve(study), np.mean(paths, axis=0), 1e-7)
        assert one.base_samples == 3
        assert (one.mean_se == 0).all()
        found[scheme] = one.finest_h
    assert found["composed-midpoint"] >= 16 * found["midpoint"]


@pytest.mark.slow
def test_matrix_states_with_commuting_noise():
    A = np.diag([1j, 0, -1j])
    X = np.array([[0, 1, 0.5], [-1, 0, 0], [-0.5, 0, 0]], complex)
    system = ensemble.LiePoisson("su(3)", X, lambda Y: 0 * Y + A, [lambda Y: 0 * Y + 0.5 * A])
    found = solve(ensemble.Expectation(system, 0.5, 2e-2, {"entry": lambda X: X[:, 0, 1].real}))
    turned = (expm(0.5 * A) @ X @ expm(-0.5 * A))[0, 1].real
    assert_within(found, np.array([[1], [turned * np.exp(-0.25 * 0.5 / 2)]]), 2e-2)


END = np.cos(2)  # of Sx, for a spin that starts along x in a unit field


def precessing(observable, tolerance=1e-8, temperature=0, **settings):
    spin = ensemble.Spins(initial=[[1, 0, 0]], field=[0, 0, 1], damping=temperature, temperature=temperature)
    study = ensemble.Expectation(spin, 2, tolerance, {"f": lambda S: observable(S[:, 0, 0])}, **settings)
    return solve(study).isel(time=-1, observable=0)


@pytest.mark.parametrize(
    ("observable", "tolerance"),
    [
        (lambda x: x > -0.414, 1e-8),
        (lambda x: x > END + 1e-6, 0.1),
        (lambda x: np.maximum(-0.4155 - x, 0), 1e-8),
        (lambda x: x + (x > END + 1e-4), 0.05),
        (lambda x: abs(x - END) < 1e-7, 1e-8),
    ],
    ids=["jump", "near jump", "kink", "jump on a slope", "window"],
)
def test_levels_that_agree_short_of_a_jump_or_a_kink_are_refined(observable, tolerance):
    assert_within(precessing(observable, tolerance), observable(END), tolerance)


@pytest.mark.parametrize("count", [3, 200])
def test_one_of_several_starts_may_end_beside_a_jump(count):
    angles = np.append(0, np.linspace(-1, 1, count - 1) * 0.1 + np.pi)
    starts = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)[:, None]
    assert_within(precessing(lambda x: x > END + 1e-5, 1e-3, initial=starts), 1 - 1 / count, 1e-3)


@pytest.mark.parametrize(
    "settings",
    [{"temperature": 1e-7}, {"initial": lambda rng, count: rng.normal([[1, 0, 0]], 1e-7, (count, 1, 3))}],
    ids=["faint noise", "narrow cloud"],
)
def test_samples_that_lie_close_together_may_all_end_beside_a_jump(settings):
    found = precessing(lambda x: x > END + 1e-5, 0.1, **settings)
    assert found.converged
    assert found["mean"] == 0


@pytest.mark.parametrize("noise", [3e-6, 1e-5, 3e-5])
def test_a_jump_may_cut_a_narrow_cloud_that_coarse_levels_only_touch(noise):
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[1], [lambda S: noise * S[1]])
    for seed in range(2):
        study = ensemble.Expectation(spin, 1, 0.02, {"p": lambda X: -X[:, 2] > np.sin(1)}, seed=seed)
        assert_within(solve(study).isel(time=-1), 0.5, 0.02)


@pytest.mark.parametrize("angle", [np.arccos, np.vectorize(math.acos)])
def test_an_observable_need_have_no_value_outside_the_sphere(angle):
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[1])
    found = solve(ensemble.Expectation(spin, np.pi / 2, 0.02, {"south": lambda X: angle(X[:, 2]) > 2.6}))
    assert found.converged
    assert found["mean"][-1].item() == 1


def test_many_starts_whose_paths_part_ways_need_not_each_converge():
    starts = np.random.default_rng(0).normal(size=(250, 4, 3))
    starts = np.concatenate([starts, starts * [1, -1, -1]])  # a symmetry, so that half of them point up
    events = {"up": lambda S: S[:, 0, 2] > 0, "never": lambda S: S[:, 0, 2] > 9}
    ring = ensemble.Spins(lattice=4, anisotropy=1)
    study = ensemble.Expectation(ring, 40, 0.05, events, times=8, initial=starts, max_steps=3e7)
    assert_within(solve(study), np.array([0.5, 0]), 0.05)


def test_a_jump_that_cannot_be_resolved_is_in_the_bias():
    short, on_it = precessing(lambda x: x > END + 1e-6, max_steps=200), precessing(lambda x: x > END)
    assert not short.converged
    assert not on_it.converged
    assert min(short.bias, on_it.bias) >= 1
    assert "jump" in on_it.attrs["notes"][0]


def bias_of(differences, order=1, error=0.0):
    d = np.array(differences)[:, None]
    return judge(d, np.full_like(d, error), np.zeros(1), order, 0).size[0]


def test_the_bias_is_judged_from_three_differences_at_the_slower_of_two_orders():
    assert bias_of([4, 2, 1]) == pytest.approx(1)
    assert bias_of([16, 4, 1], order=2) == pytest.approx(1 / 3)
    assert bias_of([4, 2, 1], order=2) == pytest.approx(1)
    assert bias_of([2, 2**0.5, 1]) == pytest.approx(1 / (2**0.5 - 1))
    assert bias_of([-4, -1, 0]) >= 1
    assert bias_of([0, 0, 0], error=1.0) >= 0.5


def test_a_scheme_for_another_equation_does_not_converge():
    def euler(X, psi, dt, dW):
        return X + psi(X, dt, dW) @ X - X @ psi(X, dt, dW)

    found = solve(rigid_body(tolerance=0.5, scheme=euler))
    assert not found.converged
    assert found.bias[1:].isnull().all()
    assert [note[:13] for note in found.attrs["notes"]] == ["Wrong equatio", "Not converged"]


@pytest.mark.parametrize("max_steps", [1, 200, 5000, 10**5])
def test_max_steps_stops_it_with_what_it_has(max_steps):
    found = solve(rigid_body(tolerance=1e-9, max_steps=max_steps))
    assert not found.converged
    assert max_steps / 4 - 1 < found.steps <= max_steps
    assert found.attrs["notes"][0].startswith("Not converged")
    assert "max_steps" in found.attrs["notes"][0]
    assert np.isfinite(found["mean"][-1]).all() == (max_steps > 1)
    if max_steps > 200:
        assert abs(found["mean"][-1] - EXACT[0.5]) < 4 * found.mean_se[-1] + found.bias[-1]


def test_a_tolerance_below_rounding_is_not_pursued():
    found = solve(rigid_body(0, tolerance=1e-18, scheme="composed-midpoint"))
    assert not found.converged
    assert "rounding" in found.attrs["notes"][0]
    assert found.bias.max() < 1e-12


@pytest.mark.parametrize("scale", [2.0**-600, 2.0**600])
def test_the_observables_unit_does_not_matter(scale):
    plain, scaled = (
        solve(rigid_body(tolerance=k * 2e-2, observables={"z": lambda x, k=k: k * x[:, 2]})) for k in (1, scale)
    )
    assert scaled.steps == plain.steps
    np.testing.assert_allclose(scaled["mean"] / scale, plain["mean"], rtol=1e-12)


def test_each_path_of_a_lattice_is_brownian():
    dW = lattice.increments(0, streams.of_shifts(0.25), range(1500), 3, 3, 0.25).reshape(9, 1500, -1)
    for point in (0, 517):
        z = 2 * dW[..., point]
        assert np.abs(z @ z.T / 1500 - np.eye(9)).max() < 4.5 * np.sqrt(2 / 1500)
        assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert dW.mean(axis=2).var() < 0.25 / lattice.POINTS / 20


def test_no_two_terms_share_noise_or_starts():
    for t_end in (0.5, 0.3, 2**-0.5, 8 * np.sqrt(2), 8 * np.nextafter(np.sqrt(2), 0)):
        steps = t_end / 2.0 ** np.arange(40)
        noises = [
            f(h)
            for h in steps
            for f in (streams.of_base, streams.of_base_signs, streams.of_shifts, streams.of_jumps)
        ]
        noises += [streams.of_pair(h, forced) for h in steps for forced in (False, True)]
        assert len({*noises, *map(streams.of_starts, noises)}) == 2 * len(noises)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_replay_gives_the_samples_of_every_term(noise):
    study = rigid_body(noise, tolerance=1, times=2, initial="orbit", observables={"z": COMPONENTS["z"]})

    def mean_at_the_end(term, samples):
        return term.compute(False, range(samples), new_control()).moments[0].mean[term.times - 1, 0]

    base = ensemble.replay(study, 0, level=1)
    assert mean_at_the_end(Base(study, 2, 1, base.sizes["path"]), 1) == pytest.approx(base.state[:, 2].mean())
    z = ensemble.replay(study, 0, pair=2).state[:, 2].values
    assert mean_at_the_end(TimedPair(study, 2, 2), 1) == pytest.approx(z[[0, 3]].mean() - z[[1, 2, 4, 5]].mean())
    for path in [base, *([ensemble.replay(study, 1500, level=1, stratum="lattice")] if noise else [])]:
        alone = ensemble.integrate(ensemble.RigidBody(noise=noise, initial=path.initial), 0.125, [path.dW])
        assert alone[0] == pytest.approx(path.state[0].values, rel=1e-12)


@pytest.mark.parametrize(
    "settings",
    [{"tolerance": 0}, {"tolerance": np.nan}, {"times": 0}, {"times": 1.5}, {"max_steps": 0}, {"observables": ()}],
    ids=str,
)
def test_bad_values_are_refused(settings):
    with pytest.raises(ensemble.InputError, match=next(iter(settings))):
        rigid_body(**{"tolerance": 0.1} | settings)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_an_outlier_among_many_starts_is_not_missed(noise):
    starts = np.tile([1.0, 0, 0], (5000, 1))
    starts[4321] *= 3
    options = {"t_end": 0.1, "observables": {"square": lambda x: (x**2).sum(axis=1)}, "initial": starts}
    body, exact = ensemble.RigidBody(noise=noise), 1 + 8 / 5000
    found = solve(ensemble.Expectation(body, tolerance=5e-4, **options)).isel(time=-1)
    assert found.converged
    assert abs(found["mean"] - exact) < 3 * found.mean_se + 1e-12
    ladder = {"levels": [6], "reference": 7, "samples": 10**5, "estimator": "multilevel", "accuracy": 0.1}
    found = solve(ensemble.Convergence(body, **options, **ladder))
    assert abs(found.reference_mean - exact) < 3 * found.reference_mean_se
