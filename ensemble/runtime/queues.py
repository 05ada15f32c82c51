"""Job scripts for Slurm and PBS, through dask-jobqueue: those of workers, and that of a driver."""

import functools
import hashlib
import os
import shlex
import shutil
import signal
import warnings
from pathlib import Path
from typing import Any

import dask.config

from ..errors import EnsembleWarning, InputError
from ..simd.blas import ONE_THREAD
from .batch import SYSTEMS
from .profile import Profile, one_line, seconds

_TAG = "ensemble-TAG"  # in a script that is only shown
#: Settings of dask-jobqueue by which a site's or a user's configuration would change what a job asks for.
_REQUESTS = ("resource-spec", "job-cpu", "job-mem", "job-directives-skip", "header-skip")
#: Those, and the others that would overrule the profile, as they are by default.
_NEUTRAL: dict[str, object] = {
    **dict.fromkeys((*_REQUESTS, "log-directory", "extra", "job-extra", "env-extra")),
    "job-directives-skip": [],
    "shebang": "#!/usr/bin/env bash",
    "worker-command": "distributed.cli.dask_worker",
}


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
    total, job_type = seconds("walltime", walltime), job_class(profile.kind)
    if profile.kind == "slurm":
        ours = [f"-o {shlex.quote(str(log).replace('%', '%%'))}", f"--comment={tag}"]
    else:
        ours, title = ["-j oe", f"-o {shlex.quote(str(log))}", "-V"], tag  # -V passes the environment on
    neutral = _NEUTRAL | ({"interface": None} if profile.interface else {})
    with dask.config.set({f"jobqueue.{profile.kind}.{key}": value for key, value in neutral.items()}):
        job = job_type(
            job_name=title,
            queue=shlex.quote(profile.queue) if profile.queue else None,
            account=shlex.quote(profile.account) if profile.account else None,
            walltime=f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}",
            python=f"exec {shlex.quote(profile.python)}",  # or a cancelled job can leave its worker behind
            job_extra_directives=[*ours, *directives],
            job_script_prologue=[*_prologue(profile), *(f"export {name}={n}" for name, n in ONE_THREAD.items())],
            **options,
        )
    marker = "#SBATCH" if profile.kind == "slurm" else "#PBS"
    omitted = tuple(f"{marker} {start}" for start in profile.omit)
    lines = [line for line in job.job_header.splitlines() if not line.startswith(omitted)]
    job.job_header = "\n".join([*lines, *(f"{marker} {line}" for line in profile.directives)])
    return job


def _prologue(profile: Profile) -> list[str]:
    """Slurm starts a job in the folder from which it was submitted, and PBS in the home folder."""
    return [f"cd {shlex.quote(os.getcwd())}", *profile.prologue] if profile.kind == "pbs" else [*profile.prologue]


def _name_overruled_settings(profile: Profile) -> None:
    """A site may have these because its queue refuses the usual lines, so they are not passed over in silence."""
    settings = {key: dask.config.get(f"jobqueue.{profile.kind}.{key}", None) for key in _REQUESTS}
    if (named := [f"{key}: {value}" for key, value in settings.items() if value]) and not profile.omit:
        warnings.warn(
            f"dask-jobqueue's configuration has {', '.join(named)}, but jobs ask for what the profile says. If "
            "this site needs other lines, list ours in the profile's omit, and give its own as directives.",
            EnsembleWarning,
            stacklevel=1,
        )


def require_queue(profile: Profile) -> None:
    command = SYSTEMS[profile.kind].submit_command
    if shutil.which(command) is None:
        raise InputError(
            f"{command} is not on the PATH. Use a {profile.kind} profile on that cluster's login node."
        )
    _name_overruled_settings(profile)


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
    lines = ["#!/usr/bin/env bash", job.job_header, "", *_prologue(profile)]
    return "\n".join([*lines, f"cd {shlex.quote(os.getcwd())} || exit 1", f"exec {command}", ""]), log
