"""What the names of columns mean, and which of the lines above a table holds them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .cells import Row

_ROLES = {
    "theta": "theta θ th",
    "colatitude": "colatitude colat polar zenith",
    "latitude": "latitude lat breitengrad latitud 緯度 纬度 위도",
    "phi": "phi φ ph varphi",
    "longitude": "longitude lon long lng längengrad longitud 経度 经度 經度 경도",
    "azimuth": "azimuth azimuthal",
    "radius": "r radius norm length magnitude",
    "strength": "strength gamma γ circulation kappa κ vorticity stärke 強さ 強度 强度 循環 세기",
    "counter": "i id idx index n no nr number row vortex site spin bond name label unnamed 番号 编号 編號 번호",
    "coupling": "j exchange coupling d k anisotropy",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_FILLERS = {"angle", "initial", "vortex", "spin", "site", "of", "the", "in", "0", "co"}
ANGLES = ("theta", "colatitude", "latitude", "phi", "longitude", "azimuth")
_ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degree", "degrees", "degs", "°", "度", "도"), "degrees"),
    **dict.fromkeys(("rad", "radian", "radians", "rads"), "radians"),
}
_LENGTHS = ("m", "km", "cm", "mm", "nm", "μm")
_UNIT = re.compile(r"[\[({](.*?)[\])}]\s*$|[/,](.*)|(°.*)")
_UNITS_ROW = re.compile(rf"[\[(].*[\])]|-*|{'|'.join((*_ANGLE_UNITS, *_LENGTHS))}|\S+/\S+", re.IGNORECASE)
_WORD = re.compile(r"[^\s,;|:=\[\]()\"']+(?: ?(?:\[[^\]]*\]|\([^),]*\)|/ \S+|in (?:deg|rad)\w*))?")

_ASIAN_SUMMARIES = "合計 合计 総計 总计 總計 总和 平均 합계 평균"
# Labels of rows that sum up the others.
SUMMARY = re.compile(
    r"(?<![^\W_])((sub)?totals?|totale|totaal|sums?|summ[ae]|somm[ae]|suma|gesamt\w*|итого|mean|average|avg|median"
    r"|mittel(wert)?|durchschnitt|moyenne|promedio|centroid|std|stdev|min(imum)?|max(imum)?)(?!\w)"
    rf"|^[Σ∑]$|{_ASIAN_SUMMARIES.replace(' ', '|')}",
    re.IGNORECASE | re.MULTILINE,
)
# Words whose appearance shows that a file was decoded in the right code page.
NON_ASCII_WORDS = (
    *_ASIAN_SUMMARIES.split(),
    "Γ",
    "座標",
    "坐标",
    "좌표",
    *(word for word in (*_ROLE_OF, *_ANGLE_UNITS) if not word.isascii()),
)


class Name(NamedTuple):
    """`Sx [m]` has the role x, the stem s and the unit m. An unknown name has no role."""

    text: str
    role: str = ""
    stem: str = ""
    unit: str = ""


def meaning(text: str) -> Name:
    plain = unicodedata.normalize("NFKC", text[:100].replace("º", "°")).strip()
    plain = re.sub(r"_\{(\w+)\}", r"_\1", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain)).lower().strip("$")
    unit = ""
    if found := _UNIT.search(plain):
        plain, unit = plain[: found.start()], found[found.lastindex or 0].strip()
    words = re.findall(r"^[xyz](?![ -~])|[a-zß-ÿ]+|\d+|[^\W\d_a-z]+", plain)
    for k, word in enumerate(words):
        if k and not unit and (word in _ANGLE_UNITS or (word in _LENGTHS and k == len(words) - 1)):
            words, unit = words[:k], " ".join(words[k:])
            break
    unit = _ANGLE_UNITS.get(re.sub(r"^in |[\s_]*(north|east|\b[ne])$|\.$", "", unit), unit.strip("-"))
    if plain.strip() in ("", "#"):
        return Name(text, "counter" if plain.strip() or not unit else "")
    if plain.startswith("-"):
        return Name(text)
    telling = [word for word in words if word not in _FILLERS] or words[:1]
    if len(telling) == 1 and (role := _ROLE_OF.get(telling[0]) or _ROLE_OF.get(telling[0].removesuffix("s"))):
        return Name(text, "colatitude" if role == "latitude" and "co" in words else role, "", unit)
    parts = [re.fullmatch(r"([a-w]|pos|spin|coord|mag)?([xyz]{1,2})(pos|coord)?", word) for word in words]
    axes = [part for part in parts if part and not part[1]] or [part for part in parts if part]
    if len(axes) != 1:
        return Name(text, unit=unit)
    stem = "".join(word.replace(axes[0][2], "") if word == axes[0][0] else word for word in words)
    return Name(text, axes[0][2], stem, unit)


def symbol_of(text: str) -> str:
    """A name's letters and digits in lower case, without its unit: `J_ij [meV]` gives jij."""
    plain = unicodedata.normalize("NFKC", text[:100]).lower()
    bare = re.split(r"[\[(/,]| in |[ _](?:[mμu]?ev|m?ry|m?t|k)$", plain)[0]
    return "".join(filter(str.isalnum, bare))


def is_placeholder(name: str) -> bool:
    """Whether the name of a lone column says nothing of what it holds. R calls a vector x."""
    return bool(re.fullmatch(r"[ax]?|(v|x|var|col|column|val|values?|data|strengths?)?\d*", symbol_of(name)))


def angle_units(preamble: str) -> set[str]:
    """The units that a title gives to angles, as in "all in degrees" but not in "turned by 30 degrees"."""
    found = re.findall(
        r"(?:\bin |[\[(]|\b(?:units?|angles?)\W+(?!in ))([a-z]+|°)(?![a-z]| ?/| per| s)", preamble.lower()
    )
    return {_ANGLE_UNITS[word] for word in found if word in _ANGLE_UNITS}


def words_of(line: str) -> list[Name]:
    return [meaning(word) for word in _WORD.findall(line[:1000].strip().lstrip("#% "))]


def are_known(names: Sequence[str]) -> bool:
    """Whether most of these are names of columns, each of another."""
    meanings = [meaning(name) for name in names[:50] if name]
    known = {(name.role, name.stem) for name in meanings if name.role not in ("", "counter")}
    counters = sum(name.role == "counter" for name in meanings)
    return bool(known) and 2 * (len(known) + counters) > len(meanings)


def numbering(names: Sequence[str]) -> list[int] | None:
    """The numbers in names such as V1, V2, V3."""
    found = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name) for name in names]
    parts = [part for part in found if part]
    if len(parts) < len(names) or len({(part[1].lower(), part[3]) for part in parts}) > 1:
        return None
    return [int(part[2]) for part in parts]


def are_placeholders(names: Sequence[str]) -> bool:
    """Whether names only count the columns in order: a, b, c, or V1, V2, V3, or col_a, col_b, col_c."""
    if (numbers := numbering(names)) is not None:
        return numbers == sorted(set(numbers))
    lower = [name.lower() for name in names]
    if not all(lower):
        return not any(lower)
    if len({name[:-1] for name in lower}) > 1 or lower[0][-1:] == "x":
        return lower == ["first", "second", "third"] or lower == ["one", "two", "three"]
    return all(ord(name[-1]) == ord(lower[0][-1]) + k for k, name in enumerate(lower))


def find_header(
    above: list[Row], comments: list[tuple[int, str]], columns: range, cells: int, separator: str
) -> list[str] | None:
    """The names of the `columns` of numbers in rows of so many `cells`, from the rows or the comments above."""
    if len(above) > 1 and all(map(_UNITS_ROW.fullmatch, above[-1][1])) and are_known(above[-2][1]):
        (line, names), units = above[-2], [unit.strip("[]()") for unit in above[-1][1]]
        if len(names) == len(units):
            above = [(line, [f"{a} [{b}]" if b else a for a, b in zip(names, units, strict=True)])]
    fitting = [(line, _fitted(names, columns, cells)) for line, names in above]
    for _, fitted in reversed(fitting):
        if fitted and are_known(fitted):
            return fitted
    # Names need not be separated as the numbers are, nor stand alone in their line.
    lines = sorted([(line, ", ".join(names)) for line, names in above] + comments, reverse=True)[:100]
    for _, text in lines:
        if found := _names_within(text[:1000], columns, cells):
            return found
    last = fitting[-1][1] if fitting else None
    if above and not last:  # spaces may stand within names as well as between them
        last = _fitted(_WORD.findall(" ".join(above[-1][1])[:1000]), columns, cells) if above[-1][1][1:] else None
    # A title in a spreadsheet fills one cell, and one among spaces is a sentence.
    if not last or sum(map(bool, last)) < min(2, len(last) - (not last[0])) or not any(last):
        return None
    return None if separator == " " and re.fullmatch(r"[A-Z][a-z]+( [a-z]{2,})+", " ".join(above[-1][1])) else last


def _fitted(names: list[str], columns: range, cells: int) -> list[str] | None:
    while len(names) > cells and not names[-1]:
        names = names[:-1]
    candidates = [names]
    if len(names) == cells - 1 and (columns.start or len(names) > 1):  # R gives the column of labels no name
        candidates.append(["", *names])
    fitting = [
        candidate[columns.start : columns.stop]
        for candidate in candidates
        if columns.stop <= len(candidate) <= cells
    ]
    return max(fitting, key=_likeness, default=None)


def _likeness(names: list[str]) -> tuple[bool, int]:
    known = sum(meaning(name).role not in ("", "counter") for name in names[:50])
    return any(names) and are_placeholders(names), known


def _names_within(text: str, columns: range, cells: int) -> list[str] | None:
    text = text.strip().lstrip("#% ")
    for part in (text, text.partition(":")[2]):
        for words in ([word.strip() for word in re.split(r"[,;|\t]", part)], _WORD.findall(part)):
            names = words[columns.start : columns.stop] if len(words) == cells else words
            plain = len(names) == len(columns) and all(meaning(n).role and len(n.split()) < 4 for n in names)
            if plain and are_known(names):
                return names
    run: list[str] = []
    for word in [*_WORD.findall(text), "the end"]:
        if meaning(word).role not in ("", "counter"):
            run.append(word)
        elif len(run) == len(columns) > 1 and are_known(run):
            return run
        elif word != "and":
            run = []
    return None
