"""Workers on other hosts, one of whose links is cut in mid-run and restored."""

import contextlib
import os
import shutil
import subprocess
import sys
import time

import network as lab
import pytest
from braked import Braked
from helpers import COMMAND, fraction_done, profile, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not lab.AVAILABLE, reason="needs root and network namespaces")]
# Dask gives a silent connection up after 30 s, or at the least 11. Workers over SSH get the driver's settings.
IMPATIENT = ["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP=11s"]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield lab.Network(stack, tmp_path_factory.mktemp("network"))


@pytest.fixture
def stack():
    with contextlib.ExitStack() as exits:
        yield exits


class Run:
    """A driver, held in mid-run once both hosts have computed."""

    def __init__(self, network, stack, folder, *where, settings=()):
        self.study, self.store, self._network = Braked(folder), network.stores / folder.name, network
        stack.callback(self.study.release)
        arguments = ["run", self.study.name, *where, "--out", self.store]
        self._driver = network.driver.start(stack, "env", *settings, *COMMAND, *arguments)
        self.until(lambda: all(self.study.workers(node.name) for node in network.nodes))
        self.until(lambda: fraction_done(self.store))

    def until(self, condition):
        wait_for(lambda: self._driver.poll() is not None or condition())
        assert self._driver.poll() is None, self.log

    @property
    def log(self):
        return (self._network.stores.parent / "driver.log").read_text()

    def finish(self):
        self.study.release()
        assert self._driver.wait(120) == 0, self.log
        self.study.assert_local_bits(self.store)
        for node in self._network.nodes:
            assert not node.run("ls", self._network.stores)
            assert any(node.cache.rglob("*"))


@pytest.fixture
def ssh(network, stack, tmp_path):
    """The settings of a profile for both hosts."""
    if not shutil.which("sshd") or not os.path.isdir("/run/sshd"):
        pytest.skip("needs OpenSSH's server")
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name], check=True)
    hosts = [node.address for node in network.nodes]
    (tmp_path / "known").write_text(f"{','.join(hosts)} {(tmp_path / 'host.pub').read_text()}")
    for node in network.nodes:
        options = [f"ListenAddress={node.address}", f"AuthorizedKeysFile={tmp_path}/user.pub", "StrictModes=no"]
        options += ["PidFile=none", "UsePAM=yes", f"SetEnv={' '.join(node.environment)}"]
        server = [shutil.which("sshd"), "-D", "-f", os.devnull, "-h", tmp_path / "host"]
        node.start(stack, *server, *(f"-o{option}" for option in options))
        wait_for(lambda: node.listens(22))  # noqa: B023
    login = {"key_file": str(tmp_path / "user"), "known_hosts": str(tmp_path / "known")}
    wiring = {"interface": "wire", "driver_interface": "hub", "folder": str(tmp_path / "jobs")}
    return {"kind": "ssh", "hosts": hosts, **login, **wiring}


def test_a_worker_that_cannot_start_on_its_host_shows_why(network, ssh, tmp_path):
    words = ["run", "rigid-body-weak", "--cluster", profile(tmp_path, **ssh, python="/absent/python")]
    done = subprocess.run([*network.driver.prefix, *COMMAND, *words], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "/absent/python" in done.stderr.partition(".log ends:")[2]


def test_an_ssh_host_that_was_cut_off_gets_a_new_worker(network, ssh, stack, tmp_path):
    settings = profile(tmp_path, **ssh)
    run, far = Run(network, stack, tmp_path, "--cluster", settings, settings=IMPATIENT), network.nodes[1]
    with network.cut(far):
        run.until(lambda: f"trying again for more: on {far.address}" in run.log)
    run.until(lambda: run.study.workers(far.name) == 2)
    run.finish()
    assert "Warning" not in run.log
    wait_for(lambda: not any(node.run("ss", "-Hltn", "sport != :22") for node in network.nodes), 60)


def start_dask(network, stack, settings=()):
    address = f"tcp://{network.driver.address}:8786"
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", address]
    network.driver.start(stack, "env", *settings, *scheduler, *quiet)
    for node in network.nodes:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", 1, "--no-nanny"]
        node.start(stack, "env", *settings, *node.environment, *worker, "--interface", "wire", *quiet)
    wait_for(lambda: network.driver.listens(8786))
    return address


def test_a_scheduler_rides_out_a_cut_link(network, stack, tmp_path):
    run = Run(network, stack, tmp_path, "--scheduler", start_dask(network, stack))
    with network.cut(network.nodes[1]):
        before = fraction_done(run.store)
        run.study.release()
        run.until(lambda: fraction_done(run.store) > before)
        time.sleep(2)
        assert fraction_done(run.store) < 1
    run.finish()
