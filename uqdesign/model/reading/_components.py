"""Finds what the user named in their model, or says why it will not do."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, BooleanVar, ComponentUID, Expression, Objective, Param, Var
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from uqdesign.errors import ModelError
from uqdesign.support import listing, suggestion

# Pyomo components, each with the name by which the user knows it.
Named = list[tuple[str, Any]]
# The kinds of component that have a value, and so can be an output or a signal.
_VALUED = (Var, Expression, Objective, Param)


def kind_of(component: Any) -> str:
    return component.ctype.__name__


def uncertain_parameter(model: Any, name: str) -> Any:
    """Return the mutable Param or fixed Var of this name, or raise a ModelError."""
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
    component = _find(model, name, "design variable", (Var,))
    for label, member in _members(model, name, component):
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
    """Return the scalar components that one entry of `outputs` stands for."""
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
    """Return the continuous variables that one key of `controls` stands for."""
    name = _name_of(model, entry, "controls")
    component = _find(model, name, "control", (Var,))
    members = list(_members(model, name, component))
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
    """Return the scalar components that one of a control's signals stands for."""
    name = _name_of(model, entry, "A control's list of signals")
    component = _find(model, name, "signal", (Param, Var, Expression))
    members = list(_members(model, name, component))
    if any(getattr(member, "ctype", Param) not in _VALUED for _, member in members):
        raise ModelError(
            f"The signal {name!r} must be an uncertain parameter, a Var or an Expression."
        )
    return members


def single_output(model: Any, name: str) -> Any:
    """Return the output of this name, or raise a ModelError if it is not a single value."""
    output_members(model, name)
    return _single(model, name, model.find_component(name), "Give each member its own criterion")


def _name_of(model: Any, entry: Any, argument: str) -> str:
    """Return the name of an entry, which the user gave as a name, a slice or a component."""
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
    """Return the component of this name, or None."""
    try:
        return model.find_component(name)
    except Exception:  # Pyomo has no one error for a name that it cannot parse.
        return None


def _find(model: Any, name: str, role: str, kinds: tuple[type, ...]) -> Any:
    """Return the component of this name, or raise a ModelError that suggests one of these kinds."""
    component = lookup(model, name)
    if hasattr(component, "ctype"):
        return component
    parent_name = name.rpartition("[")[0]
    parent: Any = lookup(model, parent_name) if name.endswith("]") else None
    has_parent = hasattr(parent, "ctype")
    # A member of an immutable Param is a bare number. The caller needs the Param, to refuse it.
    if component is not None and role == "uncertain parameter" and has_parent:
        return parent
    if has_parent and parent.is_indexed():
        known = [label for label, _ in _members(model, parent_name, parent)]
    else:
        known = [c.getname(True, relative_to=model) for c in model.component_objects(kinds)]
    article = "an" if role[0] in "aeiou" else "a"
    raise ModelError(
        f"The model has no {name!r}, named as {article} {role}. {suggestion(name, known)}"
    )


def _members(model: Any, name: str, component: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the data of each scalar member of a component."""
    if not component.is_indexed():
        yield name, component
    elif component.parent_block() is not None:
        for index, member in component.items():
            yield name + index_repr(index), member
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
    """Yield the blocks that contain a component, from the innermost outwards."""
    block = component.parent_block()
    while block is not None:
        yield block
        block = block.parent_block()


def in_a_disjunct(component: Any) -> bool:
    return any(hasattr(block, "binary_indicator_var") for block in blocks_above(component))


def everywhere(model: Any, kind: Any = None) -> Iterator[Any]:
    """Return the active components of one kind, or of all kinds, with those in disjuncts."""
    # The class Disjunct is taken from the model, so that `pyomo.gdp` need not be imported.
    disjuncts = [c.ctype for c in model.component_objects(active=True) if kind_of(c) == "Disjunct"]
    return model.component_objects(kind, active=True, descend_into=(Block, *disjuncts[:1]))
