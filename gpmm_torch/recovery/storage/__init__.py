"""Saving a result and opening it again. docs/saving.md describes the format."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel

from ...devices import resolve_device
from ...errors import FileFormatError, InputError
from ...files import PathLike
from ...snapshot import map_tensors
from ..batch.parts import moved
from ..batch.result import BatchRecovery, Member
from ..batch.status import Verdict
from ..result import Recovery
from .container import read_record, write_record
from .records import Writer

__all__ = ["load", "save"]


def save(result: Recovery | BatchRecovery, path: PathLike, metadata: dict[str, Any] | None = None) -> None:
    """Write `result` to one file, whole or not at all. `metadata` defaults to the result's own."""
    record: dict[str, Any] = {
        "metadata": _as_json(result.metadata if metadata is None else metadata),
        "kind": replace(result._kind, name=_label(result._kind.name), device="cpu"),
        "windows": result._windows,
    }
    if isinstance(result, Member):
        record |= {"verdict": Verdict(result.status, result.reason), "sensor": result._sensor}
    if isinstance(result, Recovery):
        record |= {"content": "recovery", "ensemble": result._ensemble}
    else:
        record |= {
            "content": "batch",
            "names": [_label(name) for name in result.names],
            "parts": result._parts,
            "verdicts": list(result._verdicts.items()),
            "sensor": result._sensor,
        }
    write_record(record, path)


def load(
    path: PathLike, device: str | torch.device = "auto", *, kernel: Kernel | None = None
) -> Recovery | BatchRecovery:
    """Open a file from `result.save`, on any device. Nothing in the file is run.

    Args:
        path: The file.
        device: Where the result computes, whichever device it was fitted on.
        kernel: Needed only if the fit used a kernel class of your own: that kernel, built again.
            Its values come from the file.
    """
    place = resolve_device(device)
    with torch.inference_mode(False):
        record = read_record(path, kernel)
        if record["content"] == "checkpoint":
            raise FileFormatError(
                f"{path} is one piece of a checkpoint. Run recover with checkpoint=, and save its result."
            )
        result = _result(record, place)
    result.metadata = json.loads(record["metadata"])
    return result


def _result(record: dict[str, Any], device: torch.device) -> Recovery | BatchRecovery:
    kind = replace(record["kind"], device=str(device))
    windows, sensor = map_tensors((record["windows"], record.get("sensor")), lambda tensor: tensor.to(device))
    if record["content"] == "batch":
        parts = tuple(part.to(device) for part in record["parts"])
        return BatchRecovery(record["names"], parts, dict(record["verdicts"]), kind, windows, sensor)
    ensemble = moved(record["ensemble"], device)
    if "verdict" in record:
        return Member(windows, ensemble, kind, record["verdict"], sensor)
    return Recovery(windows, ensemble, kind)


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
