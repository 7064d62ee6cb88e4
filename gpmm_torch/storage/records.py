"""Nested dataclasses as JSON and named tensors, and back. Only the types of the schema are ever built."""

from __future__ import annotations

import datetime
import hashlib
import json
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..errors import FileFormatError
from ..inputs import Clock
from ..kernels.latent import Latent
from ..snapshot import Snapshot
from ..windows import Windows, unexamined
from . import version1
from .clocks import clock_fields, clock_from
from .kernels import KernelRecord
from .schema import RECORDS

_TAGS = {record.kind: tag for tag, record in RECORDS.items()}
_WINDOWS = ("_base", "offsets", "measure", "continuous", "align", "clock", "rounding", "resolution")
_DTYPES = {str(dtype): dtype for dtype in (torch.float64, torch.float32, torch.float16, torch.bfloat16)}


def digest(record: Any) -> str:
    """Equal for records with equal contents."""
    return hashlib.sha256(json.dumps(Writer().write(record)).encode()).hexdigest()


def tensor_name(tensor: Tensor) -> str:
    """A hash of the contents, so that equal tensors are stored once and a damaged one is noticed."""
    contents = hashlib.sha256(f"{tensor.dtype}{list(tensor.shape)}".encode())
    contents.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return contents.hexdigest()[:24]


class Writer:
    """Gives JSON, and collects the tensors that it names. Every JSON object is {type: contents}."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._kernels: dict[Any, KernelRecord] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            return {"time": [str(value.dtype), int(value.astype(np.int64))]}
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [self.write(item) for item in value]
        if isinstance(value, Tensor):
            value = value.detach().cpu().clone(memory_format=torch.contiguous_format)
            self.tensors.setdefault(name := tensor_name(value), value)
            return {"tensor": name}
        if isinstance(value, dict):
            return {"dict": self._fields(value)}
        if isinstance(value, torch.dtype):
            return {"dtype": str(value)}
        if isinstance(value, datetime.date):
            return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
        if isinstance(value, Windows):
            return {"Windows": self._fields({name.lstrip("_"): getattr(value, name) for name in _WINDOWS})}
        if isinstance(value, Clock):
            return {"Clock": self._fields(clock_fields(value))}
        if type(value) not in _TAGS:
            raise TypeError(f"{type(value).__name__} is not a type that can be saved")
        tag = _TAGS[type(value)]
        fields = {name: getattr(value, name) for name in RECORDS[tag].fields.split()}
        if isinstance(value, Latent) and value.kernel is not None and value.units is not None:
            module: Any = value.kernel.module
            if module not in self._kernels:
                self._kernels[module] = KernelRecord.of(module, value.units.origin, value.units.unit)
            state = {name: value.kernel.state[name] for name, _ in module.named_parameters()}
            fields["kernel"] = {"module": self._kernels[module], "state": state}
        return {tag: self._fields(fields)}

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self.write(value) for name, value in fields.items()}


class Reader:
    """The inverse of `Writer`, with lists as tuples."""

    def __init__(self, tensors: dict[str, Tensor], kernel: Kernel | None, version: int) -> None:
        if any(tensor_name(tensor) != name for name, tensor in tensors.items()):
            raise ValueError("an array does not match its checksum")
        self.tensors, self.kernel, self.version = tensors, kernel, version
        self._shared: dict[str, Any] = {}

    def read(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(self.read(item) for item in value)
        if not isinstance(value, dict):
            return value
        ((kind, contents),) = value.items()
        match kind:
            case "tensor":
                return self.tensors[contents]
            case "dtype":
                return _DTYPES[contents]
            case "time":
                return np.array(contents[1], np.int64).astype(contents[0])[()]
            case "date" | "datetime":
                return getattr(datetime, kind).fromisoformat(contents)
        if kind not in ("KernelRecord", "Profile"):
            return self._record(kind, contents)
        if (key := json.dumps(value)) not in self._shared:  # many terms name the same one
            self._shared[key] = self._record(kind, contents)
        return self._shared[key]

    def _record(self, kind: str, contents: dict[str, Any]) -> Any:
        fields = {name: self.read(item) for name, item in contents.items()}
        if kind == "dict":
            return fields
        if kind == "Windows":
            return _windows(fields)
        if kind == "Clock":
            return clock_from(fields)
        if self.version == 1 and (build := version1.builder(kind)) is not None:
            return build(**fields)
        if kind not in RECORDS or set(fields) - set(RECORDS[kind].fields.split()):
            raise FileFormatError(f"It holds a {kind} from a newer release. Upgrade gpmm-torch.")
        if kind == "Latent" and fields["kernel"] is not None:
            fields["kernel"] = Snapshot(**fields["kernel"])
        record = RECORDS[kind].kind(**fields)
        return record.restored(self.kernel) if isinstance(record, KernelRecord) else record


def _windows(fields: dict[str, Any]) -> Windows:
    """Exactly as they were: the constructor would detect their structure and rounding afresh."""
    windows = unexamined(fields["base"])
    for name in _WINDOWS:
        setattr(windows, name, fields[name.lstrip("_")])
    windows._found = {}
    return windows
