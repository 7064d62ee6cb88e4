"""A term's changing amplitude and pace, as a GPyTorch kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..snapshot import map_tensors
from .profile import Profile


class ModulatedKernel(Kernel):
    """scale(x) k(warp(x), warp(x')) scale(x'), in one dimension. The two profiles are constants."""

    is_stationary = False

    def __init__(self, base_kernel: Kernel, scale: Profile | None, warp: Profile | None = None) -> None:
        super().__init__()
        self.base_kernel, self.scale, self.warp = base_kernel, scale, warp

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        ends, (scale, warp) = (x1[..., 0], x2[..., 0]), self.profiles(x1.device)
        places = (x if warp is None else warp(x).to(x.dtype) for x in ends)
        values = self.base_kernel(*(x.unsqueeze(-1) for x in places), diag=diag).to_dense()
        if scale is None:
            return values
        left, right = (scale(x).to(values.dtype) for x in ends)
        return values * (left * right if diag else left.unsqueeze(-1) * right.unsqueeze(-2))

    def profiles(self, device: torch.device) -> tuple[Profile | None, Profile | None]:
        """The scale and the warp. A replica under `DataParallel` is not on the device where they are."""
        scale, warp = (
            each if each is None or each.knots.device == device else map_tensors(each, lambda t: t.to(device))
            for each in (self.scale, self.warp)
        )
        return scale, warp

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The profiles follow the device, and stay in float64 as locations do."""
        self.scale, self.warp = map_tensors((self.scale, self.warp), lambda t: t.to(fn(t[..., :0]).device))
        return super()._apply(fn, recurse)
