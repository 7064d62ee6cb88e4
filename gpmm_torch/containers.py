"""Giving results back as the kind of array that the observations came in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .windows import Windows


@dataclass(frozen=True)
class Kind:
    library: str = "numpy"  # or "torch" or "pandas"
    name: Any = None  # of a pandas Series
    dtype: torch.dtype = torch.float64  # of a tensor
    device: str = "cpu"

    @classmethod
    def of(cls, y: Any) -> Kind:
        if isinstance(y, Tensor):
            return cls("torch", None, y.dtype if y.is_floating_point() else torch.float64, str(y.device))
        if type(y).__module__.partition(".")[0] == "pandas":
            return cls("pandas", getattr(y, "name", None))
        return cls()

    def array(self, values: Tensor) -> Any:
        return values.to(self.device, self.dtype) if self.library == "torch" else values.cpu().numpy()

    def plain(self, values: Tensor, pointwise: bool) -> Any:
        """`present`, without labels."""
        return self.array(values)

    def named(self, name: Any) -> Kind:
        return replace(self, name=name)

    def present(self, x: Any, values: Tensor, pointwise: bool, names: Sequence[Any] | None = None) -> Any:
        """Values at the points `x`; for pandas, labelled by them, with a column for each of any `names`."""
        if self.library != "pandas" or not pointwise:
            return self.array(values)
        import pandas as pd

        index = index_of(x, values.shape[-1])
        if names is None:
            return pd.Series(self.array(values), index, name=self.name)
        return pd.DataFrame(self.array(values).T, index, pd.Index(names))


def index_of(x: Any, count: int) -> Any:
    """The caller's `count` points as a pandas index, with a level for each dimension."""
    import pandas as pd

    x = x.detach().cpu().numpy() if isinstance(x, Tensor) else x
    if np.size(x) == count:
        return pd.Index(x if np.ndim(x) == 1 else np.ravel(x))
    return pd.MultiIndex.from_arrays(np.atleast_2d(x).T)


def caller_locations(windows: Windows, points: Tensor) -> Any:
    """(P, D) points as the numbers or times that the windows were given in."""
    values, zone = windows.clock.values(points.squeeze(-1)), windows.clock.zone
    if zone is None:
        return values
    import pandas as pd

    return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
