"""The files of a spin system: its bonds, and what is given per bond or per site."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from .columns import quoted, upright, vectors, without_counter
from .headers import meaning, say_nothing
from .limits import Limit
from .tables import Table, read_table

MAX_SPINS, MAX_BONDS = 2**20, 3 * 2**20
SITES = Limit(MAX_SPINS, 10 * MAX_SPINS, f"{MAX_SPINS:,} spins")
BONDS = Limit(MAX_BONDS, 12 * MAX_BONDS, f"{MAX_BONDS:,} bonds")
_ENDS = (("i", "j"), ("from", "to"), ("source", "target"), ("site1", "site2"), ("sitei", "sitej"), ("a", "b"))
_ENTRIES = [row + column for row in "xyz" for column in "xyz"]


def read_bonds(path: Path) -> dict[str, np.ndarray]:
    """`bonds` (bonds, 2), and `exchange` (bonds,) or (bonds, 3, 3) if the table has columns for it."""
    return read_table(path, BONDS, "bonds", _bonds)


def read_coupling(key: str, path: Path) -> np.ndarray:
    """The `exchange` or the `anisotropy`: a number or a 3×3 matrix, or one of these in each row."""

    def make(table: Table) -> tuple[np.ndarray, np.ndarray]:
        values = _coupling(without_counter(table, sites=True))
        return values, values

    return read_table(path, BONDS if key == "exchange" else SITES, key, make)


def read_field(path: Path) -> np.ndarray:
    """(3,), or (sites, 3)."""

    def make(table: Table) -> tuple[np.ndarray, np.ndarray]:
        values, strengths = vectors(table._replace(last_line=0), ("b", "h", "field", ""), sites=True)
        if strengths is not None:
            raise InputError(f"of the columns {quoted(table.names or ())}, keep those of the field's vector.")
        if values.size != 3 and values.shape[1:] != (3,):
            raise InputError(f"a field has three columns, but this has the shape {values.shape}.")
        values = values.ravel() if values.size == 3 else values
        return values, values

    return read_table(path, SITES, "field", make)


def _bonds(table: Table) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    table = upright(table)
    ends = _ends(table.names or [])
    if table.names and len(table.names) > 2 and 0 not in (ends or ()):
        table = without_counter(table)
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
        found_bonds["exchange"] = _named_coupling(values[:, rest], [names[k] for k in rest])
    return values, found_bonds


def _ends(names: list[str]) -> list[int] | None:
    exact = ["".join(filter(str.isalnum, name)) for name in names]
    for plain in (exact, [name.lower() for name in exact]):  # j is a site, and J beside it the exchange
        for pair in _ENDS:
            if all(end in plain for end in pair):
                return [plain.index(end) for end in pair]
    return None


def _coupling(table: Table) -> np.ndarray:
    names, values = table.names, table.values
    if values.ndim != 2:
        return values
    if values.shape == (3, 3) and (not names or [meaning(name).role for name in names] == ["x", "y", "z"]):
        if table.labels and [meaning(label).role for label in table.labels] != ["x", "y", "z"]:
            raise InputError(f"the rows {quoted(table.labels)} of a 3×3 matrix must be x, y, z, in that order.")
        return values
    if names and len(names) > 1 and not say_nothing(names):
        values = _named_coupling(values, names)
    elif values.shape[1] in (1, 9):
        values = values[:, 0] if values.shape[1] == 1 else values.reshape(-1, 3, 3)
    elif values.shape != (3, 3):
        raise InputError(f"each row must hold one number or nine, not {values.shape[1]}.")
    return values[0] if len(values) == 1 else values


def _named_coupling(values: np.ndarray, names: list[str]) -> np.ndarray:
    meanings = [meaning(name) for name in names]
    roles = [name.role for name in meanings]
    if roles == ["coupling"] or [name.lower().replace("_", "") for name in names] == ["jij"]:
        return values[:, 0]
    alike = len({(name.stem, name.unit) for name in meanings}) == 1
    if not alike or sorted(roles) not in (_ENTRIES, _ENTRIES[::4]):
        raise InputError(
            f"the columns {quoted(names)} are neither one number J, nor the entries Jxx, Jxy, …, Jzz of a matrix, "
            "nor its diagonal, in one unit."
        )
    matrices = np.zeros((len(values), 9), values.dtype)
    matrices[:, [_ENTRIES.index(role) for role in roles]] = values
    return matrices.reshape(-1, 3, 3)
