"""The figures that ladders have."""

import functools
import math

from ...studies.sweep.results import swept_dims
from ..kind import FigureKind
from ..sweep.figures import against_values
from . import ladders, work
from .tables import orders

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
        functools.partial(against_values, estimates=orders),
        lambda result: bool(swept_dims(result) and orders(result)),
        "Orders against the swept value",
        most_points=math.inf,
    ),
}
