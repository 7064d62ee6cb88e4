"""What is known of the latent signal at some points."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Float


class Interval(NamedTuple):
    lower: Any
    upper: Any


class Joint(Protocol):
    """The joint distribution behind a prediction, less its mean. It is computed only on request."""

    def covariance(self) -> Float[Tensor, "*batch P P"]: ...

    def deviations(
        self, count: int, generator: torch.Generator | None
    ) -> Float[Tensor, "count *batch P"]: ...


def _unchanged(values: Tensor, pointwise: bool) -> Tensor:
    return values


class Prediction:
    """What is known of the signal itself, without noise, at P points.

    Models and layers give tensors of shape (*batch, P). `recover` gives the kind of array that it was given.

    Example:
        >>> model = gt.GPMM(gt.Windows.sliding([0, 1, 2], 3), [1.0, 2.0, 1.5], weights="mean")
        >>> prediction = model.predict([0.0, 0.5, 1.0, 9.0])
        >>> prediction.mean.shape
        torch.Size([4])
        >>> torch.allclose(prediction.stddev**2, prediction.variance)
        True
    """

    def __init__(
        self,
        mean: Float[Tensor, "*batch P"],
        variance: Float[Tensor, "*batch P"],
        joint: Joint,
        present: Callable[[Tensor, bool], Any] = _unchanged,
        quantile: Callable[[float], Tensor] | None = None,
    ) -> None:
        """`present(values, pointwise)` gives the caller's kind of array, told if each point has one value.

        A posterior that is not normal brings its `quantile`, from a probability to the value at each point.
        """
        self._quantile = quantile
        self._mean, self._variance, self._joint, self._present = mean, variance, joint, present

    @property
    def mean(self) -> Any:
        """The best estimate at each point."""
        return self._present(self._mean, True)

    @property
    def variance(self) -> Any:
        """The variance at each point."""
        return self._present(self._variance, True)

    @property
    def stddev(self) -> Any:
        """The standard deviation at each point. For a band, `interval` also allows for skew."""
        return self._present(self._stddev(), True)

    def interval(self, level: float = 0.95) -> Interval:
        """The central band that holds f at each point with probability `level`.

        Example:
            >>> lower, upper = prediction.interval(0.9)
            >>> (upper - lower).argmax().item()  # widest far from the observations
            3
        """
        if not 0 < level < 1:
            raise InputError(f"level is {level}, but must be between 0 and 1, such as 0.95.")
        if self._quantile is not None:
            return Interval(
                *(self._present(self._quantile((1 + side * level) / 2), True) for side in (-1, 1))
            )
        reach = NormalDist().inv_cdf((1 + level) / 2) * self._stddev()
        return Interval(self._present(self._mean - reach, True), self._present(self._mean + reach, True))

    def covariance(self) -> Any:
        """The (*batch, P, P) covariance between the points.

        Example:
            >>> prediction.covariance().shape
            torch.Size([4, 4])
        """
        return self._present(self._joint.covariance().expand(*self._mean.shape, -1), False)

    def sample(self, n: int = 1, seed: int | None = None) -> Any:
        """`n` joint draws, of shape (n, *batch, P). Without a seed, they follow torch's own.

        Compute anything on each draw, such as a peak or a total, to get that quantity's own error bar.

        Example:
            >>> peaks = prediction.sample(100, seed=0).amax(-1)
            >>> peaks.shape
            torch.Size([100])
        """
        if n < 1:
            raise InputError(f"n is {n}, but must be at least 1.")
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        return self._present(self._mean + self._joint.deviations(n, generator), False)

    def _stddev(self) -> Tensor:
        # The floor keeps the gradient finite where the variance is zero.
        return self._variance.clamp_min(torch.finfo(self._variance.dtype).tiny).sqrt()

    def __repr__(self) -> str:
        return f"Prediction(shape={tuple(self._mean.shape)})"
