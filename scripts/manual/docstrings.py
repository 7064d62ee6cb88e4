"""A Sphinx extension that reads our docstrings, which are plain text for `help()`, as reStructuredText."""

import re
from typing import Any

_CODE = re.compile(r"(`[^`]+`)")
_PAGE = re.compile(r"\bdocs/([a-z-]+)\.md\b")
_BEFORE_NAPOLEON = 400


def setup(app: Any) -> dict[str, bool]:
    app.connect("autodoc-process-docstring", _convert, priority=_BEFORE_NAPOLEON)
    return {"parallel_read_safe": True}


def _convert(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    for index, line in enumerate(lines):
        if line.strip() == "Example:":
            break
        if not line.lstrip().startswith("**"):  # a keyword argument, which napoleon escapes
            lines[index] = "".join(map(_as_markup, _CODE.split(line)))


def _as_markup(text: str) -> str:
    """Shapes such as (*batch, N) start no emphasis, and the name of a page becomes a link to it."""
    if text.startswith("`"):
        return text + "\\ "  # so that a letter may follow
    return _PAGE.sub(r":doc:`/\1`", re.sub(r"([*|]|_\b)", r"\\\1", text))
