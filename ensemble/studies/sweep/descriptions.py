"""A sweep's description: that of its first point, its coordinates, and the settings in which points differ."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence

from ..base import SWEEP, Description
from .axes import Axis, Label

POINTS = "sweep_points"


def describe(axes: Sequence[Axis], points: Iterable[Description]) -> Description:
    """A setting that differs lists each of its values once, and which of them each point has; −1 for none."""
    first: Description = {}
    values: dict[tuple[str, str], dict[str, int]] = {}
    chosen: list[dict[tuple[str, str], int]] = []
    for description in points:
        first = first or description
        chosen.append({})
        for table, settings in description.items():
            for key, value in settings.items():
                known = values.setdefault((table, key), {})
                chosen[-1][table, key] = known.setdefault(json.dumps(value, allow_nan=False), len(known))
    differing: Description = {}
    for (table, key), known in values.items():
        if any(at := [point.get((table, key), -1) for point in chosen]):
            differing.setdefault(table, {})[key] = {"values": list(map(json.loads, known)), "at": at}
    return first | {SWEEP: {axis.key: list(axis.labels) for axis in axes}, POINTS: differing}


def point_descriptions(sweep: Description) -> Iterator[tuple[tuple[Label, ...], Description]]:
    """Each point's labels, and the description of its own study."""
    for number, labels in enumerate(itertools.product(*sweep[SWEEP].values())):
        point = {table: dict(settings) for table, settings in sweep.items() if table not in (SWEEP, POINTS)}
        for table, settings in sweep[POINTS].items():
            for key, setting in settings.items():
                if (at := setting["at"][number]) < 0:
                    point.get(table, {}).pop(key, None)
                else:
                    point.setdefault(table, {})[key] = setting["values"][at]
        yield labels, point
