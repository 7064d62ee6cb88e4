"""The file around a record: safetensors, with the record as JSON in its header. See docs/saving.md."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any

import safetensors
import safetensors.torch
from gpytorch.kernels import Kernel

from .. import __version__
from ..errors import FileFormatError, GPMMError
from ..files import PathLike, atomic_write
from .records import Reader, Writer
from .schema import VERSION

FORMAT = "gpmm-torch"


def write_record(record: Any, path: PathLike) -> None:
    writer = Writer()
    text = json.dumps(writer.write(record))
    header = {
        "format": FORMAT,
        "version": str(VERSION),
        "writer": __version__,
        "record": text,
        "sha256": hashlib.sha256(text.encode()).hexdigest(),
    }
    with atomic_write(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(writer.tensors, header))


def read_record(path: PathLike, kernel: Kernel | None = None) -> Any:
    """The record in a file, on the CPU. `kernel` stands in for one that the file cannot rebuild."""
    with open(path, "rb") as file:  # which also gives the usual errors for a missing file or a folder
        start = file.read(9)
    if start[8:] != b"{" and len(start) > 8:
        raise _foreign(path)
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            header = file.metadata() or {}
            _require_version(header, path)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if hashlib.sha256(header["record"].encode()).hexdigest() != header["sha256"]:
            raise ValueError("its description does not match its checksum")
        return Reader(tensors, kernel, int(header["version"])).read(json.loads(header["record"]))
    except GPMMError as error:
        raise type(error)(str(error) if os.fspath(path) in str(error) else f"{path}: {error}") from None
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). Copy it again from its source, or save it again."
        ) from None


def _require_version(header: dict[str, str], path: PathLike) -> None:
    if header.get("format") != FORMAT:
        raise _foreign(path)
    if int(header["version"]) > VERSION:
        raise FileFormatError(
            f"{path} is in format version {header['version']}, from gpmm-torch {header.get('writer')}. "
            f"That is newer than the version {VERSION} that this release reads. Upgrade gpmm-torch."
        )


def _foreign(path: PathLike) -> FileFormatError:
    return FileFormatError(f"{path} is not a saved gpmm-torch result. Give a file made by result.save.")
