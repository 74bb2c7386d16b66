"""Finds where the number of an uncertain parameter was copied, so that it will not vary there.

Pyomo keeps the rules and initialisers that this looks at, though privately. Without them there is
just no warning.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Param, value
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from uqdesign.errors import ModelError
from uqdesign.model.reading._components import Named, blocks_above, everywhere, kind_of
from uqdesign.support import listing, warn


def check_copied_values(model: Any, uncertain: Named) -> None:
    names = {id(component): name for name, component in uncertain}
    wholes = {id(c.parent_component()): c.parent_component() for _, c in uncertain}
    local_names = {whole.local_name for whole in wholes.values()}

    def sources(expressions: Iterable[Any]) -> str:
        leaves = (leaf for expression in expressions for leaf in _leaves(expression))
        return listing(sorted({names[id(leaf)] for leaf in leaves if id(leaf) in names}))

    for component in everywhere(model):
        kind, name = kind_of(component), component.name
        if id(component) in wholes:
            continue
        if kind == "Param" and (found := sources(_initial(component, "_rule", local_names))):
            warn(
                f"The Param {name!r} was initialised from the uncertain {found}, but keeps that "
                "one value and will not vary with it. If it should, make it an Expression."
            )
        elif kind == "Var" and (found := sources(_initial(component, "_rule_init", local_names))):
            warn(
                f"The Var {name!r} is fixed at a value taken from the uncertain {found}, and will "
                "not vary with it. If it should, unfix it and add an equation."
            )
        elif hasattr(component, "_f_rule") and (found := sources(_breakpoints(component))):
            raise ModelError(
                f"The Piecewise {name!r} depends on the uncertain {found}, but Pyomo copies its "
                "breakpoints as plain numbers. Keep the curve certain, and apply the parameter to "
                "it in a constraint of its own."
            )
        elif lost := _read_and_lost(component, wholes, local_names):
            warn(
                f"The rule of {name!r} seems to take value(...) of the uncertain {listing(lost)}. "
                "That copies one number, which will not vary. Use the parameter itself."
            )


def _leaves(expression: Any) -> list[Any]:
    if not hasattr(expression, "is_expression_type"):
        return []
    return [*identify_mutable_parameters(expression), *identify_variables(expression)]


def _mentioned(rule: Any) -> set[str]:
    """The names that a rule's code uses, in its comprehensions too."""
    waiting, found = [getattr(getattr(rule, "_fcn", rule), "__code__", None)], set()
    for code in waiting:
        found |= set(getattr(code, "co_names", ()))
        waiting += [inner for inner in getattr(code, "co_consts", ()) if hasattr(inner, "co_names")]
    return found


def _initial(component: Any, attribute: str, local_names: set[str]) -> Iterator[Any]:
    initialiser = getattr(component, attribute, None)
    # A rule of the user's is called again only if it mentions an uncertain parameter.
    if initialiser is None or (
        hasattr(initialiser, "_fcn") and local_names.isdisjoint(_mentioned(initialiser))
    ):
        return
    for index, member in component.items():
        if getattr(member, "fixed", True):
            try:
                initial = initialiser(component.parent_block(), index)
                if value(initial) == value(member) or component.ctype is Param:
                    yield initial
            except Exception:
                return


def _breakpoints(piecewise: Any) -> Iterator[Any]:
    rule, block = piecewise._f_rule, piecewise.parent_block()
    for index in piecewise:
        points = piecewise._domain_points.get(index) or piecewise._domain_points.get(None, ())
        yield from points
        if callable(rule):
            place = () if index is None else index if isinstance(index, tuple) else (index,)
            with contextlib.suppress(Exception):
                yield from [rule(block, *place, value(x)) for x in points]
        else:
            yield from rule[index] if isinstance(rule, dict) else rule


def _read_and_lost(component: Any, wholes: dict[int, Any], local_names: set[str]) -> list[str]:
    """The parameters that a rule with value(...) names, and that its result does not hold."""
    attributes = {
        "Constraint": "_rule",
        "Expression": "_rule",
        "Objective": "_rule",
        "Param": "_rule",
        "Var": "_rule_bounds",
    }
    rule = getattr(component, attributes.get(kind_of(component), "_f_rule"), None)
    mentioned = _mentioned(getattr(rule, "_initializer", rule))
    if "value" not in mentioned or mentioned.isdisjoint(local_names):
        return []
    near = [b.component(name) for b in blocks_above(component) for name in mentioned & local_names]
    suspects = {id(whole): whole.name for whole in near if id(whole) in wholes}
    for member in component.values() if suspects else ():
        parts = (
            [member.lower, member.upper]
            if kind_of(component) == "Var"
            else [getattr(member, "expr", None)]
        )
        for leaf in (leaf for part in parts for leaf in _leaves(part)):
            suspects.pop(id(leaf.parent_component()), None)
    return list(suspects.values())
