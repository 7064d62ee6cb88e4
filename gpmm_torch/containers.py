"""Taking observations as the kind of array that they come in, and giving results back as that kind."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import GPMMWarning, InputError, ShapeError
from .inputs import Clock
from .windows import Windows


@dataclass(frozen=True)
class Kind:
    library: str = "numpy"  # or "torch", "pandas", "xarray" or "polars"
    name: Any = None  # of a single labelled signal
    dtype: torch.dtype = torch.float64  # of a tensor
    device: str = "cpu"
    axis: str | None = None  # xarray's dimension, or polars' column, that holds the times
    dims: tuple[str, ...] = ()  # of a DataArray

    @classmethod
    def of(cls, y: Any) -> Kind:
        if isinstance(y, Tensor):
            return cls("torch", None, y.dtype if y.is_floating_point() else torch.float64, str(y.device))
        library, is_one = _library(y), not hasattr(y, "columns") and not hasattr(y, "data_vars")
        if library not in ("pandas", "xarray", "polars"):
            return cls()
        dims = tuple(map(str, y.dims)) if library == "xarray" and is_one else ()
        return cls(library, getattr(y, "name", None) if is_one else None, axis=_time_axis(y), dims=dims)

    def array(self, values: Tensor) -> Any:
        return values.to(self.device, self.dtype) if self.library == "torch" else values.cpu().numpy()

    def plain(self, values: Tensor, pointwise: bool) -> Any:
        """`present`, without labels."""
        return self.array(values)

    def named(self, name: Any) -> Kind:
        return replace(self, name=name)

    def present(self, x: Any, values: Tensor, pointwise: bool, names: Sequence[Any] | None = None) -> Any:
        """Values at the points `x`. A labelled kind is labelled by them, and by any signals' `names`."""
        if self.library in ("numpy", "torch") or not pointwise:
            return self.array(values)
        import pandas as pd

        index = index_of(x, values.shape[-1])
        if names is None:
            labelled = pd.Series(self.array(values), index, name=self.name)
        else:
            labelled = pd.DataFrame(self.array(values).T, index, pd.Index(names))
        # A saved result may be opened where its library is not installed.
        if self.library == "pandas" or find_spec(self.library) is None:
            return labelled
        return self._as_xarray(labelled) if self.library == "xarray" else self._as_polars(labelled)

    def _as_xarray(self, labelled: Any) -> Any:
        import xarray

        labelled = labelled if labelled.index.nlevels > 1 else labelled.rename_axis(self.axis)
        if labelled.ndim == 1:
            return xarray.DataArray(labelled)
        if len(self.dims) != 2:
            return xarray.Dataset(labelled)
        (signals,) = set(self.dims) - {self.axis}
        return xarray.DataArray(labelled, dims=(self.axis, signals)).transpose(*self.dims)

    def _as_polars(self, labelled: Any) -> Any:
        import polars

        if labelled.ndim == 1:
            return polars.Series(str(self.name or ""), labelled.to_numpy())
        table = labelled.rename(columns=str)
        return polars.from_pandas(table if self.axis is None else table.rename_axis(self.axis).reset_index())


def as_pandas(y: Any) -> Any:
    """xarray's and polars' containers as those of pandas, indexed by their times. Anything else as it is."""
    if isinstance(y, dict):
        return {name: as_pandas(each) for name, each in y.items()}
    if isinstance(y, list | tuple) and y and _library(y[0]) in ("xarray", "polars"):
        return [as_pandas(each) for each in y]
    if _library(y) == "polars":
        return y.to_pandas() if (axis := _time_axis(y)) is None else y.to_pandas().set_index(axis)
    if _library(y) != "xarray":
        return y
    if len(y.dims) not in ((1,) if hasattr(y, "data_vars") else (1, 2)):
        raise ShapeError(f"y has the dimensions {tuple(y.dims)}. Stack those that are not time into one.")
    return y.to_pandas()[list(y)] if hasattr(y, "data_vars") else y.transpose(_time_axis(y), ...).to_pandas()


def aligned(y: Any, windows: Any) -> Any:
    """A Series or DataFrame that is indexed by time, with a row for each window in the windows' order."""
    if _library(y) != "pandas" or not isinstance(windows, Windows) or windows.batch_shape or windows.dims > 1:
        return y
    index, dated = y.index, windows.clock.origin is not None
    # Unnamed whole numbers are row numbers, which a sorted table carries in any order.
    if index.nlevels > 1 or not (dated or index.dtype.kind == "f" or index.name is not None):
        return y
    try:
        own = windows.clock.numbers(index, "the index").numpy()
    except InputError:
        return y
    import pandas as pd

    wanted = (windows.positions[:, 0].detach() if windows.labels is None else windows.labels).cpu().numpy()
    own, wanted = (pd.Index(np.round(numbers.astype(float), 11)) for numbers in (own, wanted))
    used, found = own.isin(wanted), wanted.isin(own)
    if len(own) == len(wanted):
        ours, theirs = own.argsort(kind="stable"), wanted.argsort(kind="stable")
        shift = (own[ours] - wanted[theirs]).to_numpy()
        # Dated otherwise, as by the end of each month for windows dated by its start.
        if not shift.any() or (dated and (windows.align is None or not used.any() or np.ptp(shift) < 1e-9)):
            if shift.any() and used.any() and windows.align is not None:
                _warn("y's dates are the windows' own, shifted. They were paired in order, first with first.")
            return y.iloc[ours[theirs.argsort()]]
    if not own.is_unique or not (
        used.all() or found.all() or (dated and used.any() and len(own) == len(wanted))
    ):
        return y
    if not used.all():
        _warn(
            f"{(~used).sum():,} rows of y, the first at {index[~used][0]}, have no window and were left out."
        )
    return y.set_axis(own).reindex(wanted)


def index_of(x: Any, count: int) -> Any:
    """The caller's `count` points as a pandas index, with a level for each dimension."""
    import pandas as pd

    x = x.detach().cpu().numpy() if isinstance(x, Tensor) else x
    if _library(x) in ("xarray", "polars") and len(x.shape) == 1:
        return Clock.of(x).index(x).rename(x.name or None)
    if np.size(x) == count:
        return pd.Index(x if np.ndim(x) == 1 else np.ravel(x))
    return pd.MultiIndex.from_arrays(np.atleast_2d(x).T)


def caller_locations(windows: Windows, points: Tensor) -> Any:
    """(P, D) points as the numbers or times that the windows were given in."""
    values = windows.clock.values(points.squeeze(-1))
    if windows.clock.zone is None:
        return values
    import pandas as pd

    from .time.zones import zone_named

    return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone_named(windows.clock.zone))


def _library(values: Any) -> str:
    """By name, so that none of them is imported, or need be installed."""
    return type(values).__module__.partition(".")[0]


def _time_axis(y: Any) -> str | None:
    """xarray's dimension of dates, or else its last one. The column of dates in a polars table, if any."""
    if _library(y) == "xarray":
        dated = [name for name in y.dims if name in y.coords and Clock.of(y[name]).origin is not None]
        return next(map(str, dated or list(y.dims)[-1:]), None)
    if _library(y) == "polars" and hasattr(y, "schema"):
        return next((name for name, dtype in y.schema.items() if dtype.is_temporal()), None)
    return None


def _warn(message: str) -> None:
    warnings.warn(message, GPMMWarning, stacklevel=4)
