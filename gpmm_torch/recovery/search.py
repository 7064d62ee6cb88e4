"""Finding the modes of the posterior over sensors, kernels and their parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..training.quasi_newton import curvature_root, root_of_inverse
from .candidates import Candidate, Catalogue, Stage, extends
from .groups import largest, ranks
from .inference import Effort, Fitted, alternated, heaviness, optimised
from .ingredients import Bursts, Ingredient, Jumps, Season, Swells, Tails
from .modes import Modes, best_modes
from .objective import Cases, Objective
from .sensors import Sensors
from .signals import Signals
from .spectral import proposals

_KERNEL = ("main", "detail")  # the parameters whose values mean little to another shape of kernel
_UNINFORMED = 0.03  # the first guess at the posterior variance of a parameter that is new to a candidate


def search(signals: Signals, sensors: Sensors | None, catalogue: Catalogue, solver: str) -> list[Modes]:
    """Scout for the weights, settle the stages, fit every base, add extras, and finish on the whole."""
    stretches = signals.stretches()
    searcher = _Searcher(stretches, sensors, catalogue, solver)
    scouts = searcher.scout(signals)
    plain = searcher.best
    for stage in catalogue.stages:
        searcher.decide(stage)
    searcher.spread(scouts)
    searcher.rebase(searcher.best.isfinite(), 5, _KERNEL)
    searcher.extend()
    searcher.doubt()
    # The widths of a form differ by little, so each needs the best prior to be judged by.
    is_form = sensors is not None and sensors.is_form
    searcher.reconsider(scouts, searcher.best > plain + (0 if is_form else 10), 7 if is_form else 2)
    if stretches is signals:
        return searcher.found
    whole = _Searcher(signals, sensors, catalogue, solver)
    whole.finish(searcher.found)
    return whole.found


class _Searcher:
    def __init__(self, signals: Signals, sensors: Sensors | None, catalogue: Catalogue, solver: str) -> None:
        self.signals, self.sensors, self.catalogue, self.solver = signals, sensors, catalogue, solver
        self.policy, self.found = signals.policy, list[Modes]()
        self.tried: dict[Candidate, Tensor] = {}  # the signals that each addition has been tried on
        self.best = torch.full_like(signals.features["span"], -torch.inf)  # each signal's best evidence

    def scout(self, whole: Signals) -> Modes:
        """Fit one kernel under the standing hypotheses, and then from the proposals of a global search."""
        objective, sensors = self._objective(self.catalogue.bases[0]), self.sensors
        everyone = torch.arange(len(self.signals), device=self.best.device)
        standing = everyone.new_zeros(1) if sensors is None else sensors.standing
        sensor = self.best.new_zeros(len(everyone), objective.size - len(objective.names))
        z = objective.start(Cases(everyone, standing[0].expand(len(everyone))), {}, sensor)
        signal, hypothesis = _pairs(everyone, standing)
        modes = self._fit(objective, Cases(signal, hypothesis), z[signal])
        if sensors is not None and len(sensors.starts) and len(modes):
            modes = self._also(modes, *proposals(whole, sensors), keep=5)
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

    def decide(self, stage: Stage) -> None:
        """Try each option on the best mode."""
        leaders = self._leaders(1)
        if stage.required:
            kinds = tuple(type(option) for option in stage.options)
            self.found = [m for m in self.found if any(isinstance(p, kinds) for p in m.objective.candidate)]
            self._recount()
            self.tried = {m.objective.candidate: self._has(m) for m in self.found}
        self._try(stage.options, leaders)

    def spread(self, scouts: Modes) -> None:
        """Give what has won to the next best kinds of window too, with its heights and scales as they are."""
        for leaders in self._leaders(1) if self.sensors is not None else ():
            if leaders.objective is not scouts.objective:
                others = scouts[self._has(leaders)[scouts.signal]].best(5)
                others = others[~torch.isin(others.sensor_groups, leaders.sensor_groups)]
                self._keep(self._also(leaders, others.signal, others.hypothesis, others.sensor, 4, held=True))

    def rebase(self, wanted: Tensor, count: int, afresh: tuple[str, ...]) -> None:
        """Fit every other base with what the best candidate has beside its own, from its `count` best."""
        for modes in self._leaders(count):
            candidate = modes.objective.candidate
            own = max((base for base in self.catalogue.bases if candidate[: len(base)] == base), key=len)
            for base in self.catalogue.bases[: self.catalogue.few if modes.cases.state else None]:
                if base != own:
                    self.branch(base + candidate[len(own) :], modes[wanted[modes.signal]], afresh)

    def extend(self) -> None:
        """Try each extra on the best mode. The one that gains most is tried on other kernels too; repeat."""
        extras, rising = self.catalogue.extras, self.best.isfinite()
        for _ in range(3 if extras and rising.any() else 0):
            before, runners = self.best, best_modes(self.found, 3, 6.0)
            winner = self._try(extras, [modes[rising[modes.signal]] for modes in self._leaders(1)])
            rising = self.best > before + self.policy.worthwhile
            if not rising.any():
                break
            for index in winner[rising].unique().tolist():
                wanted = rising & (winner == index)
                if extras[index].dominant:
                    self.rebase(wanted, 1, _KERNEL)
                    continue
                for modes in runners:
                    rows = wanted[modes.signal] & (modes.evidence < before[modes.signal])
                    self._add(extras[index], modes[rows])

    def doubt(self) -> None:
        """A cycle that is given may be slight. If the windows hide it, weigh the best fits without it too."""
        for modes in best_modes(self.found, 2, self.policy.worthwhile) if self.found else ():
            candidate = modes.objective.candidate
            kept = tuple(p for p in candidate if not (isinstance(p, Season) and 1 in p.cycle.hidden))
            if kept != candidate:
                self.branch(kept, modes)

    def reconsider(self, scouts: Modes, wanted: Tensor, keep: int) -> None:
        """Where a far better prior has been found, give the sensors that lost without it another chance."""
        if self.sensors is None:
            return
        for leaders in self._leaders(1):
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
            order = -torch.arange(len(signal)).to(sensor)
            first = ranks(order, signal * len(self.sensors.names) + hypothesis) == 0
            rows = first & (taken[signal] >= 0) & (taken[signal] != hypothesis)
            self._keep(
                self._also(leaders, signal[rows], hypothesis[rows], sensor[rows], keep, sharp_too=True)
            )

    def finish(self, found: list[Modes]) -> None:
        """Refit the best modes of the stretches on the whole, with their curvature scaled up to match."""
        # A step on a very long signal is dear, and its many observations leave one clear winner.
        policy, is_short = self.policy, self.signals.windows.count <= 5000
        for modes in best_modes(found, 4 if is_short else 2, 12.0) if found else ():
            objective = self._objective(modes.objective.candidate)
            ratio = self.signals.windows.count / modes.objective.signals.windows.count
            identity = torch.eye(objective.size, dtype=modes.z.dtype, device=modes.z.device)
            root = root_of_inverse(identity + ratio * (torch.linalg.inv(modes.root @ modes.root) - identity))
            cases = objective.with_first_state(Cases(modes.signal, modes.hypothesis))
            steps, tolerance = policy.steps // (1 if is_short else 3), policy.tolerance * max(2, ratio / 10)
            cases, minima, bonus = _fitted(
                objective, cases, modes.z, root @ root, _no_limit, Effort(steps, tolerance)
            )
            self._keep(self._modes(objective, cases, minima.z, minima.loss, bonus, root, minima.converged))
        # What is rare may be in none of the stretches.
        for part in dict.fromkeys(option for stage in self.catalogue.stages for option in stage.options):
            if isinstance(part, Tails):
                self._try((part,), self._leaders(1))

    def branch(self, candidate: Candidate, parents: Modes, afresh: tuple[str, ...] = ()) -> None:
        """Fit `candidate` from each of `parents` whose signal it may suit. Some parameters start `afresh`.

        If it infers nothing that they do not, it keeps their heights and scales, which costs far less.
        """
        if (
            len(parents) == 0
            or len(parents := parents[self._log_prior(candidate)[parents.signal].isfinite()]) == 0
        ):
            return
        objective, old = self._objective(candidate), parents.objective
        shared = [name for name in objective.names if name in old.names and not name.startswith(afresh)]
        known = {name: parents.z[:, old.names.index(name)] for name in shared}
        cases = objective.with_first_state(parents.cases)
        if isinstance(
            candidate[-1], Bursts
        ):  # any jumps that it starts from must not keep their places for free
            cases = _blurred(cases, Bursts.runs[0] + 1)
        z = objective.start(cases, known, parents.sensor)
        # The parents' covariance carries over too, which saves a Hessian.
        carry = torch.zeros(objective.size, old.size, dtype=z.dtype, device="cpu")
        carry[objective.columns(shared), old.columns(shared)] = 1
        root = carry.to(z.device) @ parents.root
        covariance = root @ root.mT + torch.diag(_UNINFORMED * (1 - carry.sum(-1))).to(z.device)
        inherits = cases.state.keys() == parents.cases.state.keys()
        if isinstance(candidate[-1], Tails) and candidate[-1].name not in parents.cases.state:
            rows = (heaviness(objective, cases, z) > self.policy.heavy).nonzero()[:, 0]
            cases, z, covariance = cases[rows], z[rows], covariance[rows]
        if len(z) == 0:
            return
        before = self.best
        modes = self._fit(objective, cases, z, covariance, parents.bonus if inherits else None)
        self._keep(modes if inherits or type(candidate[-1]) is not Jumps else self._shaken(modes, before))

    def _shaken(self, modes: Modes, before: Tensor) -> Modes:
        """A jump can settle as two halves on either side of its place. Blurred again, they may join."""
        leaders = modes[modes.evidence >= before[modes.signal] + self.policy.hopeless].best(1)
        if len(leaders) == 0:
            return modes
        cases = _blurred(leaders.cases, 5)
        both = modes.joined(self._fit(modes.objective, cases, leaders.z, leaders.root @ leaders.root))
        return both[ranks(both.evidence, both.sensor_groups) == 0]

    def _recount(self) -> None:
        self.best = torch.full_like(self.best, -torch.inf)
        for modes in self.found:
            self.best = torch.maximum(self.best, largest(modes.evidence, modes.signal, len(self.best)))

    def _has(self, modes: Modes) -> Tensor:
        return torch.zeros_like(self.best, dtype=torch.bool).index_fill(0, modes.signal, True)

    def _leaders(self, count: int) -> list[Modes]:
        """The `count` best modes of each signal's best candidate."""
        if not self.found:
            return []
        leaders = {modes.objective: modes.signal for modes in best_modes(self.found, 1, self.policy.hopeless)}
        return [
            m[torch.isin(m.signal, leaders[m.objective])].best(count)
            for m in self.found
            if m.objective in leaders
        ]

    def _try(self, options: tuple[Ingredient, ...], leaders: list[Modes]) -> Tensor:
        """For each signal, which of the options raised its best evidence most, or -1."""
        winner = torch.full_like(self.best, -1, dtype=torch.long)
        for index, option in enumerate(options):
            so_far = self.best
            for modes in leaders:
                candidate = (*modes.objective.candidate, option)
                tried = self.tried.get(candidate, self._has(modes[:0]))
                self.tried[candidate] = tried | self._has(modes)
                self._add(option, modes[~tried[modes.signal]])
            winner = torch.where(self.best > so_far, index, winner)
        return winner

    def _add(self, extra: Ingredient, parents: Modes) -> None:
        kept = tuple(part for part in parents.objective.candidate if type(part) is not extra.replaces)
        has_source = not isinstance(extra, Swells) or kept != parents.objective.candidate
        if has_source and not (extra.cheap_only and parents.cases.state) and extends(kept, extra):
            self.branch((*kept, extra), parents)

    def _also(
        self,
        modes: Modes,
        signal: Tensor,
        hypothesis: Tensor,
        sensor: Tensor,
        keep: int = 3,
        held: bool = False,
        sharp_too: bool = False,
    ) -> Modes:
        """`modes`, and those reached from the most promising of these sensors with the best kernel so far."""
        if len(signal) == 0:
            return modes
        objective, leaders = modes.objective, modes.best(1)
        place = torch.zeros_like(self.best, dtype=torch.long)
        parents = leaders[
            place.scatter(0, leaders.signal, torch.arange(len(leaders), device=place.device))[signal]
        ]
        cases = replace(parents.cases, signal=signal, hypothesis=hypothesis)
        z = torch.cat([parents.z[:, : len(objective.names)], sensor], -1)
        # A false blur does harm, and the parameters that suit one always make "no blur" look hopeless.
        is_sharp = objective.sensors.are_sharp(hypothesis) if objective.sensors and sharp_too else False
        rows = (ranks(-objective.loss(cases, z), signal) < keep) | is_sharp
        return modes.joined(
            self._fit(objective, cases[rows], z[rows], None, parents.bonus[rows] if held else None)
        ).distinct()

    def _keep(self, modes: Modes) -> None:
        """Add to what was found. A candidate may be reached by several routes, but a mode must count once."""
        for index, earlier in enumerate(self.found):
            if earlier.objective.candidate == modes.objective.candidate:
                self.found[index] = earlier.joined(modes).distinct()
                return
        self.found.append(modes.distinct())

    def _objective(self, candidate: Candidate) -> Objective:
        return Objective(candidate, self.signals, self.sensors, self.solver)

    def _log_prior(self, candidate: Candidate, cases: Cases | None = None) -> Tensor:
        """For each signal, or with the kind of window for each of the `cases`."""
        prior = torch.zeros_like(self.best) + sum(part.log_prior(self.signals) for part in candidate)
        if cases is None:
            return prior
        return prior[cases.signal] + (
            0 if self.sensors is None else self.sensors.log_priors[cases.hypothesis]
        )

    def _fit(
        self,
        objective: Objective,
        cases: Cases,
        z: Tensor,
        covariance: Tensor | None = None,
        bonus: Tensor | None = None,
    ) -> Modes:
        """With the `bonus` of their scales, the cases' state stays as it is."""
        policy, prior, signal = self.policy, self._log_prior(objective.candidate, cases), cases.signal

        held = 0.0 if bonus is None else bonus

        def limit(losses: Tensor) -> Tensor:
            """Evidence is below prior - loss, so a row that ends above this loss is behind the best."""
            rival = largest(prior + held - losses, signal, len(self.best)) - 3 * objective.size
            return prior + held - torch.maximum(self.best, rival)[signal]

        effort = Effort(policy.steps, policy.tolerance)
        if bonus is None:
            cases, minima, bonus = _fitted(objective, cases, z, covariance, limit, effort)
        else:
            minima = optimised(objective, cases, z, covariance, limit, effort)
        total = minima.loss - bonus + held
        rows = (total.isfinite() & (total <= limit(total) + policy.hopeless / 2)).nonzero()[:, 0]
        z, value, gradient, guess, converged = (field[rows] for field in minima)
        root = curvature_root(objective.bound(cases), rows, z, gradient, guess) if len(rows) else guess
        return self._modes(objective, cases[rows], z, value, bonus[rows], root, converged)

    def _modes(
        self,
        objective: Objective,
        cases: Cases,
        z: Tensor,
        loss: Tensor,
        bonus: Tensor,
        root: Tensor,
        converged: Tensor,
    ) -> Modes:
        evidence = self._log_prior(objective.candidate, cases) - loss + bonus + torch.logdet(root)
        self.best = torch.maximum(self.best, largest(evidence, cases.signal, len(self.best)))
        return Modes(objective, cases, z, loss, root, evidence, converged, bonus)


def _pairs(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return first.repeat_interleave(len(second)), second.repeat(len(first))


def _fitted(objective: Objective, cases: Cases, z: Tensor, *how: Any) -> Fitted:
    if cases.state:
        return alternated(objective, cases, z, *how)
    return Fitted(cases, optimised(objective, cases, z, *how), torch.zeros_like(z[:, 0]))


def _blurred(cases: Cases, width: int) -> Cases:
    kicks = avg_pool1d(cases.state[Jumps.name], width, 1, width // 2, count_include_pad=False)
    return cases.with_state({Jumps.name: kicks})


def _no_limit(losses: Tensor) -> Tensor:
    return torch.full_like(losses, torch.inf)
