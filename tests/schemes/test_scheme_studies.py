"""Schemes in studies: their orders and exact errors, and users' own."""

import numpy as np
import pytest
import xarray as xr
from examples import BODY, heun
from helpers import contents, small_ladder, small_paths

import ensemble
from ensemble.geometry.algebras import bracket

pytestmark = pytest.mark.filterwarnings("ignore:Doubtful")

# The rigid body with noise 0.5 to t = 0.5, on levels 2 to 6, computed without sampling and given to two digits.
LIMIT = -0.7496035
EXACT = {
    "midpoint": [-1.6e-2, -7.3e-3, -3.5e-3, -1.7e-3, -8.7e-4],
    "composed-midpoint": [-6.7e-3, -1.6e-3, -4.0e-4, -9.9e-5, -2.4e-5],
}


def euler_maruyama(X, psi, dt, dW):
    return X + bracket(psi(X, dt, dW), X)


@pytest.mark.parametrize(("scheme", "reference"), [("midpoint", 9), ("composed-midpoint", 8)])
def test_the_multilevel_estimator_finds_the_exact_errors(scheme, reference, client):
    options = {"t_end": 0.5, "levels": range(2, 7), "reference": reference, "samples": 6000}
    found = ensemble.run(small_ladder(**options, estimator="multilevel", scheme=scheme), client=client)
    found, exact = found.sel(observable="sine"), np.array(EXACT[scheme])
    own = exact[-1] / (8 if scheme == "midpoint" else 16)  # the reference's error, by the scheme's order
    last_digit = 10.0 ** np.floor(np.log10(-exact)) / 20
    assert (abs(found.weak_error + own - exact) < 3.5 * found.weak_error_se + last_digit).all()
    assert (found.weak_error_se < abs(np.subtract(*EXACT.values())) / 10).all()  # so the rows are told apart
    assert abs(found.reference_mean - own - LIMIT) < 4 * found.reference_mean_se
    # The twins cancel every area, that of the signs too, so a sample's variance falls like h² and not like h.
    assert found.variance[-1, 0] < found.variance[-2, 0] / 3


def mean_by_quadrature(system, scheme, t, steps, active):
    """E sine after so many steps, by Gauss–Hermite in the `active` noises and over all their signs."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    choices = np.indices((8,) * (steps * len(active))).reshape(steps, len(active), -1).transpose(2, 0, 1)
    dW, signs = np.zeros((len(choices), steps, system.noises)), np.ones((len(choices), steps, system.noises))
    dW[..., active], signs[..., active] = nodes[choices % 4] * np.sqrt(t / steps), 1 - 2 * (choices // 4)
    final = ensemble.integrate(system, t / steps, dW, ensemble.Solver(clipping=None), scheme=scheme, signs=signs)
    values = np.sin(2 * np.pi * system.coordinates(final)).sum(axis=1)
    return np.average(values, weights=weights[choices % 4].prod(axis=(1, 2)))


def three_spins():
    noises = [lambda S: 0.5 * np.sum(S[:, 2] ** 2), lambda S: 0.4 * S[0] @ S[1] + 0.3 * S[2, 0]]
    initial = ensemble.PointVortices().initial[:3]
    return ensemble.Hamiltonian("spins", initial, lambda S: -np.sum(S * np.roll(S, 1, axis=0)), noises)


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 1), ("composed-midpoint", 2)])
@pytest.mark.parametrize(
    ("make", "active"),
    [(lambda: ensemble.Manakov(4, noise=[1, 0, 0, 0.8, 0, 0]), [0, 3]), (three_spins, [0, 1])],
    ids=["manakov", "spins"],
)
def test_weak_orders_with_noises_that_do_not_commute(make, active, scheme, order):
    """Without sampling: under weak order p, one step and two half steps differ in the mean by O(hᵖ⁺¹)."""
    system = make()
    coarse, fine = (
        mean_by_quadrature(system, scheme, t, 1, active) - mean_by_quadrature(system, scheme, t, 2, active)
        for t in (2**-9, 2**-10)
    )
    assert np.log2(coarse / fine) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize("scheme", ["heun", "lie-heun", "composed-midpoint"])
def test_each_converges_to_the_midpoint_rules_limit_with_strong_order_one_half(scheme, client):
    study = small_ladder(levels=[6, 7, 8], reference=13, samples=1000, scheme=scheme, reference_scheme="midpoint")
    found = ensemble.run(study, client=client)
    assert abs(found.strong_order - 0.5) < 0.03 + 3 * found.strong_order_se
    assert (found.casimir_drift > 1e-9).all() == (scheme == "heun")
    steps = np.ceil(0.3 / found.h)
    assert (found.evaluations > 35 * steps if "midpoint" in scheme else found.evaluations == 2 * steps).all()


@pytest.mark.parametrize(
    "make",
    [small_ladder, small_paths, lambda **k: small_ladder(estimator="multilevel", **k)],
    ids=["plain", "paths", "multilevel"],
)
def test_a_users_scheme_gives_what_the_built_in_one_does(make, client):
    own, built_in = (ensemble.run(make(scheme=scheme, samples=40), client=client) for scheme in (heun, "heun"))
    for name in {"weak_error", "weak_error_se", "strong_error", "state", "spectrum_drift", "casimir_drift"} & set(
        own
    ):
        xr.testing.assert_allclose(own[name], built_in[name], rtol=0, atol=1e-13)
    assert not any(note.startswith("Wrong") for note in own.notes)


@pytest.mark.parametrize("reference", ["midpoint", None])
def test_euler_maruyama_shows_as_another_equation_and_gets_no_order(reference, client):
    with pytest.warns(ensemble.EnsembleWarning, match="Wrong equation.*Itô"):
        found = ensemble.run(small_ladder(scheme=euler_maruyama, reference_scheme=reference), client=client)
    assert found.strong_resolved.all()
    assert np.isnan([found.strong_order, *found.weak_order, ensemble.fit_order(found).strong_order]).all()


def corrected(X, psi, dt, dW):
    """Euler–Maruyama with Itô's correction, which is right only in the mean."""
    total = euler_maruyama(X, psi, dt, dW)
    for unit in np.eye(dW.shape[1]):
        field = lambda Y, unit=unit: bracket(psi(Y, 0, 0 * dW + unit), Y)  # noqa: E731
        total += dt / 4 * (field(X + field(X)) - field(X - field(X)))
    return total


@pytest.mark.parametrize(
    ("system", "scheme", "term"),
    [
        (BODY, corrected, ""),
        (ensemble.RigidBody(noise=0), euler_maruyama, ""),
        (ensemble.RigidBody(noise=0.01), euler_maruyama, "drift"),
        (ensemble.Zeitlin(), euler_maruyama, "drift"),
        (ensemble.Zeitlin(), heun, ""),
        (ensemble.PointVortices(), heun, ""),
        (BODY, lambda X, psi, dt, dW: heun(X, psi, 1.01 * dt, dW), "drift"),
        (BODY, lambda X, psi, dt, dW: heun(X, psi, dt, -dW), "noise"),
    ],
)
def test_consistency_is_judged_from_single_steps(system, scheme, term):
    note = small_ladder(system, scheme=scheme).wrong_equation
    assert f"its {term} tends" in note if term else not note


@pytest.mark.parametrize("noise", [1e-2, 3e-3, 1e-3])
def test_itos_term_is_seen_behind_a_first_order_drift_when_the_noise_is_weak(noise):
    def euler_heun(X, psi, dt, dW):
        Y = X + bracket(psi(X, 0, dW), X)
        return (euler_maruyama(X, psi, dt, dW) + X + bracket(psi(X, dt, 0), X) + bracket(psi(Y, 0, dW), Y)) / 2

    body = ensemble.RigidBody(noise=noise)
    assert small_ladder(body, scheme=euler_maruyama).wrong_equation
    assert not small_ladder(body, scheme=euler_heun).wrong_equation


def test_a_scheme_is_tried_where_the_samples_start():
    study = small_ladder(ensemble.RigidBody(initial=[0, 0, 0]), initial=[1, 2, 3], scheme=euler_maruyama)
    assert study.wrong_equation


def test_a_store_knows_its_scheme_and_resumes_the_signs(tmp_path, client):
    ensemble.run(small_paths(scheme="composed-midpoint", t_end=0.3), tmp_path, client=client)
    study = small_paths(scheme="composed-midpoint", t_end=1, samples=20)
    longer = ensemble.run(study, tmp_path, client=client)
    xr.testing.assert_identical(longer, ensemble.run(study, client=client))
    path = ensemble.replay(study, 17)
    again = ensemble.integrate(BODY, 2**-6, [path.dW], scheme="composed-midpoint", signs=[path.signs])
    assert again[0] == pytest.approx(longer.state[17, -1].values, abs=1e-14)
    before = contents(tmp_path)
    for other in ("midpoint", heun):
        with pytest.raises(ensemble.InputError, match="scheme"):
            ensemble.run(small_paths(scheme=other, t_end=1, samples=20), tmp_path, client=client)
    assert contents(tmp_path) == before


def test_signs_are_fair_and_fresh_for_each_level():
    signs = [
        ensemble.replay(small_paths(scheme="composed-midpoint", h=h, t_end=4096 * h), 0).signs.values.ravel()
        for h in (2**-6, 2**-7)
    ]
    dW = ensemble.replay(small_paths(t_end=64), 0).dW.values.ravel()
    for product in (signs[0], signs[0] * signs[1], signs[0] * np.sign(dW), signs[0][1:] * signs[0][:-1]):
        assert abs(product.mean()) < 4 / np.sqrt(len(product))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": None}, "a name or a function"),
        ({"reference_scheme": "Heun"}, "reference_scheme cannot be"),
        ({"estimator": "multilevel", "scheme": "heun", "reference_scheme": "midpoint"}, "only one scheme"),
        ({"scheme": lambda X, psi, dt, dW: X * np.random.default_rng().uniform()}, "must not be random"),
        ({"scheme": lambda X, psi, dt, dW: X * np.nan}, "NaN"),
    ],
)
def test_bad_schemes_are_refused_before_any_work(options, message):
    with pytest.raises(ensemble.InputError, match=message):
        small_ladder(**options)


def test_a_sweep_over_schemes_draws_work_against_precision_and_keeps_seconds_apart(tmp_path, client):
    schemes = {"midpoint": "midpoint", "heun": "heun", "mine": heun}
    sweep = ensemble.Sweep(small_ladder(reference_scheme="midpoint"), {"scheme": schemes})
    result = ensemble.run(sweep, tmp_path, client=client)
    xr.testing.assert_identical(result, ensemble.run(sweep, client=client))
    assert (result.encoding["seconds"] > 0).all()
    panels = ensemble.plot(tmp_path).axes
    assert len(panels) == 6
    drifts = [result.casimir_drift.sel(scheme="heun"), result.evaluations.sel(scheme="heun")]
    np.testing.assert_array_equal(panels[2].lines[1].get_xydata().T, drifts[::-1])
    np.testing.assert_array_equal(panels[5].lines[1].get_xdata(), result.encoding["seconds"].sel(scheme="heun"))
    result.to_netcdf(tmp_path / "copy.nc")
    assert len(ensemble.plot(tmp_path / "copy.nc").axes) == 3
