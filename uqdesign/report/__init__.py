"""Plots, and the HTML report."""

from uqdesign.report._page import write_report
from uqdesign.report._plot import plot

__all__ = ["plot", "write_report"]
