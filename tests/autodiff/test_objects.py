"""An array can be filled wherever the code that fills it is kept."""

import dataclasses
import functools
import math
import types
from typing import NamedTuple

import numpy as np
import pytest

from ensemble import Hamiltonian, InputError

START = np.array([[0.6, 0, 0.8], [0, 1, 0], [0.8, 0.6, 0]])
BUFFER = np.zeros(2)


def fill(terms, S):
    for i in range(2):
        terms[i] = S[i] @ S[i + 1]
    return terms.sum()


def bonds(S):
    return fill(np.zeros(2), S)


class Model:
    def bonds(self, S):
        return fill(np.zeros(2), S)

    def energy(self, S):
        return self.bonds(S)

    __call__ = energy

    @staticmethod
    def static(S):
        return fill(np.empty(2), S)

    @classmethod
    def of_class(cls, S):
        return cls.static(S)

    @property
    def room(self):
        return np.zeros(2)


class Child(Model):
    def bonds(self, S):
        assert isinstance(self, Model)
        return (super().bonds(S) + super(Child, self).bonds(S) + Model.bonds(self, S)) / 3  # noqa: UP008


@dataclasses.dataclass(frozen=True, slots=True)
class Sum:
    terms: tuple

    def __call__(self, S):
        return sum(term(S) for term in self.terms) / len(self.terms)


class Named(NamedTuple):
    count: int

    def bonds(self, S):
        return fill(np.zeros(self.count), S)


class Buffered:
    def __init__(self):
        self.terms = np.zeros(2)

    def energy(self, S):
        return fill(self.terms, S)


class Evaluated:
    def __init__(self, S):
        self.total = fill(np.zeros(2), S)


def importing(S):
    import numpy as inner

    return fill(inner.zeros(2), S)


MODEL, TABLE, NAMED = Model(), {"bonds": [bonds]}, Named(2)
SPACE, PARTIAL = types.SimpleNamespace(bonds=bonds), functools.partial(Model.energy, Model())
WAYS = {
    "method": Model().energy,
    "callable": Model(),
    "class method": Model.of_class,
    "inherited": Child().energy,
    "global object": lambda S: MODEL.energy(S) / 2 + MODEL(S) / 2,
    "property": lambda S: fill(MODEL.room, S),
    "new object": lambda S: Model().energy(S),
    "in __init__": lambda S: Evaluated(S).total,
    "terms": Sum((Model(), bonds, Child().energy)),
    "named tuple": lambda S: NAMED.bonds(S),
    "containers": lambda S: TABLE["bonds"][0](S) / 2 + SPACE.bonds(S) / 2,
    "default": lambda S, f=bonds, *, model=MODEL: f(S) / 2 + model(S) / 2,
    "partial of a method": PARTIAL,
    "partial of an object": functools.partial(Model()),
    "partial's argument": functools.partial(lambda S, f: f(S), f=bonds),
    "import inside": importing,
    "own buffer": Buffered().energy,
    "global buffer": lambda S: fill(BUFFER, S),
    "full": lambda S: fill(np.full(2, 0.0), S) / 2 + fill(np.array([0.0, 0.0]), S) / 2,
}


@pytest.mark.parametrize("way", WAYS)
def test_an_array_is_filled(way):
    system = Hamiltonian("spins", START, WAYS[way])
    assert system.energy(system.probes[:4]) == pytest.approx([bonds(S) for S in system.probes[:4]])


def test_no_symbol_is_left_in_an_object():
    Hamiltonian("spins", START, (model := Buffered()).energy)
    assert type(model.terms) is np.ndarray
    assert model.terms.dtype == float


def test_the_refusal_names_what_comes_after_the_filling():
    class Wrong(Model):
        def energy(self, S):
            total = self.bonds(S)
            return math.cos(total)

    with pytest.raises(InputError, match=r"`return math.cos\(total\)`.*np.sin, not math.sin"):
        Hamiltonian("spins", START, Wrong().energy)
