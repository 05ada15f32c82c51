"""What a run shows and raises in Python: bars, announcements and warnings."""

import os
import subprocess
import sys
import warnings

import pytest
from helpers import ON_LINUX, cluster_client, small_ladder, small_paths

import ensemble
from ensemble.runtime.driver import execute
from ensemble.runtime.events import Note, Progress, Speedometer
from ensemble.runtime.pools import Borrowed
from ensemble.studies.base import PlanStatus

DROPPING = {"h": 2**-3, "samples": 40, "solver": ensemble.Solver(on_failure="drop")}
LONG = "ensemble.Convergence(ensemble.RigidBody(), samples=100_000)"
QUIET = "result = ensemble.run(ensemble.Convergence(ensemble.RigidBody()), progress=False)"


def test_serious_notes_are_warnings_at_the_callers_line(tmp_path, client):
    for _ in ("computed", "found in the store"):
        with pytest.warns(ensemble.EnsembleWarning, match="^Dropped") as caught:
            ensemble.run(small_paths(ensemble.RigidBody(noise=2), **DROPPING), tmp_path, client=client)
        assert [w.filename for w in caught if str(w.message).startswith("Dropped")] == [__file__]


def test_other_notes_are_not_raised(client):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ensemble.EnsembleWarning)
        found = ensemble.run(small_ladder(observables={"length": lambda x: (x**2).sum(axis=1)}), client=client)
    assert found.notes


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
def test_a_log_gets_progress_only_if_asked(progress, shown, client, capsys):
    ensemble.run(small_paths(), client=client, progress=progress)
    printed = capsys.readouterr()
    assert (printed.out, "100%" in printed.err, bool(printed.err)) == ("", shown, shown)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"progress": "yes"}, "progress"),
        ({"cluster": 3}, "path of a profile"),
        ({"cluster": "slurm", "workers": 2}, "neither"),
        ({"cluster": "no-such-profile.toml"}, "no-such-profile"),
    ],
)
def test_bad_arguments_are_refused_before_a_store_is_made(arguments, named, tmp_path):
    with pytest.raises(ensemble.InputError, match=named):
        ensemble.run(small_paths(), tmp_path / "x", **arguments)
    assert not list(tmp_path.iterdir())


def test_steps_within_blocks_count_but_do_not_complete_a_study():
    status = PlanStatus(100, 1000, 1, "")
    assert Speedometer().read(status, under_way=400).fraction == 0.5
    assert 0.9 < Speedometer().read(status, under_way=10**6).fraction < 1


@pytest.mark.slow
def test_a_remote_worker_reports_compiling_and_the_steps_within_its_block(tmp_path):
    study = ensemble.Convergence(ensemble.RigidBody(), t_end=1, levels=[4], reference=30, samples=1)
    events = []

    def listener(event):
        events.append(event)
        if isinstance(event, Progress) and event.seconds_left:
            raise KeyboardInterrupt

    with (
        cluster_client(1, processes=True, env={"NUMBA_CACHE_DIR": str(tmp_path)}) as remote,
        pytest.raises(KeyboardInterrupt),
    ):
        execute(study, None, Borrowed(remote), listener)
    assert [event.text.split()[0] for event in events if isinstance(event, Note)] == ["Compiling"]
    assert 0 < max(event.fraction for event in events if isinstance(event, Progress)) < 1
    assert events[-1].text.startswith("0 of 1")


@pytest.mark.slow
@ON_LINUX
def test_a_terminal_gets_a_bar():
    screen, terminal = os.openpty()
    script = f"import ensemble, warnings; warnings.simplefilter('ignore'); ensemble.run({LONG})"
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as run:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", buffering=0) as file, pytest.raises(OSError, match="Input/output"):
            while True:
                shown += file.read(4096)
    assert run.returncode == 0
    assert "━" in shown.decode() and b" left" in shown


@pytest.mark.slow
def test_a_notebook_gets_one_bar_that_is_updated(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cells = [f"import ensemble\nresult = ensemble.run({LONG})", QUIET]
    notebook, updates = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells))), []

    class Watching(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *rest)

    Watching(notebook, timeout=300).execute(cwd=tmp_path)
    bars = [[out for out in cell.outputs if out.output_type == "display_data"] for cell in notebook.cells]
    assert list(map(len, bars)) == [1, 0]
    assert '<progress value="1.0000"' in bars[0][0].data["text/html"]
    assert any(" left" in update for update in updates)
