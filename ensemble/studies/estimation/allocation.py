"""Where the multilevel estimator's next samples go. Arrays are [pair, stratum] or [pair, stratum, observable]."""

import numpy as np

_FUTILE = 0.1  # once the open strata hold this part of what the capped ones do, more samples gain nothing


def split(samples: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Twice each pair's samples, shared between its strata in proportion to their spread."""
    spread = np.sqrt(np.nan_to_num(variance) * samples[..., None])
    shares = (spread / np.maximum(spread.sum(axis=1, keepdims=True), 1e-300)).sum(axis=2)
    shares = np.where(shares.any(axis=1, keepdims=True), shares, samples)
    return 2 * samples.sum(axis=1, keepdims=True) * shares / shares.sum(axis=1, keepdims=True)


def demand(
    samples: np.ndarray,
    variance: np.ndarray,
    cost: np.ndarray,
    capped: np.ndarray,
    goals: dict[tuple[int, int], float],
    cautious: bool,
) -> np.ndarray:
    """The samples that bring rungs to their goals, {(first pair, observable): variance}, at the least cost.

    That is samples in proportion to √(variance / steps). `cautious` asks of one round no more than to halve
    a variance, which keeps those proportions when a rung near zero has a goal out of all reach.
    """
    wanted = samples.astype(float)
    for (first, observable), goal in goals.items():
        parts = np.nan_to_num(variance[first:, :, observable])
        fixed = parts[capped[first:]].sum()
        free = np.where(capped[first:, None], 0, parts)
        allowed = max(goal - fixed, _FUTILE * fixed if goal <= fixed else 0)
        if free.sum() <= allowed:
            continue
        allowed = max(0.95 * allowed, free.sum() / 2 if cautious else 1e-300)
        single = free * samples[first:]
        best = np.sqrt(single / cost[first:, None]) * np.sqrt(single * cost[first:, None]).sum() / allowed
        wanted[first:] = np.maximum(wanted[first:], best)
    return wanted
