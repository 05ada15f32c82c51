"""A cluster profile: the settings of one cluster, checked."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from ..errors import InputError
from ..validation import checks

_TEXTS = ("queue", "account", "interface", "driver_interface", "username", "key_file", "known_hosts")
_LISTS = ("prologue", "directives", "hosts", "omit")


@dataclass(frozen=True)
class Profile:
    """The files in cluster/ explain each setting."""

    kind: str
    cores: int = 1
    jobs: int = 1
    memory: str = "4GB"
    walltime: str = "01:00:00"
    queue: str = ""
    account: str = ""
    interface: str = ""
    python: str = sys.executable
    prologue: Any = ()
    directives: Any = ()
    folder: Any = "ensemble-jobs"
    driver_interface: str = ""
    driver_memory: str = "2GB"
    driver_walltime: str = ""
    hosts: Any = ()
    port: int = 22
    username: str = ""
    key_file: str = ""
    known_hosts: str = ""
    omit: Any = ()

    def __post_init__(self) -> None:
        for name in _LISTS:
            if not isinstance(getattr(self, name), list | tuple):
                raise InputError(f"{name} must be a list of texts, not {checks.shown(getattr(self, name))}.")
        checks.set_fields(
            self,
            kind=checks.choice("kind", str(self.kind).lower(), ("slurm", "pbs", "ssh")),
            cores=checks.whole("cores", self.cores, 1, 4096),
            jobs=checks.whole("jobs", self.jobs, 1, 10**5),
            port=checks.whole("port", self.port, 1, 65535),
            python=one_line("python", self.python) or sys.executable,
            folder=Path(
                one_line("folder", str(Path(one_line("folder", str(self.folder))).expanduser().absolute()))
            ),
            driver_walltime=self.driver_walltime or self.walltime,
            **{name: one_line(name, getattr(self, name)) for name in _TEXTS},
            **{name: tuple(one_line(name, line) for line in getattr(self, name)) for name in _LISTS},
        )
        for name in ("walltime", "driver_walltime"):
            seconds(name, getattr(self, name))
        for name in ("memory", "driver_memory"):
            if not re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B?", str(getattr(self, name)), re.IGNORECASE):
                raise InputError(f'{name} must be like "4GB", not {checks.shown(getattr(self, name))}.')
            parse_bytes(getattr(self, name))
        if not all(start.strip() for start in self.omit):
            raise InputError('omit lists how the directives to leave out begin, such as "--mem"; one is empty.')
        if self.kind == "ssh" and not self.hosts:
            raise InputError("hosts is empty; list the machines that are to run workers.")

    @property
    def lifetime(self) -> tuple[int, int]:
        """When a worker retires, give or take a stagger that keeps jobs from all leaving at once."""
        walltime = seconds("walltime", self.walltime)
        margin = min(300, walltime // 5)
        return walltime - margin, margin // 4


def one_line(name: str, value: Any) -> str:
    """Text that can stand in a job script."""
    text = str(value) if isinstance(value, int) and not isinstance(value, bool) else value
    if not isinstance(text, str) or re.search(r"[\x00-\x1f\x7f]", text):
        raise InputError(f"{name} must be one line of text, not {checks.shown(value)}.")
    return text


def seconds(name: str, walltime: Any) -> int:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(walltime))
    total = (
        sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
        if match
        else 0
    )
    if total <= 0:
        raise InputError(f'{name} must be hours:minutes:seconds, like "01:30:00", not {checks.shown(walltime)}.')
    return total
