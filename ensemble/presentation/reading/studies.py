"""Studies from presets, TOML files and Python files, with settings changed on the command line."""

import contextlib
import dataclasses
import functools
import importlib
import os
import pkgutil
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ... import studies, systems
from ...errors import InputError
from ...schemes.solver import Solver
from ...studies.base import Study
from ...systems.base import System
from ...validation import checks
from .. import shipped
from .arguments import Takes, arguments, keys_of, require_given
from .documents import (
    find_file,
    key_of,
    locate,
    parse_toml,
    read_document,
    require_known,
    slug_of,
    with_plain_keys,
)
from .initial import starting_states, with_initial
from .lattices import read_bonds, read_coupling, read_field
from .numbers import numbers
from .scripts import study_in_script

Settings = dict[str, Any]
# A system's keys that may name a file, beside `initial`, and the arguments that the file gives.
_FILES: dict[str, dict[str, Callable[[Path], Settings]]] = {
    "spins": {
        "bonds": read_bonds,
        "exchange": lambda path: {"exchange": read_coupling("exchange", path)},
        "anisotropy": lambda path: {"anisotropy": read_coupling("anisotropy", path)},
        "field": lambda path: {"field": read_field(path)},
    }
}


def load_study(path_or_preset: str | os.PathLike[str], settings: Sequence[str] = ()) -> Study:
    """The study in a TOML file, in a preset, or under a name in a Python file, `file.py:name`.

    `settings` change it as on the command line, for example ["system.noise=0.2", "samples=1e5"].
    """
    if not isinstance(path_or_preset, str | os.PathLike):
        raise InputError(f"a study is named by a path or a preset, not by {checks.shown(path_or_preset)}.")
    if match := re.fullmatch(r"(.+\.py)(?::(\w*))?", str(path_or_preset)):
        study = study_in_script(Path(match[1]).expanduser(), match[2])
        with _within(path_or_preset):
            return _changed(study, settings)
    path = locate(path_or_preset, shipped.presets(), "preset")
    document = read_document(path)
    with _within(path_or_preset):
        return _from_document(document, settings, path.parent)


@contextlib.contextmanager
def _within(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _kinds() -> dict[str, Any]:
    """The kinds of study by the names of their tables. Each is defined in a module `study` of its own folder."""
    found = {}
    for entry in pkgutil.walk_packages(studies.__path__, f"{studies.__name__}."):
        if entry.name.endswith(".study") or entry.name.count(".") == 2:
            for value in vars(importlib.import_module(entry.name)).values():
                if (
                    isinstance(value, type)
                    and issubclass(value, Study)
                    and isinstance(vars(value).get("kind"), str)
                ):
                    found[value.kind] = value
    return {kind: made for kind, made in sorted(found.items()) if dataclasses.is_dataclass(made)}


def _varies_another(made: Any) -> bool:
    """Whether this is made as a sweep is, from a study and a mapping from its keys to their values."""
    return dataclasses.fields(made)[0].name == "study"


def _is_file_name(value: object) -> bool:
    return (
        isinstance(value, str)
        and bool(re.search(r"\.[a-z]\w*\s*$|^[\\/~]", value, re.I))
        and not _is_number(value)
    )


def _is_number(text: str) -> bool:
    try:
        numbers("", text)
    except InputError:
        return False
    return True


def _joined(given: Settings, read: Settings) -> Settings:
    """The study's arguments with those from a file, which may repeat them but not contradict them."""
    for key in read.keys() & given.keys() - {"initial"}:
        if not np.array_equal(given[key], read[key]):
            raise InputError(
                f"its column of {key} clashes with {key} = {checks.shown(given[key])} in the study. Keep one."
            )
    return given | read


def _system(made: Any, table: Settings, folder_of: Callable[[str], Path]) -> System:
    """A system from its class, or one like the system `made`."""
    readers = _FILES.get(getattr(made, "name", ""), {})
    files = [key for key in readers if _is_file_name(table.get(key))]
    given = arguments("system", table, made, kept=["initial", *files])
    paths = {key: find_file(key, folder_of(key), given.pop(key)) for key in files}
    for key, path in paths.items():
        read = readers[key](path)
        with _within(path):
            given = _joined(given, read)
    if isinstance(made, type):
        require_given("system", given, made)
    make = made if isinstance(made, type) else functools.partial(dataclasses.replace, made)
    if "initial" not in given:
        return make(**given)
    initial = given.pop("initial")
    if not isinstance(made, type) and np.any(np.not_equal(getattr(made, "strengths", 1), 1)):
        given.setdefault("strengths", made.strengths)  # chosen in Python, so a file must not overrule them
    n = given.get("n", getattr(made, "n", None))
    return with_initial(lambda **read: make(**_joined(given, read)), made, initial, folder_of("initial"), n)


def _own(kind: str, table: Settings, made: Any, system: System, folder: Path) -> Settings:
    """The study's own arguments."""
    from_file = _is_file_name(table.get("initial"))
    given = arguments(kind, table, made, kept=["initial"] if from_file else [])
    if from_file:
        given["initial"] = starting_states(system, find_file("initial", folder, given["initial"]))
    return given


def _from_document(document: Settings, settings: Sequence[str], folder: Path) -> Study:
    known_kinds = _kinds()
    tables = ["system", *known_kinds, "solver"]
    for name, table in document.items():
        if name not in tables and not isinstance(table, dict):
            raise InputError(f"{name} stands outside a table. Put it under one of [{'], ['.join(tables)}].")
        require_known([name], tables, "as the name of a table")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table, written [{name}].")
    plain = [kind for kind, made in known_kinds.items() if not _varies_another(made)]
    if len(kinds := [kind for kind in plain if kind in document]) != 1:
        raise InputError(f"a study file needs exactly one of the tables [{'], ['.join(plain)}].")
    kind, made, known = kinds[0], known_kinds[kinds[0]], systems.by_name()
    changes = _changes(settings, kind, made)
    merged = {name: document.get(name, {}) | changes[name] for name in changes}
    if "name" not in merged["system"]:
        require_known(merged["system"], ["name", *_system_keys()], "in [system]")
        raise InputError(f"[system] needs a name: one of {', '.join(known)}.")
    name = checks.choice("the system's name", slug_of(str(merged["system"].pop("name"))), known)
    # A file that is named on the command line is found from the working folder.
    system = _system(known[name], merged["system"], lambda key: Path() if key in changes["system"] else folder)
    solver = Solver(**arguments("solver", merged["solver"], Solver))
    own = _own(kind, merged[kind], made, system, Path() if "initial" in changes[kind] else folder)
    require_given(kind, own, made)
    study = made(system, solver=solver, **own)
    for outer in (other for other in known_kinds if other in document and other != kind):
        study = known_kinds[outer](study, varied(study, document[outer]))
    return study


def varied(study: Any, table: Settings) -> Settings:
    """A table such as [sweep], as the mapping from `system.noise` or `scheme` to values read as that key's are."""
    parts = {"system": study.system, "solver": study.solver, study.kind: study}
    flat: Settings = {}
    for name, values in table.items():
        nested = name in parts and isinstance(values, dict)
        flat |= {f"{name}.{key}": item for key, item in values.items()} if nested else {name: values}
    result: Settings = {}
    for name, values in flat.items():
        part, key = _place(name, study.kind, study, study.system)
        keys = keys_of(parts[part])
        require_known([key], keys, f"to vary in [{part}]")
        if not isinstance(values, list | dict):
            raise InputError(f"{name} is varied, so it needs a list of values, not {checks.shown(values)}.")
        result[key if part == study.kind else f"{part}.{key}"] = (
            [keys[key].read(key, value) for value in values]
            if isinstance(values, list)
            else {label: keys[key].read(key, value) for label, value in values.items()}
        )
    return result


def _changed(study: Any, settings: Sequence[str]) -> Study:
    if not settings:
        return study
    if _varies_another(study):
        return dataclasses.replace(study, study=_changed(study.study, settings))
    changes, system = _changes(settings, study.kind, study, study.system), study.system
    if changes["system"]:
        system = _system(system, changes["system"], lambda key: Path())
    solver = dataclasses.replace(study.solver, **arguments("solver", changes["solver"], Solver))
    own = _own(study.kind, changes[study.kind], study, system, Path())
    return dataclasses.replace(study, system=system, solver=solver, **own)


def _system_keys(system: System | None = None) -> dict[str, Takes]:
    every = [*systems.by_name().values(), *filter(dataclasses.is_dataclass, [system])]
    return {key: takes for made in every for key, takes in keys_of(made).items()}


def _place(name: str, kind: str, study: Any, system: System | None) -> tuple[str, str]:
    """Table and key. A bare key is the study's, else the solver's, else the system's, as `initial` always is."""
    table, _, key = key_of(name).rpartition(".")
    if not table:
        own, solvers = [key for key in keys_of(study) if key != "initial"], keys_of(Solver)
        require_known([key], dict.fromkeys([*own, *solvers, "name", *sorted(_system_keys(system))]), "in --set")
        table = kind if key in own else "solver" if key in solvers else "system"
    require_known([table], ["system", kind, "solver"], f"as the table in --set {name}")
    return table, key


def _changes(settings: Sequence[str], kind: str, study: Any, system: System | None = None) -> dict[str, Settings]:
    """Settings `table.key=value` by table."""
    changes: dict[str, Settings] = {"system": {}, kind: {}, "solver": {}}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or not text.strip():
            raise InputError(f"--set {setting} must be like system.noise=0.2.")
        table, key = _place(name, kind, study, system)
        try:
            changes[table][key] = with_plain_keys(parse_toml(f"value = {text}"))["value"]
        except (ValueError, RecursionError):
            # The shell has eaten the quotes: 2/3, [2, 1, 2/3], transport, state.npy
            takes = (keys_of(study) if table == kind else _system_keys(system)).get(key, Takes())
            listed = text.strip().startswith("[") or ("," in text and takes.listed)
            changes[table][key] = text.strip().strip("[]").replace('"', "").split(",") if listed else text
    return changes
