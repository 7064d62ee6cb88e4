"""W K Wᵀ on a lattice with far more nodes than there are windows, without forming K.

Each window is convolved with the kernel's one column. That is read at every measurement of the windows
that start no later, and added up window by window: N (G + entries) numbers in place of G².
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..repeatable import picked, summed
from ..windows import Windows
from .exponential import exponential, is_exponential
from .latent import Latent, Part
from .lattice import SiteLattice
from .terms import deepest_exponent

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Entries(NamedTuple):
    """The E measurements that are no padding, and for each window a run of `span` nodes that holds it."""

    listed: Int[Tensor, " E"]  # among the N M
    row: Int[Tensor, " E"]
    node: Int[Tensor, " E"]
    start: Int[Tensor, " N"]
    span: int

    @classmethod
    def of(cls, windows: Windows, lattice: SiteLattice) -> Entries:
        def find(host: Windows) -> Entries:
            nodes, measure = lattice.nodes_of(host), host.measure
            used = torch.ones_like(nodes) if measure is None else measure.expand_as(nodes)
            listed, (first, last) = used.flatten().nonzero()[:, 0], nodes.aminmax(dim=-1)
            span = int((last - first).max()) + 1
            start = first.clamp_max(len(lattice.nodes) - span)
            return cls(listed, listed // windows.size, nodes.flatten()[listed], start, span)

        return windows.structure("entries", find)

    @staticmethod
    def suit(latent: Latent) -> bool:
        return all(part.warp is None or is_exponential(part.latent) for part in latent.parts() or ())

    def covariance(
        self, latent: Latent, lattice: SiteLattice, weights: Float[Tensor, "*batch N M"]
    ) -> Float[Tensor, "*batch N N"]:
        count, weights = len(self.start), picked(weights.flatten(-2), self.listed)
        # How far each entry lies before the end of each window's run.
        behind = ((self.start + self.span - 1).unsqueeze(-1) - self.node).clamp_min_(0)
        slots, products = self.span * self.row + self.node - self.start[self.row], []
        for part in latent.parts() or ():
            scaled = (
                weights
                if part.scale is None
                else weights * picked(part.scale(lattice.nodes), self.node).to(weights)
            )
            runs = summed(scaled, slots, count * self.span, -1).unflatten(-1, (count, self.span))
            products.append(self._with_entries(part, lattice, runs, behind) * scaled.unsqueeze(-2))
        lower = summed(sum(products[1:], products[0]), self.row, count, -1)
        return torch.where(self.start.unsqueeze(-1) >= self.start, lower, lower.mT)

    def _with_entries(
        self,
        part: Part,
        lattice: SiteLattice,
        runs: Float[Tensor, "*batch N span"],
        behind: Int[Tensor, "N E"],
    ) -> Float[Tensor, "*batch N E"]:
        """The covariance of each window with each entry that is not beyond its run."""
        if part.warp is None:
            column = lattice.column(part)
            lags = torch.cat([column[..., 1 : self.span].flip(-1), column], -1)
            return picked(runs @ lags.unfold(-1, column.shape[-1], 1), behind)
        # Before a run, an exponential covariance only decays from what it is at the run's first node.
        places, steps = part.warp(lattice.nodes), torch.arange(self.span, device=behind.device)
        own = picked(places, (self.start.unsqueeze(-1) + steps).flatten()).unflatten(-1, runs.shape[-2:])
        within = (runs.unsqueeze(-2) @ exponential(part.latent, own, None)).squeeze(-2).flip(-1)
        rate = 1 / part.latent.terms[0].lengthscale.unsqueeze(-1)
        exponent = (picked(places, self.node).unsqueeze(-2) - own[..., :1]) * (behind >= self.span) * rate
        return (
            picked(within, behind.clamp_max(self.span - 1))
            * exponent.clamp_min(deepest_exponent(rate.dtype)).exp()
        )
