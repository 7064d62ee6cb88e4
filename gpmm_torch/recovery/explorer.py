"""Fitting candidates from the modes found so far, and keeping the new ones. search.py says which to try."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..training.quasi_newton import Minima, root_of_inverse
from ..transfers import computed, sent
from .candidates import Candidate, extends, shows_response
from .groups import largest, ranks
from .inference import Effort, fitted, optimised
from .information import covariance_root
from .ingredients import HEIGHTS, Ingredient, Jumps, Regression, Season, Tails
from .modes import Modes, best_modes, sensor_groups
from .objective import Cases, Objective, Slopes
from .sensors import Sensors
from .signals import Signals
from .starts import blurred, start_from


class Explorer:
    """The modes that have been `found` for a batch of signals, and the ways to reach more from them.

    It keeps its books on the host. Only its objectives are on the device of the `signals`.
    """

    def __init__(self, signals: Signals, sensors: Sensors | None, solver: str) -> None:
        self._given, self.device = (signals, sensors, solver), signals.device
        self.signals, self.sensors = signals.on_host, sensors and sensors.on_host
        self.policy, self.found = signals.policy, list[Modes]()
        self.tried: dict[Candidate, Tensor] = {}  # the signals that each addition has been tried on
        #: The signals whose scales of some name showed no heavy tails, under a candidate without them.
        self.light: dict[tuple[Candidate, str], Tensor] = {}
        self.best = torch.full_like(self.signals.features["span"], -torch.inf)  # each signal's best evidence

    def leaders(self, count: int) -> list[Modes]:
        """The `count` best modes of each signal's best candidate."""
        leaders = {modes.objective: modes.signal for modes in best_modes(self.found, 1, self.policy.hopeless)}
        return [
            m[torch.isin(m.signal, leaders[m.objective])].best(count)
            for m in self.found
            if m.objective in leaders
        ]

    def having(self, *kinds: type) -> list[Modes]:
        """The modes of the candidates with an ingredient of one of these kinds."""
        return [m for m in self.found if any(isinstance(part, kinds) for part in m.objective.candidate)]

    def has(self, modes: Modes) -> Tensor:
        """Which of the signals have one of these modes."""
        return torch.zeros_like(self.best, dtype=torch.bool).index_fill(0, modes.signal, True)

    def of(self, modes: Modes, signal: Tensor) -> Modes:
        """From at most one mode for each signal, those of these signals."""
        rows = torch.arange(len(modes))
        return modes[torch.zeros_like(self.best, dtype=torch.long).scatter(0, modes.signal, rows)[signal]]

    def restrict(self, found: list[Modes]) -> None:
        """Forget all but these."""
        self.found, self.tried = found, {modes.objective.candidate: self.has(modes) for modes in found}
        self.best = torch.full_like(self.best, -torch.inf)
        for modes in self.found:
            self.best = torch.maximum(self.best, largest(modes.evidence, modes.signal, len(self.best)))

    def try_each(self, options: tuple[Ingredient, ...], leaders: list[Modes]) -> None:
        """Add each option to the `leaders`, unless that has been tried."""
        for option, modes in itertools.product(options, leaders):
            candidate = (*modes.objective.candidate, option)
            tried = self.tried.get(candidate, self.has(modes[:0]))
            self.tried[candidate] = tried | self.has(modes)
            self.add(option, modes[~tried[modes.signal]])

    def add(self, extra: Ingredient, parents: Modes) -> None:
        kept = tuple(part for part in parents.objective.candidate if type(part) is not extra.replaces)
        if extends(kept, extra):
            self.branch((*kept, extra), parents)

    def branch(self, candidate: Candidate, parents: Modes, afresh: tuple[str, ...] = ()) -> None:
        """Fit `candidate` from each of `parents` whose signal it may suit. Some parameters start `afresh`.

        If it infers nothing that they do not, it keeps their heights and scales, which costs far less.
        """
        if len(parents) == 0 or len(parents := self._suited(candidate, parents)) == 0:
            return
        objective, old = self.objective(candidate), parents.objective
        cases, z, covariance, is_heavy, slopes = start_from(parents, objective, afresh)
        inherits = cases.state.keys() == parents.cases.state.keys()
        if slopes is not None and isinstance(candidate[-1], Tails):
            key, rows = (old.candidate, candidate[-1].name), is_heavy.nonzero()[:, 0]
            self.light[key] = self.light.get(key, self.has(parents[:0])).scatter(0, cases.signal, ~is_heavy)
            cases, z, covariance = cases[rows], z[rows], covariance[rows]
            slopes = slopes.take(sent(rows, self.device))
        if len(z) == 0:
            return
        before = self.best
        # Indicators move the heights far, as does a cycle that comes or goes. About the old heights, an
        # absurdly large one can fit the noise.
        held = inherits and not any(isinstance(part, Season) for part in {*candidate} ^ {*old.candidate})
        held &= not any(isinstance(part, Regression) for part in (*candidate, *old.candidate))
        modes = self.fit(objective, cases, z, covariance, parents.bonus if held else None, slopes)
        if held and HEIGHTS in cases.state and any(isinstance(part, Season) for part in candidate):
            modes = self._confirmed(modes, before)
        self.keep(modes if inherits or type(candidate[-1]) is not Jumps else self._shaken(modes, before))

    def through(self, modes: Modes, signal: Tensor, hypothesis: Tensor, sensor: Tensor) -> Modes:
        """Starts: each signal's best mode through other sensors. Their loss stands for evidence."""
        if len(signal) == 0:
            return modes[:0]
        objective, parents = modes.objective, self.of(modes.best(1), signal)
        cases = replace(parents.cases, signal=signal, hypothesis=hypothesis)
        z = torch.cat([parents.z[:, : len(objective.names)], sensor], -1)
        return replace(parents, cases=cases, z=z, evidence=-computed(self.device, objective.loss, cases, z))

    def reached(self, starts: Modes, held: bool = False) -> Modes:
        """The modes that `starts` lead to. Their heights and scales may be `held` as they are."""
        if len(starts) == 0:
            return starts
        return self.fit(starts.objective, starts.cases, starts.z, None, starts.bonus if held else None)

    def keep(self, modes: Modes) -> None:
        """Add to what was found. A candidate may be reached by several routes, but a mode must count once."""
        for index, earlier in enumerate(self.found):
            if earlier.objective.candidate == modes.objective.candidate:
                self.found[index] = earlier.joined(modes).distinct()
                return
        self.found.append(modes.distinct())

    def objective(self, candidate: Candidate) -> Objective:
        signals, sensors, solver = self._given
        sensors = sensors.trusted() if sensors and shows_response(candidate) else sensors
        return Objective(candidate, signals, sensors, solver)

    def fit(
        self,
        objective: Objective,
        cases: Cases,
        z: Tensor,
        covariance: Tensor | None = None,
        bonus: Tensor | None = None,
        slopes: Slopes | None = None,
    ) -> Modes:
        """With the `bonus` of their scales, the cases' state stays as it is."""
        policy, prior = self.policy, self._log_prior(objective.candidate, cases)
        held = 0.0 if bonus is None else bonus
        limit = _Limit(prior + held, *self._contests(objective, cases), 3 * objective.size)
        how = objective, cases, z, covariance, limit, Effort(policy.steps, policy.tolerance)
        if bonus is None:
            cases, minima, bonus = computed(self.device, fitted, *how, slopes)
        else:
            minima = computed(self.device, optimised, *how)
        total = minima.loss - bonus + held
        rows = (total.isfinite() & (total <= limit(total) + policy.hopeless / 2)).nonzero()[:, 0]
        root = self._roots(objective, cases, rows, minima, prior + bonus)
        return self.scored(
            objective, cases[rows], Minima(*(field[rows] for field in minima)), bonus[rows], root
        )

    def scored(
        self, objective: Objective, cases: Cases, minima: Minima, bonus: Tensor, root: Tensor
    ) -> Modes:
        """With their evidence, by Laplace's approximation."""
        evidence = self._log_prior(objective.candidate, cases) - minima.loss + bonus + torch.logdet(root)
        self.best = torch.maximum(self.best, largest(evidence, cases.signal, len(self.best)))
        return Modes(objective, cases, minima.z, minima.loss, root, evidence, minima.converged, bonus)

    def _contests(self, objective: Objective, cases: Cases) -> tuple[Tensor, Tensor]:
        """Whom each case is up against, and the best evidence of each such group.

        The evidence between the widths of a form counts for little, so each has a contest of its own.
        """
        if self.sensors is None or not self.sensors.is_form:
            return cases.signal, self.best
        best = self.best.new_full((len(self.best) * len(self.sensors.names),), -torch.inf)
        for modes in self.found:
            best = best.scatter_reduce(0, modes.sensor_groups, modes.evidence, "amax")
        return sensor_groups(objective, cases), best

    def _suited(self, candidate: Candidate, parents: Modes) -> Modes:
        suits, last = self._log_prior(candidate).isfinite(), candidate[-1]
        if isinstance(last, Tails) and (key := (parents.objective.candidate, last.name)) in self.light:
            suits = suits & ~self.light[key]
        return parents[suits[parents.signal]]

    def _confirmed(self, modes: Modes, before: Tensor) -> Modes:
        """What takes a clear lead about the heights of another fit must keep it about its own."""
        leads = modes.evidence > before[modes.signal] + self.policy.worthwhile
        if len(leaders := modes[leads]) == 0:
            return modes
        others = modes[~leads]
        self.best = torch.maximum(before, largest(others.evidence, others.signal, len(before)))
        return others.joined(self.fit(modes.objective, leaders.cases, leaders.z, leaders.root @ leaders.root))

    def _shaken(self, modes: Modes, before: Tensor) -> Modes:
        """A jump can settle as two halves on either side of its place. Blurred again, they may join."""
        leaders = modes[modes.evidence >= before[modes.signal] + self.policy.hopeless].best(1)
        if len(leaders) == 0:
            return modes
        cases = blurred(leaders.cases, 5)
        both = modes.joined(self.fit(modes.objective, cases, leaders.z, leaders.root @ leaders.root))
        return both[ranks(both.evidence, both.sensor_groups) == 0]

    def _log_prior(self, candidate: Candidate, cases: Cases | None = None) -> Tensor:
        """For each signal, or with the kind of window for each of the `cases`."""
        prior = torch.zeros_like(self.best) + sum(part.log_prior(self.signals) for part in candidate)
        if cases is None:
            return prior
        return prior[cases.signal] + (
            0 if self.sensors is None else self.sensors.log_priors[cases.hypothesis]
        )

    def _roots(
        self, objective: Objective, cases: Cases, rows: Tensor, minima: Minima, prior: Tensor
    ) -> Tensor:
        """Of the covariances. Far behind the best, the optimiser's own will do: it errs by a nat or two."""
        z, loss, gradient, guess, _ = (field[rows] for field in minima)
        root, signal = root_of_inverse(torch.linalg.inv_ex(guess).inverse), cases.signal[rows]
        rough = prior[rows] - loss + torch.logdet(root)
        best = torch.maximum(self.best, largest(rough, signal, len(self.best)))[signal]
        if len(near := (rough > best - self.policy.contending).nonzero()[:, 0]):
            root[near] = covariance_root(objective, cases[rows[near]], z[near], gradient[near], guess[near])
        return root


class _Limit(NamedTuple):
    """From every row's loss to that at which it would tie with the best. Evidence is below prior - loss."""

    prior: Tensor
    contest: Tensor
    best: Tensor  # of each contest
    occam: float  # the most that a rival's parameters are taken to cost

    def __call__(self, losses: Tensor) -> Tensor:
        rival = largest(self.prior - losses, self.contest, len(self.best)) - self.occam
        return self.prior - torch.maximum(self.best, rival)[self.contest]
