"""The fitted pieces of a batch, and how each signal fared."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..repeatable import summed
from ..windows import Windows
from .ensemble import Ensemble

_LISTED = 5


@dataclass(frozen=True)
class Verdict:
    status: str = "ok"  # or "unconverged", "constant", "empty" or "failed"
    reason: str = ""

    @property
    def recovered(self) -> bool:
        return self.status not in ("empty", "failed")


@dataclass(frozen=True)
class Part:
    """Signals that were fitted together: the ensemble's B problems of S members each."""

    windows: Windows
    ensemble: Ensemble
    places: tuple[int, ...]  # in the whole batch, of the B * S signals

    def single(self, index: int) -> Ensemble:
        """The ensemble of the signal at `places[index]` alone."""
        problem, member = divmod(index, self.ensemble.signals.y.shape[1])
        return self.ensemble.problems(slice(problem, problem + 1)).members(slice(member, member + 1))

    def to(self, device: torch.device) -> Part:
        return replace(self, windows=self.windows.to(device), ensemble=self.ensemble.to(device))

    def unconverged(self) -> Iterator[tuple[int, Verdict]]:
        """The signals that owe most of their prediction to fits that ran out of steps."""
        level = self.ensemble.scaling.level
        settled = torch.zeros_like(level[:, 0])
        for each in self.ensemble.components:
            settled += summed(each.probability * each.converged, each.signal, len(settled))
        verdict = Verdict("unconverged", "The optimiser ran out of steps; a better fit may exist.")
        flags = (settled < 0.5).unsqueeze(-1).expand_as(level).flatten().tolist()
        yield from ((place, verdict) for place, flag in zip(self.places, flags, strict=True) if flag)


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
