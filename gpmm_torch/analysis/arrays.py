"""Analysis takes any kind of array, on any device, and works in numpy."""

from typing import Any

import numpy as np

from ..inputs import as_tensor


def as_array(values: Any, name: str) -> np.ndarray:
    return np.atleast_1d(as_tensor(values, name).detach().cpu().double().numpy())
