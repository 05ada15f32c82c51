"""Centred moments that merge without loss, since differences of 1e-9 sit beside values of 1."""

from typing import NamedTuple

import numpy as np

from ..base import Record


class Moments(NamedTuple):
    """Of quantities [family, member]. Covariances are kept between the members of a family."""

    n: int
    mean: np.ndarray
    products: np.ndarray  # [family, member, member]: Σ of products of deviations
    cubes: np.ndarray
    fourths: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """From values[family, member, sample]."""
        n = values.shape[-1]
        first = values[..., :1] if n else np.zeros((*values.shape[:-1], 1))
        d = np.subtract(values, first, order="C")  # equal values then have a variance of exactly zero
        shift = d.sum(axis=-1, keepdims=True) / max(n, 1)
        d -= shift
        squares = d * d
        sums = (np.einsum("fks,fks->fk", squares, factor) for factor in (d, squares))
        return cls(n, (first + shift)[..., 0], np.einsum("fks,fls->fkl", d, d), *sums)

    def merged(self, other: "Moments") -> "Moments":
        """Pébay's update for the union of two sets."""
        if not self.n or not other.n:
            return self if self.n else other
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
            record[f"moments{k}"] = np.concatenate(
                [np.stack([moments.mean, moments.cubes, moments.fourths], axis=-1), moments.products], axis=-1
            )
        return record

    @classmethod
    def from_record(cls, record: Record) -> "Tally":
        samples, dropped, *counts = record["counts"].tolist()
        parts = [(n, record[f"moments{k}"]) for k, n in enumerate(counts)]
        moments = tuple(Moments(n, m[..., 0], m[..., 3:], m[..., 1], m[..., 2]) for n, m in parts)
        return cls(samples, dropped, record["clips"], moments)
