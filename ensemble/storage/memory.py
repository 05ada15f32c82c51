"""The stand-in for a store when none is asked for."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import xarray as xr

from ..studies.base import ArrayPart, Outcome, Plan, Study, region_of


class Memory:
    lasting = False
    blas_threads: int | None = None

    def __init__(self, study: Study) -> None:
        self.study, self.large_arrays = study, study.large_arrays()
        self.arrays = {name: np.full(spec.shape, np.nan, spec.dtype) for name, spec in self.large_arrays.items()}

    def keys(self) -> Collection[str]:
        return ()

    def recall(self, key: str) -> Outcome | None:
        return None

    def finished_without(self, variable: str) -> bool:
        return False

    def keep(self, key: str, outcome: Outcome) -> None:
        self.fill(outcome.parts)

    def clear(self) -> bool:
        return False

    def fill(self, parts: Iterable[ArrayPart]) -> None:
        for name, corner, values in parts:
            self.arrays[name][region_of(corner, values.shape)] = values

    def finish(self, plan: Plan) -> None:
        plan.finish(self.arrays)

    def publish(self, dataset: xr.Dataset) -> None:
        """Nobody else can see this result."""

    def post(self, progress: Mapping[str, object]) -> None:
        """Nor its progress."""

    def result(self, dataset: xr.Dataset) -> xr.Dataset:
        large_arrays = self.large_arrays.items()
        return dataset.assign({name: (s.dims, self.arrays[name], s.attrs) for name, s in large_arrays})
