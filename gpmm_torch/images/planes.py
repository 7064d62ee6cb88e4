"""From the caller's array to independent planes of unit variance, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import torch
from scipy import ndimage
from torch import Tensor

from ..errors import InputError, ShapeError
from ..inputs import as_tensor
from .light import Light

if TYPE_CHECKING:
    from jaxtyping import Float

ChannelAxis = int | Literal["auto"] | None

_MOST_CHANNELS = 4  # that a last axis is taken to hold without being told
_FINEST_NOISE = 1e-4  # as a share of a plane's standard deviation
_MASK_SHARE = 0.9  # of its pixels that a mask has at its least or greatest value; the rest smooth its outline
_LEAST_MASKED = 0.005  # and at each of them. A dark channel with a few bright spots is no mask
_FEWEST_LEVELS = 16  # for a step between values to be rounding, and not the scene


@dataclass(frozen=True)
class Planes:
    """image[frame, channel] = centre + Σ mixing[frame, channel, plane] values[frame, plane].

    Colour channels hold nearly the same detail. Turned to their principal axes, one plane has that detail
    at less noise, and the others are smooth.
    """

    values: Float[Tensor, "T C H W"]  # zero throughout where a plane is constant
    centre: Float[Tensor, "T C 1 1"]
    mixing: Float[Tensor, "T C C"]
    least_noise: Float[Tensor, "T C"]
    stack_shape: tuple[int, ...]
    channel_axis: int | None  # counted from the end
    masks: Float[Tensor, "T C H W"] | None = None  # channels that are added as they are, and zero in the rest

    @classmethod
    def of(cls, image: Tensor, channel_axis: int | None, noise: float | None, light: Light) -> Planes:
        """`noise` is the variance if it is known. If not, it is at least that of the values' rounding."""
        frames = channels_first(image, channel_axis)
        stack_shape, frames = frames.shape[:-3], frames.reshape(-1, *frames.shape[-3:]).double()
        if (empty := frames.isnan().flatten(2).all(-1)).any():
            frame, channel = empty.nonzero()[0].tolist()
            where = "The image" if empty.numel() == 1 else f"Channel {channel} of frame {frame}"
            raise InputError(f"{where} has no observed pixel: all are NaN. Give at least one value.")
        masks = None if light.counts else _masks(frames)
        if masks is not None:
            frames = frames - masks
        deviation = _rounding(frames) if noise is None else noise**0.5
        centre = frames.flatten(2).nanmedian(-1).values[..., None, None]
        if light.positive:  # zero must stay where it is, so the channels are only scaled
            centre = torch.zeros_like(centre)
        separated = (_separated(frame, noise is None, not light.positive) for frame in frames - centre)
        values, mixing, unmixing = (torch.stack(parts) for parts in zip(*separated, strict=True))
        least = (
            (deviation * unmixing).square().sum(-1).clamp_min(_FINEST_NOISE**2 if noise is None else 1e-14)
        )
        return cls(values, centre, mixing, least, tuple(stack_shape), channel_axis, masks)

    def first_frame(self) -> Planes:
        """Arranged as (H, W, C)."""
        fields = (self.values, self.centre, self.mixing, self.least_noise)
        values, centre, mixing, least = (field[:1] for field in fields)
        return Planes(values, centre, mixing, least, (), -1, None if self.masks is None else self.masks[:1])

    def deviations(self, planes: Float[Tensor, "*n T C H W"]) -> Tensor:
        return self.arranged(_mixed(self.mixing, planes))

    def mean(self, planes: Float[Tensor, "T C H W"]) -> Tensor:
        channels = _mixed(self.mixing, planes) + self.centre
        if self.masks is not None:
            scale = planes.shape[-1] // self.masks.shape[-1]
            channels += self.masks.repeat_interleave(scale, -1).repeat_interleave(scale, -2)
        return self.arranged(channels)

    def variance(self, planes: Float[Tensor, "T C H W"]) -> Tensor:
        return self.arranged(_mixed(self.mixing.square(), planes))

    def arranged(self, frames: Float[Tensor, "*n T C H W"]) -> Tensor:
        """With the axes of the caller's array."""
        frames = frames.reshape(*frames.shape[:-4], *self.stack_shape, *frames.shape[-3:])
        return (
            frames.squeeze(-3)
            if self.channel_axis is None
            else frames.movedim(-3, self.channel_axis).contiguous()
        )


def checked_image(image: Any, channel_axis: ChannelAxis) -> tuple[Tensor, int | None]:
    """The image as a tensor on the CPU, and its channel axis counted from the end."""
    values = as_tensor(image, "image").detach().cpu()
    shape = tuple(values.shape)
    if channel_axis == "auto":
        channel_axis = guess_channel_axis(shape)
    if len(shape) < 2 or 0 in shape:
        raise ShapeError(
            f"image has shape {shape}, but needs rows and columns: (H, W), (H, W, C) or a stack of either. "
            "For a one-dimensional signal, use recover."
        )
    if channel_axis is not None:
        if (
            not isinstance(channel_axis, int)
            or len(shape) < 3
            or not -len(shape) <= channel_axis < len(shape)
        ):
            raise ShapeError(
                f"channel_axis={channel_axis!r} is no third axis of the shape {shape}. Give one, or None."
            )
        channel_axis = channel_axis % len(shape) - len(shape)
    if values.isinf().any():
        index = values.isinf().nonzero()[0].tolist()
        raise InputError(f"image is infinite at index {index}. Mark a missing pixel with NaN.")
    return values, channel_axis


def channels_first(image: Tensor, channel_axis: int | None) -> Float[Tensor, "*stack C H W"]:
    return image.unsqueeze(-3) if channel_axis is None else image.movedim(channel_axis, -3)


def guess_channel_axis(shape: tuple[int, ...]) -> int | None:
    return -1 if len(shape) > 2 and shape[-1] <= _MOST_CHANNELS else None


def _masks(frames: Float[Tensor, "T C H W"]) -> Float[Tensor, "T C H W"] | None:
    """A channel of two values beside others of many, such as alpha, was drawn and not photographed."""
    values = frames.flatten(2)
    low, high = (
        (values == end).sum(-1) / values.isfinite().sum(-1)
        for end in (values.nan_to_num(math.inf).amin(-1, True), values.nan_to_num(-math.inf).amax(-1, True))
    )
    two_valued = low + high > _MASK_SHARE
    drawn = (
        two_valued & (low < 1) & (torch.minimum(low, high) > _LEAST_MASKED) & ~two_valued.all(1, keepdim=True)
    )
    if not drawn.any():
        return None
    masks = torch.zeros_like(frames)
    masks[drawn] = torch.stack([roughly_filled(mask) for mask in frames[drawn]])
    return masks


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix.unsqueeze(-1) * planes
    return (matrix @ planes.flatten(-2)).view_as(planes)


def _separated(
    frame: Float[Tensor, "C H W"], unequal_noise: bool, may_turn: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The planes, the matrix from them to the channels, and the matrix back."""
    unit = frame.nan_to_num().abs().amax((1, 2))
    unit = torch.where(unit > 0, unit, 1.0) if unequal_noise else unit.max().clamp_min(1e-300).expand_as(unit)
    frame, turn = frame / unit[:, None, None], torch.eye(len(frame), dtype=frame.dtype)
    missing = frame.isnan()
    corners = frame.diff(dim=1).diff(dim=2).flatten(1)
    alike = len(frame) > 1 and (missing == missing[0]).all()
    if may_turn and alike and corners.isfinite().sum() > 16 * len(frame) ** 2:
        if unequal_noise:  # a turn keeps the planes' noise independent only if the channels have as much
            roughness = corners.abs().nanmean(1).clamp_min(_FINEST_NOISE)
            frame, unit = frame / roughness[:, None, None], unit * roughness
        slopes = torch.cat([frame.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).nan_to_num()
        turn = torch.linalg.eigh(slopes @ slopes.T).eigenvectors.flip(1)
        frame = _mixed(turn.T, frame)
    spread = frame.square().nanmean((1, 2)).sqrt()
    spread = spread * (spread > 1e-10 * spread.max())
    inverse = torch.where(spread > 0, 1 / spread, 0.0)
    return frame * inverse[:, None, None], unit[:, None] * turn * spread, inverse[:, None] * turn.T / unit


def _rounding(frames: Tensor) -> float:
    """The standard deviation of rounding to the levels that the values take."""
    some = frames.flatten()[:: 1 + 2 * (frames.numel() // 2**17)]
    levels = some[some.isfinite()].unique()
    return float(levels.diff().min()) / 12**0.5 if len(levels) >= _FEWEST_LEVELS else 0.0


def roughly_filled(plane: Float[Tensor, "H W"]) -> Float[Tensor, "H W"]:
    """With each missing pixel near the value of the nearest observed ones."""
    values, missing = plane.numpy(), plane.isnan().numpy()
    if not missing.any():
        return plane
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    values = values[tuple(nearest)]
    for _ in range(8):
        values[missing] = ndimage.uniform_filter(values, 3)[missing]
    return torch.from_numpy(values)
