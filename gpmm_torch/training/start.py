"""Where to start, and how far to step, for parameters whose defaults know nothing of the data's units.

A lengthscale of 0.69 among locations 3,600 apart has no gradient to follow. Nor has an amplitude
a millionth of the noise. So amplitudes, and the parameters that still have GPyTorch's default, are
also tried at the data's own scales. Those with a prior are left to the optimiser.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from gpytorch.kernels import PeriodicKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor, nn

from ..kernels.neural import NeuralNetworkKernel
from ..model import GPMM
from ..noise import signal_scale
from ..snapshot import map_tensors
from ..weights import SoftmaxWeights
from .coordinates import Slot, inverse_softplus

#: Lengthscales to try, on a log scale from one gap between observations (0) to all of them, or _GAPS (1).
_REACHES = (0.0, 0.25, 0.5, 0.75)
_GAPS = 256
#: Beyond this many observations, an RBF kernel's cost grows so fast with its reach that only two are tried.
_LONG = 4000


class Start(NamedTuple):
    """Raw values, and sizes of a step, by parameter."""

    candidates: list[dict[Tensor, Tensor]]
    units: dict[Tensor, Tensor]


def start_from_data(model: nn.Module, slots: list[Slot]) -> Start:
    if not isinstance(model, GPMM):
        return Start([], {})
    scales = _Scales(model)
    free = [slot for slot in slots if not getattr(slot.module, "_priors", None)]
    defaults = [
        slot for slot in free if isinstance(slot.module, ScaleKernel | LinearMean) or not slot.parameter.any()
    ]
    fixed: dict[Tensor, Tensor] = {
        s.parameter: value for s in defaults if (value := scales.raw_value(s)) is not None
    }
    lengthscales = [
        slot
        for slot in defaults
        # A periodic kernel's lengthscale has no units.
        if slot.name == "raw_lengthscale" and slot.is_softplus and not isinstance(slot.module, PeriodicKernel)
    ]
    reaches = _REACHES if scales.count <= _LONG else _REACHES[:2]
    candidates: list[dict[Tensor, Tensor]] = [
        fixed | {slot.parameter: scales.raw_lengthscale(slot, reach) for slot in lengthscales}
        for reach in (reaches if lengthscales else reaches[: bool(fixed)])
    ]
    return Start(candidates, {s.parameter: unit for s in slots if (unit := scales.unit(s)) is not None})


def tilts(slots: list[Slot]) -> dict[Tensor, Tensor]:
    """A slight lean towards the latest measurement, for free weights that are flat.

    A stationary prior gives weights and their mirror image one likelihood. So the gradient at
    symmetric weights is symmetric, and would never lead away from them.
    """
    return {
        slot.parameter: torch.linspace(-0.1, 0.1, slot.module.size).to(slot.parameter)
        for slot in slots
        if type(slot.module) is SoftmaxWeights and not slot.parameter.any()
    }


class _Scales:
    """The size of each signal and of its locations, in the shapes of the parameters they suggest."""

    def __init__(self, model: GPMM) -> None:
        self.batch, self.count = model.batch_shape, model.windows.count
        y = model.levels()
        if model.link is not None:  # the kernel and the mean are those of g
            link = map_tensors(model.link(), Tensor.detach)
            heights = y - link.floor
            y = link.inverse(heights.maximum(0.02 * heights.abs().nanmean(-1, keepdim=True) + 1e-12).log())
        # A signal with no observations still needs a finite start.
        self.level, self.variance = y.nanmean(-1).nan_to_num(), signal_scale(y)
        self.power = self.variance + self.level.square() * (model.mean is None and model.indicators is None)
        centres = model.windows.middles.detach()
        extent = centres.amax(-2) - centres.amin(-2)
        self.extent, self.middle = torch.where(extent > 0, extent, 1.0), centres.mean(-2)

    def raw_value(self, slot: Slot) -> Tensor | None:
        if isinstance(slot.module, ScaleKernel) and slot.is_softplus:
            return inverse_softplus(self._for_signals(self.power, slot))
        if isinstance(slot.module, ConstantMean | LinearMean):  # a line's default is random: try it level
            return self._for_signals(self.level, slot) * (slot.name != "weights")
        if isinstance(slot.module, NeuralNetworkKernel) and slot.name == "raw_origin":
            return self._for_axes(self.middle, slot)
        return None

    def raw_lengthscale(self, slot: Slot, reach: float) -> Tensor:
        per_axis = self.count ** (1 / self.extent.shape[-1])
        gap = self._for_axes(self.extent, slot) / per_axis
        return inverse_softplus(gap * min(per_axis, _GAPS) ** reach)

    def unit(self, slot: Slot) -> Tensor | None:
        if isinstance(slot.module, ConstantMean | LinearMean):
            spread = self._for_signals(self.variance.sqrt(), slot)
            return spread / self.extent.mean() if slot.name == "weights" else spread
        if isinstance(slot.module, NeuralNetworkKernel) and slot.name == "raw_origin":
            return self._for_axes(self.extent, slot) / self.count**0.5
        return None

    def _for_signals(self, values: Tensor, slot: Slot) -> Tensor:
        """The mean of (*batch,) values over the signals that share each entry of the parameter."""
        own = slot.batch_shape
        mean = values.expand(self.batch).sum_to_size(own) * (own.numel() / self.batch.numel())
        return mean.reshape((*own, *[1] * (slot.parameter.dim() - len(own))))

    def _for_axes(self, values: Tensor, slot: Slot) -> Tensor:
        """The same for (*batch, D) values and a (*batch, 1, #D) parameter."""
        if (active := getattr(slot.module, "active_dims", None)) is not None:
            values = values[..., active]
        values = torch.cat([self._for_signals(axis, slot) for axis in values.unbind(-1)], -1)
        return values if values.shape == slot.parameter.shape else values.mean(-1, keepdim=True)
