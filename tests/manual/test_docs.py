"""The manual's examples run and print what it shows, and its links lead somewhere."""

import re

import pytest
from helpers import PAGES, ROOT
from pages import agree, examples, run_examples

import ensemble

GALLERY = [page for page in PAGES if page.parent.name == "gallery"]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for example, printed in zip(examples(text), run_examples(page), strict=True):
        assert len(example["code"].splitlines()) < 30
        if example["output"] is not None:
            assert agree(example["output"], printed), f"`make examples` would write:\n{printed}"
    for study in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        (tmp_path / "study.toml").write_text(study, encoding="utf-8")
        assert ensemble.load_study("study.toml").forecast().steps > 0


def test_outputs_agree_only_if_their_words_and_numbers_do():
    assert agree("mean 0.512 ± 0.004, drift 2e-15", "mean  0.513 ± 0.005, drift 7e-14")
    assert not agree("mean 0.512", "mean 0.612")
    assert not agree("mean 0.512", "mean -0.512")
    assert not agree("mean 0.512", "mean nan")
    assert not agree("drift 2e-15", "drift 2e-06")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.name)
def test_an_example_of_the_gallery_is_listed_and_has_a_figure_and_a_check(page):
    text = page.read_text(encoding="utf-8")
    assert f"(gallery/{page.name})" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert text.startswith(f"# {int(page.name[:2])}. ")
    assert "](../figures/" in text
    assert any("assert " in example["code"] for example in examples(text))
    assert any(example["output"] for example in examples(text))


def test_every_public_name_is_in_the_reference_and_explained_elsewhere():
    reference = ROOT / "docs" / "reference.md"
    assert sorted(re.findall(r":: ensemble\.(\w+)", reference.read_text())) == sorted(ensemble.__all__)
    manual = "".join(page.read_text() for page in PAGES if page != reference)
    assert [name for name in ensemble.__all__ if not getattr(ensemble, name).__doc__ or name not in manual] == []
