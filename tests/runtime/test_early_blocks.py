"""Idle cores start on blocks that the plan has not asked for yet, and no result shows it."""

import itertools

import pytest
import xarray as xr
from examples import BODY

import ensemble
from ensemble.runtime import driver, graph
from ensemble.studies.base import Block
from ensemble.systems.base import Cost

EXPECTATION = ensemble.Expectation(BODY, 0.25, tolerance=2e-3)


class DearSpin(ensemble.Spins):
    """Its paths are soon long enough, so that an equilibrium adds more of them."""

    cost = Cost(group=16, step_seconds=3e-5)


SPIN = DearSpin([[0, 0, 1.0]], bonds=[], field=[0, 0, 1], damping=1, temperature=1)


@pytest.fixture
def many_cores(monkeypatch):
    """A function after whose call the driver believes in 40 cores. It returns the keys that start early."""

    def pretend():
        early, submit = [], graph.Graph.submit

        def watched(self, bundles, *rest, **options):
            early.extend(block.key for bundle in bundles for block in bundle if options.get("early"))
            submit(self, bundles, *rest, **options)

        monkeypatch.setattr(graph.Graph, "submit", watched)
        monkeypatch.setattr(graph.Graph, "cores", 40)
        monkeypatch.setattr(driver, "_BEAT_SECONDS", 0.002)
        return early

    return pretend


@pytest.mark.parametrize(
    "study",
    [
        EXPECTATION,
        ensemble.Sweep(EXPECTATION, {"seed": [1, 2]}),
        pytest.param(ensemble.Equilibrium(SPIN, 1.5e-3, {"x": lambda S: S[:, 0, 0]}), marks=pytest.mark.slow),
    ],
    ids=["expectation", "sweep", "equilibrium"],
)
def test_the_bits_stay_and_the_store_resumes(study, many_cores, client, tmp_path):
    plain, early = ensemble.run(study, client=client), many_cores()
    xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), plain)
    assert len(set(early)) == len(early) > 0
    xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), plain)


def test_an_error_in_an_early_block_does_not_end_the_run(many_cores, client, monkeypatch):
    plain, early, order = ensemble.run(EXPECTATION, client=client), many_cores(), graph.Graph._order
    spoiled = set()

    def spoil_once(self, bundle):
        if bundle[0].key in set(early) - spoiled:
            spoiled.update(block.key for block in bundle)
            return b"no order"
        return order(self, bundle)

    monkeypatch.setattr(graph.Graph, "_order", spoil_once)
    xr.testing.assert_identical(ensemble.run(EXPECTATION, client=client), plain)
    assert spoiled


@pytest.mark.parametrize(
    ("cores", "ready", "length"), [(2, 0, 1), (1000, 1500, 1), (1000, 8000, 4), (1000, 10**6, 20)]
)
def test_tasks_grow_with_the_cores_while_each_still_gets_two(cores, ready, length):
    blocks = (Block(str(k), (), 0.25) for k in itertools.count())
    assert [len(bundle) for bundle in driver._bundles(lambda: next(blocks), 3, cores, ready)] == [length] * 3
