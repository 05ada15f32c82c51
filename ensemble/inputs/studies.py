"""Studies from presets, TOML files and Python files, with settings changed on the command line."""

import contextlib
import dataclasses
import functools
import importlib
import os
import pkgutil
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .. import studies, systems
from ..errors import InputError
from ..stepping.solver import Solver
from ..studies.base import SWEEP, Study
from ..studies.keys import PARAMETERS, full_key
from ..studies.sampled import Sampled
from ..studies.sweep.study import Sweep
from ..systems.base import System
from ..validation import checks
from . import shipped
from .arguments import KeyType, arguments, keys_of, require_given
from .documents import (
    find_file,
    key_of,
    locate,
    parse_option,
    read_document,
    require_known,
    slug_of,
    with_plain_keys,
)
from .initial import FLOW_FIELDS, flow_argument, starting_states, with_initial
from .lattices import read_bonds, read_coupling, read_field
from .numbers import numbers
from .observables import read_observables
from .schedules import parameter_named, read_parameter, read_parameters
from .scripts import study_in_script
from .sites import Sites, sites_of
from .sweeps import from_options, read_values

Settings = dict[str, Any]
_SOME_TOLERANCES = "tolerance.*"  # the key for those that --set tolerance.NAME changes
# A system's keys that may name a file, beside `initial`, and the arguments that the file gives.
_FILES: dict[str, dict[str, Callable[[Path, Sites], Settings]]] = {
    "spins": {
        "bonds": lambda path, sites: read_bonds(path),
        "exchange": lambda path, sites: {"exchange": read_coupling("exchange", path, sites)},
        "anisotropy": lambda path, sites: {"anisotropy": read_coupling("anisotropy", path, sites)},
        "field": lambda path, sites: {"field": read_field(path, sites)},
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
        with _refusals_naming(path_or_preset):
            return _with_settings(study, settings)
    path = locate(path_or_preset, shipped.presets(), "preset")
    if path.is_dir():
        raise InputError(
            f"{path} is a folder, not a study. If it is a store, `ensemble show {path}` prints its result, "
            f"and `ensemble run STUDY --out {path}` goes on with it."
        )
    document = read_document(path)
    with _refusals_naming(path_or_preset):
        return _from_document(document, settings, path.parent)


@contextlib.contextmanager
def _refusals_naming(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _study_classes() -> dict[str, type[Study]]:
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
    return {
        kind: study_class for kind, study_class in sorted(found.items()) if dataclasses.is_dataclass(study_class)
    }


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


def _system(template: System | type[System], table: Settings, folder_of: Callable[[str], Path]) -> System:
    """A system from its class, or one like the system `template`."""
    readers = _FILES.get(getattr(template, "name", ""), {})
    files = [key for key in readers if _is_file_name(table.get(key))]
    fields = [key for key in FLOW_FIELDS if key in table]
    given = arguments("system", table, template, kept=["initial", "parameters", *fields, *files])
    if "parameters" in given:
        given["parameters"] = read_parameters(given["parameters"], getattr(template, "parameters", {}))
    n = given.get("n", getattr(template, "n", None))
    given |= {key: flow_argument(key, given[key], folder_of(key), n) for key in fields}
    kept = {} if isinstance(template, type) else vars(template)
    sites = sites_of(kept | given)
    paths = {key: find_file(key, folder_of(key), given.pop(key)) for key in files}
    for key, path in paths.items():
        read = readers[key](
            path, sites._replace(may_have_three=sites_of(kept | given).may_have_three)
        )  # the bonds come first
        with _refusals_naming(path):
            given = _joined(given, read)
    if isinstance(template, type):
        require_given("system", given, template)
    replace: Callable[..., System] = dataclasses.replace
    make = template if isinstance(template, type) else functools.partial(replace, template)
    if "initial" not in given:
        return make(**given)
    initial = given.pop("initial")
    strengths = getattr(template, "strengths", 1)
    if not isinstance(template, type) and np.any(np.not_equal(strengths, 1)):
        given.setdefault("strengths", strengths)  # chosen in Python, so a file must not overrule them
    return with_initial(
        lambda **read: make(**_joined(given, read)), template, initial, folder_of("initial"), n, sites
    )


def _study_arguments(
    kind: str, table: Settings, template: Study | type[Study], system: System, folder: Path
) -> Settings:
    """The study's own arguments."""
    table = dict(table)
    some_tolerances = table.pop(_SOME_TOLERANCES, None)
    from_file = _is_file_name(table.get("initial")) or isinstance(table.get("initial"), dict)
    by_name = [key for key in ("observables", "tolerance") if isinstance(table.get(key), dict)]
    given = arguments(kind, table, template, kept=[*by_name, "initial"] if from_file else by_name)
    if "observables" in by_name:
        given["observables"] = read_observables(given["observables"])
    if "tolerance" in by_name:
        given["tolerance"] = {name: numbers(f"tolerance.{name}", x) for name, x in given["tolerance"].items()}
    if some_tolerances:
        require_known(["tolerance"], keys_of(template), f"in [{kind}]")
        tolerance, names = (given.get(key, getattr(template, key, ())) for key in ("tolerance", "observables"))
        names = [names] if isinstance(names, str) else names
        others = tolerance if isinstance(tolerance, dict) else dict.fromkeys(names, tolerance)
        changed = set(map(key_of, some_tolerances))
        given["tolerance"] = {name: x for name, x in others.items() if key_of(name) not in changed}
        given["tolerance"] |= some_tolerances
    if from_file:
        given["initial"] = starting_states(system, given["initial"], folder)
    return given


def _from_document(document: Settings, settings: Sequence[str], folder: Path) -> Study:
    known_kinds = _study_classes()
    tables = ["system", *known_kinds, "solver"]
    for name, table in document.items():
        if name not in tables and not isinstance(table, dict):
            raise InputError(f"{name} stands outside a table. Put it under one of [{'], ['.join(tables)}].")
        require_known([name], tables, "as the name of a table")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table, written [{name}].")
    plain = [kind for kind in known_kinds if kind != SWEEP]
    if len(kinds := [kind for kind in plain if kind in document]) != 1:
        raise InputError(f"a study file needs exactly one of the tables [{'], ['.join(plain)}].")
    kind, study_class = kinds[0], known_kinds[kinds[0]]
    changes = _settings_by_table(settings, kind, study_class)
    if SWEEP not in document:
        return _single_study(study_class, document, changes, folder)
    swept = _with_dotted_keys(document[SWEEP], kind)
    try:
        study = _single_study(study_class, document, changes, folder)
    except InputError:
        # What is swept need not be given in its own table too, even if the study cannot do without it.
        for name, values in swept.items():
            table, key = _swept_table_and_key(name, kind, study_class)
            for first in islice(values.values() if isinstance(values, dict) else _listed(values), 1):
                document[table] = {key: first} | document.get(table, {})
        study = _single_study(study_class, document, changes, folder)
    return _unchanged_where_swept(Sweep(study, _swept_values(study, swept, folder)), changes)


def _listed(values: object) -> list[object]:
    return values if isinstance(values, list) else [values]


def _single_study(
    study_class: type[Study], document: Settings, changes: dict[str, Settings], folder: Path
) -> Study:
    kind, known = study_class.kind, systems.by_name()
    merged = {name: document.get(name, {}) | changes[name] for name in changes}
    if "name" not in merged["system"]:
        require_known(merged["system"], ["name", *_system_keys()], "in [system]")
        raise InputError(f"[system] needs a name: one of {', '.join(known)}.")
    name = checks.choice("the system's name", slug_of(str(merged["system"].pop("name"))), known)
    # A file that is named on the command line is found from the working folder.
    system = _system(known[name], merged["system"], lambda key: Path() if key in changes["system"] else folder)
    solver = Solver(**arguments("solver", merged["solver"], Solver))
    own = _study_arguments(
        kind, merged[kind], study_class, system, Path() if "initial" in changes[kind] else folder
    )
    require_given(kind, own, study_class)
    make: Callable[..., Study] = study_class
    return make(system, solver=solver, **own)


def with_variations(study: Study, options: Sequence[str]) -> Study:
    """The study swept as `--vary` says. A sweep gains the keys, or takes these values for those that it has."""
    if not options:
        return study
    single, values = (study.study, study.values) if isinstance(study, Sweep) else (study, {})
    return Sweep(single, {**values, **_swept_values(single, from_options(options), Path())})


def _with_dotted_keys(table: Settings, kind: str) -> Settings:
    """TOML reads the bare key system.noise as a table `system`."""
    flat: Settings = {}
    for name, values in table.items():
        nested = name in ("system", "solver", kind) and isinstance(values, dict)
        for key, item in ({f"{name}.{k}": v for k, v in values.items()} if nested else {name: values}).items():
            if flat.setdefault(key, item) is not item:
                raise InputError(f"{key} is swept twice, in two spellings. Keep one.")
    return flat


def _swept_table_and_key(
    name: str, kind: str, study: Study | type[Study], system: System | None = None
) -> tuple[str, str]:
    """As in Python, a bare `initial` is the study's own."""
    own = key_of(name) == "initial" and "initial" in keys_of(study)
    return (kind, "initial") if own else _table_and_key(name, kind, study, system, "to vary")


def _swept_values(study: Any, table: Settings, folder: Path) -> Settings:
    """The mapping from `system.noise` or `scheme` to values that are read as that key's are."""
    result: Settings = {}
    for name, values in table.items():
        if parameter := _parameter_meant(name, study):
            if (full := f"{PARAMETERS}.{parameter}") in result:
                raise InputError(f"{full} is swept twice, in two spellings. Keep one.")
            result[full] = read_values(name, values, functools.partial(read_parameter, parameter))
            continue
        part, key = _swept_table_and_key(name, study.kind, study, study.system)
        require_known([key], keys_of(getattr(study, part, study)), f"to vary in [{part}]")
        if (full := full_key(study, f"{part}.{key}")) in result:
            raise InputError(f"{full} is swept twice, in two spellings. Keep one.")
        result[full] = read_values(name, values, functools.partial(_swept_value, study, part, key, folder))
    return result


def _swept_value(study: Sampled, part: str, key: str, folder: Path, value: object) -> object:
    if part == study.kind:
        return _study_arguments(part, {key: value}, study, study.system, folder)[key]
    if part == "solver" or not (_is_file_name(value) or isinstance(value, dict) or key in FLOW_FIELDS):
        return arguments(part, {key: value}, getattr(study, part))[key]
    system = _system(study.system, {key: value}, lambda key: folder)
    for other in {"strengths", "exchange"} - {key}:
        if not np.array_equal(getattr(system, other, 0), getattr(study.system, other, 0)):
            raise InputError(f"{value} changes {other} too, so {key} cannot be swept over it.")
    return getattr(system, key)


def _unchanged_where_swept(sweep: Sweep, changes: dict[str, Settings]) -> Sweep:
    for table, settings in changes.items():
        keys = [f"{table}.{key}" for key in settings]
        if isinstance(parameters := settings.get("parameters"), dict):
            keys += [f"{PARAMETERS}.{name}" for name in parameters]
        for full in (*keys, *(key.removeprefix(f"{sweep.study.kind}.") for key in keys)):
            if full in sweep.values:
                raise InputError(f"{full} is swept, so it cannot be set. Give its values with --vary {full}=….")
    return sweep


def _with_settings(study: Any, settings: Sequence[str]) -> Study:
    if not settings:
        return study
    if isinstance(study, Sweep):
        single: Any = study.study
        _unchanged_where_swept(study, _settings_by_table(settings, single.kind, single, single.system))
        return Sweep(_with_settings(single, settings), study.values)
    changes, system = _settings_by_table(settings, study.kind, study, study.system), study.system
    if changes["system"]:
        system = _system(system, changes["system"], lambda key: Path())
    solver = dataclasses.replace(study.solver, **arguments("solver", changes["solver"], Solver))
    own = _study_arguments(study.kind, changes[study.kind], study, system, Path())
    return dataclasses.replace(study, system=system, solver=solver, **own)


def _system_keys(system: System | None = None) -> dict[str, KeyType]:
    every = [*systems.by_name().values(), *filter(dataclasses.is_dataclass, [system])]
    return {key: key_type for template in every for key, key_type in keys_of(template).items()}


def _parameter_meant(name: str, study: Study | type[Study]) -> str | None:
    """Unlike other keys, a parameter's bare name is taken in the letter case that it has."""
    if not isinstance(study, Sampled):
        return None
    table, _, key = name.strip().rpartition(".")
    if key_of(table) in ("parameters", PARAMETERS):
        return parameter_named(key, study.system.parameter_names)
    if table or key not in study.system.parameter_names:
        return None
    full_key(study, key)  # which refuses a name that another key has too
    return key


def _table_and_key(
    name: str, kind: str, study: Study | type[Study], system: System | None, use: str = "in --set"
) -> tuple[str, str]:
    """Table and key. A bare key is the study's, else the solver's, else the system's, as `initial` always is."""
    table, _, key = key_of(name).rpartition(".")
    if key == "samples" and "samples" not in keys_of(study):
        raise InputError(f"an {kind} chooses its own samples. For more of them, lower its tolerance.")
    if not table:
        own, solvers = [key for key in keys_of(study) if key != "initial"], keys_of(Solver)
        known = dict.fromkeys([*own, *solvers, "name", *sorted(_system_keys(system))])
        if key not in known:
            parameters = system.parameter_names if system else ()
            raise InputError(f"unknown key {key!r} {use}. {checks.suggestion(key, [*known, *parameters])}")
        table = kind if key in own else "solver" if key in solvers else "system"
    require_known([table], ["system", kind, "solver"], f"as the table {use} {name}")
    return table, key


def _settings_by_table(
    settings: Sequence[str], kind: str, study: Study | type[Study], system: System | None = None
) -> dict[str, Settings]:
    """Settings `table.key=value` by table."""
    changes: dict[str, Settings] = {"system": {}, kind: {}, "solver": {}}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or not text.strip():
            raise InputError(f"--set {setting} must be like system.noise=0.2.")
        if parameter := _parameter_meant(name, study):
            changes["system"].setdefault("parameters", {})[parameter] = _set_value(text, KeyType())
            continue
        if one := re.fullmatch(rf"\s*(?:{kind}\.)?tolerance\.(.+?)\s*", name, re.I):
            changes[kind].setdefault(_SOME_TOLERANCES, {})[one[1]] = numbers(name, text)
            continue
        on_orbit = key_of(name) == "initial" and slug_of(text).strip("\"'") == "orbit"  # which no system takes
        table, key = _table_and_key(f"{kind}.initial" if on_orbit else name, kind, study, system)
        value = _set_value(text, (keys_of(study) if table == kind else _system_keys(system)).get(key, KeyType()))
        if key == "parameters" and isinstance(value, dict):  # whose names keep their letter case
            changes[table].setdefault(key, {}).update(value)
        else:
            changes[table] |= with_plain_keys({key: value})
    return changes


def _set_value(text: str, key_type: KeyType) -> object:
    try:
        return parse_option(text)
    except (ValueError, RecursionError):
        # The shell has eaten the quotes: 2/3, [2, 1, 2/3], transport, state.npy
        listed = text.strip().startswith("[") or ("," in text and key_type.listed)
        return text.strip().strip("[]").replace('"', "").split(",") if listed else text
