"""From configuration files to files of results."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from gpmm_torch.analysis.figures import save_figure
from gpmm_torch.devices import resolve_device
from gpmm_torch.errors import ConfigError, FileFormatError
from gpmm_torch.files import atomic_write, check_writable

from .comparison import Comparison, compare
from .config import Signal, read_config
from .display import draw_comparison, seed_table, summary_table
from .simulation import simulate


class MissingRecordingError(ConfigError):
    """An experiment needs a third-party file that is not there."""


def run_experiment(path: Path, out: Path, device: str = "auto", data: Path | None = None) -> Comparison:
    """Run the experiment NAME.toml, and write its table and figure to `out` as NAME.md and NAME.png."""
    config, target = read_config(path), resolve_device(device)
    recording = None
    if config.signal.kind == "file":
        recording = _read_recording(_find_recording(config.signal, path.parent, data))
    scene = simulate(config, recording)
    out.mkdir(parents=True, exist_ok=True)
    table, picture = out / f"{path.stem}.md", out / f"{path.stem}.png"
    for output in (table, picture):
        check_writable(output, inputs=[path])
    comparison = compare(config, scene, target)
    _write(table, seed_table(comparison))
    save_figure(draw_comparison(comparison), picture)
    return comparison


def run_experiments(paths: Iterable[Path], out: Path, device: str, data: Path | None) -> Iterator[str]:
    """Each experiment's table as it finishes, then the summary. One that lacks its recording is skipped."""
    comparisons, skipped = [], ""
    for path in paths:
        try:
            comparisons.append(run_experiment(path, out, device, data))
            yield seed_table(comparisons[-1])
        except MissingRecordingError as error:
            if data is not None:
                raise
            skipped += f"\nSkipped {path.stem}. {error}\n"
    summary = summary_table(comparisons) + skipped
    out.mkdir(parents=True, exist_ok=True)
    _write(out / "summary.md", summary)
    yield summary


def _find_recording(signal: Signal, beside: Path, data: Path | None) -> Path:
    named = Path(signal.path).expanduser()
    if data is not None:
        places = [data / named.name if data.is_dir() else data]
    else:
        folder = os.environ.get("GPMM_DATA")
        places = [beside / named, named, *([Path(folder) / named.name] if folder else [])]
    for place in places:
        if place.is_file():
            return place
    fetch = f"Download it from {signal.source}, and give" if signal.source else "Give"
    raise MissingRecordingError(
        f"The recording {places[0] if data else named} was not found. {fetch} its path with --data or as "
        "signal.path, or put it in the folder that GPMM_DATA names."
    )


def _read_recording(path: Path) -> np.ndarray:
    remedy = "Give a file with one number on each line."
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty file, which is refused as too short
            values = np.loadtxt(path, ndmin=1, encoding="utf-8-sig")
    except ValueError as error:
        raise FileFormatError(f"Cannot read {path}: {str(error).rstrip('.')}. {remedy}") from error
    if values.ndim != 1 or not np.isfinite(values).all():
        raise FileFormatError(f"{path} has several columns, or a value that is not finite. {remedy}")
    return values


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
