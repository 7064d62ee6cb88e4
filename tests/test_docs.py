"""The examples in the README and the docs run, and the pages show what they give."""

import os
import re
from pathlib import Path

import pytest

from scripts.manual import pages
from tests.manual import gallery

GALLERY = sorted((pages.DOCS / "gallery").glob("*.md"))
TUTORIAL = pages.DOCS / "tutorial.md"
OTHERS = [page for page in pages.PAGES if pages.code_of(page) and page not in (*GALLERY, TUTORIAL)]


def name_of(page):
    return page.relative_to(pages.ROOT).as_posix().removeprefix("docs/")


def shape(printed):
    """The word that starts each line, each once. Numbers, and the priors that win, may move."""
    return list(dict.fromkeys(re.findall(r"^[A-Za-z][\w-]*", printed, re.MULTILINE)))


@pytest.fixture
def run(request, tmp_path, monkeypatch):
    """Runs a page, checks what it shows, and gives its variables."""

    def run(page):
        if "GPMM_DATA" in pages.code_of(page):
            request.getfixturevalue("data_dir")
        if folder := os.environ.get("GPMM_DATA"):
            monkeypatch.setenv("GPMM_DATA", str(Path(folder).resolve()))
        monkeypatch.chdir(tmp_path)
        variables, outputs = pages.run(page)
        for output in outputs:
            assert output.shown and shape(output.shown) == shape(output.printed), "Run `make figures`."
        for picture in pages.pictures_of(page):
            assert Path(picture.name).read_bytes().startswith(b"\x89PNG")
        return variables

    return run


@pytest.mark.parametrize("page", OTHERS, ids=name_of)
def test_the_examples_run(page, run):
    run(page)


def test_the_tutorial_recovers_its_signal_and_explains_every_line_of_its_summary(run):
    page = run(TUTORIAL)
    gallery.recovers(page["truth"], page["prediction"], page["observed"], 0.2)
    assert page["observed"].max() < page["low"] < page["high"]
    explained = re.findall(r"^\| `([\w-]+)", TUTORIAL.read_text("utf-8"), re.MULTILINE)
    assert set(shape(str(page["result"].summary()))) <= set(explained)


@pytest.mark.parametrize("page", GALLERY, ids=name_of)
def test_a_gallery_entry_draws_its_picture_and_does_what_it_says(page, run):
    assert len(pages.pictures_of(page)) == 1
    getattr(gallery, page.stem.replace("-", "_"))(**run(page))


@pytest.mark.parametrize("page", pages.PAGES, ids=name_of)
def test_links_within_the_project_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?![a-z]+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
