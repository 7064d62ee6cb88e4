"""Tables in and out: from a file as people save it to a `Table`, and from a signal to CSV."""

from gpmm_torch.io.tables.reader import read_table
from gpmm_torch.io.tables.table import Table

__all__ = ["Table", "read_table"]
