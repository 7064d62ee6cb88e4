"""share="weights": the posterior of one sensor, given signals that each have a prior of their own.

The evidence for some weights is the product of the signals' evidences. So the weights are optimised
from a few starts by an outer BFGS, and at each of its points every signal refits its own parameters,
from where they last were. Each signal brings its few best kernels, since a kernel that is too rough
or too smooth would be made up for by a sensor that is too wide or too narrow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...errors import InputError, NumericalError
from ..candidates import Catalogue, catalogue
from ..features import with_features
from ..groups import largest, ranks, repeats
from ..objective import Objective
from ..optimise import curvature_root, minimise
from ..search import best_modes, search
from ..sensors import Sensors, sensors_for
from ..signals import Signals, standardise
from .parts import Job
from .sharing import as_one_problem, spread

if TYPE_CHECKING:
    from jaxtyping import Float, Int

#: Beyond this many signals, what limits the weights is how well the kernels fit, not the amount of data.
_MOST_SIGNALS = 128
#: The signals that choose between the starts, before all of them refine the survivors.
_JURY = 24
_HOPELESS = 15.0  # nats behind the best


class _Sensor(NamedTuple):
    """R candidates for the weights, best first once they are fitted."""

    hypothesis: Int[Tensor, " R"]
    z: Float[Tensor, "R K"]


class _Fitted(NamedTuple):
    hypothesis: Int[Tensor, " R"]
    z: Float[Tensor, "R K"]
    root: Float[Tensor, "R K K"]  # of the covariance of z
    evidence: Float[Tensor, " R"]


def pooled_sensors(jobs: list[Job], device: torch.device) -> Sensors | None:
    """The weights' posterior, as a prior for each signal to be recovered with. None if they are known."""
    if not any(isinstance(job.settings.weights, str) for job in jobs):
        return None
    if len({(str(job.settings.weights), job.windows.size, job.windows.dims) for job in jobs}) > 1:
        raise InputError(
            "share='weights' needs the same number of measurements in every signal's windows, and the same "
            "weights= for all. Recover the signals of each sensor in a call of their own."
        )
    with torch.inference_mode(False), torch.no_grad():
        jury = _groups(jobs, _JURY, device)
        if jury[0].signals.weights is not None:  # too few measurements to leave a choice
            return None
        sensors = sensors_for(jury[0].signals.windows, jobs[0].settings.weights)
        fitted = _Pool(jury, sensors, starts := _starts(jury[0], sensors)).fit(starts)
        everyone = _groups(jobs, _MOST_SIGNALS, device)
        starts = _Sensor(fitted.hypothesis[:3], fitted.z[:3])
        pool = _Pool(everyone, sensors, starts)
        return _as_prior(sensors, pool.fit(starts), pool.count, jobs[0].settings.uncertainty == "full")


def expected_weights(sensors: Sensors) -> Float[Tensor, " M"]:
    """By the points one standard deviation either way along each direction, which get the curvature right."""
    size = sensors.basis.shape[-1]
    steps = torch.eye(size, dtype=sensors.basis.dtype, device=sensors.basis.device)
    z = torch.cat([steps, -steps]) * size**0.5
    means = [sensors.weights(h.expand(len(z)), z).mean(0) for h in sensors.standing]
    return sensors.log_priors.softmax(0) @ torch.stack(means)


@dataclass(frozen=True)
class _Group:
    """Signals with the same windows."""

    signals: Signals
    priors: Catalogue
    solver: str


def _groups(jobs: list[Job], most: int, device: torch.device) -> list[_Group]:
    """Up to `most` of the signals, the largest group first."""
    chosen = spread(torch.cat([job.places for job in jobs]).sort().values, most)
    groups = []
    for whole in jobs:
        if len(job := whole[torch.isin(whole.places, chosen)].to(device)):
            settings = job.settings
            signals, scaling = standardise(job.windows, job.y.unsqueeze(1), settings.weights, settings.noise)
            signals = with_features(signals)
            priors = catalogue(settings.kernel, settings.period, signals, scaling)
            groups.append(_Group(signals.stretches(), priors, settings.solver))
    return sorted(groups, key=lambda group: -group.signals.y.numel())


def _starts(group: _Group, sensors: Sensors) -> _Sensor:
    """The best weights if the signals had one kernel, by a global search, and every standing hypothesis.

    The signals' spectra differ, but the sensor's dips are in all of them, and so in their mean.
    """
    signals = group.signals.take(slice(0, 1)) if group.signals.windows.batch_shape else group.signals
    shape = (1, -1, signals.y.shape[-1])
    members = Signals(
        signals.windows,
        signals.y.reshape(shape),
        None if signals.observed is None else signals.observed.reshape(shape),
        None,
        signals.noise.mean((0, 1), keepdim=True),
        signals.learns_noise,
    )
    if signals.windows.batch_shape:  # stretches at different places cannot be stacked
        members = signals
    else:
        members = as_one_problem(members)
    found = best_modes(
        search(members, sensors, Catalogue(group.priors.bases[:1]), group.solver), 3, torch.inf
    )
    if not found:
        raise NumericalError("No weights give these signals a finite likelihood. Check the kernel.")
    best = found[0][found[0].evidence.argsort(descending=True)]
    return _Sensor(
        torch.cat([best.hypothesis, sensors.standing]),
        torch.cat([best.sensor, best.sensor.new_zeros(len(sensors.standing), best.sensor.shape[-1])]),
    )


class _Block:
    """One kernel on some signals. Its state has an entry for each of R sensors and each of n signals."""

    def __init__(self, objective: Objective, signal: Tensor, first: int, prior: Tensor, z: Tensor) -> None:
        self.objective, self.signal, self.place, self.prior = objective, signal, first + signal, prior
        self.z: Float[Tensor, "R n P"] = z
        self.covariance: Float[Tensor, "R n P P"] | None = None

    def refit(self, rows: Tensor, sensor: _Sensor, steps: int, afresh: bool) -> _Refit:
        """The signals' own parameters at their best for each sensor, starting from the state's `rows`."""
        shape, size = (len(rows), len(self.signal)), self.z.shape[-1]
        hypothesis, weights = (values.repeat_interleave(shape[1], 0) for values in sensor)
        whole = self.objective.bound(self.signal.repeat(shape[0]), hypothesis)

        def loss(some: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = whole(some, torch.cat([z, weights[some]], -1))
            return value, gradient[:, :size]

        guess = None if self.covariance is None else self.covariance[rows].flatten(0, 1)
        minima = minimise(loss, self.z[rows].flatten(0, 1), guess, steps=steps, tolerance=1e-4)
        every = torch.arange(len(weights), device=weights.device)
        covariance = minima.covariance
        if afresh:
            root = curvature_root(loss, every, minima.z, minima.gradient, covariance)
            covariance = root @ root
        # At the optimum, the parameters' own movement adds nothing to the gradient for the weights.
        slope = whole(every, torch.cat([minima.z, weights], -1))[1][:, size:] - weights
        own = minima.loss - weights.square().sum(-1) / 2  # the weights' prior counts once, not once a signal
        return _Refit(*(values.unflatten(0, shape) for values in (minima.z, covariance, own, slope)))


class _Refit(NamedTuple):
    z: Float[Tensor, "R n P"]
    covariance: Float[Tensor, "R n P P"]
    loss: Float[Tensor, "R n"]
    slope: Float[Tensor, "R n K"]


class _Pool:
    """The negative log posterior of the weights, with every signal's own parameters integrated out."""

    def __init__(self, groups: list[_Group], sensors: Sensors, starts: _Sensor) -> None:
        self.sensors, self.blocks, self.count = sensors, list[_Block](), 0
        weights = sensors.weights(starts.hypothesis[:1], starts.z[:1])
        for group in groups:
            found = search(
                replace(group.signals, weights=weights[None, None]), None, group.priors, group.solver
            )
            kept = best_modes(found, 3, 6.0)
            for modes in kept:
                objective = Objective(modes.objective.candidate, group.signals, sensors, group.solver)
                prior = modes.evidence + modes.loss - torch.logdet(modes.root)
                z = modes.z.expand(len(starts.z), -1, -1).clone()
                self.blocks.append(_Block(objective, modes.signal, self.count, prior, z))
            self.count += len(group.signals)
        self.place = torch.cat([block.place for block in self.blocks]).unique(return_inverse=True)[1]

    def fit(self, starts: _Sensor) -> _Fitted:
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
        hopeful = (score > score.max() - 3 * _HOPELESS) & ~repeats(score, starts.hypothesis, 1.0)
        rows = (hopeful & (ranks(score, 0 * every) < 4)).nonzero()[:, 0]
        best = _Sensor(starts.hypothesis[rows], minima.z[rows])
        value, scores = self._settle(rows, best)
        gradient = best.z + scores.sum(1)
        frozen = partial(self._loss, starts.hypothesis, remember=False)
        root = curvature_root(frozen, rows, best.z, gradient, minima.covariance[rows])
        evidence = prior[rows] - value + torch.logdet(root)
        order = evidence.argsort(descending=True)
        order = order[evidence[order] >= evidence.max() - _HOPELESS]
        if len(order) == 0:
            raise NumericalError("No weights give all these signals a finite likelihood. Check the kernel.")
        return _Fitted(best.hypothesis[order], best.z[order], root[order], evidence[order])

    def _settle(self, rows: Tensor, sensor: _Sensor) -> tuple[Tensor, Tensor]:
        """Refit thoroughly, and take each fit's Laplace volume, which then stays fixed for a while."""
        refits = [block.refit(rows, sensor, 60, afresh=True) for block in self.blocks]
        if self.blocks[0].covariance is None:
            for block, refit in zip(self.blocks, refits, strict=True):
                block.covariance = refit.covariance.clone()
            self.offsets = sensor.z.new_zeros(len(rows), len(self.place))
            self.lowest = sensor.z.new_zeros(len(rows))
        pairs = zip(self.blocks, refits, strict=True)
        self.offsets[rows] = torch.cat([b.prior + torch.logdet(r.covariance) / 2 for b, r in pairs], -1)
        value, scores = self._combined(rows, sensor, refits)
        self._remember(rows, value, refits, torch.ones_like(rows, dtype=torch.bool))
        return value, scores

    def _loss(
        self, hypothesis: Tensor, rows: Tensor, z: Tensor, remember: bool = True
    ) -> tuple[Tensor, Tensor]:
        sensor = _Sensor(hypothesis[rows], z)
        refits = [block.refit(rows, sensor, 8, afresh=False) for block in self.blocks]
        value, scores = self._combined(rows, sensor, refits)
        if remember:
            self._remember(rows, value, refits, value < self.lowest[rows])
        return value, z + scores.sum(1)

    def _combined(self, rows: Tensor, sensor: _Sensor, refits: list[_Refit]) -> tuple[Tensor, Tensor]:
        """The loss, and each signal's (R, signals, K) gradient, with its kernels weighed by their evidence."""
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
            assert block.covariance is not None
            block.z[rows[better]], block.covariance[rows[better]] = refit.z[better], refit.covariance[better]


def _as_prior(sensors: Sensors, fitted: _Fitted, count: int, uncertain: bool) -> Sensors:
    """A hypothesis for each likely optimum. Each is spread along the principal directions of the best."""
    probability = fitted.evidence.softmax(0)
    kept = (probability > 0.01).nonzero()[: None if uncertain else 1, 0]
    hypothesis, z, root = fitted.hypothesis[kept], fitted.z[kept], fitted.root[kept]
    factors = sensors.basis @ (sensors.spreads[hypothesis].unsqueeze(-1) * root)
    directions = torch.linalg.svd(factors[0], full_matrices=False).U
    # Each signal is about to be counted again, so take out an average signal's share of the precision.
    widening = (count / max(count - 1, 1)) ** 0.5 * uncertain
    every = torch.arange(len(kept), device=kept.device)
    return replace(
        sensors,
        names=tuple(sensors.names[index] for index in hypothesis.tolist()),
        centres=sensors.weights(hypothesis, z).clamp_min(1e-300).log(),
        spreads=(widening * (directions.mT @ factors).norm(dim=-1)).clamp_min(1e-12),
        log_priors=fitted.evidence[kept].log_softmax(0),
        basis=directions,
        standing=every,
        start_hypotheses=every[:0],
        starts=z[:0],
    )
