"""What a user's function reaches: its code, defaults, closure and globals, and what those hold in turn.

`parts_of` takes one step from any value. Fingerprints, and the comparison of swept functions, are built on it.
"""

import contextlib
import copyreg
import dataclasses
import dis
import enum
import functools
import inspect
import itertools
import sys
import sysconfig
import warnings
import weakref
from collections.abc import Iterator, Mapping
from numbers import Number
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGE = __name__.partition(".")[0]
#: The pickles of their arrays may say where the numbers are kept, and not what they are.
_LAZY_ARRAYS, _MOST_LOADED_BYTES = ("xarray", "dask", "zarr", "h5py"), 2**30
_WRAPPED = ("__wrapped__", "pyfunc")  # where decorators and np.vectorize keep the function


class Role(enum.IntEnum):
    """How a part counts for blocks that release 1.1 stored. What lies under a part has at least its role."""

    STAMPED = 0  # that release stamped blocks with it, under the same key
    DATA = 1  # it did not, so its blocks must be checked
    DETAIL = 2  # nearly every function has these, such as its instructions, so its blocks are trusted


class Part(NamedTuple):
    key: object  # the same in every process
    value: object
    role: Role = Role.STAMPED
    label: str | None = None  # as the user wrote it, if not the key; "" for a step that the user never sees
    holder: object = None  # what it is looked up in at each call, which other functions may share
    internal: bool = False  # a library's own workings, or the like: only what release 1.1 saw of it counts


class Unreadable:
    """Stands for the contents of an object that shows none, and has no pickle."""


def is_plain(value: object) -> bool:
    return value is None or isinstance(value, Number | str | bytes | np.generic | range | slice)


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module is ours or an installed library, whose values users do not set."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    top = (module or "").partition(".")[0]
    return top != "__main__" and (top in (_PACKAGE, *sys.builtin_module_names) or file.startswith(_LIBRARIES))


def _is_users(kind: type) -> bool:
    """A class from dataclasses.make_dataclass names a library as its module, though that does not hold it."""
    return not is_library(kind.__module__) or (dataclasses.is_dataclass(kind) and not _importable(kind))


def _importable(definition: type | FunctionType) -> bool:
    return getattr(sys.modules.get(definition.__module__), definition.__name__, None) is definition


def _codes(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def names_of(function: FunctionType) -> tuple[str, ...]:
    """The globals and attributes that it mentions."""
    return tuple(dict.fromkeys(name for code in _codes(function.__code__) for name in code.co_names))


def globals_of(function: FunctionType) -> dict[str, object]:
    """Those that it loads by name, or may reach through a string."""
    instructions = _instructions(function.__code__)
    names = instructions.words if {"globals", "eval"} & set(instructions.globals) else instructions.globals
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


class _Instructions(NamedTuple):
    text: str
    words: tuple[str, ...]  # the names and strings in them, by which an attribute may be reached
    globals: tuple[str, ...]
    imports: tuple[str, ...]


@functools.lru_cache(1024)
def _instructions(code: CodeType) -> _Instructions:
    """Without line numbers, docstrings and the names of locals. From Python 3.14 on, they hold small integers."""
    lines, words, loaded, imports = [], [], [], []
    for instruction in (found for inner in _codes(code) for found in dis.get_instructions(inner)):
        named = instruction.opcode in dis.hasname or instruction.opcode in dis.hasconst
        argument = instruction.argval if named else instruction.arg
        if instruction.opname == "KW_NAMES":  # which Python 3.11 leaves unresolved
            argument = None
        if isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        if not isinstance(argument, CodeType) and instruction.opname != "NOP":
            lines.append((instruction.opname, argument))
        if isinstance(argument, str):
            words.append(argument)
        if instruction.opname.endswith(("_GLOBAL", "_GLOBALS")) or instruction.opname == "LOAD_NAME":
            loaded.append(instruction.argval)
        if instruction.opname == "IMPORT_NAME":
            imports.append(instruction.argval)
    tuples = [c for inner in _codes(code) for c in inner.co_consts if type(c) is tuple]  # with keywords' names
    words += [word for constant in tuples for word in constant if isinstance(word, str)]
    return _Instructions(repr((lines, tuples)), tuple(words), tuple(loaded), tuple(imports))


def words_of(function: FunctionType) -> tuple[str, ...]:
    return _instructions(function.__code__).words


def parts_of(value: object, names: tuple[str, ...] = ()) -> Iterator[Part]:
    """What a value holds. Of a module, that is the attributes in `names`, which the function in hand mentions."""
    if isinstance(value, FunctionType):
        yield from _of_function(value)
    elif isinstance(value, MethodType):
        yield Part("function", value.__func__)
        yield Part("self", value.__self__, holder=value.__self__)
    elif isinstance(value, functools.partial):
        yield from (Part(*item) for item in enumerate((value.func, value.args, value.keywords)))
    elif isinstance(value, ModuleType):
        found = {name: vars(value)[name] for name in names if name in vars(value)}
        if not is_library(value.__name__):
            yield from (Part(*item) for item in found.items())
        else:  # a user's own package may be installed
            yield from (Part(name, item, Role.DETAIL) for name, item in found.items() if is_plain(item))
    elif isinstance(value, type):
        yield from _of_class(value)
    elif isinstance(value, Mapping | list | tuple | set | frozenset | np.ndarray):
        yield from _of_container(value)
    else:
        yield from _of_instance(value, names)


def _of_function(function: FunctionType) -> Iterator[Part]:
    code, library = function.__code__, is_library(function.__module__)
    for k, (name, cell) in enumerate(zip(code.co_freevars, function.__closure__ or (), strict=True)):
        with contextlib.suppress(ValueError):  # not yet assigned
            internal = library and _importable(function)
            yield Part(f"cell {k}", cell.cell_contents, label=name, holder=cell, internal=internal)
    defaults = function.__defaults__, function.__kwdefaults__
    if library:
        yield Part("(name)", f"{function.__module__}.{function.__qualname__}", Role.DETAIL, holder=code)
        if not _importable(function):
            yield Part("defaults", defaults, Role.DETAIL)
        return
    numbers = [c for inner in _codes(code) for c in inner.co_consts if _holds_number(c)]
    yield Part("names", names := names_of(function), holder=code)
    yield Part("constants", numbers, holder=code)
    yield Part("defaults", defaults)
    decorator = is_library(function.__globals__.get("__name__"))  # under the name of the function that it wraps
    loaded, namespace = globals_of(function), function.__globals__
    for name in filter(namespace.__contains__, names):  # release 1.1 also took those named like an attribute
        yield Part(name, namespace[name], holder=namespace, internal=decorator or name not in loaded)
    yield from (
        Part(name, item, Role.DATA, holder=namespace) for name, item in loaded.items() if name not in names
    )
    instructions = _instructions(code)
    yield Part("(code)", instructions.text, Role.DETAIL, holder=code)
    for name in instructions.imports:
        if name in sys.modules and not is_library(name):
            yield Part(f"(import {name})", sys.modules[name], Role.DATA, name, sys.modules)
    if not decorator:
        yield from (Part(f"(its {name})", item, Role.DATA, name) for name, item in vars(function).items())


def _holds_number(constant: object) -> bool:
    return isinstance(constant, Number) or (isinstance(constant, tuple) and any(map(_holds_number, constant)))


def _of_class(kind: type) -> Iterator[Part]:
    if not _is_users(kind):
        yield Part("(name)", kind.__qualname__, Role.DETAIL)
        return
    role = Role.DATA if is_library(kind.__module__) else Role.STAMPED
    for key, item in vars(kind).items():
        if key == "__call__" or key[:2] != "__":
            machinery = key == "_abc_impl" or (key[0] == "_" and issubclass(kind, enum.Enum | tuple))
            yield Part(key, item, role, internal=machinery)
        elif isinstance(item, FunctionType) and not is_library(item.__globals__.get("__name__")):
            generated = dataclasses.is_dataclass(kind) and item.__code__.co_filename == "<string>"
            if not generated:
                yield Part(key, item, Role.DETAIL)
    for k, base in enumerate(filter(_is_users, kind.__bases__)):
        yield Part(f"(base {k})", base, Role.DATA, "")


def _of_container(value: Mapping | list | tuple | set | frozenset | np.ndarray) -> Iterator[Part]:
    if isinstance(value, Mapping):
        for k, (key, item) in enumerate(value.items()):
            if is_plain(key):
                yield Part(key, item)
            else:
                yield Part(f"(entry {k})", (key, item), Role.DATA)
        yield Part("(order)", [key for key in value if is_plain(key)], Role.DETAIL)
    elif isinstance(value, set | frozenset):
        yield Part("(members)", sorted(value, key=repr), Role.DATA, "")
    elif isinstance(value, np.ndarray):
        yield Part("(form)", f"{value.dtype} {value.shape}", Role.DETAIL)
        if value.dtype.hasobject:
            yield Part("(entries)", value.tolist(), Role.DATA, "")
        if isinstance(value, np.ma.MaskedArray):
            yield Part("(masked)", [np.asarray(value.data), np.ma.getmaskarray(value)], Role.DATA, "")
    elif not all(map(is_plain, value)):
        yield from (Part(*item) for item in enumerate(value))
    if _is_users(type(value)):
        yield from (Part(f"(its {name})", item, Role.DATA, name) for name, item in _attributes(value).items())
        yield Part("(class)", type(value), Role.DETAIL, "class")
    elif _package(value) == "xarray":
        yield Part("(attrs)", getattr(value, "attrs", None), Role.DATA, "attrs")
    elif isinstance(value, np.ndarray) and hasattr(value, "unit"):
        yield Part("unit", str(value.unit), Role.DATA)


def _package(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _attributes(value: object) -> dict[str, object]:
    return dict(getattr(value, "__dict__", {})) | _slots(value)


def _slots(value: object) -> dict[str, object]:
    found = {}
    for kind in filter(_is_users, type(value).__mro__):
        for name, member in vars(kind).items():
            if isinstance(member, MemberDescriptorType):
                with contextlib.suppress(AttributeError):  # not yet assigned
                    found[name] = member.__get__(value)
    return found


def _of_instance(value: object, names: tuple[str, ...]) -> Iterator[Part]:
    kind, attributes = type(value), dict(getattr(value, "__dict__", {}))
    stamped = not is_library(kind.__module__)
    mentioned = {key: item for key, item in attributes.items() if stamped or key in (*names, *_WRAPPED)}
    yield from (Part(*item) for item in mentioned.items())
    yield Part("class", kind)
    if _is_users(kind):
        yield from (Part(key, item, Role.DATA) for key, item in _attributes(value).items() if key not in mentioned)
        # A base from a library may keep more, out of sight.
        if any(base.__module__ not in ("builtins", "abc", "typing", "enum") for base in _library_bases(kind)):
            yield Part("(pickle)", _contents(value), Role.DATA, "")
    elif isinstance(value, SimpleNamespace):
        yield from (Part(key, item, Role.DATA) for key, item in attributes.items() if key not in mentioned)
    elif isinstance(value, property):
        yield Part("(getter)", value.fget, Role.DATA, "")
    elif isinstance(value, staticmethod | classmethod):
        yield Part("(function)", value.__func__, Role.DATA, "")
    elif isinstance(value, functools.cached_property):
        yield Part("(getter)", value.func, Role.DATA, "")
    elif _package(value) == _PACKAGE and dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        yield Part("(fields)", fields, Role.DETAIL, "")
    elif not (attributes.keys() & _WRAPPED or inspect.isdatadescriptor(value)):
        yield Part("(pickle)", _contents(value), Role.DETAIL if _goes_by_name(value) else Role.DATA, "")


def _library_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if not _is_users(base)]


def _goes_by_name(value: object) -> bool:
    """As np.sin and math.sin do."""
    owner = getattr(value, "__self__", None) if inspect.isbuiltin(value) else None
    return isinstance(value, np.ufunc | np.dtype) or (
        inspect.isroutine(value) and isinstance(owner, ModuleType | type | None)
    )


def _contents(value: object) -> object:
    """What an object's pickle is made from. The pickle's own bytes would differ from one process to the next."""
    if isinstance(value, np.ufunc | np.dtype | itertools.count):
        return repr(value)
    if value is np.random.mtrand._rand:  # SciPy's distributions hold it, and each process seeds it anew
        return "NumPy's global generator"
    if isinstance(value, weakref.ref):
        return value()
    if isinstance(value, memoryview):
        return value.tobytes()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if _package(value) == "pandas" and hasattr(value, "to_numpy"):
                return _table(value)
            if _package(value) in _LAZY_ARRAYS and hasattr(value, "__array__"):
                return _loaded(value)
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced
        return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]  # the last two are iterators
    except Exception:
        return Unreadable()


def _table(table: object) -> object:
    """Of pandas, whose pickles depend on how a table was put together, and hold bytes that were never set."""
    labels = [getattr(table, name, None) for name in ("index", "columns", "name", "names", "attrs")]
    kinds = getattr(table, "dtypes", getattr(table, "dtype", ""))
    return [np.asarray(table), labels, list(map(repr, kinds)) if np.iterable(kinds) else repr(kinds)]


def _loaded(array: object) -> object:
    if getattr(array, "nbytes", 0) > _MOST_LOADED_BYTES:
        return Unreadable()
    coordinates = {name: np.asarray(values) for name, values in getattr(array, "coords", {}).items()}
    return [np.asarray(array), getattr(array, "dims", ()), coordinates, dict(getattr(array, "attrs", {}))]
