"""The manual as a site, in a browser that has no network."""

import shutil
import subprocess
import sys

import pytest
from helpers import PAGES, ROOT

#: What a reader would see as broken on a page.
FAULTS = """() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const named = (fault, elements) => elements.map(element => `${fault}: ${element.textContent.slice(0, 70)}`);
    const overflows = element => element.scrollWidth > element.clientWidth + 1;
    const scrollable = innerWidth < 800 ? [] : all(".formula, .table-wrapper");
    return [
        ...named("overflows", [...all("html, pre, .highlight"), ...scrollable].filter(overflows)),
        ...named("not typeset", all("math").filter(math => /[\\\\&]/.test(math.textContent) || !math.clientWidth)),
        ...named("a formula as text", all("article p").filter(p => /\\$\\S*[\\\\^_]\\S*\\$/.test(
            [...p.childNodes].filter(node => node.nodeType == Node.TEXT_NODE).map(node => node.data).join("")))),
        ...all("img").filter(image => !image.naturalWidth).map(image => `missing: ${image.src}`),
    ];
}"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_formulas_are_typeset_without_a_network_and_no_code_overflows(tmp_path):
    from playwright.sync_api import sync_playwright

    build = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", tmp_path]
    subprocess.run(build, check=True)
    faults, requests, formulas = [], [], 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_context(offline=True).new_page()
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("pageerror", lambda error: faults.append(str(error)))
        for page in PAGES[1:]:  # the README is part of index.md
            tab.goto((tmp_path / page.relative_to(ROOT / "docs").with_suffix(".html")).as_uri())
            formulas += tab.locator(".formula math").count()
            for width in (1280, 400):  # on a phone, wide formulas and tables may scroll
                tab.set_viewport_size({"width": width, "height": 900})
                faults += [f"{page.name} at {width} px, {fault}" for fault in tab.evaluate(FAULTS)]
        browser.close()
    assert faults == []
    assert formulas == sum(page.read_text(encoding="utf-8").count("```math\n") for page in PAGES) > 0
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
