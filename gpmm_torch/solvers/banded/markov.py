"""Matérn terms as a Markov process z(x): all that the past says about the future, in d numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...kernels.terms import RATES, Term, broadcast

if TYPE_CHECKING:
    from jaxtyping import Float

ORDERS = {"matern12": 1, "matern32": 2, "matern52": 3}


def state_size(terms: Iterable[Term]) -> int:
    """d. A term that oscillates needs two of each number, in quadrature."""
    return sum(ORDERS.get(term.shape, 0) * (1 + (term.frequency is not None)) for term in terms)


class State:
    """The state of the Matérn terms among `terms`, with Cov(z(x + τ), z(x)) = Σ_m basis_m(τ) matrices_m.

    Its coordinates are the Laguerre functions', in which z(x) has the identity for covariance. Every
    number derived from it is then a correlation, of order one at any lengthscale and any spacing.
    """

    def __init__(self, terms: Iterable[Term], device: torch.device) -> None:
        self.terms = [term for term in terms if term.shape in ORDERS]
        self.size = state_size(self.terms)
        if not self.terms:
            return
        kinds = tuple((ORDERS[term.shape], term.frequency is not None) for term in self.terms)
        self.matrices, self.output, owner = _constants(kinds, device)
        variance = torch.stack(torch.broadcast_tensors(*(term.variance for term in self.terms)), -1) @ owner
        # Any two factors of the variance will do. These have a gradient where it is zero.
        scale = variance.detach().sqrt().clamp_min(1e-150)
        self._ahead = (variance / scale).unsqueeze(-1) * (self.output @ self.matrices)
        self._behind = scale.unsqueeze(-1) * (self.matrices @ self.output)
        self._rates = [RATES[term.shape] / term.lengthscale for term in self.terms]

    def basis(self, lags: Float[Tensor, "*batch K"]) -> Float[Tensor, "*batch d K"]:
        """uᵏ exp(-u), times the cosine and sine for a term that oscillates. Negative lags are only kept finite."""
        functions = []
        for term, rate in zip(self.terms, self._rates, strict=True):
            u = (lags * rate).clamp(-1, 200)
            decay = (-u).exp()
            if term.frequency is None:
                waves = [decay]
            else:
                phase = lags * term.frequency.unsqueeze(-1)
                waves = [decay * phase.cos(), decay * phase.sin()]
            functions += waves
            for _ in range(ORDERS[term.shape] - 1):
                waves = [wave * u for wave in waves]
                functions += waves
        shape = broadcast(*(function.shape for function in functions))
        return torch.stack([f if f.shape == shape else f.expand(shape) for f in functions], -2)

    def transition(self, lags: Float[Tensor, "*batch K"]) -> Float[Tensor, "*batch K d d"]:
        """Cov(z(x + lag), z(x))."""
        return (self.basis(lags).mT @ self.matrices.flatten(1)).unflatten(-1, (self.size, self.size))

    def ahead(self, basis: Float[Tensor, "*batch C n d"]) -> Float[Tensor, "*batch C n d"]:
        """Cov(f(x + τ), z(x)) from the basis at τ, or a mixture's from the mixed basis."""
        return (basis.flatten(-3, -2) @ self._ahead).unflatten(-2, basis.shape[-3:-1])

    def behind(self, basis: Float[Tensor, "*batch C n d"]) -> Float[Tensor, "*batch C n d"]:
        """Cov(f(x - τ), z(x)), likewise."""
        return (basis.flatten(-3, -2) @ self._behind).unflatten(-2, basis.shape[-3:-1])


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _constants(kinds: tuple[tuple[int, bool], ...], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The (d, d, d) matrices, the h of f = σ h·z, and which term owns which coordinate."""
    size = sum(order * (1 + oscillates) for order, oscillates in kinds)
    matrices, output, owner = (
        torch.zeros(shape, dtype=torch.float64) for shape in ((size,) * 3, (size,), (len(kinds), size))
    )
    rotation = torch.tensor([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], dtype=torch.float64)
    start = 0
    for index, (order, oscillates) in enumerate(kinds):
        turns = rotation if oscillates else rotation[:1, :1, :1]
        own = slice(start, start + order * len(turns))
        drift = torch.full((order, order), -2.0, dtype=torch.float64).tril(-1)
        powers = torch.stack([drift.matrix_power(k) / math.factorial(k) for k in range(order)])
        binomials = torch.tensor([(-1) ** k * math.comb(order - 1, k) for k in range(order)]).double()
        matrices[own, own, own] = torch.kron(powers, turns.contiguous())
        output[own][:: len(turns)] = binomials / binomials.norm()
        owner[index, own], start = 1, own.stop
    return matrices.to(device), output.to(device), owner.to(device)
