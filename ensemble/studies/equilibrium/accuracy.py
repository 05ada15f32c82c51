"""Estimates against their tolerances: whether they are met, and if not, whether by the sampling or by the step."""

import math

import numpy as np

from .estimates import Estimate, Estimates
from .quantities import Quantities
from .settling import critical_ratio

#: The most of a tolerance that the standard error may take, and that the bias may. Their squares add up.
_ERROR_SHARE, _BIAS_SHARE = 0.85, 0.75
_FALSE_ALARMS = 0.01  # the chance that noise is taken for a bias
_LEAST_GROWTH = 1.08
_RESOLVED = 0.35  # 1 − cos θ, for a signal that precesses by θ in a step
_ROUNDING = 1e-14


class Accuracy:
    def __init__(
        self, quantities: Quantities, found: Estimates, tolerances: np.ndarray, sets: int, varies: np.ndarray
    ) -> None:
        self._quantities, self._found, self._sets, self._varies = quantities, found, sets, varies
        self._tolerances, self._places = tolerances, np.flatnonzero(np.isfinite(tolerances))
        both = zip(found.mean, found.derived, strict=True)
        joined = (np.concatenate([self._moduli(np.abs(mean)), np.abs(derived)]) for mean, derived in both)
        #: Of those that have a tolerance, and in its units.
        self._relative = Estimate(*((part / tolerances)[self._places] for part in joined))

    def _moduli(self, sizes: np.ndarray) -> np.ndarray:
        """A tolerance holds for a complex number as a whole, so both its entries get its size."""
        (real, imaginary), moduli = self._quantities.pairs, sizes.copy()
        moduli[..., real] = moduli[..., imaginary] = np.hypot(sizes[..., real], sizes[..., imaginary])
        return moduli

    @property
    def shortfall(self) -> float:
        """The largest error, in tolerances."""
        return float(np.nan_to_num(np.hypot(self._relative.error, self._relative.bias), nan=math.inf).max())

    @property
    def met(self) -> bool:
        return bool(self.shortfall <= 1 and self._relative.error.max() <= _ERROR_SHARE)

    def out_of_reach(self) -> str | None:
        own = self._relative
        if (undefined := ~np.isfinite(own.value + own.error + own.bias)).any():
            return f"{self._quantities.label(self._places[undefined.argmax()])} is not finite at these means"
        if (rounded := _ROUNDING * own.value > 1).any():
            label = self._quantities.label(self._places[rounded.argmax()])
            return f"the tolerance is below the rounding error of {label}"
        return None

    @property
    def more_work(self) -> float:
        """The factor by which the samples must grow, if the steps stay."""
        own = self._relative
        bias = np.sqrt(np.clip(own.bias**2 - (2 * own.bias_error) ** 2, 0, _BIAS_SHARE**2))
        allowed = np.minimum(_ERROR_SHARE**2, 1 - bias**2)
        # A bias that is too large, but not yet clearly, takes a good deal more to be sure of.
        least = 1.5 if own.bias.max() > _BIAS_SHARE else 1.0
        return _LEAST_GROWTH * max(least, float((own.error**2 / allowed).max()))

    @property
    def too_quick(self) -> bool:
        """Whether an entry changes so much between two steps h that its correlation time is off by over 7%."""
        quick = (self._found.decorrelation > _RESOLVED) & (self._found.correlation_time < 1)
        return bool(quick[: self._quantities.observed.count].any())

    def halvings(self, order: int) -> int:
        """Of the steps, to remove a bias that is clearly too large; 0 if there is none."""
        found = self._found
        excess = self._excess(self._relative, np.array(_BIAS_SHARE))
        # Variances and correlations have no tolerance, but their bias must not outgrow their error bars, or what
        # the mean's tolerance amounts to for them.
        spread = np.sqrt(self._moduli(np.abs(found.variance.value)))
        alike = np.where(self._varies, spread * self._tolerances[: len(spread)], math.inf)
        for moment in (found.variance, found.correlation):
            excess = max(excess, self._excess(moment, np.maximum(moment.error, alike)))
        return math.ceil(math.log2(excess) / (order + 1)) if excess > 1 else 0

    def _excess(self, estimate: Estimate, allowed: np.ndarray) -> float:
        """The largest ratio to what is allowed, among the biases that noise cannot explain."""
        critical = critical_ratio(self._sets, _FALSE_ALARMS / max(estimate.bias.size, 1))
        clear = estimate.bias > critical * estimate.bias_error
        return float(np.nan_to_num(estimate.bias / allowed, posinf=0)[clear].max(initial=0))
