"""Where blocks run never changes the result."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
import xarray as xr
from examples import SPINS
from helpers import cluster_client, command, fraction_done, small_ladder, small_paths, wait_for

import ensemble
from ensemble.runtime import graph
from ensemble.runtime.driver import execute
from ensemble.runtime.pools import Local


@pytest.mark.parametrize(
    "study",
    [small_ladder(samples=5001), small_ladder(estimator="multilevel", samples=1001), small_paths(samples=70)],
    ids=["plain", "multilevel", "paths"],
)
def test_one_worker_two_and_a_users_client_give_the_same_bits(study, client):
    first = ensemble.run(study, workers=1)
    xr.testing.assert_identical(first, ensemble.run(study, workers=2))
    xr.testing.assert_identical(first, ensemble.run(study, client=client))
    assert client.status == "running"


def test_seeds_differ(client):
    assert (
        ensemble.run(small_ladder(seed=1), client=client).weak_error
        != ensemble.run(small_ladder(), client=client).weak_error
    ).all()


def test_the_graph_stays_small_for_a_billion_samples(monkeypatch):
    sizes, collect = [], graph.Graph.collect

    def watched(self, timeout):
        sizes.append(len(self))
        if len(sizes) == 30:
            raise KeyboardInterrupt
        return collect(self, timeout)

    monkeypatch.setattr(graph.Graph, "collect", watched)
    with pytest.raises(KeyboardInterrupt):
        ensemble.run(small_ladder(samples=10**9), workers=2)
    assert max(sizes) <= 10


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_its_functions_reach_worker_processes(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        SPINS + "print('once')\nassert ensemble.run(study, workers=2).identical(ensemble.run(study, workers=1))"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", script], capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_local_run_listens_on_loopback_alone_and_survives_a_killed_worker(processes):
    names = {"study": small_ladder(samples=10**5)}
    exec(SPINS if processes else "", names)
    me, addresses, killed = psutil.Process(), set(), []
    before = set(me.children())

    def listener(event):
        workers = [
            child for child in me.children() if child not in before and child.status() != psutil.STATUS_ZOMBIE
        ]
        for process in (me, *workers):
            addresses.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
        if workers and not killed and 0 < getattr(event, "fraction", 0) < 1:
            killed.append(workers[0])
            workers[0].kill()

    found = execute(names["study"], None, Local(2), listener)
    assert addresses == {"127.0.0.1"}
    assert len(killed) == processes
    assert set(me.children()) <= before
    xr.testing.assert_identical(found, ensemble.run(names["study"], workers=1))


@pytest.mark.slow
def test_a_users_process_cluster_loses_a_worker_and_refuses_another_version(tmp_path):
    study = small_ladder(reference=14, samples=200_000)
    with cluster_client(2, processes=True) as client:
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(
            target=lambda: wait_for(lambda: fraction_done(tmp_path / "a") > 0) and os.kill(victim, signal.SIGKILL)
        )
        killer.start()
        found = ensemble.run(study, tmp_path / "a", client=client)
        killer.join()
        assert not psutil.pid_exists(victim)
        xr.testing.assert_identical(found, ensemble.run(study))

        client.wait_for_workers(2)
        address = client.scheduler.address
        assert "500 samples" in command("run", "rigid-body-strong", "--scheduler", address).stdout
        client.run(
            lambda: setattr(__import__("ensemble"), "__version__", "0.0.1"), workers=list(client.nthreads())[:1]
        )
        refusal = command("run", "rigid-body-strong", "--scheduler", address, "--out", tmp_path / "b", status=2)
        assert "version 0.0.1" in refusal.stderr
        assert not list((tmp_path / "b").glob("*/blocks-*"))


@pytest.mark.slow
def test_many_processes_compile_into_one_cache_that_may_be_damaged_or_read_only(tmp_path):
    script = "import ensemble; print(ensemble.integrate(ensemble.RigidBody(), 0.1, [[[0.1, 0.2, 0.3]]]).tolist())"
    wanted = f"{ensemble.integrate(ensemble.RigidBody(), 0.1, [[[0.1, 0.2, 0.3]]]).tolist()}\n"

    def outputs(cache, count):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
        environment.pop("ENSEMBLE_CACHE_DIR", None)  # it would take precedence
        runs = [
            subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return {run.communicate()[0] for run in runs}

    assert outputs(tmp_path, 6) == {wanted}
    files = sorted(tmp_path.glob("*/*"))
    written = [file.stat().st_mtime_ns for file in files]
    assert outputs(tmp_path, 1) == {wanted}
    assert [file.stat().st_mtime_ns for file in files] == written != []
    for file in files:
        file.write_bytes(file.read_bytes()[:-100])
    assert outputs(tmp_path, 1) == {wanted}
    assert outputs(files[0], 2) == {wanted}  # a file: nothing can be written below it, even by root


def test_a_block_runs_with_the_blas_threads_that_its_result_names():
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads(x):
        counts = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return np.full(len(x), float(max(counts)))

    study = ensemble.Trajectories(ensemble.RigidBody(), 0.25, 2**-3, 2, observables={"threads": threads})
    with threadpool_limits(2):  # this thread has a limit of its own, and the block runs in another
        result = ensemble.run(study, workers=1)
        assert threads([0]) == 2
    assert result.attrs["blas_threads"] == 1
    assert (result.observed == 1).all()


def test_a_timer_that_runs_out_as_the_cluster_closes_is_no_error(caplog):
    with Local(1).open(small_ladder()) as pool:
        loop = pool.client.loop.asyncio_loop
    for error in (TimeoutError("Timeout"), TimeoutError("no answer")):
        loop.create_future().set_exception(error)
    assert [str(record.exc_info[1]) for record in caplog.records if record.name == "asyncio"] == ["no answer"]
