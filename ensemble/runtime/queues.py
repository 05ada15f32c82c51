"""Slurm and PBS, through dask-jobqueue: jobs for workers, and the job for a driver."""

import functools
import hashlib
import os
import shlex
import shutil
import signal
import subprocess
from pathlib import Path
from typing import Any

from ..errors import InputError, RunError
from .job_pool import ONE_THREAD, Launcher
from .profile import Profile, one_line, seconds


@functools.cache
def _job_class(kind: str) -> Any:
    """Call first from the main thread: on import, dask-jobqueue puts in a Ctrl-C handler of its own."""
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob

    signal.signal(signal.SIGINT, handler)
    return SLURMJob if kind == "slurm" else PBSJob


def _job(profile: Profile, title: str, log: Path, walltime: str, directives: list[str], **options: Any) -> Any:
    """dask-jobqueue quotes nothing, so every name and path is quoted on its way in."""
    slurm, total = profile.kind == "slurm", seconds("walltime", walltime)
    output = (
        [f"-o {shlex.quote(str(log).replace('%', '%%'))}"] if slurm else ["-j oe", f"-o {shlex.quote(str(log))}"]
    )
    return _job_class(profile.kind)(
        job_name=title,
        queue=shlex.quote(profile.queue) if profile.queue else None,
        account=shlex.quote(profile.account) if profile.account else None,
        walltime=f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}",
        python=f"exec {shlex.quote(profile.python)}",  # or a cancelled job can leave its worker behind
        job_extra_directives=[*output, *directives, *profile.directives],
        job_script_prologue=[*profile.prologue, *(f"export {name}={n}" for name, n in ONE_THREAD.items())],
        **options,
    )


def require_queue(profile: Profile) -> str:
    command = "sbatch" if profile.kind == "slurm" else "qsub"
    if shutil.which(command) is None:
        raise InputError(
            f"{command} is not on the PATH. Use a {profile.kind} profile on that cluster's login node."
        )
    return command


class Queue(Launcher):
    def __init__(self, profile: Profile, keys: dict[str, str], logs: Path, processes: bool) -> None:
        _job_class(profile.kind)
        self.slots, self.cores = profile.jobs, profile.cores
        self._profile, self._keys, self._logs, self._processes = profile, keys, logs, processes

    def job(self, name: str, address: str) -> Any:
        profile, (lifetime, stagger) = self._profile, self._profile.lifetime
        extra = ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s", "--memory-limit", "0"]
        extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--protocol", "tls"]
        extra += [
            "--tls-ca-file",
            self._keys["ca"],
            "--tls-cert",
            self._keys["cert"],
            "--tls-key",
            self._keys["key"],
        ]
        extra += ["--interface", profile.interface] if profile.interface else []
        return _job(
            profile,
            "ensemble-worker",
            self.log(name),
            profile.walltime,
            [],
            scheduler=shlex.quote(address),
            name=name,
            cores=profile.cores,
            memory=profile.memory,
            processes=profile.cores if self._processes else 1,
            nanny=self._processes,
            death_timeout=60,
            worker_extra_args=[shlex.quote(word) for word in extra],
        )

    async def start(self, name: str, address: str) -> Any:
        job = self.job(name, address)
        await job.start()
        return job

    async def stop(self, job: Any) -> None:
        await job.close()

    def log(self, name: str) -> Path:
        return self._logs / f"{name}.log"

    def waiting(self, jobs: dict[str, Any]) -> dict[str, str]:
        read = _slurm_states if self._profile.kind == "slurm" else _pbs_states
        try:
            states = read([job.job_id for job in jobs.values()])
        except (OSError, subprocess.SubprocessError):
            return dict.fromkeys(jobs, "the queue's controller to answer")
        return {name: states[job.job_id] for name, job in jobs.items() if job.job_id in states}


def _output(*command: str, check: bool) -> str:
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=check).stdout


def _slurm_states(ids: list[str]) -> dict[str, str]:
    lines = _output("squeue", "-h", "-u", str(os.getuid()), "-o", "%i|%T|%P|%r", check=True).splitlines()
    rows = (line.split("|", 3) for line in lines if line.count("|") >= 3)
    return {
        job: f"partition {where} (reason: {why})" if state == "PENDING" else "" for job, state, where, why in rows
    }


def _pbs_states(ids: list[str]) -> dict[str, str]:
    # qstat fails if any of the jobs has ended, and still lists the others.
    rows = [line.split() for line in _output("qstat", *ids, check=False).splitlines()]
    return {
        row[0].split(".")[0]: f"queue {row[-1]} (state {row[-2]})" if row[-2] in "QHWT" else ""
        for row in rows
        if len(row) >= 6 and row[-2] not in "CF"
    }


def driver_script(profile: Profile, arguments: list[str], store: Path) -> tuple[str, Path]:
    """The batch script that runs `ensemble ARGUMENTS` from the present folder, and the path of its log."""
    if profile.kind == "ssh":
        raise InputError(
            "submit needs a slurm or pbs profile. With SSH hosts, start `ensemble run` under nohup or tmux."
        )
    title = f"ensemble-{hashlib.sha256(os.fsencode(store)).hexdigest()[:6]}"
    log, directives = profile.folder / f"{title}.log", []
    if profile.kind == "slurm":
        # One driver per store at a time; and a warning before the wall time, to release the workers.
        directives = ["--dependency=singleton", "--open-mode=append"]
        directives += ["--signal=B:TERM@60"] if seconds("driver_walltime", profile.driver_walltime) >= 300 else []
    job = _job(
        profile,
        title,
        log,
        profile.driver_walltime,
        directives,
        cores=1,
        processes=1,
        memory=profile.driver_memory,
    )
    command = shlex.join(one_line("an argument", word) for word in [profile.python, "-m", "ensemble", *arguments])
    lines = ["#!/usr/bin/env bash", job.job_header, "", *profile.prologue]
    return "\n".join([*lines, f"cd {shlex.quote(os.getcwd())} || exit 1", f"exec {command}", ""]), log


def submit(profile: Profile, script: str) -> str:
    """Hand a script to the queue, and return its answer."""
    command = require_queue(profile)
    profile.folder.mkdir(parents=True, exist_ok=True)
    done = subprocess.run([command], input=script, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RunError(f"{command} refused the job: {done.stderr.strip()}")
    return done.stdout.strip()
