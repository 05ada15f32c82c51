"""Workers on machines that SSH reaches."""

import contextlib
import json
import os
import shlex
import subprocess
import warnings
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.config

from ..simd.blas import ONE_THREAD
from .job_pool import Launcher
from .profile import Profile

if TYPE_CHECKING:
    import asyncssh

_CONNECT_SECONDS = 20


class Session(NamedTuple):
    host: str
    connection: "asyncssh.SSHClientConnection"
    process: "asyncssh.SSHClientProcess[bytes]"


class Hosts(Launcher):
    def __init__(self, profile: Profile, keys: dict[str, str], logs: Path, processes: bool) -> None:
        with warnings.catch_warnings(action="ignore"):  # about old ciphers that it offers
            import asyncssh
        self._connect = asyncssh.connect
        self._profile, self._keys, self._logs = profile, keys, logs
        self._free = deque(profile.hosts * (profile.cores if processes else 1))
        self.slots, self.cores = len(self._free), 1 if processes else profile.cores

    def options(self, name: str) -> dict[str, Any]:
        keys = self._keys
        return {
            "name": name,
            "nthreads": self.cores,
            "memory_limit": 0,
            "death_timeout": 60,
            "protocol": "tls",
            "interface": self._profile.interface or None,
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "security": {
                "tls_ca_file": keys["ca"],
                "tls_worker_cert": keys["cert"],
                "tls_worker_key": keys["key"],
                "require_encryption": True,
            },
        }

    def _login(self) -> dict[str, Any]:
        profile = self._profile
        login: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS, "keepalive_interval": 30}
        login |= {"port": profile.port} if profile.port != 22 else {}
        login |= {"username": profile.username} if profile.username else {}
        login |= {"client_keys": [os.path.expanduser(profile.key_file)]} if profile.key_file else {}
        login |= {"known_hosts": os.path.expanduser(profile.known_hosts)} if profile.known_hosts else {}
        return login

    def _command(self, name: str, address: str) -> str:
        settings = {**ONE_THREAD, "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.global_config)}
        spec = json.dumps({"cls": "distributed.Worker", "opts": self.options(name)})
        worker = [self._profile.python, "-m", "distributed.cli.dask_spec", address, "--spec", spec]
        return shlex.join(["exec", "env", *(f"{key}={value}" for key, value in settings.items()), *worker])

    async def start(self, name: str, address: str) -> Session:
        host = self._free.popleft()
        with contextlib.ExitStack() as undo:
            undo.callback(self._free.append, host)  # behind the others, so that it does not hold them up
            try:
                connection = await self._connect(host, **self._login())
                undo.callback(connection.abort)
                log = undo.enter_context(self.log(name).open("wb", buffering=0))
                process = await connection.create_process(
                    self._command(name, address), stdout=subprocess.DEVNULL, stderr=log, encoding=None
                )
            except Exception as error:
                raise OSError(f"on {host}: {str(error) or f'no answer in {_CONNECT_SECONDS} s'}") from error
            undo.pop_all()
        return Session(host, connection, process)

    def waiting(self, jobs: dict[str, Session]) -> dict[str, str]:
        return {
            name: ""
            for name, job in jobs.items()
            if job.process.returncode is None and not job.connection.is_closed()
        }

    async def stop(self, job: Session) -> None:
        self._free.append(job.host)
        with contextlib.suppress(OSError):  # the link is gone, and the worker leaves by itself
            job.process.kill()
        job.connection.close()

    def log(self, name: str) -> Path:
        return self._logs / f"{name}.log"
