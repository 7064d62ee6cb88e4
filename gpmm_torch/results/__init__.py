"""What users hold: recoveries, their predictions and summaries, and the way back to a model.

`image` is imported only where there is one: it brings in much of SciPy.
"""

from .loading import load
from .several import BatchRecovery
from .single import Recovery

__all__ = ["BatchRecovery", "Recovery", "load"]
