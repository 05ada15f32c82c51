"""One self-contained HTML page for some results, with its figures beside it as PNG and PDF."""

import base64
import json
import re
from pathlib import Path
from typing import NamedTuple

import jinja2
import xarray as xr

from ..errors import InputError
from ..studies.sweep.descriptions import POINTS
from ..studies.sweep.results import point_count
from . import figures, summary
from .description import study_of
from .kind import Results
from .registry import is_sweep
from .table import Table, plain

_MARK = 'content="default-src'  # in every page of ours


class _Picture(NamedTuple):
    file: str
    png: str  # in base 64
    caption: str
    width: int  # in pixels


def page_path(out: Path) -> Path:
    """`out` is the page itself, or a folder for report.html. Someone else's page is not overwritten."""
    page = out if out.suffix.lower() in (".html", ".htm") else out / "report.html"
    if (page.parent / ".zgroup").exists():
        raise InputError(f"{page.parent} is a store; write the report somewhere else.")
    if page.is_file() and page.stat().st_size and _MARK not in page.read_text(errors="replace")[:1000]:
        raise InputError(f"{page} exists and is not one of our reports. Choose another --out.")
    return page


def write_report(
    results: Results,
    out: Path,
    title: str = "Stochastic Lie–Poisson studies",
    lead: Table | None = None,
    warning: str = "",
    comparisons: dict[str, list[str]] | None = None,
) -> Path:
    """`comparisons` names groups of ladders to draw together; by default all the ladders, if there are several."""
    page = page_path(out)
    folder = page.with_name(f"{page.stem}-figures")
    folder.mkdir(parents=True, exist_ok=True)
    files: set[str] = set()

    def drawn(name: str, kind: str, shown: Results) -> _Picture:
        file = figures.unique(re.sub(r"[^\w-]+", "-", f"{name[:80]}-{kind}").strip("-").lower(), files)
        files.add(file)
        figure = figures.draw(kind, shown)
        for ending in ("png", "pdf"):
            figures.save(figure, folder / f"{file}.{ending}")
        png = base64.b64encode((folder / f"{file}.png").read_bytes()).decode()
        caption = figures.figures_for(next(iter(shown.values())))[kind].caption
        return _Picture(file, png, caption, round(96 * figure.get_figwidth()))

    if comparisons is None:
        ladders = [name for name, result in results.items() if "ladder" in _kinds(result)]
        comparisons = {"Ladders compared": ladders} if len(ladders) > 1 else {}
    compared = {name for names in comparisons.values() for name in names}
    sections: list[dict[str, object]] = [
        {
            "name": name,
            "figures": [drawn(name, kind, {n: results[n] for n in names}) for kind in ("ladder", "cost")],
        }
        for name, names in comparisons.items()
    ]
    for name, result in results.items():
        kinds = [kind for kind in _kinds(result) if kind != "cost" or name not in compared]
        sections.append(
            {
                "name": name,
                "headline": summary.headline(result),
                "notes": summary.notes(result),
                "figures": [drawn(name, kind, {name: result}) for kind in kinds],
                "tables": summary.tables(result),
                "settings": _settings(result),
            }
        )
    template = jinja2.Template(
        Path(__file__).with_name("report.html").read_text(encoding="utf-8"), autoescape=True
    )
    page.write_text(
        template.render(title=title, lead=lead, warning=warning, sections=sections, plain=plain),
        "utf-8",
        "replace",
    )
    return page


def _kinds(result: xr.Dataset) -> list[str]:
    """Of many points, only the figures that sum them up; and none if no point has a result."""
    if is_sweep(result) and not result.attrs["samples_done"]:
        return []
    return [name for name, kind in figures.figures_for(result).items() if point_count(result) <= kind.most_points]


def _settings(result: xr.Dataset) -> Table:
    def text(value: object) -> str:
        if isinstance(value, dict) and "values" not in value:
            return "kept as a fingerprint"
        value = value["values"] if isinstance(value, dict) else value
        if isinstance(value, list) and len(value) > 16:
            return f"{', '.join(map(str, value[:6]))}, … ({len(value)} in all)"
        return ", ".join(map(str, value)) if isinstance(value, list) else str(value)

    tables = study_of(result) | {"versions": json.loads(result.attrs["versions"])}
    differing = tables.pop(POINTS, {})
    rows = [
        [f"{table}.{key}", "differs between points" if key in differing.get(table, ()) else text(value)]
        for table, keys in tables.items()
        for key, value in keys.items()
        if value is not None
    ]
    return Table(
        "", ["setting", "value"], rows + [["computed on", machine] for machine in result.attrs["machines"]]
    )
