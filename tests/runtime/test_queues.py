"""Queues that print banners, set limits and fail to answer; and studies that are submitted to them."""

import contextlib
import os
import subprocess

import dask.config
import numpy as np
import pytest
import xarray as xr
from helpers import command, profile, small_ladder, wait_for
from mock_queue import MockQueue

from ensemble.cli import commands, submitting
from ensemble.cli.status import print_status
from ensemble.errors import EnsembleWarning, InputError, RunError
from ensemble.inputs.profiles import load_profile
from ensemble.runtime import batch, job_pool, queue_jobs, queues
from ensemble.runtime.cluster import Cluster

SMALL = '[system]\nname = "rigid-body"\nnoise = {}\n[trajectories]\nt_end = 1\nh = 0.125\nsamples = 3\n'


@pytest.fixture(params=["slurm", "pbs"])
def queue(request, tmp_path, monkeypatch):
    mock = MockQueue(tmp_path / "bin", request.param)
    monkeypatch.setenv("PATH", f"{mock.folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    mock.profile = str(profile(tmp_path, request.param))
    (tmp_path / "study.toml").write_text(SMALL.format(0.1))
    yield mock
    for job in mock.left():
        mock.end(job)


@contextlib.contextmanager
def pool_on(queue):
    """Gives a function that tends the pool until a condition holds, or until it says some words."""
    with Cluster(load_profile(queue.profile)).open(small_ladder()) as pool:

        def until(goal):
            wait_for(
                lambda: goal in pool.maintain(9, 0) if isinstance(goal, str) else (pool.maintain(9, 0), goal())[1],
                60,
            )

        yield until


@pytest.mark.parametrize(
    ("kind", "status", "output", "errors", "meaning"),
    [
        ("slurm", 0, "Welcome to Cluster3\r\n\x1b[1mSubmitted batch job 77\x1b[0m\r\n3 days left", "", "77"),
        ("slurm", 0, "It prints 'Submitted batch job 3'\nSubmitted batch job 77", "sbatch: warning: 3", "77"),
        ("slurm", 0, "77\n", "", "77"),
        ("slurm", 0, "Submitted batch job 77 on cluster far", "", "77;far"),
        ("slurm", 0, "Submitted batch job 3\nSubmitted batch job 77", "", batch.NoAnswer),
        ("slurm", 0, "Welcome to Cluster3\n3", "", batch.NoAnswer),
        ("slurm", 1, "", "sbatch: error: Unable to contact slurm controller (connect failure)", batch.NoAnswer),
        ("slurm", 1, "", "sbatch: error: AssocMaxSubmitJobLimit", batch.Full),
        (
            "slurm",
            1,
            "",
            "sbatch: error: QOSMaxWallDurationPerJobLimit\nsbatch: error: (job submit limit)",
            batch.Refused,
        ),
        ("slurm", 1, "Down? Try again.", "sbatch: error: invalid partition specified: x", batch.Refused),
        ("pbs", 0, "3.5 TB free\n2026.12.21\n77.head.example\n3", "", "77.head.example"),
        ("pbs", 0, "77", "", "77"),
        ("pbs", 38, "", "qsub: Maximum number of jobs already in queue for user", batch.Full),
        ("pbs", 38, "", "qsub: would exceed complex's per-user limit of jobs in 'Q' state", batch.Full),
        ("pbs", 188, "", "qsub: Job violates queue and/or server resource limits", batch.Refused),
    ],
)
def test_what_an_answer_to_a_submission_means(kind, status, output, errors, meaning, tmp_path, monkeypatch):
    monkeypatch.setattr(
        subprocess, "run", lambda words, **_: subprocess.CompletedProcess(words, status, output, errors)
    )
    try:
        found = batch.SYSTEMS[kind].submit(tmp_path)
    except RunError as error:
        found = type(error)
    assert found == meaning


def test_a_job_on_another_cluster_is_cancelled_there():
    assert batch.SYSTEMS["slurm"].cancel_commands(["77;far"]) == [["scancel", "-M", "far", "77"]]


@pytest.mark.parametrize(
    ("directives", "variables", "found"),
    [
        ([], {}, "7"),
        (["-M far"], {"SBATCH_CLUSTERS": "near"}, "8;far"),
        (["--qos=a --clusters near,far"], {}, "8;far"),
        ([], {"SLURM_CLUSTERS": "all"}, "8;far"),
    ],
)
def test_a_lost_submission_is_looked_for_where_it_went(directives, variables, found, tmp_path, monkeypatch):
    job = queue_jobs.Job(batch.SYSTEMS["slurm"])
    far, near = f"CLUSTER: far\n8|{job.tag}|x.sh\n", "CLUSTER: near\n8|another|y.sh\n"
    tables = {"": f"7|{job.tag}|x.sh", "far": far, "near": near, "all": near + far}

    def answer(words, **_):
        if words[0] == "sbatch":
            return subprocess.CompletedProcess(words, 1, "", "sbatch: error: Socket timed out")
        return subprocess.CompletedProcess(words, 0, tables[words[-1] if "-M" in words else ""], "")

    monkeypatch.setattr(subprocess, "run", answer)
    monkeypatch.setattr(os, "environ", variables)
    job.submit("".join(f"#SBATCH {line}\n" for line in directives), tmp_path)
    assert job.ids == {found}


def test_a_sites_configuration_does_not_overrule_the_profile(queue, tmp_path):
    settings = load_profile(profile(tmp_path, queue.kind, cores=16, memory="8GiB", queue="ours"))

    def scripts():
        return [Cluster(settings).script(small_ladder()), queues.driver_script(settings, ["run"], tmp_path)[0]]

    wanted = scripts()
    site = {"resource-spec": "select=1:ncpus=1", "job-cpu": 1, "job-mem": "1M", "queue": "theirs"}
    site |= {"job-directives-skip": ["-t", "mem"], "interface": "ib9", "shebang": "#!/bin/csh", "processes": 3}
    with dask.config.set({f"jobqueue.{queue.kind}.{key}": value for key, value in site.items()}):
        assert scripts() == wanted
        with pytest.warns(EnsembleWarning, match="job-cpu: 1, job-mem: 1M.* what the profile says"):
            Cluster(settings).check()
    assert "--cpus-per-task=16\n#SBATCH --mem=8G" in wanted[0] or "ncpus=16:mem=8192MB" in wanted[0]


def test_a_profile_can_replace_a_line(tmp_path):
    settings = load_profile(profile(tmp_path, "pbs", omit=["-l select"], directives=["-l select=1:ncpus=1:a=b"]))
    lines = Cluster(settings).script(small_ladder()).splitlines()
    assert [line for line in lines if "select" in line] == ["#PBS -l select=1:ncpus=1:a=b"]


@pytest.mark.parametrize("queue", ["slurm"], indirect=True)
def test_variables_fill_in_and_do_not_overrule(queue, tmp_path, monkeypatch):
    profile(tmp_path, queue="ours", directives=["-C zen4"])
    names = "PARTITION", "TIMELIMIT", "MEM_PER_CPU", "OUTPUT", "JOB_NAME", "CONSTRAINT", "WAIT", "ACCOUNT", "QOS"
    for name in names:
        monkeypatch.setenv(f"SBATCH_{name}", "theirs")
    submit(queue)
    assert {name for name in names if f"SBATCH_{name}" in queue.environment_of("101")} == {"ACCOUNT", "QOS"}


def test_jobs_start_in_our_folder_with_our_environment(queue, tmp_path, monkeypatch):
    monkeypatch.setenv("GREETING", "hello")
    profile(tmp_path, queue.kind, jobs=1, prologue=['echo "$GREETING" >> seen', "exec sleep 60"])
    queue.set(eager=True)
    with pool_on(queue) as until:
        until((tmp_path / "seen").exists)
    submit(queue)
    wait_for(lambda: (tmp_path / "seen").read_text() == "hello\n" * 2, 30)


def test_a_command_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(batch, "_SECONDS", 0.1)
    with pytest.raises(batch.NoAnswer, match="timed out"):
        batch._output("sh", "-c", "sleep 20; :", check=True)


@pytest.mark.slow
def test_lost_answers_make_no_second_job_and_leave_none(queue):
    queue.set(submit=["lost", "silent"], list=["silent"], cancel=["silent"])
    with pool_on(queue) as until:
        until("2 in the queue for")
        queue.set(list=["silent"])
        until("controller to answer")
        assert queue.jobs() == queue.left() == ["101", "102"]
    assert not queue.left()


def test_a_limit_on_jobs_leaves_those_that_we_have(queue):
    queue.set(limit=0)
    with pool_on(queue) as until:
        until("No worker job yet")
        queue.set(limit=1)
        until("Going on with 1 of the worker jobs")
        assert queue.jobs() == queue.left() == ["101"]
    assert not queue.left()


def test_a_job_that_has_left_the_queue_is_replaced(queue):
    with pool_on(queue) as until:
        until(lambda: len(queue.jobs()) == 2)
        queue.end("101")
        until(lambda: queue.jobs("queued") == ["102", "103"])
    assert not queue.left()


def test_jobs_that_are_left_are_named(queue, monkeypatch):
    monkeypatch.setattr(queue_jobs, "_CANCEL_SECONDS", 0)
    queue.set(submit=["", "lost"], list=["silent"] * 99, cancel=["silent"] * 99)
    with pytest.warns(EnsembleWarning) as caught, pool_on(queue) as until:
        until("Going on with 1")
    cancel, look = (str(warning.message) for warning in caught if warning.category is EnsembleWarning)
    queue.set(list=[], cancel=[])
    subprocess.run(cancel.partition("Cancel them with: ")[2], shell=True, check=True, capture_output=True)
    assert queue.left() == batch.SYSTEMS[queue.kind].tagged(look.split()[-3].rstrip(","), "") == ["102"]


def test_a_controller_that_never_answers_ends_the_run(queue, monkeypatch):
    monkeypatch.setattr(job_pool.NotNow.__init__, "__defaults__", (0.0,))
    queue.set(submit=["silent"] * 99)
    with pytest.raises(RunError, match=r"timed out|cannot connect"), pool_on(queue) as until:
        until(lambda: False)


def submit(queue, *settings, out="x.zarr"):
    commands.submit("study.toml", list(settings), out, queue.profile, dry_run=False)


def test_status_knows_a_queued_run_and_one_that_never_began(queue, capsys, monkeypatch):
    def status():
        capsys.readouterr()
        print_status("x.zarr")
        return capsys.readouterr().out

    monkeypatch.setattr(submitting, "_PAUSES", [0, 0])
    queue.set(submit=["silent", "lost"], list=["", "", "silent"])
    submit(queue)
    assert queue.jobs() == ["101"]
    assert status().startswith("queued: job 101")
    queue.set(list=["silent"])
    assert "the queue cannot be asked" in status()
    with pytest.raises(InputError, match=r"job 101 is queued .* system.noise"):
        submit(queue, "noise=0.5")
    queue.end("101")
    assert status().startswith("not started: job 101")
    submit(queue, "noise=0.5")
    assert status().startswith("queued: job 102")
    assert "101" not in status()


@pytest.mark.parametrize("fault", [{"limit": 0}, {"submit": ["error: no such account"]}])
def test_a_refused_submission_leaves_nothing(queue, fault, tmp_path):
    queue.set(**fault)
    with pytest.raises(RunError, match="refused the job"):
        submit(queue)
    assert not (tmp_path / "x.zarr").exists()
    assert not list((tmp_path / "ensemble-jobs").iterdir())


MINE = """
import dask.config
import numpy as np, ensemble, shape
weight = np.load("weight.npy")
def phi(x):
    import late
    return weight * shape.bent(x[:, 0]) + late.SHIFT + {}
study = ensemble.Convergence(
    ensemble.RigidBody(noise=0.5), t_end=0.25, levels=[3, 4], reference=6, samples=50, observables={{"phi": phi}}
)
"""
LATE = "import pathlib\nSHIFT = float(pathlib.Path(__file__).with_name('shift.txt').read_text())"


def write_python_study(folder, value, extra="0"):
    (folder / "mine.py").write_text(MINE.format(extra))
    (folder / "shape.py").write_text(f"def bent(x):\n    return x ** {value}")
    (folder / "late.py").write_text(LATE + f" * {value}")
    (folder / "shift.txt").write_text(str(value))
    np.save(folder / "weight.npy", value)


@pytest.mark.slow
def test_what_was_submitted_is_what_runs_despite_a_troubled_queue(queue, tmp_path):
    name = "mine.py:study" if queue.kind == "slurm" else "study.toml"
    write_python_study(tmp_path, 2)
    command("run", name, "--out", "wanted.zarr")
    assert "warning" not in command("submit", name, "--cluster", queue.profile, "--out", "x.zarr").stderr
    write_python_study(tmp_path, 30)
    (tmp_path / "study.toml").write_text(SMALL.format(0.5))
    os.remove(queue.profile)
    queue.set(eager=True, limit=2, submit=["silent", "lost"], list=["silent"] * 2, cancel=["silent"])
    queue.release("101")
    wait_for(lambda: "101" not in queue.left())
    log = next(tmp_path.glob("ensemble-jobs/*.log")).read_text()
    assert command("status", "x.zarr").stdout.startswith("complete"), log
    xr.testing.assert_identical(*(xr.open_zarr(store).load() for store in ("x.zarr", "wanted.zarr")))
    assert queue.jobs() == ["101", "102"]
    assert not [*tmp_path.glob("ensemble-jobs/submitted-*"), *tmp_path.glob("x.zarr/*/submitted-*")]


@pytest.mark.slow
@pytest.mark.parametrize("queue", ["slurm"], indirect=True)
def test_a_file_that_a_function_reads_anew_cannot_change_a_submitted_study(queue, tmp_path):
    write_python_study(tmp_path, 2, extra='np.loadtxt("shift.txt") * x[:, 1]')
    errors = command("submit", "mine.py:study", "--cluster", queue.profile, "--out", "x.zarr").stderr
    assert errors.startswith(f"warning: mine.py:study reads {tmp_path}/shift.txt whenever")
    assert len(errors.splitlines()) == 2
    (tmp_path / "shift.txt").write_text("5")
    queue.release("101")
    wait_for(lambda: not queue.left())
    assert "no longer what was submitted" in next(tmp_path.glob("ensemble-jobs/*.log")).read_text()
    assert command("status", "x.zarr").stdout.startswith("not started")
