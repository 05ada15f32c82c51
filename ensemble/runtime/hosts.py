"""Workers on machines that SSH reaches, started by Dask's own SSH worker."""

import asyncio
import os
import shlex
from collections import deque
from typing import Any

from distributed.deploy.ssh import Worker

from ..errors import InputError
from .job_pool import ONE_THREAD, Launcher
from .profile import Profile


class Hosts(Launcher):
    def __init__(self, profile: Profile, keys: dict[str, str], processes: bool) -> None:
        if "'" in str(profile.folder) + profile.interface:
            raise InputError(
                "with SSH hosts, folder and interface cannot hold an apostrophe; Dask does not quote it."
            )
        self._profile, self._keys = profile, keys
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

    async def start(self, name: str, address: str) -> Any:
        profile = self._profile
        login: dict[str, Any] = {"connect_timeout": 20}
        login |= {"port": profile.port} if profile.port != 22 else {}
        login |= {"username": profile.username} if profile.username else {}
        login |= {"client_keys": [os.path.expanduser(profile.key_file)]} if profile.key_file else {}
        login |= {"known_hosts": os.path.expanduser(profile.known_hosts)} if profile.known_hosts else {}
        python = shlex.join([*(f"{name}={n}" for name, n in ONE_THREAD.items()), profile.python])
        host = self._free.popleft()
        worker = Worker(address, host, login, self.options(name), "distributed.Worker", python)
        try:
            await asyncio.wait_for(worker.start(), 120)
        except Exception as error:
            await self.stop(worker)
            raise OSError(f"on {host}: {error or type(error).__name__}") from error
        # Unread, the worker's log would fill the channel and block it.
        await worker.proc.redirect_stderr(os.devnull)
        return worker

    def waiting(self, jobs: dict[str, Any]) -> dict[str, str]:
        return {name: "" for name, worker in jobs.items() if worker.proc.returncode is None}

    async def stop(self, job: Any) -> None:
        self._free.append(job.address)
        await job.close()
