"""A folder that keeps finished chunks, so that a run that was stopped can go on."""

from __future__ import annotations

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import torch
from gpytorch.kernels import Kernel

from ..errors import FileFormatError, GPMMWarning, InputError
from ..files import PathLike, atomic_write, check_writable
from ..recovery.arguments import are_separate
from ..recovery.parts import Part
from ..storage.clocks import as_version1_had
from ..storage.container import FORMAT, read_record, write_record
from ..storage.kernels import KernelRecord
from ..storage.records import digest
from .inputs import Batch
from .jobs import Job

_MANIFEST = "checkpoint.json"
_FIRST_SETTINGS = ("weights", "kernel", "uncertainty", "noise", "period", "solver", "seed", "sensors")
_LATER_SETTINGS = {"positive": "auto", "counts": "auto"}
_SOURCES = {
    "format": "another program",
    "data": "other data",
    "settings": "other settings",
}


class Checkpoint:
    """Belongs to one batch and its settings. The chunk size, device, workers and release may change."""

    def __init__(self, folder: PathLike, batch: Batch, share: str | None) -> None:
        self.folder, self.kernel = Path(folder), batch.jobs[0].settings.kernel
        self.identity = {
            "format": FORMAT,
            "data": digest([len(batch.names), *((job.windows, job.places, job.y) for job in batch.jobs)]),
            "settings": digest([share, *map(_settings, batch.jobs)]),
        }
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"The checkpoint {folder} is a file. Give a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / _MANIFEST
        check_writable(manifest)
        if not manifest.exists() and any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise InputError(f"The folder {folder} has files in it, but no checkpoint. Give an empty one.")
        self._windows = {place: job.windows for job in batch.jobs for place in job.places.tolist()}
        self._adopt_first_release(manifest, batch)
        # A run that finished nothing, as after a mistake in the arguments, has no claim on the folder.
        self._require_same(manifest, list(self.identity) if any(self.folder.glob("*.gpmm")) else ["format"])
        with atomic_write(manifest) as temporary:
            temporary.write_text(json.dumps(self.identity, indent=2) + "\n")

    def parts(self) -> list[Part]:
        """The finished chunks. No signal is in two of them, even if two runs have shared the folder."""
        parts: list[Part] = []
        seen: set[int] = set()
        for path in sorted(self.folder.glob("chunk-*.gpmm")):
            for part in self.get(path.stem) or ():
                if seen.isdisjoint(part.places):
                    seen.update(part.places)
                    parts.append(self._on_present_clock(part) or part)
        return parts

    def _adopt_first_release(self, manifest: Path, batch: Batch) -> None:
        """Release 0.1.0 made other windows of the same dates, so its chunks show whose they are."""
        own, found = self.identity, self._manifest(manifest)
        if (
            found.get("release") != "0.1.0"
            or found.get("data") == own["data"]
            or found.get("settings") != own["settings"]
        ):
            return
        self.identity = own | {key: found.get(key, "") for key in ("release", "data")}
        given = {place: y for job in batch.jobs for place, y in zip(job.places.tolist(), job.y, strict=True)}

        def holds_our_data(part: Part) -> bool:
            fits = map(part.single, range(len(part.places)))
            kept = (fit.scaling.observations(fit.signals, part.windows.count).flatten() for fit in fits)
            return self._on_present_clock(part) is not None and all(
                place in given
                and torch.allclose(y, given[place], 1e-9, 1e-9 * float(y.nan_to_num().abs().max()), True)
                for place, y in zip(part.places, kept, strict=True)
            )

        if not (parts := self.parts()) or not all(map(holds_our_data, parts)):
            self.identity = own

    def _on_present_clock(self, part: Part) -> Part | None:
        if "release" not in self.identity or part.places[0] not in self._windows:
            return None
        windows = as_version1_had(part.windows, self._windows[part.places[0]])
        return None if windows is None else dataclasses.replace(part, windows=windows)

    def keep(self, parts: tuple[Part, ...]) -> None:
        if parts:
            self.put(f"chunk-{parts[0].places[0]:08d}", parts)

    def put(self, name: str, value: Any) -> None:
        record = {"content": "checkpoint", "identity": self.identity, "value": value}
        write_record(record, self.folder / f"{name}.gpmm")

    def get(self, name: str) -> Any:
        """What was `put`, or None."""
        path = self.folder / f"{name}.gpmm"
        if not path.exists():
            return None
        try:
            record = read_record(path, self.kernel)
        except FileFormatError as error:
            if "Upgrade" in str(error):
                raise
            warnings.warn(f"{path} is damaged, so its work is done again.", GPMMWarning, stacklevel=2)
            return None
        if any(record.get("identity", {}).get(key) != value for key, value in self.identity.items()):
            raise InputError(f"{path} is from another run. Move it out of the checkpoint folder.")
        return record["value"]

    def _manifest(self, path: Path) -> dict[str, Any]:
        try:
            return dict(json.loads(path.read_text())) if path.exists() else self.identity
        except (TypeError, ValueError):
            return {}

    def _require_same(self, manifest: Path, keys: list[str]) -> None:
        found = self._manifest(manifest)
        for key in keys:
            if found.get(key) != self.identity[key]:
                raise InputError(
                    f"The checkpoint in {self.folder} is from {_SOURCES[key]}. Delete it, or give another."
                )


def _settings(job: Job) -> dict[str, Any]:
    """As 0.1.0 listed them, so that its checkpoints resume. Later ones are listed only if they are set."""
    settings = job.settings
    values = {name: getattr(settings, name) for name in _FIRST_SETTINGS}
    values |= {
        name: given
        for name, default in _LATER_SETTINGS.items()
        if (given := getattr(settings, name)) is not default and given != default
    }
    values |= {"blocks": [vars(block) for block in settings.blocks]} if settings.blocks else {}
    values |= {} if settings.indicators is None else {"indicators": vars(settings.indicators)}
    if settings.period is not None and len(settings.period) == 1:
        values["period"] = settings.period[0]
    if isinstance(settings.noise, str) and settings.noise == "auto":
        are_sums = isinstance(settings.weights, str) and settings.weights == "sum"
        exact = are_sums and are_separate(job.windows)
        values["noise"] = job.y.new_zeros(len(job), 1) if exact else "learn"
    if isinstance(kernel := values["kernel"], Kernel):
        priors = [(name, repr(prior), prior.state_dict()) for name, _, prior, *_ in kernel.named_priors()]
        record = KernelRecord.of(kernel, job.windows.middles[0], 1.0)
        # In single precision, since its last digits may differ on another machine.
        values["kernel"] = dataclasses.replace(record, covariance=record.covariance.float()), priors
    else:
        values["kernel"] = str(kernel)  # the fit refuses all but its names
    return values
