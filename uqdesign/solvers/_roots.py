"""Powers such as size**0.6, whose slope is infinite where nothing is built.

No Newton method converges there. Once a solve has failed, it is tried with such variables kept a
hair above zero, and those that end there are then put at zero itself.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from uqdesign.model import PointModel
from uqdesign.model.expressions import Program, arguments_of, operator_in
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Outcome

# Of the variable's size: just more than solvers relax a bound by.
_HAIR = 2e-8
# A variable that ends within this many hairs of zero is resting on its lifted bound.
_HAIRS_AT_ZERO = 2


def solved_off_zero(
    model: PointModel, sizes: Sizes, solve: Callable[[PointModel], Outcome]
) -> Outcome | None:
    """The optimum with those variables' bounds lifted. None if there is no such optimum."""
    hairs = _hairs(model, sizes)
    if not hairs:
        return None
    outcome = solve(off_zero(model, sizes))
    if not outcome.optimal:
        return None
    found = outcome.values
    zeroed = {
        n: np.where(found[n] < _HAIRS_AT_ZERO * hair, 0.0, found[n])[()]
        for n, hair in hairs.items()
    }
    return replace(outcome, values=found | zeroed)


def off_zero(model: PointModel, sizes: Sizes) -> PointModel:
    """The model with those variables' bounds lifted."""
    hairs = _hairs(model, sizes)
    first_stage, operating = (
        [replace(v, lower=hairs[v.name]) if v.name in hairs else v for v in variables]
        for variables in (model.first_stage, model.operating)
    )
    return model.copy(first_stage=first_stage, operating=operating)


def _hairs(model: PointModel, sizes: Sizes) -> dict[str, float]:
    under_roots = _under_roots(model)
    return {
        v.name: _HAIR * sizes.variables.get(v.name, v.size or 1.0)
        for v in model.variables
        if v.name in under_roots and v.lower == 0 < v.upper and not v.integer
    }


def _under_roots(model: PointModel) -> set[str]:
    """Return the names of the symbols under a square root or a fractional power."""
    graph = model.graph
    bases = []
    for index in graph.under([model.cost, *model.bodies]):
        term = graph.term(index)
        match operator_in(term), arguments_of(term):
            case "sqrt", [base]:
                bases.append(base)
            case "**", [base, float(power)] if power % 1:
                bases.append(base)
    return set(Program.of(graph, bases).symbols)
