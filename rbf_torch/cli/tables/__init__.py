"""Tables as people save them: bytes → text → rows → a header and its data → numbers."""

from .reading import read_table
from .table import ReadOptions, Table
from .writing import TABLE_SUFFIXES, check_table_output, write_table

__all__ = ["TABLE_SUFFIXES", "ReadOptions", "Table", "check_table_output", "read_table", "write_table"]
