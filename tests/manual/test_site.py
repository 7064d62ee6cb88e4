"""The site's settings and extensions, on a manual of a few lines. `make docs` builds the real one."""

import io
import re

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

from scripts.manual import pages

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # from within Sphinx

FILES = {
    "README.md": "# Front\n\nSee [the gallery](docs/gallery.md#pictures), and `gt.fit(model)`.\n",
    "docs/index.md": "```{toctree}\ngallery\n```\n",
    "docs/gallery.md": "# Pictures\n\n[One](gallery/one.md) [gone](gone.md) [lost](gallery/one.md#lost).\n",
    "docs/gallery/one.md": (
        "# One\n\nFrom $5 to $6, and $x_i$.\n\n```math\ny^2\n```\n\n"
        "```{eval-rst}\n.. autofunction:: gpmm_torch.fit\n```\n"
    ),
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root, warned = tmp_path_factory.mktemp("manual"), io.StringIO()
    for name, text in FILES.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    with docutils_namespace():
        Sphinx(root / "docs", pages.DOCS, root / "site", root / "trees", "html", None, None, warned).build()
    return {page.stem: page.read_text("utf-8") for page in root.rglob("*.html")}, warned.getvalue()


def test_a_broken_link_or_anchor_draws_a_warning_and_nothing_else_does(site):
    gone, lost = site[1].splitlines()
    assert "gone" in gone and "lost" in lost


def test_formulas_are_typeset_and_nothing_comes_from_the_network(site):
    page = site[0]["one"]
    assert page.count("<math") == 2 and "<msub>" in page and "<msup>" in page and "From $5 to $6" in page
    assert re.findall(r"<(?:script|link|img)[^>]*(?:src|href)=\"(?:https?:)?//", page) == []


def test_the_readme_is_the_front_page_and_its_names_lead_to_the_reference(site):
    assert 'href="gallery.html#pictures"' in site[0]["index"]
    assert 'href="gallery/one.html#gpmm_torch.fit"' in site[0]["index"]


def test_redrawing_replaces_only_what_was_printed(tmp_path):
    text = "a\n```python\nx = 2\nprint(x)\n```\n```output\nold\n```\n"
    text += "```python\nprint(x * 3)\n```\n```output\n```\n"
    (page := tmp_path / "page.md").write_text(text)
    expected = text.replace("old", "2").replace("```output\n```", "```output\n6\n```")
    assert pages.with_outputs(text, pages.run(page).outputs) == expected
