"""Local optima of the posterior over parameters, each with Laplace's approximation around it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .groups import largest, listed, ranks, repeats
from .objective import Cases, Objective

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Modes:
    """R modes of one candidate, for any of the signals. They are on the host, wherever its objective is."""

    objective: Objective
    cases: Cases
    z: Float[Tensor, "R P"]
    loss: Float[Tensor, " R"]
    root: Float[Tensor, "R P P"]  # of the covariance of z; symmetric
    evidence: Float[Tensor, " R"]  # with the log priors of the candidate and the hypothesis
    converged: Bool[Tensor, " R"]
    bonus: Float[Tensor, " R"]  # the part of the evidence that heavy tails add

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Tensor | slice) -> Modes:
        rows = listed(rows)
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[1:]})

    @property
    def signal(self) -> Int[Tensor, " R"]:
        return self.cases.signal

    @property
    def hypothesis(self) -> Int[Tensor, " R"]:
        return self.cases.hypothesis

    @property
    def sensor(self) -> Float[Tensor, "R K"]:
        return self.z[:, len(self.objective.names) :]

    @property
    def sensor_groups(self) -> Int[Tensor, " R"]:
        """Equal for the modes of one signal under one hypothesis."""
        return sensor_groups(self.objective, self.cases)

    def best(self, count: int) -> Modes:
        """Each signal's best."""
        return self[ranks(self.evidence, self.signal) < count] if len(self) > count else self

    def joined(self, other: Modes) -> Modes:
        tensors = (torch.cat([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)[2:])
        return Modes(self.objective, self.cases.joined(other.cases), *tensors)

    def distinct(self) -> Modes:
        """Without the modes that were reached twice, which would count twice."""
        return self[~repeats(-self.loss, self.sensor_groups, 0.5)] if len(self) > 1 else self


def sensor_groups(objective: Objective, cases: Cases) -> Int[Tensor, " R"]:
    sensors = objective.sensors
    return cases.signal * (1 if sensors is None else len(sensors.names)) + cases.hypothesis


def best_modes(found: list[Modes], count: int, margin: float = torch.inf) -> list[Modes]:
    """Each signal's `count` best modes over all the candidates, unless they trail by more than `margin`."""
    if not found:
        return []
    evidence, signal = torch.cat([m.evidence for m in found]), torch.cat([m.signal for m in found])
    best = largest(evidence, signal, len(found[0].objective.signals))[signal]
    return picked(
        found, (ranks(evidence, signal) < count) & (evidence >= best - margin) & evidence.isfinite()
    )


def picked(found: list[Modes], kept: Bool[Tensor, " R"]) -> list[Modes]:
    """By one mask over all their rows."""
    pairs = zip(found, kept.split([len(m) for m in found]), strict=True)
    return [modes[keep] for modes, keep in pairs if keep.any()]
