"""Fingerprints of the values that a user's functions read, by the route that leads to each."""

import collections
import dataclasses
import hashlib
import sys
from collections.abc import Mapping
from types import FunctionType, ModuleType
from typing import NamedTuple

import numpy as np

from .reach import Part, Role, Unreadable, is_library, is_plain, names_of, parts_of, words_of

#: Release 1.1 stopped at this depth, and after so many objects.
_STAMPED_DEPTH, _STAMPED_OBJECTS = 12, 10_000
_MOST_DEPTH, _MOST_OBJECTS = 200, 300_000


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def fingerprint(value: object) -> str | None:
    """Of a number, a text, an array or a flat list. Any other value is known by its parts."""
    if is_plain(value):
        return repr(value)
    if isinstance(value, np.ndarray):
        return "" if value.dtype.hasobject else digest_of(value.tobytes())
    if isinstance(value, list | tuple) and all(map(is_plain, value)):
        return digest_of(repr(value).encode())
    return None


class _Place(NamedTuple):
    """Where a value was found."""

    route: str  # the keys of the parts that lead to it
    name: str = ""  # the same as the user wrote it, from the function on
    role: Role = Role.STAMPED
    names: tuple[str, ...] = ()  # that the function in hand mentions
    depth: int = 0
    internal: bool = False  # as for a `Part`
    pickled: bool = False  # inside a library's object, where names mean nothing to the user

    def of(self, part: Part) -> "_Place":
        label = str(part.key) if part.label is None else part.label
        name = f"{self.name}.{label}" if label and not self.pickled else self.name
        role, internal = max(self.role, part.role), self.internal or part.internal
        pickled = self.pickled or part.key == "(pickle)"
        return _Place(f"{self.route}.{part.key}", name, role, self.names, self.depth + 1, internal, pickled)


class Reading:
    """What the functions of a study or a system read just now."""

    def __init__(self, study: object) -> None:
        self.values: dict[str, str] = {}  # fingerprints, by route
        self.details: set[str] = set()  # the routes whose role is that of a detail
        self.unreadable: dict[str, str] = {}  # for each object that has no fingerprint, the setting that reads it
        self.modules: set[str] = set()  # the user's importable modules that the values come from
        self._names: dict[str, str] = {}
        self._seen: dict[tuple[int, tuple[str, ...]], object] = {}  # each is kept, so that its id stays its own
        self._opened: set[int] = set()
        self._words: set[str] = set()  # that any of the functions mentions
        self._modules: list[tuple[ModuleType, _Place]] = []
        # One role after the other, so that a route of release 1.1 is never taken by a newer one.
        self._waiting = {role: collections.deque[tuple[object, _Place]]() for role in (Role.DATA, Role.DETAIL)}
        self._find(study, "")
        self._read_waiting()
        self._read_handed_modules()

    @property
    def digest(self) -> str:
        return digest_of(repr(sorted(self.values.items())).encode())

    def name(self, route: str) -> str:
        """As the user wrote it, from the function on: J, or settings.J."""
        return (self._names.get(route) or route).lstrip(".")

    def _find(self, setting: object, route: str) -> None:
        """Look through a study's settings for functions."""
        if dataclasses.is_dataclass(setting) and (not callable(setting) or is_library(type(setting).__module__)):
            for field in dataclasses.fields(setting):
                self._find(getattr(setting, field.name, None), f"{route}.{field.name}")
            if callable(setting) and type(setting).__module__ == "types":  # a user's, from make_dataclass
                self._waiting[Role.DATA].append((setting, _Place(route, role=Role.DATA)))
        elif isinstance(setting, Mapping | list | tuple):
            for key, item in setting.items() if isinstance(setting, Mapping) else enumerate(setting):
                if not is_plain(item):
                    self._find(item, f"{route}.{key}")
            if callable(setting):
                self._waiting[Role.DATA].append((setting, _Place(route, role=Role.DATA)))
        elif callable(setting):
            self._read(setting, _Place(route))

    def _read_waiting(self) -> None:
        while waiting := self._waiting[Role.DATA] or self._waiting[Role.DETAIL]:
            self._read(*waiting.popleft())

    def _read_handed_modules(self) -> None:
        """A module's attribute may be named by another function than the one that names the module."""
        for module, place in self._modules:  # which may grow meanwhile
            for name in sorted(self._words & vars(module).keys() - set(place.names)):
                self._waiting[Role.DETAIL].append((vars(module)[name], place.of(Part(name, None, Role.DETAIL))))
            self._read_waiting()

    def _read(self, value: object, place: _Place) -> None:
        if (found := fingerprint(value)) is not None:
            self.values[place.route], self._names[place.route] = found, place.name
            if place.role == Role.DETAIL:
                self.details.add(place.route)
            if not is_plain(value) and type(value) not in (list, tuple):  # an array has a shape, a subclass more
                self._open(value, place, anew=True)
        elif (id(value), place.names) in self._seen and (place.internal or id(value) in self._opened):
            return
        elif (id(value), place.names) in self._seen and place.role == Role.STAMPED:  # so far only as internal
            self._waiting[Role.DATA].append((value, place._replace(role=Role.DATA)))
        elif isinstance(value, Unreadable) or place.depth > _MOST_DEPTH or len(self._seen) > _MOST_OBJECTS:
            setting = ".".join(place.route.split(".")[1 : -place.depth or None])
            self.unreadable.setdefault(place.name.lstrip("."), setting)
        elif place.role == Role.STAMPED and (place.depth >= _STAMPED_DEPTH or len(self._seen) >= _STAMPED_OBJECTS):
            if not place.internal:
                self._waiting[Role.DATA].append((value, place._replace(role=Role.DATA)))
        else:
            self._seen[id(value), place.names] = value
            self._open(value, place, anew=id(value) not in self._opened)
            if not place.internal:
                self._opened.add(id(value))

    def _open(self, value: object, place: _Place, anew: bool) -> None:
        """Another function may mention other attributes, so a value that is not `anew` is still looked into."""
        module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        if isinstance(module, str) and module in sys.modules and not is_library(module):
            self.modules |= {module} - {"__main__"}
        if isinstance(value, ModuleType) and not is_library(value.__name__) and anew:
            self._modules.append((value, place))
        if isinstance(value, FunctionType) and not is_library(value.__module__):
            self._words.update(words_of(value))
            place = place._replace(names=names_of(value), internal=False, pickled=False)
        for part in parts_of(value, place.names):
            if part.role <= place.role == Role.STAMPED:
                self._read(part.value, place.of(part))
            elif (anew or part.role == Role.STAMPED) and not (place.internal or part.internal):
                inner = place.of(part)
                self._waiting[inner.role].append((part.value, inner))
