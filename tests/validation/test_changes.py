"""A function that reads a global is taken as it stands at each run."""

import dataclasses
import functools
import importlib
import json
import threading
import types
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import cluster_client, contents, small_ladder, small_paths

import ensemble
from ensemble.runtime.pools import Borrowed
from ensemble.studies import stamps

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")

SCALE, THRESHOLD, UNUSED, CALLS = 1.0, 0.47, 0, []
SETTINGS = types.SimpleNamespace(shift=0.0, table={"weights": np.ones(3)})
GUARD = types.SimpleNamespace(lock=threading.Lock())


def locked(x):
    with GUARD.lock:
        return x[:, 0]


def scaled(x):
    return SCALE * x[:, 0]


def above(x):
    CALLS.append(len(x))
    return x[:, 2] + 0 * UNUSED > THRESHOLD


def gradient(X):
    return SCALE * X**3


def own_system():
    return ensemble.LiePoisson("so(3)", ensemble.Manakov(3).initial, gradient, [])


@pytest.mark.parametrize(
    "make",
    [lambda: small_ladder(observables={"x": scaled}), lambda: small_paths(own_system(), samples=1)],
    ids=["observable", "gradient"],
)
def test_the_same_study_object_notices_a_changed_global(make, tmp_path, client, monkeypatch):
    study = make()
    first = ensemble.run(study, tmp_path, client=client)
    before = contents(tmp_path)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.raises(ensemble.InputError, match="different study"):
        ensemble.run(study, tmp_path, client=client)
    assert contents(tmp_path) == before
    second = ensemble.run(study, client=client)
    xr.testing.assert_identical(second, ensemble.run(make(), client=client))
    assert not second.equals(first)


@pytest.mark.parametrize(
    "make",
    [small_ladder, pytest.param(functools.partial(small_paths, samples=300), marks=pytest.mark.slow)],
    ids=["ladder", "paths"],
)
def test_a_threshold_that_no_probe_state_tells_apart_is_noticed(make, tmp_path, client, monkeypatch):
    study = make(observables={"p": above})
    first = ensemble.run(study, tmp_path, client=client)
    before, probes = contents(tmp_path), study.system.probes[:, 2]
    monkeypatch.setitem(globals(), "THRESHOLD", probes[probes > THRESHOLD].min() - 1e-9)
    changed = ensemble.run(study, client=client)
    assert json.loads(changed.study) == json.loads(first.study)
    assert not changed.equals(first)
    with pytest.raises(ensemble.InputError, match="different study"):
        ensemble.run(study, tmp_path, client=client)
    assert contents(tmp_path) == before


def test_a_harmless_change_is_checked_once_and_the_store_goes_on(tmp_path, client, monkeypatch, capsys):
    for t_end in (0.5, 1.01):
        ensemble.run(small_paths(observables={"p": above}, t_end=t_end), tmp_path, client=client)
    monkeypatch.setitem(globals(), "UNUSED", 1)
    study = small_paths(observables={"p": above}, t_end=2)
    found = ensemble.run(study, tmp_path, client=client, progress=True)
    assert "Computing its 2 blocks again" in capsys.readouterr().err
    xr.testing.assert_identical(found, ensemble.run(study, client=client))
    monkeypatch.setattr(Borrowed, "open", None)  # so that nothing can be computed
    xr.testing.assert_identical(found, ensemble.run(study, tmp_path, client=client))


def test_a_method_still_follows_a_global_after_a_run(client, monkeypatch):
    class Level:  # which travels by value, as a script's classes do
        def __call__(self, x):
            return SCALE + 0 * x[:, 0]

    for scale in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert (ensemble.run(small_paths(observables={"s": Level()}), client=client).observed == scale).all()


def test_a_constant_in_a_slotted_dataclass_is_noticed(tmp_path, client):
    bound = dataclasses.make_dataclass("Bound", ["c"], slots=True)(THRESHOLD)
    study = small_ladder(observables={"p": lambda x: x[:, 2] > bound.c})
    ensemble.run(study, tmp_path, client=client)
    probes = study.system.probes[:, 2]
    bound.c = probes[probes > THRESHOLD].min() - 1e-9
    with pytest.raises(ensemble.InputError, match="a value that an observable or another function reads"):
        ensemble.run(study, tmp_path, client=client)


def test_a_store_warns_by_name_of_an_object_that_has_no_fingerprint(tmp_path, client):
    study = small_paths(observables={"p": locked})
    with pytest.warns(ensemble.EnsembleWarning, match=r"change in GUARD\.lock \(in observables\.p\)"):
        ensemble.run(study, tmp_path, client=client)
    with warnings.catch_warnings(action="error"):
        stamps.refreshed(study)


def test_the_stamps_of_release_1_1_hold_unless_it_missed_some_data():
    def stamp(settings):
        names = {"np": np, "settings": settings, "__name__": "__main__"}
        function = eval("lambda x, w=np.ones(3): np.sin(x @ w) > settings.c + 0.5", names)
        return dict(stamps.refreshed(small_ladder(observables={"p": function}))[1])[""]

    assert stamps.holds("a9a8c989177e228d", stamp(types.SimpleNamespace(c=0.1)))
    assert not stamps.holds("a9a8c989177e228d", stamp(types.SimpleNamespace(c=0.2)))
    assert not stamps.holds("e7ead1ebfd16392e", stamp(dataclasses.make_dataclass("Bound", ["c"], slots=True)(0.1)))


def test_values_are_found_however_a_function_reaches_them(monkeypatch):
    class Above:
        def __init__(self, level):
            self.level = level

        def __call__(self, x):
            return x[:, 2] > self.level

    def digest(function):
        return stamps.refreshed(small_ladder(observables={"p": function}))[1]

    for make in (
        Above,
        lambda level: Above(level).__call__,
        lambda level: lambda x: x[:, 2] > level,
        lambda level: lambda x, level=level: x[:, 2] > level,
        lambda level: functools.partial(lambda x, level: x[:, 2] > level, level=level),
        lambda level: eval(f"lambda x: x[:, 2] > {level}"),
    ):
        assert digest(make(0.47)) == digest(make(0.47)) != digest(make(0.4701))

    def indirect(x):
        return above(x) + SETTINGS.shift + x @ SETTINGS.table["weights"]

    found = [digest(indirect)]
    monkeypatch.setitem(globals(), "THRESHOLD", 0.4701)
    found.append(digest(indirect))
    monkeypatch.setattr(SETTINGS, "shift", 1e-20)
    found.append(digest(indirect))
    monkeypatch.setitem(SETTINGS.table, "weights", np.zeros(3))
    assert len({*found, digest(indirect)}) == 4
    assert stamps.refreshed(small_ladder())[1] is None


@pytest.mark.slow
def test_a_worker_process_sees_a_global_that_was_set_after_its_module_was_imported(tmp_path, client, monkeypatch):
    (tmp_path / "my_model.py").write_text("LEVEL = 0.1\ndef above(x):\n    return x[:, 2] > LEVEL\n")
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("my_model")
    study = small_ladder(observables={"p": model.above})
    with cluster_client(1, processes=True) as processes:
        first = ensemble.run(study, client=processes)
        model.LEVEL = 0.47
        second = ensemble.run(study, client=processes)
    xr.testing.assert_identical(second, ensemble.run(study, client=client))
    assert not second.equals(first)
