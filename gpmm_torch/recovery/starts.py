"""Where the fit of a candidate starts, from the modes of another."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..transfers import fetched, sent
from .ingredients import Bursts, Jumps, Tails
from .modes import Modes
from .objective import Cases, Objective, Slopes
from .propagation import heaviness

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_UNINFORMED = 0.03  # the first guess at the posterior variance of a parameter that is new to a candidate


class Start(NamedTuple):
    cases: Cases
    z: Float[Tensor, "R P"]
    covariance: Float[Tensor, "R P P"]
    is_heavy: Bool[Tensor, " R"]  # whether tails that are new are worth fitting
    slopes: Slopes | None = None  # by which that was judged. They alone stay on the device


def start_from(parents: Modes, objective: Objective, afresh: tuple[str, ...]) -> Start:
    """What the `parents` know carries over, but for the parameters whose names begin with one of `afresh`."""
    old, last = parents.objective, objective.candidate[-1]
    shared = [name for name in objective.names if name in old.names and not name.startswith(afresh)]
    known = {name: parents.z[:, old.names.index(name)] for name in shared}
    cases, known, sensor = sent((parents.cases, known, parents.sensor), objective.signals.device)
    cases = objective.with_first_state(cases)
    if isinstance(last, Bursts) and cases.state.keys() != parents.cases.state.keys():
        cases = blurred(cases, Bursts.runs[0] + 1)  # jumps must not keep their places for free
    z = objective.start(cases, known, sensor)
    slopes, is_heavy = None, torch.ones(len(z), dtype=torch.bool)
    if isinstance(last, Tails) and last.name not in parents.cases.state:
        slopes = objective.slopes(cases, z)
        is_heavy = heaviness(objective, cases, z, slopes) > objective.signals.policy.heavy
    return fetched(Start(cases, z, _carried(parents, objective, shared), is_heavy))._replace(slopes=slopes)


def blurred(cases: Cases, width: int) -> Cases:
    """With each kick spread over `width` steps."""
    kicks = avg_pool1d(cases.state[Jumps.name], width, 1, width // 2, count_include_pad=False)
    return cases.with_state({Jumps.name: kicks})


def _carried(parents: Modes, objective: Objective, shared: list[str]) -> Float[Tensor, "R P P"]:
    """The parents' covariance of the `shared` parameters and of the sensor's, which saves a Hessian."""
    carry = parents.z.new_zeros(objective.size, parents.objective.size)
    carry[objective.unknowns.columns(shared), parents.objective.unknowns.columns(shared)] = 1
    root = carry @ parents.root
    return root @ root.mT + torch.diag(_UNINFORMED * (1 - carry.sum(-1)))
