"""The classical answer that the paper compares itself with: solve y = A f at the measured locations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..devices import require_memory
from ..errors import InputError, ShapeError
from ..kernels.assembly import Mixture, site_weights
from ..observations import checked_observations
from ..weights import mixing_weights, weights_module
from ..windows import Windows, as_windows

if TYPE_CHECKING:
    from jaxtyping import Float


class LinearSolution(NamedTuple):
    """The solution of y = A f, from `pseudoinverse_solution`.

    Attributes:
        locations: The L distinct ones in order, (L,) or (L, D). Times are days from the first window.
        values: f at those locations, (*batch, L).
        matrix: A, (*batch, N, L), with a row of zeros for each missing observation.

    Example:
        >>> solution = gt.analysis.pseudoinverse_solution([[0, 1], [1, 2]], [3.0, 6.0])
        >>> solution.matrix.tolist()
        [[0.5, 0.5, 0.0], [0.0, 0.5, 0.5]]
    """

    locations: Tensor
    values: Float[Tensor, "*batch L"]
    matrix: Float[Tensor, "*batch N L"]


def pseudoinverse_solution(windows: Any, y: Any, weights: Any = "mean", ridge: float = 0.0) -> LinearSolution:
    """The least-squares f of least norm, A⁺y; or with a `ridge` λ, Aᵀ(AAᵀ + λI)⁻¹y.

    It is the posterior mean for a latent signal that is white noise. It needs the weights, and says
    nothing between the locations, nor of its own error.

    Example:
        >>> solution = gt.analysis.pseudoinverse_solution([[0, 1], [1, 2]], [4.0, 5.0], "sum")
        >>> solution.values.round().tolist()
        [1.0, 3.0, 2.0]
    """
    if not 0 <= ridge < torch.inf:
        raise InputError(f"ridge is {ridge}, but must be zero or positive, and finite.")
    windows = as_windows(windows)
    y = checked_observations(y, windows).to(windows.device, torch.float64)
    weights = mixing_weights(weights_module(weights, windows)).detach().to(y)
    if windows.requires_grad:
        windows = Windows(windows.locations.detach(), windows.dims)
    if (sites := windows.sites) is None:
        raise ShapeError(
            "The signals have windows of their own, so no common locations. Solve them one by one."
        )
    missing = y.isnan()
    batch = torch.broadcast_shapes(weights.shape[:-2], y.shape[:-1] if missing.any() else ())
    size = 48 * batch.numel() * windows.count * len(sites.points)
    require_memory(size, y.device, "The pseudoinverse", "Use fewer observations, or GPMM.")
    matrix = site_weights(Mixture(windows, weights))
    if missing.any():
        matrix = matrix * ~missing.unsqueeze(-1)
    left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
    rounding = max(matrix.shape[-2:]) * torch.finfo(y.dtype).eps * singular[..., :1]
    gains = torch.where(singular > rounding, singular / (singular.square() + ridge), 0.0)
    values = (y.nan_to_num().unsqueeze(-2) @ left * gains.unsqueeze(-2)) @ right
    return LinearSolution(sites.points.squeeze(-1), values.squeeze(-2), matrix)
