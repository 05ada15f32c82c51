"""The `initial` of a study file: numbers, the name of a file, or a recipe for a vorticity field."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...systems import sphere
from .documents import require_known
from .numbers import numbers
from .quflow import read_quflow
from .tables import readings

_RECIPES = {
    "random": ("random", "degrees"),
    "harmonics": ("harmonics",),
    "quflow": ("quflow", "index", "group"),
}


def with_initial(make: Callable[[Any], Any], initial: Any, folder: Path, n: Any) -> Any:
    """make(state), for the state that `initial` stands for. Files are found from `folder`."""
    if isinstance(initial, dict):
        return make(_from_recipe(initial, folder, n))
    if not isinstance(initial, str):
        return make(numbers("initial", initial))
    path = _find(folder, initial)
    if path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return make(read_quflow(path))
    made: dict[bytes, tuple[str, Any]] = {}
    faults = []
    for values, how in readings(path):
        # A single row or column is a vector, unless the system wants it as it stands.
        for shaped in (values.ravel(), values) if values.ndim == 2 and 1 in values.shape else (values,):
            try:
                system = make(shaped)
            except InputError as fault:
                faults.append(fault)
            else:
                made.setdefault(np.asarray(system.initial).tobytes(), (how, system))
                break
    if len(made) > 1:
        ways = " or as ".join(how for how, _ in made.values())
        raise InputError(
            f"{path} is ambiguous: it can be read as {ways}. Give it a header of names, and decimal points."
        )
    if not made:
        raise InputError(f"with initial from {path}: {faults[0]}")
    return next(iter(made.values()))[1]


def _find(folder: Path, name: str) -> Path:
    """A file named on Windows may have backslashes, and letters in another case."""
    path = folder / Path(name.strip()).expanduser()
    try:
        if path.exists():
            return path
        moved = folder / name.strip().replace("\\", "/")
        alike = [other for other in moved.parent.iterdir() if other.name.lower() == moved.name.lower()]
    except (OSError, ValueError):
        alike = []
    if len(alike) == 1:
        return alike[0]
    advice = "" if name.isascii() else " If its name looks wrong here, save the study file as UTF-8."
    raise InputError(f"initial names the file {path}, which does not exist.{advice}")


def _from_recipe(recipe: dict[str, Any], folder: Path, n: Any) -> np.ndarray:
    kinds = [kind for kind in _RECIPES if kind in recipe]
    require_known(recipe, _RECIPES[kinds[0]] if kinds else _RECIPES, "in initial")
    if not kinds:
        raise InputError(f"initial is an empty table; give one of {', '.join(_RECIPES)}.")
    if kinds[0] == "quflow":
        index = numbers("index", recipe.get("index", -1))
        return read_quflow(_find(folder, str(recipe["quflow"])), index, str(recipe.get("group", "/")))
    if n is None:
        raise InputError(
            f"initial = {{ {kinds[0]} = … }} is a vorticity field for zeitlin, and needs n beside it."
        )
    if kinds[0] == "harmonics":
        return sphere.from_harmonics(n, numbers("harmonics", recipe["harmonics"]))
    return sphere.random_vorticity(
        n, numbers("random", recipe["random"]), numbers("degrees", recipe.get("degrees"))
    )
