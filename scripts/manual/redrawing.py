"""Bringing the manual's pictures and printed output up to date."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from PIL import Image

from gpmm_torch.analysis.figures import save_figure
from gpmm_torch.demo.run import run_demo

from . import pages
from .window import draw_window

IMAGES = pages.DOCS / "images"
_DPI = 120
_COLOURS = 64  # enough for lines and bands, at a third of the size


def redraw_page(page: Path) -> None:
    with _scratch_folder(), matplotlib.rc_context({"savefig.dpi": _DPI}):
        outputs = pages.run(page).outputs
        for picture in pages.pictures_of(page):
            _keep(Path(picture.name), picture)
    page.write_text(pages.with_outputs(page.read_text("utf-8"), outputs), "utf-8")


def redraw_window() -> None:
    with _scratch_folder():
        save_figure(draw_window(), "window.png", _DPI)
        _keep(Path("window.png"), IMAGES / "window.png")


def redraw_demo() -> None:
    with _scratch_folder():
        _keep(run_demo(Path(), "cpu").figure, IMAGES / "demo.png")


@contextlib.contextmanager
def _scratch_folder() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


def _keep(drawn: Path, target: Path) -> None:
    with Image.open(drawn) as picture:
        few = picture.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    few.save(target, optimize=True)
