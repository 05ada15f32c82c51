"""From the columns of a table to an exchange or an anisotropy: numbers or 3×3 matrices."""

import re
import warnings

import numpy as np

from ..errors import EnsembleWarning, InputError
from .columns import AXES, quoted
from .headers import ANGLES, is_blank, meaning, say_nothing, symbol_of
from .tables import Table

_ENTRIES = [row + column for row in AXES for column in AXES]
_DIAGONAL = _ENTRIES[::4]
#: The letters that stand for each. In an exchange, Dx, Dy, Dz would be the antisymmetric part and no diagonal.
STEMS = {"exchange": ("j", "exchange", "coupling"), "anisotropy": ("d", "k", "anisotropy")}
_SYMBOLS = {
    "exchange": re.compile(r"(j|k|j(ij|nnn?|ex|iso|eff|bond|h))s?\d?|.*(exchange|coupling).*"),
    "anisotropy": re.compile(r"[dk]([sui]|eff)?\d?|mae|sia|.*anisotrop.*|couplings?"),
    "field": re.compile(r"(μ0|mu0)?[bh](0|ext|app)?|.*(field|zeeman).*"),
    "temperature": re.compile(r"(kb?)?t|temp|.*temperatur.*"),
    "damping": re.compile(r".*damping.*"),
    "initial": re.compile(r"initial"),
    "lattice": re.compile(r"lattice"),
}
_PART = re.compile(r".*(perp(endicular)?|par(a|allel)?)|dmi?")


def names_the_whole(key: str, text: str) -> bool:
    """Whether a lone column may hold `key`: its name is that of no component, and of no other argument."""
    role, symbol = meaning(text).role, symbol_of(text)
    if role[:1] in AXES or role in ANGLES or _PART.fullmatch(symbol):
        return False
    named = [argument for argument, symbols in _SYMBOLS.items() if symbols.fullmatch(symbol)]
    # Under site,value the rows 0,1 and 1,5 are two columns, and no numbers with a decimal comma.
    several = "," in text and not re.fullmatch(r"[^,]*, *([mµμu]?eV|m?Ry|m?T|K)", text.strip())
    return key in named or not (named or several)


def coupling(key: str, table: Table, numbered: bool, three: bool) -> np.ndarray:
    """One number or matrix, or one for each row. Rows that were `numbered` as sites or bonds are always that.

    `three` says whether the system may have exactly three of them.
    """
    names, values = table.names, table.values
    if values.ndim != 2:
        return values
    labels = [meaning(label).role for label in table.labels or ()]
    if values.shape == (3, 3) and not numbered and _heads_a_matrix(names, labels):
        if labels and labels != list(AXES):
            raise InputError(f"the rows {quoted(table.labels or ())} of a 3×3 matrix must be x, y, z, in order.")
        return values
    axes = [meaning(name).role for name in names or ()] == list(AXES)
    unclear = values.shape == (3, 3) and axes and not (numbered or labels)
    each = "bond" if key == "exchange" else "site"
    if unclear and not three:
        message = (
            f"the three rows under {quoted(names or ())} are read as one matrix, as they cannot be a diagonal for "
            f"each {each}. Name the columns x, y, z if that is meant."
        )
        warnings.warn(message, EnsembleWarning, stacklevel=2)
        return values
    if table.labels and len(labels) == len(values) and {*labels} <= {*AXES, *_ENTRIES}:
        if any(len(role) > 1 or meaning(label).stem for role, label in zip(labels, table.labels, strict=True)):
            names, values = table.labels, values.T
        elif key != "exchange" or values.shape[1] == 1 or labels != list(AXES[: len(labels)]):
            raise InputError(
                f"the rows {quoted(table.labels)} are neither a matrix of exchange for each axis in turn, nor "
                f"named as entries, such as {STEMS[key][0].upper()}xx."
            )
    lone = names and len(names) == 1 and (is_blank(names[0]) or names_the_whole(key, names[0]))
    if names and not lone and (len(names) == 1 or not say_nothing(names)):
        values = named_coupling(key, values, names)
    elif values.shape[1] in (1, 9):
        values = values[:, 0] if values.shape[1] == 1 else values.reshape(-1, 3, 3)
    else:
        raise InputError(f"each row must hold one number or nine, not {values.shape[1]}.")
    if unclear:
        diagonal = ", ".join(STEMS[key][0].upper() + entry for entry in _DIAGONAL)
        message = (
            f"the three rows under {quoted(names or ())} are read as a diagonal for each {each}, but could be one "
            f"matrix. Name the columns {diagonal} for diagonals, or x, y, z for one matrix."
        )
        warnings.warn(message, EnsembleWarning, stacklevel=2)
    return values[0] if len(values) == 1 and not numbered else values


def _heads_a_matrix(names: list[str] | None, labels: list[str]) -> bool:
    """Dx, Dy, Dz are a diagonal in each row, unless the rows are labelled as axes too."""
    if {*labels} == {*_DIAGONAL}:
        return False
    if not names or (say_nothing(names) and (not labels or {*labels} & {*AXES})):
        return True
    meanings = [meaning(name) for name in names]
    bare = not any(name.stem for name in meanings)
    return [name.role for name in meanings] == list(AXES) and (bare or bool({*labels} & {*AXES}))


def named_coupling(key: str, values: np.ndarray, names: list[str]) -> np.ndarray:
    """(rows,) or (rows, 3, 3)."""
    meanings = [meaning(name) for name in names]
    roles = [2 * name.role if name.role in AXES and name.stem in STEMS[key] else name.role for name in meanings]
    if len(names) == 1 and roles[0] in ("", "coupling") and _SYMBOLS[key].fullmatch(symbol_of(names[0])):
        return values[:, 0]
    if key == "anisotropy" and roles == ["zz"]:
        return values[:, 0]
    alike = len({(name.stem, name.unit) for name in meanings}) == 1
    if not alike or sorted(roles) not in (_ENTRIES, _DIAGONAL, *([entry] for entry in _DIAGONAL)):
        J = STEMS[key][0].upper()
        raise InputError(
            f"the header {quoted(names)} gives neither one number {J}, nor the entries {J}xx, {J}xy, …, {J}zz of "
            "a matrix, nor its diagonal or one entry of that, in one unit."
        )
    matrices = np.zeros((len(values), 9), values.dtype)
    matrices[:, [_ENTRIES.index(role) for role in roles]] = values
    return matrices.reshape(-1, 3, 3)
