"""Users' tables: CSV and xlsx files, and DataFrames."""

from uqdesign.tables._table import read_table

__all__ = ["read_table"]
