"""The packing of a semidirect product; `geometry/semidirect.py` has its equation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....simd.memory import Workspace
from ...semidirect import SemidirectAlgebra
from ..base import Arithmetic, Matrices, Packing
from .active import WithActive
from .passive import WithPassive


@dataclass(frozen=True)
class Semidirect(Matrices):
    """The fields M, C (if `active`) and T₀, T₁, … one after the other, each as `base` packs it.

    A system whose states are (fields, n, n) uses it like this.

    - Its `packing` is `Semidirect.of(base, active=…, passive=…)`, and it inherits from `states.FieldStates`.
    - In NumPy, `psi` and `split` are given the matrices X that schemes see. `algebra.fields_of(X)` gives their
      fields [batch, field, n, n], and `algebra.matrices(fields)` the reverse. `psi` returns
      `algebra.generator(P, B)`.
    - On lanes, field f of a state y starts at `y + f * base.size`. Its `half_psi(y, p, mode)` writes P/2 at `p`,
      and with an active field B/2 at `p + base.size`. It must not read passive fields, and need not write the
      rest of p. `step.entries()` covers all fields, and `step.space.entries(base.size)` one.
    - Tolerances are relative to each field, so each may have its own unit, or be zero. `sizes` must be that of C,
      or of M where C is absent or zero, as `FieldStates` gives it.

    Passive fields are solved for once P has converged, when their equation is linear.
    """

    algebra: SemidirectAlgebra
    base: Packing

    @classmethod
    def of(cls, base: Packing, *, active: bool = True, passive: int = 0) -> Self:
        """`base` packs one matrix."""
        return cls(SemidirectAlgebra(base.algebra.family, base.algebra.n, None, active, passive), base)

    @property
    def size(self) -> int:
        return self.algebra.fields * self.base.size

    @property
    def metric(self) -> float:
        """The fields' squared Frobenius norms are added."""
        return self.base.metric

    @property
    def group(self) -> int:
        return min(8, self.base.group)

    @property
    def flops(self) -> int:
        return self.base.flops * (3 + 6 * self.algebra.active + 2 * self.algebra.passive) // 3

    def pack_fields(self, fields: np.ndarray) -> np.ndarray:
        """Columns from fields[batch, field, n, n]."""
        return self.base.pack(fields.reshape(-1, *self.base.algebra.shape)).reshape(len(fields), self.size)

    def unpack_fields(self, columns: np.ndarray) -> np.ndarray:
        fields = self.base.unpack(columns.reshape(-1, self.base.size))
        return fields.reshape(len(columns), self.algebra.fields, *self.base.algebra.shape)

    def pack(self, X: np.ndarray) -> np.ndarray:
        return self.pack_fields(self.algebra.fields_of(X))

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self.algebra.matrices(self.unpack_fields(columns))

    def arithmetic(self, space: Workspace) -> Arithmetic:
        if self.algebra.passive:
            leading = self.of(self.base) if self.algebra.active else self.base
            return WithPassive(self, space, leading.arithmetic(space), self.base.arithmetic(space))
        return WithActive(self, space, self.base) if self.algebra.active else self.base.arithmetic(space)
