"""How each signal of a batch fared."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from .parts import Part

_LISTED = 5


@dataclass(frozen=True)
class Verdict:
    status: str = "ok"  # or "unconverged", "constant", "empty" or "failed"
    reason: str = ""

    @property
    def recovered(self) -> bool:
        return self.status not in ("empty", "failed")


def unconverged(part: Part) -> Iterator[tuple[int, Verdict]]:
    """The signals that owe most of their prediction to fits that ran out of steps."""
    ensemble = part.ensemble
    level = ensemble.scaling.level
    settled = torch.zeros_like(level[:, 0])
    for draws in ensemble.draws:
        settled.index_add_(0, draws.signal, draws.probability * draws.converged)
    verdict = Verdict("unconverged", "The optimiser ran out of steps; a better fit may exist.")
    flags = (settled < 0.5).unsqueeze(-1).expand_as(level).flatten().tolist()
    yield from ((place, verdict) for place, flag in zip(part.places, flags, strict=True) if flag)


def listed(verdicts: dict[int, Verdict], names: Sequence[Any]) -> list[str]:
    """A line for each of the commonest verdicts, with the first few signals that it is for."""
    groups: dict[Verdict, list[str]] = {}
    for place in sorted(verdicts):
        groups.setdefault(verdicts[place], []).append(repr(names[place]))
    lines = []
    for verdict, group in sorted(groups.items(), key=lambda item: -len(item[1]))[:_LISTED]:
        more = f" and {len(group) - _LISTED:,} more" if len(group) > _LISTED else ""
        lines.append(f"{', '.join(group[:_LISTED])}{more} ({verdict.status}): {verdict.reason}")
    return lines
