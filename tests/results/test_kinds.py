"""Every kind of study as text and as LaTeX, a kind that is new, and what colours mean."""

import io
import json
import shutil
import subprocess
import typing

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import small_ladder, small_paths

import ensemble
from ensemble import Sweep
from ensemble.results import export, figures, latex, registry, summary
from ensemble.results.digits import count, with_error
from ensemble.results.drawing.curves import styles
from ensemble.results.kind import FigureKind, StudyKind
from ensemble.results.report import write_report
from ensemble.results.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
NAME = r'[a_b] & 5% $x^2$ #{\input{x}} ~<σ²>--"é"'


@pytest.fixture(scope="module")
def results(client):
    observables = {NAME: "sine"}
    studies = {
        "ladder": small_ladder(observables=observables, scheme="heun"),
        "multilevel": small_ladder(observables=observables, estimator="multilevel"),
        "paths": small_paths(observables=observables),
        "one path": small_paths(observables=observables, samples=1),
        "expectation": ensemble.Expectation(ensemble.RigidBody(noise=0.5), tolerance=0.1, observables=observables),
        "equilibrium": ensemble.Equilibrium(ensemble.RigidBody(noise=0.5), 0.1, observables, lags=(1, 2)),
    }
    sweeps = {f"{name} swept": Sweep(study, {"seed": {NAME: 1, "*": 2}}) for name, study in studies.items()}
    return {name: ensemble.run(study, client=client) for name, study in (studies | sweeps).items()}


def test_latex_sets_numbers_as_mathematics_and_names_as_text():
    rows = [["1e-3", with_error(8.98e-6, 2.5e-7), count(12000)], ["[a_b]\n50% \\x", "", ""]]
    text = latex.as_latex(Table("R&D", ["quantity", "mean", "n"], rows, ("order ", with_error(0.5, 0.04))), "run")
    assert r"1e-3 & $(8.98 \pm 0.25) \times 10^{-6}$ & $12\,000$ \\" in text
    assert r"{[}a\_b{]} 50\% \textbackslash{}x &  &  \\" in text
    assert r"\caption{R\&D (run). Order $0.50 \pm 0.04$.}" in text


def test_every_kind_has_the_same_tables_in_both_forms_and_no_nan(results):
    for result in results.values():
        text, source = summary.as_text(result), summary.as_latex(result)
        assert NAME in text
        assert "nan" not in text + source
        assert r"\input" not in source
        assert source.count(r"\\") == sum(len(table.rows) + 1 for table in summary.tables(result))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(results, tmp_path):
    body = "\n".join(map(summary.as_latex, results.values()))
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-2000:]


def test_one_sample_gives_cumulants_without_errors(client):
    spins = ensemble.load_study("spins-ferromagnet", ["t_end=0.25", "samples=1"]).study
    result = ensemble.run(Sweep(spins, {"lattice": {2: (2, 2, 2)}, "temperature": [1.0, 2.0]}), client=client)
    text = summary.as_text(result)
    assert "Binder cumulants" in text
    assert "nan" not in text
    assert "±" not in text


def test_a_new_kind_needs_one_entry_in_the_registry(monkeypatch, tmp_path):
    drawn = FigureKind(lambda canvas, _: canvas.panels(1, 1), lambda result: "answer" in result, "The answer")
    kind = StudyKind(
        headline=lambda result, settings: [f"depth {settings['depth']}"],
        tables=lambda result: [Table("Answer", ["value"], [[with_error(result["answer"], 0.5)]])],
        csv_rows=lambda result: iter([["answer"], [result["answer"].item()]]),
        figures=lambda: {"answer": drawn},
        estimates=lambda result: {"answer": (result["answer"], 0 * result["answer"] + 0.5)},
    )
    monkeypatch.setitem(registry.KINDS, "new", kind)
    study = json.dumps({"system": {"name": "top"}, "new": {"depth": 3}})
    attrs = {"kind": "new", "study": study, "complete": 1, "versions": "{}", "machines": []}
    result = xr.Dataset({"answer": 42.04}, attrs=attrs)
    assert summary.as_text(result) == "top, depth 3\n\nAnswer\n       value\n  42.0 ± 0.5"
    assert "42.0 ± 0.5" in write_report({"a": result}, tmp_path).read_text()
    assert (tmp_path / "report-figures" / "a-answer.png").exists()
    sweep = result.assign(failed=False).expand_dims(depth=[3]).assign_attrs(kind="sweep")
    assert r"$3$ & $42.0 \pm 0.5$" in summary.as_latex(sweep)
    export.write_csv(sweep, file := io.StringIO())
    assert file.getvalue().splitlines()[1] == "3,42.04,False"


def test_plot_is_annotated_with_every_figure():
    annotated, _ = typing.get_args(typing.get_type_hints(ensemble.plot)["kind"])
    assert set(typing.get_args(annotated)) == {name for kind in registry.KINDS.values() for name in kind.figures()}


def test_each_scheme_has_one_colour_and_each_noise_one_marker(results):
    schemes, noises = list("abcde"), [0.1, 0.2, 0.4]
    joined = results["ladder"].expand_dims(noise=noises, scheme=schemes)
    joined["failed"] = (("noise", "scheme"), np.zeros((3, 5), bool))
    assert figures.main_kind(joined) == "work"
    figure = ensemble.plot(joined)
    lines = [container[0] for container in figure.axes[0].containers]
    legend = {handle.get_label(): handle for handle in figure.legends[0].legend_handles}
    assert [line.get_color() for line in lines] == [legend[f"scheme = {s}"].get_color() for s in schemes] * 3
    assert [line.get_marker() for line in lines[::5]] == [legend[f"noise = {x}"].get_marker() for x in noises]
    assert len({line.get_color() for line in lines}) == 5
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 15
    plt.close("all")


def test_colours_do_not_come_round_again():
    assert len({style["color"] for style in styles([{"noise": str(k)} for k in range(20)])}) == 20
