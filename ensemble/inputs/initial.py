"""The `initial` of a study file, and a flow's `transport`: numbers, a file's name, or a recipe for a field."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..systems.base import System
from ..systems.sphere import functions
from ..systems.vortices import MAX_VORTICES
from ..validation import checks
from .columns import (
    has_site_numbers,
    matrix,
    plain,
    quoted,
    require_no_lone_part,
    upright,
    vectors,
    without_counter,
)
from .documents import find_file, require_known, slug_of
from .grids import read_netcdf
from .lattices import SITES
from .limits import Limit
from .numbers import numbers
from .quflow import MATRICES, read_quflow
from .sites import Sites, placed, sites_of
from .tables import Table, read_table

_RECIPES = {
    "random": ("random", "degrees"),
    "harmonics": ("harmonics",),
    "quflow": ("quflow", "index", "group", "scaling"),
    "netcdf": ("netcdf", "variable", "index", "scale"),
}
_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_STARTS = Limit(2**24, 2**26, f"{2**24:,} starting states, with {2**26:,} numbers in all")


class _Form(NamedTuple):
    """What a table holds for a system: a matrix, or vectors, whose columns may have these stems."""

    limit: Limit
    stems: tuple[str, ...] = ()
    strengths: bool = False
    sites: bool = False
    spins: bool = False

    def state(self, table: Table, sites: Sites) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The state, and the system's further arguments that the table gives."""
        if self.spins:
            require_no_lone_part(plain(table, sites=True) if self.sites else upright(without_counter(table)))
        if not self.stems:
            return matrix(table), {}
        rows = plain(table, self.sites)
        if self.sites:
            rows = placed(rows, sites, self.stems, has_site_numbers(table))
        values, strengths = vectors(rows, self.stems)
        if strengths is not None and not self.strengths:
            raise InputError(
                f"of {quoted(table.names or table.labels or ())}, only point vortices take a strength."
            )
        return values, {} if strengths is None else {"strengths": strengths}


_SPINS = _Form(SITES, ("s", "spin", "m", "mag", ""), sites=True, spins=True)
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
    spins = getattr(system, "algebra", "") == "spins"
    rows = len(shape) == 2 and shape[1] == 3 and (shape[0] != 3 or spins)
    return _SPINS if rows else _Form(MATRICES, spins=spins)


def with_initial(
    make: Callable[..., System],
    system: System | type[System],
    initial: object,
    folder: Path,
    n: int | None,
    sites: Sites,
) -> System:
    """make(initial=state, …), for the state that `initial` stands for. Files are found from `folder`."""
    if isinstance(recipe := _as_recipe(initial), dict):
        state = _from_recipe("initial", recipe, folder, n)
        if state.ndim > 2:
            raise InputError(f"initial is one field, but its file holds {len(state)}. Pick one with index.")
        return make(initial=state)
    if not isinstance(initial, str):
        return make(initial=numbers("initial", initial))
    path, form = find_file("initial", folder, initial), _form(system)
    if _is_quflow(path, system):
        return make(initial=read_quflow(path))

    def from_table(table: Table) -> tuple[np.ndarray, System]:
        values, further = form.state(table, sites)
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
    if path.suffix.lower() in _NETCDF and system.name in _VORTICITIES:
        return read_netcdf(len(system.initial), path, None).reshape(-1, *system.initial.shape)
    shape = system.initial.shape

    def from_table(table: Table) -> tuple[np.ndarray, np.ndarray]:
        values, further = _form(system).state(table, sites_of(vars(system) | {"initial": path.name}))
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


def stream_functions(transport: object, folder: Path, n: int | None) -> list[np.ndarray]:
    """The matrices that `transport` stands for: one recipe or file, or a list of them. A file may hold several."""
    found: list[np.ndarray] = []
    for item in transport if isinstance(transport, list) else [transport]:
        if isinstance(item := _as_recipe(item), dict):
            matrices = _from_recipe("transport", item, folder, n)
        elif isinstance(item, str):
            matrices = read_table(
                find_file("transport", folder, item), _STARTS, "transport", lambda table: (matrix(table),) * 2
            )
        else:
            raise InputError(
                f"transport holds files, or recipes like {{ harmonics = … }}, not {checks.shown(item)}."
            )
        found += list(matrices.reshape(-1, *matrices.shape[-2:]))
    return found


def _as_recipe(value: object) -> object:
    return {"netcdf": value} if isinstance(value, str) and value.strip().lower().endswith(_NETCDF) else value


def _from_recipe(key: str, recipe: dict[str, Any], folder: Path, n: int | None) -> np.ndarray:
    kinds = [kind for kind in _RECIPES if kind in recipe]
    require_known(recipe, _RECIPES[kinds[0]] if kinds else _RECIPES, f"in {key}")
    if not kinds:
        raise InputError(f"{key} is an empty table; give one of {', '.join(_RECIPES)}.")
    if kinds[0] == "quflow":
        index = numbers("index", recipe.get("index", -1))
        path = find_file(key, folder, str(recipe["quflow"]))
        scaling: Any = slug_of(str(recipe["scaling"])) if "scaling" in recipe else None
        return read_quflow(path, index, str(recipe.get("group", "/")), scaling=scaling)
    if n is None:
        raise InputError(
            f"{key} = {{ {kinds[0]} = … }} is a field for {' or '.join(_VORTICITIES)}, and needs n beside it."
        )
    if kinds[0] == "netcdf":
        n, path = checks.whole("n", n, 2, checks.MAX_MATRIX), find_file(key, folder, str(recipe["netcdf"]))
        scale = checks.real("scale", numbers("scale", recipe.get("scale", 1)))
        return scale * read_netcdf(n, path, recipe.get("variable"), numbers("index", recipe.get("index")))
    if kinds[0] == "harmonics":
        return functions.from_harmonics(n, numbers("harmonics", recipe["harmonics"]))
    return functions.random_vorticity(
        n, numbers("random", recipe["random"]), numbers("degrees", recipe.get("degrees"))
    )
