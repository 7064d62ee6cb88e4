"""What an ingredient is, and the prior that ingredients build."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...kernels.latent import Latent
from ...kernels.terms import Term
from ...process import Process
from ..signals import Signals

Values = Mapping[str, Tensor]
#: What is inferred along the signal rather than optimised: (R, S, ...) tensors by name.
State = dict[str, Tensor]


class Parameter(NamedTuple):
    """A real number with a normal prior."""

    name: str
    mean: Tensor | float  # one for each signal, or one for all
    sd: Tensor | float
    starts: tuple[float, ...] = (0.0,)  # in standard deviations from the mean; the best is taken


class Size(Parameter):
    """A positive number. The normal prior is that of its logarithm."""


@dataclass(frozen=True)
class Prior:
    """The model of R rows, as far as the ingredients so far have built it."""

    process: Process
    weights: Tensor | None  # (R, 1, #N, M), if they are learnt
    noise: Tensor | None  # (R, #S, #N), beyond what is known
    shift: Tensor | None = None  # (R, 1, N): what sensors add to their readings
    log_density: Tensor | float = 0.0  # of any further priors on the parameters
    notes: dict[str, Tensor] = field(default_factory=dict)  # for the summary

    def plus(self, *terms: Term) -> Prior:
        return self.with_latent(self.process.latent.plus(*terms))

    def with_latent(self, latent: Latent) -> Prior:
        return replace(self, process=replace(self.process, latent=latent))

    def plus_noise(self, variance: Tensor) -> Prior:
        return replace(self, noise=variance if self.noise is None else self.noise + variance)

    def noting(self, **notes: Tensor) -> Prior:
        return replace(self, notes=self.notes | notes)


class Ingredient(ABC):
    #: The roles that must be filled already.
    needs: ClassVar[frozenset[str]] = frozenset()
    #: A kind of ingredient whose place it takes, starting from what that has found.
    replaces: ClassVar[type | None] = None
    #: Whether it is added after the others, and so after any link.
    late: ClassVar[bool] = False
    #: Whether `add` can take many rows at once.
    batched: ClassVar[bool] = True

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    def roles(self) -> frozenset[str]:
        """A candidate has at most one ingredient in any role."""
        return frozenset()

    @abstractmethod
    def parameters(self, signals: Signals) -> list[Parameter]:
        """Their priors are on the host, as these `signals` are."""

    def state(self, signals: Signals) -> State:
        """Where anything that it infers along the signal starts. `add` finds it among the values."""
        return {}

    @abstractmethod
    def add(self, prior: Prior, values: Values, signals: Signals) -> Prior: ...

    def log_prior(self, signals: Signals) -> Tensor | float:
        """What the ingredient must earn back in evidence. Minus infinity where it is not worth trying."""
        return 0.0


def only_if(promising: Tensor, log_prior: Tensor | float) -> Tensor:
    return torch.where(promising, 0.0, -torch.inf).double() + log_prior


def finest_scale(signals: Signals) -> Tensor:
    """The log of a lengthscale near the least that the observations can tell from noise."""
    return (1 + signals.features["width"] / 8).log()
