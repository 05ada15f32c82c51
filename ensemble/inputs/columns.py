"""From the columns of a table to vectors and matrices: a header is followed, or refused by name."""

import math
import re
import warnings
from collections.abc import Iterable

import numpy as np

from ..errors import EnsembleWarning, InputError
from ..validation import checks
from .headers import (
    ANGLES,
    SUMMARY,
    Name,
    angle_units,
    are_known,
    are_placeholders,
    is_placeholder,
    meaning,
    numbering,
    symbol_of,
    words_of,
)
from .tables import Table

AXES = ("x", "y", "z")
_POLAR, _AROUND = ANGLES[:3], ANGLES[3:]
_USUAL_UNIT = {"theta": "radians", "phi": "radians", "latitude": "degrees", "longitude": "degrees"}
_SITE_NUMBERS = re.compile(r"(site|spin|bond)s?(id|idx|index|no|nr|number)?")
_ROW_NUMBERS = re.compile(r"id|idx|index|no|nr|number|row|vortex")
_ADVICE = "Name the columns x, y, z, or theta, phi (in radians), or lat, lon (in degrees)."


def quoted(names: Iterable[str]) -> str:
    listed = [repr(name[:30]) for name in names]
    return ", ".join(listed[:12]) + (", …" if len(listed) > 12 else "")


def with_names_above(table: Table) -> Table:
    """The table with its names above the columns, if it had them in front of the rows."""
    labels = table.labels
    if not labels or len(labels) != len(table.values) or (table.names and are_known(table.names)):
        return table
    if not (are_known(labels) or (table.values.shape[1] == 1 and numbering(labels))):
        if len(labels) == 3 and table.values.shape[1] > 1:
            roles = [meaning(label).role for label in labels]
            turned = _are_unit(table.values.T).all() and not are_placeholders(labels)
            if turned or {*roles} & {*ANGLES} or len({*roles} & {*AXES}) > 1:
                _require_unit_rows(table, f"the labels {quoted(labels)} seem to name coordinates")
        return table
    if totals := [name for name in table.names or () if SUMMARY.search(name)]:
        raise InputError(f"the column {quoted(totals)} sums up the others. Remove it.")
    return table._replace(values=table.values.T, names=labels, labels=None, last_line=0)


def numbers_first(table: Table) -> Table:
    """With the column that numbers the rows, such as `site`, in front. A mere row index gives way to it."""
    names = table.names or []
    found = [k for k, name in enumerate(names) if _SITE_NUMBERS.fullmatch(symbol_of(name))]
    if not found and names and meaning(names[0]).role != "counter":
        found = [k for k, name in enumerate(names) if _ROW_NUMBERS.fullmatch(symbol_of(name))]
    if len(found) != 1 or found == [0]:
        return table
    is_end_of_bond = symbol_of(names[0]) in ("i", "sitei") and symbol_of(names[found[0]]).startswith("bond")
    first = 0 if is_end_of_bond or without_counter(table) is table else 1
    order = [*found, *(k for k in range(first, len(names)) if k not in found)]
    return table._replace(values=table.values[:, order], names=[names[k] for k in order])


def without_counter(table: Table, sites: bool = False) -> Table:
    """Without a first column that numbers the rows. The rows of `sites` are put in the order of their numbers."""
    names, values = table.names, table.values
    if (
        not names
        or len(names) < 2
        or meaning(names[0]).role != "counter"
        or (names[0] and are_placeholders(names))
    ):
        return table
    order = np.argsort(values[:, 0].real, kind="stable") if sites else slice(None)
    if values[order][0, 0] not in (0, 1) or (np.diff(values[order, 0]) != 1).any():
        return table
    return table._replace(values=values[order, 1:], names=names[1:])


def without_numbers(table: Table, sites: bool = False) -> Table:
    """As `without_counter`, but row numbers with a gap or a repeat are refused."""
    if (stripped := without_counter(table, sites)) is not table:
        return stripped
    names, values = table.names or [], table.values
    if len(names) < 2 or meaning(names[0]).role != "counter" or are_placeholders(names):
        return table
    numbers = values[:, 0].real
    indices = [name.lower() for name in names[:2]] == ["i", "j"] and len(names) > 2
    if indices or not np.isfinite(numbers).all() or (numbers % 1).any() or _are_vectors(values):
        return table
    found, counts = np.unique(numbers, return_counts=True)
    expected = (found[0] > 0) + np.arange(len(found))
    if found[0] < 0:
        fault = f"has the number {found[0]:.0f}"
    elif (counts > 1).any():
        fault = f"repeats the number {found[counts > 1][0]:.0f}"
    elif (found != expected).any():
        fault = f"lacks the number {expected[found != expected][0]}"
    else:
        fault = f"has the number {numbers[numbers != expected][0]:.0f} out of order"
    column = f"the column {names[0]!r}" if names[0] else "the first column"
    raise InputError(f"{column} {fault}. It must count the rows from 0 or 1, each once.")


def counts_sites(table: Table) -> bool:
    """Whether the first column says that each row is one site or bond."""
    names = table.names or []
    return (
        len(names) > 1
        and bool(re.match(r"\W*(site|spin|bond)s?(?![a-z])", names[0].lower()))
        and (meaning(names[0]).role == "counter")
    )


def data_columns(table: Table, sites: bool = False) -> Table:
    """With its names above the columns, and without row numbers."""
    return without_numbers(_in_usual_layout(table), sites)


def has_site_numbers(table: Table) -> bool:
    """Whether `data_columns` puts the rows in the order of a column such as `site`. A mere row index is none."""
    return counts_sites(numbers_first(table)) or counts_sites(_in_usual_layout(table))


def _in_usual_layout(table: Table) -> Table:
    return numbers_first(with_names_above(without_counter(numbers_first(table))))


def vectors(table: Table, stems: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows (x, y, z) of a table from `data_columns`, and the column of strengths if there is one.

    Of several triples such as x, y, z and Sx, Sy, Sz, the one whose stem comes first in `stems` counts.
    """
    names, values = table.names, table.values
    strengths = None
    if names and len(names) > 1 and not are_placeholders(names):
        values, strengths = _vectors_by_header(table, [meaning(name) for name in names], stems)
    if not (names and are_known(names)):
        _require_no_hidden_header(table)
    if table.last_line and values.shape[1] == 3 and np.isfinite(table.values).all():
        _require_no_total(values, table)
    return values, strengths


def require_no_lone_component(table: Table) -> None:
    """The rows of a column Sz are no components of one spin."""
    if not table.names or len(table.names) > 1 or is_placeholder(name := table.names[0]):
        return
    if (role := meaning(name).role) in (*ANGLES, *AXES, "radius"):
        part = "an angle" if role in ANGLES else "a length" if role == "radius" else "one component"
        raise InputError(f"the column {name!r} holds {part}, and has no partner. {_ADVICE}")


def _vectors_by_header(
    table: Table, names: list[Name], stems: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray | None]:
    values, texts = table.values, [name.text for name in names]
    if (order := _numbered_order(texts)) is not None and not any(name.role in ANGLES for name in names):
        return values[:, order], None
    column = {(name.role, name.stem): k for k, name in enumerate(names)}
    triples = [stem for role, stem in column if role == "x" and all((axis, stem) in column for axis in AXES)]
    angles = [next((k for k, n in enumerate(names) if n.role in roles), -1) for roles in (_POLAR, _AROUND)]
    if not triples and -1 in angles:
        misplaced = any(name.role in AXES and name.role != AXES[k % 3] for k, name in enumerate(names))
        if misplaced or any(name.role in ANGLES for name in names):
            raise InputError(f"the header {quoted(texts)} does not give a whole position. {_ADVICE}")
        _require_unit_rows(table, f"the header {quoted(texts)} is unknown")
        return values, None
    if values.dtype.kind == "c":
        raise InputError(f"the columns {quoted(texts)} must be real, but have an imaginary part.")

    known = [stem for stem in stems if stem in triples] or triples
    # Beside another vector, a bare x, y, z may be the place of a site.
    if len(triples) > 1 and (known[0] not in stems or (known[0] == "" and stems[0])):
        raise InputError(f"the header {quoted(texts)} gives several vectors. Keep one.")
    used = [column[axis, stem] for stem in triples for axis in AXES]
    radius, strength = column.get(("radius", "")), column.get(("strength", ""))
    if triples:
        own = [column[axis, known[0]] for axis in AXES]
        units = {names[k].unit for k in own}
        if len(units - {""}) > 1 or units & {"degrees", "radians"}:
            raise InputError(f"the columns {quoted(texts[k] for k in own)} need one and the same unit of length.")
        result = values[:, own]
        lengths = np.linalg.norm(result, axis=1)
        if -1 not in angles and np.allclose(_directions(table, names, angles) * lengths[:, None], result, 0, 1e-2):
            used += angles
        if radius is not None and np.allclose(values[:, radius], lengths, 1e-2):
            used.append(radius)
    else:
        result, used = _directions(table, names, angles), angles
        if radius is not None:
            result, used = result * values[:, [radius]], [*used, radius]
    if unused := [text for k, text in enumerate(texts) if k not in (*used, strength)]:
        raise InputError(
            f"the column {quoted(unused)} is unknown, given twice or at odds with the others. Remove or rename it."
        )
    return result, None if strength is None else values[:, strength]


def _directions(table: Table, names: list[Name], columns: list[int]) -> np.ndarray:
    pair, (polar, around) = [names[k] for k in columns], table.values[:, columns].T
    both = quoted(name.text for name in pair)
    if {note.upper() for note in table.notes} & {"S", "W", "SOUTH", "WEST"}:
        raise InputError(f"give {both} signs in place of a column that says south or west.")
    for name in pair:
        if name.unit not in ("", "degrees", "radians"):
            raise InputError(f"the unit of the column {name.text!r} is unknown. Write [deg] or [rad].")
    if not np.isfinite([polar, around]).all():
        raise InputError(f"the columns {both} must be finite.")
    said = {name.unit for name in pair if name.unit}
    usual = {_USUAL_UNIT[name.role] for name in pair if name.role in _USUAL_UNIT and not name.unit}
    if not said and (said := angle_units(table.preamble)):
        usual = set()
    elif not said and pair[0].role == "colatitude" and usual != {"radians"}:
        usual = {"degrees"} if polar.max() > 3.15 or np.abs(around).max() > 6.3 else set()
    first, second = (name.unit or _single_unit(said | usual, both) for name in pair)
    half_turn = 180 if first == "degrees" else math.pi
    low = -half_turn / 2 if pair[0].role == "latitude" else 0
    if (outside := polar[np.abs(polar - low - half_turn / 2) > 0.501 * half_turn]).size:
        raise InputError(
            f"the column {pair[0].text!r} holds {outside[0]:g}, but in {first} it runs from {low:g} to "
            f"{low + half_turn:g}. Name its unit, as in theta [deg], or call a latitude lat."
        )
    if not said and second == "radians" and np.abs(around).max() > 4 * math.pi:
        raise InputError(f"the column {pair[1].text!r} is too large for radians. Name its unit: [deg] or [rad].")
    if not said and first == "degrees" and np.abs(polar).max() < 1.58 and 0 < np.abs(around).max() < 6.3:
        message = f"{both} are read in degrees, but are small enough to be radians. Add [deg] or [rad] to them."
        warnings.warn(message, EnsembleWarning, stacklevel=2)
    (z, across), (x, y) = _cos_sin(polar, first), _cos_sin(around, second)
    z, across = (across, z) if pair[0].role == "latitude" else (z, across)
    return np.stack([across * x, across * y, z], axis=1) + 0.0


def _single_unit(units: set[str], columns: str) -> str:
    if len(units) != 1:
        raise InputError(f"the columns {columns} may be in degrees or in radians. Add [deg] or [rad] to each.")
    return next(iter(units))


def _cos_sin(angle: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import cosdg, sindg  # exact at right angles

    return (cosdg(angle), sindg(angle)) if unit == "degrees" else (np.cos(angle), np.sin(angle))


def _are_unit(rows: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.abs(np.linalg.norm(rows, axis=1) - 1) < 1e-2


def _are_vectors(rows: np.ndarray) -> bool:
    return rows.shape[1] == 3 and bool(_are_unit(rows).all())


def _require_unit_rows(table: Table, doubt: str) -> None:
    if not _are_vectors(table.values):
        raise InputError(f"{doubt}, and the rows are not unit vectors. {_ADVICE}")


def _require_no_hidden_header(table: Table) -> None:
    """A title or a comment may speak of the columns without naming them one by one."""
    for line in table.preamble.split("\n")[-100:] if table.values.shape[1:] == (3,) else ():
        roles = [name.role for name in words_of(line)]
        axes, angles = [role for role in roles if role in AXES], {*roles} & {*ANGLES}
        doubt = f"{line[:80]!r} seems to name the columns, but not one by one"
        if sorted(axes) == list(AXES) != axes:
            if len(roles) <= 6:
                raise InputError(f"{doubt}. {_ADVICE}")
            warnings.warn(f"{doubt}. They are read as x, y, z.", EnsembleWarning, stacklevel=2)
        elif len(axes) < 3 and (len(angles) > 1 or (len(roles) == 3 and (angles or roles[2] == "strength"))):
            _require_unit_rows(table, doubt)


def _require_no_total(rows: np.ndarray, table: Table) -> None:
    """A total may have no label, or one in another language."""
    if len(table.values) < 3:
        return
    total, last = table.values[:-1].sum(axis=0), table.values[-1]
    tolerance = 1e-3 * min(1, np.abs(table.values[:-1]).max())
    if not any(np.allclose(last, summary, 1e-3, tolerance) for summary in (total, total / (len(rows) - 1))):
        return
    doubt, unit = f"line {table.last_line} is the sum or the mean of the rows above it.", _are_unit(rows)
    # Whole numbers, as in (1, 1, 1), add up by chance.
    if unit[:-1].all() and not unit[-1] and (last.real % 1).any():
        raise InputError(f"{doubt} Remove it, or move it up if it is one of them.")
    if not unit[-1] and (table.values != last).any():
        warnings.warn(f"{doubt} It is read as one more of them.", EnsembleWarning, stacklevel=2)


def _numbered_order(names: list[str]) -> np.ndarray | None:
    numbers = numbering(names)
    if numbers is None or sorted(numbers) != list(range(min(numbers), min(numbers) + len(numbers))):
        return None
    return np.argsort(numbers)


def _order(names: list[str]) -> np.ndarray | None:
    roles = [meaning(name).role for name in names[:4]]
    return np.argsort(roles) if sorted(roles) == list(AXES) else _numbered_order(names)


def matrix(table: Table) -> np.ndarray:
    """A matrix, or its coordinates in one row or column, in the order that its header and labels give."""
    if table.names and table.values.shape[0] != table.values.shape[1]:
        table = without_counter(table)
    if table.values.ndim == 2 and table.values.shape[1] == 1:
        table = with_names_above(table)
    names, values = table.names, table.values
    square = values.ndim == 2 and len(values) == values.shape[1]
    if square and table.labels and len(table.labels) == len(values) and (rows := _order(table.labels)) is not None:
        values = values[rows] if names else values[rows][:, rows]
    if not names or len(names) == 1 or are_placeholders(names):
        return values
    if (order := _order(names)) is not None:
        return values[:, order]
    values = checks.array("initial", values, allow_complex=True)
    # Under any other header, a matrix shows by its symmetry that it is one.
    if not square or not np.allclose(values, -values.conj().T, 1e-6, 1e-6 * np.abs(values).max()):
        raise InputError(
            f"the header {quoted(names)} is unknown, and the rows are no skew-symmetric or skew-Hermitian matrix. "
            "Give the matrix, or its coordinates in their order without a header."
        )
    return values
