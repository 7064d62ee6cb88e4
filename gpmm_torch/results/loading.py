"""From a file back to a result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from gpytorch.kernels import Kernel

from ..devices import ignoring_default_device, resolve_device
from ..files import PathLike
from ..storage import Saved, read_saved
from .several import BatchRecovery, Member
from .single import Recovery

if TYPE_CHECKING:
    from .image import ImageRecovery


@ignoring_default_device()
def load(
    path: PathLike, device: str | torch.device = "auto", *, kernel: Kernel | None = None
) -> Recovery | BatchRecovery | ImageRecovery:
    """Open a file from `result.save`, on any device. Nothing in the file is run.

    Args:
        path: The file.
        device: Where the result computes, whichever device it was fitted on.
        kernel: Needed only if the fit used a kernel class of your own: that kernel, built again.
            Its values come from the file.

    Example:
        >>> windows = gt.Windows.sliding(np.arange(6), 3)
        >>> gt.recover(windows, [1, 3, 4, 4, 2, 1], "mean", "matern32").save("fit.gpmm", {"unit": "mV"})
        >>> gt.load("fit.gpmm").metadata
        {'unit': 'mV'}
    """
    place = resolve_device(device)
    with torch.inference_mode(False):
        saved = read_saved(path, kernel).to(place)
    if not isinstance(saved, Saved):
        from .image import ImageRecovery

        image = ImageRecovery(saved.model, saved.kind, saved.moments)
        image.metadata = saved.metadata
        return image
    first, verdicts = saved.parts[0], dict(saved.verdicts)
    result: Recovery | BatchRecovery
    if saved.content == "batch":
        result = BatchRecovery(saved.names, saved.parts, verdicts, saved.kind, saved.windows, saved.sensor)
    elif saved.content == "member":
        result = Member(first.windows, first.ensemble, saved.kind, verdicts[0], saved.sensor)
    else:
        result = Recovery(first.windows, first.ensemble, saved.kind)
    result.metadata = saved.metadata
    return result
