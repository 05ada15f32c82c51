"""The files of a spin system: its bonds, and what is given per bond or per site."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from .columns import (
    AXES,
    counts_sites,
    data_columns,
    has_site_numbers,
    numbers_first,
    quoted,
    vectors,
    with_names_above,
    without_counter,
    without_numbers,
)
from .couplings import STEMS, coupling, may_name_argument, named_coupling
from .headers import are_placeholders, is_placeholder, meaning
from .limits import BONDS, SITES
from .ovf import is_ovf, vectors_by_site
from .sites import Sites, in_lattice_order
from .tables import Table, read_table

_ENDS = (("i", "j"), ("from", "to"), ("source", "target"), ("site1", "site2"), ("sitei", "sitej"), ("a", "b"))
_FIELD = ("b", "h", "field", "")


def read_bonds(path: Path) -> dict[str, np.ndarray]:
    """`bonds` (bonds, 2), and `exchange` (bonds,) or (bonds, 3, 3) if the table has columns for it."""
    return read_table(path, BONDS, "bonds", _bonds)


def read_coupling(key: str, path: Path, sites: Sites) -> np.ndarray:
    """The `exchange` or the `anisotropy`: a number or a 3×3 matrix, or one of these in each row."""

    def make(table: Table) -> tuple[np.ndarray, np.ndarray]:
        table = numbers_first(table)
        names = table.names or []
        if key == "exchange" and len(names) > 2 and _ends(names) and not are_placeholders(names):
            raise InputError(
                f'the header {quoted(names)} names the sites of bonds. Give this table as bonds = "{path.name}", '
                "without a lattice."
            )
        rows = without_numbers(table, sites=True)
        rows = in_lattice_order(rows, sites, STEMS[key], counts_sites(table)) if key == "anisotropy" else rows
        values = coupling(key, rows, counts_sites(table), key in sites.may_have_three)
        return values, values

    return read_table(path, BONDS if key == "exchange" else SITES, key, make)


def read_field(path: Path, sites: Sites) -> np.ndarray:
    """(3,), or (sites, 3)."""
    if is_ovf(path):
        fields = vectors_by_site(path, sites.sides)
        if len(fields) > 1:
            raise InputError(f"field is one vector for each site, but {path} holds {len(fields)} segments.")
        return fields[0]

    def make(table: Table) -> tuple[np.ndarray, np.ndarray]:
        numbered = counts_sites(numbers_first(table))
        table = in_lattice_order(data_columns(table, sites=True), sites, _FIELD, has_site_numbers(table))._replace(
            last_line=0
        )
        values, strengths = vectors(_whole_field(table, numbered), _FIELD)
        if strengths is not None:
            raise InputError(f"of the columns {quoted(table.names or ())}, keep those of the field's vector.")
        one = values.size == 3 and not numbered
        if not one and values.shape[1:] != (3,):
            raise InputError(f"a field has three columns, but this has the shape {values.shape}.")
        values = values.ravel() if one else values
        return values, values

    return read_table(path, SITES, "field", make)


def _whole_field(table: Table, numbered: bool) -> Table:
    """A lone column Bz is a field along z. Under a name like B, three rows are one vector."""
    if not table.names or len(table.names) > 1:
        return table
    name, text = meaning(table.names[0]), table.names[0]
    if name.role in AXES and name.stem in _FIELD and not is_placeholder(text):
        return table._replace(values=np.where(np.equal(AXES, name.role), table.values, 0), names=list(AXES))
    if numbered or name.role == "radius" or not (is_placeholder(text) or may_name_argument("field", text)):
        raise InputError(f"the column {text!r} gives no direction of a field. Name it Bx, By or Bz.")
    return table


def _bonds(table: Table) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    table = numbers_first(with_names_above(table))
    ends = _ends(table.names or [])
    if table.names and len(table.names) > 2 and 0 not in (ends or ()):
        table = without_numbers(table) if ends else without_counter(table)
        ends = _ends(table.names or [])
    names, values = table.names or [], table.values
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(f"bonds are rows of two sites i and j, not of the shape {values.shape}.")
    if ends is None and (values.shape[1] > 2 or any(meaning(name).role == "coupling" for name in names)):
        found = f"the header {quoted(names)}" if names else "no header"
        raise InputError(f"it has {values.shape[1]} columns and {found}. Name them i, j, and J or Jxx to Jzz.")
    ends = ends or [0, 1]
    pairs = values[:, ends]
    if (wrong := np.argwhere(~((pairs.real >= 0) & (pairs.real < 2**53) & (pairs == pairs.real.round())))).size:
        row, end = wrong[0]
        raise InputError(f"row {row + 1} names the site {pairs[row, end]:g}, but sites are whole numbers from 0.")
    found_bonds = {"bonds": pairs.real.astype(np.int64)}
    if rest := [k for k in range(values.shape[1]) if k not in ends]:
        found_bonds["exchange"] = named_coupling("exchange", values[:, rest], [names[k] for k in rest])
    return values, found_bonds


def _ends(names: list[str]) -> list[int] | None:
    exact = ["".join(filter(str.isalnum, name)) for name in names]
    for spelt in (exact, [name.lower() for name in exact]):  # j is a site, and J beside it the exchange
        for pair in _ENDS:
            if all(end in spelt for end in pair):
                return [spelt.index(end) for end in pair]
    return None
