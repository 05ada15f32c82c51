"""What an equilibrium measures: its observables, those that named quantities need, and functions of the means."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...errors import InputError
from ...observables.collection import Observables
from ...paths.starts import Starts
from ...systems.base import System
from ...validation import checks, fingerprints

OfMeans: TypeAlias = Callable[[Mapping[str, Any]], Any]
DerivedLike: TypeAlias = str | Sequence[str] | Mapping[str, str | OfMeans]
#: The observables that each quantity with a name is made of.
_NEEDS = {
    "specific-heat": ("energy",),
    "susceptibility": ("magnetisation",),
    "binder": ("magnetisation-squared", "magnetisation-fourth"),
}
_TRIALS = 4  # sets of means at which a function is tried


class Pairs(NamedTuple):
    """The entries that are the parts of complex numbers."""

    real: np.ndarray
    imaginary: np.ndarray


class Quantities:
    """Its entries are those of `observed`, and then those of the observables that only named quantities need.

    If the system gives the expected rate of its energy, that comes last, as the `control`: its mean is zero.
    """

    def __init__(self, system: System, observed: Observables, derived: DerivedLike, starts: Starts | None) -> None:
        self._system, self.observed = system, observed
        self.derived = _by_name(derived)
        if shared := self.derived.keys() & observed.names:
            raise InputError(f"{min(shared)!r} names both an observable and a derived quantity. Rename one.")
        needed = [part for how in self.derived.values() if isinstance(how, str) for part in self._needs(how)]
        given = observed.given if isinstance(observed.given, dict) else {name: name for name in observed.names}
        self._places = {how: observed.layout.places[name].start for name, how in given.items() if how in needed}
        further = [name for name in dict.fromkeys(needed) if name not in self._places]
        self._places |= {name: observed.count + k for k, name in enumerate(further)}
        self._parts = [observed, Observables(system, further, starts)] if further else [observed]
        self._rate = system.energy_rate()
        self.control = observed.count + len(further) if self._rate else None
        self.count = observed.count + len(further) + bool(self._rate)
        self._probes = (starts or system).probes
        self.fingerprints = {name: self._fingerprint(name, how) for name, how in self.derived.items()}

    def _needs(self, name: str) -> tuple[str, ...]:
        needs, system = _NEEDS[checks.choice("a derived quantity", name, _NEEDS)], self._system
        if name != "specific-heat" and "magnetisation" not in system.named_observables:
            raise InputError(f"the derived quantity {name!r} is for spins. For this system, give a function.")
        if name != "binder" and not system.heat_bath.noisy:
            raise InputError(
                f"the derived quantity {name!r} needs a temperature. Put the system in a bath, with damping and "
                "temperature above zero."
            )
        if name == "susceptibility" and system.packing.copies == 1:
            raise InputError(
                f"the derived quantity {name!r} is made of the magnetisation's length, which never changes for a "
                'single spin. Observe "magnetisation-z": its `variance` over kT is the response to a field.'
            )
        return needs

    def _fingerprint(self, name: str, how: str | OfMeans) -> object:
        """A function is tried on the means over a few sets of states, and is known by what it gives there."""
        if isinstance(how, str):
            return how
        values, found = np.nan_to_num(self.observed.values_or_nan(self._probes)), []
        for means in (values[:, k::_TRIALS].mean(axis=1) for k in range(_TRIALS)):
            try:
                found.append(self._call(how, means))
            except KeyError as error:
                raise InputError(
                    f"the derived quantity {name!r} asks for the mean of {error}, which is not among the "
                    f"observables. {checks.suggestion(next(iter(error.args), ''), self.observed.names)}"
                ) from None
            except Exception as error:
                raise InputError(
                    f"the derived quantity {name!r} failed as a function of the mapping from observables to "
                    f"their means: {type(error).__name__}: {error}"
                ) from error
        return fingerprints.approximate(np.nan_to_num(found, posinf=0, neginf=0), listed=0)

    def _call(self, function: OfMeans, means: np.ndarray) -> float:
        """NaN where the means lie outside its domain."""
        layout = self.observed.layout
        by_name = {name: layout.of_array(name, means)[()] for name in layout.forms}
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(function(by_name))
        except ArithmeticError:
            return np.nan
        except ValueError as error:
            if "domain" in str(error) or "expected a" in str(error):  # as `math` says it
                return np.nan
            raise
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise TypeError(f"it must return one real number, not {checks.shown(value)}.")
        return float(value.item())

    def __call__(self, states: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """[entry, state], less the `reference`. `samples` is as for `Observables`."""
        nothing = np.empty((len(states), 0))
        rows = [part(states, nothing, samples, 0.0, on_lanes=True) for part in self._parts]
        values = np.vstack([*rows, self._rate(states)] if self._rate else rows)
        values -= self.reference[:, None]
        return values

    def _joined(self, parts: Iterable[np.ndarray], of_control: float) -> np.ndarray:
        return np.concatenate([*parts, [of_control] if self._rate else []])

    @cached_property
    def reference(self) -> np.ndarray:
        """[entry]: the values at one state. Differences from them are summed, so that variances keep digits."""
        return np.nan_to_num(self._joined((part.values_or_nan(self._probes[:1])[:, 0] for part in self._parts), 0))

    @cached_property
    def jumps(self) -> np.ndarray:
        """[entry]: how far it may jump, on an event that no path has met yet."""
        return self._joined((part.rough_range for part in self._parts), 0)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """[entry]: how far it moves per relative change of the state. The control is never judged."""
        slopes = self._joined((part.sensitivity for part in self._parts), np.inf)
        return np.where(self.jumps > 0, np.minimum(slopes, self.jumps), slopes)

    @cached_property
    def pairs(self) -> Pairs:
        layout = self.observed.layout
        parts = np.flatnonzero(layout.per_entry(form.is_complex for form in layout.forms.values()))
        return Pairs(parts[::2], parts[1::2])

    def label(self, entry: int) -> str:
        """For messages. The derived quantities follow the entries."""
        if entry >= self.count:
            return repr(list(self.derived)[entry - self.count])
        for part in self._parts:
            for name, place in part.layout.places.items():
                if entry < place.stop:
                    return repr(name) if part.layout.forms[name].is_scalar else f"an entry of {name!r}"
            entry -= part.count
        raise IndexError(entry)

    def derive(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """[…, quantity], from means and variances […, entry]."""
        found = np.empty((*mean.shape[:-1], len(self.derived)))
        for k, how in enumerate(self.derived.values()):
            if isinstance(how, str):
                found[..., k] = self._named(how, mean, variance)
            else:
                rows = mean.reshape(-1, self.count)
                found[..., k] = np.reshape([self._call(how, row) for row in rows], mean.shape[:-1])
        return found

    def _named(self, name: str, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        first, *others = (self._places[part] for part in _NEEDS[name])
        if name == "binder":
            return 1 - mean[..., others[0]] / (3 * mean[..., first] ** 2)
        kT = self._system.heat_bath.temperature
        assert isinstance(kT, float)
        if name == "specific-heat":
            return variance[..., first] / kT**2
        return self._system.packing.copies * variance[..., first] / kT


def _by_name(derived: object) -> dict[str, str | OfMeans]:
    derived = () if derived is None else (derived,) if isinstance(derived, str) else derived
    if isinstance(derived, Sequence) and all(isinstance(name, str) for name in derived):
        if len(set(derived)) < len(derived):
            raise InputError(f"derived names one twice: {checks.shown(derived)}.")
        derived = {name: name for name in derived}
    if not isinstance(derived, Mapping):
        raise InputError(
            f"derived must hold names, or map names to functions of the means, not {checks.shown(derived)}. "
            'For a function, write {"name": function}.'
        )
    for name, how in derived.items():
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise InputError(f"a derived quantity's name must be text, not {checks.shown(name)}.")
        if not (isinstance(how, str) or callable(how)):
            raise InputError(
                f"the derived quantity {name!r} must be a function of the means, or one of "
                f"{', '.join(_NEEDS)}, not {checks.shown(how)}."
            )
    return dict(derived)
