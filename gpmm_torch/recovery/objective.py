"""The negative log posterior of a candidate's parameters, scaled so that their prior is standard normal."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..observations import Rows
from ..process import Process
from ..training.quasi_newton import Loss, differentiated
from .candidates import Candidate, label
from .ensemble import Components, Unseen, completed, rows_at_once
from .ingredients import Parameter, Prior
from .sensors import Sensors
from .signals import Signals

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Objective:
    """z lists the named parameters and then the sensor's. Each row is for one signal and hypothesis."""

    def __init__(self, candidate: Candidate, signals: Signals, sensors: Sensors | None, solver: str) -> None:
        self.candidate, self.signals, self.sensors, self.solver = candidate, signals, sensors, solver
        change = signals.features["change"]
        self.parameters = [Parameter("level", 0.0, 2.0), *([_noise(signals)] if signals.learns_noise else [])]
        self.parameters += [p for ingredient in candidate for p in ingredient.parameters(signals)]
        self.names = [p.name for p in self.parameters]
        self.means = torch.stack([torch.zeros_like(change) + p.mean for p in self.parameters], -1)
        self.sds = torch.stack([torch.zeros_like(change) + p.sd for p in self.parameters], -1)
        self.size = len(self.names) + (0 if sensors is None else sensors.basis.shape[-1])

    def columns(self, names: list[str]) -> list[int]:
        """Where these parameters are in z, followed by the sensor's."""
        return [*map(self.names.index, names), *range(len(self.names), self.size)]

    def values(
        self, signal: Int[Tensor, " R"], hypothesis: Tensor, z: Float[Tensor, "R P"]
    ) -> dict[str, Tensor]:
        named = self.means[signal] + self.sds[signal] * z[:, : len(self.names)]
        values = dict(zip(self.names, named.unsqueeze(-1).unbind(-2), strict=True))
        if self.sensors is not None:
            values["weights"] = self.sensors.weights(hypothesis, z[:, len(self.names) :])
        return values

    def loss(self, signal: Tensor, hypothesis: Tensor, z: Tensor) -> Float[Tensor, " R"]:
        """Without a gradient. Infinite where the covariance cannot be factorised."""
        parts = [self._loss(signal, hypothesis, rows, z[rows]) for rows in self._chunks(len(z))]
        return torch.cat(parts).nan_to_num(torch.inf, torch.inf, torch.inf)

    def bound(self, signal: Tensor, hypothesis: Tensor) -> Loss:
        """The loss and gradient of a fixed list of rows, for `minimise`."""
        loss = partial(self._loss, signal, hypothesis)

        def evaluate(rows: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            parts = [differentiated(loss, rows[chunk], z[chunk]) for chunk in self._chunks(len(z))]
            return torch.cat([value for value, _ in parts]), torch.cat([gradient for _, gradient in parts])

        return evaluate

    def start(self, signal: Tensor, hypothesis: Tensor, known: dict[str, Tensor], sensor: Tensor) -> Tensor:
        """The best starting point for each row: `known` values of z by name, and a grid over the rest."""
        grid = itertools.product(*((0.0,) if p.name in known else p.starts for p in self.parameters))
        tries = torch.tensor(list(itertools.islice(grid, 200)), dtype=sensor.dtype).to(sensor.device)
        zero = sensor.new_zeros(len(sensor))
        z = torch.stack([known.get(name, zero) for name in self.names], -1).unsqueeze(-2) + tries
        z = torch.cat([z, sensor.unsqueeze(-2).expand(-1, len(tries), -1)], -1)
        if len(tries) == 1:
            return z[:, 0]
        signal, hypothesis = (each.repeat_interleave(len(tries)) for each in (signal, hypothesis))
        losses = self.loss(signal, hypothesis, z.flatten(0, 1))
        return z[torch.arange(len(z), device=z.device), losses.view(len(z), -1).argmin(-1)]

    def components(
        self, signal: Tensor, hypothesis: Tensor, z: Tensor, probability: Tensor, converged: Tensor
    ) -> list[Components]:
        """The rows with every term evaluated, as a result keeps them."""
        found = []
        for rows in [slice(None)] if self._batched else self._chunks(len(z)):
            signals = self.signals.take(signal[rows])
            prior, process, weights, noise = self._evaluated(signals, hypothesis[rows], signal[rows], z[rows])
            unseen = _unseen(prior, completed(signals, weights, noise))
            each = signal[rows], probability[rows], hypothesis[rows], converged[rows]
            found.append(
                Components(label(self.candidate), *each, process, weights, noise, unseen, prior.widening)
            )
        return found

    def _evaluated(
        self, signals: Signals, hypothesis: Tensor, signal: Tensor, z: Tensor
    ) -> tuple[Prior, Process, Tensor | None, Tensor | None]:
        values, prior = self.values(signal, hypothesis, z), Prior()
        for ingredient in self.candidate:
            prior = ingredient.add(prior, values, signals)
        terms = (replace(term, scale=prior.amplitude, warp=prior.warp) for term in prior.latent.terms)
        process = Process(replace(prior.latent, terms=()).plus(*terms), values["level"].unsqueeze(-1))
        weights = values["weights"][:, None, None] if signals.weights is None else None
        noise = prior.noise_share * values["noise"].exp().unsqueeze(-1) if signals.learns_noise else None
        return prior, process, weights, noise

    def _loss(self, signal: Tensor, hypothesis: Tensor, rows: Tensor | slice, z: Tensor) -> Tensor:
        signals = self.signals.take(signal[rows])
        prior, process, weights, noise = self._evaluated(signals, hypothesis[rows], signal[rows], z)
        value = process.log_likelihood(completed(signals, weights, noise), self.solver).value
        return z.square().sum(-1) / 2 - (value.sum(-1) + prior.log_density)

    @property
    def _batched(self) -> bool:
        return all(ingredient.batched for ingredient in self.candidate)

    def _chunks(self, count: int) -> list[slice]:
        length = rows_at_once(self.signals) if self._batched else 1
        return [slice(start, start + length) for start in range(0, count, length)]


def _unseen(prior: Prior, rows: Rows) -> Unseen | None:
    """A wave that the window averages away shows only through changes in its amplitude.

    So a constant can be added to that unnoticed. Its deviation is taken as half the smallest amplitude.
    """
    waves = [(term.frequency, term.variance) for term in prior.latent.terms if term.frequency is not None]
    if prior.amplitude is None or rows.windows.offsets is None or rows.weights is None or not waves:
        return None
    smallest, sizes = prior.amplitude(rows.windows.centres[..., 0]).amin(-1) / 2, []
    for frequency, variance in waves:
        phases = frequency[..., None, None] * rows.windows.offsets[:, 0]
        real, imaginary = ((rows.weights * wave).sum(-1) for wave in (phases.cos(), phases.sin()))
        gain = (real.square() + imaginary.square()).mean(-1)
        sizes.append(smallest * variance.sqrt() * (-gain / 0.03**2).exp())
    return Unseen(torch.stack([frequency for frequency, _ in waves], -1), torch.stack(sizes, -1))


def _noise(signals: Signals) -> Parameter:
    """The learnt noise, as a share of the change between neighbouring observations.

    The data often give only an upper limit. A prior that leans towards that limit keeps the band honest.
    """
    change = signals.features["change"]
    if signals.sparse:  # published means, as a rule, and their grain is counted here too
        return Parameter("noise", (0.06 * change).log(), 3.0, (-1.3, -0.4, 0.6))
    # Rolling means that were rounded for publication seldom carry more error than that.
    rounded = (signals.noise.mean((1, 2)) > 1e-5 * change) & (signals.features["width"] >= 1.5)
    return Parameter("noise", (0.5 * change * 0.01 ** rounded.double()).log(), 3.2, (-1.9, -1.0, -0.1))
