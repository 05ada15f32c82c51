"""A stored flow as a GIF. Each frame is read, drawn and written in turn, so memory does not grow with them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import GifImagePlugin, Image

from ...errors import InputError
from ...storage.reading import open_result
from ...validation import checks
from ..drawing.canvas import Canvas
from ..drawing.style import our_settings, spaced
from . import flow, jets
from .selections import separate_runs

_FRAMES, _MILLISECONDS, _RUNS = 300, 80, 8


def animate(store: Path, out: Path | None, sample: int, field: str | None = None) -> str:
    """Write the GIF, by default beside the store, and say what was written. It shows one field, or all."""
    result = open_result(store)
    if not flow.is_flow(result):
        raise InputError(f"{store} holds no flow to animate: trajectories of zeitlin or sphere-flow, with states.")
    out = out or store.absolute().with_name(store.absolute().name.removesuffix(".zarr") + ".gif")
    if out.suffix.lower() != ".gif" or out.is_dir():
        raise InputError(f"an animation is a GIF, so --out must name a file that ends in .gif, not {out}.")
    if not out.parent.is_dir():
        raise InputError(f"there is no folder {out.parent} to write {out.name} in.")
    sample = checks.whole("sample", sample, 0, result.sizes["sample"] - 1)
    if field is not None:
        checks.choice("field", field, flow.field_names(result))
    partial = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        runs = separate_runs({"": result.isel(sample=[sample])})
        checks.whole("the number of runs in one animation", len(runs), 1, _RUNS)
        states = [
            (label, flow.finished_states(run, name))
            for label, run in runs.items()
            for name in flow.field_names(run)
            if field in (None, name)
        ]
        if len(states) > _RUNS:
            raise InputError(f"an animation has room for {_RUNS} maps, not {len(states)}. Pick one with --field.")
        with partial.open("wb") as file, our_settings():
            count = _write_gif(file, _frames(states))
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    return f"Wrote {out}: {count} of {max(len(saved) for _, saved in states)} saved states."


def _frames(runs: list[tuple[str, xr.DataArray]]) -> Iterator[Image.Image]:
    canvas = Canvas(Figure)
    rows = jets.rows(canvas, [(label, states.isel(time=spaced(len(states), 8))) for label, states in runs])
    surface = FigureCanvasAgg(canvas.figure)
    times = max((states for _, states in runs), key=len)["time"].values
    for time in times[spaced(len(times), _FRAMES)]:
        for row, (_, states) in zip(rows, runs, strict=True):
            row.show(states[int(np.abs(states["time"].values - time).argmin())].load())
        surface.draw()
        canvas.figure.set_layout_engine("none")  # the panels must not move with the title
        yield Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")


def _write_gif(file: BinaryIO, frames: Iterator[Image.Image]) -> int:
    """Pillow's `save` would gather all frames first."""
    count = 0
    for count, frame in enumerate(frames, 1):
        indexed = frame.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        if count == 1:
            file.writelines(GifImagePlugin.getheader(indexed.copy(), info={"loop": 0})[0])
        parts = GifImagePlugin.getdata(indexed, duration=_MILLISECONDS, include_color_table=True)
        file.writelines(parts)
        parts.clear()  # a class holds this list, which only the cycle collector would free
    file.write(b";")
    return count
