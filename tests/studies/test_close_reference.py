"""A reference close to the ladder raises the strong order, and the result says so."""

import re

import pytest
import xarray as xr
from helpers import solve

import ensemble
from ensemble.results.summary import as_text

pytestmark = pytest.mark.filterwarnings("ignore:Doubtful")


def ladder(reference, noise=0.5, levels=range(6, 11), samples=1000, **settings):
    return ensemble.Convergence(ensemble.RigidBody(noise=noise), 0.125, levels, reference, samples, **settings)


def corrected(result):
    """The orders that its notes give for a far reference."""
    notes = [note for note in result.attrs["notes"] if note.startswith("Close reference")]
    return [float(re.search(r"from about ([\d.]+\d)", note)[1]) for note in notes]


@pytest.fixture(scope="module")
def close(client):
    return ensemble.run(ladder(11), client=client)


def test_the_note_gives_the_order_without_the_reference(close):
    assert close.strong_order > 0.58
    assert corrected(close) == [pytest.approx(0.5, abs=0.005 + 3 * close.strong_order_se.item())]
    assert corrected(ensemble.fit_order(close)) == corrected(close)
    assert corrected(ensemble.fit_order(close, [8, 9, 10])) == [pytest.approx(0.5, abs=0.04)]


def test_it_is_said_beside_the_printed_order(close):
    assert re.search(r"order 0\.6\d+ ± [\d.]+ \(the close reference adds about 0\.11\)", as_text(close))


def test_without_noise_the_error_is_systematic():
    found = solve(ladder(9, noise=0, levels=range(6, 9), samples=1))
    assert found.strong_order > 2.15
    assert corrected(found) == [2.0]
    assert not corrected(solve(ladder(9, 0, range(6, 9), 1, reference_scheme="composed-midpoint")))


def test_a_far_reference_is_not_mentioned():
    assert not corrected(solve(ladder(14, levels=range(5, 9), samples=200)))


def test_each_point_of_a_sweep_has_its_own_reference(client):
    sweep = ensemble.Sweep(ladder(9, levels=range(5, 9), samples=200), {"reference": [9, 14]})
    found = ensemble.run(sweep, client=client)
    assert len(corrected(found)) == len(corrected(ensemble.fit_order(found))) == 1
    assert as_text(found).count("to the strong order") == 1
    assert not corrected(ensemble.fit_order(found.sel(reference=14)))


def test_joined_results_do_not_borrow_the_reference_of_the_first(close, client):
    far = ensemble.run(ladder(15, samples=64), client=client)
    assert len(corrected(ensemble.fit_order(xr.concat([close, far, close], "run")))) == 2
