"""How each observation mixes its measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gpytorch
import torch
from torch import Tensor, nn

from .errors import InputError, ShapeError
from .inputs import as_tensor, require_finite
from .pickling import PicklesPriors
from .windows import Windows

if TYPE_CHECKING:
    from jaxtyping import Float


class SoftmaxWeights(PicklesPriors, gpytorch.Module):
    """Learnt weights that are positive and sum to one. Choose these for a sensor that lags.

    Calling the module gives the (*batch, M) weights, flat at first. A GPyTorch prior can be put on
    its `logits`.

    Args:
        size: M, the measurements in a window.
        batch_shape: For a set of weights for each signal. Without it they all share one.

    Example:
        >>> weights = gt.SoftmaxWeights(4)
        >>> weights().tolist()
        [0.25, 0.25, 0.25, 0.25]
        >>> weights.register_prior("logits_prior", gpytorch.priors.NormalPrior(0.0, 1.0), "logits")
    """

    def __init__(self, size: int, batch_shape: Sequence[int] = ()) -> None:
        super().__init__()
        if size < 1:
            raise InputError(f"size is {size}, but a window needs at least one measurement.")
        self.size = size
        self.logits = nn.Parameter(torch.zeros(*batch_shape, self.free_count(size)))

    @property
    def batch_shape(self) -> torch.Size:
        return self.logits.shape[:-1]

    @staticmethod
    def free_count(size: int) -> int:
        """How many logits describe `size` weights."""
        return size

    @staticmethod
    def from_logits(logits: Tensor, size: int) -> Float[Tensor, "*batch M"]:
        return logits.softmax(-1)

    def forward(self) -> Float[Tensor, "*batch M"]:
        return self.from_logits(self.logits, self.size)

    def extra_repr(self) -> str:
        return f"size={self.size}"


class SymmetricSoftmaxWeights(SoftmaxWeights):
    """The paper's learnt weights: positive, summing to one, and the same read from either end.

    Symmetry removes the shift that a stationary prior cannot tell from a shift of the signal. On a
    2-D stencil listed row by row, it is symmetry under a half turn.

    Example:
        >>> weights = gt.SymmetricSoftmaxWeights(5, batch_shape=[8])  # for each of 8 signals
        >>> weights().shape, weights.logits.shape
        (torch.Size([8, 5]), torch.Size([8, 3]))
    """

    @staticmethod
    def free_count(size: int) -> int:
        return (size + 1) // 2

    @staticmethod
    def from_logits(logits: Tensor, size: int) -> Float[Tensor, "*batch M"]:
        return torch.cat([logits, logits[..., : size // 2].flip(-1)], -1).softmax(-1)


LEARNT = {"symmetric": SymmetricSoftmaxWeights, "free": SoftmaxWeights}


class FixedWeights(nn.Module):
    """Weights that are used as given. Unlike a learnt module's, they have an axis for the observations."""

    values: Tensor

    def __init__(self, values: Float[Tensor, "*batch #N M"]) -> None:
        super().__init__()
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values)

    def forward(self) -> Tensor:
        return self.values


def default_weights(windows: Windows) -> str:
    return "symmetric" if windows.measure is None else "mean"


def weights_module(weights: Any, windows: Windows, batch_shape: Sequence[int] = ()) -> nn.Module:
    """The module for any `weights` argument. Weights learnt by name get one set per signal."""
    weights = default_weights(windows) if weights is None else weights
    if isinstance(weights, nn.Module) or (isinstance(weights, str) and weights in LEARNT):
        if windows.measure is not None and (windows.continuous or (windows.measure == 0).any()):
            raise InputError(
                "Learnt weights need the same M measurements in every window, but these windows are "
                "continuous or differ in size. Use weights='mean' or 'sum', or Windows.sliding."
            )
        module = weights if isinstance(weights, nn.Module) else LEARNT[weights](windows.size, batch_shape)
        _require_fit(mixing_weights(module), windows)
        return module
    return FixedWeights(fixed_weights(weights, windows))


def fixed_weights(weights: Any, windows: Windows) -> Tensor:
    """Checked values, which broadcast against (..., N, M), for "mean", "sum" or an array."""
    measure = windows.measure
    if isinstance(weights, str):
        if weights not in ("mean", "sum"):
            known = "'symmetric', 'free', 'mean', 'sum', an array or a module"
            raise InputError(f"weights={weights!r} is unknown. Use {known}.")
        if measure is None:
            measure = torch.ones(1, windows.size, dtype=torch.float64, device=windows.device)
        values = measure / measure.sum(-1, keepdim=True) if weights == "mean" else measure
        first = values[..., :1, :]
        # One shared row opens the lag-based paths. Equal intervals differ by their ends' rounding.
        tolerance = windows.rounding * (weights == "sum" and windows.continuous) + 1e-15
        return first if not values.requires_grad and (values - first).abs().max() <= tolerance else values
    if measure is not None and isinstance(weights, list | tuple) and len(weights) == windows.count:
        weights = _padded(weights, measure)
    values = as_tensor(weights, "weights")
    require_finite(values, "weights", "Give every measurement a finite weight, zero if it is unused.")
    _require_fit(torch.atleast_2d(values), windows)
    if measure is not None and (measure == 0).any():
        return values.to(measure.device) * (measure != 0)
    return values if values.shape[-1:] == (windows.size,) else values.expand(*values.shape[:-1], windows.size)


def mixing_weights(module: nn.Module) -> Float[Tensor, "*batch #N M"]:
    """A module's weights, with an axis for the observations."""
    return torch.atleast_2d(module()) if isinstance(module, FixedWeights) else module().unsqueeze(-2)


def _padded(rows: Sequence[Any], measure: Tensor) -> Any:
    """One array of weights for each ragged window, as a rectangle. Anything else is left as it is."""
    if not all(hasattr(row, "__len__") for row in rows):
        return rows
    lengths, counts = [len(row) for row in rows], (measure != 0).sum(-1).tolist()
    if lengths != counts and set(lengths) != {measure.shape[-1]}:
        index = next(
            i for i, (length, count) in enumerate(zip(lengths, counts, strict=True)) if length != count
        )
        raise ShapeError(f"Window {index} has {counts[index]} measurements but {lengths[index]} weights.")
    return nn.utils.rnn.pad_sequence([as_tensor(row, "weights") for row in rows], batch_first=True)


def _require_fit(values: Tensor, windows: Windows) -> None:
    count, size = values.shape[-2:]
    if size not in (1, windows.size) or count not in (1, windows.count):
        raise ShapeError(
            f"The weights have {count} row(s) of {size}, but the windows have N={windows.count} "
            f"observations of M={windows.size} measurements. Give (M,) weights, or (N, M) for a row each."
        )
