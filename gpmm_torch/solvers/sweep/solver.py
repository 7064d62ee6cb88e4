"""The likelihood by one sweep, and its gradient by one sweep back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...devices import unrecorded
from ...kernels.derivatives import retraced
from ...kernels.terms import broadcast
from ..base import Conditioned, Likelihood, Solver, System
from ..cholesky import LOG_2PI, shared
from .cells import Cells
from .conditioned import SweepConditioned
from .factor import Factor, Whitened
from .gradients import gradients
from .layout import Layout, Spans, plan

if TYPE_CHECKING:
    from jaxtyping import Float

#: Beyond these, the steps are too many to gain, and the layouts that windows keep are too large.
_MOST_OBSERVATIONS, _MOST_MEASUREMENTS = 2**15, 2**22
#: What its steps cost a GPU, as the seconds of a CPU's arithmetic that it could have done meanwhile, for each
#: site. It is an estimate, not a measurement.
_LAUNCHES = 1e-3


class SweepSolver(Solver):
    """`otherwise` gives a solver for what a sweep does slowly: joint draws, and new mixtures."""

    name = "banded"

    def __init__(self, otherwise: Callable[[System], Solver]) -> None:
        self.otherwise = otherwise

    def obstacle(self, system: System) -> str | None:
        windows, latent = system.windows, system.latent
        if latent.kernel is not None or not any(term.state_size for term in latent.terms):
            return "the kernel is no sum of Matérn kernels"
        if any(term.shape == "rbf" for term in latent.terms):
            return "an RBF kernel has no Markov state"
        if windows.count > _MOST_OBSERVATIONS or windows.count * windows.size > _MOST_MEASUREMENTS:
            return "there are too many measurements"
        if windows.dims > 1 or windows.sites is None:
            return "the windows have more than one dimension, differ between signals, or may move"
        if Spans.of(windows).least_gap <= 8 * windows.resolution:
            return "some locations are too close to tell apart"
        return None

    def cost(self, system: System) -> float:
        sites = system.windows.sites
        if sites is None:
            return math.inf
        launches = 0.0 if system.windows.device.type == "cpu" else _LAUNCHES * sites.points.shape[-2]
        return plan(system).cost + launches / system.batch_shape.numel()

    def query_cost(self, system: System) -> float:
        return plan(system).query_cost

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        layout, *tensors = cells = Cells.of(system, for_density=True)
        jitter, batch = residual, system.batch_shape

        def of_columns(columns: Tensor) -> Tensor:
            """The log densities of the signals that share each factor, as one row."""
            nonlocal jitter
            rhs = columns.reshape(-1, *columns.shape[-2:]).index_select(1, cells.layout.order)
            value, jitter = _LogDensity.apply(layout, *tensors, rhs)
            return value.view(*columns.shape[:-2], 1, -1)

        every = residual.double().expand(*broadcast(batch, residual.shape[:-1]), -1)
        count = system.windows.count if system.observed is None else system.observed.double().sum(-1)
        value = shared(of_columns, batch, every.unsqueeze(-1))[..., 0, 0] - count * LOG_2PI / 2
        return Likelihood(value.to(residual.dtype), jitter.view(batch).to(residual.dtype))

    def condition(self, system: System, residual: Tensor) -> Conditioned:
        return SweepConditioned(system, residual, self.otherwise)


def _log_density(layout: Layout, *tensors: Tensor) -> tuple[Float[Tensor, "B R"], Factor, Whitened]:
    """-½ (rᵀ K_y⁻¹ r + log|K_y|), from the tensors of `Cells` and then r."""
    factor = Factor.of(Cells(layout, *tensors[:-1]))
    whitened = factor.whiten(tensors[-1])
    constant = (factor.log_determinant + 0 * factor.jitter).unsqueeze(-1)
    return (torch.cat(whitened.whites, 1).square().sum(1) + constant) / -2, factor, whitened


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: Layout, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        with unrecorded(tensors[0].device):
            value, ctx.factor, ctx.whitened = _log_density(layout, *tensors)
        ctx.layout, jitter = layout, ctx.factor.jitter.clone()
        ctx.save_for_backward(*tensors)
        ctx.mark_non_differentiable(jitter)
        return value.clone(), jitter

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        layout, tensors = ctx.layout, ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, *retraced(lambda *t: _log_density(layout, *t)[0], tensors, [grad])
        cells = Cells(layout, *tensors[:-1])
        return None, *gradients(cells, ctx.factor, ctx.whitened, grad, ctx.needs_input_grad[1])
