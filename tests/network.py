"""Hosts in namespaces of their own, joined by veth links to a driver's, and to nothing else.

Each has its own name and kernel cache, and sees an empty folder where the driver keeps its stores.
It needs root, iproute2 and util-linux.
"""

import contextlib
import os
import shutil
import subprocess

from helpers import ROOT, wait_for

AVAILABLE = (
    os.geteuid() == 0
    and all(map(shutil.which, ("ip", "nsenter", "unshare")))
    and not subprocess.run(["unshare", "--net", "--mount", "--uts", "true"], capture_output=True).returncode
)


class Host:
    def __init__(self, stack, name, number, home):
        self.name, self.address = name, f"192.0.2.{number}"
        self.cache, self.prefix, self._log = home / f"{name}-cache", [], home / f"{name}.log"
        self.pid = self.start(stack, "unshare", "--net", "--mount", "--uts", "sleep", "infinity").pid
        wait_for(lambda: os.readlink(f"/proc/{self.pid}/exe").endswith("sleep"))
        self.prefix = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", f"--wd={home}"]
        self.run("sh", "-c", f"echo {name} > /proc/sys/kernel/hostname && ip link set lo up")
        self.environment = [f"NUMBA_CACHE_DIR={self.cache}", f"PYTHONPATH={ROOT}"]

    def run(self, *words):
        return subprocess.run([*self.prefix, *map(str, words)], check=True, capture_output=True, text=True).stdout

    def start(self, stack, *words):
        """A process that lasts as long as the stack."""
        with self._log.open("a") as log:
            process = subprocess.Popen(
                [*self.prefix, *map(str, words)], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    def listens(self, port):
        return bool(self.run("ss", "-Hltn", f"sport = :{port}"))


class Network:
    def __init__(self, stack, home):
        self.stores = home / "stores"
        self.stores.mkdir()
        self.driver = Host(stack, "driver", 1, home)
        self.nodes = [Host(stack, f"node{k}", 1 + k, home) for k in (1, 2)]
        self._ip(self.driver, "link add name hub type bridge", f"address add {self.driver.address}/24 dev hub")
        self._ip(self.driver, "link set hub up")
        for node in self.nodes:
            self._ip(self.driver, f"link add {node.name} type veth peer name wire netns {node.pid}")
            self._ip(self.driver, f"link set {node.name} master hub up")
            self._ip(node, f"address add {node.address}/24 dev wire", "link set wire up")
            node.run("mount", "-t", "tmpfs", "-o", "ro", "none", self.stores)

    @staticmethod
    def _ip(host, *commands):
        for command in commands:
            host.run("ip", *command.split())

    @contextlib.contextmanager
    def cut(self, node):
        self._ip(self.driver, f"link set {node.name} down")
        try:
            yield
        finally:
            self._ip(self.driver, f"link set {node.name} up")
