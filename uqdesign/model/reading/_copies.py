"""Finds where the number of an uncertain parameter was copied, so that it will not vary there.

Pyomo keeps the rules and initialisers that this looks at, though privately. Without them there is
just no warning.
"""

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from pyomo.core import Param, value
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from uqdesign.errors import ModelError
from uqdesign.model.reading._components import Named, blocks_above, everywhere, kind_of
from uqdesign.support import listing, warn

# Where Pyomo keeps the rule that gives each kind of component its expression, value or bounds.
_RULE_ATTRIBUTES = {
    "Constraint": "_rule",
    "Expression": "_rule",
    "Objective": "_rule",
    "Param": "_rule",
    "Var": "_rule_bounds",
}


def check_copied_values(model: Any, uncertain: Named) -> None:
    """Warn where an uncertain parameter's value was copied, or raise if into a Piecewise."""
    names = {id(component): name for name, component in uncertain}
    parents = {id(c.parent_component()): c.parent_component() for _, c in uncertain}
    local_names = {parent.local_name for parent in parents.values()}

    def sources(expressions: Iterable[Any]) -> str:
        """Return a listing of the uncertain parameters that these expressions use."""
        used = set()
        for expression in expressions:
            for leaf in _leaves(expression):
                if id(leaf) in names:
                    used.add(names[id(leaf)])
        return listing(sorted(used))

    for component in everywhere(model):
        if id(component) in parents:
            continue
        kind = kind_of(component)
        name = component.name
        is_piecewise = hasattr(component, "_f_rule")
        if kind == "Param":
            found = sources(_initial(component, "_rule", local_names))
        elif kind == "Var":
            found = sources(_initial(component, "_rule_init", local_names))
        elif is_piecewise:
            found = sources(_breakpoints(component))
        else:
            found = ""

        if found and kind == "Param":
            warn(
                f"The Param {name!r} was initialised from the uncertain {found}, but keeps that "
                "one value and will not vary with it. If it should, make it an Expression."
            )
        elif found and kind == "Var":
            warn(
                f"The Var {name!r} is fixed at a value taken from the uncertain {found}, and will "
                "not vary with it. If it should, unfix it and add an equation."
            )
        elif found and is_piecewise:
            raise ModelError(
                f"The Piecewise {name!r} depends on the uncertain {found}, but Pyomo copies its "
                "breakpoints as plain numbers. Keep the curve certain, and apply the parameter to "
                "it in a constraint of its own."
            )
        elif lost := _read_and_lost(component, parents, local_names):
            warn(
                f"The rule of {name!r} seems to take value(...) of the uncertain {listing(lost)}. "
                "That copies one number, which will not vary. Use the parameter itself."
            )


def _leaves(expression: Any) -> list[Any]:
    """Return the mutable parameters and the variables in an expression. A number has none."""
    if not hasattr(expression, "is_expression_type"):
        return []
    return [*identify_mutable_parameters(expression), *identify_variables(expression)]


def _mentioned(rule: Any) -> set[str]:
    """The names that a rule's code uses, in its comprehensions too."""
    function = getattr(rule, "_fcn", rule)
    waiting = [getattr(function, "__code__", None)]
    found: set[str] = set()
    for code in waiting:
        found |= set(getattr(code, "co_names", ()))
        waiting += [inner for inner in getattr(code, "co_consts", ()) if hasattr(inner, "co_names")]
    return found


def _initial(component: Any, attribute: str, local_names: set[str]) -> Iterator[Any]:
    """Yield what the initialiser in this attribute gives for each Param member or fixed Var.

    A Var is passed over if it has since been fixed at another value.
    """
    initialiser = getattr(component, attribute, None)
    if initialiser is None:
        return
    # A rule of the user's is called again only if it mentions an uncertain parameter.
    if hasattr(initialiser, "_fcn") and local_names.isdisjoint(_mentioned(initialiser)):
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
    """Yield both coordinates of a Piecewise's breakpoints, as the user gave them."""
    rule = piecewise._f_rule
    block = piecewise.parent_block()
    for index in piecewise:
        points = piecewise._domain_points.get(index) or piecewise._domain_points.get(None, ())
        yield from points
        if callable(rule):
            with contextlib.suppress(Exception):
                yield from [rule(block, *_as_arguments(index), value(x)) for x in points]
        elif isinstance(rule, dict):
            yield from rule[index]
        else:
            yield from rule


def _as_arguments(index: Hashable) -> tuple[Hashable, ...]:
    """Return an index as the arguments that Pyomo passes to a rule."""
    if index is None:
        return ()
    return index if isinstance(index, tuple) else (index,)


def _read_and_lost(component: Any, parents: dict[int, Any], local_names: set[str]) -> list[str]:
    """Return the uncertain parameters of which a component's rule seems to take value(...).

    They are those that the rule's code names along with `value`, and that its result does not use.
    """
    # Any other kind of component has a rule only if it is a Piecewise.
    attribute = _RULE_ATTRIBUTES.get(kind_of(component), "_f_rule")
    rule = getattr(component, attribute, None)
    mentioned = _mentioned(getattr(rule, "_initializer", rule))
    if "value" not in mentioned or mentioned.isdisjoint(local_names):
        return []
    suspects = {}
    for block in blocks_above(component):
        for name in mentioned & local_names:
            candidate = block.component(name)
            if id(candidate) in parents:
                suspects[id(candidate)] = candidate.name
    if not suspects:
        return []
    for member in component.values():
        if kind_of(component) == "Var":
            parts = [member.lower, member.upper]
        else:
            parts = [getattr(member, "expr", None)]
        for part in parts:
            for leaf in _leaves(part):
                suspects.pop(id(leaf.parent_component()), None)
    return list(suspects.values())
