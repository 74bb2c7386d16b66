"""Finds what the user named in their model, or says why it will not do."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, BooleanVar, ComponentUID, Expression, Objective, Param, Var
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from uqdesign.errors import ModelError
from uqdesign.support import listing, suggestion

Named = list[tuple[str, Any]]
_VALUED = Var, Expression, Objective, Param


def kind_of(component: Any) -> str:
    return component.ctype.__name__


def uncertain_parameter(model: Any, name: str) -> Any:
    component = _find(model, name, "uncertain parameter", (Param, Var))
    if component.ctype is Param and not component.parent_component().mutable:
        raise ModelError(
            f"The uncertain parameter {name!r} is an immutable Param, which Pyomo copies into "
            "constraints as a plain number, so its uncertainty would be lost. Declare it with "
            "Param(..., mutable=True) or, in a model that you did not write, set "
            "Param.DefaultMutable = True before it is built."
        )
    component = _single(model, name, component, "Give each member its own distribution")
    if component.ctype is Var and not component.fixed:
        raise ModelError(
            f"The uncertain parameter {name!r} is a Var that is not fixed. Fix it at its nominal "
            "value with .fix(...), or make it a mutable Param."
        )
    if component.ctype not in (Param, Var):
        raise ModelError(
            f"The uncertain parameter {name!r} is a {kind_of(component)}. "
            "It must be a mutable Param or a fixed Var."
        )
    return component


def design_variables(model: Any, entry: Any) -> Named:
    """The variables that one entry of `design` stands for. A disjunct stands for its indicator."""
    name = _name_of(model, entry, "design")
    found: Named = []
    for label, member in _members(model, name, _find(model, name, "design variable", (Var,))):
        kind = kind_of(member)
        if kind == "Disjunction":
            found += [(d.getname(True, relative_to=model), d) for d in member.disjuncts]
        elif member.ctype in (Var, BooleanVar) or kind == "Disjunct":
            found.append((label, member))
        else:
            raise ModelError(
                f"The design variable {name!r} is a {kind}. It must be a Var or a Disjunction."
            )
    return found


def output_members(model: Any, entry: Any) -> Named:
    name = _name_of(model, entry, "outputs")
    component = _find(model, name, "output", (Var, Expression, Objective))
    members = list(_members(model, name, component))
    for _, member in members or [(name, component)]:
        # The member of an immutable Param is a bare number.
        if getattr(member, "ctype", Param) not in _VALUED:
            raise ModelError(
                f"The output {name!r} is a {kind_of(member)}. "
                "It must be a Var, an Expression or the Objective."
            )
    return members


def control_variables(model: Any, entry: Any) -> Named:
    name = _name_of(model, entry, "controls")
    members = list(_members(model, name, _find(model, name, "control", (Var,))))
    for label, member in members:
        if getattr(member, "ctype", Param) is not Var or not member.is_continuous():
            raise ModelError(
                f"The control {label!r} must be a continuous Var. To give an integer one value, "
                "name it in design."
            )
    if all(member.fixed for _, member in members):
        raise ModelError(f"The control {name!r} is fixed in the model. Unfix it to give it a law.")
    return members


def signal_members(model: Any, entry: Any) -> Named:
    name = _name_of(model, entry, "A control's list of signals")
    members = list(_members(model, name, _find(model, name, "signal", (Param, Var, Expression))))
    if any(getattr(member, "ctype", Param) not in _VALUED for _, member in members):
        raise ModelError(
            f"The signal {name!r} must be an uncertain parameter, a Var or an Expression."
        )
    return members


def single_output(model: Any, name: str) -> Any:
    output_members(model, name)
    return _single(model, name, model.find_component(name), "Give each member its own criterion")


def _name_of(model: Any, entry: Any, argument: str) -> str:
    if isinstance(entry, str):
        return entry
    if isinstance(entry, IndexedComponent_slice):
        return str(ComponentUID(entry))
    if not hasattr(entry, "parent_component"):
        raise ModelError(f"{argument} takes names or components of the model, not {entry}.")
    if entry.model() is not model.model():
        raise ModelError(f"{entry.name!r} in {argument} belongs to another model.")
    return entry.getname(fully_qualified=True, relative_to=model)


def lookup(model: Any, name: str) -> Any:
    try:
        return model.find_component(name)
    except Exception:  # Pyomo has no one error for a name that it cannot parse.
        return None


def _find(model: Any, name: str, role: str, kinds: tuple[type, ...]) -> Any:
    component = lookup(model, name)
    if hasattr(component, "ctype"):
        return component
    whole: Any = lookup(model, name.rpartition("[")[0]) if name.endswith("]") else None
    # A member of an immutable Param is a bare number.
    if component is not None and role == "uncertain parameter" and hasattr(whole, "ctype"):
        return whole
    if hasattr(whole, "ctype") and whole.is_indexed():
        known = [label for label, _ in _members(model, name.rpartition("[")[0], whole)]
    else:
        known = [c.getname(True, relative_to=model) for c in model.component_objects(kinds)]
    raise ModelError(f"The model has no {name!r}, named as {_a(role)}. {suggestion(name, known)}")


def _a(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def _members(model: Any, name: str, component: Any) -> Iterator[tuple[str, Any]]:
    if not component.is_indexed():
        yield name, component
    elif component.parent_block() is not None:
        yield from ((name + index_repr(index), member) for index, member in component.items())
    else:
        # Pyomo answers a name with wildcards with a loose collection of what it matches.
        for match in component.values():
            yield from _members(model, match.getname(True, relative_to=model), match)


def _single(model: Any, name: str, component: Any, advice: str) -> Any:
    members = list(_members(model, name, component))
    if len(members) != 1:
        raise ModelError(f"{name!r} is indexed. {advice}: {listing(n for n, _ in members)}.")
    return members[0][1]


def blocks_above(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component


def in_a_disjunct(component: Any) -> bool:
    return any(hasattr(block, "binary_indicator_var") for block in blocks_above(component))


def everywhere(model: Any, kind: Any = None) -> Iterator[Any]:
    """The active components of a kind, or of all, those in disjuncts too."""
    disjuncts = [c.ctype for c in model.component_objects(active=True) if kind_of(c) == "Disjunct"]
    return model.component_objects(kind, active=True, descend_into=(Block, *disjuncts[:1]))
