"""The covariance of sites that lie on a lattice, from one kernel value for each lag."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..structure import find_lattice
from ..windows import Windows
from .exponential import exponential, exponential_times, is_exponential
from .latent import Latent, Part
from .markov import State

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_MOST_NODES = 8  # for each site; on a finer lattice, too much of the work goes to empty nodes


class SiteLattice(NamedTuple):
    """The nodes of a lattice, and which of them the sites are."""

    nodes: Float[Tensor, " G"]
    sites: Int[Tensor, " L"]
    lags: Float[Tensor, "G 1"]  # from the first node, without the rounding of its place

    @classmethod
    def of(cls, windows: Windows, latent: Latent) -> SiteLattice | None:
        """None unless the windows have one, and `latent` has `parts`."""
        if windows.dims > 1 or windows.sites is None or not (latent.stationary or latent.kernel is None):
            return None
        return windows.structure("site lattice", cls._find)

    @classmethod
    def nodes_of(cls, windows: Windows) -> Int[Tensor, "N M"]:
        """The node of each measurement, for windows that have a lattice."""
        lattice, sites = cls.of(windows, Latent()), windows.sites
        assert lattice is not None and sites is not None
        return sites.index if len(lattice.nodes) == len(lattice.sites) else lattice.sites[sites.index]

    @classmethod
    def _find(cls, windows: Windows) -> SiteLattice | None:
        assert windows.sites is not None
        points = windows.sites.points[:, 0]
        found = find_lattice(points, windows.rounding)
        if found is None or found.step <= 2 * windows.resolution or found.size > _MOST_NODES * len(points):
            return None
        lags = found.step * torch.arange(found.size, device="cpu").to(points)
        return cls(points[0] + lags, found.index, lags.unsqueeze(-1))

    def covariance(self, latent: Latent) -> Float[Tensor, "*batch G G"]:
        """Between the nodes."""
        matrices, whites = [], []
        for part in latent.parts() or ():
            scale = None if part.scale is None else part.scale.on(self.nodes).to(latent.dtype)
            if part.white:
                whites.append(self.column(part)[..., :1] * (1 if scale is None else scale.square()))
                continue
            if part.warp is None:
                matrix = toeplitz(self.column(part))
            elif is_exponential(part.latent):
                places, sizes = (
                    part.warp.on(self.nodes).unsqueeze(-2),
                    None if scale is None else scale.unsqueeze(-2),
                )
                matrix, scale = exponential(part.latent, places, sizes).squeeze(-3), None
            else:
                matrix = part.latent.pairs(*[part.warp.on(self.nodes).unsqueeze(-1)] * 2)
            matrices.append(matrix if scale is None else matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2))
        matrices += [torch.diag_embed(white.expand(*white.shape[:-1], len(self.nodes))) for white in whites]
        return sum(matrices[1:], matrices[0])

    @staticmethod
    def multiplies(latent: Latent) -> bool:
        """Whether `times` applies: a warp leaves no lattice, but a Markov term needs none."""
        return all(term.warp is None or term.state_size for term in latent.terms)

    def times(self, latent: Latent, values: Float[Tensor, "*batch L"]) -> Float[Tensor, "*batch L"]:
        """The covariance between the sites, times `values`, in O(G log G)."""
        count, products = len(self.nodes), []
        spread = values.new_zeros(*values.shape[:-1], count).index_copy(-1, self.sites, values)
        for part in latent.parts() or ():
            scale = None if part.scale is None else part.scale.on(self.nodes)
            scaled = spread if scale is None else spread * scale
            if part.warp is not None and is_exponential(part.latent):
                product = exponential_times(part.latent, part.warp.on(self.nodes), scaled)
            elif part.warp is not None:
                places = part.warp.on(self.nodes)
                product = State(part.latent.terms, values.device).times(places, scaled, places)
            elif part.white:
                product = self.column(part)[..., :1] * scaled
            else:
                product = _toeplitz_times(self.column(part), scaled)
            products.append(product if scale is None else product * scale)
        return sum(products[1:], products[0]).index_select(-1, self.sites)

    def column(self, part: Part) -> Float[Tensor, "*batch G"]:
        return part.latent.at(self.lags)


def toeplitz(column: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N N"]:
    return torch.cat([column[..., 1:].flip(-1), column], -1).unfold(-1, column.shape[-1], 1).flip(-2)


def _toeplitz_times(column: Tensor, values: Tensor) -> Tensor:
    """Through the circulant matrix that holds it, whose eigenvalues are real."""
    count = column.shape[-1]
    size = 2 ** (2 * count - 1).bit_length()
    eigenvalues = (
        2 * torch.view_as_real(torch.fft.rfft(pad(column, (0, size - count))))[..., :1]
        - column[..., :1, None]
    )
    product = torch.view_as_real(torch.fft.rfft(values, size)) * eigenvalues
    return torch.fft.irfft(torch.view_as_complex(product), size)[..., :count]
