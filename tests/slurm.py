"""A real Slurm with one node, in a network namespace of its own whose only interface is loopback.

It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
"""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from helpers import wait_for

AVAILABLE = os.geteuid() == 0 and all(
    map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged", "ip", "nsenter"))
)


class Slurm:
    def __init__(self, namespace: int, configuration: Path):
        self.prefix = ["nsenter", f"--net=/proc/{namespace}/ns/net", "env", f"SLURM_CONF={configuration}"]

    def ask(self, *words):
        return subprocess.run([*self.prefix, *map(str, words)], capture_output=True, text=True).stdout

    def jobs(self, *filters):
        return self.ask("squeue", "--noheader", "--format=%i", *filters).split()


def _settings(home: Path) -> dict[str, object]:
    host = socket.gethostname().split(".")[0]
    return {
        "ClusterName": "tests",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmUser": "root",
        "AuthInfo": f"socket={home}/socket",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "SlurmctldPidFile": home / "controller.pid",
        "SlurmdPidFile": home / "node.pid",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home,
        "PlugStackConfig": os.devnull,
        "KillWait": 3,
        "MailProg": shutil.which("true"),
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        # The node claims four cores whatever the machine has: one for a driver, and room for its workers.
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000",
        "PartitionName": "main Nodes=ALL Default=YES\nPartitionName=closed Nodes=ALL State=DOWN",
    }


@contextlib.contextmanager
def running():
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        home.chmod(0o755)  # munge insists
        (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in _settings(home).items()))
        log = stack.enter_context((home / "log").open("w"))

        def daemon(*words):
            process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            return process

        holder = daemon("unshare", "--net", "sleep", "infinity")
        wait_for(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        slurm = Slurm(holder.pid, home / "slurm.conf")
        slurm.ask("ip", "link", "set", "lo", "up")
        slurm.ask("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # with 127.0.0.1 alone, lookups fail
        slurm.ask("mungekey", "--create", f"--keyfile={home}/key")
        files = [
            f"--{option}={home}/{name}"
            for option, name in (
                ("socket", "socket"),
                ("key-file", "key"),
                ("pid-file", "pid"),
                ("seed-file", "seed"),
            )
        ]
        daemon(*slurm.prefix, "munged", "--foreground", "--origin=127.0.0.1", *files)
        wait_for((home / "socket").exists, 20)
        daemon(*slurm.prefix, "slurmctld", "-D", "-c")
        wait_for(lambda: "UP" in slurm.ask("scontrol", "ping"), 60)
        daemon(*slurm.prefix, "slurmd", "-D", "-c")
        wait_for(lambda: "idle" in slurm.ask("sinfo", "--noheader", "--format=%t"), 60)
        try:
            yield slurm
        finally:
            if jobs := slurm.jobs():
                slurm.ask("scancel", *jobs)
            wait_for(lambda: not slurm.jobs(), 60)
