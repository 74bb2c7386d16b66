"""What the user's model declares about the values of its uncertain parameters."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Var

from uqdesign.model._point import PointModel, Values, Variable
from uqdesign.support import Array, listing

# A value may lie outside its domain by this share of itself, for round-off in a table or quantile.
_RELATIVE_TOLERANCE = 1e-9
# A value smaller than this gets the tolerance of one this large, so that zero has some too.
_LEAST_MAGNITUDE = 1e-3


def declared_domains(uncertain: Sequence[tuple[str, Any]]) -> list[Variable]:
    """Return a `Variable` for each uncertain parameter that is declared bounded or an integer."""
    restricted = []
    interval_by_domain = {}
    for name, component in uncertain:
        is_variable = component.ctype is Var
        domain = component.domain if is_variable else component.parent_component().domain
        if id(domain) not in interval_by_domain:
            try:
                interval_by_domain[id(domain)] = domain.get_interval()
            except (AttributeError, TypeError):  # Pyomo's domain `Any`, for one, has no interval.
                interval_by_domain[id(domain)] = None, None, None
        low, high, step = interval_by_domain[id(domain)]
        if is_variable:
            low, high = component.bounds
        if not all(end is None or isinstance(end, numbers.Real) for end in (low, high)):
            continue
        lower = -math.inf if low is None else low
        upper = math.inf if high is None else high
        integer = step == 1 and float(low or 0).is_integer()
        if integer or np.isfinite((lower, upper)).any():
            restricted.append(Variable(name, lower, upper, integer=integer))
    return restricted


def outside_domains(model: PointModel, values: Values, weights: Array, allowed: float = 0.0) -> str:
    """Return a warning about the parameters that leave their domain, or "" if none does.

    A parameter counts if the points at which it is outside weigh more than `allowed` in all.
    """
    offenders = []
    for domain in model.domains:
        x = values[domain.name]
        tolerance = _RELATIVE_TOLERANCE * np.maximum(np.abs(x), _LEAST_MAGNITUDE)
        outside = (x < domain.lower - tolerance) | (x > domain.upper + tolerance)
        if domain.integer:
            outside |= np.abs(x - np.round(x)) > tolerance
        share = float(weights @ outside)
        if share > allowed:
            offenders.append((share, domain))
    if not offenders:
        return ""
    share, worst = max(offenders, key=lambda pair: pair[0])
    declared = "as an integer within" if worst.integer else "within"
    message = (
        f"The model declares {worst.name!r} {declared} {worst.lower:g} to {worst.upper:g}, but "
        f"{100 * share:.2g} % of its values lie outside that, and are used as they are."
    )
    others = [domain.name for _, domain in offenders if domain is not worst]
    if others:
        message += f" So do some of {listing(others, 3)}."
    return message
