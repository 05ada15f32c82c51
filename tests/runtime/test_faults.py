"""Faults that really happen to a driver. Each ends in the bits of an undisturbed run."""

import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr
from helpers import COMMAND, command, fraction_done, start, wait_for

import ensemble

SETTINGS = ["samples=150000"]
STUDY = ["rigid-body-weak", "--set", *SETTINGS, "--workers", "1"]


@pytest.fixture(scope="module")
def undisturbed():
    return ensemble.run(ensemble.load_study("rigid-body-weak", SETTINGS))


@pytest.mark.slow
def test_a_second_driver_ctrl_c_and_a_kill(tmp_path, undisturbed):
    store = tmp_path / "x.zarr"
    driver = start("run", *STUDY, "--out", store)
    wait_for(lambda: fraction_done(store) > 0)
    driver.send_signal(signal.SIGSTOP)  # so that it is still running, however slow the others are to start
    assert command("status", store).stdout.startswith("running")
    assert f"another driver (process {driver.pid}" in command("run", *STUDY, "--out", store, status=2).stderr
    driver.send_signal(signal.SIGINT)
    driver.send_signal(signal.SIGCONT)
    assert "Traceback" not in driver.communicate(timeout=60)[1]
    assert driver.returncode == 130
    partial = xr.open_zarr(store).load()
    assert 0 < partial.samples < 150000
    assert "Incomplete" in command("show", store).stdout

    done = fraction_done(store)
    driver = start("run", *STUDY, "--out", store)
    wait_for(lambda: fraction_done(store) > done)
    driver.kill()
    driver.communicate()
    assert command("status", store).stdout.startswith("interrupted")
    assert "Found in the store" in command("run", *STUDY, "--out", store).stderr
    assert command("status", store).stdout.startswith("complete")
    xr.testing.assert_identical(xr.open_zarr(store).load(), undisturbed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("rigid-body-weak", ["samples=5e5"]),
        ("manakov-conservation", ["samples=30", "t_end=1500", "save_every=200"]),
    ],
)
def test_twenty_kills_at_random_moments(preset, settings, tmp_path):
    store, chance = tmp_path / "x.zarr", random.Random(0)
    arguments = ["run", preset, *(f"--set={setting}" for setting in settings), "--out", store]
    began = time.monotonic()
    wanted = ensemble.run(ensemble.load_study(preset, settings))
    share = (time.monotonic() - began) / 30
    for _ in range(20):
        driver = start(*arguments)
        driver.stderr.readline()  # it has opened the store
        time.sleep(chance.uniform(0, 0.3 + share))
        driver.kill()
        driver.communicate()
        assert driver.returncode == -signal.SIGKILL
    command(*arguments)
    xr.testing.assert_identical(xr.open_zarr(store).load(), wanted)


KILLED_WHILE_WRITING = """
import os, signal, sys
import ensemble
from helpers import small_paths
left = int(sys.argv[2])
def hook(event, arguments):
    global left
    if event in ("os.rename", "os.mkdir") and str(arguments[0]).startswith(sys.argv[1]):
        left -= 1
        if left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
ensemble.run(small_paths(t_end=float(sys.argv[3])), sys.argv[1], workers=1)
"""


@pytest.mark.slow
@pytest.mark.parametrize("extending", [False, True])
def test_a_kill_between_any_two_writes(extending, tmp_path, client):
    from helpers import small_paths

    wanted = ensemble.run(small_paths(t_end=2.01), client=client)
    for writes in range(1, 1000, 17):
        store = tmp_path / str(writes)
        if extending:
            ensemble.run(small_paths(), store, client=client)
        run = [sys.executable, "-c", KILLED_WHILE_WRITING, str(store), str(writes), "2.01"]
        status = subprocess.run(run, cwd=os.path.dirname(os.path.dirname(__file__))).returncode
        xr.testing.assert_identical(ensemble.run(small_paths(t_end=2.01), store, client=client), wanted)
        if status != -signal.SIGKILL:
            break
    assert (status, writes > 1) == (0, True)


@pytest.mark.slow
def test_a_write_that_fails_halfway_stops_the_run_and_loses_nothing(tmp_path, undisturbed):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    refusal = command("run", *STUDY, "--out", tmp_path / "x", status=1, preexec_fn=limit)
    assert "cannot write" in refusal.stderr
    assert xr.open_zarr(tmp_path / "x").samples > 0
    xr.testing.assert_identical(
        ensemble.run(ensemble.load_study("rigid-body-weak", SETTINGS), tmp_path / "x"), undisturbed
    )


@pytest.mark.slow
def test_a_full_disk(tmp_path, undisturbed):
    private = ["unshare", "--mount", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs a mount namespace, for a small disk")
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=600k none disk && { "$@" --out disk/x; echo status $?; cp -r disk/x x; }'
    done = subprocess.run(
        [*private, "sh", "-c", script, "sh", *COMMAND, "run", *STUDY], cwd=tmp_path, capture_output=True, text=True
    )
    assert "status 1" in done.stdout
    assert "No space left on device" in done.stderr
    assert "Traceback" not in done.stderr
    assert "Found in the store" in command("run", *STUDY, "--out", tmp_path / "x").stderr
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "x").load(), undisturbed)
