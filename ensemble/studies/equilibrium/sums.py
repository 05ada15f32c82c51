"""Sums over time along each path. They are all that is kept of a path, so memory does not grow with its length.

Sums are the columns of one array, so those of several paths or stretches of time are simply added.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from .quantities import Quantities

#: The first columns: the times observed, and those among them that are multiples of the lags' spacing.
TIMES, LAG_TIMES = 0, 1


class Moments(NamedTuple):
    """Of the entries less their reference."""

    mean: np.ndarray  # […, entry]
    variance: np.ndarray
    correlation: np.ndarray  # […, lag, entry]; the two entries of a complex number hold the parts of its own


class Columns:
    """After the counts come Σx, Σx² and the squared changes from step to step. With lags follow Σx(t − lag),
    Σx(t) x(t − lag), and for complex numbers Σx(t) y(t − lag), where y is the other part. `lags` counts the lag 0.
    """

    def __init__(self, quantities: Quantities, lags: int) -> None:
        self.lags, self._entries, self._pairs = lags, quantities.count, quantities.pairs
        self._kinds = 3 if len(self._pairs.real) else 2
        self._lagged = 2 + 3 * self._entries
        self.count = self._lagged + self._kinds * lags * self._entries
        self._other_part = np.arange(self._entries)
        self._other_part[self._pairs.real], self._other_part[self._pairs.imaginary] = self._pairs[::-1]

    def add_values(self, sums: np.ndarray, values: np.ndarray, before: np.ndarray) -> None:
        """To sums[path, level, column], not the lags, from values[entry, path, level, time].

        `before` is the value that precedes them.
        """
        sums[..., TIMES] += values.shape[-1]
        squares = (np.einsum("...t,...t->...", x, x) for x in (values, np.diff(values, prepend=before)))
        sums[..., 2 : self._lagged] += np.moveaxis(np.concatenate([values.sum(axis=-1), *squares]), 0, -1)

    def add_lagged(self, sums: np.ndarray, values: np.ndarray) -> None:
        """From values[entry, path, level, time] at the lags' spacing, of which lags − 1 were counted before."""
        new = values[..., self.lags - 1 :]
        count = new.shape[-1]
        running = np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], axis=-1)
        found = [running[..., count:] - running[..., : self.lags]]
        padded = scipy.fft.next_fast_len(values.shape[-1], real=True)  # `new` is shorter, so nothing wraps around
        earlier, later = scipy.fft.rfft(values, padded), scipy.fft.rfft(new, padded).conj()
        for partner in (earlier, earlier[self._other_part])[: self._kinds - 1]:
            found.append(scipy.fft.irfft(partner * later, padded)[..., : self.lags])
        sums[..., LAG_TIMES] += count
        by_lag = np.array(found)[..., ::-1].transpose(2, 3, 0, 4, 1)
        sums[..., self._lagged :] += by_lag.reshape(*sums.shape[:2], -1)

    def powers(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of x and of x², each […, entry]."""
        means = sums[..., 2 : 2 + 2 * self._entries] / sums[..., TIMES, None]
        return means[..., : self._entries], means[..., self._entries :]

    def squared_change(self, sums: np.ndarray) -> np.ndarray:
        """The mean of that in one step h, as […, entry]."""
        return sums[..., 2 + 2 * self._entries : self._lagged] / sums[..., TIMES, None]

    def moments(self, sums: np.ndarray) -> Moments:
        mean, square = self.powers(sums)
        shape = (*sums.shape[:-1], self._kinds, self.lags, self._entries)
        lagged = (sums[..., self._lagged :] / sums[..., LAG_TIMES, None]).reshape(shape)
        earlier, products, *crossed = np.moveaxis(lagged, -3, 0)
        later = earlier[..., :1, :]
        correlation = products - later * earlier
        if crossed:
            real, imaginary = self._pairs
            across = crossed[0] - later * earlier[..., self._other_part]
            correlation[..., real] += correlation[..., imaginary]
            correlation[..., imaginary] = across[..., imaginary] - across[..., real]
        return Moments(mean, np.maximum(square - mean**2, 0), correlation)
