"""One call that scales, chooses, searches and reports. docs/architecture.md follows a call through it."""

from .batch.result import BatchRecovery
from .call import recover
from .result import Recovery

__all__ = ["BatchRecovery", "Recovery", "recover"]
