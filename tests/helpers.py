"""Ways to run studies and the command that several test files share."""

import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

import ensemble
from ensemble.paths.control import new_control

COMMAND = [sys.executable, "-m", "ensemble"]
ROOT = Path(__file__).parents[1]
STORES = ROOT / "tests" / "stores"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Dask's threads may draw from `random` while Hypothesis is drawing, which it takes for a strategy's fault.
WARNINGS_FAIL = pytest.mark.filterwarnings("error", "ignore:Do not use the `random` module inside strategies")
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
NOT_ON_WINDOWS = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


def python(program, *arguments, timeout=300, **variables):
    """What a program prints in a process of its own, with these variables in its environment."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program), *map(str, arguments)],
        capture_output=True, text=True, timeout=timeout, cwd=ROOT, env=os.environ | variables,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def command(*arguments, status=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def start(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def fraction_done(store):
    try:
        return json.loads((store / "ensemble-journal" / "progress.json").read_text())["fraction"]
    except FileNotFoundError:
        return 0


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock"}


def solve(study):
    """As `run`, without Dask's latency."""
    plan = study.plan({})
    while block := plan.take():
        plan.absorb(block, study.compute(block, new_control()).record)
    return plan.dataset()


def small_ladder(system=None, **changes):
    settings = {"t_end": 0.3, "levels": [4, 5, 6], "reference": 8, "samples": 300} | changes
    return ensemble.Convergence(system or ensemble.RigidBody(noise=0.5), **settings)


def small_paths(system=None, **changes):
    settings = {"t_end": 1.01, "h": 2**-6, "samples": 5, "save_every": 4} | changes
    return ensemble.Trajectories(system or ensemble.RigidBody(noise=0.5), **settings)


def random_element(algebra, generator, copies=()):
    from ensemble.geometry.algebras import Algebra

    algebra = Algebra.named(algebra)
    shape = (*copies, algebra.order, algebra.order)
    X = algebra.project(generator.normal(size=shape) + 1j * generator.normal(size=shape))
    return X / np.abs(np.linalg.eigvalsh(1j * X)).max()


def cluster_client(workers, **options):
    from distributed import Client

    return Client(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", set_as_default=False,
        dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, **options,
    )  # fmt: skip


def profile(place, kind="slurm", **changes):
    settings = {
        "kind": kind,
        "interface": "lo",
        "cores": 1,
        "jobs": 2,
        "memory": "1GB",
        "walltime": "00:20:00",
    } | changes
    path = place / "profile.toml"
    path.write_text(
        "".join(
            f"{key} = {value!r}\n" if "'" not in str(value) or isinstance(value, list) else f'{key} = "{value}"\n'
            for key, value in settings.items()
        )
    )
    return path
