"""Every experiment of the paper, and each of its claims beside what was measured."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ..inputs.studies import load_study
from ..results.description import study_of
from ..results.digits import with_error
from ..results.report import page_path, write_report
from ..results.table import Table
from ..results.trajectories.tables import departure
from ..studies.base import Study
from ..studies.convergence.families import families
from ..studies.convergence.orders import Fit, fit_order, reference_remark

_SYSTEMS = {
    "rigid-body": "Rigid body",
    "manakov": "Manakov",
    "point-vortices": "Point vortices",
    "zeitlin": "Zeitlin–Euler",
}
_ROUNDING = 1e-12

#: Each experiment's preset, and how --quick reduces it.
EXPERIMENTS: dict[str, list[str]] = {
    "rigid-body-conservation": [],
    "manakov-conservation": [],
    "point-vortices-conservation": [],
    "zeitlin-conservation": ["t_end=5", "save_every=32", "save_states=10"],
    **{f"{system}-strong": [] for system in _SYSTEMS},
    "rigid-body-weak": ["samples=1e6"],
    "rigid-body-weak-multilevel": [],
    "manakov-weak-multilevel": [],
    "point-vortices-weak-multilevel": ["samples=16384"],
    "zeitlin-weak-multilevel": ["accuracy=0.1"],
}


def reproduce(folder: Path, quick: bool, run: Callable[[str, Study, Path], xr.Dataset]) -> tuple[Path, Table]:
    """Run what is not yet in `folder`, and write the report there. Reduced stores have names of their own."""
    page = page_path(folder / ("report-quick.html" if quick else "report.html"))
    results = {}
    for name, reductions in EXPERIMENTS.items():
        settings = reductions if quick else []
        store = folder / (f"{name}-quick.zarr" if settings else f"{name}.zarr")
        results[name] = run(name, load_study(name, settings), store)
    reduced = "; ".join(f"{name} ({', '.join(settings)})" for name, settings in EXPERIMENTS.items() if settings)
    table = Table("The paper's claims", ["experiment", "the paper", "measured", "verdict"], list(claims(results)))
    write_report(
        results,
        page,
        "Reproduction of Ephrati, Jansson, Lang and Luesink, arXiv:2408.16701",
        table,
        f"This is a quick run, reduced from the full experiments: {reduced}." if quick else "",
        {
            "Strong ladders": [f"{system}-strong" for system in _SYSTEMS],
            "Weak ladders": [f"{system}-weak-multilevel" for system in _SYSTEMS],
        },
    )
    return page, table


def _verdict(holds: bool) -> str:
    return "confirmed" if holds else "not confirmed"


def claims(results: dict[str, xr.Dataset]) -> Iterator[list[str]]:
    for system, title in _SYSTEMS.items():
        yield from _conservation(title, results[f"{system}-conservation"])
    for system, title in _SYSTEMS.items():
        ladder = results[f"{system}-strong"]
        fine = fit_order(ladder, ladder["level"].values[-4:])
        order, error = float(fine["strong_order"]), float(fine["strong_order_se"])
        whole = with_error(ladder["strong_order"], ladder["strong_order_se"])
        family = next(families(ladder, "strong"))
        measured = f"{whole}{reference_remark(family)}; {with_error(order, error)} on the four finest rungs"
        measured += reference_remark(family, family.levels >= family.levels[-4:][0])
        yield [
            f"{title}, {int(ladder['samples'])} samples",
            "strong order ½",
            measured,
            _verdict(0.45 <= order <= 0.58),
        ]
    plain = results["rigid-body-weak"]
    yield [f"Rigid body, {int(plain['samples']):,} samples", "suggests weak order 1", *_weak(plain)]
    for system, title in _SYSTEMS.items():
        claim = "weak order 1 in theory" + ("" if system == "rigid-body" else "; too costly to measure")
        yield [f"{title}, multilevel", claim, *_weak(results[f"{system}-weak-multilevel"])]


def _conservation(title: str, result: xr.Dataset) -> Iterator[list[str]]:
    name = f"{title}, {int(result['steps']):,} steps to t = {study_of(result)['trajectories']['t_end']:.4g}"
    drift = departure(result["spectrum_drift"])
    yield [
        name,
        "eigenvalues are kept to machine precision",
        f"largest departure {drift:.1e}",
        _verdict(drift <= _ROUNDING),
    ]
    for quantity, claim in (("enstrophy", "the enstrophy is kept"), ("energy", "the energy is not kept")):
        if quantity in result:
            change = departure(result[quantity]) / abs(float(result[quantity][0, 0]))
            kept = change <= _ROUNDING
            yield [
                "",
                claim,
                f"largest relative departure {change:.1e}",
                _verdict(kept == (quantity == "enstrophy")),
            ]


def _weak(result: xr.Dataset) -> list[str]:
    rungs = result.isel(observable=0)
    order, error = float(rungs["weak_order"]), float(rungs["weak_order_se"])
    resolved = f"{int(rungs['weak_resolved'].sum())} of {rungs.sizes['h']} rungs resolved"
    measured = f"order {with_error(order, error, missing='none')}; {resolved} in {int(result['steps']):.1e} steps"
    if math.isnan(order):
        return [measured, "no order can be fitted"]
    # Against a reference of the same method, an error of exactly first order goes like h − h_ref.
    h = np.exp(Fit.of(next(families(rungs, "weak"))).x)
    first = np.polyfit(np.log(h), np.log(h - 2.0 ** -study_of(result)["convergence"]["reference"]), 1)[0]
    if abs(order - first) <= 3 * error:
        return [measured, "consistent with order 1"]
    return [measured, f"{'steeper' if order > first else 'shallower'} than order 1 on these levels"]
