"""Wherever a function keeps a constant, its fingerprint follows that constant, and nothing else."""

import array
import collections
import dataclasses
import datetime
import enum
import functools
import os
import re
import subprocess
import sys
import types
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.sparse
import scipy.stats
import xarray as xr

from ensemble import RigidBody
from ensemble.validation.constants import Reading


@dataclasses.dataclass(slots=True, frozen=True)
class Slotted:
    c: float


class Private(Slotted):
    __slots__ = ("__hidden", "unset")

    def __init__(self, c):
        object.__setattr__(self, "_Private__hidden", c)


class Named(NamedTuple):
    c: float


class Queue(collections.deque):
    pass


class Row(list):
    pass


def with_attribute(holder, c):
    holder.c = c
    return holder


def nested(c):
    return functools.reduce(lambda inner, _: {"in": inner}, range(30), c)


def handed_module(c):
    module = with_attribute(types.ModuleType("my_settings"), c)

    def helper(settings):
        return settings.c

    return lambda: helper(module)


HOLDERS = {
    "slots": Slotted,
    "private slots": Private,
    "made dataclass": lambda c: dataclasses.make_dataclass("Made", ["c"])(c),
    "named tuple": Named,
    "namespace": lambda c: types.SimpleNamespace(c=c),
    "base class": lambda c: type("Child", (type("Base", (), {"c": c}),), {})(),
    "property": lambda c: type("Model", (), {"c": property(lambda self: c)})(),
    "static method": lambda c: type("Model", (), {"c": staticmethod(lambda: c)}),
    "special method": lambda c: type("Model", (), {"__getitem__": lambda self, k: c})(),
    "enum": lambda c: enum.Enum("Level", {"HIGH": c}, module=__name__).HIGH,
    "function's attribute": lambda c: with_attribute(lambda: 0, c),
    "list's attribute": lambda c: with_attribute(Row([1]), c),
    "handed module": handed_module,
    "set": lambda c: {"a", "b", "c", ("d", c)},
    "tuple key": lambda c: {(0, 1): c},
    "deque": lambda c: collections.deque([c]),
    "own deque": lambda c: Queue([c]),
    "deep": nested,
    "late": lambda c: [[[k]] for k in range(11_000)] + [{"c": c}],
    "array": lambda c: array.array("d", [c]),
    "objects": lambda c: np.array([None, c]),
    "masked": lambda c: np.ma.array([c, 1], mask=[True, False]),
    "shape": lambda c: np.zeros((2, 3) if c == 0.5 else (3, 2)),
    "builtin method": lambda c: {"c": c}.get,
    "ufunc": lambda c: np.floor if c == 0.5 else np.rint,
    "time": lambda c: datetime.timedelta(days=c),
    "pattern": lambda c: re.compile(str(c)),
    "Series": lambda c: pd.Series({"c": c, "d": 1.0}),
    "index": lambda c: pd.Series([1.0], index=[c]),
    "DataFrame": lambda c: pd.DataFrame({"name": ["a"], "c": [c], "kind": pd.Categorical(["b"])}),
    "DataArray": lambda c: xr.DataArray([1.0], {"x": [c]}),
    "Dataset": lambda c: xr.Dataset({"c": ("x", [c])}, {"x": ["a"]}),
    "attrs": lambda c: xr.Dataset(attrs={"c": c}),
    "sparse": lambda c: scipy.sparse.csr_array([[0, c]]),
    "spline": lambda c: scipy.interpolate.CubicSpline([0, 1, 2], [0, c, 0]),
    "interp1d": lambda c: scipy.interpolate.interp1d([0, 1], [0, c]),
    "distribution": scipy.stats.norm,
    "polynomial": lambda c: np.polynomial.Polynomial([c, 1]),
    "vectorized": lambda c: np.vectorize(lambda x: x > c),
    "cached": lambda c: functools.cache(lambda: c),
    "decorated": lambda c: np.errstate(all="ignore")(lambda: c),
    "dispatched": lambda c: functools.singledispatch(lambda x: c),
    "system": lambda c: RigidBody(noise=c),
    "small integer": lambda c: eval(f"lambda x: x < {20 if c == 0.5 else 21}"),
    "operator": lambda c: eval(f"lambda x: x {'<' if c == 0.5 else '<='} 1"),
    "global by its name": lambda c: eval("lambda: globals()['c']", {"__name__": "__main__", "c": c}),
    "text": lambda c: eval(f"lambda x: x['{c}']"),
}


def reading(holder, c):
    held = HOLDERS[holder](c)
    return Reading(lambda: held)


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_fingerprint_follows_the_constant(holder):
    first = reading(holder, 0.5)
    assert first.digest == reading(holder, 0.5).digest != reading(holder, 0.5001).digest
    assert not first.unreadable


def digests():
    return " ".join(f"{holder}:{reading(holder, 0.5).digest}" for holder in HOLDERS)


@pytest.mark.slow
def test_another_process_finds_the_same():
    program = f"import sys; sys.path.insert(0, {os.path.dirname(__file__)!r}); import test_constants as here; "
    command = [sys.executable, "-c", program + "print(here.digests())"]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}, text=True) for seed in "12"
    )
    assert first.split() == second.split()


def test_using_a_table_does_not_change_its_fingerprint():
    table, data = HOLDERS["DataFrame"](0.5), HOLDERS["Dataset"](0.5)

    def function():
        return table.loc[0, "c"] + table.c.mean() + data.c.sel(x="a").item()

    before = Reading(function).digest
    assert function() == 1.5
    assert Reading(function).digest == before


def test_a_file_that_is_opened_lazily_is_known_by_its_numbers(tmp_path):
    def digest(c):
        xr.Dataset({"c": ("x", [c])}).to_netcdf(tmp_path / "c.nc", engine="scipy")
        with xr.open_dataset(tmp_path / "c.nc", engine="scipy") as data:
            return Reading(lambda: data).digest

    assert digest(0.5) == digest(0.5) != digest(0.6)


def test_a_global_that_is_only_named_like_an_attribute_is_left_alone():
    function = eval("lambda x: x.real", {"__name__": "__main__", "real": (k for k in range(3))})
    assert not Reading(function).unreadable


def test_what_has_no_pickle_is_named():
    levels = (k for k in range(3))
    assert list(Reading(lambda: next(levels)).unreadable) == ["levels"]
