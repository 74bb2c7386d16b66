"""Users' tables: CSV and xlsx files, and DataFrames."""

from uqdesign.tables._clock import Clock, clock_of
from uqdesign.tables._table import Reading, Table, TableSource, read_table

__all__ = ["Clock", "Reading", "Table", "TableSource", "clock_of", "read_table"]
