"""Studies from presets, TOML files and Python files, with settings changed on the command line."""

import contextlib
import dataclasses
import functools
import os
import re
import runpy
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from ... import systems
from ...errors import InputError
from ...schemes.solver import Solver
from ...studies.base import Study
from ...studies.convergence.study import Convergence
from ...studies.trajectories.study import Trajectories
from ...validation import checks
from .. import shipped
from .documents import key_of, locate, parse_toml, read_document, require_known, slug_of, with_plain_keys
from .initial import with_initial
from .numbers import numbers

_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Convergence, Trajectories)}
_WORDS = ("noise_kind", "estimator", "on_failure", "observables")
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load_study(path_or_preset: Any, settings: Sequence[str] = ()) -> Study:
    """The study in a TOML file, in a preset, or under a name in a Python file, `file.py:name`.

    `settings` change it as on the command line, for example ["system.noise=0.2", "samples=1e5"].
    """
    if not isinstance(path_or_preset, str | os.PathLike):
        raise InputError(f"a study is named by a path or a preset, not by {checks.shown(path_or_preset)}.")
    if match := re.fullmatch(r"(.+\.py)(?::(\w*))?", str(path_or_preset)):
        study = _from_python(Path(match[1]).expanduser(), match[2])
        with _within(path_or_preset):
            return _changed(study, settings)
    path = locate(path_or_preset, shipped.presets(), "preset")
    document = read_document(path)
    with _within(path_or_preset):
        return _from_document(document, settings, path.parent)


@contextlib.contextmanager
def _within(place: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _keys(made: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(made) if field.name not in ("system", "solver")]


def _arguments(name: str, table: dict[str, Any], made: Any) -> dict[str, Any]:
    require_known(table, _keys(made), f"in [{name}]")
    return {key: _value(key, value) for key, value in table.items()}


def _value(key: str, value: Any) -> Any:
    if key == "initial":
        return value
    if key in _WORDS:
        words = [
            slug_of(word) if isinstance(word, str) else word
            for word in (value if isinstance(value, list) else [value])
        ]
        return words if isinstance(value, list) else words[0]
    if key in ("physical_time", "save_states", "clipping") and str(value).strip().lower() in _SWITCHES:
        return _SWITCHES[str(value).strip().lower()]
    value = numbers(key, value)
    return [value] if key == "levels" and isinstance(value, int | float) else value


def _system(make: Any, table: dict[str, Any], folder: Path, made: Any) -> Any:
    arguments = _arguments("system", table, made)
    if "initial" not in arguments:
        return make(**arguments)
    initial = arguments.pop("initial")
    return with_initial(lambda state: make(**arguments, initial=state), initial, folder, arguments.get("n"))


def _from_document(document: dict[str, Any], settings: Sequence[str], folder: Path) -> Study:
    tables = ["system", *_KINDS, "solver"]
    for name, table in document.items():
        if name not in tables and not isinstance(table, dict):
            raise InputError(f"{name} stands outside a table. Put it under one of [{'], ['.join(tables)}].")
        require_known([name], tables, "as the name of a table")
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table, written [{name}].")
    kinds = [kind for kind in _KINDS if kind in document]
    if len(kinds) != 1:
        raise InputError("a study file needs exactly one of the tables [convergence] and [trajectories].")
    kind, known = kinds[0], systems.by_name()
    changes = _changes(settings, kind, _keys(_KINDS[kind]))
    merged = {name: document.get(name, {}) | changes[name] for name in changes}
    if "name" not in merged["system"]:
        require_known(
            merged["system"],
            ["name", *{key for made in known.values() for key in _keys(made)}],
            "in [system]",
        )
        raise InputError(f"[system] needs a name: one of {', '.join(known)}.")
    system = known[checks.choice("the system's name", slug_of(str(merged["system"].pop("name"))), known)]
    return _KINDS[kind](
        _system(system, merged["system"], Path() if "initial" in changes["system"] else folder, system),
        solver=Solver(**_arguments("solver", merged["solver"], Solver)),
        **_arguments(kind, merged[kind], _KINDS[kind]),
    )


def _changed(study: Any, settings: Sequence[str]) -> Study:
    if not settings:
        return study
    changes, system = _changes(settings, study.kind, _keys(study)), study.system
    if changes["system"]:
        system = _system(functools.partial(dataclasses.replace, system), changes["system"], Path(), system)
    solver = dataclasses.replace(study.solver, **_arguments("solver", changes["solver"], Solver))
    return dataclasses.replace(
        study, system=system, solver=solver, **_arguments(study.kind, changes[study.kind], study)
    )


def _changes(settings: Sequence[str], kind: str, own: list[str]) -> dict[str, dict[str, Any]]:
    """Settings `table.key=value` by table. A key without its table goes where it belongs."""
    changes: dict[str, dict[str, Any]] = {"system": {}, kind: {}, "solver": {}}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or not text.strip():
            raise InputError(f"--set {setting} must be like system.noise=0.2.")
        table, _, key = key_of(name).rpartition(".")
        if not table:
            systems_keys = sorted({key for made in systems.by_name().values() for key in _keys(made)})
            require_known([key], [*own, *_keys(Solver), "name", *systems_keys], "in --set")
            table = kind if key in own else "solver" if key in _keys(Solver) else "system"
        require_known([table], changes, f"as the table in --set {name}")
        try:
            changes[table][key] = with_plain_keys(parse_toml(f"value = {text}"))["value"]
        except (ValueError, RecursionError):
            # The shell has eaten the quotes: 2/3, [2, 1, 2/3], transport, state.npy
            listed = text.strip().startswith("[") or ("," in text and key in ("levels", "observables"))
            changes[table][key] = text.strip().strip("[]").replace('"', "").split(",") if listed else text
    return changes


def _from_python(path: Path, name: str | None) -> Study:
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    folder, before = path.resolve().parent, set(sys.modules)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        # Not imported, so its functions travel to workers by value. What it prints is no result.
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name="ensemble_study")
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    for key in set(sys.modules) - before:
        # So do those of the modules beside it, which a cluster's workers could not import.
        source = Path(getattr(sys.modules[key], "__file__", None) or "/")
        if (
            source.suffix == ".py"
            and folder / key in (source.with_suffix(""), source.parent)
            and key != "ensemble"
        ):
            cloudpickle.register_pickle_by_value(sys.modules[key])
    studies = {key: value for key, value in names.items() if isinstance(value, Study)}
    if name in studies:
        return studies[name]
    if not studies:
        raise InputError(f"{path} makes no study. Assign an ensemble.Convergence or Trajectories to a name in it.")
    problem = f"{name!r} is no study in {path}" if name else f"name the study, as in {path}:NAME"
    raise InputError(f"{problem}. {checks.suggestion(name, studies)}")
