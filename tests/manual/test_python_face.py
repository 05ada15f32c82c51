"""What editors, type checkers and notebooks see of the package."""

import os
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest
from helpers import PAGES, ROOT

import ensemble

MISTAKES = """import ensemble
body = ensemble.RigidBody(nosie=0.1)  # error
study = ensemble.Convergence(ensemble.RigidBody(), levels=1.5)  # error
count: int = ensemble.run(ensemble.Convergence(ensemble.RigidBody(), samples=1e6))  # error
ensemble.RigidBody(noise_kind="transprt")  # error
ensemble.Trajectories(ensemble.Zeitlin(), scheme="huen")  # error
ensemble.Solver(on_failure="ignore")  # error
ensemble.Convergnce  # error
rows: int = ensemble.Manakov(4).initial.shape[0] + ensemble.Manakov().n
"""


@pytest.mark.slow
def test_mypy_passes_the_manual_against_the_wheel_and_finds_mistakes(tmp_path):
    site, examples = tmp_path / "site", tmp_path / "examples"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, ROOT], check=True)
    examples.mkdir()
    (examples / "mistakes.py").write_text(MISTAKES)
    for page in PAGES:
        code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
        (examples / f"page_{page.stem.replace('-', '_')}.py").write_text(code)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    check = [sys.executable, "-m", "mypy", "--disable-error-code=import-untyped", "."]  # SciPy ships no types
    found = subprocess.run(check, cwd=examples, env=environment, capture_output=True, text=True)
    wanted = {f"mistakes.py:{k}" for k, line in enumerate(MISTAKES.splitlines(), 1) if "# error" in line}
    assert set(re.findall(r"^(\S+:\d+): error", found.stdout, re.MULTILINE)) == wanted, found.stdout


@pytest.mark.slow
def test_the_example_notebook_runs_and_shows_its_figure_once(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", 4)
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert not [output for output in outputs if output.get("name") == "stderr"]


@pytest.mark.parametrize(
    "name", ["manakov-strong", "zeitlin-conservation", "point-vortices-weak-multilevel", "rigid-body-conservation"]
)
def test_a_repr_is_short_and_names_the_system(name):
    study = ensemble.load_study(name)
    assert repr(study).startswith(f"{type(study).__name__}({type(study.system).__name__}(")
    assert len(repr(study)) < 330
    assert "\n" not in repr(study)
