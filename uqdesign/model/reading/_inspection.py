"""Checks on the user's model as a whole."""

from typing import Any

from pyomo.core import Block, Constraint, Objective
from pyomo.core.base.block import BlockData

from uqdesign.errors import ModelError
from uqdesign.model.reading._components import everywhere, in_a_disjunct, kind_of
from uqdesign.model.reading._suffixes import refuse_unread_suffixes
from uqdesign.support import listing


def check_model(model: Any) -> None:
    """Raise a ModelError unless the model is concrete and discretised, with no second objective."""
    if not isinstance(model, BlockData):
        raise ModelError(f"model must be a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.is_constructed():
        raise ModelError(
            "The model is an AbstractModel, with no data yet. Pass model.create_instance(data)."
        )
    refuse_unread_suffixes(model)
    # The sets come first: where one is not discretised, that is the mistake to report.
    for component in sorted(everywhere(model), key=lambda c: kind_of(c) != "ContinuousSet"):
        if kind_of(component) in ("DerivativeVar", "Integral"):
            raise ModelError(
                f"The {kind_of(component)} {component.name!r} has not been discretised, so nothing "
                "defines it. Declare it before the discretisation, and outside any disjunct."
            )
        if kind_of(component) == "ContinuousSet" and not component.get_discretization_info():
            raise ModelError(
                f"The ContinuousSet {component.name!r} has not been discretised. First apply "
                "TransformationFactory('dae.collocation') or 'dae.finite_difference' to the model."
            )
    objectives = active_objectives(model)
    if len(objectives) > 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives: "
            f"{listing(o.name for o in objectives)}. Deactivate all but one. "
            "The others can still be outputs, under a loss or a limit."
        )


def active_objectives(model: Any) -> list[Any]:
    return list(model.component_data_objects(Objective, active=True, descend_into=Block))


def refuse_undiscretised(constraints: list[Any]) -> None:
    """Raise a ModelError if a constraint in a disjunct lacks some of the discretised times.

    Pyomo's discretisation passes over disjuncts. The constraints must belong to a copy of the
    user's model, because their rules may be run again.
    """
    in_disjuncts = [c for c in constraints if c.active and in_a_disjunct(c)]
    for parent in dict.fromkeys(c.parent_component() for c in in_disjuncts):
        if parent.rule is None or not _is_indexed_by_time(parent):
            continue
        missing = [index for index in parent.index_set() if index not in parent]
        if missing and not all(_skips(parent, index) for index in missing):
            raise ModelError(
                f"The constraint {parent.name!r} is missing at {len(missing)} points in time, "
                "since Pyomo does not discretise inside a Disjunct. Discretise the model first, "
                "and add the disjuncts' constraints afterwards."
            )


def _is_indexed_by_time(constraint: Any) -> bool:
    if not constraint.is_indexed():
        return False
    sets = constraint.index_set().subsets(expand_all_set_operators=False)
    return any(kind_of(each) == "ContinuousSet" for each in sets if each.parent_block())


def _skips(constraint: Any, index: Any) -> bool:
    """Whether the constraint's own rule leaves out this index."""
    try:
        found = constraint.rule(constraint.parent_block(), index)
    except Exception:
        return False
    return any(found is nothing for nothing in (Constraint.Skip, Constraint.Feasible))
