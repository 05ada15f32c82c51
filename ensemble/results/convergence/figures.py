"""The figures that ladders have."""

import math

from ...studies.convergence.orders import reference_rises
from ...studies.sweep.results import swept_dims
from ..drawing.canvas import Canvas
from ..drawing.style import BARS
from ..kind import FigureKind, Results
from ..sweep.figures import against_values
from . import ladders, work
from .tables import orders


def _orders(canvas: Canvas, results: Results) -> None:
    rise = max((float(r.max()) for r in map(reference_rises, results.values()) if r is not None), default=0)
    caveat = f"\na close reference adds up to {rise:.2f} to the strong order" if rise else ""
    against_values(canvas, results, orders, bars=BARS + caveat)


FIGURES = {
    "work": FigureKind(
        work.work,
        work.compares_schemes,
        "Errors and drift against the work of a path",
        most_points=40,
        on_request=work.has_costs,
    ),
    "ladder": FigureKind(ladders.ladder, ladders.is_ladder, "Errors against the step size"),
    "cost": FigureKind(ladders.cost, ladders.is_ladder, "Errors against the cost of a path"),
    "orders": FigureKind(
        _orders,
        lambda result: bool(swept_dims(result) and orders(result)),
        "Orders against the swept value",
        most_points=math.inf,
    ),
}
