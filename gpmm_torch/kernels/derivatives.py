"""Higher derivatives through a function whose hand-written gradient is good only once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def retraced(
    plain: Callable[..., Any], inputs: Sequence[Tensor], grads: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """The gradients of `plain(*inputs)` by autograd, with a graph of their own.

    A backward pass records gradients only under `create_graph=True`. It then returns this, which is
    slower, in place of its own formulas, which autograd would take for constants.
    """
    inputs = [tensor.view_as(tensor) for tensor in inputs]  # one of them may be computed from another
    outputs = plain(*inputs)
    pairs = zip([outputs] if isinstance(outputs, Tensor) else outputs, grads, strict=False)
    live = [(output, grad) for output, grad in pairs if output.requires_grad]
    if not live:
        return (None,) * len(inputs)
    outputs, grads = zip(*live, strict=True)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(torch.autograd.grad(outputs, wanted, grads, create_graph=True, allow_unused=True))
    return tuple(next(found) if tensor.requires_grad else None for tensor in inputs)
