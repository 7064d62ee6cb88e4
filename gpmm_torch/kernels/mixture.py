"""The covariance of the observations as a GPyTorch kernel."""

from __future__ import annotations

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_linear_operator
from torch import Tensor, nn

from ..errors import InputError, ShapeError
from ..inputs import as_tensor
from ..pickling import PicklesPriors
from ..weights import LEARNT, FixedWeights, SoftmaxWeights, fixed_weights, mixing_weights
from ..windows import Windows, unexamined
from .assembly import Mixture, covariance, cross_covariance, variances
from .latent import Latent
from .terms import broadcast


class MixtureKernel(PicklesPriors, Kernel):
    """k(x_i, x_i') = w_iᵀ K_f(x_i, x_i') w_i' between windows (..., N, M), for any `base_kernel`.

    Use it in your own GPyTorch models; `GPMM` is the faster route to the paper's model. It also
    takes `Windows`. With `dims=D`, each row of a plain tensor lists M points of D coordinates in turn.

    `weights` is a module, an array, "mean", "sum", or "symmetric" or "free" to learn as many weights
    as the first windows have measurements. GPyTorch slices only the inputs of a kernel, so an array
    with a row for each observation serves just those N observations. For parallel training, give learnt
    weights as a module, which has its size from the start.
    """

    def __init__(
        self, base_kernel: Kernel, weights: Any = "symmetric", dims: int = 1, **options: Any
    ) -> None:
        super().__init__(**options)
        if not isinstance(base_kernel, Kernel):
            raise InputError(
                f"base_kernel={base_kernel!r} is no GPyTorch kernel. Pass one such as RBFKernel()."
            )
        self.base_kernel = base_kernel
        self.dims = dims
        self._unsized = isinstance(weights, str) and weights in LEARNT
        if self._unsized:
            weights = LEARNT[weights](1, self._batch_shape)
        elif isinstance(weights, str):
            fixed_weights(weights, Windows([[0.0]]))  # refuses an unknown name now, not at first use
        elif not isinstance(weights, nn.Module):
            weights = FixedWeights(as_tensor(weights, "weights"))
        self.weights: Any = weights

    @property
    def batch_shape(self) -> torch.Size:
        weights = () if isinstance(self.weights, str) else mixing_weights(self.weights).shape[:-2]
        return broadcast(self._batch_shape, self.base_kernel.batch_shape, weights)

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    def __call__(self, x1: Any, x2: Any = None, diag: bool = False, **params: Any) -> Any:
        if isinstance(x1, Windows) or isinstance(x2, Windows):
            values = self.forward(x1, x1 if x2 is None else x2, diag)
            return values if diag else to_linear_operator(values)
        x1, x2 = as_tensor(x1, "x1"), None if x2 is None else as_tensor(x2, "x2")
        self._resize(x1.shape[-1] // self.dims if self.active_dims is None else len(self.active_dims))
        if diag:  # with the batch spelt out, GPyTorch cannot take a (B, N) diagonal for a matrix
            x1 = x1.expand(*torch.broadcast_shapes(x1.shape[:-2], self.batch_shape), -1, -1)
        return super().__call__(x1, x2, diag=diag, **params)

    def forward(self, x1: Any, x2: Any, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise InputError("The last dimension lists a window's measurements, so it cannot be a batch.")
        dtype = self.base_kernel.dtype if isinstance(x1, Windows) else x1.dtype
        latent, left = Latent.of(self.base_kernel, dtype), self._mixture(x1, dtype)
        if x1 is x2 or _same_constants(x1, x2):
            return variances(latent, left) if diag else covariance(latent, left)
        values = cross_covariance(latent, left, self._mixture(x2, dtype))
        return values.diagonal(dim1=-2, dim2=-1) if diag else values

    def _mixture(self, x: Any, dtype: torch.dtype) -> Mixture:
        if isinstance(x, Windows):
            windows = x
        elif x.shape[-1] % self.dims:
            raise ShapeError(
                f"A row has {x.shape[-1]} numbers. Give dims={self.dims} for each of its points."
            )
        elif x.device.type == "cpu" and x.numel() > 0:
            windows = Windows(x.unflatten(-1, (-1, self.dims)).squeeze(-1), self.dims)
        else:  # looking for structure would stall a GPU at every step
            windows = unexamined(x.unflatten(-1, (x.shape[-1] // self.dims, self.dims)))
        self._resize(windows.size)
        by_name = isinstance(self.weights, str)
        weights = fixed_weights(self.weights, windows) if by_name else mixing_weights(self.weights)
        if weights.shape[-1] not in (1, windows.size) or weights.shape[-2] not in (1, windows.count):
            raise ShapeError(
                f"The weights have {weights.shape[-2]} row(s) of {weights.shape[-1]}, but the input has "
                f"{windows.count} windows of {windows.size}. To predict with a row for each observation, "
                "use GPMM."
            )
        if not by_name and windows.measure is not None:
            weights = weights * (windows.measure != 0)
        batch = torch.broadcast_shapes(self._batch_shape, weights.shape[:-2])
        return Mixture(windows, weights.to(dtype).expand(*batch, -1, windows.size))

    def _resize(self, size: int) -> None:
        """Give weights that were asked for by name their size, in place: an optimiser may hold them."""
        if not self._unsized:
            return
        logits, count = self.weights.logits, self.weights.free_count(size)
        if logits.shape[-1] == 1:
            if count > 1 and _is_parallel(self):
                raise InputError(
                    "Weights that are learnt by name take their size from the first windows, which is too "
                    "late once the module is wrapped for parallel training. Give them as a module: "
                    f"MixtureKernel(..., weights=gpmm_torch.{type(self.weights).__name__}({size}))."
                )
            with torch.inference_mode(False):
                logits.data = logits.new_zeros(*logits.shape[:-1], count)
        elif logits.shape[-1] != count:
            raise ShapeError(
                f"The loaded weights do not fit windows of {size} measurements. Use windows of the size "
                "that the kernel was trained on."
            )
        self.weights.size, self._unsized = size, False

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._unsized and (saved := state.get(f"{prefix}weights.logits")) is not None:
            logits = self.weights.logits
            logits.data = logits.new_zeros(*logits.shape[:-1], saved.shape[-1])
        super()._load_from_state_dict(state, prefix, *rest)

    def expand_batch(self, *sizes: Any) -> MixtureKernel:
        shape = torch.Size(sizes[0] if len(sizes) == 1 and not isinstance(sizes[0], int) else sizes)
        if shape == self.batch_shape:
            return self
        expanded = copy.copy(self)  # the parts broadcast, so they are shared as they are
        expanded.__dict__ = self.__dict__ | {"_batch_shape": shape}
        return expanded

    def __getitem__(self, index: Any) -> MixtureKernel:
        shape = self.batch_shape
        if not shape:
            return self
        part = copy.deepcopy(self)
        part._batch_shape = torch.empty(shape)[index].shape
        if self.base_kernel.batch_shape:
            part.base_kernel = self.base_kernel.expand_batch(shape)[index]
        if isinstance(self.weights, SoftmaxWeights):
            part.weights.logits.data = self.weights.logits.expand(*shape, -1)[index]
        elif isinstance(self.weights, nn.Module):
            part.weights = FixedWeights(mixing_weights(self.weights).expand(*shape, -1, -1)[index])
        return part


def _is_parallel(module: nn.Module) -> bool:
    """Whether it runs inside `DataParallel` or `DistributedDataParallel`, which have fixed every shape."""
    active = getattr(nn.parallel.DistributedDataParallel, "_active_ddp_module", None)
    return getattr(module, "_is_replica", False) or active is not None


def _same_constants(x1: Any, x2: Any) -> bool:
    """Whether two inputs can be treated as one, where that is free to find out."""
    plain = all(isinstance(x, Tensor) and x.device.type == "cpu" and not x.requires_grad for x in (x1, x2))
    return plain and x1.shape == x2.shape and torch.equal(x1, x2)
