"""The `initial` of a study file, and a flow's other fields: numbers, a file's name, or a recipe for a field."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import harmonics
from ..systems.base import System
from ..systems.sphere import functions
from ..systems.sphere.bumps import bump
from ..systems.vortices import MAX_VORTICES
from ..validation import checks
from . import netcdf
from .columns import (
    data_columns,
    has_site_numbers,
    matrix,
    quoted,
    require_no_lone_component,
    vectors,
    with_names_above,
    without_counter,
)
from .documents import find_file, require_known, slug_of
from .grids import Request, read_netcdf
from .limits import SITES, STARTS, Limit
from .numbers import numbers
from .ovf import directions, is_ovf, vectors_by_site
from .quantities import Purpose
from .quflow import MATRICES, read_quflow
from .schedules import read_schedule
from .sites import Sites, in_lattice_order, sites_of
from .tables import Table, read_table
from .winds import read_winds

_RECIPES = {
    "random": ("random", "degrees", "scale"),
    "harmonics": ("harmonics",),
    "bump": ("bump", "scale"),
    "quflow": ("quflow", "index", "group", "scaling"),
    "netcdf": ("netcdf", "variable", "index", "scale"),
    "winds": ("winds", "variable", "index", "scale", "radius"),
}
#: The arguments of a flow that hold fields, beside `initial`. Those in `_LISTS` hold any number of them.
FLOW_FIELDS, _LISTS = ("transport", "tracers", "topography", "source", "magnetic"), ("transport", "tracers")
_PURPOSES: dict[str, Purpose] = {"initial": "vorticity", "transport": "stream function"}
_COPIES = Limit(checks.MAX_COPIES, STARTS.numbers, f"{checks.MAX_COPIES:,} copies, {STARTS.numbers:,} numbers")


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
            require_no_lone_component(
                data_columns(table, sites=True) if self.sites else with_names_above(without_counter(table))
            )
        if not self.stems:
            return matrix(table), {}
        rows = data_columns(table, self.sites)
        if self.sites:
            rows = in_lattice_order(rows, sites, self.stems, has_site_numbers(table))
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
    return _SPINS if rows else _Form(_COPIES if len(shape) == 3 else MATRICES, spins=spins)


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
        return make(initial=_from_recipe("initial", recipe, folder, n, single=True))
    if not isinstance(initial, str):
        return make(initial=numbers("initial", initial))
    path, form = find_file("initial", folder, initial), _form(system)
    if _is_quflow(path, system):
        return make(initial=read_quflow(path))
    if form.spins and is_ovf(path):
        states = directions(vectors_by_site(path, sites.sides))
        if len(states) > 1:
            raise InputError(
                f"a system has one initial state, but {path} holds {len(states)} segments. As the study's own "
                "initial, they would be the starts of its samples."
            )
        return make(initial=states[0] if form.sites else states.squeeze())

    def from_table(table: Table) -> tuple[np.ndarray, System]:
        values, further = form.state(table, sites)
        faults = []
        # A single row or column is a vector, unless the system wants it as it stands.
        for shaped in (values.ravel(), values) if values.ndim == 2 and 1 in values.shape else (values,):
            try:
                accepted = make(initial=shaped, **further)
            except InputError as fault:
                faults.append(fault)
            else:
                return accepted.initial, accepted
        header = f" Its header is {quoted(table.names)}." if table.names else ""
        raise InputError(f"{faults[-1 if form.strengths or form.sites else 0]}{header}")

    return read_table(path, form.limit, "initial", from_table)


def starting_states(system: System, initial: str | dict[str, object], folder: Path) -> np.ndarray:
    """A study's own `initial`, (states, *state), from a recipe or a file: an array, rows of vectors, one state."""
    shape = system.initial.shape
    if isinstance(recipe := _as_recipe(initial), dict):
        n = shape[0] if getattr(system, "name", "") in _VORTICITIES else None
        matrices = _from_recipe("initial", recipe, folder, n)
        return matrices.reshape(-1, *matrices.shape[-2:])
    path, form = find_file("initial", folder, str(initial)), _form(system)
    if _is_quflow(path, system):
        return read_quflow(path)[None]
    sites = sites_of(vars(system) | {"initial": path.name})
    if form.spins and is_ovf(path):
        states = directions(vectors_by_site(path, sites.sides))
        if states[0].size != system.initial.size:
            spins = system.initial.size // 3
            raise InputError(f"{path} has {states.shape[1]:,} cells, but the system has {spins:,} spins.")
        return states.reshape(-1, *shape)

    def from_table(table: Table) -> tuple[np.ndarray, np.ndarray]:
        values, further = form.state(table, sites)
        for key, given in further.items():
            if not np.array_equal(given, getattr(system, key)):
                raise InputError(f"its {key} differ from the system's, which all samples share.")
        values = values[None] if values.shape == shape else values
        if values.shape[1:] != shape:
            raise InputError(f"states have the shape {shape}, but it holds an array of {values.shape}.")
        return values, values

    return read_table(path, STARTS, "initial", from_table)


def _is_quflow(path: Path, system: System | type[System]) -> bool:
    suffix = path.suffix.lower()
    return suffix in (".h5", ".hdf5", ".hdf") or (suffix == ".mat" and getattr(system, "name", "") in _VORTICITIES)


def flow_argument(key: str, value: object, folder: Path, n: int | None) -> object:
    """One of the `FLOW_FIELDS`, from recipes or files. A source may be a schedule of them."""
    if isinstance(value, dict) and value.keys() & {"times", "values"}:
        if key != "source":
            raise InputError(f"{key} cannot change with time, so it takes no schedule.")
        return read_schedule(key, value, lambda name, values: _fields(name, values, folder, n))
    found = _fields(key, value, folder, n, single=key not in _LISTS)
    if key not in _LISTS and len(found) != 1:
        raise InputError(f"{key} is one field, but {len(found)} are given.")
    return found if key in _LISTS else found[0]


def _fields(key: str, value: object, folder: Path, n: int | None, single: bool = False) -> list[np.ndarray]:
    """The matrices of one recipe or file, or of a list of them. A file may hold several."""
    found: list[np.ndarray] = []
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item := _as_recipe(item), dict):
            matrices = _from_recipe(key, item, folder, n, single)
        elif isinstance(item, str):
            matrices = read_table(find_file(key, folder, item), STARTS, key, lambda table: (matrix(table),) * 2)
        else:
            raise InputError(f"{key} holds files, or recipes like {{ harmonics = … }}, not {checks.shown(item)}.")
        if matrices.ndim < 2:
            raise InputError(f"{key} must hold matrices, but {item} holds {matrices.size:,} numbers in a row.")
        found += list(matrices.reshape(-1, *matrices.shape[-2:]))
    return found


def _as_recipe(value: object) -> object:
    is_netcdf = isinstance(value, str) and value.strip().lower().endswith(netcdf.SUFFIXES)
    return {"netcdf": value} if is_netcdf else value


def _from_recipe(
    key: str, recipe: dict[str, Any], folder: Path, n: int | None, single: bool = False
) -> np.ndarray:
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
        path = find_file(key, folder, str(recipe["netcdf"]))
        return read_netcdf(checks.whole("n", n, 2, checks.MAX_MATRIX), path, _request(key, recipe, single))
    if kinds[0] == "winds":
        return _from_winds(key, recipe, folder, checks.whole("n", n, 2, checks.MAX_MATRIX), single)
    if kinds[0] == "harmonics":
        return functions.from_harmonics(n, numbers("harmonics", recipe["harmonics"]))
    if kinds[0] == "bump":
        field = bump(n, numbers("bump", recipe["bump"]))
    else:
        seed, degrees = numbers("random", recipe["random"]), numbers("degrees", recipe.get("degrees"))
        field = functions.random_vorticity(n, seed, degrees)
    return checks.real("scale", numbers("scale", recipe["scale"])) * field if "scale" in recipe else field


def _request(key: str, recipe: dict[str, Any], single: bool) -> Request:
    index = recipe.get("index")
    if isinstance(index, dict):
        index = {dim: numbers(f"the index along {dim}", position) for dim, position in index.items()}
    return Request(
        variable=recipe.get("variable"),
        index=numbers("index", index),
        scale=numbers("scale", recipe.get("scale")),
        purpose=_PURPOSES.get(key),
        single=single,
    )


def _from_winds(key: str, recipe: dict[str, Any], folder: Path, n: int, single: bool) -> np.ndarray:
    """Their vorticity or, as `transport`, their stream function."""
    if key not in ("initial", "transport", "source"):
        raise InputError(f"{key} is no vorticity and no stream function, so it cannot be made from winds.")
    names = recipe["winds"] if isinstance(recipe["winds"], list) else [recipe["winds"]]
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise InputError(
            'winds must name a file that holds both, or two files as ["u.nc", "v.nc"], not '
            f"{checks.shown(recipe['winds'])}."
        )
    files = [find_file(key, folder, name) for name in names]
    radius, request = numbers("radius", recipe.get("radius")), _request(key, recipe, single)
    vorticity = read_winds(n, (files[0], files[-1]), recipe.get("variable"), radius, request)
    return harmonics.inverse_laplacian(vorticity.reshape(-1, n, n)) if key == "transport" else vorticity
