"""The likelihood and its gradient in linear time, holding no more than a few runs of cells at once."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...devices import recomputed
from ...kernels.assembly import ENTRY_COST, WORTH_A_WAIT
from ...kernels.terms import broadcast
from ..base import Conditioned, Likelihood, Solver, System
from ..cholesky import LOG_2PI, shared
from ..toeplitz import not_toeplitz
from .cells import Cells
from .chain import Reduce
from .conditioned import BandedConditioned
from .plan import Plan, arrange
from .reach import decays, has_reach

if TYPE_CHECKING:
    from jaxtyping import Float

#: Costs count a CPU's arithmetic. This solver starts a thousand more kernels than a dense one, and a GPU is
#: taken to do so many of those seconds' worth in that time. It is an estimate, not a measurement.
_LAUNCHES = 0.2
#: The runs whose factors wait for the backward pass. Earlier ones are factorised again.
_KEPT_RUNS = 4
#: Rough seconds that a solve must cost for it to pay to treat its first, last and repeated runs apart.
_WORTH_SHARING = 0.03
_SPARED = 0.9  # of a cell's cost, if it shares another's factor


class BandedSolver(Solver):
    name = "banded"

    def obstacle(self, system: System) -> str | None:
        if system.windows.dims > 1:
            return "the windows have more than one dimension"
        if not decays(system.latent):
            return "the kernel is no sum of Matérn kernels, and does not vanish beyond some distance"
        return None

    def cost(self, system: System) -> float:
        windows = system.windows
        work = windows.count * (windows.size if windows.device.type == "cpu" else 1)
        if has_reach(system.latent) and work < WORTH_A_WAIT:
            return math.inf
        launches = 0.0 if windows.device.type == "cpu" else _LAUNCHES / system.batch_shape.numel()
        plan = arrange(system).plan
        own, copies = _repeats(system, plan, plan.layout.cells)
        spared = _SPARED * own * max(0, copies - 1) / plan.layout.cells
        return plan.cost * (1 - spared) + launches

    def query_cost(self, system: System) -> float:
        """A point meets a few dozen observations, however many there are."""
        return 2e-6 + 10 * ENTRY_COST * system.windows.size * max(1, len(system.latent.terms))

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        cells, jitter = Cells.of(system), residual

        def of_columns(columns: Tensor) -> Tensor:
            """The log densities of the signals that share each factor, as one row."""
            nonlocal jitter
            rhs = cells.deal(columns.reshape(*system.batch_shape, *columns.shape[-2:]))
            value, jitter = cells.with_jitter(lambda least_noise: _log_density(cells, rhs, least_noise))
            return (value + 0 * jitter.unsqueeze(-1)).view(*columns.shape[:-2], 1, -1)

        batch = broadcast(system.batch_shape, residual.shape[:-1])
        value = shared(of_columns, system.batch_shape, residual.double().expand(*batch, -1).unsqueeze(-1))
        count = system.windows.count if system.observed is None else system.observed.double().sum(-1)
        value = value[..., 0, 0] - count * LOG_2PI / 2
        return Likelihood(value.to(residual.dtype), jitter.to(residual.dtype))

    def condition(self, system: System, residual: Tensor) -> Conditioned:
        return BandedConditioned(system, residual)


def _log_density(
    cells: Cells, rhs: Float[Tensor, "*batch C m R"], least_noise: Tensor
) -> tuple[Float[Tensor, "*batch R"], Tensor, Tensor]:
    """Reduce each run of cells that fits the cache to one element, and then those elements."""
    joint = cells.joint

    def reduce(run: Cells, rhs: Tensor) -> tuple[Tensor, ...]:
        matrix, scale, jitter = run.blocks(least_noise)
        # The scale of the run's right port, which is where its pivot with the next run will be.
        last = scale[..., -1:, -2 * joint.port :].clone()
        return *Reduce.apply(matrix, rhs, scale, joint), jitter, last

    def repeated(run: Cells, rhs: Tensor) -> tuple[Tensor, ...]:
        """Many runs with the blocks of `run`. Their right-hand sides become columns for its one factor."""
        columns = rhs.unflatten(-3, (-1, run.cuts.shape[-2])).movedim(-4, -2)
        element, ports, value, failed, jitter, last = reduce(run, columns.flatten(-2))
        count, ports = columns.shape[-2], ports.squeeze(-3).unflatten(-1, columns.shape[-2:]).movedim(-2, -3)
        elements, scales = element.expand(*ports.shape[:-2], -1, -1), last.expand(*last.shape[:-2], count, -1)
        return elements, ports, value.unflatten(-1, (count, -1)).sum(-2), failed, jitter, scales

    length, total = cells.plan.run_length(cells.system, rhs.shape[-1]), cells.plan.layout.cells
    own, copies = _repeats(cells.system, cells.plan, length)
    if length >= total and not copies:
        _, _, value, failed, jitter, _ = reduce(cells, rhs)
        return value, jitter, failed
    head = [1, own * copies] if copies else []
    sizes = head + [min(length, total - start) for start in range(sum(head), total, length)]
    parts, runs = list(zip(cells.split(sizes), rhs.split(sizes, -3), strict=True)), []
    if copies:
        first, (middle, columns), *parts = parts
        runs = [reduce(*first), repeated(middle.first(own), columns)]
    runs += [recomputed(reduce, *part) for part in parts[:-_KEPT_RUNS]]
    runs += [reduce(*part) for part in parts[-_KEPT_RUNS:]]
    elements, ports, values, failures, jitters, scales = zip(*runs, strict=True)
    ends = torch.cat(elements, -3), torch.cat(ports, -3), torch.cat(scales, -2)
    _, _, value, failed = Reduce.apply(*ends, joint)
    return sum(values, value), torch.stack(jitters).amax(0), torch.stack([*failures, failed]).any(0)


def _repeats(system: System, plan: Plan, longest: int) -> tuple[int, int]:
    """Where K_y is Toeplitz, the full cells after the first are all alike: a run's length, and how many."""
    alike = plan.layout.count // plan.layout.stride - 1
    if alike < 4 or plan.cost * system.batch_shape.numel() < _WORTH_SHARING or not_toeplitz(system):
        return 0, 0
    length = min(longest, math.isqrt(alike))
    return length, alike // length
