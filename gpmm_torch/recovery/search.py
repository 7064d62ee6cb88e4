"""Finding the modes of the posterior over sensors, kernels and their parameters."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..training.quasi_newton import curvature_root, minimise, root_of_inverse
from .candidates import Candidate, Catalogue, extends
from .groups import largest, ranks
from .ingredients import Ingredient
from .modes import HOPELESS, Modes, best_modes
from .objective import Objective
from .sensors import Sensors
from .signals import Signals
from .spectral import proposals

_STEPS, _TOLERANCE = 80, 0.03
_KERNEL = ("main", "detail")  # the parameters whose values mean little to another shape of kernel
_UNINFORMED = 0.03  # the first guess at the posterior variance of a parameter that is new to a candidate


def search(signals: Signals, sensors: Sensors | None, catalogue: Catalogue, solver: str) -> list[Modes]:
    """Scout for the weights, fit every base kernel, add extras while they pay, and finish on the whole."""
    stretches = signals.stretches()
    searcher = _Searcher(stretches, sensors, solver, choosing=len(catalogue.bases) > 1)
    scouts = searcher.scout(catalogue.bases[0])
    varying = [base for base in catalogue.bases[1:] if any("variation" in part.roles for part in base)]
    for base in catalogue.bases[1:]:
        if base not in varying:
            searcher.branch(base, scouts.best(5), afresh=_KERNEL)
    stationary = searcher.best
    searcher.extend(catalogue, stationary.isfinite())
    # These come last: they take few extras, so as early leaders they would block better priors.
    extended = searcher.best
    for base in varying:
        searcher.branch(base, scouts.best(5), afresh=(*_KERNEL, "noise", "level"))
    searcher.extend(catalogue, searcher.best > extended)
    searcher.reconsider(scouts, searcher.best > stationary + 10)
    return searcher.found if stretches is signals else _finish(searcher.found, signals, solver)


class _Searcher:
    def __init__(self, signals: Signals, sensors: Sensors | None, solver: str, choosing: bool) -> None:
        self.signals, self.sensors, self.solver, self.choosing = signals, sensors, solver, choosing
        self.found: list[Modes] = []
        self.best = torch.full_like(signals.features["span"], -torch.inf)  # each signal's best evidence

    def scout(self, candidate: Candidate) -> Modes:
        """Fit one kernel under the standing hypotheses, and then from the proposals of a global search."""
        objective, sensors = Objective(candidate, self.signals, self.sensors, self.solver), self.sensors
        everyone = torch.arange(len(self.signals), device=self.best.device)
        standing = everyone.new_zeros(1) if sensors is None else sensors.standing
        sensor = self.best.new_zeros(len(everyone), objective.size - len(objective.names))
        z = objective.start(everyone, standing[0].expand(len(everyone)), {}, sensor)
        signal, hypothesis = _pairs(everyone, standing)
        modes = self._fit(objective, signal, hypothesis, z[signal])
        if sensors is not None and len(sensors.starts) and len(modes):
            modes = self._also(modes, *proposals(self.signals, sensors), keep=5)
            # Weights that were found freely may be explained more cheaply by a narrower hypothesis.
            free = modes[modes.hypothesis == 0].best(1)
            row, hypothesis = _pairs(
                torch.arange(len(free), device=everyone.device),
                torch.arange(1, len(sensors.names), device=everyone.device),
            )
            sensor = sensors.nearest(hypothesis, sensors.weights(free.hypothesis, free.sensor)[row])
            modes = self._also(modes, free.signal[row], hypothesis, sensor)
        self.found.append(modes)
        return modes

    def _also(self, modes: Modes, signal: Tensor, hypothesis: Tensor, sensor: Tensor, keep: int = 3) -> Modes:
        """`modes`, and those reached from the most promising of these sensors with the best kernel so far."""
        if len(signal) == 0:
            return modes
        objective, leaders = modes.objective, modes.best(1)
        named = self.best.new_zeros(len(self.best), len(objective.names))
        named[leaders.signal] = leaders.z[:, : len(objective.names)]
        z = torch.cat([named[signal], sensor], -1)
        rows = ranks(-objective.loss(signal, hypothesis, z), signal) < keep
        return modes.joined(self._fit(objective, signal[rows], hypothesis[rows], z[rows])).distinct()

    def branch(self, candidate: Candidate, parents: Modes, afresh: tuple[str, ...] = ()) -> None:
        """Fit `candidate` from each of `parents` whose signal it may suit. Some parameters start `afresh`."""
        parents = parents[self._log_prior(candidate)[parents.signal].isfinite()]
        if len(parents) == 0:
            return
        objective, old = Objective(candidate, self.signals, self.sensors, self.solver), parents.objective
        shared = [name for name in objective.names if name in old.names and not name.startswith(afresh)]
        known = {name: parents.z[:, old.names.index(name)] for name in shared}
        z = objective.start(parents.signal, parents.hypothesis, known, parents.sensor)
        # The parents' covariance carries over too, which saves a Hessian.
        carry = torch.zeros(objective.size, old.size, dtype=z.dtype)
        carry[objective.columns(shared), old.columns(shared)] = 1
        root = carry.to(z.device) @ parents.root
        covariance = root @ root.mT + torch.diag(_UNINFORMED * (1 - carry.sum(-1))).to(z.device)
        self._keep(self._fit(objective, parents.signal, parents.hypothesis, z, covariance))

    def extend(self, catalogue: Catalogue, rising: Tensor) -> None:
        """Try each extra on the best mode. The one that gains most is tried on the runners-up too; repeat."""
        for _ in range(3 if catalogue.extras and rising.any() else 0):
            before, leaders, runners = self.best, best_modes(self.found, 1), best_modes(self.found, 3, 6.0)
            winner = torch.full_like(rising, -1, dtype=torch.long)
            for index, extra in enumerate(catalogue.extras):
                so_far = self.best
                for modes in leaders:
                    if extends(modes.objective.candidate, extra):
                        self.branch((*modes.objective.candidate, extra), modes[rising[modes.signal]])
                winner = torch.where(self.best > so_far, index, winner)
            rising = self.best > before + 3
            if not rising.any():
                break
            for index in winner[rising].unique().tolist():
                self._spread(catalogue, catalogue.extras[index], rising & (winner == index), runners, before)

    def reconsider(self, scouts: Modes, wanted: Tensor) -> None:
        """Where a far better prior has been found, give the sensors that lost without it another chance."""
        if self.sensors is None:
            return
        for leaders in best_modes(self.found, 1):
            leaders = leaders[wanted[leaders.signal]]
            taken = torch.full_like(wanted, -1, dtype=torch.long).scatter(
                0, leaders.signal, leaders.hypothesis
            )
            signal, hypothesis = _pairs(leaders.signal, self.sensors.standing)
            sensor = torch.cat([scouts.sensor, scouts.z.new_zeros(len(signal), scouts.sensor.shape[-1])])
            signal, hypothesis = (
                torch.cat([scouts.signal, signal]),
                torch.cat([scouts.hypothesis, hypothesis]),
            )
            first = (
                ranks(-torch.arange(len(signal)).to(sensor), signal * len(self.sensors.names) + hypothesis)
                == 0
            )
            rows = first & (taken[signal] >= 0) & (taken[signal] != hypothesis)
            self._keep(self._also(leaders, signal[rows], hypothesis[rows], sensor[rows], keep=2))

    def _spread(
        self, catalogue: Catalogue, extra: Ingredient, wanted: Tensor, runners: list[Modes], before: Tensor
    ) -> None:
        """Give other kernels an extra that has just won, so that they stay in the average."""
        if extra.dominant:
            for modes in best_modes(self.found, 1):
                for base in catalogue.bases:
                    if extends(base, extra):
                        self.branch((*base, extra), modes[wanted[modes.signal]], afresh=(*_KERNEL, "noise"))
            return
        for modes in runners:
            if extends(modes.objective.candidate, extra):
                rows = wanted[modes.signal] & (modes.evidence < before[modes.signal])
                self.branch((*modes.objective.candidate, extra), modes[rows])

    def _keep(self, modes: Modes) -> None:
        """Add to what was found. A candidate may be reached by several routes, but a mode must count once."""
        for index, earlier in enumerate(self.found):
            if earlier.objective.candidate == modes.objective.candidate:
                self.found[index] = earlier.joined(modes).distinct()
                return
        self.found.append(modes.distinct())

    def _log_prior(self, candidate: Candidate) -> Tensor:
        parts = candidate if self.choosing else ()
        return torch.zeros_like(self.best) + sum(part.log_prior(self.signals) for part in parts)

    def _fit(
        self,
        objective: Objective,
        signal: Tensor,
        hypothesis: Tensor,
        z: Tensor,
        covariance: Tensor | None = None,
    ) -> Modes:
        prior = self._log_prior(objective.candidate)[signal]
        if self.sensors is not None:
            prior = prior + self.sensors.log_priors[hypothesis]

        def limit(losses: Tensor) -> Tensor:
            """Evidence is below prior - loss, so a row that ends above this loss is hopeless."""
            rival = largest(prior - losses, signal, len(self.best)) - 3 * objective.size
            return prior - torch.maximum(self.best, rival)[signal] + HOPELESS / 2

        loss = objective.bound(signal, hypothesis)
        minima = minimise(loss, z, covariance, steps=_STEPS, tolerance=_TOLERANCE, give_up=limit)
        rows = (minima.loss.isfinite() & (minima.loss <= limit(minima.loss))).nonzero()[:, 0]
        z, value, gradient, guess, converged = (field[rows] for field in minima)
        root = curvature_root(loss, rows, z, gradient, guess) if len(rows) else guess
        evidence = prior[rows] - value + torch.logdet(root)
        self.best = torch.maximum(self.best, largest(evidence, signal[rows], len(self.best)))
        return Modes(objective, signal[rows], hypothesis[rows], z, value, root, evidence, converged)


def _pairs(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return first.repeat_interleave(len(second)), second.repeat(len(first))


def _finish(found: list[Modes], signals: Signals, solver: str) -> list[Modes]:
    """Refit the best modes of the stretches on the whole, with their curvature scaled up to match."""
    finished = []
    # A step on a very long signal is dear, and its many observations leave one clear winner.
    keep, steps = (4, _STEPS) if signals.windows.count <= 5000 else (2, _STEPS // 3)
    for modes in best_modes(found, keep, 12.0):
        part = modes.objective
        objective = Objective(part.candidate, signals, part.sensors, solver)
        ratio = signals.y[0].numel() / part.signals.y[0].numel()
        identity = torch.eye(part.size, dtype=modes.z.dtype, device=modes.z.device)
        root = root_of_inverse(identity + ratio * (torch.linalg.inv(modes.root @ modes.root) - identity))
        loss, tolerance = objective.bound(modes.signal, modes.hypothesis), _TOLERANCE * max(2, ratio / 10)
        z, value, _, _, converged = minimise(loss, modes.z, root @ root, steps=steps, tolerance=tolerance)
        evidence = modes.evidence + modes.loss - value + torch.logdet(root) - torch.logdet(modes.root)
        whole = replace(modes, objective=objective, z=z, loss=value, root=root, evidence=evidence)
        finished.append(replace(whole, converged=converged))
    return finished
