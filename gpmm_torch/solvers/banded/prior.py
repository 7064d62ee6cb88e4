"""Draws from the prior at K scattered locations, in O(K). Each kind of term has its own exact way."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.latent import Latent
from ...kernels.markov import State, recur
from ...kernels.rbf import BUMP_VARIANCE, STEPS, TAPS
from ...kernels.terms import Term, broadcast
from ...repeatable import running_sum
from ...windows import unexamined
from ..base import System
from .cells import Cells
from .chain import Chain
from .layout import take
from .steps import condense

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclass(frozen=True)
class _Normals:
    shape: tuple[int, ...]  # the batch, and then the number of draws
    generator: torch.Generator
    device: torch.device

    def __call__(self, *sizes: int) -> Float[Tensor, "... count"]:
        *batch, count = self.shape
        return torch.randn(
            *batch, *sizes, count, dtype=torch.float64, generator=self.generator, device="cpu"
        ).to(self.device)


def observe_prior(
    system: System, x: Float[Tensor, "*batch P 1"], shape: tuple[int, ...], seed: int
) -> tuple[Float[Tensor, "*batch P count"], Float[Tensor, "*batch N count"]]:
    """Draws of f at `x`, and the noisy observations of those same draws. `shape` is (*batch, count)."""
    windows, normals = system.windows, _Normals(shape, torch.Generator().manual_seed(seed), x.device)
    sites, count = windows.sites, x.shape[-2]
    points = windows.points.flatten(-3, -2) if sites is None else sites.points
    batch = broadcast(x.shape[:-2], points.shape[:-2])
    everywhere = torch.cat([part[..., 0].expand(*batch, -1) for part in (x, points)], -1)
    at_x, measurements = _draw(system.latent, everywhere, normals).tensor_split([count], -2)
    if system.measurement_noise is not None:
        white = Latent().plus_white(system.measurement_noise, windows.resolution)
        measurements = measurements + _draw(white, points[..., 0], normals)
    if sites is not None:
        measurements = take(measurements, sites.index.flatten(), -2)
    observations = (system.weights.unsqueeze(-1) * measurements.unflatten(-2, (-1, windows.size))).sum(-2)
    observations = observations + _root(system.noise).unsqueeze(-1) * normals(windows.count)
    return at_x, observations if system.observed is None else observations * system.observed.unsqueeze(-1)


def _draw(latent: Latent, x: Float[Tensor, "*batch K"], normals: _Normals) -> Float[Tensor, "*batch K count"]:
    x, order = x.sort(-1)
    parts = [_root(term.variance)[..., None, None] * _unit(term, x, normals) for term in latent.terms]
    if latent.kernel is not None:
        parts.append(_by_factor(replace(latent, terms=()), x, normals))
    return take(sum(parts[1:], parts[0]), order.argsort(-1), -2)


def _unit(term: Term, x: Tensor, normals: _Normals) -> Tensor:
    """A term with unit variance, at sorted locations."""
    if not term.stationary:
        steady = _unit(
            replace(term, scale=None, warp=None), x if term.warp is None else term.warp(x), normals
        )
        return steady if term.scale is None else steady * term.scale(x).unsqueeze(-1)
    x = x - x[..., :1].detach()
    if term.frequency is not None:
        phase, envelope = (term.frequency.unsqueeze(-1) * x).unsqueeze(-1), replace(term, frequency=None)
        return phase.cos() * _unit(envelope, x, normals) + phase.sin() * _unit(envelope, x, normals)
    if term.state_size:
        return _markov(State([term], x.device), x, normals)
    if term.shape == "rbf":
        return _smoothed(x / term.lengthscale, normals)
    return take(normals(x.shape[-1]), pad((x.diff() > term.lengthscale).cumsum(-1), (1, 0)), -2)


def _markov(state: State, x: Tensor, normals: _Normals) -> Tensor:
    """Each state is the one before, moved on, plus a shock that makes up its variance."""
    steps = pad(state.transition(x[..., :-1], x[..., 1:]), (0, 0, 0, 0, 1, 0))
    identity = torch.eye(state.size, dtype=x.dtype, device=x.device)
    shocks = torch.linalg.cholesky_ex((1 + 16 * torch.finfo(x.dtype).eps) * identity - steps @ steps.mT)[0]
    states = recur(steps, shocks @ normals(x.shape[-1], state.size))
    return (state.output.unsqueeze(-1) * states).sum(-2)


def _smoothed(x: Float[Tensor, "*batch K"], normals: _Normals) -> Tensor:
    """An RBF process, at `x` lengthscales, is white noise on a grid blurred by exp(-x²)."""
    # A gap that no tap bridges might as well be no wider.
    places = TAPS + pad(running_sum((STEPS * x.diff()).nan_to_num(0.0).clamp_max(2 * TAPS + 1)), (1, 0))
    nearest = places.detach().round()
    noise = normals(int(nearest.max()) + TAPS + 1)
    total = x.new_zeros(())
    for tap in range(-TAPS, TAPS + 1):
        weight = (-((nearest + tap - places) / STEPS).square()).exp()
        total = torch.addcmul(total, weight.unsqueeze(-1), take(noise, nearest.long() + tap, -2))
    return total / math.sqrt(BUMP_VARIANCE)


def _by_factor(latent: Latent, x: Tensor, normals: _Normals) -> Tensor:
    """Any kernel that decays: K times draws of covariance K⁻¹, which back substitution gives."""
    one = x.new_ones(1, 1)
    system = System(unexamined(x[..., None, None]), one, latent, 0 * one[0])
    cells = Cells.of(system)
    cells.plan.run_length(system, normals.shape[-1], kept=12)  # or refuse

    def factorise(least_noise: Tensor) -> tuple[tuple[Tensor, Chain], Tensor, Tensor]:
        matrix, scale, jitter = cells.blocks(least_noise)
        chain = Chain.of(cells.joint, *condense(matrix, cells.joint.port))
        return (matrix, chain), jitter, chain.failed(scale)

    (matrix, chain), _ = cells.with_jitter(factorise)
    whites = [normals(*pivot.lower.shape[-3:-1]) for pivot in chain.steps]
    port = cells.joint.port
    shares = matrix @ chain.substitute(
        whites, x.new_zeros(*normals.shape[:-1], 1, 2 * port, normals.shape[-1])
    )
    # A separator has a share in the cell that owns it, and one in the next.
    return cells.collect(shares + pad(shares[..., 1:, :port, :], (0, 0, shares.shape[-2] - port, 0, 0, 1)))


def _root(variance: Tensor) -> Tensor:
    return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
