"""A recovered image in a file. Its fields are written out, so that code can be renamed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..containers import Kind
from ..images.light import Light
from ..images.model import ImageModel
from ..images.optics import Optics
from ..images.planes import Planes
from ..images.prior import Prior
from ..images.settings import Settings

_FIELDS = {
    Planes: "values centre mixing least_noise stack_shape channel_axis masks",
    Optics: "weights scale",
    Light: "positive counts",
    Settings: "edges tolerance samples seed",
    Prior: "power noise pixel_noise grain doubts excess photon read_noise softness",
}


@dataclass(frozen=True)
class SavedImage:
    """The mean and variance are kept as they were computed, so a later release gives the very same."""

    model: ImageModel
    kind: Kind
    moments: Tensor
    metadata: dict[str, Any]

    def record(self) -> dict[str, Any]:
        model = self.model
        return {
            "content": "image",
            "planes": _fields(model.planes),
            "optics": _fields(model.optics),
            "weights": model.weights,
            "form": model.form,
            "priors": [(index, _fields(prior)) for index, prior in model.priors.items()],
            "light": _fields(model.light),
            "settings": _fields(model.settings),
            "doubts": model.doubts,
            "moments": self.moments,
        }

    @classmethod
    def of(cls, record: dict[str, Any]) -> SavedImage:
        model = ImageModel(
            Planes(**record["planes"]),
            Optics(**record["optics"]),
            record["weights"],
            record["form"],
            {index: Prior(**fields) for index, fields in record["priors"]},
            Light(**record["light"]),
            Settings(torch.device("cpu"), **record["settings"]),
            record["doubts"],
        )
        return cls(model, record["kind"], record["moments"], record["metadata"])

    def to(self, device: torch.device) -> SavedImage:
        model = replace(self.model, settings=replace(self.model.settings, device=device))
        return replace(self, model=model, kind=replace(self.kind, device=str(device)))


def _fields(value: Any) -> dict[str, Any]:
    return {name: getattr(value, name) for name in _FIELDS[type(value)].split()}
