"""The problems that are fitted together, in standard units."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from ..observations import Rows
from ..process import sites_of
from ..transfers import fetched, sent
from .policy import POLICY, Policy

if TYPE_CHECKING:
    from jaxtyping import Float

_STRETCHES = 4
#: With fewer, weights are searched for on one long run, which says more of them and keeps the even spacing.
_WIDTHS_IN_A_STRETCH = 4


@dataclass(frozen=True)
class Signals(Rows):
    """B independent problems. Each has S members: signals that are known to share all their parameters.

    Observations are sorted by centre, x is counted in typical gaps between them, and y has unit variance.
    """

    learns_noise: bool = False  # beyond the known `noise`
    exact: bool = False  # but for rounding
    partly_exact: bool = False  # in the rows of some sensor
    separate: bool = False  # whether each observation mixes measurements that hardly any other does
    policy: Policy = POLICY
    #: Statistics of the data that priors are built from: (B,), or (B, S, N) along the signal.
    features: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def device(self) -> torch.device:
        return self.y.device

    @property
    def is_long(self) -> bool:
        return self.windows.count > self.policy.searched

    @property
    def on_host(self) -> Signals:
        """For the decisions that rest on them."""
        return self if self.device.type == "cpu" else self._fetched

    @cached_property
    def _fetched(self) -> Signals:
        return fetched(self)

    @cached_property
    def places(self) -> Float[Tensor, " L"]:
        """Of the sites, in one dimension. Profiles that have this very tensor for knots share their work."""
        return sites_of(self.windows).points[:, 0]

    def each(self, feature: str) -> Float[Tensor, "B 1 1"]:
        return self.features[feature][:, None, None]

    def take(self, index: Tensor | slice, axis: int = 0) -> Self:
        where = (*[slice(None)] * axis, index)
        names, table = self._statistics
        taken = dict(zip(names, table[:, index].unbind(), strict=True)) if axis == 0 else {}
        features = {
            name: taken[name] if name in taken else v[where] if v.dim() > axis else v
            for name, v in self.features.items()
        }
        return replace(super().take(index, axis), features=features)

    @cached_property
    def _statistics(self) -> tuple[list[str], Float[Tensor, "F B"]]:
        """The features that are one number for each signal, as a table that is indexed in one go."""
        names = [
            name for name, v in self.features.items() if v.shape == (len(self),) and v.dtype == self.y.dtype
        ]
        rows = [self.features[name] for name in names]
        return names, torch.stack(rows) if rows else self.y.new_zeros(0, len(self))

    def stretches(self) -> Signals:
        """A few runs of a long signal, which say enough to search on. They grow apart as it grows."""
        if self.device.type != "cpu":
            return self if (found := self.on_host.stretches()) is self.on_host else sent(found, self.device)
        count, length = self.windows.count, self.policy.searched // _STRETCHES
        width = self.features["width"][0]
        if count <= _STRETCHES * length or self.features["block"].any():  # a stretch might miss a sensor
            return self
        if self.weights is None and width > length / _WIDTHS_IN_A_STRETCH:
            start = (count - self.policy.searched) // 2
            return self.take(slice(start, start + self.policy.searched), 2)
        if count <= _STRETCHES * length + (_STRETCHES - 1) * width:
            return self  # their windows would overlap, which saves nothing and loses the even spacing
        starts = torch.arange(_STRETCHES) * (count - length) // (_STRETCHES - 1)
        return self.take((starts.unsqueeze(-1) + torch.arange(length)).flatten(), 2)


def middle(signals: Rows, count: int) -> slice:
    """The `count` observations around the middle one of those that were made."""
    seen = signals.mask.sum((0, 1)).long().cumsum(0)
    start = max(0, min(int(torch.searchsorted(seen, seen[-1] / 2)) - count // 2, len(seen) - count))
    return slice(start, start + count)
