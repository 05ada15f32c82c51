"""Centred moments that merge without loss, since differences of 1e-9 sit beside values of 1.

Fourth powers of 1e-100 or 1e100 are no doubles. Quantities far from 1 are therefore counted in a unit of their
own, a power of two, which changes no digit.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...geometry.scales import exponent_of
from ..base import Record
from .sums import centred_sums

_NONE = -(2**20)  # below every exponent
_MANY = 2048  # families


class Moments(NamedTuple):
    """Of quantities [family, member]. Covariances are kept between the members of a family."""

    n: int
    mean: np.ndarray
    products: np.ndarray  # [family, member, member]: Σ of products of deviations
    cubes: np.ndarray
    fourths: np.ndarray
    exponent: np.ndarray  # [family, member]: all the above count in units of 2**exponent

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """From values[family, member, sample]."""
        sums = centred_sums(values)
        if (exponent := exponent_of(sums.largest)).any():
            sums = centred_sums(np.ldexp(values, -exponent[..., None]))
        return cls(values.shape[-1], sums.mean, sums.products, sums.cubes, sums.fourths, exponent)

    def in_units(self, exponent: np.ndarray) -> "Moments":
        """The same, counted in units of 2**exponent[family, member]."""
        if not (shift := self.exponent - exponent).any():
            return self
        return Moments(
            self.n,
            np.ldexp(self.mean, shift),
            np.ldexp(self.products, shift[:, :, None] + shift[:, None, :]),
            np.ldexp(self.cubes, 3 * shift),
            np.ldexp(self.fourths, 4 * shift),
            self.exponent - shift,
        )

    def merged(self, other: "Moments") -> "Moments":
        """Pébay's update for the union of two sets."""
        if not self.n or not other.n:
            return self if self.n else other
        if (self.exponent != other.exponent).any():
            exponent = common_exponent([self, other])
            return self.in_units(exponent).merged(other.in_units(exponent))
        n = self.n + other.n
        a, b, delta = self.n / n, other.n / n, other.mean - self.mean
        mine, theirs = self.squares, other.squares
        return Moments(
            n,
            self.mean + b * delta,
            self.products + other.products + n * a * b * delta[:, :, None] * delta[:, None, :],
            self.cubes + other.cubes + n * a * b * (a - b) * delta**3 + 3 * delta * (a * theirs - b * mine),
            self.fourths
            + other.fourths
            + n * a * b * (a * a - a * b + b * b) * delta**4
            + 6 * delta**2 * (a * a * theirs + b * b * mine)
            + 4 * delta * (a * other.cubes - b * self.cubes),
            self.exponent,
        )

    @property
    def squares(self) -> np.ndarray:
        return np.einsum("fkk->fk", self.products)

    @property
    def average(self) -> np.ndarray:
        """The mean, or NaN if there are no samples."""
        return self.mean if self.n else np.full_like(self.mean, np.nan)

    def covariance_of_mean(self, noisy: bool) -> np.ndarray:
        """NaN if it takes more samples to tell."""
        if self.n > 1:
            return self.products / (self.n * (self.n - 1.0))
        return np.full_like(self.products, np.nan if noisy or not self.n else 0.0)

    @property
    def kurtosis(self) -> np.ndarray:
        """3 for a normal law, and 0 where nothing varies."""
        return np.divide(
            self.n * self.fourths, self.squares**2, out=np.zeros_like(self.mean), where=self.squares**2 > 0
        )


def common_exponent(parts: Iterable[Moments], axis: int | tuple[int, ...] = 0) -> np.ndarray:
    """The largest of the exponents [part, family, member] along `axis`. Zeros fit any unit, and have no say."""
    exponents = [np.where((part.mean != 0) | (part.squares != 0), part.exponent, _NONE) for part in parts]
    largest = np.max(exponents, axis=axis)
    return np.where(largest == _NONE, 0, largest)


def _without_repeats(table: np.ndarray, k: int) -> Record:
    """Of table[family, …], the first row, and the columns that vary. Those of a weight do not."""
    varies = (table != table[0]).any(axis=0)
    return {f"first{k}": table[0], f"varies{k}": varies.astype(np.int64), f"columns{k}": table[:, varies]}


def _with_repeats(record: Record, k: int) -> np.ndarray:
    table = np.repeat(record[f"first{k}"][None], len(record[f"columns{k}"]), axis=0)
    table[:, record[f"varies{k}"] > 0] = record[f"columns{k}"]
    return table


class Tally(NamedTuple):
    """All that is kept of a range of samples."""

    samples: int
    dropped: int
    clips: np.ndarray
    moments: tuple[Moments, ...]

    def merged(self, other: "Tally") -> "Tally":
        moments = tuple(a.merged(b) for a, b in zip(self.moments, other.moments, strict=True))
        return Tally(self.samples + other.samples, self.dropped + other.dropped, self.clips + other.clips, moments)

    def record(self) -> Record:
        record = {
            "counts": np.array([self.samples, self.dropped, *(m.n for m in self.moments)]),
            "clips": self.clips,
        }
        for k, moments in enumerate(self.moments):
            table = np.concatenate(
                [np.stack([moments.mean, moments.cubes, moments.fourths], axis=-1), moments.products], axis=-1
            )
            record |= _without_repeats(table, k) if len(table) >= _MANY else {f"moments{k}": table}
            if moments.exponent.any():
                record[f"exponents{k}"] = moments.exponent
        return record

    @classmethod
    def from_record(cls, record: Record) -> "Tally":
        samples, dropped, *counts = record["counts"].tolist()
        moments = []
        for k, n in enumerate(counts):
            m = record[f"moments{k}"] if f"moments{k}" in record else _with_repeats(record, k)
            exponent = record.get(f"exponents{k}", np.zeros(m.shape[:2], np.int64))
            moments.append(Moments(n, m[..., 0], m[..., 3:], m[..., 1], m[..., 2], exponent))
        return cls(samples, dropped, record["clips"], tuple(moments))

    @property
    def out_of_range(self) -> bool:
        """Whether powers may have left the range of doubles, as they could in stores of format 1."""
        sizes = (np.maximum(np.abs(m.mean), np.sqrt(m.squares / max(m.n, 1))) for m in self.moments)
        return any(((size > 2.0**160) | ((size > 0) & (size < 2.0**-160))).any() for size in sizes)
