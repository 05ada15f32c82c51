"""A user's own system, given by the gradients of its Hamiltonians."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import packings
from ..errors import InputError
from ..mathematics.algebras import Algebra, adjoint
from ..schemes.kernel import Field, HalfPsi, Step
from ..simd.flow import Cell, loop
from ..simd.lanes import WORD, Number, Value, convert, maximum, where
from ..simd.memory import Rows
from ..validation import checks, fingerprints
from ..validation.functions import evaluate, scalar_values
from .base import System, checked_matrix

Function = Callable[[np.ndarray], np.ndarray]
MAX_DECLARED = 2**14  # packed numbers in a state: a declared gradient is tabulated by trying each
_NUMPY_BATCH = 2**13  # matrix entries that the NumPy stepper takes at a time


@dataclass(frozen=True)
class Quadratic:
    """Declares that a Hamiltonian is at most quadratic: its `gradient` is linear in X, plus a constant.

    The claim is checked, and the function is tabulated for the compiled stepper.
    """

    gradient: Function

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return self.gradient(states)


@dataclass(frozen=True, eq=False)
class Linear:
    """The Hamiltonian H(X) = ⟨A, X⟩, whose gradient is the constant A: a state, or one matrix for all copies."""

    gradient: Any

    def __post_init__(self) -> None:
        checks.set_fields(self, gradient=checks.array("the gradient of Linear", self.gradient, allow_complex=True))

    def __call__(self, states: np.ndarray) -> np.ndarray:
        if self.gradient.shape not in (states.shape[1:], states.shape[-2:]):
            raise InputError(f"its constant has the shape {self.gradient.shape}, and a state {states.shape[1:]}")
        return np.broadcast_to(self.gradient, states.shape)


def _half_psi(step: Step, dt: Value, dW: Rows) -> HalfPsi:
    """The table has, per row of p: a count, then that many (noise or −1 for dt, column or −1, value)."""
    table, weights = step.constants, step.space.reserve(1 + step.noises) + 1
    weights[-1] = dt
    step.space.copy(weights, dW, step.noises)

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        place = Cell(0)
        for row in loop(step.packing.size):
            start, total = place.value + 1, Cell(0.0, p.lanes)
            place.value = start + 3 * convert(table[start - 1], WORD)
            for at in loop(start, place.value, 3):
                noise, column = convert(table[at], WORD), convert(table[at + 1], WORD)
                total.value += table[at + 2] * weights[noise] * where(column < 0, 1.0, y[maximum(column, 0)])
            p[row] = total.value

    return half_psi


@dataclass(frozen=True, eq=False)
class LiePoisson(System):
    """dX = [∇H₀(X)*, X] dt + Σᵢ [∇Hᵢ(X)*, X] ∘ dWᵢ on `algebra`, such as "so(4)", "su(3)" or "sp(2)".

    With a leading axis on `initial`, the algebra is a product of copies. `gradient` and each of
    `noise_gradients` map states (batch, …) to ∇H, in the Frobenius product and of the same shape.
    `hamiltonian` maps states to H₀, (batch,). If every gradient is a `Quadratic` or a `Linear`, the system
    runs compiled.
    """

    algebra: Any
    initial: Any
    gradient: Function
    noise_gradients: Sequence[Function]
    hamiltonian: Function | None = None

    def __post_init__(self) -> None:
        algebra = Algebra.named(self.algebra)
        initial = checks.array("initial", self.initial, allow_complex=True)
        if initial.ndim == 3:
            copies = checks.whole("the number of copies in initial", len(initial), 1, checks.MAX_COPIES)
            algebra = Algebra(algebra.family, algebra.n, copies)
        if not isinstance(self.noise_gradients, list | tuple):
            raise InputError("noise_gradients must be a list of functions, one per noise; [] for none.")
        checks.set_fields(
            self,
            algebra=str(algebra),
            initial=checked_matrix(algebra, initial),
            noise_gradients=tuple(self.noise_gradients),
            _packing=packings.fastest(algebra),
        )
        _ = self._fingerprints
        if self.compiled:
            _ = self._table

    @property
    def packing(self) -> packings.Packing:
        return vars(self)["_packing"]

    @property
    def _gradients(self) -> dict[str, Function]:
        noises = {f"noise_gradients[{k}]": function for k, function in enumerate(self.noise_gradients)}
        return {"gradient": self.gradient, **noises}

    @cached_property
    def _fingerprints(self) -> dict[str, Any]:
        """Each function's values on the probe states, once they have passed every check."""
        prints = {}
        for name, function in self._gradients.items():
            values = evaluate(name, function, self.probes, self.initial.shape)
            self.packing.algebra.require(f"the value of {name}", values, scale=1e-4 * self.size)
            prints[name] = fingerprints.approximate(values.astype(complex), listed=0)
        if self.hamiltonian is not None:
            prints["hamiltonian"] = fingerprints.approximate(
                scalar_values("hamiltonian", self.hamiltonian, self.probes), listed=0
            )
        return prints

    def refreshed(self) -> System:
        return dataclasses.replace(self)

    def describe(self) -> dict[str, Any]:
        initial = fingerprints.approximate(self.initial)
        head = {
            "name": "lie-poisson",
            "algebra": self.algebra,
            "noises": self.noises,
            "compiled": self.compiled,
        }
        return {**head, "initial": initial, **self._fingerprints}

    @property
    def dims(self) -> tuple[str, ...]:
        return ("copy", *self.state_dims)[-self.initial.ndim :]

    @property
    def noises(self) -> int:
        return len(self.noise_gradients)

    @cached_property
    def compiled(self) -> bool:  # type: ignore[override]
        return all(isinstance(function, Quadratic | Linear) for function in self._gradients.values())

    @property
    def lanes(self) -> int:
        batch = min(256, max(1, _NUMPY_BATCH // self.initial.size))
        return self.packing.lanes if self.compiled else 1 << batch.bit_length() >> 1

    @property
    def field_flops(self) -> int:
        return len(self._table) if self.compiled else 0

    @property
    def step_seconds(self) -> float:
        if self.compiled:
            return super().step_seconds + 5 * len(self._table) * 0.3e-9 / self.group
        calls = 5 * (6 + self.noises)
        return calls * (5e-6 / self.lanes + 3e-9 * self.initial.size) + 8 * self.packing.flops / 50e9

    @property
    def has_energy(self) -> bool:
        return self.hamiltonian is not None or isinstance(self.gradient, Quadratic | Linear)

    def energy(self, states: np.ndarray) -> np.ndarray:
        if self.hamiltonian is not None:
            return np.real(self.hamiltonian(states))
        # For a gradient A X + B, H = ½⟨X, A X⟩ + ⟨B, X⟩.
        gradient = self.gradient(states) + self.gradient(np.zeros_like(states[:1]))
        return 0.5 * (gradient.conj() * states).real.reshape(len(states), -1).sum(axis=1)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.coordinates(states)

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
        total = dt * np.asarray(self.gradient(Y.copy()))
        for function, increment in zip(self.noise_gradients, dW.T, strict=True):
            total = total + increment.reshape((-1,) + (1,) * (Y.ndim - 1)) * function(Y.copy())
        return adjoint(total if np.iscomplexobj(Y) else total.real)

    @cached_property
    def field(self) -> Field:
        return Field(_half_psi, (), self._table)

    @cached_property
    def _table(self) -> np.ndarray:
        size = self.packing.size
        if size > MAX_DECLARED:
            raise InputError(
                f"a state of {size:,} numbers is above the limit of {MAX_DECLARED:,} for Quadratic and Linear "
                "gradients. Give plain functions instead."
            )
        terms = []
        for noise, (name, function) in enumerate(self._gradients.items(), start=-1):
            rows, columns, values = self._tabulate(name, function)
            terms.append(np.stack([rows, np.full(len(rows), noise), columns, -0.5 * values], axis=1))
        entries = np.concatenate(terms)
        entries = entries[np.argsort(entries[:, 0], kind="stable")]
        counts = np.bincount(entries[:, 0].astype(int), minlength=size)
        return np.insert(entries[:, 1:].ravel(), 3 * (np.cumsum(counts) - counts), counts)

    def _tabulate(self, name: str, function: Function) -> tuple[np.ndarray, ...]:
        """A declared gradient as sparse (row, column, value) on packed states; column −1 is its constant."""
        packing = self.packing

        def packed(columns: np.ndarray) -> np.ndarray:
            states = packing.algebra.project(packing.unpack(columns))
            values = evaluate(f"{name}, declared Quadratic,", function, states, self.initial.shape, once=True)
            return packing.pack(packing.algebra.project(values))

        constant = packed(np.zeros((1, packing.size)))[0]
        parts = [(np.flatnonzero(constant), np.full(np.count_nonzero(constant), -1), constant[constant != 0])]
        unit = 2.0 ** round(np.log2(self.size or 1.0))
        for start in range(0, packing.size, 256) if isinstance(function, Quadratic) else ():
            slopes = (packed(unit * np.eye(min(256, packing.size - start), packing.size, start)) - constant) / unit
            column, row = np.nonzero(np.abs(slopes) > 1e-16 * np.abs(slopes).max())
            parts.append((row, start + column, slopes[column, row]))
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))

        tried = packing.pack(self.probes[:5]) * np.array([[1], [1], [-1], [0.5], [1.25]])
        found = np.array([np.bincount(rows, values * np.append(x, 1)[columns], packing.size) for x in tried])
        wanted = packed(tried)
        if (miss := np.abs(found - wanted).max()) > 1e-11 * np.abs(wanted).max():
            raise InputError(
                f"{name} is declared Quadratic, but is not linear in the state: it departs by {miss:.3g}. "
                "Give the plain function instead."
            )
        return rows, columns, values
