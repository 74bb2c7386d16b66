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
    """Return the sizes that `scaling_factor` suffixes state, by the component's id.

    Where several blocks state one, the outermost has the last word.
    """
    return {
        id(component): 1 / abs(float(factor))
        for component, factor in _entries(model, "scaling_factor")
        if factor and math.isfinite(factor)
    }


def sets_in_suffixes(model: Any) -> Iterator[tuple[str, int, list[Any]]]:
    """Yield the name, level and members of each special ordered set in `sosno` and `ref`.

    This is AMPL's convention: `sosno` numbers a variable's set, positive for SOS1 and negative for
    SOS2, and `ref` is the weight that orders it.
    """
    weights = {id(variable): weight for variable, weight in _entries(model, "ref", exported=True)}

    def weight_of(variable: Any) -> float:
        return weights.get(id(variable), 0)

    # A variable with several entries keeps the last.
    memberships = {}
    for variable, number in _entries(model, "sosno", exported=True):
        memberships[id(variable)] = variable, number
    sets = defaultdict(list)
    for variable, number in memberships.values():
        sets[number].append(variable)
    for number, members in sets.items():
        if number < 0 and len(set(map(weight_of, members))) < len(members):
            raise ModelError(
                f"The SOS2 set with sosno {number} needs a different value in the Suffix 'ref' for "
                "each of its variables, to put them in order."
            )
        if number:
            level = 1 if number > 0 else 2
            yield f"sosno {number}", level, sorted(members, key=weight_of)


def _entries(model: Any, name: str, exported: bool = False) -> Iterator[tuple[Any, Any]]:
    """Yield the components and values in all suffixes of this name, the outermost block's last.

    With `exported`, only suffixes that would be sent to a solver count.
    """
    for suffix in reversed(list(model.component_objects(Suffix, active=True))):
        if suffix.local_name == name and (suffix.export_enabled() or not exported):
            yield from suffix.items()
