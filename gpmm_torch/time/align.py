"""Where a row's own time lies in its window."""

from collections.abc import Callable
from numbers import Real

from gpmm_torch.errors import InputError

# An even window has no middle measurement. "center-early" lies half a step early, as pandas' does.
ALIGNMENTS: dict[str, Callable[[int], float]] = {
    "start": lambda size: 0,
    "center": lambda size: (size - 1) / 2,
    "center-early": lambda size: size // 2,
    "center-late": lambda size: (size - 1) // 2,
    "end": lambda size: size - 1,
}


def lead_of(align: str | float, size: int) -> float:
    """How many of a window's steps come before the row's own time. A number says so itself."""
    if isinstance(align, Real) and abs(float(align)) < float("inf"):
        return float(align)
    if align not in ALIGNMENTS:
        raise InputError(f"align={align!r} is unknown. Use one of {', '.join(map(repr, ALIGNMENTS))}.")
    return float(ALIGNMENTS[str(align)](size))
