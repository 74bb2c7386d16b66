"""Reads the user's Pyomo model, without changing it, into a model of one point."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, SOSConstraint, Suffix, Var, expr as nodes, maximize
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numvalue import NumericConstant

from uqdesign.errors import ModelError
from uqdesign.model._expressions import Substitution, Symbols, is_number
from uqdesign.model._point import MOST_SPREADS, PointModel, Row, Variable
from uqdesign.model.reading._components import Named, kind_of
from uqdesign.model.reading._inspection import active_objectives
from uqdesign.model.reading._log_mean import without_singularity
from uqdesign.model.reading._ordered_sets import add_ordered_set
from uqdesign.model.reading._rewriting import PlainModel
from uqdesign.uncertainty import Inputs

_UNDERSTOOD = {"Block", "Constraint", "Objective", "SOSConstraint", "Suffix", "Disjunct"}


def read_model(
    model: Any, inputs: Inputs, uncertain: Named, design: Named, outputs: Named
) -> PointModel:
    plain = PlainModel(model, uncertain, inputs.ranges())
    centre, std = inputs.centre(), np.nan_to_num(inputs.std.to_numpy(), posinf=0.0)
    sizes = np.clip(MOST_SPREADS * std, 1e-6 * np.abs(centre), np.maximum(np.abs(centre), std))
    parameters = {
        name: Variable(name, start=mean, size=(size if spread else abs(mean)) or 1.0, spread=spread)
        for name, mean, spread, size in zip(
            inputs.names, *np.array([centre, std, sizes]).tolist(), strict=True
        )
    }
    sources = [(name, plain.counterpart(c)) for name, c in uncertain] + plain.stand_ins
    reader = _Reader(
        plain.model,
        PointModel(list(parameters.values())),
        {id(component): parameters[name].symbol for name, component in sources},
    )
    return reader.read(
        [(name, plain.counterpart(component)) for name, component in design],
        [(name, plain.counterpart(component)) for name, component in outputs],
    )


class _Reader(Substitution):
    """Meets each free variable as the expressions reach it. All else becomes a number."""

    def __init__(self, model: Any, point: PointModel, parameters: dict[int, Any]) -> None:
        super().__init__(parameters)
        self._model, self._point = model, point
        self._sizes = _stated_sizes(model)
        self._labels: dict[int, str] = {}
        self._met: dict[int, tuple[Any, Variable]] = {}

    def read(self, design: Named, outputs: Named) -> PointModel:
        point = self._point
        self._refuse_unknown_components()
        self._labels = {id(component): name for name, component in reversed(design + outputs)}
        for name, variable in design:
            if variable.fixed:
                point.pinned[name] = self(variable)
            else:
                self(variable)
        for constraint in self._model.component_data_objects(Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression()
            size = self._size(constraint)
            point.rows += self._rows(self._name(constraint), lower, body, upper, size)
        for objective in active_objectives(self._model):
            point.sense = -1 if objective.sense == maximize else 1
            point.cost, point.cost_size = point.sense * self(objective), self._size(objective)
        point.outputs = {name: self(component) for name, component in outputs}
        ordered_sets = [
            (self._name(sos), sos.level, [self(v) for v, _ in sorted(sos.get_items(), key=_weight)])
            for sos in self._model.component_data_objects(SOSConstraint, active=True)
        ]
        self._place_variables([id(variable) for _, variable in design])
        for ordered_set in ordered_sets:
            add_ordered_set(point, *ordered_set)
        point.rows = [row for row in point.rows if not row.always_holds]
        return point

    def leaf(self, leaf: Any) -> Any:
        if id(leaf) in self.replacements:
            return self.replacements[id(leaf)]
        if leaf.is_variable_type() and not leaf.fixed:
            self._met[id(leaf)] = leaf, Variable(self._name(leaf))
            return self._met[id(leaf)][1].symbol
        # The function's id and the strings among an external function's arguments stay as they are.
        special = isinstance(leaf, NumericConstant) and type(leaf) is not NumericConstant
        if special or not leaf.is_numeric_type():
            return leaf
        number = leaf(exception=False)
        if number is None:
            raise ModelError(f"The {kind_of(leaf)} {leaf.name!r} is fixed, but has no value.")
        return number if isinstance(number, str) else float(number)

    def node(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, nodes.DivisionExpression):
            regular = without_singularity(*arguments)
            if regular is not None:
                return regular
        return super().node(node, arguments)

    def _rows(self, name: str, lower: Any, body: Any, upper: Any, size: Any) -> Iterator[Row]:
        equality = lower is upper
        low = -math.inf if lower is None else self(lower)
        high = math.inf if upper is None else self(upper)
        if is_number(low) and is_number(high):
            if low > -math.inf or high < math.inf:
                yield Row(name, self(body), float(low), float(high), size)
        elif equality:
            yield Row(name, self(body) - high, 0.0, 0.0, size)
        else:
            sides = [("lower", low - self(body), low), ("upper", self(body) - high, high)]
            sides = [side for side in sides if not is_number(side[2]) or math.isfinite(side[2])]
            for side, difference, _ in sides:
                yield Row(f"{name} ({side})" if len(sides) > 1 else name, difference, size=size)

    def _place_variables(self, design: list[int]) -> None:
        """Sort the variables into shared and operating ones, in the order they were declared."""
        declared = [id(v) for v in self._model.component_data_objects(Var)]
        shared = set(design)
        for key in dict.fromkeys(design + declared + list(self._met)):
            if key in self._met:
                group = self._point.shared if key in shared else self._point.operating
                group.append(self._described(*self._met[key]))

    def _described(self, source: Any, variable: Variable) -> Variable:
        if not (source.is_integer() or source.is_continuous()):
            raise ModelError(
                f"The variable {variable.name!r} has the domain {source.domain}, which is neither "
                "an interval nor a range of integers. Model the choice with binary variables."
            )
        bounds = []
        for side, sign, domain in zip(
            ("lower", "upper"), (-1, 1), source.domain.bounds(), strict=True
        ):
            bound = self(getattr(source, side))
            if Symbols()(bound):
                name = f"{side} bound of {variable.name}"
                self._point.rows.append(Row(name, sign * (variable.symbol - bound)))
                bound = domain
            bounds.append(sign * math.inf if bound is None else float(bound))
        lower, upper = bounds
        if lower > upper:
            raise ModelError(
                f"The variable {variable.name!r} has a lower bound ({lower:g}) above its upper "
                f"bound ({upper:g})."
            )
        return replace(
            variable,
            lower=lower,
            upper=upper,
            start=min(max(float(source.value or 0.0), lower), upper),
            integer=source.is_integer(),
            size=1.0 if source.is_integer() else self._size(source),
        )

    def _name(self, component: Any) -> str:
        return self._labels.get(id(component)) or component.getname(True, relative_to=self._model)

    def _size(self, component: Any) -> float | None:
        return self._sizes.get(id(component)) or self._sizes.get(id(component.parent_component()))

    def _refuse_unknown_components(self) -> None:
        """An active component that no one reads would be a constraint dropped in silence."""
        for component in self._model.component_objects(active=True):
            constrains = isinstance(component, ActiveComponent)
            understood = kind_of(component) in _UNDERSTOOD
            if constrains and not understood and any(m.active for m in component.values()):
                raise ModelError(
                    f"The model's {kind_of(component)} {component.name!r} is not supported. "
                    "Transform it into constraints with Pyomo first, or deactivate it."
                )


def _weight(item: tuple[Any, float]) -> float:
    return item[1]


def _stated_sizes(model: Any) -> dict[int, float]:
    """Magnitudes from the `scaling_factor` suffixes. The outermost block has the last word."""
    sizes = {}
    for suffix in reversed(list(model.component_objects(Suffix, active=True))):
        if suffix.local_name == "scaling_factor":
            for component, factor in suffix.items():
                if factor and math.isfinite(factor):
                    sizes[id(component)] = 1 / abs(float(factor))
    return sizes
