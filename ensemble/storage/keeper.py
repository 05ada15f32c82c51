"""What a run needs of the place that keeps its blocks: a store, or memory."""

from collections.abc import Collection, Iterable, Mapping
from typing import Protocol

import xarray as xr

from ..studies.base import ArrayPart, LargeArray, Outcome, Plan, Study


class Keeper(Protocol):
    study: Study  # as it continues what is kept
    large_arrays: dict[str, LargeArray]
    lasting: bool  # whether others can see the result before it is complete
    blas_threads: int | None  # those that the kept blocks were computed with

    def keys(self) -> Collection[str]:
        """Of the blocks that earlier runs have left."""

    def recall(self, key: str) -> Outcome | None:
        """A kept block without its parts, if it is whole and can be trusted."""

    def finished_without(self, variable: str) -> bool:
        """Whether it holds the complete result of this very study, which has no such variable."""

    def keep(self, key: str, outcome: Outcome) -> None: ...

    def clear(self) -> bool:
        """Empty the large arrays of a `movable` study unless they are complete. Says whether it did."""

    def fill(self, parts: Iterable[ArrayPart]) -> None:
        """Write to the large arrays."""

    def finish(self, plan: Plan) -> None:
        """Have the plan fill the large arrays that are derived from others."""

    def publish(self, dataset: xr.Dataset) -> None:
        """Show the result so far."""

    def post(self, progress: Mapping[str, object]) -> None:
        """Leave word of the run for `ensemble status`."""

    def result(self, dataset: xr.Dataset) -> xr.Dataset:
        """The complete result, with its large arrays."""
