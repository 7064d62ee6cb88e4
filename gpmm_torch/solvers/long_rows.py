"""A few windows that are far longer than the rest: finding them, and their covariances in linear time."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..devices import chunks, recomputed
from ..kernels.assembly import Mixture, cross_covariance
from ..kernels.latent import Latent
from ..kernels.markov import State
from ..kernels.terms import alike, broadcast
from ..repeatable import picked
from ..windows import Windows
from .banded.reach import decays, reach
from .banded.routes import between
from .base import System

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_MOST_LONG = 64  # each costs a solve
_LONGER = 4  # than every other window and than the gap between windows, for one to count as long


class Split(NamedTuple):
    """Windows that were padded to one size, as the short ones without that padding, and the long ones."""

    order: Int[Tensor, " N"]  # the short rows, and then the long
    short: Windows
    long: Windows

    @classmethod
    def of(cls, windows: Windows) -> Split | None:
        if windows.offsets is not None or windows.dims > 1 or windows.batch_shape or windows.requires_grad:
            return None
        if windows.rounding == 0:  # unexamined
            return None
        return windows.once(f"long rows on {windows.device}", lambda: cls._find(windows))

    @classmethod
    def _find(cls, windows: Windows) -> Split | None:
        starts, ends = windows.points[..., 0].cpu().aminmax(dim=-1)
        widths, order = (ends - starts).sort(descending=True, stable=True)
        gap, most = float(ends.max() - starts.min()) / windows.count, min(_MOST_LONG, windows.count // 8)
        leaps = (widths[:most] > _LONGER * widths[1 : most + 1].clamp_min(gap)).nonzero()[:, 0]
        if len(leaps) == 0:
            return None
        long, short = (
            rows.sort().values.to(windows.device) for rows in order.tensor_split([int(leaps[-1]) + 1])
        )
        return cls(torch.cat([short, long]), windows[short].trimmed(), windows[long].trimmed())

    def bordered(self, system: System) -> System:
        def part(windows: Windows, rows: Tensor) -> System:
            weights, noise, observed = system.weights[..., : windows.size], system.noise, system.observed
            return replace(
                system,
                windows=windows,
                weights=weights if weights.shape[-2] == 1 else weights[..., rows, :],
                noise=noise if noise.shape[-1] == 1 else noise[..., rows],
                observed=None if observed is None else observed[..., rows],
                factors=None,
            )

        short, long = self.order.tensor_split([self.short.count])
        return replace(part(self.short, short), border=part(self.long, long))


def with_long(latent: Latent, query: Mixture, long: Mixture) -> Float[Tensor, "*batch P k"]:
    """`cross_covariance` in float64, in time linear in the measurements of either if the kernel `decays`."""
    windows = query.windows
    if windows.dims > 1 or not decays(latent):
        return cross_covariance(latent, query, long)
    if (sites := windows.sites) is None:
        values = _at_points(latent, windows.points.flatten(-3), long, query.batch_shape)
    else:
        values = picked(
            _at_points(latent, sites.points[..., 0], long, query.batch_shape), sites.index.flatten()
        )
    return (values.unflatten(-1, (windows.count, windows.size)) * query.weights).sum(-1).movedim(0, -1)


def _at_points(
    latent: Latent, x: Float[Tensor, "*batch P"], long: Mixture, batch: torch.Size
) -> Float[Tensor, "k *batch P"]:
    """The long rows become the leading batch dimension, clear of the kernel's own."""
    shape = (*broadcast(latent.batch_shape, long.batch_shape, batch), long.windows.count, long.windows.size)

    def listed(values: Tensor) -> Tensor:
        return values.expand(shape).movedim(-2, 0)

    sources, order = listed(long.windows.points[..., 0]).sort(stable=True)
    weights, totals = listed(long.weights).gather(-1, order), []
    for terms in alike(term for term in latent.terms if term.state_size):
        scale, warp = terms[0].scale, terms[0].warp
        places = (sources, x) if warp is None else (warp(sources), warp(x))
        for term in terms:  # one at a time, as a sweep costs the cube of the state's size
            state = State([replace(term, scale=None, warp=None)], x.device)
            total = state.times(places[0], weights if scale is None else weights * scale(sources), places[1])
            totals.append(total if scale is None else total * scale(x))
    local = replace(latent, terms=tuple(term for term in latent.terms if not term.state_size))
    if local.terms or local.kernel is not None:
        used = None if long.windows.measure is None else listed(long.windows.measure).gather(-1, order) != 0
        totals.append(_from_neighbours(local, x, sources, weights, used))
    return sum(totals[1:], totals[0])


def _from_neighbours(
    latent: Latent, x: Tensor, sources: Tensor, weights: Tensor, used: Tensor | None
) -> Tensor:
    """For terms that vanish beyond some distance. Reads back how many sources lie within it."""
    whites = [float(term.lengthscale.max()) for term in latent.terms if term.shape == "white"]
    distance, keys = max([reach(latent), *whites]), sources.detach()
    if used is not None:  # padding repeats one location, and would all count as near
        keys, order = keys.masked_fill(~used, torch.inf).sort(stable=True)
        sources, weights = sources.gather(-1, order), weights.gather(-1, order)
    x, keys = x.expand(*sources.shape[:-1], -1), keys.contiguous()
    first = torch.searchsorted(keys, (x.detach() - distance).contiguous())
    width = max(
        1, int((torch.searchsorted(keys, (x.detach() + distance).contiguous(), right=True) - first).max())
    )

    def part(x: Tensor, first: Tensor) -> Tensor:
        index = first.clamp_max(keys.shape[-1] - width).unsqueeze(-1) + torch.arange(width, device=x.device)
        near, shares = (picked(each, index.flatten(-2)).view(index.shape) for each in (sources, weights))
        return (between(latent, x.unsqueeze(-1), near, 0.0).squeeze(-2) * shares).sum(-1)

    runs = chunks(x.shape[-1], 8 * width * x.shape[:-1].numel())
    return torch.cat([recomputed(part, x[..., run], first[..., run]) for run in runs], -1)
