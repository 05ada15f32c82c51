"""The `initial` of a study file: numbers, the name of a file, or a recipe for a vorticity field."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...systems.base import System
from ...systems.sphere import functions
from ...systems.vortices import MAX_VORTICES
from .columns import matrix, quoted, vectors
from .documents import find_file, require_known, slug_of
from .lattices import SITES
from .limits import Limit
from .numbers import numbers
from .quflow import MATRICES, read_quflow
from .tables import Table, read_table

_RECIPES = {
    "random": ("random", "degrees"),
    "harmonics": ("harmonics",),
    "quflow": ("quflow", "index", "group", "scaling"),
}
_STARTS = Limit(2**24, 2**26, f"{2**24:,} starting states, with {2**26:,} numbers in all")


class _Form(NamedTuple):
    """What a table holds for a system: a matrix, or vectors, whose columns may have these stems."""

    limit: Limit
    stems: tuple[str, ...] = ()
    strengths: bool = False
    sites: bool = False

    def state(self, table: Table) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The state, and the system's further arguments that the table gives."""
        if not self.stems:
            return matrix(table), {}
        values, strengths = vectors(table, self.stems, self.sites)
        if strengths is not None and not self.strengths:
            raise InputError(
                f"of {quoted(table.names or table.labels or ())}, only point vortices take a strength."
            )
        return values, {} if strengths is None else {"strengths": strengths}


_SPINS = _Form(SITES, ("s", "spin", "m", "mag", ""), sites=True)
_FORMS = {
    "rigid-body": _Form(Limit(1000, 3000, "3 components"), ("", "l", "m")),
    "point-vortices": _Form(
        Limit(MAX_VORTICES, 8 * MAX_VORTICES, f"{MAX_VORTICES:,} vortices"),
        ("", "pos", "position"),
        strengths=True,
    ),
    "spins": _SPINS,
}
_VORTICITIES = ("zeitlin", "sphere-flow")


def _form(system: System | type[System]) -> _Form:
    if (name := getattr(system, "name", "")) in _FORMS:
        return _FORMS[name]
    # A system of the user's own shows by its present state what it takes.
    shape = np.shape(getattr(system, "initial", ()))
    spins = len(shape) == 2 and shape[1] == 3 and (shape[0] != 3 or getattr(system, "algebra", "") == "spins")
    return _SPINS if spins else _Form(MATRICES)


def with_initial(
    make: Callable[..., System], system: System | type[System], initial: object, folder: Path, n: int | None
) -> System:
    """make(initial=state, …), for the state that `initial` stands for. Files are found from `folder`."""
    if isinstance(initial, dict):
        return make(initial=_from_recipe(initial, folder, n))
    if not isinstance(initial, str):
        return make(initial=numbers("initial", initial))
    path, form = find_file("initial", folder, initial), _form(system)
    if _is_quflow(path, system):
        return make(initial=read_quflow(path))

    def from_table(table: Table) -> tuple[np.ndarray, System]:
        values, further = form.state(table)
        faults = []
        # A single row or column is a vector, unless the system wants it as it stands.
        for shaped in (values.ravel(), values) if values.ndim == 2 and 1 in values.shape else (values,):
            try:
                made = make(initial=shaped, **further)
            except InputError as fault:
                faults.append(fault)
            else:
                return made.initial, made
        header = f" Its header is {quoted(table.names)}." if table.names else ""
        raise InputError(f"{faults[-1 if form.strengths or form.sites else 0]}{header}")

    return read_table(path, form.limit, "initial", from_table)


def starting_states(system: System, path: Path) -> np.ndarray:
    """A study's own `initial`, (states, *state): an array of them, rows of vectors, or a table of one state."""
    if _is_quflow(path, system):
        return read_quflow(path)[None]
    shape = system.initial.shape

    def from_table(table: Table) -> tuple[np.ndarray, np.ndarray]:
        values, further = _form(system).state(table)
        for key, given in further.items():
            if not np.array_equal(given, getattr(system, key)):
                raise InputError(f"its {key} differ from the system's, which all samples share.")
        values = values[None] if values.shape == shape else values
        if values.shape[1:] != shape:
            raise InputError(f"states have the shape {shape}, but it holds an array of {values.shape}.")
        return values, values

    return read_table(path, _STARTS, "initial", from_table)


def _is_quflow(path: Path, system: System | type[System]) -> bool:
    suffix = path.suffix.lower()
    return suffix in (".h5", ".hdf5", ".hdf") or (suffix == ".mat" and getattr(system, "name", "") in _VORTICITIES)


def _from_recipe(recipe: dict[str, Any], folder: Path, n: int | None) -> np.ndarray:
    kinds = [kind for kind in _RECIPES if kind in recipe]
    require_known(recipe, _RECIPES[kinds[0]] if kinds else _RECIPES, "in initial")
    if not kinds:
        raise InputError(f"initial is an empty table; give one of {', '.join(_RECIPES)}.")
    if kinds[0] == "quflow":
        index = numbers("index", recipe.get("index", -1))
        path = find_file("initial", folder, str(recipe["quflow"]))
        scaling: Any = slug_of(str(recipe["scaling"])) if "scaling" in recipe else None
        return read_quflow(path, index, str(recipe.get("group", "/")), scaling=scaling)
    if n is None:
        raise InputError(
            f"initial = {{ {kinds[0]} = … }} is a vorticity field for zeitlin, and needs n beside it."
        )
    if kinds[0] == "harmonics":
        return functions.from_harmonics(n, numbers("harmonics", recipe["harmonics"]))
    return functions.random_vorticity(
        n, numbers("random", recipe["random"]), numbers("degrees", recipe.get("degrees"))
    )
