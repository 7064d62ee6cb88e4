"""What users hold: recoveries, their predictions and summaries, and the way back to a model."""

from .image import ImageRecovery
from .loading import load
from .several import BatchRecovery
from .single import Recovery

__all__ = ["BatchRecovery", "ImageRecovery", "Recovery", "load"]
