"""The systematic error of a step, against the motion that it makes.

One step of length h is compared with several finer ones on the same Brownian path. A single step leaves no time
for chaos to part the two. What the noise alone does to their difference cancels between a path, its negative, and
its reverse, whose Lévy areas have the other sign. What is left is averaged over paths from the same state.

The motion of a step is its mean displacement, and its diffusion: the displacement's variance over twice the
state's size. The error is that of both, as a share of their sum.
"""

import math
from typing import NamedTuple

import numpy as np

from ..noise import streams
from ..noise.draws import normals
from ..stepping.carry import FAILED
from ..stepping.solver import Grid, on_grid
from .control import Control
from .path import Noise, follow
from .steppers import Stepper

#: So many finer steps hold the part 1 − 1/n of a first-order error, and 1 − 1/n² of one of second order.
_TO_THE_LIMIT = {4: 1.15, 2: 1.5}
# A step that moves so much further than the finer ones starts from a steady state. Its error is then held
# against the state itself, over the whole run.
_STEADY = 2.5
_SLOWEST = 1e-3  # a motion counts as at least this share of the state, over the whole run
_ROUNDING = 2e-14


class Effort(NamedTuple):
    """From each of so many `states` go so many `paths`, with so many `finer` steps in the place of one."""

    states: int
    paths: int
    finer: int

    def steps(self, stepper: Stepper) -> int:
        """With those that only fill up a group."""
        coarse, fine = (math.prod(stepper.shape(self.states * self.paths * n)) for n in _variants(stepper))
        return coarse + self.finer * fine


def _variants(stepper: Stepper) -> tuple[int, int]:
    """Of each path, with the whole step and with the finer ones."""
    return (4 if stepper.signed else 2, 4) if stepper.noises else (1, 1)


def _moves(
    stepper: Stepper, states: np.ndarray, grid: Grid, dW: np.ndarray, signs: np.ndarray, control: Control
) -> np.ndarray:
    """Displacements [variant, state, path, component] over the grid's last steps, or NaN where one fails.

    dW and signs are [variant, state, path, step, noise].
    """
    variants, count, paths, steps, noises = dW.shape
    which = np.broadcast_to(np.arange(count)[:, None], (variants, count, paths)).ravel()
    carry = stepper.start_at(states[which], stepper.system.sizes(states)[which])
    size, given = stepper.system.packing.size, (part.reshape(len(which), steps, noises) for part in (dW, signs))
    before = carry.values[:, 0, :size].copy()
    follow(stepper, grid, Noise(0, 0, 0, *given), carry, np.array([grid.steps - steps, grid.steps]), control)
    moves = np.where(carry.status(FAILED) > 0, np.nan, carry.values[:, 0, :size] - before)
    return moves.reshape(variants, count, paths, size)


def _square_of_mean(values: np.ndarray, good: np.ndarray) -> float:
    """Σ over states of |E value|², from values[state, path, component]. With several paths it is unbiased."""
    values, paths = np.where(good[..., None], values, 0), good.sum(axis=1)
    total, squares = (values.sum(axis=1) ** 2).sum(axis=1), (values**2).sum(axis=(1, 2))
    return max(
        0.0, float(np.where(paths > 1, (total - squares) / np.maximum(paths * (paths - 1), 1), total).sum())
    )


def relative_error(
    stepper: Stepper,
    states: np.ndarray,
    t: float,
    h: float,
    span: tuple[float, float],
    effort: Effort,
    control: Control,
) -> float:
    """Of a step of length h from these states, at about the time t of a run over this span. NaN if it fails.

    The step lies within the span, outside which a function of time need not be defined. Increments are not
    clipped: what clipping does is known without a trial.
    """
    (t_start, t_end), states, finer = span, states[: effort.states], effort.finer
    duration = t_end - t_start
    if h > duration:  # a single shortened step: the nearest length that lies on a grid from the time 0
        h = t_start / math.ceil(t_start / duration) if t_start else duration
    number = min(round(t / h), (on_grid(t_end, h) or math.floor(t_end / h)) - 1)
    shape = (2, len(states), effort.paths, finer, stepper.noises)
    z, eta = normals(0, streams.STEP_CHECK, range(1), math.prod(shape)).reshape(shape)
    dW, eta, whole = math.sqrt(h / finer) * z, np.sign(eta), math.sqrt(h / finer) * z.sum(axis=2, keepdims=True)
    reverse, eta_reverse, first = dW[:, :, ::-1], -eta[:, :, ::-1], eta[:, :, :1]
    coarse_variants, fine_variants = _variants(stepper)
    coarse = _moves(
        stepper,
        states,
        Grid(number + 1, h, h, math.inf),
        np.array([whole, -whole, whole, -whole])[:coarse_variants],
        np.array([first, first, -first, -first])[:coarse_variants],
        control,
    )
    fine = _moves(
        stepper,
        states,
        Grid((number + 1) * finer, h / finer, h / finer, math.inf),
        np.array([dW, -dW, reverse, -reverse])[:fine_variants],
        np.array([eta, eta, eta_reverse, eta_reverse])[:fine_variants],
        control,
    )
    good = np.isfinite(coarse).all(axis=(0, 3)) & np.isfinite(fine).all(axis=(0, 3))
    if good.mean() < 0.5:
        return math.nan
    start = stepper.system.pack(states)
    unit = max(np.abs(start).max(), np.abs(fine[:, good]).max()) or 1.0  # so that squares are doubles
    return _share(start / unit, coarse / unit, fine / unit, good, duration / h, stepper) * _TO_THE_LIMIT[finer]


def _share(
    start: np.ndarray, coarse: np.ndarray, fine: np.ndarray, good: np.ndarray, steps: float, stepper: Stepper
) -> float:
    """From displacements [variant, state, path, component], for a run of so many steps."""
    count = np.count_nonzero(good.any(axis=1))
    size = math.sqrt(np.mean(((start[:, None] + fine[0])[good] ** 2).sum(axis=1)))
    if not size:
        return 0.0

    def mean_motion(moves: np.ndarray) -> float:
        return math.sqrt(_square_of_mean(moves, good) / count)

    def diffusion(moves: np.ndarray) -> float:
        """Of the part that changes its sign with the noise."""
        odd = (moves[::2] - moves[1::2]).mean(axis=0)[good] / 2 if len(moves) > 1 else np.zeros((1, 1))
        return float((odd**2).sum(axis=1).mean()) / (2 * size)

    error = mean_motion(coarse.mean(axis=0) - fine.mean(axis=0)) + abs(diffusion(coarse) - diffusion(fine))
    motion = mean_motion(fine.mean(axis=0)) + diffusion(fine)
    if error <= max(_ROUNDING, 8 * stepper.solver.tolerance) * size:
        return 0.0
    return error / max(motion, (1.0 if error > _STEADY * motion else _SLOWEST) * size / steps)
