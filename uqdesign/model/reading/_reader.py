"""Reads the user's Pyomo model, without changing it, into a model of one point."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, SOSConstraint, Var, maximize
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.component_namer import index_repr
from pyomo.core.expr import identify_variables

from uqdesign.errors import ModelError
from uqdesign.model._domains import declared_domains
from uqdesign.model._point import AS_SAVED, PointModel, Row, Variable
from uqdesign.model.expressions import Expression, Graph, Term, interval_of
from uqdesign.model.reading._big_m import BigM, Widening
from uqdesign.model.reading._components import Named, kind_of
from uqdesign.model.reading._conditions import comparisons_in, constraints_in
from uqdesign.model.reading._inspection import active_objectives
from uqdesign.model.reading._ordered_sets import OrderedSet, add_ordered_sets
from uqdesign.model.reading._rewriting import PlainModel
from uqdesign.model.reading._suffixes import sets_in_suffixes, stated_scaling
from uqdesign.model.reading._walk import Walk
from uqdesign.model.scaling import parameter_sizes
from uqdesign.support import listing
from uqdesign.uncertainty import Inputs

_UNDERSTOOD = {"Block", "Constraint", "Objective", "SOSConstraint", "Suffix", "Disjunct"}
_INFINITE = (-math.inf, math.inf)


def read_model(
    graph: Graph,
    model: Any,
    inputs: Inputs,
    uncertain: Named,
    design: Named,
    outputs: Named,
    conditions: Sequence[str] = (),
) -> PointModel:
    plain = PlainModel(model, uncertain, inputs.ranges()[: len(uncertain)])
    centre, std = inputs.centre(), np.nan_to_num(inputs.std.to_numpy(), posinf=0.0)
    columns = zip(
        inputs.names, *np.array([centre, parameter_sizes(centre, std), std]).tolist(), strict=True
    )
    parameters = [
        Variable(name, start=mean, size=size, spread=spread) for name, mean, size, spread in columns
    ]
    sources = [(name, plain.counterpart(component)) for name, component in uncertain]
    point = PointModel(graph, parameters, domains=declared_domains(uncertain))
    soft = {text: list(map(plain.counterpart, constraints_in(model, text))) for text in conditions}
    _Reader(plain.model, point, sources, plain.widening).read(
        [(name, plain.counterpart(component)) for name, component in design],
        [(name, plain.counterpart(component)) for name, component in outputs],
        soft,
    )
    for text in conditions:
        for name, *sides in comparisons_in(model, text):
            smaller, larger = (point.outputs[s] if isinstance(s, str) else s for s in sides)
            point.add_margin(text, name, larger - smaller)
    return point


class _Reader:
    """Meets each free variable as the expressions reach it. All else becomes a number."""

    def __init__(
        self, model: Any, point: PointModel, parameters: Named, widening: Widening | None
    ) -> None:
        self._big_ms = {id(m.symbol): m for m in widening.big_ms} if widening else {}
        self._moving_bounds = widening.moving_bounds if widening else {}
        parameters = parameters + (widening.stand_ins if widening else [])
        self._model, self._point, self._graph = model, point, point.graph
        self._parameters = {id(component): name for name, component in parameters}
        self._term = Walk(self._graph, self._leaf)
        self._sizes = stated_scaling(model)
        self._names: dict[int, str] = {}
        self._met: dict[int, Any] = {}

    def read(self, design: Named, outputs: Named, soft: dict[str, list[Any]]) -> None:
        """`soft` has the constraints that are conditions of a chance, and so no rows."""
        point, term = self._point, self._term
        self._refuse_unknown_components()
        self._names = {id(component): name for name, component in reversed(design + outputs)}
        for name, variable in design:
            if not isinstance(value := term(variable), Expression):
                point.pinned[name] = value
        conditions = {id(constraint) for members in soft.values() for constraint in members}
        for constraint in self._model.component_data_objects(Constraint, active=True):
            point.rows += () if id(constraint) in conditions else self._rows(constraint)
        for objective in active_objectives(self._model):
            point.sense = -1 if objective.sense == maximize else 1
            point.cost, point.cost_size = point.sense * term(objective), self._size(objective)
            point.objective = objective.getname(True, relative_to=self._model)
        point.outputs = {name: term(component) for name, component in outputs}
        for text, members in soft.items():
            for row in (row for constraint in members for row in self._rows(constraint)):
                sides = {"lower": row.body - row.lower, "upper": row.upper - row.body}
                finite = [side for side in sides if math.isfinite(getattr(row, side))]
                for side in finite:
                    point.add_margin(text, row.name + f" ({side})" * (len(finite) > 1), sides[side])
        ordered_sets = [
            OrderedSet(
                self._name(sos),
                sos.level,
                [term(member) for member, _ in sorted(sos.get_items(), key=_weight)],
            )
            for sos in self._model.component_data_objects(SOSConstraint, active=True)
        ]
        ordered_sets += [
            OrderedSet(name, level, list(map(term, members)))
            for name, level, members in sets_in_suffixes(self._model)
        ]
        self._place_variables([id(variable) for _, variable in design])
        add_ordered_sets(point, ordered_sets)
        point.rows = [row for row in point.rows if not row.always_holds]

    def _leaf(self, leaf: Any) -> Any:
        if id(leaf) in self._parameters:
            return self._graph.symbol(self._parameters[id(leaf)])
        if id(leaf) in self._big_ms:
            return self._big_m(self._big_ms[id(leaf)])
        if leaf.is_variable_type() and not leaf.fixed:
            self._met[id(leaf)] = leaf
            return self._graph.symbol(self._name(leaf))
        number = leaf(exception=False)
        if number is None:
            raise ModelError(f"The {kind_of(leaf)} {leaf.name!r} is fixed, but has no value.")
        return number if isinstance(number, str) else float(number)

    def _big_m(self, big_m: BigM) -> Term:
        point, body, box = self._point, self._term(big_m.body), {}
        variables = [v for v in identify_variables(big_m.body) if id(v) in self._met]
        for variable in variables:
            ends = dict(enumerate(variable.bounds)) | self._moving_bounds.get(id(variable), {})
            low, high = (
                _INFINITE[k] if end is None else self._term(end) for k, end in ends.items()
            )
            box[self._name(variable)] = low, high
        exact = interval_of(self._graph, body, box)[big_m.side] - big_m.bound
        if not np.isfinite(point.evaluate([exact], {p.name: p.start for p in point.parameters}, 1)):
            unbounded = [name for name, ends in box.items() if set(ends) & set(_INFINITE)]
            raise ModelError(
                f"The constraint {big_m.constraint!r} is in a disjunct, and has no finite big M. "
                + (
                    f"Give {listing(unbounded)} bounds."
                    if unbounded
                    else "Bound its variables away from its poles, or state M in a BigM suffix."
                )
            )
        return self._graph.apply("if", point.add_setting(AS_SAVED, 0), big_m.constant, exact)

    def _rows(self, constraint: Any) -> Iterator[Row]:
        name, size = self._name(constraint), self._size(constraint)
        lower, body, upper = constraint.to_bounded_expression()
        low = -math.inf if lower is None else self._term(lower)
        high = math.inf if upper is None else self._term(upper)
        if not isinstance(low, Expression) and not isinstance(high, Expression):
            if low > -math.inf or high < math.inf:
                yield Row(name, self._term(body), low, high, size)
        elif lower is upper:
            yield Row(name, self._term(body) - high, 0.0, 0.0, size)
        else:
            term = self._term(body)
            sides = {"lower": (low, low - term), "upper": (high, term - high)}
            sides = {side: pair for side, pair in sides.items() if pair[0] not in _INFINITE}
            for side, (_, difference) in sides.items():
                yield Row(f"{name} ({side})" if len(sides) > 1 else name, difference, size=size)

    def _place_variables(self, design: list[int]) -> None:
        """Sort the variables into shared and operating ones, in the order they were declared."""
        declared = [id(v) for v in self._model.component_data_objects(Var)]
        shared = set(design)
        for key in dict.fromkeys(design + declared + list(self._met)):
            if key in self._met:
                group = self._point.first_stage if key in shared else self._point.operating
                group.append(self._described(self._met[key]))

    def _described(self, source: Any) -> Variable:
        name, integer = self._name(source), source.is_integer()
        if not (integer or source.is_continuous()):
            raise ModelError(
                f"The variable {name!r} has the domain {source.domain}, which is neither "
                "an interval nor a range of integers. Model the choice with binary variables."
            )
        lower, upper = self._bound(source, "lower", -1), self._bound(source, "upper", 1)
        if moving := self._moving_bounds.get(id(source)):
            self._point.saved_bounds[name] = lower, upper
            widest = [
                end if end is not None else _INFINITE[k]
                for k, end in enumerate(source.domain.bounds())
            ]
            lower, upper = (
                widest[k] if k in moving else end for k, end in enumerate((lower, upper))
            )
        if lower > upper:
            raise ModelError(
                f"The variable {name!r} has a lower bound ({lower:g}) above its upper "
                f"bound ({upper:g})."
            )
        start = min(max(float(source.value or 0.0), lower), upper)
        return Variable(name, lower, upper, start, integer, 1.0 if integer else self._size(source))

    def _bound(self, source: Any, side: str, sign: int) -> float:
        """A bound that depends on the uncertain parameters becomes a row."""
        bound = getattr(source, side)
        bound = None if bound is None else self._term(bound)
        if isinstance(bound, Expression):
            row = Row(f"{side} bound of {self._name(source)}", sign * (self._term(source) - bound))
            self._point.rows.append(row)
            bound = source.domain.bounds()[sign > 0]
        return sign * math.inf if bound is None else float(bound)

    def _name(self, component: Any) -> str:
        if (key := id(component)) not in self._names:
            whole = component.parent_component()
            if whole is component:
                self._names[key] = component.getname(True, relative_to=self._model)
            else:
                self._names[key] = self._name(whole) + index_repr(component.index())
        return self._names[key]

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
