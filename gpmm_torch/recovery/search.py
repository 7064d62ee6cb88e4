"""Finding the modes of the posterior over sensors, kernels and their parameters."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidate, Catalogue, extends
from .groups import largest, ranks, repeats
from .objective import Objective
from .optimise import curvature_root, minimise, root_of_inverse
from .sensors import Sensors
from .signals import Signals
from .spectral import proposals

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_HOPELESS = 25.0  # nats behind the best, beyond which a mode is dropped
_STEPS, _TOLERANCE = 80, 0.01


@dataclass(frozen=True)
class Modes:
    """Local optima of one candidate, each with Laplace's approximation around it."""

    objective: Objective
    signal: Int[Tensor, " R"]
    hypothesis: Int[Tensor, " R"]
    z: Float[Tensor, "R P"]
    loss: Float[Tensor, " R"]
    root: Float[Tensor, "R P P"]  # of the covariance of z
    evidence: Float[Tensor, " R"]  # with the log priors of the candidate and the hypothesis
    converged: Bool[Tensor, " R"]

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Tensor) -> Modes:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[1:]})

    @property
    def sensor(self) -> Float[Tensor, "R K"]:
        return self.z[:, len(self.objective.names) :]


def search(signals: Signals, sensors: Sensors | None, catalogue: Catalogue, solver: str) -> list[Modes]:
    """Scout for the weights, fit every base kernel, add extras while they pay, and finish on the whole."""
    stretches = signals.stretches()
    searcher = _Searcher(stretches, sensors, solver, choosing=len(catalogue.bases) > 1)
    scouts = searcher.scout(catalogue.bases[0])
    leaders = scouts[ranks(scouts.evidence, scouts.signal) < 4]
    for base in catalogue.bases[1:]:
        searcher.branch(base, leaders, afresh=("main", "detail"))
    searcher.extend(catalogue)
    if stretches is signals:
        return searcher.found
    return _finish(searcher.found, signals, solver)


def best_modes(found: list[Modes], count: int, margin: float = _HOPELESS) -> list[Modes]:
    """Each signal's `count` best modes over all the candidates, unless they trail by more than `margin`."""
    evidence, signal = torch.cat([m.evidence for m in found]), torch.cat([m.signal for m in found])
    best = largest(evidence, signal, len(found[0].objective.signals))[signal]
    kept = ((ranks(evidence, signal) < count) & (evidence >= best - margin)).split([len(m) for m in found])
    return [chosen for modes, keep in zip(found, kept, strict=True) if len(chosen := modes[keep])]


class _Searcher:
    def __init__(self, signals: Signals, sensors: Sensors | None, solver: str, choosing: bool) -> None:
        self.signals, self.sensors, self.solver, self.choosing = signals, sensors, solver, choosing
        self.found: list[Modes] = []
        self.best = torch.full_like(signals.features["span"], -torch.inf)

    def scout(self, candidate: Candidate) -> Modes:
        """Fit one kernel under the standing hypotheses, and then from the best proposals of a global search."""
        objective, sensors = Objective(candidate, self.signals, self.sensors, self.solver), self.sensors
        everyone = torch.arange(len(self.signals), device=self.best.device)
        standing = everyone.new_zeros(1) if sensors is None else sensors.standing
        signal, hypothesis = everyone.repeat_interleave(len(standing)), standing.repeat(len(everyone))
        sensor = self.best.new_zeros(len(signal), objective.size - len(objective.names))
        modes = self._fit(objective, signal, hypothesis, objective.start(signal, hypothesis, {}, sensor))
        if sensors is not None and len(modes):
            modes = self._also(modes, *proposals(self.signals, sensors, keep=4))
            # Weights that were found freely may be explained more cheaply by a narrower hypothesis.
            free = modes[modes.hypothesis == 0]
            free = free[ranks(free.evidence, free.signal) == 0]
            weights = sensors.weights(free.hypothesis, free.sensor).repeat_interleave(len(standing) - 1, 0)
            signal, hypothesis = free.signal.repeat_interleave(len(standing) - 1), standing[1:].repeat(len(free))
            modes = self._also(modes, signal, hypothesis, sensors.nearest(hypothesis, weights))
        self.found.append(modes)
        return modes

    def _also(self, modes: Modes, signal: Tensor, hypothesis: Tensor, sensor: Tensor) -> Modes:
        """`modes`, and those reached from the most promising of these sensors with the best kernel so far."""
        if len(signal) == 0:
            return modes
        objective, leaders = modes.objective, modes[ranks(modes.evidence, modes.signal) == 0]
        named = self.best.new_zeros(len(self.best), len(objective.names))
        named[leaders.signal] = leaders.z[:, : len(objective.names)]
        z = torch.cat([named[signal], sensor], -1)
        rows = ranks(-objective.loss(signal, hypothesis, z), signal) < 3
        return _distinct(_joined(modes, self._fit(objective, signal[rows], hypothesis[rows], z[rows])))

    def branch(self, candidate: Candidate, parents: Modes, afresh: tuple[str, ...] = ()) -> None:
        """Fit `candidate` from each of `parents` whose signal it may suit, but for the parameters `afresh`."""
        parents = parents[self._log_prior(candidate)[parents.signal].isfinite()]
        if len(parents) == 0:
            return
        objective, old = Objective(candidate, self.signals, self.sensors, self.solver), parents.objective
        shared = [name for name in objective.names if name in old.names and not name.startswith(afresh)]
        known = {name: parents.z[:, old.names.index(name)] for name in shared}
        z = objective.start(parents.signal, parents.hypothesis, known, parents.sensor)
        self.found.append(_distinct(self._fit(objective, parents.signal, parents.hypothesis, z)))

    def extend(self, catalogue: Catalogue) -> None:
        """Try each extra on the best mode. The one that gains most is tried on the runners-up too; repeat."""
        rising = torch.ones_like(self.best, dtype=torch.bool)
        for _ in range(3 if catalogue.extras else 0):
            before, leaders, runners = self.best, best_modes(self.found, 1), best_modes(self.found, 3, 8.0)
            winner = torch.full_like(rising, -1, dtype=torch.long)
            for index, extra in enumerate(catalogue.extras):
                so_far = self.best
                for modes in leaders:
                    if extends(modes.objective.candidate, extra):
                        modes = modes[rising[modes.signal]]
                        self.branch((*modes.objective.candidate, extra), modes)
                winner = torch.where(self.best > so_far, index, winner)
            rising = self.best > before + 1
            if not rising.any():
                break
            for index in winner[rising].unique().tolist():
                for modes in runners:
                    if extends(modes.objective.candidate, extra := catalogue.extras[index]):
                        wanted = (rising & (winner == index))[modes.signal]
                        modes = modes[wanted & (modes.evidence < before[modes.signal])]
                        self.branch((*modes.objective.candidate, extra), modes)

    def _log_prior(self, candidate: Candidate) -> Tensor:
        parts = candidate if self.choosing else ()
        return sum((part.log_prior(self.signals) for part in parts), torch.zeros_like(self.best))

    def _fit(self, objective: Objective, signal: Tensor, hypothesis: Tensor, z: Tensor) -> Modes:
        prior = self._log_prior(objective.candidate)[signal]
        if self.sensors is not None:
            prior = prior + self.sensors.log_priors[hypothesis]

        def limit(losses: Tensor) -> Tensor:
            """Evidence is below prior - loss, so a row that ends above this loss is hopeless."""
            rival = largest(prior - losses, signal, len(self.best)) - 3 * objective.size
            return prior - torch.maximum(self.best, rival)[signal] + _HOPELESS / 2

        loss = objective.bound(signal, hypothesis)
        minima = minimise(loss, z, steps=_STEPS, tolerance=_TOLERANCE, give_up=limit)
        rows = (minima.loss.isfinite() & (minima.loss <= limit(minima.loss))).nonzero()[:, 0]
        z, gradient, guess = minima.z[rows], minima.gradient[rows], minima.covariance[rows]
        root = curvature_root(loss, rows, z, gradient, guess) if len(rows) else guess
        evidence = (prior - minima.loss)[rows] + torch.logdet(root)
        self.best = torch.maximum(self.best, largest(evidence, signal[rows], len(self.best)))
        return Modes(
            objective,
            signal[rows],
            hypothesis[rows],
            z,
            minima.loss[rows],
            root,
            evidence,
            minima.converged[rows],
        )


def _joined(first: Modes, second: Modes) -> Modes:
    pairs = {f.name: [getattr(first, f.name), getattr(second, f.name)] for f in fields(first)[1:]}
    return replace(first, **{name: torch.cat(pair) for name, pair in pairs.items()})


def _distinct(modes: Modes) -> Modes:
    return modes[~repeats(-modes.loss, 1000 * modes.signal + modes.hypothesis, 0.3)] if len(modes) else modes


def _finish(found: list[Modes], signals: Signals, solver: str) -> list[Modes]:
    """Refit the best modes of the stretches on the whole, with their curvature scaled up to match."""
    finished = []
    count = signals.y[0].numel()
    for modes in best_modes(found, 4 if count <= 5000 else 2, 12.0):
        part = modes.objective
        objective = Objective(part.candidate, signals, part.sensors, solver)
        ratio = count / part.signals.y[0].numel()
        identity = torch.eye(part.size, dtype=modes.z.dtype, device=modes.z.device)
        root = root_of_inverse(identity + ratio * (torch.linalg.inv(modes.root @ modes.root) - identity))
        loss = objective.bound(modes.signal, modes.hypothesis)
        minima = minimise(
            loss, modes.z, root @ root, steps=_STEPS // 3, tolerance=_TOLERANCE * max(5, ratio / 5)
        )
        prior = modes.evidence + modes.loss - torch.logdet(modes.root)
        evidence = prior - minima.loss + torch.logdet(root)
        finished.append(
            Modes(
                objective,
                modes.signal,
                modes.hypothesis,
                minima.z,
                minima.loss,
                root,
                evidence,
                minima.converged,
            )
        )
    return finished
