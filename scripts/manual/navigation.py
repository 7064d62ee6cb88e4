"""A Sphinx extension for what plain Markdown lacks: a front page, subpages and linked names."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

_LOCAL_LINK = re.compile(r"\]\((?![a-z]+:|#)([^)]+)\)")


def setup(app: Any) -> dict[str, bool]:
    app.connect("source-read", _add_readme)
    app.connect("source-read", _add_subpages)
    app.connect("doctree-resolved", _link_names)
    return {"parallel_read_safe": True}


def _add_readme(app: Any, page: str, source: list[str]) -> None:
    """The README is the front page, with its links as seen from docs/."""

    def moved(link: re.Match[str]) -> str:
        return f"]({link[1].removeprefix('docs/') if link[1].startswith('docs/') else '../' + link[1]})"

    if page == app.config.root_doc:
        readme = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(str(readme))
        source[0] = _LOCAL_LINK.sub(moved, readme.read_text("utf-8")) + "\n" + source[0]


def _add_subpages(app: Any, page: str, source: list[str]) -> None:
    """The gallery and the reference have their folder's pages below them, in the order of their links."""
    if folder := {"gallery": "gallery", "api": "reference"}.get(page):
        subpages = dict.fromkeys(re.findall(rf"\]\(({folder}/[a-z-]+)\.md", source[0]))
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", "", *subpages, "```\n"])


def _link_names(app: Any, tree: Any, page: str) -> None:
    """A public name in code type, such as `gt.fit` or `Windows.sliding`, links to the reference."""
    known = app.env.get_domain("py").objects
    for code in list(tree.findall(nodes.literal)):
        name = re.sub(r"^(gt|gpmm_torch)\.|\(.*\)$", "", code.astext())
        found = known.get(f"gpmm_torch.{name}") or known.get(f"gpmm_torch.errors.{name}")
        if found and not _is_within(code, (nodes.reference, nodes.title, addnodes.desc_signature)):
            link = make_refnode(app.builder, page, found.docname, found.node_id, code.deepcopy())
            code.replace_self(link)


def _is_within(node: Any, kinds: tuple[type, ...]) -> bool:
    return node is not None and (isinstance(node, kinds) or _is_within(node.parent, kinds))
