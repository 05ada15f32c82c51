"""A run in someone else's process: forked, repeated, and under a limit of memory."""

import gc

import pytest
from distributed import Scheduler, Worker
from helpers import NOT_ON_WINDOWS, ON_LINUX, profile, python, small_paths

import ensemble
from ensemble.inputs.profiles import load_profile
from ensemble.operating_system import memory
from ensemble.runtime.cluster import Cluster
from ensemble.runtime.driver import execute


@ON_LINUX
def test_a_child_forked_after_a_run_can_run(tmp_path):
    program = """
        import multiprocessing, sys, threading
        import ensemble
        from ensemble.simd.blas import blas_threads

        def energy(name):
            study = ensemble.Trajectories(ensemble.RigidBody(noise=0.5), t_end=0.25, h=2**-4, samples=2)
            return ensemble.run(study, f"{sys.argv[1]}/{name}", workers=1).energy.values.tolist()

        def in_a_child(name):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(energy, [name]).get(timeout=100)

        def hold():
            with blas_threads(2):
                holding.set()
                threading.Event().wait()

        first, holding = energy("parent"), threading.Event()
        threading.Thread(target=hold, daemon=True).start()
        holding.wait()
        assert in_a_child("child") == first == energy("again")
    """
    python(program, tmp_path)


def test_runs_leave_no_scheduler_or_worker_behind():
    def alive():
        gc.collect()
        return len(Scheduler._instances) + len(Worker._instances)

    ensemble.run(small_paths(), workers=1)
    before = alive()
    for _ in range(4):
        ensemble.run(small_paths(), workers=1)
    assert alive() <= before + 2  # the last run's may still be closing


@ON_LINUX
@pytest.mark.slow
def test_under_ulimit_what_cannot_fit_is_refused_and_the_rest_runs(tmp_path):
    program = """
        import resource, sys
        import psutil
        from ensemble import *
        from ensemble.runtime import driver

        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2)
        lattice = Spins(lattice=(1024, 1024), damping=0.1, temperature=0.1)
        for attempt in (
            lambda: run(Trajectories(RigidBody(), 1, 2**-6, 10**6), workers=1),
            lambda: run(Trajectories(RigidBody(), 1, 2**-2, 10**8, save_states=False), sys.argv[1], workers=1),
            lambda: run(Trajectories(lattice, 2**-6, 2**-7, 8, save_states=False), workers=2),
            lambda: Zeitlin(1500),
        ):
            try:
                attempt()
            except InputError as error:
                print(error)
        assert run(Trajectories(RigidBody(), 1, 2**-3, 2), workers=2).attrs["complete"]
    """
    lines = python(program, tmp_path / "x").stdout.splitlines()
    remedies = "Write it to a store", "fewer samples", "fewer workers", "Narrow noise_degrees"
    for line, remedy in zip(lines, remedies, strict=True):
        assert all(words in line for words in ("needs about", "GB", "`ulimit -v`", remedy)), line
    assert not (tmp_path / "x").exists()


@NOT_ON_WINDOWS
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/as/the/host/sees/it", "memory.max"),
    ],
)
def test_the_limit_of_a_control_group_above_ours_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    for name, limit in {"slurm/job_7/step_0/memory.max": "max", file: "2000000000"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(ensemble.InputError, match=r"job or container \(2.00 GB.*the result takes 2.\d\d GB"):
        ensemble.run(small_paths(samples=7 * 10**5, save_every=1), workers=1)


@pytest.mark.parametrize("variables", [{"MEM_PER_NODE": "2048"}, {"MEM_PER_CPU": "512", "CPUS_ON_NODE": "4"}])
def test_a_slurm_jobs_allowance_counts(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(ensemble.InputError, match=r"Slurm job \(2.15 GB"):
        ensemble.run(small_paths(samples=7 * 10**5, save_every=1), workers=1)


def test_blocks_that_a_profiles_jobs_cannot_hold_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(Cluster, "check", lambda self: None)
    study = small_paths(ensemble.Spins(lattice=(256, 256), damping=0.1, temperature=0.1), save_states=False)
    with pytest.raises(ensemble.InputError, match=r"64 workers need about .* profile's memory \(1GB\)"):
        execute(study, None, Cluster(load_profile(profile(tmp_path, cores=64))))


def test_memory_that_runs_out_unforeseen_is_explained(client, monkeypatch):
    def exhausted(*_):
        raise MemoryError("Unable to allocate 9 GiB")

    monkeypatch.setattr(ensemble.Trajectories, "compute", exhausted)
    with pytest.raises(ensemble.RunError, match=r"a worker is out of memory \(Unable to allocate 9 GiB\)"):
        ensemble.run(small_paths(), client=client)
