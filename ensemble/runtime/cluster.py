"""A cluster from a profile: its temporary TLS keys, and the pool of jobs that uses them."""

import contextlib
import importlib.util
import json
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from dask.utils import parse_bytes
from distributed import Security

from ..errors import InputError
from ..operating_system.memory import gigabytes
from ..studies.base import Study
from .hosts import Hosts
from .job_pool import JobPool
from .profile import Profile
from .queue_jobs import Queue
from .queues import require_queue, worker_script
from .sites import Pool, Site


class Cluster(Site):
    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.cores = profile.cores * (len(profile.hosts) if profile.kind == "ssh" else profile.jobs)
        for module in ("cryptography", "asyncssh" if profile.kind == "ssh" else "dask_jobqueue"):
            if importlib.util.find_spec(module) is None:
                raise InputError(
                    f'clusters need {module}. Install the extra from a clone: pip install ".[cluster]"'
                )

    def check(self) -> None:
        profile = self.profile
        if profile.kind != "ssh":
            require_queue(profile)
        interface, present = profile.driver_interface or profile.interface, psutil.net_if_addrs()
        if interface and interface not in present:
            raise InputError(
                f"this machine has no network interface {interface!r}; it has {', '.join(present)}. "
                "Set the profile's interface, or its driver_interface if the nodes have another."
            )

    def require_memory(self, block_bytes: int) -> None:
        profile = self.profile
        if profile.kind != "ssh" and (needed := profile.cores * block_bytes) > parse_bytes(profile.memory):
            raise InputError(
                f"a job's {profile.cores} workers need about {gigabytes(needed)}, above the limit of the "
                f"profile's memory ({profile.memory}). Raise its memory, or lower its cores."
            )

    def script(self, study: Study) -> str:
        """What would start a worker."""
        folder, address = self.profile.folder, "tls://DRIVER:PORT"
        keys = {name: str(folder / "KEYS" / name) for name in ("ca", "cert", "key")}
        if self.profile.kind != "ssh":
            return worker_script(
                self.profile, keys, study.holds_gil, "job0", address, folder / "LOGS" / "job0.log"
            )
        options = json.dumps(Hosts(self.profile, keys, folder, study.holds_gil).options("job0"), indent=2)
        hosts = ", ".join(self.profile.hosts)
        return f"On {hosts}: {self.profile.python} runs a Dask worker for {address} with\n{options}"

    @contextlib.contextmanager
    def open(self, study: Study) -> Iterator[Pool]:
        profile = self.profile
        interface = profile.driver_interface or profile.interface
        try:
            profile.folder.mkdir(parents=True, exist_ok=True)
            private = tempfile.TemporaryDirectory(prefix="keys-", dir=profile.folder)  # mode 700
        except OSError as error:
            raise InputError(f"cannot write to the profile's folder {profile.folder}: {error.strerror}.") from None
        with private:
            security = Security.temporary()
            secrets = {
                "ca": security.tls_ca_file,
                "cert": security.tls_worker_cert,
                "key": security.tls_worker_key,
            }
            keys = {name: os.path.join(private.name, name) for name in secrets}
            for name, secret in secrets.items():
                with open(os.open(keys[name], os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                    file.write(secret)
            logs = Path(tempfile.mkdtemp(prefix=time.strftime("logs-%Y%m%d-%H%M%S-"), dir=profile.folder))
            launcher = (Hosts if profile.kind == "ssh" else Queue)(profile, keys, logs, study.holds_gil)
            with JobPool(launcher, {"interface": interface} if interface else {}, security) as pool:
                yield pool
