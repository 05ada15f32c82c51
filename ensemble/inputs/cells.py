"""The lines of a table and their cells: numbers, labels, notes and comments."""

import csv
import re

from ..errors import InputError

Row = tuple[int, list[str]]  # line number and cells

_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789+-."}
LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", **_FULL_WIDTH})
_COMMENT = re.compile(r"""\s*(#(?![,;\t])|%|"?sep=|```)""", re.IGNORECASE)
# What a spreadsheet or R writes in place of a number: #DIV/0!, #N/A, ####, NA. It is neither comment nor header.
MISSING = re.compile(r"(#N/?[ADV]|#[A-Z/0¡¿]+[!?]|#{3,}(?=[,;\t])|[Nn]/?[Aa]|NULL|None)(?=$|[,;\s])")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not MISSING.match(line.strip())


def split(line: str, separator: str) -> list[str]:
    if ("#" in line or "%" in line) and re.match(r"\s*[-+(\d]", line):
        line = re.sub(r"(?<!\s)\s+[#%].*", "", line)
    if separator == " ":  # MATLAB writes a complex number as 1 + 2i
        line = re.sub(r"(?<=\d) ([+-]) (?=[\d.]\S*[ij]( |$))", r"\1", " ".join(line.split()))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def number(cell: str) -> complex | None:
    if len(cell) > 1000:
        return None
    if _PLAIN.fullmatch(cell):
        return float(cell)
    if re.fullmatch(r"\([^ij]*\)", cell):  # an accountant's minus, or not
        return None
    plain = cell.lower().lstrip("'").replace(",", ".", 2 if cell[-1:] in "ij)" else 1)
    plain = re.sub(r"\s*([+-])\s*", r"\1", re.sub(r"(?<=[\d.])i(?=\)?$)", "j", plain)).replace("+-", "-")
    try:
        return (
            complex(re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", plain))
            if plain not in ("j", "") and "_" not in plain
            else None
        )
    except ValueError:
        return None


def is_word(cell: str) -> bool:
    """Whether a cell is a label or a note. In the wrong code page a letter may look like any foreign sign."""
    first = cell[:1]
    if first == "#":
        return cell[1:2].isdigit()
    if first.isascii() and (not first.isalpha() or first not in "iInN"):  # inf and nan are numbers
        return first.isalpha()
    return number(cell) is None


def is_note(cell: str) -> bool:
    return not cell or (is_word(cell) and not MISSING.match(cell))


def is_title(cells: list[str]) -> bool:
    """A title may hold a number, but it is mostly words."""
    filled = [cell for cell in cells if cell]
    words = sum(number(cell) is None and any(c.isalpha() for c in cell) for cell in filled)
    return number(filled[0]) is None and 2 * words > len(filled)


def counts(cells: list[str]) -> bool:
    return any(cells == [str(k) for k in range(first, first + len(cells))] for first in (0, 1))


def require_clear_commas(body: list[Row]) -> None:
    cells = [(line, cell) for line, row in body for cell in row]
    if not (commas := [(line, cell) for line, cell in cells if "," in cell]):
        return
    line, cell = commas[0]
    if point := next((other for _, other in cells if "." in other), None):
        raise InputError(
            f"line {line}: {cell!r} is ambiguous, since {point!r} has a decimal point. Use one decimal sign."
        )
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", other) for _, other in commas):
        raise InputError(
            f"line {line}: the comma in {cell!r} is ambiguous: decimals or thousands? Save with decimal points."
        )
