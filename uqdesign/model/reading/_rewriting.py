"""Disjunctions, logic and arcs, turned into plain constraints by Pyomo on a copy of the model."""

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import (
    Block,
    BooleanVar,
    ComponentUID,
    Constraint,
    TransformationFactory,
)
from pyomo.core.expr import identify_variables

from uqdesign.errors import ModelError
from uqdesign.model.reading._big_m import Widening
from uqdesign.model.reading._components import Named, kind_of
from uqdesign.model.reading._inspection import refuse_undiscretised
from uqdesign.model.reading._sources import Source, Sources
from uqdesign.support import unlogged

# The kinds of component that Pyomo's transformations must turn into constraints first.
_REWRITTEN = {"Disjunction", "Disjunct", "LogicalConstraint", "Arc"}


class PlainModel:
    """A model of plain constraints: the user's own where it is one, and otherwise a copy."""

    def __init__(self, model: Any, uncertain: Named, ranges: list[tuple[float, float]]) -> None:
        self._original = model
        self.model = model
        self.widening: Widening | None = None
        self.sources: dict[int, Source] = {}
        """By its id, what each constraint that was written here stands for."""
        kinds = {kind_of(c) for c in model.component_objects(active=True)} & _REWRITTEN
        if not kinds:
            return
        # Pyomo logs what it cannot copy and carries on. What matters is checked here instead.
        with unlogged("pyomo"):
            self.model = model.clone()
            self._check_copy()
            refuse_undiscretised(self._everywhere(Constraint))
            try:
                self._rewrite(kinds, uncertain, ranges)
            except Exception as error:
                raise ModelError(
                    f"Pyomo could not turn the model's {' and '.join(sorted(kinds))} components "
                    f"into constraints: {error} Every variable in a disjunct needs bounds."
                ) from error

    def counterpart(self, component: Any) -> Any:
        """The variable or expression here that stands for a component of the user's model."""
        if type(component) in native_types:
            return component
        if self.model is not self._original:
            identifier = ComponentUID(component, context=self._original)
            component = identifier.find_component_on(self.model)
        if hasattr(component, "binary_indicator_var"):
            return component.binary_indicator_var
        if component.ctype is BooleanVar:
            if component.get_associated_binary() is None:
                raise ModelError(f"The BooleanVar {component.name!r} is in no active constraint.")
            return component.get_associated_binary()
        return component

    def _rewrite(
        self, kinds: set[str], uncertain: Named, ranges: list[tuple[float, float]]
    ) -> None:
        """Expand the arcs, linearise the logic, and write the disjunctions with big Ms."""
        import pyomo.environ  # noqa: F401  (registers the transformations)

        if "Arc" in kinds:
            TransformationFactory("network.expand_arcs").apply_to(self.model)
        if not kinds - {"Arc"}:
            return
        copies = [(name, self.counterpart(component)) for name, component in uncertain]
        self.widening = Widening(self.model, copies, ranges)
        sources = Sources(self.model, self.widening.bound_names)
        self.sources = sources.by_id
        with sources.of_logic():
            TransformationFactory("core.logical_to_linear").apply_to(self.model)
        if kinds & {"Disjunction", "Disjunct"}:
            big_m = TransformationFactory("gdp.bigm")
            big_ms = self.widening.symbols()
            with sources.of_disjunctions(big_m):
                big_m.apply_to(self.model, bigM=big_ms, assume_fixed_vars_permanent=True)

    def _everywhere(self, kind: type) -> list[Any]:
        from pyomo.gdp import Disjunct

        return list(self.model.component_data_objects(kind, descend_into=(Block, Disjunct)))

    def _check_copy(self) -> None:
        """A copy that lost an expression, or shares a variable with the original, is unsafe."""
        for constraint in self._everywhere(Constraint):
            lost = constraint.expr is None
            if lost or any(
                v.model() is not self.model for v in identify_variables(constraint.expr)
            ):
                raise ModelError(
                    f"The constraint {constraint.name!r} could not be copied, which a model with "
                    "disjunctions, logic or unexpanded arcs must be. Does it use a variable from "
                    "outside the model?"
                )
