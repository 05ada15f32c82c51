"""How far a sample variance can be believed when rare samples carry it.

Arrays are [level, stratum] or [level, stratum, quantity]. Levels run from coarse to fine, and the first stratum
holds the ordinary samples.
"""

import numpy as np

HANDFUL = 10  # an error bar that rests on fewer samples is doubtful
_UNSEEN = 4  # events added to a count that is too small to trust, as in Agresti and Coull's interval
_NOTHING = 0.25  # the support of a variance of which nothing has been seen


def support(samples: np.ndarray | int, kurtosis: np.ndarray) -> np.ndarray:
    """samples / kurtosis = (Σd²)²/Σd⁴: in effect, how many samples carry the variance."""
    return np.divide(samples, kurtosis, out=np.full_like(kurtosis, np.inf), where=kurtosis > 0)


def joint_support(variance: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Welch's rule for a sum of independent parts, from Σ variance and the doubt Σ variance²/support."""
    return np.divide(variance**2, doubt, out=np.full_like(doubt, np.inf), where=doubt > 0)


def allowing_for_unseen(
    samples: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    kurtosis: np.ndarray,
    rough: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The variances of the means, widened where a `rough` quantity has shown too few events, and their support.

    `weights` bounds the weight of a sample, and is 0 where no event can occur. An event is taken to be as large
    as those seen on this level or the next coarser, failing that anywhere, and failing that `reach`.
    """
    n, weights = np.maximum(samples, 1.0)[..., None], weights[..., None]
    exposed = rough & (weights > 0)
    # Events only grow rarer on finer levels, however tame the samples there have been so far.
    # And on the next coarser level they are at most twice as common.
    expected = kurtosis.copy()
    expected[:, 0] = np.maximum.accumulate(kurtosis[:, 0])
    for level in range(len(expected) - 2, -1, -1):
        expected[level, 0] = np.maximum(expected[level, 0], expected[level + 1, 0] / 2)
    carried = np.where(exposed, np.where(kurtosis > 0, support(n, expected), _NOTHING), support(n, kurtosis))
    thin = exposed & (carried < HANDFUL)

    seen = np.nan_to_num(variance) * n * kurtosis / np.where(weights > 0, weights, np.inf) ** 2  # Σd⁴/Σd²
    squared = seen[:, 0].copy()
    # Before any level has shown its events, what little did vary says nothing of their size.
    coarser = np.where(seen.any(axis=(0, 1)), seen.max(axis=(0, 1)), reach**2)
    for level, own in enumerate(squared):
        coarser = squared[level] = np.where(thin[level, 0] | (own == 0), np.maximum(own, coarser), own)
    return variance + np.where(thin, _UNSEEN * squared[:, None] * (weights / n) ** 2, 0), carried
