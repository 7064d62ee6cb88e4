"""A mean that keeps edges sharp and flat areas flat, which no stationary prior can do at once.

It alternates two steps. Local cosine coefficients that do not stand out from the posterior's errors are
shrunk. The result is then taken as the prior mean, and conditioned on the data again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import fold, pad, unfold

from .spectrum import midpoints

if TYPE_CHECKING:
    from jaxtyping import Float

_BLOCK = 5
#: For each round: the threshold in standard errors, and the share of the prior variance left around the mean.
_ROUNDS = ((2.5, 0.8), (2.1, 0.6), (1.8, 0.45), (1.5, 0.35), (1.3, 0.26), (1.1, 0.2))
_POOLING = 0.15  # how far a coefficient is judged by the others of its block
_STRIP = 2**14  # pixels at a time on a CPU, so that their coefficients stay in the cache


def with_edges(
    mean: Float[Tensor, "L1 L2"], errors: Float[Tensor, "F F"], condition: Callable[[Tensor, float], Tensor]
) -> Float[Tensor, "L1 L2"]:
    """`errors` is the error spectrum of `mean`, and `condition(prior_mean, share)` a posterior mean."""
    basis, size = _cosine_basis(), len(errors)
    waves = torch.exp(1j * torch.outer(torch.arange(_BLOCK, dtype=torch.float64), midpoints(size)))
    responses = (basis.to(waves.dtype) @ waves).abs().square() / size
    variances = (responses @ errors @ responses.T).view(-1, 1).to(mean.device, torch.float32)
    blocks = torch.kron(basis, basis).to(mean.device, torch.float32)  # enough for a correction
    for threshold, share in _ROUNDS:
        mean = condition(_shrunk(mean, blocks, threshold**2 * variances), share)
    return mean


def _cosine_basis() -> Float[Tensor, "B B"]:
    basis = torch.outer(torch.arange(_BLOCK, dtype=torch.float64), midpoints(_BLOCK)).cos()
    return basis / basis.norm(dim=1, keepdim=True)


def _shrunk(
    image: Tensor, blocks: Float[Tensor, "pixels pixels"], limits: Float[Tensor, "pixels 1"]
) -> Tensor:
    """Shrink every block of the image and average them, trusting most the blocks that keep least."""
    reach = _BLOCK - 1
    padded = pad(
        image.float()[None], (reach,) * 4, mode="reflect" if min(image.shape) > reach else "replicate"
    )
    removed, total = torch.zeros_like(padded), torch.zeros_like(padded)
    analysis, synthesis = (
        (blocks / limits.sqrt())[1:],
        (blocks * limits.sqrt())[1:].T,
    )  # all but the block's mean
    rows = max(1, (_STRIP if image.device.type == "cpu" else 256 * _STRIP) // padded.shape[-1])
    for start in range(0, padded.shape[1] - reach, rows):
        strip = (slice(None), slice(start, start + rows + reach))
        shape = padded[strip].shape[1:]
        scores = analysis @ unfold(padded[strip], _BLOCK)
        energy = scores.square()
        energy.lerp_(energy.mean(0), _POOLING)
        lost = energy.mul_(energy.sqrt()).add_(1).reciprocal_()
        trust = (1 - lost).square_().sum(0).add_(1).reciprocal_()
        removed[strip] += fold(synthesis @ scores.mul_(lost).mul_(trust), shape, _BLOCK)
        total[strip] += fold(trust.expand(len(blocks), -1), shape, _BLOCK)
    return image - (removed / total)[0, reach:-reach, reach:-reach]
