"""The manual's pages as programs.

A page's `python` blocks run in turn, in one namespace. An `output` block holds what the one before it
printed, and a picture whose name the code saves to is the code's own.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
_BLOCK = re.compile(r"^```(python|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)\s]+)\)")


class Output(NamedTuple):
    span: tuple[int, int]  # in the page's text
    shown: str
    printed: str


class Run(NamedTuple):
    namespace: dict[str, Any]
    outputs: list[Output]


def code_of(page: Path) -> str:
    return "".join(code for kind, code in _BLOCK.findall(page.read_text("utf-8")) if kind == "python")


def pictures_of(page: Path) -> list[Path]:
    """Those that the page both draws and shows."""
    shown = (page.parent / name for name in _PICTURE.findall(page.read_text("utf-8")))
    return [path.resolve() for path in shown if f'"{path.name}"' in code_of(page)]


def shows_results(page: Path) -> bool:
    return bool(pictures_of(page)) or "\n```output\n" in page.read_text("utf-8")


def run(page: Path) -> Run:
    """Run the page's code in the working folder."""
    text, result, printed = page.read_text("utf-8"), Run({"__name__": "__main__"}, []), io.StringIO()
    try:
        for block in _BLOCK.finditer(text):
            if block[1] == "output":
                result.outputs.append(Output(block.span(2), block[2], printed.getvalue()))
                continue
            padding = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback names the page's line
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(compile(padding + block[2], str(page), "exec"), result.namespace)
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    return result


def with_outputs(text: str, outputs: list[Output]) -> str:
    """The page's text, showing what was printed."""
    for (start, end), _, printed in reversed(outputs):
        text = text[:start] + "".join(f"{line.rstrip()}\n" for line in printed.splitlines()) + text[end:]
    return text
