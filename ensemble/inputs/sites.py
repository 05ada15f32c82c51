"""Which site a row of a table stands for, where its columns give the sites' positions."""

import itertools
import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import EnsembleWarning
from ..systems.spins.bonds import checked_bonds, checked_lattice
from .columns import AXES, quoted
from .headers import ANGLES, Name, meaning
from .tables import Table

_POSITIONS = ("pos", "position", "coord", "coordinate", "r", "i", "")  # stems, the plainest first


class Sites(NamedTuple):
    sides: tuple[int, ...] = ()  # of the lattice, if there is one
    order_is_shared: bool = False  # whether several arguments list its sites or bonds, and so must agree
    may_have_three: tuple[str, ...] = ("exchange", "anisotropy")  # those that may have three bonds or sites


def sites_of(arguments: Mapping[str, Any]) -> Sites:
    """From a system's arguments, among which files stand by their names."""
    if arguments.get("lattice") is None:
        bonds, initial = arguments.get("bonds"), arguments.get("initial")
        pairs = checked_bonds(bonds, None) if isinstance(bonds, list | np.ndarray) else np.zeros((3, 2))
        spins = len(initial) if isinstance(initial, list | np.ndarray) else max(3, pairs.max(initial=0) + 1)
        fits = {"exchange": len(pairs) == 3, "anisotropy": spins == 3}
        return Sites(may_have_three=tuple(key for key in fits if fits[key]))
    values = [arguments.get(key) for key in ("initial", "exchange", "anisotropy", "field")]
    lists = sum(isinstance(v, str) or (isinstance(v, list | np.ndarray) and len(v) > 3) for v in values)
    sides = checked_lattice(arguments["lattice"])
    return Sites(sides, lists > 1) if math.prod(sides) == 3 else Sites(sides, lists > 1, may_have_three=())


def in_lattice_order(table: Table, sites: Sites, stems: Collection[str], numbered: bool) -> Table:
    """Without the positions that stand beside values with one of these `stems`, and in the lattice's order.

    Rows that were `numbered` as sites keep that order.
    """
    names = [meaning(name) for name in table.names or ()]
    if not (columns := _positions(names, stems)):
        return table
    rest = [k for k in range(len(names)) if k not in columns]
    values = table.values[:, rest]
    if sites.sides and math.prod(sites.sides) == len(values):
        order = _lattice_order(table.values[:, columns].real, sites.sides)
        positions = f"the positions {quoted(names[k].text for k in columns)}"
        if order is None:
            message = f"{positions} do not form the lattice {sites.sides}, so the rows are taken in their order."
            warnings.warn(message, EnsembleWarning, stacklevel=2)
        elif numbered and (np.diff(order) < 0).any():
            message = (
                f"the rows follow their site numbers, but {positions} give another order on the lattice "
                f"{sites.sides}, where x varies slowest. Remove the site numbers to follow the positions."
            )
            warnings.warn(message, EnsembleWarning, stacklevel=2)
        elif (np.diff(order) < 0).any():
            values = values[order]
            if sites.order_is_shared:
                message = (
                    f"rows are reordered by {positions}, so that x varies slowest. "
                    "Values that are given per site or bond without positions must be in that order."
                )
                warnings.warn(message, EnsembleWarning, stacklevel=2)
    return table._replace(values=values, names=[names[k].text for k in rest])


def _positions(names: list[Name], stems: Collection[str]) -> list[int]:
    for stem in _POSITIONS:
        own = sorted((name.role, k) for k, name in enumerate(names) if name.role in AXES and name.stem == stem)
        columns = [k for _, k in own]
        rest = [name for k, name in enumerate(names) if k not in columns]
        if own and len(dict(own)) == len(own):
            angles = sum(name.role in ANGLES for name in rest) > 1
            return columns if angles or any(_has_stem(name, stems) for name in rest) else []
    return []


def _has_stem(name: Name, stems: Collection[str]) -> bool:
    return name.role == "coupling" or (name.role[:1] in AXES and name.stem in stems)


def _lattice_order(positions: np.ndarray, sides: tuple[int, ...]) -> np.ndarray | None:
    """The rows in C order, with x along the first side. Rows that run in that order by other axes stay."""
    if not np.isfinite(positions).all():
        return None
    ranks = []
    for column in positions.T:
        levels, which = np.unique(column, return_inverse=True)
        rank = np.cumsum(np.diff(levels, prepend=levels[0]) > 1e-6 * np.ptp(column))[which]
        ranks += [rank] if rank.any() else []
    shape, rows = [side for side in sides if side > 1], np.arange(len(positions))
    if not shape:
        return rows
    for turn, axes in enumerate(itertools.permutations(ranks)):
        if [rank.max() + 1 for rank in axes] == shape:
            site = np.ravel_multi_index(axes, shape)
            if np.array_equal(np.sort(site) if turn == 0 else site, rows):
                return np.argsort(site)
    return None
