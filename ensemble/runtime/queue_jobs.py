"""Our jobs in a batch queue, from a submission that may go unanswered to a cancellation that may fail."""

import asyncio
import contextlib
import math
import os
import shlex
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import EnsembleWarning
from .batch import SYSTEMS, Full, NoAnswer, Refused, System, new_tag
from .job_pool import Launcher, NotNow
from .profile import Profile
from .queues import job_class, worker_script

_CANCEL_SECONDS = 15.0  # at the end of a run; Slurm kills a cancelled driver after 30
_TIDY_SECONDS = 10.0


@dataclass(eq=False)
class Job:
    system: System
    tag: str = field(default_factory=new_tag)
    ids: set[str] = field(default_factory=set)  # more than one if a submission arrived after it was repeated
    in_doubt: bool = False  # a submission went unanswered
    clusters: str = ""  # those that it may have gone to, if not this one

    def submit(self, script: str, folder: Path) -> None:
        """Put the job in the queue. After an error this can be called again, and then looks before it submits."""
        if self.in_doubt and self.look_up():
            return
        self.clusters = self.system.clusters_of(script, os.environ)
        file = folder / f"{self.tag}.sh"
        file.write_text(script, errors="surrogateescape")
        try:
            self.ids.add(self.system.submit(file, script))
        except Full:
            raise
        except (NoAnswer, Refused):
            # No list of the words for a lost answer is complete, so a refusal is not taken on trust either.
            before, self.in_doubt = self.in_doubt, True
            with contextlib.suppress(NoAnswer):
                if self.look_up():
                    self.in_doubt = before
                    return
            raise

    def look_up(self) -> bool:
        known = {job.split(".")[0] for job in self.ids}
        self.ids |= set(self.system.tagged(self.tag, self.clusters)) - known
        return bool(self.ids)

    @property
    def description(self) -> str:
        """For a user who has to find it."""
        return f"a job with the {self.system.tag_place} {self.tag}"


class Queue(Launcher):
    def __init__(self, profile: Profile, keys: dict[str, str], logs: Path, processes: bool) -> None:
        job_class(profile.kind)
        self.slots, self.cores = profile.jobs, profile.cores
        self._profile, self._keys, self._logs, self._processes = profile, keys, logs, processes
        self._system = SYSTEMS[profile.kind]
        self._jobs: dict[str, Job] = {}  # all that may be in the queue
        self._unwanted: set[Job] = set()
        self._trouble, self._tidy_at = "", 0.0
        # One command at a time, and each to its end: a job that is submitted during Ctrl-C is cancelled too.
        self._clerk = ThreadPoolExecutor(1, "ensemble-queue")

    async def start(self, name: str, address: str) -> Job:
        job = self._jobs.setdefault(name, Job(self._system))
        script = worker_script(self._profile, self._keys, self._processes, name, address, self.log(name), job.tag)
        try:
            await asyncio.wrap_future(self._clerk.submit(job.submit, script, self._logs))
        except Full as error:
            raise NotNow(str(error), math.inf) from None  # as one waits in the queue
        except NoAnswer as error:
            raise NotNow(str(error)) from None
        return job

    def waiting(self, jobs: dict[str, Job]) -> dict[str, str]:
        try:
            states = self._system.states([number for job in jobs.values() for number in job.ids])
        except NoAnswer:
            return dict.fromkeys(jobs, "the queue's controller to answer")
        return {name: states[number] for name, job in jobs.items() for number in job.ids & states.keys()}

    def log(self, name: str) -> Path:
        return self._logs / f"{name}.log"

    async def stop(self, job: Job) -> None:
        self._unwanted.add(job)
        self._tidy_at = 0.0

    async def tidy(self) -> None:
        if self._unwanted and time.monotonic() >= self._tidy_at:
            await asyncio.wrap_future(self._clerk.submit(self._cancel))
            self._tidy_at = time.monotonic() + _TIDY_SECONDS

    def close(self) -> None:
        try:
            self._clerk.shutdown()
            self._unwanted = set(self._jobs.values())
            deadline, pause = time.monotonic() + _CANCEL_SECONDS, 0.25
            while not self._cancel() and time.monotonic() < deadline:
                time.sleep(pause := min(2 * pause, 3))
        finally:
            self._name_those_left()

    def _cancel(self) -> bool:
        """Cancel the unwanted jobs, and forget those that are gone. True if none is left."""
        jobs, self._trouble = list(self._unwanted), "the queue still lists them"
        for job in jobs:
            if job.in_doubt:
                try:
                    job.look_up()
                    job.in_doubt = False
                except NoAnswer as error:
                    self._trouble = str(error)
        left = self._left_after_cancelling({number for job in jobs for number in job.ids})
        for job in jobs:
            job.ids &= left
        gone = {job for job in jobs if not job.ids and not job.in_doubt}
        self._unwanted -= gone
        self._jobs = {name: job for name, job in self._jobs.items() if job not in gone}
        return len(gone) == len(jobs)

    def _left_after_cancelling(self, ids: set[str]) -> set[str]:
        if not ids:
            return set()
        left: set[str] = set()
        try:
            self._system.cancel(sorted(ids))
        except NoAnswer as error:
            left, self._trouble = ids, str(error)
        # Cancelling fails for a job that has ended, and can seem to succeed when it has not. The queue knows.
        with contextlib.suppress(NoAnswer):
            left = set(self._system.states(sorted(ids)))
        return left

    def _name_those_left(self) -> None:
        ids = sorted(number for job in self._jobs.values() for number in job.ids)
        words = []
        if ids:
            commands = "; ".join(map(shlex.join, self._system.cancel_commands(ids)))
            words.append(f"worker jobs could not be cancelled ({self._trouble}). Cancel them with: {commands}")
        if doubtful := [job.description for job in self._jobs.values() if job.in_doubt and not job.ids]:
            words.append(
                f"a submission may have gone through unseen ({self._trouble}). "
                f"If the queue holds {' or '.join(doubtful)}, cancel it."
            )
        for text in words:
            warnings.warn(text, EnsembleWarning, stacklevel=1)
