"""Windows on a grid, with weights and a kernel that factor into rows and columns.

Then K_y = K₁ ⊗ K₂ + σ² I, and two small eigendecompositions solve it exactly, borders and all: an
n × n image costs O(n³) time and O(n²) memory.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import chunks, require_memory
from ..kernels.assembly import FLOP_COST
from ..kernels.derivatives import retraced
from ..kernels.lattice import toeplitz
from .base import Conditioned, Likelihood, Moments, Solver, System
from .cholesky import LOG_2PI, smallest_jitter
from .dense import log_density
from .grid import Grid, PixelLatent, find_grid

if TYPE_CHECKING:
    from jaxtyping import Float


class SeparableSolver(Solver):
    name = "separable"

    def obstacle(self, system: System) -> str | None:
        grid, latent = find_grid(system.windows), system.latent
        if grid is None:
            return "the windows are not an even two-dimensional grid, listed row by row"
        one_rbf = latent.kernel is None and [(t.shape, t.frequency) for t in latent.terms] == [("rbf", None)]
        factors = latent.is_product if isinstance(latent, PixelLatent) else one_rbf
        if not factors or system.measurement_noise is not None:
            return "the kernel is not a single RBF, or there is measurement noise"
        if system.observed is not None or system.noise.shape[-1] > 1 or system.batch_shape:
            return "observations are missing or differ in their noise, or signals differ in their parameters"
        fixed = not system.weights.requires_grad and len(system.weights) == 1
        if not fixed or weight_factors(system.weights.view(grid.stencil)) is None:
            return "the weights are not a fixed product of one list for the rows and one for the columns"
        return None

    def cost(self, system: System) -> float:
        rows, columns = _grid(system).shape
        return 1e-3 + 10 * FLOP_COST * (rows + columns) * (rows**2 + columns**2)

    def log_likelihood(self, system: System, residual: Tensor) -> Likelihood:
        factors = _Factors(system)
        image = residual.unflatten(-1, factors.grid.shape)
        return Likelihood(*_LogDensity.apply(*map(toeplitz, factors.columns()), system.noise[0], image))

    def condition(self, system: System, residual: Tensor) -> SeparableConditioned:
        return SeparableConditioned(system, residual)


def _grid(system: System) -> Grid:
    grid = find_grid(system.windows)
    assert grid is not None
    return grid


def weight_factors(weights: Float[Tensor, "m1 m2"]) -> tuple[Tensor, Tensor] | None:
    """The two lists whose outer product is `weights`, to rounding."""
    row, column = divmod(int(weights.abs().argmax()), weights.shape[1])
    peak = weights[row, column]
    down, across = weights[:, column], weights[row] / peak
    exact = (torch.outer(down, across) - weights).abs().max() <= 16 * torch.finfo(peak.dtype).eps * peak.abs()
    return (down, across) if exact else None


class _Factors:
    """The two one-dimensional problems, from k(a, b) = k(a, 0) k(0, b) / k(0, 0)."""

    def __init__(self, system: System) -> None:
        self.grid, self.latent = _grid(system), system.latent
        weights = weight_factors(system.weights.view(self.grid.stencil))
        assert weights is not None
        self.weights = weights
        self.variance = self.latent.at(self.grid.rows.anchors.new_zeros(1, 2))[0]

    def columns(self) -> list[Float[Tensor, "n"]]:
        """The first columns of K₁ and K₂, which are Toeplitz."""
        return [
            self.cross(axis, anchors[0] + offsets) @ self.weights[axis]
            for axis, (anchors, offsets) in enumerate(self.grid)
        ]

    def cross(self, axis: int, x: Float[Tensor, "P"]) -> Float[Tensor, "n P"]:
        """One axis's factor of the covariance between the observations and f."""
        anchors, offsets = self.grid[axis]
        parts = []
        for part in chunks(len(x), 8 * len(anchors) * len(offsets)):
            lags = (anchors[:, None] - x[part]).unsqueeze(-1) + offsets
            values = self.latent.at(pad(lags.reshape(-1, 1), (axis, 1 - axis)))
            parts.append(values.view(lags.shape) @ self.weights[axis])
        return torch.cat(parts, -1) / self.variance.sqrt()


class _Eigen(NamedTuple):
    values: Float[Tensor, "n"]
    vectors: Float[Tensor, "n n"]

    @classmethod
    def of(cls, matrix: Float[Tensor, "n n"]) -> _Eigen:
        """A symmetric Toeplitz matrix has even and odd eigenvectors: two problems of half the size."""
        half, middle = divmod(len(matrix), 2)
        direct, mirrored = (part[: half + middle, : half + middle] for part in (matrix, matrix.flip(-1)))
        norms = pad(matrix.new_ones(half), (0, middle), value=math.sqrt(0.5))
        even_values, even = torch.linalg.eigh((direct + mirrored) * torch.outer(norms, norms))
        odd_values, odd = torch.linalg.eigh((direct - mirrored)[:half, :half])
        top = torch.cat([even / norms[:, None], pad(odd, (0, 0, 0, middle))], -1)
        bottom = torch.cat([even[:half], -odd], -1).flip(0)
        # The matrix is a covariance, so only rounding makes an eigenvalue negative.
        return cls(
            torch.cat([even_values, odd_values]).clamp_min(0), torch.cat([top, bottom]) * math.sqrt(0.5)
        )


class _Diagonalised(NamedTuple):
    rows: _Eigen
    columns: _Eigen
    values: Float[Tensor, "n1 n2"]  # of K_y
    jitter: Float[Tensor, ""]

    @classmethod
    def of(cls, rows: _Eigen, columns: _Eigen, noise: Tensor) -> _Diagonalised:
        signal = torch.outer(rows.values, columns.values)
        diagonal = signal.mean() + noise
        level = smallest_jitter(signal.numel(), signal.dtype)
        jitter = (level - (signal.min() + noise) / diagonal).clamp_min(0)
        return cls(rows, columns, signal + (noise + jitter * diagonal), jitter)

    def solve(self, images: Float[Tensor, "*batch n1 n2"]) -> Float[Tensor, "*batch n1 n2"]:
        down, across = self.rows.vectors, self.columns.vectors
        return down @ ((down.T @ images @ across) / self.values) @ across.T


class _LogDensity(torch.autograd.Function):
    """The gradient is ½ (ααᵀ - K_y⁻¹) summed over the other axis. `eigh`'s fails at equal eigenvalues."""

    @staticmethod
    def forward(
        ctx: Any, first: Tensor, second: Tensor, noise: Tensor, image: Tensor
    ) -> tuple[Tensor, Tensor]:
        # LAPACK raises on NaN, where a solver should return it.
        broken = 0 * (first.sum() + second.sum())
        eigens = (_Eigen.of(matrix.nan_to_num(0, 0, 0)) for matrix in (first, second))
        ctx.factor = factor = _Diagonalised.of(next(eigens), next(eigens), noise + broken)
        alpha = factor.solve(image)
        ctx.save_for_backward(first, second, noise, image, alpha)
        ctx.mark_non_differentiable(factor.jitter)
        constant = factor.values.log().sum() + factor.values.numel() * LOG_2PI
        return -((alpha * image).sum((-2, -1)) + constant) / 2, factor.jitter

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        first, second, noise, image, alpha = ctx.saved_tensors
        if torch.is_grad_enabled():
            return retraced(_densely, (first, second, noise, image), [grad])
        rows, columns, values, _ = ctx.factor
        scaled, inverse = alpha * grad[..., None, None], grad.sum() / values
        by_first = (scaled @ second @ alpha.mT).sum_to_size(first.shape)
        by_first -= rows.vectors * (inverse @ columns.values) @ rows.vectors.T
        by_second = (scaled.mT @ first @ alpha).sum_to_size(second.shape)
        by_second -= columns.vectors * (rows.values @ inverse) @ columns.vectors.T
        return by_first / 2, by_second / 2, ((scaled * alpha).sum() - inverse.sum()) / 2, -scaled


def _densely(first: Tensor, second: Tensor, noise: Tensor, image: Tensor) -> Tensor:
    count = len(first) * len(second)
    what = f"A second derivative of the likelihood of {count:,} observations"
    require_memory(96 * count**2, image.device, what, "Use a smaller grid, or first derivatives only.")
    matrix = (first[:, None, :, None] * second[:, None, :]).reshape(count, count)
    return log_density(matrix, noise.unsqueeze(-1), image.flatten(-2))[0]


class _Solve(torch.autograd.Function):
    """K_y⁻¹ images, by eigenvectors that have no gradient. Its own gradient is another such solve."""

    @staticmethod
    def forward(
        ctx: Any, first: Tensor, second: Tensor, noise: Tensor, images: Tensor, factor: _Diagonalised
    ) -> Tensor:
        ctx.factor, alpha = factor, factor.solve(images)
        ctx.save_for_backward(first, second, noise, alpha)
        return alpha

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        first, second, noise, alpha = ctx.saved_tensors
        adjoint = _Solve.apply(first, second, noise, grad, ctx.factor)
        return (
            -adjoint @ second @ alpha.mT,
            -adjoint.mT @ first @ alpha,
            -(adjoint * alpha).sum(),
            adjoint,
            None,
        )


class SeparableConditioned(Conditioned):
    def __init__(self, system: System, residual: Tensor) -> None:
        super().__init__(system, residual)
        self.factors = _Factors(system)
        self.matrices = [toeplitz(column) for column in self.factors.columns()]
        rows, columns = (_Eigen.of(matrix.detach()) for matrix in self.matrices)
        self.factor = _Diagonalised.of(rows, columns, system.noise[0].detach())
        self.jitter = self.factor.jitter

    def solve(self, rhs: Tensor) -> Tensor:
        images = rhs.mT.unflatten(-1, self.factor.values.shape)
        return _Solve.apply(*self.matrices, self.system.noise[0], images, self.factor).flatten(-2).mT

    def moments(self, x: Float[Tensor, "*batch P 2"]) -> Moments:
        if x.dim() > 2 or self._is_recording():
            return super().moments(x)
        down, across = (self._rotated(axis, x[:, axis]) for axis in range(2))
        rows, columns, values, _ = self.factor
        rotated = rows.vectors.T @ self.residual.unflatten(-1, values.shape) @ columns.vectors
        mean = ((rotated / values) @ across * down).sum(-2)
        explained = (values.reciprocal() @ across.square() * down.square()).sum(-2)
        return Moments(mean, (self.factors.variance - explained).clamp_min(0).expand_as(mean))

    def grid_variance(
        self, rows: Float[Tensor, "P1"], columns: Float[Tensor, "P2"]
    ) -> Float[Tensor, "P1 P2"]:
        """The variance of f at every pair of the coordinates given."""
        down, across = self._rotated(0, rows).square(), self._rotated(1, columns).square()
        return (self.factors.variance - down.T @ self.factor.values.reciprocal() @ across).clamp_min(0)

    def _rotated(self, axis: int, x: Float[Tensor, "P"]) -> Float[Tensor, "n P"]:
        return (self.factor.columns if axis else self.factor.rows).vectors.T @ self.factors.cross(axis, x)

    def _is_recording(self) -> bool:
        return torch.is_grad_enabled() and any(t.requires_grad for t in (*self.matrices, self.system.noise))
