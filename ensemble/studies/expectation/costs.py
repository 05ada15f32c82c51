"""What an expectation costs from each base level, and what a tolerance will take.

With samples in proportion to √(V/c), for a term's variance V and cost c a sample, a standard error ε
costs (Σ √(Vc))²/ε².
"""

import math
from typing import NamedTuple

import numpy as np

from .bias import JUDGES, weights
from .levels import Estimate

_SHARPNESS = 2.5  # the bias is judged to about so many times less than its goal
_AHEAD = 60  # levels


class Outlook(NamedTuple):
    steps: float
    seconds: float
    samples: float  # on the base level


def _by_base(base: np.ndarray, seconds: np.ndarray, efforts: np.ndarray, rate: float) -> np.ndarray:
    """The cost of ε = 1 from each base level, from the coarsest pair's to one beyond the finest pair.

    `base` is V[quantity], `seconds` the cost of a base sample on each level, and `efforts` √(Vc)[pair, quantity].
    Pairs that judge the bias count too, as far as the sum does not pay for them.
    """
    count, costs = len(efforts), []
    for level in range(count + 2):
        total = np.sqrt(base * seconds[level]) + efforts[level:].sum(axis=0)
        cost, carried = total**2, weights(rate, JUDGES, max(0, level - count))
        for pair, weight in zip(range(count - JUDGES, count - 1), carried, strict=False):
            needed = (_SHARPNESS * weight * efforts[pair]) ** 2
            cost += np.maximum(0, needed - (pair >= level) * total * efforts[pair])
        costs.append(cost.max())
    return np.array(costs)


def _base_seconds(now: Estimate, levels: int, step_seconds: float) -> np.ndarray:
    term = now.base_term
    steps = term.cost * 2.0 ** (now.pair_terms[0].level + np.arange(levels) - term.level)
    return term.seconds + (steps - term.cost) * step_seconds


def by_base(now: Estimate, order: int, step_seconds: float) -> np.ndarray:
    """The variance of a base sample is taken to be the same on every level."""
    seconds = _base_seconds(now, len(now.pair_terms) + 2, step_seconds)
    return _by_base(now.base.of_one[0], seconds, now.pairs.efforts, 2.0**-order)


def outlook(now: Estimate, goal: float, order: int, step_seconds: float, population: float) -> Outlook:
    """The work for a standard error and a bias of `goal`, if finer pairs go on as the last ones."""
    assert now.judged is not None
    excess = np.maximum(now.judged.least, now.judged.size / 2) / np.maximum(goal, now.rounding)
    more = math.ceil(min(_AHEAD, np.log2(np.maximum(1.5 * excess, 1)).max() / order))
    variance, last = now.pairs.of_one, now.pair_terms[-1]
    decay = np.clip(np.sqrt(variance[-1].max() / max(variance[-JUDGES].max(), 1e-300)), 4.0**-order, 1)
    ahead = np.arange(1.0, more + 1)
    variance = np.concatenate([variance, np.multiply.outer(decay**ahead, variance[-1])])
    steps = np.append([pair.cost for pair in now.pair_terms], last.cost * 2**ahead)
    seconds = np.append(now.pairs.seconds, last.seconds + last.cost * (2**ahead - 1) * step_seconds)

    base_seconds, efforts = _base_seconds(now, len(steps) + 2, step_seconds), np.sqrt(variance * seconds[:, None])
    costs = _by_base(now.base.of_one[0], base_seconds, efforts, 2.0**-order)
    level = int(costs.argmin())
    own = np.vstack([np.sqrt(now.base.of_one[0] * base_seconds[level]), efforts[level:]]).max(axis=1)
    shares = own / max(own.sum(), 1e-300) * costs[level] / goal / goal
    base_samples = min(population, shares[0] / base_seconds[level])
    samples = np.append(now.pairs.samples.sum(axis=1), np.full(more, now.pairs.samples[-1].sum().clip(max=128)))
    samples = samples.astype(float)
    samples[level:] = np.clip(shares[1:] / seconds[level:], samples[level:], population)
    base_steps = now.base_term.cost * 2.0 ** (now.pair_terms[0].level + level - now.base_term.level)
    return Outlook(
        base_samples * base_steps + samples @ steps,
        base_samples * base_seconds[level] + samples @ seconds,
        base_samples,
    )
