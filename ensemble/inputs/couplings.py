"""From the columns of a table to an exchange or an anisotropy: numbers or 3×3 matrices."""

import re
import warnings

import numpy as np

from ..errors import EnsembleWarning, InputError
from .columns import AXES, quoted
from .headers import ANGLES, are_placeholders, is_placeholder, meaning, symbol_of, words_of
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
_PART = re.compile(r".*(perp(endicular)?|par(a|allel)?)")
_ANTISYMMETRIC = re.compile(r"d(ij|ji|\d\d|nnn?|ind|int|bulk|dm)s?\d?|[ij]?dm.*|.*(dmi|dzyal|moriya|antisym).*")
_ANTISYMMETRIC_ADVICE = (
    "the antisymmetric exchange d·(Sᵢ × Sⱼ), which no single number J can hold. Give the nine entries Jxx, Jxy, "
    "…, Jzz, with Jxy = −Jyx = dz, Jyz = −Jzy = dx and Jzx = −Jxz = dy."
)


def may_name_argument(key: str, text: str) -> bool:
    """Whether a lone column may hold `key`: its name is that of no component, and of no other argument."""
    role, symbol = meaning(text).role, symbol_of(text)
    if role[:1] in AXES or role in ANGLES or _PART.fullmatch(symbol) or _ANTISYMMETRIC.fullmatch(symbol):
        return False
    named = [argument for argument, symbols in _SYMBOLS.items() if symbols.fullmatch(symbol)]
    # Under site,value the rows 0,1 and 1,5 are two columns, and no numbers with a decimal comma.
    several = "," in text and not re.fullmatch(r"[^,]*, *([mµμu]?eV|m?Ry|m?T|K)", text.strip())
    return key in named or not (named or several)


def coupling(key: str, table: Table, numbered: bool, may_have_three: bool) -> np.ndarray:
    """One number or matrix, or one for each row. Rows that were `numbered` as sites or bonds are always that.

    `may_have_three` says whether the system may have exactly three of them.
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
    if unclear and not may_have_three:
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
    lone = names and len(names) == 1 and (is_placeholder(names[0]) or may_name_argument(key, names[0]))
    if names and not lone and (len(names) == 1 or not are_placeholders(names)):
        if key == "anisotropy":
            _point_out_axes(values, names)
        values = named_coupling(key, values, names)
    elif values.shape[1] in (1, 9):
        if key == "exchange" and not names and values.shape[1] == 1:
            _require_symmetric_title(table.preamble)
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


def _require_symmetric(names: list[str]) -> None:
    if found := [name for name in names if _ANTISYMMETRIC.fullmatch(symbol_of(name))]:
        raise InputError(f"{quoted(found)} stands for {_ANTISYMMETRIC_ADVICE}")


def _require_symmetric_title(preamble: str) -> None:
    """A comment or a title above a bare column may be its name, or only a remark."""
    title = preamble.rpartition("\n")[2].lstrip("#% ").strip()
    words = [word.text for word in words_of(title)]
    if len(words) == 1:
        _require_symmetric(words)
    elif _ANTISYMMETRIC.fullmatch(symbol_of(title)):
        message = f"the column is read as J, but {title[:80]!r} may mean {_ANTISYMMETRIC_ADVICE}"
        warnings.warn(message, EnsembleWarning, stacklevel=2)


def _point_out_axes(values: np.ndarray, names: list[str]) -> None:
    """In Spirit's tables, Kx, Ky, Kz is the direction of an easy axis. Sites without one have zeros."""
    meanings = [meaning(name) for name in names]
    if sorted(name.role for name in meanings) != list(AXES) or meanings[0].stem not in STEMS["anisotropy"]:
        return
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(values[values.any(axis=1)], axis=1)
    if len(lengths) and (np.abs(lengths - 1) < 1e-2).all():
        message = (
            f"the rows under {quoted(names)} are read as diagonals of a matrix, but they are unit vectors, like "
            "the axes in Spirit's tables. For an easy axis n of the strength K, give the nine entries Kxx, Kxy, "
            "…, Kzz of −K n nᵀ. For diagonals, name the columns Kxx, Kyy, Kzz."
        )
        warnings.warn(message, EnsembleWarning, stacklevel=2)


def _heads_a_matrix(names: list[str] | None, labels: list[str]) -> bool:
    """Dx, Dy, Dz are a diagonal in each row, unless the rows are labelled as axes too."""
    if {*labels} == {*_DIAGONAL}:
        return False
    if not names or (are_placeholders(names) and (not labels or {*labels} & {*AXES})):
        return True
    meanings = [meaning(name) for name in names]
    bare = not any(name.stem for name in meanings)
    return [name.role for name in meanings] == list(AXES) and (bare or bool({*labels} & {*AXES}))


def named_coupling(key: str, values: np.ndarray, names: list[str]) -> np.ndarray:
    """(rows,) or (rows, 3, 3)."""
    if key == "exchange":
        _require_symmetric(names)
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
