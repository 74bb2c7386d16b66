"""Checks on the user's model as a whole."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Objective, Param
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from uqdesign.errors import ModelError
from uqdesign.model.reading._components import Named, kind_of
from uqdesign.support import listing, warn


def check_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"model must be a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.is_constructed():
        raise ModelError(
            "The model is an AbstractModel, with no data yet. Pass model.create_instance(data)."
        )
    for component in model.component_objects(active=True):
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


def warn_of_copied_values(model: Any, uncertain: Named) -> None:
    """Warn of `Param(initialize=2 * m.p)`, which keeps a number and does not follow `p`."""
    names = {id(component): name for name, component in uncertain}
    local_names = {component.parent_component().local_name for _, component in uncertain}
    for param in model.component_objects(Param):
        sources = {
            names[id(leaf)]
            for initial in _initial_expressions(param, local_names)
            for leaf in (*identify_mutable_parameters(initial), *identify_variables(initial))
            if id(leaf) in names
        }
        if sources and not any(c.parent_component() is param for _, c in uncertain):
            warn(
                f"The Param {param.name!r} was initialised from the uncertain "
                f"{listing(sorted(sources))}, but keeps that one value and will not vary with it. "
                "If it should, make it an Expression."
            )


def _initial_expressions(param: Any, local_names: set[str]) -> Iterator[Any]:
    # Pyomo keeps the initialiser, though privately: without it there is just no warning.
    initialiser = getattr(param, "_rule", None)
    if initialiser is None:
        return
    function = getattr(initialiser, "_fcn", None)
    # A rule of the user's is called again only if it mentions an uncertain parameter.
    mentioned = getattr(getattr(function, "__code__", None), "co_names", ())
    if function is not None and local_names.isdisjoint(mentioned):
        return
    for index in param:
        try:
            initial = initialiser(param.parent_block(), index)
        except Exception:
            return
        if hasattr(initial, "is_expression_type"):
            yield initial
