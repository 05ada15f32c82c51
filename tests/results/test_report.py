import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import command, small_ladder, small_paths

import ensemble

HOSTILE = '<img src=x onerror="alert(1)">$\\broken{$'


@pytest.fixture(scope="module")
def stores(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("stores")
    studies = {
        "plain <b>": small_ladder(observables={HOSTILE: "sine"}),
        "multilevel": small_ladder(estimator="multilevel", observables=["sine", "energy"]),
        "vortices": small_paths(ensemble.PointVortices()),
        "flow": small_paths(ensemble.Zeitlin(4), samples=1, save_states=5),
    }
    for name, study in studies.items():
        ensemble.run(study, folder / f"{name}.zarr", client=client)
    return {name: folder / f"{name}.zarr" for name in studies}


@pytest.fixture(scope="module")
def page(stores, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    command("report", *stores.values(), "--out", folder)
    return folder / "report.html"


def test_the_ladder_figure_shows_the_results_numbers(client):
    result = ensemble.run(small_ladder(), client=client)
    strong, weak = ensemble.plot(result).axes
    np.testing.assert_array_equal(strong.lines[0].get_xydata(), np.transpose([result.h, result.strong_error]))
    bounds = next(line for line in weak.lines if line.get_marker() == "v")
    assert bounds.get_ydata().tolist() == result.weak_error_bound.values[~result.weak_resolved.values].tolist()
    assert (strong.get_xscale(), weak.get_yscale()) == ("log", "log")
    plt.close("all")


def test_a_figure_that_does_not_suit_is_refused(stores):
    with pytest.raises(ValueError, match="conservation, vorticity, spectrum"):
        ensemble.plot(stores["flow"], kind="paths")
    with pytest.raises(ValueError, match="apart"):
        ensemble.plot(stores["flow"], stores["multilevel"])


@pytest.mark.slow
def test_the_report_has_every_figure_twice_and_keeps_text_as_text(page):
    text = page.read_text()
    figures = page.with_name("report-figures")
    assert (
        text.count("data:image/png") == len(list(figures.glob("*.png"))) == len(list(figures.glob("*.pdf"))) == 9
    )
    assert "<img src=x" not in text
    assert "<b>" not in text
    assert "convergence.seed" in text


def test_someone_elses_page_is_not_overwritten(stores, tmp_path):
    (tmp_path / "report.html").write_text("my own")
    command("report", stores["flow"], cwd=tmp_path, status=2)
    assert (tmp_path / "report.html").read_text() == "my own"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_a_browser_shows_the_report_without_errors_or_requests(page):
    from playwright.sync_api import sync_playwright

    events, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page()
        for event in ("console", "pageerror", "dialog"):
            tab.on(event, lambda happened: events.append(happened))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        assert tab.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length") == 9
        assert HOSTILE in tab.inner_text("body")
        browser.close()
    assert not events
    assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]


@pytest.mark.slow
def test_a_quick_reproduction_says_that_it_is_reduced(tmp_path):
    printed = command("reproduce", "--quick", "--out", tmp_path).stdout
    assert "not confirmed" not in printed
    assert printed.count("(confirmed)") == 13
    assert "reduced" in (tmp_path / "report-quick.html").read_text()
    again = command("reproduce", "--quick", "--out", tmp_path)
    assert again.stdout == printed
    assert again.stderr.count("Found in the store") == 13


@pytest.mark.slow
def test_a_notebook_shows_each_figure_once(stores):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cells = [
        f"%matplotlib inline\nimport ensemble, matplotlib.pyplot as plt\nstore = {str(stores['multilevel'])!r}",
        "ensemble.plot(store)",
        "figure = ensemble.plot(store)",
        "_, axes = plt.subplots()\nensemble.plot(store, ax=axes)",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    shown = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
    assert shown == [0, 1, 1, 1]
