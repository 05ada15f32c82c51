"""The manual's examples run, and its links lead somewhere."""

import re

import matplotlib.pyplot as plt
import pytest
from helpers import PAGES, ROOT

import ensemble


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            assert len(code.splitlines()) < 30
            exec(compile(code, page.name, "exec"), names)
        else:
            (tmp_path / "study.toml").write_text(code)
            assert ensemble.load_study("study.toml").forecast().steps > 0
    plt.close("all")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_reference_and_explained_elsewhere():
    reference = ROOT / "docs" / "reference.md"
    assert sorted(re.findall(r":: ensemble\.(\w+)", reference.read_text())) == sorted(ensemble.__all__)
    manual = "".join(page.read_text() for page in PAGES if page != reference)
    assert [name for name in ensemble.__all__ if not getattr(ensemble, name).__doc__ or name not in manual] == []
