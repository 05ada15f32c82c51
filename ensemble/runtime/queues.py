"""Job scripts for Slurm and PBS, through dask-jobqueue: those of workers, and that of a driver."""

import functools
import hashlib
import os
import shlex
import shutil
import signal
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..simd.blas import ONE_THREAD
from .batch import SYSTEMS
from .profile import Profile, one_line, seconds

_TAG = "ensemble-TAG"  # in a script that is only shown


@functools.cache
def job_class(kind: str) -> Any:
    """Call first from the main thread: on import, dask-jobqueue puts in a Ctrl-C handler of its own."""
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.slurm import SLURMJob

    signal.signal(signal.SIGINT, handler)
    return SLURMJob if kind == "slurm" else PBSJob


def _job(
    profile: Profile, title: str, tag: str, log: Path, walltime: str, directives: list[str], **options: Any
) -> Any:
    """dask-jobqueue quotes nothing, so every name and path is quoted on its way in."""
    total = seconds("walltime", walltime)
    if profile.kind == "slurm":
        output = [f"-o {shlex.quote(str(log).replace('%', '%%'))}", f"--comment={tag}"]
    else:
        output, title = ["-j oe", f"-o {shlex.quote(str(log))}"], tag
    return job_class(profile.kind)(
        job_name=title,
        queue=shlex.quote(profile.queue) if profile.queue else None,
        account=shlex.quote(profile.account) if profile.account else None,
        walltime=f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}",
        python=f"exec {shlex.quote(profile.python)}",  # or a cancelled job can leave its worker behind
        job_extra_directives=[*output, *directives, *profile.directives],
        job_script_prologue=[*profile.prologue, *(f"export {name}={n}" for name, n in ONE_THREAD.items())],
        **options,
    )


def require_queue(profile: Profile) -> None:
    command = SYSTEMS[profile.kind].submit_command
    if shutil.which(command) is None:
        raise InputError(
            f"{command} is not on the PATH. Use a {profile.kind} profile on that cluster's login node."
        )


def worker_script(
    profile: Profile, keys: dict[str, str], processes: bool, name: str, address: str, log: Path, tag: str = _TAG
) -> str:
    lifetime, stagger = profile.lifetime
    extra = ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s", "--memory-limit", "0"]
    extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--protocol", "tls"]
    extra += ["--tls-ca-file", keys["ca"], "--tls-cert", keys["cert"], "--tls-key", keys["key"]]
    extra += ["--interface", profile.interface] if profile.interface else []
    return _job(
        profile,
        "ensemble-worker",
        tag,
        log,
        profile.walltime,
        [],
        scheduler=shlex.quote(address),
        name=name,
        cores=profile.cores,
        memory=profile.memory,
        processes=profile.cores if processes else 1,
        nanny=processes,
        death_timeout=60,
        worker_extra_args=[shlex.quote(word) for word in extra],
    ).job_script()


def driver_script(profile: Profile, arguments: list[str], store: Path, tag: str = _TAG) -> tuple[str, Path]:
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
        tag,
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
