"""What the user's model declares about the values of its uncertain parameters."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Var

from uqdesign.model._point import PointModel, Values, Variable
from uqdesign.support import Array, listing

# Relative: round-off in a table or a quantile.
_SLACK = 1e-9


def declared_domains(uncertain: Sequence[tuple[str, Any]]) -> list[Variable]:
    found, by_domain = [], {}
    for name, component in uncertain:
        is_variable = component.ctype is Var
        domain = component.domain if is_variable else component.parent_component().domain
        if id(domain) not in by_domain:
            try:
                by_domain[id(domain)] = domain.get_interval()
            except (AttributeError, TypeError):  # Such as Any.
                by_domain[id(domain)] = None, None, None
        low, high, step = by_domain[id(domain)]
        low, high = component.bounds if is_variable else (low, high)
        if all(end is None or isinstance(end, numbers.Real) for end in (low, high)):
            ends = -math.inf if low is None else low, math.inf if high is None else high
            if (integer := step == 1 and float(low or 0).is_integer()) or np.isfinite(ends).any():
                found.append(Variable(name, *ends, integer=integer))
    return found


def outside_domains(model: PointModel, values: Values, weights: Array, allowed: float = 0.0) -> str:
    """A sentence on the parameters that leave their domain with more than this probability."""
    found = []
    for domain in model.domains:
        x = values[domain.name]
        slack = _SLACK * np.maximum(np.abs(x), 1e-3)
        outside = (x < domain.lower - slack) | (x > domain.upper + slack)
        outside |= domain.integer & (np.abs(x - np.round(x)) > slack)
        if (share := float(weights @ outside)) > allowed:
            found.append((share, domain))
    if not found:
        return ""
    share, worst = max(found, key=lambda pair: pair[0])
    others = [domain.name for _, domain in found if domain is not worst]
    return (
        f"The model declares {worst.name!r} {'as an integer ' * worst.integer}within "
        f"{worst.lower:g} to {worst.upper:g}, but {100 * share:.2g} % of its values lie outside "
        f"that, and are used as they are.{f' So do some of {listing(others, 3)}.' * bool(others)}"
    )
