"""The units and the descriptions that a Pyomo model gives its names."""

import re
import sys
from typing import Any

import pandas as pd

from uqdesign.model.reading import lookup

# A longer description is cut, so that a table keeps to its line.
_LONGEST = 48
# More rows than this are never shown, and so need no labels.
_MOST_ROWS = 400


class Labels:
    def __init__(self, model: Any) -> None:
        """With no model, no name has a label."""
        self._model = model

    def unit(self, name: str) -> str:
        """Such as "m^3/s", since a Windows code page cannot print every superscript."""
        component = self._component(name)
        # A model that has units has imported pint.
        if component is None or "pint" not in sys.modules:
            return ""
        unit = component.get_units() if hasattr(component, "get_units") else _derived(component)
        text = "" if unit is None else str(unit).replace("dimensionless", "")
        return text.replace("**", "^").replace("*", "·")

    def description(self, name: str) -> str:
        component = self._component(name)
        text = " ".join(
            ((component is not None and component.parent_component().doc) or "").split()
        )
        return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1].rstrip()}…"

    def in_full(self, name: str) -> str:
        """As on an axis: "Tank volume, V (m^3)"."""
        text = ", ".join(filter(None, [self.description(name), name]))
        return f"{text} ({self.unit(name)})" if self.unit(name) else text

    def beside(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of names, with a column for whichever of their labels there are."""
        names = list(map(str, table.index[:_MOST_ROWS]))
        blank = [""] * (len(table) - len(names))
        found = {"unit": list(map(self.unit, names))}
        found["description"] = list(map(self.description, names))
        return table.assign(**{key: texts + blank for key, texts in found.items() if any(texts)})

    def _component(self, name: str) -> Any:
        """A name with a star stands for the indexed component."""
        if self._model is None:
            return None
        found = lookup(self._model, re.sub(r"\[[^\[\]]*\*[^\[\]]*\]$", "", name))
        return found if hasattr(found, "ctype") else None


def _derived(component: Any) -> Any:
    """The unit of an expression, if its constants have units too.

    Otherwise a cost such as 50·V would be said to be in cubic metres.
    """
    from pyomo.core.base.units_container import UnitsError, units
    from pyomo.core.expr import identify_mutable_parameters

    expression = getattr(component, "expr", None) if not component.is_indexed() else None
    if not hasattr(expression, "is_expression_type"):
        return None
    try:
        unit = units.get_units(expression)
    except (UnitsError, TypeError, ValueError):
        return None
    constants = identify_mutable_parameters(expression)
    has_units = any(
        each.parent_component().get_units() is not None if each.is_parameter_type() else True
        for each in constants
    )
    return unit if has_units else None
