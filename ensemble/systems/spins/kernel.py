"""The compiled field of `Spins`, and the tables that it reads. No value, and no bond, is part of the code.

Each bond acts on both its ends. What acts on a row (packings/sites.py) is a list of links. A wide link adds
J·y for several lanes at once, from one load, with J = 0 in the other lanes. A narrow link serves one site.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...geometry.packings.sites import RowArithmetic, RowField, SpinRows
from ...geometry.packings.vectors import cross, dot
from ...simd.flow import Cell, loop
from ...simd.lanes import WORD, Number, Value, convert, known, sqrt
from ...simd.memory import Rows, Span
from ...stepping.context import Context
from ...stepping.kernel import Field, HalfPsi, Step

#: The constants open with these numbers, the stride of the rows' on-site terms, and where each table starts.
_DAMPING, _TEMPERATURE, _PRECESSION, _STRIDE = range(4)
_MASKS, _OWN, _FIELD, _TORQUE, _ORDER, _BOUNDS, _LINKS, _COUPLINGS = range(4, 12)
_HEADER = 16
_MOST_COLOURED = 2048  # rows. More do not stay in cache, and are faster in the order in which they lie
_SCHEDULED = -1  # in place of a size: the constants hold a schedule's values, and the inputs its position


class Source(NamedTuple):
    """A value, or for one that changes with time an example and its `place` among the inputs.

    A schedule per site may give all its values [time, site, 3], and the place of its position.
    """

    value: np.ndarray
    place: int | None


class Sources(NamedTuple):
    damping: Source
    temperature: Source
    field: Source
    torque: Source


class _Terms(NamedTuple):
    """What decides the code. A size is the numbers in one value, and a place is that of a `Source`."""

    exchange_size: int
    anisotropy_size: int
    field_size: int  # if it changes with time; otherwise it is one of the on-site terms
    torque_size: int  # 0 for none
    damping_place: int | None
    temperature_place: int | None
    field_place: int | None
    torque_place: int | None


def _applied(coupling: Sequence[Value], y: Sequence[Value], start: Sequence[Number]) -> list[Value]:
    """start + J y, for one number or the nine of a matrix."""
    if len(coupling) == 1:
        return [start[k] + coupling[0] * y[k] for k in range(3)]
    return [start[k] + dot(coupling[3 * k : 3 * k + 3], y) for k in range(3)]


def _by_row(step: Step, numbers: Rows, size: int, factor: Number) -> Callable[[Number], list[Value]]:
    """For each row, `factor` times one vector for all sites, or times those of numbers[site, component]."""
    arithmetic = step.arithmetic
    assert isinstance(arithmetic, RowArithmetic)
    if size == 3:
        vector = [factor * numbers[k] for k in range(3)]
        return lambda row: list(vector)
    arranged = step.state()
    arithmetic.arrange(arranged, numbers, factor)
    return functools.partial(arithmetic.read, arranged)


def _between(step: Step, values: Rows, position: Value, factor: Number) -> Callable[[Number], list[Value]]:
    """The same for a schedule at this position among its values, which are laid out as states are."""
    arithmetic, passed, arranged = step.arithmetic, convert(position, WORD), step.state()
    assert isinstance(arithmetic, RowArithmetic)
    packing, share = arithmetic.packing, position - passed
    before, after = ((values + (passed + k) * packing.size).view(packing.sites) for k in range(2))
    for row in loop(packing.rows):
        ends = [(before[3 * row + k], after[3 * row + k]) for k in range(3)]
        arithmetic.write(arranged, row, [factor * (first + share * (last - first)) for first, last in ends])
    return functools.partial(arithmetic.read, arranged)


def _half_psi(step: Step, context: Context, terms: _Terms) -> HalfPsi:
    arithmetic, constants, header = step.arithmetic, step.constants, step.constants.view(1, WORD)
    assert isinstance(arithmetic, RowArithmetic)
    sites, rows, stride = arithmetic.packing.sites, arithmetic.packing.rows, header[_STRIDE]
    exchange_size, anisotropy_size, half = terms.exchange_size, terms.anisotropy_size, 0.5 * context.dt
    masks, own, couplings = (constants + header[table] for table in (_MASKS, _OWN, _COUPLINGS))
    bounds, links = header + header[_BOUNDS], header + header[_LINKS]

    def source(place: int | None, constant: Number) -> Rows:
        return constants + constant if place is None else context.inputs + place

    def vectors(place: int | None, table: int, size: int, factor: Number) -> Callable[[Number], list[Value]]:
        if size == _SCHEDULED:
            return _between(step, constants + header[table], source(place, 0)[0], factor)
        return _by_row(step, source(place, header[table]), size, factor)

    rate, temperature = source(terms.damping_place, _DAMPING)[0], source(terms.temperature_place, _TEMPERATURE)[0]
    precession, damping = half * constants[_PRECESSION], half * rate
    amplitude = 0.5 * (sqrt(2.0 * rate) * sqrt(temperature))
    kicks: Callable[[Number], list[Number]] = (
        _by_row(step, context.dW, step.noises, amplitude) if step.noises else lambda row: [-0.0] * 3
    )
    if terms.field_place is not None:
        minus_field = vectors(terms.field_place, _FIELD, terms.field_size, -1.0)
    if terms.torque_size:
        torques = vectors(terms.torque_place, _TORQUE, terms.torque_size, half)

    def gradient(y: Rows, row: Number) -> list[Value]:
        on_site, spin = (own + row * stride).view(sites), arithmetic.read(y, row)
        start = [on_site[k] for k in range(3)] if terms.field_place is None else minus_field(row)
        twice_d = [on_site[3 + k] for k in range(anisotropy_size)]
        if anisotropy_size == 1:
            start[2] += twice_d[0] * spin[2]
        total = [
            Cell(part, arithmetic.width) for part in (_applied(twice_d, spin, start) if twice_d[1:] else start)
        ]

        def add(coupling: Sequence[Value], neighbour: Sequence[Value]) -> None:
            for cell, part in zip(total, _applied(coupling, neighbour, [c.value for c in total]), strict=True):
                cell.value = part

        for link in loop(bounds[2 * row], bounds[2 * row + 1], 2) if sites > 1 else ():
            wide, source = (couplings + links[link + 1]).view(sites), y + links[link]
            add([wide[k] for k in range(exchange_size)], [source[Span(k * sites, sites)] for k in range(3)])
        for link in loop(bounds[2 * row + 1], bounds[2 * row + 2], 2):
            place, source = links[link + 1], y + links[link]
            coupling = [couplings[(place >> 3) + k] for k in range(exchange_size)]
            neighbour = [source[k * sites] for k in range(3)]
            if sites == 1:
                add(coupling, neighbour)
            else:
                add([masks.view(sites)[place & 7]], _applied(coupling, neighbour, [-0.0] * 3))
        return [cell.value for cell in total]

    def parts(y: Rows, row: Number) -> tuple[list[Value], list[Value]]:
        g, kick = gradient(y, row), kicks(row)
        torque = torques(row) if terms.torque_size else [0.0] * 3
        return [kick[k] + precession * g[k] for k in range(3)], [damping * g[k] - torque[k] for k in range(3)]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        if known(mode):  # otherwise an iteration follows, which evaluates each row as it comes to it
            for row in loop(rows):
                rest, axis = parts(y, row)
                arithmetic.write(p, row, cross(axis, arithmetic.read(y, row), rest))

    arithmetic.field = RowField(parts, kicks, header + header[_ORDER])
    return half_psi


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, and each row's place among them. A lattice has few, which stay in the cache."""
    rows = np.ascontiguousarray(rows)
    whole = rows.view(np.int64 if rows.shape[1] == 1 else f"V{8 * rows.shape[1]}").ravel()
    changes = np.ones(len(rows), bool)  # runs of equal rows need not be sorted
    changes[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    _, first, places = np.unique(whole[changes], return_index=True, return_inverse=True)
    return rows[np.flatnonzero(changes)[first]], places[np.cumsum(changes) - 1]


def _both_ways(exchange: np.ndarray, bonds: int) -> tuple[np.ndarray, np.ndarray]:
    """A table of couplings whose first is zero, and the place in it of each bond's J, and then of each Jᵀ."""
    matrices = exchange.ndim > 1
    table, places = _distinct(exchange.reshape(-1, 9 if matrices else 1))
    places = 1 + np.broadcast_to(places, bonds)
    transposed = table.reshape(-1, 3, 3).swapaxes(1, 2).reshape(-1, 9) if matrices else table[:0]
    return np.vstack([np.zeros(table.shape[1]), table, transposed]), np.append(places, places + len(transposed))


def _links(packing: SpinRows, pairs: np.ndarray, exchange: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where each row's wide and narrow links begin; each link's source and coupling; and the couplings."""
    sites, size = packing.sites, packing.size
    table, kinds = _both_ways(exchange, len(pairs))
    source_lane, source_row = np.divmod(pairs[:, ::-1].T.ravel(), packing.rows)
    lane, row = np.divmod(pairs.T.ravel(), packing.rows)
    # Those that one load serves have the same row, and the same place at which that load would start.
    load = row * (size + sites) + 3 * sites * source_row + source_lane - lane + sites
    del source_lane, source_row, row
    order = np.argsort(load * sites + lane, kind="stable")
    load, lane, kinds = load[order], lane[order], kinds[order]
    row, start = load // (size + sites), load % (size + sites) - sites

    opens = np.diff(load, prepend=-1) != 0
    repeated = ~opens & (np.diff(lane, prepend=-1) == 0)  # a second bond between the same two sites
    group = np.cumsum(opens) - 1
    shared = np.bincount(group[~repeated])[group] > 1
    wide = shared & ~repeated & (start >= 0) & (start + 3 * sites <= size)
    heads, narrow = wide & opens, ~wide

    lanes = np.zeros((heads.sum(), sites), np.int64)
    lanes[np.cumsum(heads)[wide] - 1, lane[wide]] = kinds[wide]
    patterns, pattern = _distinct(lanes)
    wide_couplings = table[patterns].swapaxes(1, 2).ravel()
    used, kind = np.unique(kinds[narrow], return_inverse=True)

    sources = np.append(start[heads], (start + lane)[narrow])
    narrow_places = (len(wide_couplings) + kind * table.shape[1]) * 8 + lane[narrow]
    places = np.append(pattern * sites * table.shape[1], narrow_places)
    lists = np.append(2 * row[heads], 2 * row[narrow] + 1)
    bounds = np.append(0, 2 * np.cumsum(np.bincount(lists, minlength=2 * packing.rows)))
    links = np.stack([sources, places], axis=1)[np.argsort(lists, kind="stable")]
    return bounds, links, np.append(wide_couplings, table[used])


def _order(rows: int, pairs: np.ndarray) -> np.ndarray:
    """The rows, sorted by colours that differ across each bond. Each takes the first colour that is still free."""
    if rows > _MOST_COLOURED:
        return np.arange(rows)
    bonded, colours, (i, j) = np.zeros((rows, rows), bool), np.zeros(rows, np.int64), (pairs % rows).T
    bonded[i, j] = bonded[j, i] = True
    for row in range(rows):
        taken = set(colours[:row][bonded[row, :row]].tolist())
        colours[row] = min(set(range(len(taken) + 1)) - taken)
    return np.argsort(colours, kind="stable")


def _table(packing: SpinRows, vectors: np.ndarray) -> tuple[np.ndarray, int]:
    """A field or a torque as the constants hold it, and its size. A schedule's last value stands twice."""
    if vectors.ndim == 3:
        return packing.columns(np.concatenate([vectors, vectors[-1:]])), _SCHEDULED
    return vectors, vectors.size if vectors.ndim else 0


def lattice_field(
    packing: SpinRows,
    pairs: np.ndarray,
    exchange: np.ndarray,
    anisotropy: np.ndarray,
    precession: float,
    sources: Sources,
) -> Field:
    """`exchange` and `anisotropy` are numbers or matrices, with or without a leading axis."""
    twice_d = (anisotropy + anisotropy.swapaxes(-1, -2)).reshape(-1, 9) if anisotropy.ndim > 1 else 2 * anisotropy
    B = sources.field.value if sources.field.place is None else np.zeros(3)
    field, field_size = (np.zeros(0), 0) if sources.field.place is None else _table(packing, sources.field.value)
    torque, torque_size = _table(packing, sources.torque.value)
    parts = -B.reshape(-1, 3), twice_d.reshape(-1, 9 if anisotropy.ndim > 1 else 1)
    count = max(len(part) for part in parts)
    own = np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])
    stride = own.shape[1] * packing.sites * (count > 1)
    own = packing.arrange(own[None]) if count > 1 else np.repeat(own, packing.sites)

    tables = [
        np.eye(packing.sites),
        own,
        field,
        torque,
        _order(packing.rows, pairs),
        *_links(packing, pairs, exchange),
    ]
    starts = _HEADER + np.cumsum([0, *(-(-table.size // 8) * 8 for table in tables)])  # each on a cache line
    constants = np.zeros(starts[-1])
    constants[[_DAMPING, _TEMPERATURE, _PRECESSION]] = sources.damping.value, sources.temperature.value, precession
    constants.view(np.int64)[_STRIDE : _COUPLINGS + 1] = stride, *starts[:-1]
    for first, table in zip(starts, tables, strict=False):
        constants.view(table.dtype)[first : first + table.size] = table.ravel()
    sizes = 9 if exchange.ndim > 1 else 1, parts[1].shape[1], field_size, torque_size
    return Field(_half_psi, (_Terms(*sizes, *(source.place for source in sources)),), constants)
