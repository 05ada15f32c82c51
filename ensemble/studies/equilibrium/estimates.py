"""Estimates with their errors, from the sums after the burn-in.

Each statistic is formed on each level, and then extrapolated to h = 0. Its standard error is that of the jackknife
over sets of independent paths, and so holds whatever ties the times or the levels of one path together.

Where there is a control, an entry whose exact mean is zero, each statistic is corrected by its regression on that.
"""

from typing import NamedTuple

import numpy as np

from .quantities import Quantities
from .steps import extrapolation
from .sums import TIMES, Columns

#: Terms of the second and third order may cancel in the estimate of the bias. So at the first steps it counts as
#: at least this share of the whole correction to the finest level.
_LEAST_SHARE = 1 / 16


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    #: The size of what the coarsest level adds to the extrapolation, and the standard error of that.
    bias: np.ndarray
    bias_error: np.ndarray
    #: Half the distance between the values of the even and the odd paths.
    discord: np.ndarray

    @classmethod
    def unknown(cls, *shape: int) -> "Estimate":
        return cls(*np.full((len(cls._fields), *shape), np.nan))


class Estimates(NamedTuple):
    """Over the entries. A complex number's variance is in its first entry, with 0 in the second."""

    mean: Estimate
    variance: Estimate
    correlation: Estimate  # [lag, entry]
    derived: Estimate  # [quantity]
    correlation_time: np.ndarray  # in steps h
    #: One less the correlation coefficient from one step h to the next.
    decorrelation: np.ndarray

    @classmethod
    def unknown(cls, quantities: Quantities, lags: int) -> "Estimates":
        each, derived = Estimate.unknown(quantities.count), Estimate.unknown(len(quantities.derived))
        return cls(each, each, Estimate.unknown(lags, quantities.count), derived, each.value, each.value)


class Estimator:
    def __init__(self, quantities: Quantities, columns: Columns, order: int) -> None:
        self._quantities, self._columns = quantities, columns
        self._weights = extrapolation(order)
        self._last_term = self._weights - extrapolation(order, levels=2)

    def __call__(self, sums: np.ndarray, halvings: int, independent: float, varies: np.ndarray) -> Estimates:
        """From sums[set, level, column], which hold at least so many independent states.

        An entry that `varies` by rounding alone has no correlation time.
        """
        quantities, total = self._quantities, sums.sum(axis=0)
        cases = np.concatenate([[total, sums[::2].sum(axis=0), sums[1::2].sum(axis=0)], total - sums])
        mean, variance, correlation = self._columns.moments(cases)
        mean += quantities.reference
        control = None if quantities.control is None else mean[..., quantities.control].copy()
        derived, variance = quantities.derive(mean, variance), self._of_whole_numbers(variance)
        means, variances, correlations, functions = (
            self._estimate(self._controlled(each, control), halvings)
            for each in (mean, variance, correlation, derived)
        )
        # An event that no path has met may still have about the chance 1/independent.
        means = means._replace(error=np.hypot(means.error, quantities.jumps / independent))
        long_run = self._of_whole_numbers(long_run_variance(self._columns, sums[:, -1]))
        times = np.where(self._of_whole_numbers(varies * 1.0) > 0, long_run / (2 * variance[0, -1]), np.nan)
        changes = self._of_whole_numbers(self._columns.squared_change(total[-1]))
        return Estimates(means, variances, correlations, functions, times, changes / (2 * variance[0, -1]))

    def _of_whole_numbers(self, variances: np.ndarray) -> np.ndarray:
        (real, imaginary), joined = self._quantities.pairs, variances.copy()
        joined[..., real] += joined[..., imaginary]
        joined[..., imaginary] = 0
        return joined

    def _controlled(self, values: np.ndarray, control: np.ndarray | None) -> np.ndarray:
        """values[case, level, …], less what goes with control[case, level]. Each case has its own slope, so the
        jackknife counts the slope's error too.
        """
        if control is None or not values.size:
            return values
        x = control[3:] @ self._weights
        y = np.einsum("l,cl...->c...", self._weights, values[3:] - values[:1])
        x, y = (x - x.mean()).reshape(-1, *[1] * (y.ndim - 1)), y - y.mean(axis=0)
        if not x.any():
            return values
        products, squares, more = x * y, x * x, len(x) / (len(x) - 1)
        without_one = (products.sum(axis=0) - more * products) / (squares.sum() - more * squares)
        slopes = np.concatenate([[products.sum(axis=0) / squares.sum()] * 3, without_one])
        return values - slopes[:, None] * control.reshape(*control.shape, *x.shape[1:])

    def _estimate(self, values: np.ndarray, halvings: int) -> Estimate:
        """From values[case, level, …]: for all paths, the even ones, the odd ones, and all but each set."""
        finest = values[:, -1]
        gaps = values - finest[:, None]  # so that what is the same on all levels stays exactly as it is
        correction, last_term = (np.einsum("l,cl...->c...", w, gaps) for w in (self._weights, self._last_term))
        value = finest + correction
        bias = np.maximum(np.abs(last_term[0]), np.abs(correction[0]) * _LEAST_SHARE / 4**halvings)
        return Estimate(
            value[0], _jackknife(value[3:]), bias, _jackknife(last_term[3:]), abs(value[1] - value[2]) / 2
        )


def _jackknife(values: np.ndarray) -> np.ndarray:
    return (values - values[:1]).std(axis=0) * np.sqrt(len(values) - 1)


def long_run_variance(columns: Columns, sums: np.ndarray) -> np.ndarray:
    """[entry]: the variance of one path's time average, times its length in steps h. From sums[set, column]."""
    gaps = columns.powers(sums)[0] - columns.powers(sums.sum(axis=0))[0]
    return np.einsum("s,se->e", sums[:, TIMES], gaps**2) / (len(sums) - 1)
