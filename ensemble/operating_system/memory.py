"""How much memory this process may use: the machine's, unless a limit or a job's allowance is lower."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from ..errors import InputError

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_MACHINE = "this machine's memory"


class Allowance(NamedTuple):
    total: int  # bytes
    taken: int  # by this process, counted as the limit counts
    source: str  # what sets it, in words
    #: Whether it counts addresses that are reserved and never used, and holds for each process by itself.
    of_addresses: bool = False

    @property
    def left(self) -> int:
        return max(0, self.total - self.taken)

    @property
    def is_whole_machine(self) -> bool:
        return self.source == _MACHINE

    def __str__(self) -> str:
        return f"{self.source} ({gigabytes(self.total)}, of which {gigabytes(self.left)} are left)"


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{0 if count >= 1e11 else 1 if count >= 1e10 else 2}f} GB"


def allowances() -> list[Allowance]:
    """Every limit that holds, the tightest first."""
    used = psutil.Process().memory_info()
    found = [Allowance(psutil.virtual_memory().total, used.rss, _MACHINE)]
    found += [Allowance(total, used.rss, "the memory of this job or container") for total in _cgroup_limits()]
    found += [Allowance(total, used.rss, "the memory of this Slurm job") for total in _slurm_limits()]
    if sys.platform == "linux":  # macOS enforces neither
        import resource

        for kind, taken, flag in ((resource.RLIMIT_AS, used.vms, "v"), (resource.RLIMIT_DATA, used.data, "d")):
            if (total := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                found.append(Allowance(total, taken, f"the memory that `ulimit -{flag}` allows", True))
    return sorted(found, key=lambda allowance: allowance.left)


def require_room(size: int, subject: str, remedy: str) -> None:
    """Refuse to make something of so many bytes if it cannot fit. Small things are not worth the look."""
    if size > 2**25 and size > (allowance := allowances()[0]).left:
        raise InputError(f"{subject} needs about {gigabytes(size)}, above the limit of {allowance}. {remedy}.")


def out_of_memory(error: MemoryError) -> str:
    """Words for where no forecast was made, or one fell short. NumPy's error has the size."""
    return (
        f"out of memory ({str(error).rstrip('.') or 'in Python itself'}), at the limit of {allowances()[0]}. "
        "Use a smaller system or fewer workers, save less, or allow more memory."
    )


@contextlib.contextmanager
def memory_errors_as(kind: type[Exception]) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise kind(out_of_memory(error)) from error


def _cgroup_limits() -> Iterator[int]:
    """Of this process's control group and those above it, in both versions. Slurm sets its limit some way up."""
    try:
        lines = (_PROCESS / "cgroup").read_text("utf-8", "replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, place = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
        group = PurePosixPath(place.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no limit is written "max"
                yield int((root / folder / name).read_bytes())


def _slurm_limits() -> Iterator[int]:
    """A site may enforce these by watching the job, without any control group. Zero means the whole node."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    if mebibytes := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        yield mebibytes * 2**20


def mappings_left() -> int:
    """How many more regions of memory this process may map. Only Linux has a limit."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_bytes()) - (_PROCESS / "maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return sys.maxsize
