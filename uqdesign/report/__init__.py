"""Plots, and the report as a page or a workbook."""

from uqdesign.report._plot import plot
from uqdesign.report._writing import write_report

__all__ = ["plot", "write_report"]
