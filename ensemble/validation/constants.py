"""The values that a user's functions read: constants, defaults, closures and globals."""

import dataclasses
import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

_DEPTH, _MOST_ITEMS = 12, 10_000
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGE = __name__.partition(".")[0]


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def is_plain(value: object) -> bool:
    return value is None or isinstance(value, Number | str | bytes | np.generic | range | slice)


@functools.cache
def _foreign(module: str | None) -> bool:
    """Whether a module is ours or an installed library, whose values users do not set."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    top = (module or "").partition(".")[0]
    return top != "__main__" and (top in (_PACKAGE, *sys.builtin_module_names) or file.startswith(_LIBRARIES))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class Reading:
    """What the functions of a study or a system read just now."""

    def __init__(self, study: object) -> None:
        self.values: dict[str, str] = {}  # by the way that leads to each
        self.modules: set[str] = set()  # the user's importable modules that they come from
        self._spelt: dict[str, str] = {}  # the ways, with the names of closures' variables
        self._seen: dict[tuple[int, tuple[str, ...]], object] = {}
        self._find(study, "")

    @property
    def digest(self) -> str:
        return digest_of(repr(sorted(self.values.items())).encode())

    def name(self, way: str) -> str:
        """As the user wrote it, from the function on: J, or settings.J."""
        return self._spelt.get(way, way).lstrip(".")

    def _find(self, setting: object, way: str) -> None:
        """Look through a study's settings for functions."""
        if dataclasses.is_dataclass(setting) and (not callable(setting) or _foreign(type(setting).__module__)):
            for field in dataclasses.fields(setting):
                self._find(getattr(setting, field.name, None), f"{way}.{field.name}")
        elif isinstance(setting, Mapping | list | tuple):
            for key, item in setting.items() if isinstance(setting, Mapping) else enumerate(setting):
                if not is_plain(item):
                    self._find(item, f"{way}.{key}")
        elif callable(setting):
            self._read(setting, way, (), _DEPTH)

    def _read(self, value: object, way: str, names: tuple[str, ...], depth: int) -> None:
        """`names` are those that the function in hand mentions, and so the attributes that it can reach."""
        if is_plain(value):
            self.values[way] = repr(value)
        elif isinstance(value, np.ndarray):
            self.values[way] = "" if value.dtype.hasobject else digest_of(value.tobytes())
        elif isinstance(value, list | tuple) and all(map(is_plain, value)):
            self.values[way] = digest_of(repr(value).encode())
        elif depth and (id(value), names) not in self._seen and len(self._seen) < _MOST_ITEMS:
            self._seen[id(value), names] = value
            module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            if isinstance(module, str) and module != "__main__" and module in sys.modules and not _foreign(module):
                self.modules.add(module)
            if isinstance(value, FunctionType) and not _foreign(value.__module__):
                names = tuple(dict.fromkeys(name for code in _codes(value.__code__) for name in code.co_names))
            free = value.__code__.co_freevars if isinstance(value, FunctionType) else ()
            cells: dict[object, str] = {f"cell {k}": name for k, name in enumerate(free)}
            for key, item in _contents(value, names):
                self._spelt[f"{way}.{key}"] = f"{self._spelt.get(way, '')}.{cells.get(key, key)}"
                self._read(item, f"{way}.{key}", names, depth - 1)


def _contents(value: object, names: tuple[str, ...]) -> Iterator[tuple[object, object]]:
    if isinstance(value, FunctionType):
        for k, cell in enumerate(value.__closure__ or ()):
            try:
                yield f"cell {k}", cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        if not _foreign(value.__module__):
            yield "names", names
            yield "constants", [c for code in _codes(value.__code__) for c in code.co_consts if _holds_number(c)]
            yield "defaults", (value.__defaults__, value.__kwdefaults__)
            yield from ((name, value.__globals__[name]) for name in names if name in value.__globals__)
    elif isinstance(value, MethodType):
        yield from (("function", value.__func__), ("self", value.__self__))
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, Mapping):
        yield from ((key, item) for key, item in value.items() if is_plain(key))
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, ModuleType):
        if not _foreign(value.__name__):
            yield from ((name, vars(value)[name]) for name in names if name in vars(value))
    elif isinstance(value, type):
        if not _foreign(value.__module__):
            yield from ((key, item) for key, item in vars(value).items() if key == "__call__" or key[:2] != "__")
    else:
        # Of a library's objects only what is mentioned, or is wrapped: the rest is their caches.
        own = not _foreign(type(value).__module__)
        attributes = getattr(value, "__dict__", {}).items()
        yield from ((key, item) for key, item in attributes if own or key in (*names, "__wrapped__", "pyfunc"))
        yield "class", type(value)


def _holds_number(constant: object) -> bool:
    return isinstance(constant, Number) or (isinstance(constant, tuple) and any(map(_holds_number, constant)))
