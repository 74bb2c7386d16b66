"""Designs for limits on a probability."""

from uqdesign.design.chances._rounds import ChanceDesign
from uqdesign.design.chances._tables import solve_on_table

__all__ = ["ChanceDesign", "solve_on_table"]
