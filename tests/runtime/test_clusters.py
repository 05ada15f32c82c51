"""Job scripts, and studies on a real Slurm."""

import os
import shlex
import shutil
import signal
import subprocess

import pytest
import slurm as lab
import xarray as xr
from braked import Braked
from examples import SPINS
from helpers import COMMAND, fraction_done, profile, wait_for

import ensemble
from ensemble.inputs import shipped
from ensemble.inputs.profiles import load_profile
from ensemble.runtime import batch, queues
from ensemble.runtime.cluster import Cluster

AWKWARD = "it's $(touch hacked) 100%j"
STUDY = ["rigid-body-weak", "--samples", "1e4"]


@pytest.mark.parametrize("name", shipped.profiles())
def test_the_shipped_profiles_give_scripts_with_tls(name):
    script = Cluster(load_profile(name)).script(ensemble.load_study("rigid-body-weak"))
    assert "tls://" in script
    assert name == "ssh" or "--lifetime 3300s" in script


@pytest.mark.parametrize(("kind", "directive"), [("slurm", "#SBATCH"), ("pbs", "#PBS")])
def test_names_and_paths_stay_text_in_job_scripts(kind, directive, tmp_path):
    recorder = tmp_path / AWKWARD
    recorder.write_text('#!/bin/sh\nprintf "%s\\n" "$OMP_NUM_THREADS" "$@"\n')
    recorder.chmod(0o755)
    settings = load_profile(
        profile(tmp_path, kind, account=AWKWARD, python=str(recorder), folder=f"{recorder} jobs")
    )
    driver = queues.driver_script(settings, ["run", AWKWARD], tmp_path)[0]
    worker = Cluster(settings).script(ensemble.load_study("rigid-body-weak"))
    outputs = [
        subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True).stdout.splitlines()
        for script in (driver, worker)
    ]
    assert outputs[0][1:] == ["-m", "ensemble", "run", AWKWARD]
    assert outputs[1][0] == "1"
    assert f"{recorder} jobs/KEYS/key" in outputs[1]
    assert [directive, "-A", AWKWARD] in [shlex.split(line) for line in worker.splitlines()]
    assert not list(tmp_path.rglob("hacked"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"acount": "a"}, "Did you mean 'account'"),
        ({"walltime": "90"}, "hours:minutes"),
        ({"memory": 8}, "4GB"),
        ({"kind": "ssh"}, "hosts"),
    ],
)
def test_a_bad_profile_is_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load_profile(profile(tmp_path, **changes))


def test_a_line_break_cannot_enter_a_script(tmp_path):
    (tmp_path / "profile.toml").write_text('kind = "slurm"\nqueue = "a\\nrm x"')
    with pytest.raises(ValueError, match="one line"):
        load_profile(tmp_path / "profile.toml")


def test_pbs_states_are_read_from_qstats_table(monkeypatch):
    table = """Job id  Name  User  Time Use  S  Queue
        ------  ----  ----  --------  -  -----
        7.head  w     me    0         Q  long
        8.head  w     me    00:01:00  R  long
        9.head  w     me    00:02:00  F  long"""
    monkeypatch.setattr(batch, "_output", lambda *words, check: table)
    states = batch._pbs_states(["7", "8", "9"])
    assert (states["7"], states["8"], "9" in states) == ("queue long (state Q)", "", False)


@pytest.fixture
def study(tmp_path):
    braked = Braked(tmp_path)
    yield braked
    braked.release()


@pytest.fixture(scope="module")
def slurm():
    if not lab.AVAILABLE:
        pytest.skip("needs root and Slurm's packages")
    with lab.running() as running:
        yield running


def launch(slurm, folder, *arguments):
    words = [*slurm.prefix, *COMMAND, *map(str, arguments)]
    return subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["run", "submit"])
def test_slurm_gives_the_local_bits_though_a_job_is_cancelled(verb, slurm, study, tmp_path):
    store, jobs = tmp_path / f"{AWKWARD}.zarr", tmp_path / f"{AWKWARD} jobs"
    driver = launch(
        slurm, tmp_path, verb, study.name, "--cluster", profile(tmp_path, folder=str(jobs)), "--out", store
    )
    wait_for(lambda: fraction_done(store) or (driver.poll() is not None and not slurm.jobs()))
    wait_for(lambda: study.workers() == 2)
    keys = list(jobs.glob("keys-*/*"))
    assert [key.stat().st_mode & 0o777 for key in (keys[0].parent, *keys)] == [0o700, 0o600, 0o600, 0o600]
    workers = slurm.jobs("--name=ensemble-worker", "--states=RUNNING")
    slurm.ask("scancel", workers[0])
    assert fraction_done(store) < 1
    wait_for(lambda: set(slurm.jobs("--name=ensemble-worker")) - set(workers))  # its replacement
    study.release()
    errors = driver.communicate(timeout=300)[1]
    assert driver.returncode == 0, errors
    wait_for(lambda: not slurm.jobs(), 300 if verb == "submit" else 40)
    study.assert_local_bits(store)
    assert not list(jobs.glob("keys-*"))
    assert "tls://" in next(jobs.glob("logs-*/job0.log")).read_text()


@pytest.mark.slow
def test_slurm_grants_the_profile_whatever_the_variables_say(slurm, tmp_path, monkeypatch):
    for name, value in {"PARTITION": "main", "TIMELIMIT": "1", "MEM_PER_CPU": "10M", "ARRAY_INX": "1-3"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    submitting = launch(slurm, tmp_path, "submit", *STUDY, "--cluster", profile(tmp_path, queue="closed"))
    job = submitting.communicate()[0].split()[-1]
    granted = slurm.ask("squeue", "--noheader", "--format=%i %P %l %m")
    slurm.ask("scancel", job)
    assert granted.split() == [job, "closed", "20:00", "2G"]


@pytest.mark.slow
def test_submitting_again_continues_a_cancelled_driver(slurm, study, tmp_path):
    def ask(*arguments):
        return launch(slurm, tmp_path, *arguments).communicate()[0]

    store = tmp_path / "braked-study.zarr"
    driver = ask("submit", study.name, "--cluster", profile(tmp_path, queue="closed", jobs=1)).split()[-1]
    assert "partition closed" in ask("status", store).partition(f"queued: job {driver}")[2]
    slurm.ask("scancel", driver)
    assert ask("status", store).startswith(f"not started: job {driver}")

    arguments = ["submit", study.name, "--cluster", profile(tmp_path, jobs=1)]
    driver = ask(*arguments).split()[-1]
    wait_for(lambda: fraction_done(store) or not slurm.jobs())
    slurm.ask("scancel", driver)
    wait_for(lambda: not slurm.jobs(), 60)
    study.release()
    assert ask(*arguments)
    wait_for(lambda: not slurm.jobs(), 300)
    assert "Found in the store" in next(tmp_path.glob("ensemble-jobs/ensemble-*.log")).read_text()
    study.assert_local_bits(store)


@pytest.mark.slow
def test_workers_leave_when_their_driver_is_killed(slurm, study, tmp_path):
    driver = launch(slurm, tmp_path, "run", study.name, "--cluster", profile(tmp_path, jobs=1), "--out", "x")
    wait_for(lambda: fraction_done(tmp_path / "x"))
    assert slurm.jobs()
    driver.kill()
    driver.communicate()
    study.release()
    wait_for(lambda: not slurm.jobs(), 150)


@pytest.mark.slow
def test_workers_retire_before_their_wall_time_and_are_replaced(slurm, study, tmp_path):
    settings = profile(tmp_path, jobs=1, walltime="00:00:10")
    driver = launch(slurm, tmp_path, "run", study.name, "--cluster", settings, "--out", "x")
    wait_for(lambda: list(tmp_path.glob("*/logs-*/job1.log")))
    study.release()
    assert driver.wait(400) == 0
    assert "Reason: worker-lifetime-reached" in next(tmp_path.glob("*/logs-*/job0.log")).read_text()
    study.assert_local_bits(tmp_path / "x")


@pytest.mark.slow
def test_a_python_study_runs_in_one_process_per_core(slurm, tmp_path):
    (tmp_path / "mine.py").write_text(SPINS.replace("samples=3000", "samples=600"))
    driver = launch(
        slurm, tmp_path, "run", "mine.py:study", "--cluster", profile(tmp_path, jobs=1, cores=2), "--out", "x"
    )
    assert driver.wait(300) == 0
    xr.testing.assert_identical(
        xr.open_zarr(tmp_path / "x").load(), ensemble.run(ensemble.load_study(f"{tmp_path}/mine.py:study"))
    )
    wait_for(lambda: not slurm.jobs(), 40)


@pytest.mark.slow
def test_waiting_says_for_what_and_ctrl_c_empties_the_queue(slurm, tmp_path, monkeypatch):
    # The first submission goes through, and its answer is lost.
    (tmp_path / "sbatch").write_text(
        f'#!/bin/sh\necho Welcome to Cluster3\nmkdir "$0.once" || exec {shutil.which("sbatch")} "$@"\n'
        f'{shutil.which("sbatch")} "$@" > /dev/null\necho sbatch: error: Socket timed out >&2; exit 1\n'
    )
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    driver = launch(slurm, tmp_path, "run", *STUDY, "--cluster", profile(tmp_path, queue="closed"))
    assert any("2 in the queue for partition closed (reason: PartitionDown)" in line for line in driver.stderr)
    assert len(slurm.jobs()) == 2
    driver.send_signal(signal.SIGINT)
    assert driver.wait(60) == 130
    assert not slurm.jobs()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"queue": "absent"}, [], "nvalid partition"),
        ({"python": "/absent/python"}, [], "/absent/python: No such file"),
        ({}, ["--set", "noise=500"], "did not converge"),
    ],
)
def test_after_an_error_the_queue_is_empty(changes, settings, message, slurm, tmp_path):
    driver = launch(slurm, tmp_path, "run", *STUDY, *settings, "--cluster", profile(tmp_path, jobs=1, **changes))
    errors = driver.communicate(timeout=200)[1]
    assert (driver.returncode, message in errors, "Traceback" in errors) == (1, True, False), errors
    wait_for(lambda: not slurm.jobs(), 40)


TOGETHER = """
import os, threading, time
import numpy as np
import ensemble

FOLDER = os.path.dirname(os.path.abspath(__file__))

def height(S):
    thread = threading.current_thread()
    if thread is not threading.main_thread():  # a worker: it waits after a few calls, while there is a brake
        thread.calls = getattr(thread, "calls", 0) + 1
        while thread.calls > 40 and os.path.exists(f"{FOLDER}/brake"):
            open(f"{FOLDER}/waiting", "w").close()
            time.sleep(0.05)
    return S[:, 0, 2]

def energy(S):
    return -np.sum(S * np.roll(S, 1, axis=0)) + 0.2 * np.sum(S**4)

ring = ensemble.Hamiltonian("spins", np.eye(3), energy, [lambda S: 0.3 * S[0] @ S[1]], damping=0.2)
question = ensemble.Expectation(
    ring, t_end=0.5, tolerance=0.01, times=2, observables={"height": height, "energy": "energy"},
    scheme="composed-midpoint", initial=lambda rng, count: np.eye(3) + rng.normal(0, 0.1, (count, 3, 3)),
)
study = ensemble.Sweep(question, {"system.temperature": [0.1, 0.4], "system.damping": [0.2, 0.5]})
"""


@pytest.mark.slow
def test_a_sweep_of_a_users_expectations_is_killed_on_slurm_and_resumes_to_the_same_bits(slurm, tmp_path):
    (tmp_path / "ring.py").write_text(TOGETHER)
    (tmp_path / "brake").touch()
    arguments = ["run", "ring.py:study", "--cluster", profile(tmp_path), "--out", "x"]
    driver = launch(slurm, tmp_path, *arguments)
    wait_for(lambda: (tmp_path / "waiting").exists() and list(tmp_path.glob("x/*/blocks-*")))
    driver.kill()
    driver.communicate()
    (tmp_path / "brake").unlink()
    slurm.ask("scancel", *slurm.jobs())
    driver = launch(slurm, tmp_path, *arguments)
    errors = driver.communicate(timeout=400)[1]
    assert (driver.returncode, "Found in the store" in errors) == (0, True), errors
    local = ensemble.run(ensemble.load_study(f"{tmp_path}/ring.py:study"))
    assert local.converged.all()
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "x").load(), local)
    wait_for(lambda: not slurm.jobs(), 40)


SWITCHING = """
import ensemble

ramp = ensemble.Schedule([0, 1], [[0, 0, 0.5], [0, 0, -1.5]])
spin = ensemble.Spins([[0, 0, 1]], field=ramp, damping=0.5, temperature=0.5)
question = ensemble.Expectation(
    spin, t_end=3, tolerance=0.03, observables={"flip": ensemble.FirstPassage("magnetisation-z", 0)},
    derivatives=["damping"],
)
study = ensemble.Sweep(question, {"temperature": [0.3, 0.6]})
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Lower bound")
def test_a_sweep_of_switching_times_with_a_derivative_is_killed_on_slurm_and_resumes(slurm, tmp_path):
    (tmp_path / "switching.py").write_text(SWITCHING)
    arguments = ["run", "switching.py:study", "--cluster", profile(tmp_path, jobs=1), "--out", "x"]
    driver = launch(slurm, tmp_path, *arguments)
    wait_for(lambda: driver.poll() is not None or any(f.stat().st_size for f in tmp_path.glob("x/*/blocks-*")))
    driver.kill()
    errors = driver.communicate()[1]
    assert driver.returncode == -signal.SIGKILL, errors
    assert fraction_done(tmp_path / "x") < 1
    slurm.ask("scancel", *slurm.jobs())

    driver = launch(slurm, tmp_path, *arguments)
    errors = driver.communicate(timeout=400)[1]
    assert (driver.returncode, "Found in the store" in errors) == (0, True), errors
    local = ensemble.run(ensemble.load_study(f"{tmp_path}/switching.py:study"), workers=1)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "x").load(), local)
    last = local.isel(time=-1).squeeze()
    assert last.converged.all()
    assert last["mean"].diff("temperature") < 0  # heat and damping both hasten the flip
    assert (last.derivative < -3 * last.derivative_se).all()
    wait_for(lambda: not slurm.jobs(), 40)
