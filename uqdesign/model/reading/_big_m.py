"""Big Ms that follow the uncertain parameters, and so hold at any value of them.

Pyomo would take each M at the nominal values. It gets a symbol in its place, which the reader then
fills in. Saved solutions record rows with a constant M, over eight standard deviations of each
parameter, so a setting can bring that one back.
"""

import math
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, ConstraintList, Suffix, Var, VarList
from pyomo.core.expr import identify_variables, replace_expressions

from uqdesign.model.reading._components import Named, blocks_above, in_a_disjunct

# A "side" is an index into a pair of bounds, (lower, upper).
_LOWER = 0
_UPPER = 1


class BigM(NamedTuple):
    """The big M of one side of a constraint in a disjunct.

    `symbol` stands for how far `body` can lie past `bound`: below it on side 0, and above it on
    side 1. `constant` is the M that saved solutions record.
    """

    symbol: Any
    side: int
    body: Any
    bound: float
    constant: float
    constraint: str


class Widening:
    """Prepares a copy of a model for Pyomo's big-M transformation.

    Each uncertain parameter is replaced by a variable that spans its range, so that Pyomo does not
    take it for a constant. A bound that depends on such a parameter becomes a constraint, and the
    bound itself is widened to cover the whole range.
    """

    def __init__(self, model: Any, uncertain: Named, ranges: list[tuple[float, float]]) -> None:
        from pyomo.gdp import Disjunct

        constraints = list(model.component_data_objects(Constraint, descend_into=(Block, Disjunct)))
        variables = list(model.component_data_objects(Var, descend_into=(Block, Disjunct)))
        self._extra = Block(concrete=True)
        model.add_component("_uqdesign", self._extra)
        self._extra.parameter = VarList()
        self._extra.bound = ConstraintList()
        self._extra.big_m = VarList()
        self.stand_ins: Named = []
        """Variables that took the place of the uncertain parameters."""
        self.moving_bounds: dict[int, dict[int, Any]] = {}
        """By a variable's id, and then by side: a bound that depends on those parameters."""
        self.bound_names: dict[int, str] = {}
        """By its id, a name for each constraint that holds such a bound."""
        self.big_ms: list[BigM] = []
        swap = {}
        for (name, component), bounds in zip(uncertain, ranges, strict=True):
            stand_in = self._extra.parameter.add()
            swap[id(component)] = stand_in
            stand_in.bounds = bounds
            self.stand_ins.append((name, stand_in))
        self._constraints = [constraint for constraint in constraints if constraint.active]
        for constraint in self._constraints:
            constraint.set_value(replace_expressions(constraint.expr, swap))
        for variable in variables:
            if not variable.fixed:
                self._widen_bounds(variable, swap)

    def _widen_bounds(self, variable: Any, swap: dict[int, Any]) -> None:
        """Turn each bound that depends on the uncertain parameters into a constraint."""
        for side, attribute in ((_LOWER, "lower"), (_UPPER, "upper")):
            bound = replace_expressions(getattr(variable, attribute), swap)
            if type(bound) in native_types or not bound.is_potentially_variable():
                continue
            row = self._extra.bound.add(variable <= bound if side == _UPPER else bound <= variable)
            self.bound_names[id(row)] = f"{attribute} bound of {variable.name}"
            self.moving_bounds.setdefault(id(variable), {})[side] = bound
            widest = _widest(bound, side)
            setattr(variable, attribute, widest if math.isfinite(widest) else None)

    def symbols(self) -> ComponentMap:
        """Return the `bigM` argument of Pyomo's transformation, and record its symbols in `big_ms`.

        It has a pair of symbols for each constraint in a disjunct that the parameters can move,
        unless the user has stated its M.
        """
        moving = {id(stand_in) for _, stand_in in self.stand_ins} | set(self.moving_bounds)
        given = ComponentMap()
        for constraint in self._constraints:
            if not in_a_disjunct(constraint) or _has_a_stated_m(constraint):
                continue
            if not any(id(variable) in moving for variable in identify_variables(constraint.expr)):
                continue
            pair: list[Any] = [None, None]
            for side, bound in ((_LOWER, constraint.lb), (_UPPER, constraint.ub)):
                if bound is None:
                    continue
                symbol = self._extra.big_m.add()
                body = constraint.body
                constant = _widest(body, side) - bound
                self.big_ms.append(BigM(symbol, side, body, bound, constant, constraint.name))
                pair[side] = symbol
            given[constraint] = tuple(pair)
        return given


def _widest(expression: Any, side: int) -> float:
    """Return the expression's bound on this side, by Pyomo's interval arithmetic, or infinity."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    try:
        found = compute_bounds_on_expr(expression)[side]
    except (ArithmeticError, PyomoException, ValueError):
        found = None
    if found is None:
        return math.inf if side == _UPPER else -math.inf
    return float(found)


def _has_a_stated_m(constraint: Any) -> bool:
    """Whether a `BigM` suffix gives the constraint's M."""
    # The key None is a suffix's default for its whole block.
    keys = (constraint, constraint.parent_component(), None)
    for block in blocks_above(constraint):
        suffix = block.component("BigM")
        if suffix is not None and suffix.ctype is Suffix and any(key in suffix for key in keys):
            return True
    return False
