"""One call that scales, chooses, searches and reports. docs/architecture.md follows a call through it."""

from .call import recover
from .result import Recovery

__all__ = ["Recovery", "recover"]
