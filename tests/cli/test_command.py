import csv
import io
import json
import os
import subprocess
import sys

import pytest
import xarray as xr
from helpers import COMMAND, ON_LINUX, ROOT, command, small_ladder, small_paths

import ensemble
from ensemble.results import export
from ensemble.results.digits import with_error


def test_help_and_list_load_no_numerics():
    script = "import sys, ensemble.cli.app, ensemble.inputs.shipped; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "numba", "dask", "xarray"} & set(loaded)
    assert "reproduce" in command("--help").stdout
    assert {"rigid-body-weak", "slurm"} <= set(command("list").stdout.split())


def test_run_then_show(tmp_path):
    ran = command(
        "run",
        "rigid-body-strong",
        "--samples",
        "2e2",
        "--set",
        "system.noise=0.2",
        "--out",
        "x.zarr",
        cwd=tmp_path,
    )
    stored = xr.open_zarr(tmp_path / "x.zarr").load()
    assert (stored.samples, json.loads(stored.study)["system"]["noise"]) == (200, 0.2)
    assert with_error(stored.strong_error[0], stored.strong_error_se[0], scientific=True) in ran.stdout
    assert "unresolved" in ran.stdout
    assert "100%" in ran.stderr
    assert "\x1b" not in ran.stderr
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    assert command("show", tmp_path / "x.zarr").stdout == ran.stdout
    assert command("show", tmp_path / "x.zarr", "--latex").stdout.startswith(r"\begin{table}")
    rows = list(csv.DictReader(io.StringIO(command("show", tmp_path / "x.zarr", "--csv").stdout)))
    assert [float(row["weak_error"]) for row in rows] == stored.weak_error[:, 0].values.tolist()
    content = json.loads(command("show", tmp_path / "x.zarr", "--json").stdout)
    assert (content["strong_error"], content["weak_order"]) == (stored.strong_error.values.tolist(), [None])


@ON_LINUX
def test_a_terminal_gets_a_bar():
    screen, terminal = os.openpty()
    run = subprocess.Popen(
        [*COMMAND, "run", "rigid-body-strong"],
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # the terminal closes
        while True:
            shown += os.read(screen, 4096) or os.read(-1, 0)
    assert run.wait() == 0
    assert "━".encode() in shown


def test_a_dry_run_forecasts_and_writes_nothing(tmp_path):
    forecast = command("run", "rigid-body-weak", "--dry-run", "--out", "x.zarr", cwd=tmp_path).stdout
    assert "81,830,000,000" in forecast
    assert "estimated time" in forecast
    assert "store size" in forecast
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["run", "rigid-body-week"], 2, "Did you mean 'rigid-body-weak'"),
        (["run", "rigid-body-weak", "--set", "system.nose=1", "--out", "x"], 2, "Did you mean 'noise'"),
        (["run", "rigid-body-weak", "--bogus"], 2, "bogus"),
        (["status", "x"], 2, "no result"),
        (["run", "rigid-body-strong", "--set", "noise=500"], 1, "did not converge"),
    ],
)
@pytest.mark.slow
def test_failures_have_one_message_and_their_status(arguments, status, message, tmp_path):
    failed = command(*arguments, status=status, cwd=tmp_path)
    assert message in failed.stderr
    assert not failed.stdout
    assert not list(tmp_path.iterdir())


def test_a_study_from_a_python_file_takes_its_neighbours_along(tmp_path):
    (tmp_path / "gradients.py").write_text("def cubic(X):\n    return X**3\n")
    (tmp_path / "mine.py").write_text(
        "import ensemble, gradients\nprint('hello')\n"
        "system = ensemble.LiePoisson('so(3)', ensemble.Manakov(3).initial, gradients.cubic, [lambda X: X])\n"
        "study = ensemble.Convergence(system, levels=[4], reference=5)\n"
    )
    assert command("run", f"{tmp_path}/mine.py:study", "--samples", "7").stdout.startswith("lie-poisson on so(3)")
    with pytest.raises(ValueError, match="Did you mean 'study'"):
        ensemble.load_study(f"{tmp_path}/mine.py:studdy")
    from ensemble.runtime.graph import pickled

    elsewhere = [sys.executable, "-c", "import pickle, sys; pickle.load(sys.stdin.buffer)"]
    subprocess.run(elsewhere, input=pickled(ensemble.load_study(f"{tmp_path}/mine.py:study")), check=True)


@pytest.mark.parametrize("make", [small_ladder, small_paths])
def test_users_text_is_no_formula_in_csv(make, client):
    names = ["=A1+B1", "@SUM(A1)", " -b", "a;=b", "\t=c"]
    text = io.StringIO()
    export.write_csv(ensemble.run(make(observables=dict.fromkeys(names, "sine")), client=client), text)
    cells = [cell for row in csv.reader(io.StringIO(text.getvalue())) for cell in row]
    mine = [cell for cell in cells if cell.endswith(tuple(names))]
    assert len(mine) >= len(names)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in mine)


@pytest.mark.slow
def test_a_wheel_holds_the_presets_and_works_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", tmp_path / "site", ROOT]
    subprocess.run(pip, check=True)
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path / "site") in command("list", **options).stdout
    command("run", "rigid-body-strong", "--out", "x.zarr", **options)
    command("report", "x.zarr", **options)
    assert "#SBATCH" in command("submit", "rigid-body-weak", "--cluster", "slurm", "--dry-run", **options).stdout
