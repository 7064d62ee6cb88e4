"""The files that results are kept in. docs/saving.md describes the format."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..containers import Kind
from ..errors import FileFormatError, InputError
from ..files import PathLike
from ..recovery.parts import Part, Verdict
from ..windows import Windows
from .clocks import with_version1_calendar
from .container import read_record, write_record
from .records import Writer

if TYPE_CHECKING:
    from .images import SavedImage


@dataclass(frozen=True)
class Saved:
    """What a file holds: a "recovery", a "batch", or one "member" of a batch."""

    content: str
    kind: Kind
    windows: Windows | None  # where all the signals have the same
    parts: tuple[Part, ...]
    names: tuple[Any, ...] = ()
    verdicts: tuple[tuple[int, Verdict], ...] = ()
    sensor: Tensor | None = None  # weights that the signals share
    metadata: dict[str, Any] = field(default_factory=dict)

    def to(self, device: torch.device) -> Saved:
        return replace(
            self,
            kind=replace(self.kind, device=str(device)),
            windows=None if self.windows is None else self.windows.to(device),
            parts=tuple(part.to(device) for part in self.parts),
            sensor=None if self.sensor is None else self.sensor.to(device),
        )


def save(saved: Saved | SavedImage, path: PathLike) -> None:
    """Write one file, whole or not at all."""
    if isinstance(saved, Saved):
        record = vars(saved) | {"names": [_label(name) for name in saved.names]}
    else:
        record = saved.record()
    record |= {
        "metadata": _as_json(saved.metadata),
        "kind": replace(saved.kind, name=_label(saved.kind.name), device="cpu"),
    }
    write_record(record, path)


def read_saved(path: PathLike, kernel: Kernel | None = None) -> Saved | SavedImage:
    """On the CPU. `kernel` stands in for one that the file cannot rebuild."""
    record = read_record(path, kernel)
    if record["content"] == "checkpoint":
        raise FileFormatError(
            f"{path} is one piece of a checkpoint. Run recover with checkpoint=, and save its result."
        )
    record["metadata"] = metadata = json.loads(record["metadata"])
    if record["content"] == "image":
        from .images import SavedImage

        return SavedImage.of(record)
    if "ensemble" in record:  # version 1 kept a single signal in fields of its own
        record["parts"] = (Part(record["windows"], record.pop("ensemble"), (0,)),)
        if "verdict" in record:
            record |= {"content": "member", "verdicts": ((0, record.pop("verdict")),)}
    saved = Saved(**record)
    return replace(
        saved,
        windows=None if saved.windows is None else with_version1_calendar(saved.windows, metadata),
        parts=tuple(replace(p, windows=with_version1_calendar(p.windows, metadata)) for p in saved.parts),
    )


def _as_json(metadata: Any) -> str:
    try:
        if not isinstance(metadata, dict):
            raise TypeError(f"it is a {type(metadata).__name__}")
        return json.dumps(metadata)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"metadata must be a dict of text, numbers, lists and dicts, as JSON holds: {error}."
        ) from None


def _label(name: Any) -> Any:
    """A signal's name, as text if it is of a type that the format lacks."""
    try:
        Writer().write(name)
    except TypeError:
        return str(name)
    return name
