"""The suffixes that change a model's meaning. Any other only advises a solver, or hears from it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.core import Suffix

from uqdesign.errors import ModelError
from uqdesign.model.reading._components import everywhere, in_a_disjunct

# In the AMPL solver library, BARON and the commercial solvers, these relax or add constraints.
_REFUSED = {"relax", "sos", "sosref", "lbpen", "ubpen", "rhspen", "RELAXATION_ONLY_EQUATIONS"}


def refuse_unread_suffixes(model: Any) -> None:
    for suffix in everywhere(model, Suffix):
        in_force = suffix.export_enabled() and any(suffix.values())
        conditional = suffix.local_name == "sosno" and in_a_disjunct(suffix)
        if in_force and (suffix.local_name in _REFUSED or conditional):
            raise ModelError(
                f"The Suffix {suffix.name!r} changes what some solvers solve, and is not "
                "supported. State it with domains and constraints, or deactivate it."
            )


def stated_scaling(model: Any) -> dict[int, float]:
    """Magnitudes by id, from `scaling_factor`. The outermost block has the last word."""
    return {
        id(component): 1 / abs(float(factor))
        for component, factor in _entries(model, "scaling_factor")
        if factor and math.isfinite(factor)
    }


def sets_in_suffixes(model: Any) -> Iterator[tuple[str, int, list[Any]]]:
    """The name, level and members of each special ordered set in `sosno` and `ref`."""
    weights = {id(variable): weight for variable, weight in _entries(model, "ref", True)}
    sets = defaultdict(list)
    for variable, number in {id(v): (v, n) for v, n in _entries(model, "sosno", True)}.values():
        sets[number].append(variable)
    for number, members in sets.items():
        if number < 0 and len({weights.get(id(variable), 0) for variable in members}) < len(
            members
        ):
            raise ModelError(
                f"The SOS2 set with sosno {number} needs a different value in the Suffix 'ref' for "
                "each of its variables, to put them in order."
            )
        if number:
            ordered = sorted(members, key=lambda variable: weights.get(id(variable), 0))
            yield f"sosno {number}", 1 if number > 0 else 2, ordered


def _entries(model: Any, name: str, exported: bool = False) -> Iterator[tuple[Any, Any]]:
    for suffix in reversed(list(model.component_objects(Suffix, active=True))):
        if suffix.local_name == name and (suffix.export_enabled() or not exported):
            yield from suffix.items()
