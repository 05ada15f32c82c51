"""What a kind of study provides. Storage and runtime know studies through this file alone.

A study is cut into blocks. A block's key determines its outcome, so a store is a cache of outcomes, and the
result is a function of the study alone: neither workers nor interruptions can change it.
"""

import dataclasses
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from ..errors import InputError, RunError
from ..operating_system.memory import memory_errors_as
from ..paths.control import Control
from ..validation import checks, fingerprints

Record = dict[str, np.ndarray]
Description = dict[str, Any]
Region = tuple[slice, ...]
SWEEP = "sweep"  # the kind of study that holds others


class Computer(Protocol):
    def compute(self, block: "Block", control: Control) -> "Outcome": ...


#: A record's entry and a plan's variable of this name hold measured times. They differ between runs, so they are
#: never compared, and stand in a result's `encoding` and not among its variables.
SECONDS = "seconds"


class Block(NamedTuple):
    key: str
    task: tuple[Any, ...]
    seconds: float = math.inf  # nominal; short blocks travel together
    computer: Computer | None = None  # what is sent with it, if not the whole study
    #: The variable that it gives, if earlier releases had none. A result that one of them has finished stays as it
    #: is, and the plan is given an empty record for this block.
    adds: str = ""


class LargeArray(NamedTuple):
    """A variable too large to hold in memory, which blocks fill piece by piece. It starts as NaN."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    long_name: str
    system: str = ""  # the name of the system, if the values are its states
    observable: str = ""  # the name of an array observable, if the values are its own

    @property
    def attrs(self) -> dict[str, str]:
        """xarray keeps `system` in a difference of a state and a mean, but drops their differing `long_name`."""
        named = {"long_name": self.long_name, "system": self.system, "observable": self.observable}
        return {key: text for key, text in named.items() if text}

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape, dtype=object)) * np.dtype(self.dtype).itemsize


class ArrayPart(NamedTuple):
    """A piece of a large array, and the index of its first corner."""

    name: str
    corner: tuple[int, ...]
    values: np.ndarray


def region_of(corner: Any, shape: Any) -> Region:
    return tuple(slice(start, start + length) for start, length in zip(corner, shape, strict=False))


@dataclass
class Outcome:
    record: Record
    parts: tuple[ArrayPart, ...] = ()
    machine: str = ""  # what computed it
    failure: str = ""  # why there is no record


class PlanStatus(NamedTuple):
    """How far a study is. For one that decides as it goes, the totals are its present forecast."""

    steps_done: int
    steps: int
    blocks_ready: int  # unfinished blocks that could run side by side
    text: str
    weight: float = 1.0  # what a step that is left costs, in steps that are done


class Forecast(NamedTuple):
    steps: int
    seconds: float  # of one core, nominal
    store_bytes: int
    worker_bytes: int
    at_most: bool = False


class Halted(Exception):
    """The driver no longer wants this block."""


class Plan(ABC):
    """The driver's side of one run."""

    @abstractmethod
    def take(self) -> Block | None:
        """The next block, or None until more have been absorbed. None with nothing in flight is the end."""

    @abstractmethod
    def absorb(self, block: Block, record: Record) -> None:
        """Accept a finished block, in any order."""

    @abstractmethod
    def status(self) -> PlanStatus: ...

    @abstractmethod
    def dataset(self) -> xr.Dataset:
        """The result so far, apart from the large arrays."""

    def ahead(self) -> Iterator[Block]:
        """Blocks that `take` will probably give later, the soonest first. Idle cores may start on them."""
        return iter(())

    def resume(self, keys: Collection[str]) -> None:  # noqa: B027
        """Learn the keys of the stored blocks, before any is taken, so as to cut the work as it was cut."""

    def as_stored(self, block: Block, record: Record) -> Block:
        """The block that gave this stored record, should its key leave that open."""
        return block

    def fail(self, block: Block, cause: str) -> None:
        """Go on without a block that could not be computed, or end the run."""
        raise RunError(cause)

    def parts(self, block: Block, record: Record) -> Iterable[ArrayPart]:
        """The parts of large arrays that a record of a `movable` study holds, in their present places."""
        return ()

    def finish(self, arrays: Mapping[str, Any]) -> None:  # noqa: B027
        """Fill the large arrays that are derived from others."""


class Study(ABC):
    kind: ClassVar[str]
    #: Settings in which a stored study may be taken further, and the direction that counts as further.
    growth: ClassVar[dict[str, int]] = {}
    #: Whether values move within the large arrays as the study grows. Its records then hold them too.
    movable: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """A study looks at its system's states when it is made. If memory runs out then, it is refused."""
        if check := vars(cls).get("__post_init__"):
            cls.__post_init__ = memory_errors_as(InputError)(check)  # type: ignore[attr-defined]

    @abstractmethod
    def describe(self) -> Description:
        """Everything that decides the result, as plain JSON, in tables as in a study file."""

    @abstractmethod
    def plan(self, large_arrays: Mapping[str, LargeArray]) -> Plan: ...

    @abstractmethod
    def compute(self, block: Block, control: Control) -> Outcome:
        """The worker's side. Raises Halted soon after control[HALT] is set."""

    def without_fillers(self, block: Block, record: Record) -> Record:
        """The record without the paths that only fill up lanes. What becomes of those depends on the processor."""
        return record

    @abstractmethod
    def forecast(self) -> Forecast: ...

    @property
    def holds_gil(self) -> bool:
        """Whether blocks run Python, and so need a process each."""
        return False

    @property
    def threaded(self) -> bool:
        """Whether blocks come one at a time, and gain from BLAS threads."""
        return False

    def refreshed(self) -> "Study":
        """The study checked and described anew: a global that its functions read may have changed."""
        if not dataclasses.is_dataclass(self):
            return self
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}
        parts = {name: value.refreshed() for name, value in values.items() if hasattr(value, "refreshed")}
        return dataclasses.replace(self, **parts)

    def sources(self) -> dict[str, object]:
        """The settings that may hold functions, by name."""
        return {"": self}

    def sources_of(self, key: str) -> list[str]:
        """Those on which a block depends."""
        return [""]

    def large_arrays(self) -> dict[str, LargeArray]:
        return {}

    def outdated(self, stored: Description) -> list[tuple[str, Region]]:
        """The regions of large arrays that held for the stored study and do not hold for this one."""
        return []

    def identity(self) -> str:
        """The settings that the user wrote down and that stay as the study grows. Blocks are stamped with it."""

        def fixed(settings: Description) -> Description:
            return {
                key: value for key, value in fingerprints.exact_part(settings).items() if key not in self.growth
            }

        return json.dumps({table: fixed(settings) for table, settings in self.describe().items()}, sort_keys=True)

    def continuing(self, stored: Description) -> "Study":
        """This study, if it is the stored one or takes it further. Otherwise an error names the difference."""
        mine = json.loads(json.dumps(self.describe()))
        if SWEEP in stored:
            raise InputError(f"it holds a sweep of {', '.join(stored[SWEEP])}, and this is a single study")
        if self.kind not in stored:
            raise InputError(f"it holds another kind of study than {self.kind}")
        differences = []
        for table, settings in mine.items():
            theirs = stored.get(table, {})
            keys = ["name"] if settings.get("name") != theirs.get("name") else {**settings, **theirs}
            for key in keys:
                old, new = theirs.get(key), settings.get(key)
                direction = self.growth.get(key, 0) if table == self.kind and None not in (old, new) else 0
                if direction and new != old and (new - old) * direction < 0:
                    more = "fewer samples" if key == "samples" else "less"
                    differences.append(f"{table}.{key} is {old} there and {new} here, which asks for {more}")
                elif not direction and not fingerprints.same(old, new):
                    differences.append(_difference(f"{table}.{key}", old, new))
        if differences:
            raise InputError("it holds a different study: " + "; ".join(differences))
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(repr(self.describe()))


def _difference(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        return f"{name} has other values there than here"
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 6:  # too long to show whole
        k = next(k for k in range(len(old)) if old[k] != new[k])
        return _difference(f"{name}[{k}]", old[k], new[k])
    return f"{name} is {checks.shown(old)} there and {checks.shown(new)} here"


def require_study(study: Any) -> Study:
    if not isinstance(study, Study):
        raise InputError(
            "study must be an ensemble.Convergence, Trajectories, Expectation, Equilibrium or Sweep, "
            f"not {checks.shown(study)}. ensemble.load_study reads one from a file or a preset."
        )
    return study
