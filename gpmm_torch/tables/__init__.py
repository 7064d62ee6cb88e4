"""Files in and out: from a table as people save it, to windows, to a table of the recovered signal."""

from gpmm_torch.tables.reader import read_table
from gpmm_torch.tables.table import Table

__all__ = ["Table", "read_table"]
