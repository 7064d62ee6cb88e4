"""Fitting one candidate: its parameters, in turn with the heights and scales that it infers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..linearisation import cautious, next_heights, settle
from ..training.losses import Loss
from ..training.quasi_newton import Minima, minimise
from ..training.rows import every_row, replaced, taken, where_true
from .groups import latest
from .information import covariance_root
from .ingredients import HEIGHTS
from .objective import Cases, Objective, Slopes
from .propagation import swept, updated

if TYPE_CHECKING:
    from jaxtyping import Float

#: From every row's loss to the loss at which each would tie with the best so far.
Limit = Callable[[Tensor], Tensor]


class Effort(NamedTuple):
    steps: int
    tolerance: float  # for the parameters
    slack: float = 1.0  # by which the policy's tolerances for rounds and sweeps are multiplied
    #: Whether the parameters start near their optimum, and only the heights and scales afresh. Only then do
    #: the two move together: in a search, that saves time but loses accuracy.
    refits: bool = False


class Settling(NamedTuple):
    """How far the heights of a link are followed."""

    steps: int
    tolerance: float = 0.01
    is_near: bool = False  # whether they start so, and take `cautious` steps


#: While the parameters are still moving, and after sweeps that have moved the heights too.
_ROUGHLY, _ONCE_MORE = Settling(4), Settling(1, is_near=True)


class Fitted(NamedTuple):
    cases: Cases
    minima: Minima
    bonus: Float[Tensor, " R"]  # the log evidence under heavy tails, less that with the scales as they stand


def fitted(
    objective: Objective,
    cases: Cases,
    z: Tensor,
    covariance: Tensor | None,
    limit: Limit,
    effort: Effort,
    slopes: Slopes | None = None,
) -> Fitted:
    """The parameters, and any heights and scales with them. The `slopes` at the start may be known."""
    if not cases.state:
        minima = optimised(objective, cases, z, covariance, limit, effort)
        return Fitted(cases, minima, torch.zeros_like(z[:, 0]))
    if slopes is None and objective.tails:
        slopes = objective.slopes(cases, z)
    return _alternated(objective, cases, z, covariance, limit, effort, slopes)


def optimised(
    objective: Objective, cases: Cases, z: Tensor, covariance: Tensor | None, limit: Limit, effort: Effort
) -> Minima:
    """The parameters alone, with any heights and scales as they stand."""
    policy, loss = objective.signals.policy, objective.bound(cases)
    first, covariance = _start(loss, objective, cases, z, covariance)
    return minimise(
        loss,
        z,
        covariance,
        steps=effort.steps,
        tolerance=effort.tolerance,
        give_up=lambda losses: limit(losses) + policy.hopeless / 2,
        first=first,
    )


def _start(
    loss: Loss, objective: Objective, cases: Cases, z: Tensor, covariance: Tensor | None
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The first loss and gradient, and the covariance, which is measured if there is no guess at it."""
    value, gradient = loss(every_row(len(z), z.device), z)
    if covariance is None:
        root = covariance_root(objective, cases, z, gradient)
        covariance = root @ root
    return (value, gradient), covariance


class _Round(NamedTuple):
    """After the heights and scales have moved, and then the parameters."""

    cases: Cases  # with which the `minima` were found
    minima: Minima
    bonus: Float[Tensor, " R"]
    following: Cases  # with the next scales
    gained: Float[Tensor, " R"]  # by the parameters


def _alternated(
    objective: Objective,
    cases: Cases,
    z: Tensor,
    covariance: Tensor | None,
    limit: Limit,
    effort: Effort,
    slopes: Slopes | None,
) -> Fitted:
    """Each row stops by itself: when a round gains nothing, or when it cannot catch up with the best."""
    policy, bonus = objective.signals.policy, torch.zeros_like(z[:, 0])
    rows, total = every_row(len(z), z.device), torch.full_like(bonus, torch.inf)
    moved = cases
    best: Minima | None = None
    if slopes is not None:
        moved, bonus = updated(objective, cases, z, slopes)
        total = slopes.loss - bonus
    for _ in range(policy.rounds):
        before = taken(total, rows)
        some, minima, earned, moved, gained = _round(
            objective, moved, z, covariance, before, taken(bonus, rows), effort
        )
        gain = before - (after := minima.loss - earned)
        total, bonus = replaced(total, rows, after), replaced(bonus, rows, earned)
        # Heights move the evidence either way as they settle. Scales raise it for as long as they are moving.
        gain = gain.abs() if slopes is None else gain.clamp_min(0)
        if best is None and slopes is None:
            gain = 2 * gained + policy.hopeless
        elif best is None:  # scales may take hold only once the parameters have made room for them
            late = policy.hopeless + policy.late_gain * objective.signals.windows.count
            gain = 2 * (gain + gained) + late
        minima = minima._replace(converged=gain < policy.round_tolerance * effort.slack)
        cases, best = cases.with_rows(rows, some), (best or minima).with_rows(rows, minima)
        occam = torch.logdet(minima.covariance).nan_to_num(0.0).clamp_max(0) / 2
        hopeful = after - occam - 2 * gain < taken(limit(total), rows) + policy.behind
        if len(going := where_true(~minima.converged & hopeful)) == 0:
            break
        rows, moved = taken(rows, going), moved[going]
        z, covariance = taken(minima.z, going), taken(minima.covariance, going)
    assert best is not None
    return Fitted(cases, best, bonus)


def _round(
    objective: Objective,
    cases: Cases,
    z: Tensor,
    covariance: Tensor | None,
    total: Tensor,
    bonus: Tensor,
    effort: Effort,
) -> _Round:
    """From the `total` so far: the loss less the `bonus`."""
    policy = objective.signals.policy
    sweeps = policy.sweeps_on_the_whole if effort.refits else policy.sweeps
    has_both = HEIGHTS in cases.state and bool(objective.tails)
    together = effort.refits and has_both and objective.lattice(cases, z) is not None
    cases = swept(objective, cases, z, total, sweeps, policy.sweep_tolerance * effort.slack, together)
    cases = linearised(objective, cases, z, _ONCE_MORE if together else _ROUGHLY)
    loss = _Remembering(objective, cases) if objective.tails else objective.bound(cases)
    first, covariance = _start(loss, objective, cases, z, covariance)
    shift = (total + bonus - first[0]).abs().nan_to_num(0.0, 0.0)
    tolerance = (policy.share_of_shift * shift).clamp_min(effort.tolerance)
    minima = minimise(loss, z, covariance, steps=policy.steps_in_round, tolerance=tolerance, first=first)
    following = cases
    if isinstance(loss, _Remembering):
        following, bonus = updated(objective, cases, minima.z, loss.at(minima.z))
    return _Round(cases, minima, bonus, following, first[0] - minima.loss)


class _Remembering:
    """A loss that keeps its slopes, so that the scales are updated at its minimum at no further cost."""

    def __init__(self, objective: Objective, cases: Cases) -> None:
        self.objective, self.cases_of = objective, latest(cases.__getitem__)
        self.calls: list[tuple[Tensor, Tensor, Slopes]] = []

    def __call__(self, rows: Tensor, z: Tensor, ceiling: Tensor | None = None) -> tuple[Tensor, Tensor]:
        slopes = self.objective.trial(self.cases_of(rows), z, ceiling)
        self.calls.append((rows, z, slopes._replace(gradient=None)))
        assert slopes.gradient is not None
        return slopes.loss, slopes.gradient

    def at(self, z: Float[Tensor, "R P"]) -> Slopes:
        """For every row, at a point where it has been evaluated."""
        rows, points, slopes = zip(*self.calls, strict=True)
        row = torch.cat(rows)
        places = torch.arange(len(row), device=z.device) * (torch.cat(points) == z[row]).all(-1)
        return Slopes.joined(*slopes).take(rows[0].scatter_reduce(0, row, places, "amax"))


def linearised(objective: Objective, cases: Cases, z: Tensor, how: Settling) -> Cases:
    """`cases` with the heights of any link at their mode."""
    if HEIGHTS not in cases.state:
        return cases

    def settled(cases: Cases, z: Tensor) -> Tensor:
        def step(heights: Tensor) -> Tensor:
            prior, rows = objective.model(cases.with_state({HEIGHTS: heights}), z)
            target = next_heights(prior.process, rows, objective.solver)
            return cautious(target, heights) if how.is_near else target

        return settle(step, cases.state[HEIGHTS], how.steps, how.tolerance).around

    parts = [settled(cases[rows], z[rows]) for rows in objective.chunks(len(z))]
    return cases.with_state({HEIGHTS: torch.cat(parts)})
