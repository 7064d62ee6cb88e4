"""Finding the heights about which a link is linearised: the mode of g, by Gauss-Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .devices import unrecorded
from .errors import InputError
from .fixed_point import accelerated, with_gradient
from .observations import Rows
from .process import Conditional, Process, sites_of
from .repeatable import summed
from .snapshot import tensors_in

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

#: As shares of the mean height: the least that a first guess has, and what counts as next to nothing.
_FIRST_GUESS, _NEGLIGIBLE = 0.02, 1e-3
#: As shares of a height: where damped steps hand over to faster ones, their aim, and what will do.
_NEAR, _EXACT, _ENOUGH = 1e-3, 1e-10, 1e-4
_DAMPED_STEPS = 200
#: As a share of the mean square of y. An exact zero has no mode, as g would have to fall for ever.
_LEAST_NOISE = 1e-12


class Settled(NamedTuple):
    around: Float[Tensor, "... L"]
    converged: Bool[Tensor, "..."]


class _Damping:
    """Shortens the steps of a fixed-point iteration at the entries where they overshoot (Aitken's rule)."""

    def __init__(self) -> None:
        self.share: Tensor | float = 1.0
        self.last: Tensor | None = None

    def __call__(self, step: Tensor) -> Tensor:
        if self.last is not None:
            ratio = (step / self.last).nan_to_num(0.0, 0.0, 0.0).clamp(-4, 0.4)
            self.share = (self.share / (1 - ratio)).clamp(0.05, 1)
        self.last = step
        return self.share * step


def first_heights(rows: Rows, floor: Tensor | float) -> Float[Tensor, "... L"]:
    """Log heights to start from: each site gets the level of the windows that see it."""
    sites = sites_of(rows.windows)
    weights = (
        torch.ones_like(rows.y[..., :1, None]) / rows.windows.size if rows.weights is None else rows.weights
    )
    totals = weights.sum(-1)
    levels = torch.where(totals.abs() > 1e-9, rows.y / totals, 0.0) - floor
    shares = (weights.abs() + 1e-12) * (rows.mask.unsqueeze(-1) + 1e-12)

    def gathered(values: Tensor) -> Tensor:
        values = values.expand(*values.shape[:-1], rows.windows.size).flatten(-2)
        return summed(values, sites.index.flatten(), sites.points.shape[-2], -1)

    heights = gathered(shares * levels.unsqueeze(-1)) / gathered(shares)
    return torch.maximum(heights, _FIRST_GUESS * heights.abs().mean(-1, keepdim=True) + 1e-12).log()


def next_heights(process: Process, rows: Rows, solver: str = "auto") -> Float[Tensor, "... L"]:
    """One step."""
    with unrecorded(rows.y.device):
        g = Conditional(process, rows, solver).latent_site_means()
    return heights_for(process, g)


def heights_for(process: Process, g: Float[Tensor, "... L"]) -> Float[Tensor, "... L"]:
    """From the mean of g. Going up, they follow the tangent: the link itself could overshoot by far."""
    link, around = process.link, process.around
    assert link is not None and around is not None
    height = around.exp()
    tangent = height + link.slope(around) * (g - link.inverse(around)).clamp_min(0)
    return torch.minimum(link.log_height(g), (tangent + _NEGLIGIBLE * height.mean(-1, keepdim=True)).log())


def cautious(target: Float[Tensor, "... L"], around: Float[Tensor, "... L"]) -> Float[Tensor, "... L"]:
    """The `target`, with a long fall cut to its logarithm: the pull that sends a height down fades with it.

    That keeps heights from swinging near their mode, but is slow to get there from afar.
    """
    step = (target - around).nan_to_num(0.0, 0.0, 0.0)
    return around + torch.where(step < 0, -step.abs().log1p(), step)


def settle(step: Callable[[Tensor], Tensor], around: Tensor, steps: int, tolerance: float) -> Settled:
    """Repeat `step` until the heights move by less than the share `tolerance`. Each signal stops by itself.

    That is a root mean square. By the largest move, a signal would need more steps the longer it is.
    """
    damping, done = _Damping(), torch.zeros_like(around[..., :1], dtype=torch.bool)
    for _ in range(steps):
        target = step(around)
        target = torch.where(target.isfinite(), target, around)
        before, after = around.exp(), target.exp()
        moved = (after - before) / (before + 10 * _NEGLIGIBLE * before.mean(-1, keepdim=True))
        around = torch.where(done, around, around + damping(target - around))
        done = done | (moved.square().mean(-1, keepdim=True) < tolerance**2)
        if done.all():
            break
    return Settled(around, done[..., 0])


def at_mode(process: Process, rows: Rows, solver: str) -> tuple[Process, Rows, Bool[Tensor, "..."]]:
    """`process` linearised about the mode of g, with the gradients of that mode, and where it was found."""
    assert process.link is not None and rows.weights is not None
    least = process.link.floor * rows.weights.sum(-1)
    impossible = (rows.noise == 0) & (rows.weights >= 0).all(-1) & (rows.mask > 0)
    if (impossible := impossible & (rows.y < least - 1e-9 * rows.y.abs().amax(-1, keepdim=True))).any():
        raise InputError(
            f"The observation at index {impossible.nonzero()[0].tolist()} is exact, but lower than the link "
            "lets the signal go. Correct it, or give it some noise."
        )
    power = rows.y.detach().square().mean(-1, keepdim=True)
    rows = replace(rows, noise=rows.noise.maximum(_LEAST_NOISE * torch.where(power > 0, power, 1.0)))

    def step(around: Tensor) -> Tensor:
        return next_heights(replace(process, around=around), rows, solver)

    with torch.no_grad():
        around = settle(step, first_heights(rows, process.link.floor), _DAMPED_STEPS, _NEAR).around
        heights = around.exp()
        weight = heights / (heights + 10 * _NEGLIGIBLE * heights.mean(-1, keepdim=True))
        around, miss = accelerated(step, around, weight, _EXACT)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_in((process, rows))):
        around = with_gradient(step, around)
    return replace(process, around=around), rows, miss < _ENOUGH
