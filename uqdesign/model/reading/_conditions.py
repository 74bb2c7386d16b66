"""The conditions of a chance: the model's constraints, or comparisons written as strings."""

import contextlib
import math
import re
from typing import Any, NamedTuple

from pyomo.core import Constraint

from uqdesign.errors import ModelError
from uqdesign.model.reading._components import in_a_disjunct, lookup, output_members
from uqdesign.support import suggestion

# The group makes `split` keep each relation, between the two sides that it compares.
_RELATION = re.compile(r"(<=|>=|==|≤|≥|<|>)")


class Comparison(NamedTuple):
    """smaller ≤ larger or, if `strict`, smaller < larger. Each is a number or an output's name."""

    name: str
    smaller: str | float
    larger: str | float
    strict: bool


def constraints_in(model: Any, text: str) -> list[Any]:
    """Return the constraints that a condition names, or an empty list if it is a comparison."""
    component = lookup(model, text)
    if getattr(component, "ctype", None) is Constraint:
        members = list(component.values()) if component.is_indexed() else [component]
        if not members or any(map(in_a_disjunct, members)):
            raise ModelError(f"The condition {text!r} is empty, or is a constraint in a disjunct.")
        return members
    if not _RELATION.search(text):
        known = [c.getname(True, relative_to=model) for c in model.component_objects(Constraint)]
        raise ModelError(
            f"The condition {text!r} is neither a constraint of the model nor a comparison such "
            f"as 'xA >= 0.9'. {suggestion(text, known)}"
        )
    return []


def comparisons_in(model: Any, text: str) -> list[Comparison]:
    """Return the scalar comparisons in a condition, or an empty list if it names a constraint.

    A chain such as "0 <= x <= 1" gives one for each link, and an indexed output one for each
    member.
    """
    if constraints_in(model, text):
        return []
    if "=<" in text or "=>" in text:
        raise ModelError(f"In the condition {text!r}, write <= or >=, with the = sign last.")
    parts = [part.strip() for part in _RELATION.split(text)]
    sides = [_operands(model, part, text) for part in parts[::2]]
    relations = parts[1::2]
    found = []
    for left, relation, right in zip(sides, relations, sides[1:], strict=False):
        both_numbers = {type(left[0]), type(right[0])} == {float}
        if relation == "==" or both_numbers:
            raise ModelError(f"The condition {text!r} must bound an output with <= or >=.")
        if min(len(left), len(right)) > 1 and len(left) != len(right):
            raise ModelError(f"The condition {text!r} compares outputs of different lengths.")
        for k in range(max(len(left), len(right))):
            # A side with a single member is compared with every member of the other.
            a = left[k % len(left)]
            b = right[k % len(right)]
            name = f"{_written(a)} {relation} {_written(b)}"
            strict = relation in ("<", ">")
            if relation in ("<", "<=", "≤"):
                found.append(Comparison(name, smaller=a, larger=b, strict=strict))
            else:
                found.append(Comparison(name, smaller=b, larger=a, strict=strict))
    return found


def _written(operand: str | float) -> str:
    return f"{operand:.12g}" if isinstance(operand, float) else operand


def _operands(model: Any, part: str, text: str) -> list[str | float]:
    """Return one side of a comparison: a number, or the names of an output's members."""
    with contextlib.suppress(ValueError):
        if math.isfinite(float(part)):
            return [float(part)]
    try:
        return [name for name, _ in output_members(model, part)]
    except ModelError as error:
        raise ModelError(
            f"In the condition {text!r}, each side must be a number or one name. {error} Add a "
            "formula to the model as an Expression."
        ) from None
