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


class BigM(NamedTuple):
    """`symbol` stands for how far `body` can lie past `bound`: below on side 0, above on side 1."""

    symbol: Any
    side: int
    body: Any
    bound: float
    constant: float
    constraint: str


class Widening:
    """Prepares a copy of a model for Pyomo's big-M transformation."""

    def __init__(self, model: Any, uncertain: Named, ranges: list[tuple[float, float]]) -> None:
        from pyomo.gdp import Disjunct

        constraints, variables = (
            list(model.component_data_objects(kind, descend_into=(Block, Disjunct)))
            for kind in (Constraint, Var)
        )
        self._extra = extra = Block(concrete=True)
        model.add_component("_uqdesign", extra)
        extra.parameter, extra.bound, extra.big_m = VarList(), ConstraintList(), VarList()
        self.stand_ins: Named = []
        """Variables that took the place of the uncertain parameters."""
        self.moving_bounds: dict[int, dict[int, Any]] = {}
        """By a variable's id, and then by side: a bound that depends on those parameters."""
        self.big_ms: list[BigM] = []
        swap = {}
        for (name, component), bounds in zip(uncertain, ranges, strict=True):
            stand_in = swap[id(component)] = extra.parameter.add()
            stand_in.bounds = bounds
            self.stand_ins.append((name, stand_in))
        self._constraints = [constraint for constraint in constraints if constraint.active]
        for constraint in self._constraints:
            constraint.set_value(replace_expressions(constraint.expr, swap))
        for variable in variables:
            for side, attribute in enumerate(("lower", "upper") * (not variable.fixed)):
                bound = replace_expressions(getattr(variable, attribute), swap)
                if type(bound) not in native_types and bound.is_potentially_variable():
                    extra.bound.add(variable <= bound if side else bound <= variable)
                    self.moving_bounds.setdefault(id(variable), {})[side] = bound
                    widest = _widest(bound, side)
                    setattr(variable, attribute, widest if math.isfinite(widest) else None)

    def symbols(self) -> ComponentMap:
        """The `bigM` argument: for each constraint in a disjunct that the parameters can move."""
        moving, given = {id(v) for _, v in self.stand_ins} | set(self.moving_bounds), ComponentMap()
        for constraint in filter(in_a_disjunct, self._constraints):
            if _has_its_own(constraint) or moving.isdisjoint(
                map(id, identify_variables(constraint.expr))
            ):
                continue
            pair: list[Any] = [None, None]
            for side, bound in enumerate((constraint.lb, constraint.ub)):
                if bound is not None:
                    pair[side], body = self._extra.big_m.add(), constraint.body
                    constant = _widest(body, side) - bound
                    self.big_ms.append(
                        BigM(pair[side], side, body, bound, constant, constraint.name)
                    )
            given[constraint] = tuple(pair)
        return given


def _widest(expression: Any, side: int) -> float:
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    try:
        found = compute_bounds_on_expr(expression)[side]
    except (ArithmeticError, PyomoException, ValueError):
        found = None
    return (-math.inf, math.inf)[side] if found is None else float(found)


def _has_its_own(constraint: Any) -> bool:
    """Whether a `BigM` suffix gives its M."""
    blocks = list(blocks_above(constraint))
    suffixes = [
        s for block in blocks if (s := block.component("BigM")) is not None and s.ctype is Suffix
    ]
    return any(
        key in suffix
        for suffix in suffixes
        for key in (constraint, constraint.parent_component(), None)
    )
