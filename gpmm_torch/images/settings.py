"""How a fitted image is solved."""

from __future__ import annotations

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Settings:
    device: torch.device
    edges: bool  # whether the prior's scales follow the picture
    tolerance: float
    samples: int
    seed: int
