"""The loop that the magnetisation of spins makes against a scheduled field."""

import numpy as np
import xarray as xr

from ...systems.time.schedule import Schedule
from ..description import study_of
from ..drawing.canvas import Canvas
from ..drawing.curves import colours
from ..drawing.style import dress, literal, spaced
from ..kind import Results
from .spins import count

_POINTS, _READ = 4000, 2**24  # times that are drawn, and numbers that may be read from a store
_STRAIGHT = 1e-3  # how far a field may leave its axis, relative to its largest value


def _field_along_axis(result: xr.Dataset) -> tuple[Schedule, np.ndarray] | None:
    """The strength and the axis of a uniform field that keeps to one axis, and is reversed."""
    field = study_of(result).get("system", {}).get("field")
    if not (isinstance(field, dict) and np.shape(field.get("values", ()))[1:] == (3,) and np.any(field["values"])):
        return None
    values = np.array(field["values"])
    largest = values[np.hypot.reduce(values, axis=1).argmax()]
    size = np.hypot.reduce(largest)
    axis = largest / size * np.sign(largest[np.abs(largest).argmax()])
    strength = values @ axis
    if (
        np.abs(values - np.outer(strength, axis)).max() > _STRAIGHT * size
        or not strength.min() < 0 < strength.max()
    ):
        return None
    return Schedule(field["times"], strength, field["kind"]), axis


def has_loop(result: xr.Dataset) -> bool:
    return count(result) > 0 and _field_along_axis(result) is not None


def loops(canvas: Canvas, results: Results) -> None:
    """The mean over the spins, and over as many paths as can be read quickly."""
    canvas.resize(6.0, 4.0)
    axes = canvas.panels(1, 1)[0]
    for k, (label, result) in enumerate(results.items()):
        if (found := _field_along_axis(result)) is None:
            continue
        (strength, axis), state = found, result["state"]
        each, time = 3 * count(result), state.dims[1]
        times = spaced(state.shape[1], int(np.clip(_READ // each, 100, _POINTS)))
        state = state.isel({"sample": slice(max(1, _READ // (each * len(times)))), time: times})
        along = np.ma.masked_invalid(state.values.mean(axis=2) @ axis).mean(axis=0).filled(np.nan)
        colour, dashes = colours(len(results))[k], ("-", "--", "-.", ":")[k % 4]
        axes.plot(
            strength(state[time].values),
            along,
            color=colour,
            linestyle=dashes,
            linewidth=1.1,
            label=literal(label),
        )
    dress(axes, "field $B$", "mean spin along the field")
    if len(results) > 1:
        canvas.legend(axes, 4)
