"""Expectation propagation for the scales of a candidate's heavy tails, with its parameters as they stand."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..devices import constant
from ..linearisation import cautious
from ..training.rows import every_row, taken, where_true
from ..training.scales import Cavities, inferred
from .ingredients import HEIGHTS, Values
from .objective import Cases, Objective, Slopes

if TYPE_CHECKING:
    from jaxtyping import Float

_HEIGHT_STEP = 0.8  # how far the heights of a link move in one update of the scales
_EITHER_WAY = 2  # sweeps in which the total may rise. If it does so later, it is only swinging


def swept(
    objective: Objective, cases: Cases, z: Tensor, total: Tensor, sweeps: int, tolerance: float, heights: bool
) -> Cases:
    """Update the scales until the `total`, the loss less the bonus, has settled. Each row stops by itself.

    The `heights` of a link can move with them, at no further factorisation.
    """
    if not objective.tails:
        return cases
    rows, some = every_row(len(z), z.device), cases
    for count in range(1, sweeps + 1):
        slopes = objective.slopes(some, z, heights=heights)
        some, bonus = updated(objective, some, z, slopes)
        cases, before, total = cases.with_rows(rows, some), total, slopes.loss - bonus
        change = (before - total).abs() if count <= _EITHER_WAY else before - total
        if count == sweeps or len(going := where_true(change > tolerance)) == 0:
            break
        some, rows, z, total = some[going], taken(rows, going), taken(z, going), taken(total, going)
    return cases


def updated(objective: Objective, cases: Cases, z: Tensor, slopes: Slopes) -> tuple[Cases, Tensor]:
    """The next scales and any heights, and the bonus of these: what heavy tails add to the log evidence."""
    values, signals = objective.values(cases, z), objective.signals_of(cases.signal)
    bonuses = []
    for part, cavity in zip(objective.tails, cavities(objective, cases, values, slopes), strict=True):
        label, variances = part.label, cases.state[part.name][:, 0]
        sizes = part.unit(values, signals) * constant(part.sizes, z.dtype, z.device)
        found = inferred(
            cavity, sizes, cases.state[f"{label}.shares"][:, 0], part.runs, part.most_large(signals.policy)
        )
        # Until the scales have settled, what each would gain alone is counted many times over.
        gain = found.log_total - cavity.given(variances).log_likelihood.sum(-1)
        bonuses.append(torch.minimum(gain, -found.cost))
        stddev = torch.lerp(variances.sqrt(), part.aimed_at(found).sqrt(), part.step)
        state = {part.name: stddev.square(), f"{label}.shares": found.shares, f"{label}.large": found.large}
        cases = cases.with_state({key: value.unsqueeze(1) for key, value in state.items()})
    if slopes.heights is not None:
        around = cases.state[HEIGHTS]
        cases = cases.with_state({HEIGHTS: around.lerp(cautious(slopes.heights, around), _HEIGHT_STEP)})
    return cases, sum(bonuses[1:], bonuses[0])


def cavities(objective: Objective, cases: Cases, values: Values, slopes: Slopes) -> list[Cavities]:
    """For each kind of scale."""
    parts, signals = objective.tails, objective.signals_of(cases.signal)
    squares = (part.explained(values, signals, slopes.by_y, slopes.pulls) for part in parts)
    return [
        Cavities.of(cases.state[part.name][:, 0], gradient[:, 0], square[:, 0])
        for part, gradient, square in zip(parts, slopes.by_scales, squares, strict=True)
    ]


def heaviness(objective: Objective, cases: Cases, z: Tensor, slopes: Slopes) -> Float[Tensor, " R"]:
    """The excess kurtosis of what the last ingredient's scales would explain."""
    parts = objective.tails
    cavity = cavities(objective, cases, objective.values(cases, z), slopes)[-1]
    seen = cavity.precision > 1e-6 * cavity.precision.mean(-1, keepdim=True)
    shares = parts[-1].leverage(objective.model(cases, z)[1]) * seen
    squares = torch.where(seen, cavity.pull / cavity.precision, 0.0)
    return (shares * squares.square()).sum(-1) * shares.sum(-1) / (shares * squares).sum(-1).square() - 3
