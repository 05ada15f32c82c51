"""What an expectation costs from each base level, and what a tolerance will take.

With samples in proportion to √(V/c), for a term's variance V and cost c a sample, a standard error ε
costs (Σ √(Vc))²/ε².
"""

import math
from typing import NamedTuple

import numpy as np

from ..estimation.strata import PILOT
from .bias import JUDGES, weights
from .levels import Estimate

_SHARPNESS = 3  # the bias is judged to about so many times less than its goal
_AHEAD = 60  # levels


class Outlook(NamedTuple):
    steps: float
    seconds: float
    samples: float  # on the base level, each path counted


def whole_cost(base: np.ndarray, efforts: np.ndarray, first: int, order: int) -> float:
    """The cost of ε = 1, from √(Vc) of a base[quantity] and of the pairs[pair, quantity] from `first` on.

    Pairs that judge the bias count too, as far as the sum does not pay for them.
    """
    total, count = base + efforts[first:].sum(axis=0), len(efforts)
    cost, carried = total**2, weights(2.0**-order, JUDGES, max(0, first - count))
    for pair, weight in zip(range(count - JUDGES, count - 1), carried, strict=False):
        cost += np.maximum(0, (_SHARPNESS * weight * efforts[pair]) ** 2 - (pair >= first) * total * efforts[pair])
    return float(cost.max())


def outlook(now: Estimate, goal: float, order: int, step_seconds: float, population: float) -> Outlook:
    """The work for a standard error and a bias of `goal`, if finer pairs go on as the last ones."""
    assert now.judged is not None
    excess = np.max([now.judged.least, now.judged.size / 2, now.hidden], axis=0) / np.maximum(goal, now.rounding)
    more = math.ceil(min(_AHEAD, np.log2(np.maximum(1.5 * excess, 1)).max() / order))
    variance, last = now.pairs.of_one, now.pair_terms[-1]
    decay = np.clip(np.sqrt(variance[-1].max() / max(variance[-JUDGES].max(), 1e-300)), 4.0**-order, 1)
    ahead = np.arange(1.0, more + 1)
    variance = np.concatenate([variance, np.multiply.outer(decay**ahead, variance[-1])])
    steps = np.append([pair.cost for pair in now.pair_terms], last.cost * 2**ahead)
    seconds = np.append(now.pairs.seconds, last.seconds + last.cost * (2**ahead - 1) * step_seconds)

    term, efforts = now.base_term, np.sqrt(variance * seconds[:, None])
    base_steps = term.cost * 2.0 ** (np.arange(len(steps) + 2) - now.first)
    base_seconds = term.seconds + (base_steps - term.cost) * step_seconds
    bases = np.sqrt(now.base.of_one * base_seconds[:, None])
    cost, first = min((whole_cost(base, efforts, first, order), first) for first, base in enumerate(bases))
    own = np.vstack([bases[first], efforts[first:]]).max(axis=1)
    shares = own / max(own.sum(), 1e-300) * cost / goal / goal
    base_samples = min(population, shares[0] / base_seconds[first])
    samples = np.append(now.pairs.samples.sum(axis=1), np.full(more, min(population, 2.0 * PILOT)))
    samples[first:] = np.clip(shares[1:] / seconds[first:], samples[first:], population)
    return Outlook(
        base_samples * base_steps[first] + samples @ steps,
        base_samples * base_seconds[first] + samples @ seconds,
        base_samples * term.paths,
    )
