"""Classical spins on a lattice or on any graph, in a heat bath.

E  = Σ_bonds Sᵢ·J Sⱼ + Σᵢ Sᵢ·D Sᵢ − Σᵢ B·Sᵢ
ψᵢ = (p ∇ᵢE − λ Sᵢ × ∇ᵢE + Sᵢ × a) dt + √(2λkT) ΔWᵢ
"""

import copy
import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import lifted
from ...errors import EnsembleWarning, InputError
from ...geometry.packings.sites import SpinRows, spin_packing
from ...stepping.kernel import Field
from ...validation import checks, fingerprints
from ...validation.arguments import Given, default
from .. import bath
from ..arguments import Initial
from ..base import System
from ..bath import Bath, checked_bath
from ..time.inputs import Inputs, OfTime
from ..time.parameters import Symbolic
from ..time.schedule import Schedule
from .bonds import (
    checked_bonds,
    checked_coupling,
    checked_lattice,
    checked_vectors,
    lattice_bonds,
    require_vectors_in_time,
)
from .energy_rate import EnergyRate
from .kernel import Source, Sources, lattice_field
from .states import SpinStates, checked_spins

_UP = np.array([0.0, 0.0, 1.0])
_FOLDED = 4096  # numbers
_HELD_TIMES, _HELD_NUMBERS = 16, 2**18


def _along_z(spins: int) -> np.ndarray:
    """The default state. It is known by its memory, and so gives way when `replace` changes the lattice."""
    return np.ndarray((spins, 3), buffer=_UP, strides=(0, _UP.itemsize))


def _is_default(initial: object) -> bool:
    return initial is None or (isinstance(initial, np.ndarray) and initial.base is _UP)


@dataclass(frozen=True, eq=False, repr=False)
class Spins(SpinStates, System):
    """Spins with the energy Σ_bonds Sᵢ·J Sⱼ + Σᵢ Sᵢ·D Sᵢ − Σᵢ B·Sᵢ. A state is (spins, 3), by default along z.

    lattice: one to three sides. Sites are in C order, and each is joined to the next along every axis,
        periodically. Bonds are numbered axis by axis, and then by their first site. A side of 1 has no bonds,
        and a side of 2 joins each pair twice, once each way round.
    bonds: pairs (i, j) of sites from 0, instead of a lattice. Every pair that is listed counts.
    exchange: J, a number or a 3×3 matrix, or one of these per bond, or a matrix for each axis of the lattice.
        J < 0 is a ferromagnet.
    anisotropy: D, a number, which means D Sz², or a 3×3 matrix, or one of these per site.
    field: B, which is 0 or a vector, or one vector per site.
    damping, temperature: λ and kT of the bath. If both are above zero, each spin has three noises.
    torque: a, which is 0 or a vector, or one vector per site. It draws each spin toward itself: dS = (S × a) × S.
    precession: p, the factor of dS = ∇E × S. With 1 they turn as spins do, and with −1 as magnetic moments do in
        the Landau–Lifshitz–Gilbert equation.

    Field, torque, damping and temperature may each be a `Schedule` or a function of t.
    An array of the shape (3, 3) is always one matrix, and a field of the shape (3,) one vector.
    """

    name = "spins"
    failure_cause = "The step is too large for the exchange, anisotropy, field and damping of these spins."

    initial: Initial = default(None)
    lattice: Given[int | Sequence[int] | None, tuple[int, ...] | None] = default(None)
    bonds: Given[ArrayLike | None, np.ndarray | None] = default(None)
    exchange: Given[ArrayLike, float | np.ndarray] = default(-1.0)
    anisotropy: Given[ArrayLike, float | np.ndarray] = default(0.0)
    field: Given[ArrayLike | OfTime, np.ndarray | OfTime] = default(0.0)  # type: ignore[assignment]
    damping: float | OfTime = 0.0
    temperature: float | OfTime = 0.0
    _: KW_ONLY
    torque: Given[ArrayLike | OfTime, np.ndarray | OfTime] = default(0.0)  # type: ignore[assignment]
    precession: float = 1.0

    def __post_init__(self) -> None:
        checks.set_fields(self, **checked_bath(self.damping, self.temperature), **self._checked_sites())
        spins, axes = len(self.initial), len(self._sides)
        bonds = spins * sum(side > 1 for side in self._sides) if axes else len(self.pairs)
        checks.set_fields(
            self,
            exchange=checked_coupling("exchange", self.exchange, bonds, "bond", axes),
            anisotropy=checked_coupling("anisotropy", self.anisotropy, spins, "site"),
            precession=checks.real("precession", self.precession),
        )
        for name in ("field", "torque"):
            if name in self.inputs:
                require_vectors_in_time(name, self.inputs[name].example, spins)
            else:
                checks.set_fields(self, **{name: checked_vectors(name, getattr(self, name), spins)})
        _ = self.heat_bath
        if self.inputs.has_functions:
            self._note_constants()

    @cached_property
    def inputs(self) -> Inputs:
        arguments = {name: getattr(self, name) for name in (*bath.NAMES, "field", "torque")}
        held = [name for name, value in arguments.items() if _kernel_holds(value)]
        return Inputs(arguments, bath.NAMES, by_position=held)

    def _at(self, name: str, t: ArrayLike) -> np.ndarray:
        """The field or the torque as [time, site, 3], with one time or one site where that is enough."""
        if name in self.inputs:
            return self.inputs.value(name, np.ravel(t)).reshape(np.size(t), -1, 3)
        return np.reshape(getattr(self, name) + np.zeros(3), (1, -1, 3))

    def refreshed(self) -> Self:
        return self._remade() if self.inputs.has_functions else self

    def _checked_sites(self) -> dict[str, object]:
        if self.lattice is not None and self.bonds is not None:
            raise InputError("give either lattice or bonds: a lattice makes its own bonds.")
        lattice = None if self.lattice is None else checked_lattice(self.lattice)
        initial = None
        if not _is_default(self.initial):
            initial = checks.array("initial", self.initial)
            if initial.shape == (3,) and (lattice or self.bonds is not None):
                count = f"{math.prod(lattice)}" if lattice else "spins"
                raise InputError(
                    f"initial must have the shape ({count}, 3), with a row for each spin, not (3,). To start all "
                    f"alike, write np.tile({checks.shown(initial)}, ({count}, 1)). By default they lie along z."
                )
            initial = checked_spins(
                initial.reshape(-1, 3) if lattice and initial.shape == (*lattice, 3) else initial
            )
        spins = None if initial is None else len(initial)
        bonds = None if self.bonds is None else checked_bonds(self.bonds, spins)
        if lattice and spins not in (None, math.prod(lattice)):
            raise InputError(f"initial has {spins:,} spins, but the lattice {lattice} has {math.prod(lattice):,}.")
        if initial is None:
            if lattice:
                initial = _along_z(math.prod(lattice))
            elif bonds is not None and bonds.size:
                initial = _along_z(int(bonds.max()) + 1)
                if self.initial is None and bonds.min() > 0:
                    warnings.warn(
                        f"site 0 has no bond. Sites count from 0, so these are {len(initial):,} spins.",
                        EnsembleWarning,
                        stacklevel=4,
                    )
            elif self.initial is not None:
                initial = _along_z(len(self.initial))
            else:
                raise InputError("give lattice, bonds or initial, to say how many spins there are.")
        return {"initial": initial, "lattice": lattice, "bonds": bonds}

    @property
    def _sides(self) -> tuple[int, ...]:
        return self.lattice or ()

    @cached_property
    def pairs(self) -> np.ndarray:
        """The sites (i, j) of each bond, in the order in which `exchange` is given."""
        pairs = lattice_bonds(self._sides) if self.bonds is None else self.bonds
        pairs.flags.writeable = False
        return pairs

    @cached_property
    def _exchange(self) -> np.ndarray:
        """One for all bonds, or one for each."""
        J = np.asarray(self.exchange)
        if J.ndim < 3 or len(J) == len(self.pairs):
            return J
        return np.repeat(J[np.array(self._sides) > 1], len(self.initial), axis=0)

    @cached_property
    def heat_bath(self) -> Bath:  # type: ignore[override]
        return Bath.of(self.damping, self.temperature, self.inputs)

    @cached_property
    def packing(self) -> SpinRows:
        return spin_packing(len(self.initial))

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self.packing.columns(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self.packing.spins(columns)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), self.initial.size)

    @property
    def noises(self) -> int:
        return self.heat_bath.noises(self.initial.size)

    @property
    def field_flops(self) -> int:
        return (36 if np.ndim(self.exchange) > 1 else 12) * len(self.pairs) + 24 * len(self.initial)

    def _anisotropy_times(self, S: np.ndarray) -> np.ndarray:
        """The symmetric part of D, times S."""
        D = np.asarray(self.anisotropy)
        return _times((D + D.swapaxes(-1, -2)) / 2, S) if D.ndim > 1 else S * (D[..., None] * _UP)

    def _energy_in(self, S: np.ndarray, B: np.ndarray | None) -> np.ndarray:
        def total(terms: np.ndarray) -> np.ndarray:
            return terms.reshape(len(terms), 3 * terms.shape[1]).sum(axis=1)

        i, j = self.pairs.T
        energy = total(S.take(i, axis=1) * _times(self._exchange, S.take(j, axis=1)))
        if np.any(self.anisotropy):
            energy = energy + total(S * self._anisotropy_times(S))
        return energy if B is None else energy - total(S * B)

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        present, times, found = self._for_energy(), np.broadcast_to(t, len(states)), [np.empty(0)]
        count = max(1, 2**14 // max(1, len(self.pairs)))  # states at a time, so that their bonds fit in the cache
        for first in range(0, len(states), count):
            B = present._at("field", times[first : first + count])
            found.append(self._energy_in(states[first : first + count], B if B.any() else None))
        return np.concatenate(found)

    def recorded_energy(self, symbolic: Symbolic) -> np.ndarray:
        return lifted(self._energy_in(symbolic.state[None], symbolic.varying.get("field", self.field)))

    def energy_rate(self) -> EnergyRate | None:
        damping, temperature = self.heat_bath
        if self.driven or not (isinstance(damping, float) and isinstance(temperature, float)):
            return None
        couplings = self._exchange, np.asarray(self.anisotropy), self._at("field", 0)[0], self._at("torque", 0)[0]
        return EnergyRate(len(self.initial), self.pairs, *couplings, damping, temperature)

    def _gradient(self, S: np.ndarray, t: float) -> np.ndarray:
        J, (i, j) = self._exchange, self.pairs.T
        gradient = 2 * self._anisotropy_times(S) - self._at("field", t)
        corners = self.initial.size * np.arange(len(S))[:, None, None] + np.arange(3)
        for ends, others, coupling in ((i, j, J), (j, i, J.swapaxes(-1, -2) if J.ndim > 1 else J)):
            terms = _times(coupling, S.take(others, axis=1))
            gradient += np.bincount((corners + 3 * ends[:, None]).ravel(), terms.ravel(), S.size).reshape(S.shape)
        return gradient

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        S = self.unpack(self.packing.pack(Y))
        gradient, (damping, amplitude) = self._gradient(S, t), self.heat_bath.at(t, self.inputs)
        psi = dt * (self.precession * gradient + np.cross(S, self._at("torque", t) - damping * gradient))
        return self.matrices(psi + amplitude * dW.reshape(S.shape) if self.noisy else psi)

    @property
    def _idle(self) -> set[str]:
        """Those of the torque and the precession that change nothing."""
        no_torque = not callable(self.torque) and not np.any(self.torque)
        return {name for name, idle in (("torque", no_torque), ("precession", self.precession == 1)) if idle}

    @cached_property
    def compiled_field(self) -> Field:
        def source(name: str) -> Source:
            if name in self.inputs.positions:
                return Source(getattr(self, name).values, self.inputs.places[name])
            if name in self.inputs:
                return Source(self.inputs[name].example, self.inputs.places[name])
            return Source(np.asarray(0.0 if name in self._idle else getattr(self, name)), None)

        sources = Sources(*map(source, Sources._fields))
        anisotropy = np.asarray(self.anisotropy)
        return lattice_field(self.packing, self.pairs, self._exchange, anisotropy, self.precession, sources)

    @cached_property
    def _description(self) -> dict[str, Any]:
        # Without what is idle, so that a system of release 1.1.0 is described as it was then.
        names = [field.name for field in dataclasses.fields(self) if field.name not in {"initial", *self._idle}]
        values = {name: self.inputs.described(name, getattr(self, name)) for name in names}
        return {"name": self.name, "initial": _fingerprint(self.initial), **values}

    def describe(self) -> dict[str, Any]:
        return copy.deepcopy(self._description)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key not in ("pairs", "_exchange")}
        return state | {"initial": len(self.initial)} if _is_default(self.initial) else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        initial = state["initial"]
        checks.set_fields(self, **state | {"initial": _along_z(initial) if isinstance(initial, int) else initial})


def _kernel_holds(value: object) -> bool:
    """Whether it is a schedule per site whose values are few enough to be among the kernel's constants."""
    if not (isinstance(value, Schedule) and value.values.ndim == 3):
        return False
    return len(value.times) <= _HELD_TIMES or value.values.size <= _HELD_NUMBERS


def _times(J: np.ndarray, S: np.ndarray) -> np.ndarray:
    """J S for S[batch, k, 3], where J is a number or a matrix, for all k or for each."""
    if J.ndim < 2:
        return S * J[..., None]
    return S[..., :1] * J[..., 0] + S[..., 1:2] * J[..., 1] + S[..., 2:] * J[..., 2]


def _fingerprint(state: np.ndarray) -> dict[str, Any]:
    """A large state is first folded, with a weight for each piece: mixing millions of numbers is slow."""
    if state.size <= _FOLDED:
        return fingerprints.approximate(state)
    pieces = np.append(state, np.zeros(-state.size % _FOLDED)).reshape(-1, _FOLDED)
    weights = 2 + np.sin(np.arange(1.0, len(pieces) + 1) ** 2)
    return fingerprints.approximate((weights[:, None] * pieces).sum(axis=0)) | {"shape": list(state.shape)}
