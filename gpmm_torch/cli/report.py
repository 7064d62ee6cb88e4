"""What a command tells the user: as text while it works, and as one JSON document at the end."""

import json
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gpmm_torch.io.tables.source import quote

Say = Callable[[str], None]
_MOST_DESCRIBED = 4


class Report:
    def __init__(self, say: Say, quiet: bool) -> None:
        self.say, self.quiet = say, quiet
        self.facts: dict[str, Any] = {"warnings": []}

    def tell(self, text: str, **facts: Any) -> None:
        self.facts |= facts
        if not self.quiet:
            self.say(text)

    def warn(self, *messages: object) -> None:
        for message in map(str, messages):
            if re.match(r"Glyph \d+ .*missing from", message):  # matplotlib says it for every letter.
                message = "the plot's font lacks some letters of the names. Set font.family in matplotlibrc."
            if message not in self.facts["warnings"]:
                self.facts["warnings"].append(message)
                self.say(f"gpmm: warning: {message}")

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: self.warn(message)
            yield

    def findings(self, result: Any, name: str | None = None) -> None:
        summary = result.summary()
        text = textwrap.indent(str(replace(summary, warnings=())), "  ")
        self.tell(f"Found{f' in {quote(name)}' if name else ''}:\n{text}", found=summary.to_dict())
        self.warn(*(f"{quote(name)}: {warning}" if name else warning for warning in summary.warnings))

    def batch_findings(self, result: Any, *, in_full: bool) -> None:
        """A series' own summary takes a solve, so in a large batch it is made only `in_full`."""
        found = []
        for member in result:
            found.append({"series": member.name, "status": member.status, "reason": member.reason})
            if member.status in ("empty", "failed"):
                continue
            if len(result) <= _MOST_DESCRIBED:
                self.findings(member, member.name)
            if in_full:
                found[-1] |= member.summary().to_dict()
        self.tell(result.summary(), found=found)

    def to_json(self) -> str:
        return json.dumps(_finite(self.facts), indent=2) + "\n"


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
