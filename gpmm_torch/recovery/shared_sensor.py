"""The pooled evidence for some weights: the product of the signals' own.

The weights are optimised from a few starts by an outer BFGS, and at each of its points every signal
refits its own parameters, from where they last were. Each signal brings its few best kernels, since
one that is too rough or too smooth would be made up for by a sensor that is too wide or too narrow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..errors import NumericalError
from ..training.quasi_newton import Minima, curvature_root, minimise
from ..transfers import sent
from .candidates import Catalogue
from .groups import largest
from .modes import best_modes
from .objective import Cases, Objective
from .search import search
from .sensors import Sensors
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_HOPELESS = 15.0  # nats behind the best
_NOTHING_FITS = (
    "No weights give these signals a finite likelihood. Check that the kernel is positive definite."
)


@dataclass(frozen=True)
class Group:
    """Signals with the same windows."""

    signals: Signals
    priors: Catalogue
    solver: str


class Guesses(NamedTuple):
    """R candidates for the weights. The signals choose their kernels under the first."""

    hypothesis: Int[Tensor, " R"]
    z: Float[Tensor, "R K"]


class Optima(NamedTuple):
    hypothesis: Int[Tensor, " R"]
    z: Float[Tensor, "R K"]
    root: Float[Tensor, "R K K"]  # of the covariance of z
    evidence: Float[Tensor, " R"]


class _Block:
    """One kernel on some signals. Its state has an entry for each of R sensors and each of n signals."""

    def __init__(self, objective: Objective, signal: Tensor, first: int, prior: Tensor, z: Tensor) -> None:
        self.objective, self.signal, self.place, self.prior = objective, signal, first + signal, prior
        self.z: Float[Tensor, "R n P"] = z
        self.covariance: Float[Tensor, "R n P P"] | None = None

    def refit(self, rows: Tensor, sensor: Guesses, steps: int, afresh: bool) -> _Refit:
        """The signals' own parameters at their best for each sensor, starting from the state's `rows`."""
        shape, size = (len(rows), len(self.signal)), self.z.shape[-1]
        hypothesis, weights = (values.repeat_interleave(shape[1], 0) for values in sensor)
        whole = self.objective.bound(Cases(self.signal.repeat(shape[0]), hypothesis))

        def loss(some: Tensor, z: Tensor, ceiling: Tensor | None = None) -> tuple[Tensor, Tensor]:
            value, gradient = whole(some, torch.cat([z, weights[some]], -1), ceiling)
            return value, gradient[:, :size]

        guess = None if self.covariance is None else self.covariance[rows].flatten(0, 1)
        minima = minimise(loss, self.z[rows].flatten(0, 1), guess, steps=steps, tolerance=1e-4)
        every = torch.arange(len(weights), device=weights.device)
        covariance = minima.covariance
        if afresh:
            root = curvature_root(loss, every, minima.z, minima.gradient, covariance)
            covariance = root @ root
        # At the optimum, the parameters' own movement adds nothing to the gradient for the weights.
        slope = whole(every, torch.cat([minima.z, weights], -1))[1][:, size:].nan_to_num(0.0) - weights
        own = minima.loss - weights.square().sum(-1) / 2  # the weights' prior counts once, not once a signal
        return _Refit(*(values.unflatten(0, shape) for values in (minima.z, covariance, own, slope)))


class _Refit(NamedTuple):
    z: Float[Tensor, "R n P"]
    covariance: Float[Tensor, "R n P P"]
    loss: Float[Tensor, "R n"]
    slope: Float[Tensor, "R n K"]


class Pool:
    """The negative log posterior of the weights, with every signal's own parameters integrated out."""

    def __init__(self, groups: list[Group], sensors: Sensors, starts: Guesses) -> None:
        self.sensors, self.blocks, self.count = sensors, list[_Block](), 0
        weights = sensors.weights(starts.hypothesis[:1], starts.z[:1])
        for group in groups:
            found = search(
                replace(group.signals, weights=weights[None, None]), None, group.priors, group.solver
            )
            kept = best_modes(found, 3, 6.0)
            for modes in sent(tuple(kept), group.signals.device):
                objective = Objective(modes.objective.candidate, group.signals, sensors, group.solver)
                prior = modes.evidence + modes.loss - torch.logdet(modes.root)
                z = modes.z.expand(len(starts.z), -1, -1).clone()
                self.blocks.append(_Block(objective, modes.signal, self.count, prior, z))
            self.count += len(group.signals)
        if not self.blocks:
            raise NumericalError(_NOTHING_FITS)
        self.place = torch.cat([block.place for block in self.blocks]).unique(return_inverse=True)[1]
        #: For each sensor, the log prior and Laplace volume of each fit, and the loss that its state is at.
        self.offsets = starts.z.new_zeros(len(starts.z), len(self.place))
        self.lowest = starts.z.new_zeros(len(starts.z))

    def fit(self, starts: Guesses) -> Optima:
        """The distinct optima that are not hopeless, best first."""
        every = torch.arange(len(starts.z), device=starts.z.device)
        prior = self.sensors.log_priors[starts.hypothesis]
        _, scores = self._settle(every, starts)
        # The scatter of the signals' gradients estimates the curvature, at no cost.
        scores = scores - scores.mean(1, keepdim=True)
        identity = torch.eye(scores.shape[-1], dtype=scores.dtype, device=scores.device)
        guess = torch.linalg.inv(2 * identity + scores.mT @ scores)
        loss = partial(self._loss, starts.hypothesis)
        minima = minimise(
            loss,
            starts.z,
            guess,
            steps=30,
            tolerance=0.05,
            give_up=lambda losses: prior + (losses - prior).min() + 3 * _HOPELESS,
        )
        score = prior - minima.loss
        rows = _distinct(score, starts.hypothesis, minima)
        best = Guesses(starts.hypothesis[rows], minima.z[rows])
        value, scores = self._settle(rows, best)
        gradient = best.z + scores.sum(1)
        frozen = partial(self._loss, starts.hypothesis, remember=False)
        # Differences over a whole standard deviation, since the inner fits are not exact.
        root = curvature_root(frozen, rows, best.z, gradient, 100 * minima.covariance[rows])
        evidence = prior[rows] - value + torch.logdet(root)
        order = evidence.argsort(descending=True)
        order = order[evidence[order] >= evidence.max() - _HOPELESS]
        if len(order) == 0:
            raise NumericalError(_NOTHING_FITS)
        return Optima(best.hypothesis[order], best.z[order], root[order], evidence[order])

    def _settle(self, rows: Tensor, sensor: Guesses) -> tuple[Tensor, Tensor]:
        """Refit thoroughly, and take each fit's Laplace volume, which then stays fixed for a while."""
        refits = [block.refit(rows, sensor, 60, afresh=True) for block in self.blocks]
        pairs = zip(self.blocks, refits, strict=True)
        self.offsets[rows] = torch.cat([b.prior + torch.logdet(r.covariance) / 2 for b, r in pairs], -1)
        value, scores = self._combined(rows, sensor, refits)
        self._remember(rows, value, refits, torch.ones_like(rows, dtype=torch.bool))
        return value, scores

    def _loss(
        self, hypothesis: Tensor, rows: Tensor, z: Tensor, _: Tensor | None = None, *, remember: bool = True
    ) -> tuple[Tensor, Tensor]:
        sensor = Guesses(hypothesis[rows], z)
        refits = [block.refit(rows, sensor, 8, afresh=False) for block in self.blocks]
        value, scores = self._combined(rows, sensor, refits)
        if remember:
            self._remember(rows, value, refits, value < self.lowest[rows])
        return value, z + scores.sum(1)

    def _combined(self, rows: Tensor, sensor: Guesses, refits: list[_Refit]) -> tuple[Tensor, Tensor]:
        """The loss, and the (R, signals, K) gradients, with each signal's kernels weighed by evidence."""
        evidence = (self.offsets[rows] - torch.cat([refit.loss for refit in refits], 1)).nan_to_num(-1e300)
        slopes, signals = torch.cat([refit.slope for refit in refits], 1), int(self.place.max()) + 1
        peaks = torch.stack([largest(row, self.place, signals) for row in evidence])
        shares = (evidence - peaks[:, self.place]).exp()
        totals = torch.zeros_like(peaks).index_add(1, self.place, shares)
        slopes = (shares / totals[:, self.place]).unsqueeze(-1) * slopes
        scores = slopes.new_zeros(*peaks.shape, slopes.shape[-1]).index_add(1, self.place, slopes)
        return sensor.z.square().sum(-1) / 2 - (peaks + totals.log()).sum(-1), scores

    def _remember(self, rows: Tensor, value: Tensor, refits: list[_Refit], better: Tensor) -> None:
        self.lowest[rows[better]] = value[better]
        for block, refit in zip(self.blocks, refits, strict=True):
            if block.covariance is None:  # the first fit, which is of every row
                block.covariance = refit.covariance.clone()
            block.z[rows[better]], block.covariance[rows[better]] = refit.z[better], refit.covariance[better]


def _distinct(score: Tensor, hypothesis: Tensor, minima: Minima) -> Tensor:
    """The few best rows that are not hopeless, nor within reach of a better one of their hypothesis."""
    gaps = minima.z - minima.z.unsqueeze(-2)
    distances = (gaps @ torch.linalg.pinv(minima.covariance) * gaps).sum(-1)
    order = score.argsort(descending=True, stable=True)
    same = ((distances < 4) & (hypothesis == hypothesis.unsqueeze(-1)))[order][:, order]
    hopeful = score[order] > score.max() - 3 * _HOPELESS
    return order[hopeful & ~same.triu(1).any(0)][:4]
