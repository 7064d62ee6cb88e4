"""What an ingredient is, and the prior that ingredients build."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...kernels.latent import Latent
from ...kernels.profile import Profile
from ...kernels.terms import Term
from ..signals import Signals

Values = Mapping[str, Tensor]


class Parameter(NamedTuple):
    """A real number with a normal prior. Positive quantities go by their logarithm."""

    name: str
    mean: Tensor | float  # one for each signal, or one for all
    sd: Tensor | float
    starts: tuple[float, ...] = (0.0,)  # in standard deviations from the mean; the best is taken


@dataclass(frozen=True)
class Prior:
    """f(x) = level + amplitude(x) g(warp(x)), with g a zero-mean process of covariance `latent`."""

    latent: Latent = Latent()  # noqa: RUF009
    amplitude: Profile | None = None
    warp: Profile | None = None
    widening: Tensor | None = None  # of the band, for an amplitude or warp that is only an estimate
    noise_share: Tensor | float = 1.0  # (R, #S, #N): the variance of η over the learnt noise
    log_density: Tensor | float = 0.0  # of any further priors on the parameters

    def plus(self, *terms: Term) -> Prior:
        return replace(self, latent=self.latent.plus(*terms))


class Ingredient(ABC):
    #: The roles that must be filled already.
    needs: ClassVar[frozenset[str]] = frozenset()
    #: Whether it explains so much that the kernel found without it says little.
    dominant: ClassVar[bool] = False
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
    def parameters(self, signals: Signals) -> list[Parameter]: ...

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
