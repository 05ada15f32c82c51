"""A user's own system, given by the gradients of its Hamiltonians."""

import copy
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, InputError
from ..geometry import packings
from ..geometry.algebras import Algebra, adjoint, bracket
from ..simd.flow import Cell, loop
from ..simd.lanes import WORD, Number, convert, maximum, where
from ..simd.memory import Rows
from ..stepping.context import Context
from ..stepping.kernel import Field, HalfPsi, Step
from ..validation import checks, fingerprints
from ..validation.constants import Reading
from ..validation.functions import evaluate, generic, scalar_values
from . import tabulation
from .arguments import checked_matrix
from .base import Cost, System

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

    gradient: ArrayLike

    def __post_init__(self) -> None:
        checks.set_fields(self, gradient=checks.array("the gradient of Linear", self.gradient, allow_complex=True))

    def __call__(self, states: np.ndarray) -> np.ndarray:
        if (shape := np.shape(self.gradient)) not in (states.shape[1:], states.shape[-2:]):
            raise InputError(f"its constant has the shape {shape}, and a state {states.shape[1:]}")
        return np.broadcast_to(self.gradient, states.shape)


def algebra_of(name: str, initial: np.ndarray) -> Algebra:
    """The algebra of that name, or a product of it if `initial` has a leading axis."""
    algebra = Algebra.named(name)
    if initial.ndim != 3:
        return algebra
    copies = checks.whole("the number of copies in initial", len(initial), 1, checks.MAX_COPIES)
    return Algebra(algebra.family, algebra.n, copies)


def _symmetric(states: np.ndarray, values: np.ndarray) -> bool:
    """Whether ⟨X, A Y⟩ = ⟨A X, Y⟩ for the linear part A of a function with these values."""
    X, AX = ((a[1:] - a[0]).reshape(len(a) - 1, -1) for a in (states, values))
    products = np.einsum("ik,jk->ij", X.conj(), AX).real
    rounding = np.einsum("ik,jk->ij", np.abs(X), 1e-9 * np.abs(AX) + 1e-13 * np.abs(values[0]).ravel())
    return bool(np.abs(products - products.T).max() <= rounding.max())


def _misfit(hamiltonian: Function, gradient: Function, algebra: Algebra, states: np.ndarray) -> str | None:
    """How the slopes of H differ from those of the gradient. Only the orbit counts: Casimirs move nothing."""
    real, imag = 1e-5 * generic(2, *states.shape)
    move = bracket(algebra.project(real + 1j * imag), states)
    with np.errstate(all="ignore"):
        behind, here, ahead = (np.real(hamiltonian(states + sign * move)) for sign in (-1, 0, 1))
        terms = (np.conj(gradient(states.copy())) * move).real.reshape(len(states), -1)
        found, claimed = (ahead - behind) / 2, terms.sum(axis=1)
        doubt = np.abs(ahead + behind - 2 * here) + 1e-13 * np.abs(here) + 1e-5 * np.abs(terms).sum(axis=1)
        wrong = np.abs(found - claimed) > doubt
        if wrong.mean() <= 0.25:
            return None
        ratios = found[wrong] / claimed[wrong]
        steady = np.ptp(ratios) < 1e-2 * np.abs(ratios).min()
    how = f"are {np.median(ratios):.3g} times" if steady else "differ from"
    return (
        f"hamiltonian does not fit gradient: its slopes along the orbit {how} those that gradient gives in the "
        "Frobenius product. Paths follow gradient, and `energy` reports hamiltonian. ensemble.Hamiltonian derives "
        "the gradient for you."
    )


def _half_psi(step: Step, context: Context) -> HalfPsi:
    """The table has, per row of p: a count, then that many (noise or −1 for dt, column or −1, value)."""
    table, weights = step.constants, step.space.reserve(1 + step.noises) + 1
    weights[-1] = context.dt
    step.space.copy(weights, context.dW, step.noises)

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


@dataclass(frozen=True, eq=False, repr=False)
class LiePoisson(System):
    """dX = [∇H₀(X)*, X] dt + Σᵢ [∇Hᵢ(X)*, X] ∘ dWᵢ on `algebra`, such as "so(4)", "su(3)" or "sp(2)".

    With a leading axis on `initial`, the algebra is a product of copies. `gradient` and each of
    `noise_gradients` map states (batch, …) to ∇H, in the Frobenius product and of the same shape.
    `hamiltonian` maps states to H₀, (batch,). If every gradient is a `Quadratic` or a `Linear`, the system
    runs compiled.
    """

    algebra: str
    initial: ArrayLike
    gradient: Function
    noise_gradients: Sequence[Function]
    hamiltonian: Function | None = None

    def __post_init__(self) -> None:
        initial = checks.array("initial", self.initial, allow_complex=True)
        algebra = algebra_of(self.algebra, initial)
        if not isinstance(self.noise_gradients, list | tuple):
            raise InputError("noise_gradients must be a list of functions, one per noise; [] for none.")
        checks.set_fields(
            self,
            algebra=str(algebra),
            initial=checked_matrix(algebra, initial),
            noise_gradients=tuple(self.noise_gradients),
            _packing=packings.fastest(algebra),
        )
        self._try_functions(known=())
        checks.set_fields(self, _constants=Reading(self).values)

    @property
    def packing(self) -> packings.Packing:
        return vars(self)["_packing"]

    @property
    def _gradients(self) -> dict[str, Function]:
        noises = {f"noise_gradients[{k}]": function for k, function in enumerate(self.noise_gradients)}
        return {"gradient": self.gradient, **noises}

    def _try_functions(self, known: Collection[str]) -> None:
        """Check and fingerprint the functions on the probe states, and warn of doubts that are not yet `known`."""
        prints, doubts, lopsided, probes = {}, {}, [], self.probes
        for name, function in self._gradients.items():
            values = evaluate(name, function, probes, probes.shape[1:])
            self.packing.algebra.require(f"the value of {name}", values, scale=1e-4 * self.size)
            prints[name] = fingerprints.approximate(values.astype(complex), listed=0)
            if isinstance(function, Quadratic) and not _symmetric(probes[:9], values[:9]):
                lopsided.append(name)
        if lopsided:
            others = f" (and {len(lopsided) - 1} more)" if len(lopsided) > 1 else ""
            doubts["symmetry"] = (
                f"{lopsided[0]}{others} is declared Quadratic, but is not symmetric, and so is the gradient of no "
                "Hamiltonian. It is applied as given. The gradient of ½⟨X, A X⟩ is ½(A + Aᵀ) X."
            )
        if self.hamiltonian is not None:
            values = scalar_values("hamiltonian", self.hamiltonian, probes)
            prints["hamiltonian"] = fingerprints.approximate(values, listed=0)
            if misfit := _misfit(self.hamiltonian, self.gradient, self.packing.algebra, probes[:17]):
                doubts["fit"] = misfit
        if self.compiled:
            _ = self._table
        checks.set_fields(self, _fingerprints=prints, _doubts=(*known, *doubts.keys() - set(known)))
        for kind, doubt in doubts.items():
            if kind not in known:
                warnings.warn(doubt, EnsembleWarning, stacklevel=4)

    def refreshed(self) -> Self:
        fresh = copy.copy(self)
        vars(fresh).pop("_table", None)
        fresh._try_functions(known=vars(self)["_doubts"])
        return fresh

    def _few_values(self) -> bytes:
        return b"".join(np.asarray(f(self.probes[:2].copy())).tobytes() for f in self._gradients.values())

    def describe(self) -> dict[str, Any]:
        initial = fingerprints.approximate(np.asarray(self.initial))
        head = {
            "name": "lie-poisson",
            "algebra": self.algebra,
            "noises": self.noises,
            "compiled": self.compiled,
        }
        return {**head, "initial": initial, **vars(self)["_fingerprints"]}

    @property
    def dims(self) -> tuple[str, ...]:
        return ("copy", *self.state_dims)[-np.ndim(self.initial) :]

    @property
    def noises(self) -> int:
        return len(self.noise_gradients)

    @cached_property
    def compiled(self) -> bool:  # type: ignore[override]
        return all(isinstance(function, Quadratic | Linear) for function in self._gradients.values())

    @property
    def field_flops(self) -> int:
        return len(self._table) if self.compiled else 0

    @property
    def cost(self) -> Cost:
        if self.compiled:
            group, seconds = super().cost
            return Cost(group, seconds + 5 * len(self._table) * 0.3e-9 / group)
        group = 1 << min(256, max(1, _NUMPY_BATCH // np.size(self.initial))).bit_length() >> 1
        calls = 5 * (6 + self.noises)
        return Cost(group, calls * (5e-6 / group + 3e-9 * np.size(self.initial)) + 8 * self.packing.flops / 50e9)

    @property
    def has_energy(self) -> bool:
        return self.hamiltonian is not None or isinstance(self.gradient, Quadratic | Linear)

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        if self.hamiltonian is not None:
            return np.real(self.hamiltonian(states))
        # For a gradient A X + B, H = ½⟨X, A X⟩ + ⟨B, X⟩.
        gradient = self.gradient(states) + self.gradient(np.zeros_like(states[:1]))
        return 0.5 * (gradient.conj() * states).real.reshape(len(states), -1).sum(axis=1)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.coordinates(states)

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        total = dt * np.asarray(self.gradient(Y.copy()))
        for function, increment in zip(self.noise_gradients, dW.T, strict=True):
            total = total + increment.reshape((-1,) + (1,) * (Y.ndim - 1)) * function(Y.copy())
        return adjoint(total if np.iscomplexobj(Y) else total.real)

    @cached_property
    def compiled_field(self) -> Field:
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
            values = evaluate(f"{name}, declared Quadratic,", function, states, np.shape(self.initial), once=True)
            return packing.pack(packing.algebra.project(values))

        constant = packed(np.zeros((1, packing.size)))[0]
        parts = [(np.flatnonzero(constant), np.full(np.count_nonzero(constant), -1), constant[constant != 0])]
        unit = 2.0 ** round(np.log2(self.size or 1.0))
        if isinstance(function, Quadratic):
            parts.append(tabulation.entries(lambda x: (packed(unit * x) - constant) / unit, packing.size))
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
