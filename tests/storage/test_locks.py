"""One driver for a store, where flock is local to a node or missing."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from braked import Braked
from helpers import ON_LINUX, contents, fraction_done, wait_for

import ensemble
from ensemble.errors import InputError
from ensemble.storage import claims, layout
from ensemble.storage.lock import is_locked, locked
from ensemble.storage.status import read_status

fcntl = pytest.importorskip("fcntl")

# A process whose flock nobody else sees, on a host of the given name.
APART = """
import fcntl, socket, sys
fcntl.flock = lambda *_: None
socket.gethostname = lambda: sys.argv[1]
"""
HOLDER = """
from pathlib import Path
from ensemble.storage.lock import locked
with locked(Path(sys.argv[2])):
    print(flush=True)
    input()
"""
DRIVER = "import ensemble; ensemble.run(ensemble.load_study(sys.argv[2]), sys.argv[3], workers=1)"


@pytest.fixture
def elsewhere():
    processes = []

    def start(program, host, *arguments):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        processes.append(subprocess.Popen([sys.executable, "-c", APART + program, host, *arguments], **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def let_a_minute_pass(store):
    for claim in claims.claims_on(store):
        os.utime(claim.file, (0, time.time() - claims.LAPSE_SECONDS - 1))


@ON_LINUX
@pytest.mark.parametrize("code", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_on_one_machine_a_lock_lasts_as_long_as_its_process(code, elsewhere, tmp_path, monkeypatch):
    def flock(*_):
        if code:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    store = tmp_path / "x"
    holder = elsewhere(HOLDER, os.uname().nodename, store)
    holder.stdout.readline()
    holder.send_signal(signal.SIGSTOP)
    let_a_minute_pass(store)
    assert read_status(store).state == "running"
    with pytest.raises(InputError, match=f"process {holder.pid}"), locked(store):
        pass
    assert not is_locked(shutil.copytree(store, tmp_path / "copy"))
    holder.kill()
    os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)  # dead, and not yet reaped
    with locked(store):
        assert is_locked(store)
    assert not is_locked(store)


def test_a_lock_from_another_node_lasts_while_it_is_renewed(elsewhere, tmp_path, monkeypatch):
    holder = elsewhere(HOLDER, "far", tmp_path)
    holder.stdout.readline()
    let_a_minute_pass(tmp_path)  # as if the clocks differed
    assert read_status(tmp_path).state == "running"
    with pytest.raises(InputError, match="on far"), locked(tmp_path):
        pass
    holder.kill()
    holder.wait()
    os.utime(claims.claims_on(tmp_path)[0].file, (0, time.time() - 30))
    with pytest.raises(InputError, match=r"lapses in \d+ s"), locked(tmp_path):
        pass
    monkeypatch.setattr(claims, "_WATCH_SECONDS", 0)
    let_a_minute_pass(tmp_path)
    assert not is_locked(tmp_path)
    with locked(tmp_path):
        assert [claim.owner["pid"] for claim in claims.claims_on(tmp_path)] == [os.getpid()]


def test_a_claim_that_was_cut_short_does_not_stand(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_WATCH_SECONDS", 0)
    (tmp_path / layout.JOURNAL).mkdir()
    claims.claim_file(tmp_path, 1).touch()
    with locked(tmp_path):
        assert is_locked(tmp_path)


def test_a_lock_that_cannot_be_written_blames_no_driver(tmp_path):
    (tmp_path / layout.LOCK).mkdir(parents=True)
    with pytest.raises(InputError, match=r"cannot write to .*: Is a directory"), locked(tmp_path):
        pass


@pytest.mark.slow
def test_a_driver_that_lost_its_lock_writes_no_more(elsewhere, tmp_path):
    study, store = Braked(tmp_path), tmp_path / "x"
    driver = elsewhere(DRIVER, "far", study.name, store)
    wait_for(lambda: fraction_done(store) > 0.05)
    time.sleep(0.75)  # between two of its reports
    driver.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, driver.pid, os.WSTOPPED)
    let_a_minute_pass(store)
    study.release()
    ensemble.run(ensemble.load_study(study.name), store)
    before = contents(store)
    driver.send_signal(signal.SIGCONT)
    assert b"has lost its lock" in driver.communicate(timeout=60)[1]
    assert contents(store) == before
    study.assert_local_bits(store)
