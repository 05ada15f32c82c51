"""The commands of Slurm and PBS, and what their answers mean.

Sites wrap these commands in banners, and controllers fail to answer for minutes. So a job's number is taken only
from a line that can be nothing else, and silence never counts as a job's end. Each job carries a tag, by which it
is found when its submission gave no number.
"""

import os
import re
import secrets
import string
import subprocess
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from ..errors import RunError
from ..operating_system.processes import DETACHED, user
from . import slurm_options

_SECONDS = 60  # for one command
_CONTROL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\r")
# A user's defaults that would hide our jobs, or have scancel ask questions.
_FILTERS = re.compile(
    r"(SQUEUE|SCANCEL)_(ACCOUNT|BATCH|INTERACTIVE|LICENSES|NAMES?|PARTITION|QOS|STATES?|USERS?|WCKEY)"
)
_NO_ANSWER = re.compile(
    r"timed? ?out|unable to contact|(cannot|can't|could not|unable to) connect|connection (refused|reset|failure)"
    r"|temporar|try again|communication|zero bytes|end of (file|message)|standby|no route|unreachable",
    re.IGNORECASE,
)
_FULL = re.compile(
    r"(QOS|Assoc)\w*Submit|MaxSubmit|MaxJobCount|maximum number of jobs|too many jobs|max_queued"
    r"|would exceed .*(per-(user|group|project) limit(?! on resource)|limit of jobs)",
    re.IGNORECASE,
)
_GONE = re.compile(r"unknown job id|job has finished", re.IGNORECASE)


class Refused(RunError):
    """The queue will not take this job."""


class Full(Refused):
    """The queue takes no more of this user's jobs for now."""


class NoAnswer(RunError):
    """A command gave no usable answer. What it asked for may have happened all the same."""

    def __init__(self, words: str, output: str = "") -> None:
        super().__init__(words)
        self.output = output


def new_tag() -> str:
    """Fifteen characters, which every PBS takes as a job's name and shows whole."""
    return "ensemble-" + "".join(secrets.choice(string.ascii_lowercase + string.digits) for _ in range(6))


def _run(*command: str, variables: Mapping[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    environment = {key: value for key, value in (variables or os.environ).items() if not _FILTERS.fullmatch(key)}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
            env=environment | {"SQUEUE_ALL": "1"},  # hidden partitions too
            check=False,
            **DETACHED,  # or Ctrl-C would end it between doing a thing and saying so
        )
    except subprocess.TimeoutExpired:
        raise NoAnswer(f"{command[0]} timed out after {_SECONDS} s") from None
    except OSError as error:
        raise NoAnswer(f"{command[0]} cannot be run: {error.strerror}") from None
    done.stdout, done.stderr = (_CONTROL_CODES.sub("", text) for text in (done.stdout, done.stderr))
    return done


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    """What a command said was wrong, without the site's banner if the two can be told apart."""
    lines = [line.strip() for line in f"{done.stdout}\n{done.stderr}".splitlines() if line.strip()]
    own = [line for line in lines if line.startswith((f"{done.args[0]}:", "slurm_"))]
    chosen = [line for line in own if "error" in line] or own or lines[-5:]
    return "; ".join(chosen) or f"{done.args[0]} ended with the status {done.returncode}"


def _output(*command: str, check: bool) -> str:
    """What a command printed. One that says it got no answer has failed, whatever its status."""
    done = _run(*command)
    own = re.findall(rf"^(?:{command[0]}:|slurm_)(?! ?(?i:warning)).*", done.stderr, re.MULTILINE)
    if check and (done.returncode or any(map(_NO_ANSWER.search, own))):
        raise NoAnswer(_complaint(done), f"{done.stdout}\n{done.stderr}")
    return done.stdout


def _by_cluster(ids: Collection[str]) -> Iterator[tuple[list[str], str, list[str]]]:
    """A job that `--clusters` sent elsewhere is NUMBER;CLUSTER. Here, that number is another job."""
    for cluster in sorted({job.partition(";")[2] for job in ids}):
        numbers = [job.partition(";")[0] for job in ids if job.partition(";")[2] == cluster]
        yield (["-M", cluster], f";{cluster}", numbers) if cluster else ([], "", numbers)


def _squeue(columns: str, *options: str) -> list[list[str]]:
    return _rows(_squeue_output(columns, *options), columns)


def _squeue_output(columns: str, *options: str) -> str:
    return _output("squeue", "-h", "-u", user(), "-o", columns, *options, check=True)


def _rows(table: str, columns: str) -> list[list[str]]:
    rows = [[cell.strip() for cell in line.split("|", columns.count("|"))] for line in table.splitlines()]
    return [row for row in rows if len(row) > columns.count("|") and row[0].isdecimal()]


def _slurm_states(ids: Collection[str]) -> dict[str, str]:
    return {
        job + suffix: f"partition {where} (reason: {why})" if state == "PENDING" else ""
        for options, suffix, numbers in _by_cluster(ids)
        for job, state, where, why in _squeue("%i|%T|%P|%r", *options)
        if job in numbers and state not in ("COMPLETING", "COMPLETED", "CANCELLED", "FAILED", "TIMEOUT")
    }


def _slurm_tagged(tag: str, clusters: str = "") -> list[str]:
    found, columns = [], "%i|%k|%o"
    for asked in clusters.split(","):
        # "all" stands for several, and each one's jobs then have a heading.
        output = _squeue_output(columns, *(["-M", asked] if asked else []))
        parts = [asked, *re.split(r"^CLUSTER: (\S+)$", output, flags=re.MULTILINE)]
        for cluster, table in zip(parts[::2], parts[1::2], strict=True):
            # The tag is in the comment, which a site may overwrite, and in the script's name.
            jobs = [job for job, *marks in _rows(table, columns) if tag in "".join(marks)]
            found += [f"{job};{cluster}" if asked else job for job in jobs]
    return found


def _slurm_ids(answer: str) -> list[str]:
    found = re.findall(r"^\s*Submitted batch job (\d+)(?: on cluster (\S+))?\s*$", answer, re.MULTILINE)
    found = found or re.findall(r"\A\s*(\d+)(?:;(\S+))?\s*\Z", answer)  # --parsable
    return [f"{number};{cluster}" if cluster else number for number, cluster in found]


def _slurm_cancel(ids: Collection[str]) -> list[list[str]]:
    return [["scancel", *options, *numbers] for options, _, numbers in _by_cluster(ids)]


def _qstat_rows(table: str) -> list[list[str]]:
    rows = [line.split() for line in table.splitlines()]
    return [row for row in rows if len(row) >= 6 and re.match(r"\d+(\.|$)", row[0]) and len(row[-2]) == 1]


def _pbs_states(ids: Collection[str]) -> dict[str, str]:
    by_number = {job.split(".")[0]: job for job in ids}  # the table cuts servers' names short
    try:
        rows = _qstat_rows(_output("qstat", *ids, check=True))
    except NoAnswer as failure:
        # qstat also fails if a job has ended. It then names that one, and lists the others.
        rows = _qstat_rows(failure.output)
        gone = " ".join(filter(_GONE.search, failure.output.splitlines()))
        if by_number.keys() - {row[0].split(".")[0] for row in rows} - set(re.findall(r"(?<!\S)\d+", gone)):
            raise
    return {
        by_number[number]: f"queue {row[-1]} (state {row[-2]})" if row[-2] in "QHWT" else ""
        for row in rows
        if (number := row[0].split(".")[0]) in by_number and row[-2] not in "CEFX"
    }


def _pbs_tagged(tag: str, clusters: str = "") -> list[str]:
    return [row[0].split(".")[0] for row in _qstat_rows(_output("qstat", check=True)) if row[1] == tag]


def _pbs_ids(answer: str) -> list[str]:
    found = re.findall(r"^\s*(\d+\.[\w.-]*[A-Za-z][\w.-]*)\s*$", answer, re.MULTILINE)
    return found or re.findall(r"\A\s*(\d+(?:\.\S+)?)\s*\Z", answer)


def _pbs_environment(script: str, environment: Mapping[str, str]) -> dict[str, str]:
    """With PBS_DPREFIX, qsub would pass over the script's #PBS lines."""
    return {name: value for name, value in environment.items() if name != "PBS_DPREFIX"}


class System(NamedTuple):
    """A batch system. Whatever asks its controller raises NoAnswer if that fails."""

    submit_command: str
    ids_in: Callable[[str], list[str]]
    #: What each of these jobs waits for ("" if it runs). Those that have ended are left out.
    states: Callable[[Collection[str]], dict[str, str]]
    #: The jobs with a tag, on the clusters that `clusters_of` has named.
    tagged: Callable[[str, str], list[str]]
    cancel_commands: Callable[[Collection[str]], list[list[str]]]
    tag_place: str
    #: From a script and our environment: the one to submit it in, and the other clusters that it may go to.
    environment_for: Callable[[str, Mapping[str, str]], dict[str, str]]
    clusters_of: Callable[[str, Mapping[str, str]], str]

    def submit(self, file: Path, script: str = "") -> str:
        """The id of a new job for the script in this file."""
        done = _run(self.submit_command, str(file), variables=self.environment_for(script, os.environ))
        if len(ids := set(self.ids_in(done.stdout))) == 1:
            return ids.pop()
        if not done.returncode:
            raise NoAnswer(f"{self.submit_command} gave no job's number: {_complaint(done)}")
        words = _complaint(done)
        # Slurm has one sentence for all its limits; a line before it names one that waiting does not lift.
        if _FULL.search(words) or ("job submit limit" in words and not re.search(r"\b(QOS|Assoc)[A-Z]", words)):
            raise Full(words)
        raise NoAnswer(words) if _NO_ANSWER.search(words) or done.returncode < 0 else Refused(words)

    def cancel(self, ids: Collection[str]) -> None:
        for command in self.cancel_commands(ids):
            _output(*command, check=True)


SYSTEMS = {
    "slurm": System(
        submit_command="sbatch",
        ids_in=_slurm_ids,
        states=_slurm_states,
        tagged=_slurm_tagged,
        cancel_commands=_slurm_cancel,
        tag_place="comment",
        environment_for=slurm_options.environment_for,
        clusters_of=slurm_options.clusters_of,
    ),
    "pbs": System(
        submit_command="qsub",
        ids_in=_pbs_ids,
        states=_pbs_states,
        tagged=_pbs_tagged,
        cancel_commands=lambda ids: [["qdel", *ids]],
        tag_place="name",
        environment_for=_pbs_environment,
        clusters_of=lambda script, environment: "",
    ),
}
