"""Fitting one candidate: its parameters, in turn with the heights and scales that it infers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..linearisation import next_heights, settle
from ..training.quasi_newton import Minima, minimise
from ..training.scales import Cavities, inferred
from .ingredients import HEIGHTS, Tails
from .objective import Cases, Objective

if TYPE_CHECKING:
    from jaxtyping import Float

#: From every row's loss to the loss at which each would tie with the best so far.
Limit = Callable[[Tensor], Tensor]

_ROUGHLY = 0.02  # of a height, while the parameters are still moving


class Effort(NamedTuple):
    steps: int
    tolerance: float


class Fitted(NamedTuple):
    cases: Cases
    minima: Minima
    bonus: Float[Tensor, " R"]  # the log evidence under heavy tails, less that with the scales as they stand


def fitted(
    objective: Objective, cases: Cases, z: Tensor, covariance: Tensor | None, limit: Limit, effort: Effort
) -> Fitted:
    """The parameters, and any heights and scales with them."""
    if cases.state:
        return _alternated(objective, cases, z, covariance, limit, effort)
    return Fitted(cases, optimised(objective, cases, z, covariance, limit, effort), torch.zeros_like(z[:, 0]))


def optimised(
    objective: Objective, cases: Cases, z: Tensor, covariance: Tensor | None, limit: Limit, effort: Effort
) -> Minima:
    """The parameters alone, with any heights and scales as they stand."""
    margin = objective.signals.policy.hopeless / 2
    return minimise(
        objective.bound(cases),
        z,
        covariance,
        steps=effort.steps,
        tolerance=effort.tolerance,
        give_up=lambda losses: limit(losses) + margin,
    )


def _alternated(
    objective: Objective, cases: Cases, z: Tensor, covariance: Tensor | None, limit: Limit, effort: Effort
) -> Fitted:
    """Each row stops by itself: when a round gains nothing, or when it cannot catch up with the best."""
    policy, bonus = objective.signals.policy, torch.zeros_like(z[:, 0])
    cases = cases.with_state({name: value.clone() for name, value in cases.state.items()})
    rows, total = torch.arange(len(z), device=z.device), torch.full_like(bonus, torch.inf)
    moved, best = _swept(objective, cases, z, 1)[0], None
    for _ in range(policy.rounds):
        here, guess = (z, covariance) if best is None else (best.z[rows], best.covariance[rows])
        some = _swept(objective, moved, here, policy.sweeps - 1)[0]
        some = linearised(objective, some, here, policy.sweeps, _ROUGHLY)
        minima = minimise(
            objective.bound(some), here, guess, steps=policy.steps_in_round, tolerance=effort.tolerance
        )
        moved, bonus[rows] = _swept(objective, some, minima.z, 1)
        gain, total[rows] = total[rows] - minima.loss + bonus[rows], minima.loss - bonus[rows]
        # Heights move the evidence either way as they settle. Scales raise it for as long as they are moving.
        gain = gain.clamp_min(0) if _tails(objective) else gain.abs()
        minima = minima._replace(
            converged=gain < policy.round_tolerance * effort.tolerance / policy.tolerance
        )
        best = best or minima
        for whole, part in zip((*best, *cases.state.values()), (*minima, *some.state.values()), strict=True):
            whole[rows] = part.clone()
        occam = torch.logdet(minima.covariance).nan_to_num(0.0).clamp_max(0) / 2
        hopeful = total[rows] - occam - 2 * gain < limit(total)[rows] + policy.behind
        if len(going := (~minima.converged & hopeful).nonzero()[:, 0]) == 0:
            break
        rows, moved = rows[going], moved[going]
    assert best is not None
    return Fitted(cases, best, bonus)


def heaviness(objective: Objective, cases: Cases, z: Tensor) -> Float[Tensor, " R"]:
    """The excess kurtosis of what the last ingredient's scales would explain."""

    def work(cases: Cases, z: Tensor) -> tuple[Cases, Tensor]:
        cavities = _cavities(objective, cases, z)[-1]
        seen = cavities.precision > 1e-6 * cavities.precision.mean(-1, keepdim=True)
        shares = _tails(objective)[-1].leverage(objective.signals) * seen
        squares = torch.where(seen, cavities.pull / cavities.precision, 0.0)
        kurtosis = (shares * squares.square()).sum(-1) * shares.sum(-1) / (shares * squares).sum(-1).square()
        return cases, kurtosis - 3

    return _in_chunks(objective, cases, z, work)[1]


def linearised(objective: Objective, cases: Cases, z: Tensor, steps: int, tolerance: float) -> Cases:
    """`cases` with the heights of any link at their mode."""
    if HEIGHTS not in cases.state:
        return cases

    def work(cases: Cases, z: Tensor) -> tuple[Cases, Tensor]:
        def step(heights: Tensor) -> Tensor:
            prior, rows = objective.model(cases.with_state({HEIGHTS: heights}), z)
            return next_heights(prior.process, rows, objective.solver)

        around, converged = settle(step, cases.state[HEIGHTS], steps, tolerance)
        return cases.with_state({HEIGHTS: around}), converged

    return _in_chunks(objective, cases, z, work)[0]


def _swept(objective: Objective, cases: Cases, z: Tensor, sweeps: int) -> tuple[Cases, Tensor]:
    """`cases` after some updates of the scales, and the bonus of the scales before the last of them."""

    def work(cases: Cases, z: Tensor) -> tuple[Cases, Tensor]:
        for _ in range(sweeps):
            cases, bonus = _sweep(objective, cases, z)
        return cases, bonus

    return _in_chunks(objective, cases, z, work) if _tails(objective) else (cases, torch.zeros_like(z[:, 0]))


def _cavities(objective: Objective, cases: Cases, z: Tensor) -> list[Cavities]:
    """For each kind of scale, from the likelihood's slopes with the data and without."""
    names = [part.name for part in _tails(objective)]
    return [
        Cavities.of(cases.state[name][:, 0], *(slope[:, 0].nan_to_num(0.0) for slope in slopes))
        for name, slopes in zip(names, objective.slopes(cases, z, names), strict=True)
    ]


def _sweep(objective: Objective, cases: Cases, z: Tensor) -> tuple[Cases, Tensor]:
    """The next scales, and the bonus of these."""
    values, signals = objective.values(cases, z), objective.signals.take(cases.signal)
    bonus = torch.zeros_like(z[:, 0])
    for part, cavities in zip(_tails(objective), _cavities(objective, cases, z), strict=True):
        label, variances = part.label, cases.state[part.name][:, 0]
        sizes = part.unit(values, signals) * torch.tensor(part.sizes, dtype=z.dtype).to(z.device)
        found = inferred(
            cavities, sizes, cases.state[f"{label}.shares"][:, 0], part.runs, part.most_large(signals.policy)
        )
        # Until the scales have settled, what each would gain alone is counted many times over.
        gain = found.log_total - cavities.log_likelihood(variances).sum(-1)
        bonus = bonus + torch.minimum(gain, -found.cost)
        stddev = torch.lerp(variances.sqrt(), part.aimed_at(found).sqrt(), part.step)
        state = {part.name: stddev.square(), f"{label}.shares": found.shares, f"{label}.large": found.large}
        cases = cases.with_state({key: value.unsqueeze(1) for key, value in state.items()})
    return cases, bonus


def _tails(objective: Objective) -> list[Tails]:
    return [part for part in objective.candidate if isinstance(part, Tails)]


def _in_chunks(
    objective: Objective, cases: Cases, z: Tensor, work: Callable[[Cases, Tensor], tuple[Cases, Tensor]]
) -> tuple[Cases, Tensor]:
    (first, *others), values = zip(
        *(work(cases[rows], z[rows]) for rows in objective.chunks(len(z))), strict=True
    )
    return first.joined(*others), torch.cat(values)
