"""The negative log posterior of a candidate's parameters, scaled so that their prior is standard normal."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..kernels.latent import Latent
from ..kernels.lattice import SiteLattice
from ..linearisation import heights_for
from ..observations import Rows
from ..process import Process, sites_of
from ..snapshot import map_tensors, tensors_in
from ..solvers.base import System
from ..solvers.choose import SOLVERS, choose_solver
from ..training.losses import Differentiated, Loss, loss_of, with_gradients
from ..training.rows import every_row, is_every, replaced, taken
from .candidates import Candidate
from .ensemble import completed, rows_at_once
from .groups import latest, listed
from .ingredients import Prior, State, Tails
from .sensors import Sensors
from .signals import Signals
from .unknowns import Unknowns

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_TOEPLITZ_ENTRIES = 2**17  # in the columns that are solved at once


@dataclass(frozen=True)
class Cases:
    """What stays fixed while the parameters of R rows move: each is for one signal and one kind of window."""

    signal: Int[Tensor, " R"]
    hypothesis: Int[Tensor, " R"]
    state: State = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, rows: Tensor | slice) -> Cases:
        if is_every(rows := listed(rows), len(self)):
            return self
        return Cases(self.signal[rows], self.hypothesis[rows], {k: v[rows] for k, v in self.state.items()})

    def joined(self, *others: Cases) -> Cases:
        every = (self, *others)
        state = {name: torch.cat([each.state[name] for each in every]) for name in self.state}
        return Cases(torch.cat([c.signal for c in every]), torch.cat([c.hypothesis for c in every]), state)

    def with_rows(self, rows: Int[Tensor, " K"], some: Cases) -> Cases:
        """With the state of `some` in these rows."""
        return self.with_state({name: replaced(self.state[name], rows, v) for name, v in some.state.items()})

    def with_state(self, state: State) -> Cases:
        return replace(self, state=self.state | state)


class Slopes(NamedTuple):
    """A loss, and the gradients of its log likelihood, which mean nothing where the loss is infinite."""

    loss: Float[Tensor, " R"]
    by_y: Float[Tensor, "R S N"]  # -K⁻¹r
    pulls: Float[Tensor, "R S L"]  # what that comes to at each site
    by_scales: tuple[Tensor, ...]  # (R, S, K) for each kind of them
    gradient: Float[Tensor, "R P"] | None = None  # of the loss itself, by z
    heights: Float[Tensor, "R S L"] | None = None  # the next of a link

    def take(self, rows: Tensor) -> Slopes:
        return map_tensors(self, lambda each: taken(each, rows))

    def joined(self, *others: Slopes) -> Slopes:
        parts = zip(*map(tensors_in, (self, *others)), strict=True)
        return map_tensors(self, lambda _: torch.cat(next(parts)))


class Objective:
    """Of one candidate, for any rows of `Cases`."""

    def __init__(self, candidate: Candidate, signals: Signals, sensors: Sensors | None, solver: str) -> None:
        self.candidate, self.signals, self.sensors, self.solver = candidate, signals, sensors, solver
        self.unknowns = Unknowns(candidate, signals, sensors)
        self.names, self.size = self.unknowns.names, self.unknowns.size
        self.tails = [part for part in candidate if isinstance(part, Tails)]
        self.batched = all(ingredient.batched for ingredient in candidate)
        self.signals_of = latest(signals.take)
        self._outline: tuple[Prior, System] | None = None
        self._is_toeplitz: bool | None = None

    def with_first_state(self, cases: Cases) -> Cases:
        """`cases` with the state that this candidate has: what they bring, and otherwise its start."""
        signals = self.signals_of(cases.signal)
        first = {name: value for part in self.candidate for name, value in part.state(signals).items()}
        return replace(cases, state={name: cases.state.get(name, value) for name, value in first.items()})

    def values(self, cases: Cases, z: Float[Tensor, "R P"]) -> dict[str, Tensor]:
        return self.unknowns.values(cases.signal, cases.hypothesis, z) | cases.state

    def model(self, cases: Cases, z: Float[Tensor, "R P"]) -> tuple[Prior, Rows]:
        """Every term evaluated, and the observations with their weights and noise."""
        values, signals = self.values(cases, z), self.signals_of(cases.signal)
        shares = None if self.sensors is None else values["weights"][:, None, None]
        noise = values["noise"].unsqueeze(-1) if signals.learns_noise else None
        prior = Prior(Process(Latent(), values["level"].unsqueeze(-1)), shares, noise)
        for ingredient in sorted(self.candidate, key=lambda part: part.late):
            prior = ingredient.add(prior, values, signals)
        normalised = shares is not None and prior.weights is shares
        return prior, completed(signals, prior.weights, prior.noise, prior.shift, normalised)

    def loss(self, cases: Cases, z: Tensor) -> Float[Tensor, " R"]:
        """Without a gradient. Infinite where the covariance cannot be factorised."""
        chunks, solver = self._plan(cases, z)
        return loss_of(torch.cat([self._log_likelihood(cases[rows], z[rows], solver) for rows in chunks]), z)

    def bound(self, cases: Cases) -> Loss:
        """The loss and gradient of a fixed list of rows, for `minimise`."""
        some = latest(cases.__getitem__)

        def evaluate(rows: Tensor, z: Tensor, ceiling: Tensor | None = None) -> tuple[Tensor, Tensor]:
            chunks, solver = self._plan(cases, z)
            loss = Differentiated(lambda rows, z: self._log_likelihood(some(rows), z, solver))
            if len(chunks) == 1:
                return loss(rows, z, ceiling)
            parts = [loss(rows[chunk], z[chunk]) for chunk in chunks]
            return torch.cat([value for value, _ in parts]), torch.cat([gradient for _, gradient in parts])

        return evaluate

    def slopes(self, cases: Cases, z: Tensor, heights: bool = False) -> Slopes:
        """From one factorisation, which can give the next `heights` too."""
        return self._in_chunks(cases, z, heights, None)

    def trial(self, cases: Cases, z: Tensor, ceiling: Tensor | None = None) -> Slopes:
        """The `slopes`, with the gradient by z. The `ceiling` is that of a `Loss`."""
        return self._in_chunks(cases, z.detach().requires_grad_(), False, ceiling)

    def start(self, cases: Cases, known: dict[str, Tensor], sensor: Tensor) -> Tensor:
        """The best starting point for each row: `known` values of z by name, and a grid over the rest."""
        z = self.unknowns.grid(known, sensor)
        if (tries := z.shape[1]) == 1:
            return z[:, 0]
        rows = every_row(len(z), z.device)
        losses = self.loss(cases[rows.repeat_interleave(tries)], z.flatten(0, 1))
        return z[rows, losses.view(len(z), -1).argmin(-1)]

    def outline(self, cases: Cases, z: Tensor) -> tuple[Prior, System]:
        """The model of some row. Every row's has the same structure."""
        if self._outline is None:
            prior, rows = self.model(cases[:1], z[:1])
            self._outline = prior, prior.process.system(rows)[0]
        return self._outline

    def lattice(self, cases: Cases, z: Tensor) -> SiteLattice | None:
        """That of the sites, if it gives products with their covariance."""
        system = self.outline(cases, z)[1]
        lattice = SiteLattice.of(system.windows, system.latent)
        return lattice if lattice is not None and lattice.multiplies(system.latent) else None

    def chunks(self, count: int, length: int | None = None) -> list[slice]:
        length = length or (rows_at_once(self.signals) if self.batched else 1)
        return [slice(start, start + length) for start in range(0, count, length)]

    def _plan(self, cases: Cases, z: Tensor) -> tuple[list[slice], str]:
        """The chunks for a loss, and their solver. Many Toeplitz systems are solved without matrices."""
        if self._is_toeplitz is None:
            is_free = self.batched and self.solver == "auto"
            self._is_toeplitz = is_free and choose_solver(self.outline(cases, z)[1]) is SOLVERS["toeplitz"]
        if not self._is_toeplitz:
            return self.chunks(len(z)), self.solver
        _, members, count = self.signals.y.shape
        recurs = members == 1 and z.device.type == "cpu"
        return self.chunks(len(z), max(1, _TOEPLITZ_ENTRIES // count) if recurs else None), "toeplitz"

    @torch.enable_grad()
    def _in_chunks(self, cases: Cases, z: Tensor, heights: bool, ceiling: Tensor | None) -> Slopes:
        if len(chunks := self.chunks(len(z))) == 1:
            return self._slopes(cases, z, heights, ceiling)
        return Slopes.joined(*(self._slopes(cases[rows], z[rows], heights, None) for rows in chunks))

    def _slopes(self, cases: Cases, z: Tensor, heights: bool, ceiling: Tensor | None) -> Slopes:
        leaves = {part.name: cases.state[part.name].detach().requires_grad_() for part in self.tails}
        prior, rows = self.model(cases.with_state(leaves), z)
        system, residual = prior.process.system(rows)
        residual = residual if residual.requires_grad else residual.requires_grad_()
        total = _total(prior, choose_solver(system, self.solver).log_likelihood(system, residual).value)
        loss, (by_y, *found) = with_gradients(total, z, [residual, *leaves.values()], ceiling)
        with torch.no_grad():
            gradient, pulls, following = found.pop() if z.requires_grad else None, system.pulls(by_y), None
            if heights and (lattice := self.lattice(cases, z)) is not None:
                prior_mean = prior.process.mean_at(sites_of(system.windows).points)
                following = heights_for(prior.process, prior_mean - lattice.times(system.latent, pulls))
        return Slopes(loss, by_y, pulls, tuple(found), gradient, following)

    def _log_likelihood(self, cases: Cases, z: Tensor, solver: str) -> Tensor:
        prior, rows = self.model(cases, z)
        return _total(prior, prior.process.log_likelihood(rows, solver).value)


def _total(prior: Prior, log_likelihood: Float[Tensor, "R S"]) -> Float[Tensor, " R"]:
    """Over the members, and with any priors other than that of z."""
    total = log_likelihood.squeeze(-1) if log_likelihood.shape[-1] == 1 else log_likelihood.sum(-1)
    return total + prior.log_density if isinstance(prior.log_density, Tensor) else total
