"""Reads the user's Pyomo model, without changing it, into a model of one point."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from uqdesign.model.reading._big_m import BigM
from uqdesign.model.reading._components import Named, kind_of
from uqdesign.model.reading._conditions import comparisons_in, constraints_in
from uqdesign.model.reading._inspection import active_objectives
from uqdesign.model.reading._ordered_sets import OrderedSet, add_ordered_sets
from uqdesign.model.reading._rewriting import PlainModel
from uqdesign.model.reading._suffixes import sets_in_suffixes, stated_scaling
from uqdesign.model.reading._walk import Walk
from uqdesign.model.scaling import parameter_sizes
from uqdesign.support import listing, without_collecting
from uqdesign.uncertainty import Inputs

# The kinds of active component that are read here, or that have been rewritten before.
_UNDERSTOOD = {"Block", "Constraint", "Objective", "SOSConstraint", "Suffix", "Disjunct"}
# What stands for a missing bound, by side: 0 is the lower and 1 the upper.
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
    """Return the model of one point, with its expressions written into `graph`.

    `conditions` are those of the chances. Each becomes margins among the outputs, and not rows.
    """
    plain = PlainModel(model, uncertain, inputs.ranges()[: len(uncertain)])

    def counterparts(named: Named) -> Named:
        return [(name, plain.counterpart(component)) for name, component in named]

    parameters = _parameters(inputs)
    sources = counterparts(uncertain)
    point = PointModel(graph, parameters, domains=declared_domains(uncertain))
    soft = {}
    for text in conditions:
        soft[text] = [plain.counterpart(constraint) for constraint in constraints_in(model, text)]
    point.softened = tuple(text for text in conditions if soft[text])
    reader = _Reader(plain, point, sources)
    with without_collecting():
        reader.read(counterparts(design), counterparts(outputs), soft)
    for text in conditions:
        for name, *sides, strict in comparisons_in(model, text):
            smaller, larger = (point.outputs[s] if isinstance(s, str) else s for s in sides)
            point.add_margin(text, name, larger - smaller, strict)
    return point


def _parameters(inputs: Inputs) -> list[Variable]:
    centres = inputs.centre()
    spreads = np.nan_to_num(inputs.std.to_numpy(), posinf=0.0)
    sizes = parameter_sizes(centres, spreads)
    return [
        Variable(name, start=float(centre), size=float(size), spread=float(spread))
        for name, centre, size, spread in zip(inputs.names, centres, sizes, spreads, strict=True)
    ]


class _Reader:
    """Fills a `PointModel` from a Pyomo model of plain constraints.

    A free variable joins the model when an expression first uses it. Fixed variables, and
    parameters that are not uncertain, become numbers.
    """

    def __init__(self, plain: PlainModel, point: PointModel, parameters: Named) -> None:
        model, widening = plain.model, plain.widening
        self._sources = plain.sources
        self._big_ms: dict[int, BigM] = {}
        self._moving_bounds: dict[int, dict[int, Any]] = {}
        if widening:
            self._big_ms = {id(big_m.symbol): big_m for big_m in widening.big_ms}
            self._moving_bounds = widening.moving_bounds
            parameters = parameters + widening.stand_ins
        self._model = model
        self._point = point
        self._graph = point.graph
        self._parameters = {id(component): name for name, component in parameters}
        self._term = Walk(self._graph, self._leaf)
        self._sizes = stated_scaling(model)
        self._names: dict[int, str] = {}
        self._met: dict[int, Any] = {}
        """The free variables that the expressions have used so far, by id."""

    def read(self, design: Named, outputs: Named, soft: dict[str, list[Any]]) -> None:
        """Fill the model. `soft` has the constraints that are conditions of a chance, not rows."""
        point = self._point
        self._refuse_unknown_components()
        # In reverse, so that a component with several names keeps the first.
        self._names = {id(component): name for name, component in reversed(design + outputs)}
        for name, variable in design:
            value = self._term(variable)
            if not isinstance(value, Expression):
                point.pinned[name] = value
        conditions = {id(constraint) for members in soft.values() for constraint in members}
        for constraint in self._model.component_data_objects(Constraint, active=True):
            if id(constraint) not in conditions:
                point.rows.extend(self._with_source(constraint, r) for r in self._rows(constraint))
        for objective in active_objectives(self._model):
            point.sense = -1 if objective.sense == maximize else 1
            point.cost = point.sense * self._term(objective)
            point.cost_size = self._size(objective)
            point.objective = objective.getname(True, relative_to=self._model)
        point.outputs = {name: self._term(component) for name, component in outputs}
        for text, members in soft.items():
            for constraint in members:
                for row in self._rows(constraint):
                    self._add_margins(text, row)
        ordered_sets = self._ordered_sets()
        self._place_variables([id(variable) for _, variable in design])
        add_ordered_sets(point, ordered_sets)
        point.rows = [row for row in point.rows if not row.always_holds]

    def _with_source(self, constraint: Any, row: Row) -> Row:
        source = self._sources.get(id(constraint))
        if source is None:
            return row
        return replace(row, source=source.name, indicator=self._term(source.indicator))

    def _add_margins(self, condition: str, row: Row) -> None:
        """Add a margin to the condition for each finite side of the row."""
        margins = {"lower": row.body - row.lower, "upper": row.upper - row.body}
        finite = [side for side in margins if math.isfinite(getattr(row, side))]
        for side in finite:
            name = f"{row.name} ({side})" if len(finite) > 1 else row.name
            self._point.add_margin(condition, name, margins[side])

    def _ordered_sets(self) -> list[OrderedSet]:
        """Return the special ordered sets, from SOS constraints and then from suffixes."""
        found = []
        for sos in self._model.component_data_objects(SOSConstraint, active=True):
            name = self._name(sos)
            members = [member for member, _ in sorted(sos.get_items(), key=_weight)]
            found.append(OrderedSet(name, sos.level, list(map(self._term, members))))
        for name, level, members in sets_in_suffixes(self._model):
            found.append(OrderedSet(name, level, list(map(self._term, members))))
        return found

    def _leaf(self, leaf: Any) -> "Term | str":
        """Return what a Pyomo variable or parameter becomes: a symbol, a big M or its value."""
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
        """Return a big M as a term in the uncertain parameters.

        It comes from interval arithmetic over the variables' bounds. Under the setting `AS_SAVED`
        it is the constant that saved solutions record.
        """
        point = self._point
        body = self._term(big_m.body)
        variables = [v for v in identify_variables(big_m.body) if id(v) in self._met]
        box = {}
        for variable in variables:
            moving = self._moving_bounds.get(id(variable), {})
            low, high = variable.bounds
            low = moving.get(0, low)
            high = moving.get(1, high)
            lower = -math.inf if low is None else self._term(low)
            upper = math.inf if high is None else self._term(high)
            box[self._name(variable)] = lower, upper
        exact = interval_of(self._graph, body, box)[big_m.side] - big_m.bound
        nominal = {parameter.name: parameter.start for parameter in point.parameters}
        if not np.isfinite(point.evaluate([exact], nominal, 1)):
            unbounded = [name for name, ends in box.items() if set(ends) & set(_INFINITE)]
            if unbounded:
                advice = f"Give {listing(unbounded)} bounds."
            else:
                advice = "Bound its variables away from its poles, or state M in a BigM suffix."
            raise ModelError(
                f"The constraint {big_m.constraint!r} is in a disjunct, and has no finite big M. "
                f"{advice}"
            )
        return self._graph.apply("if", point.add_setting(AS_SAVED, 0), big_m.constant, exact)

    def _rows(self, constraint: Any) -> Iterator[Row]:
        """Yield the rows of one constraint.

        A row's bounds are numbers. So a bound that depends on the uncertain parameters moves into
        the body, and a range with such a bound becomes one row for each finite side.
        """
        name = self._name(constraint)
        size = self._size(constraint)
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
            differences = {"lower": low - term, "upper": term - high}
            bounds = {"lower": low, "upper": high}
            finite = [side for side in bounds if bounds[side] not in _INFINITE]
            for side in finite:
                row_name = f"{name} ({side})" if len(finite) > 1 else name
                yield Row(row_name, differences[side], size=size)

    def _place_variables(self, design: list[int]) -> None:
        """Sort the variables into first stage and recourse, in the order they were declared."""
        declared = [id(v) for v in self._model.component_data_objects(Var)]
        first_stage = set(design)
        for key in dict.fromkeys(design + declared + list(self._met)):
            if key in self._met:
                group = self._point.first_stage if key in first_stage else self._point.operating
                group.append(self._described(self._met[key]))

    def _described(self, source: Any) -> Variable:
        """Return the `Variable` for a Pyomo variable, with its start moved within its bounds."""
        name = self._name(source)
        integer = source.is_integer()
        if not (integer or source.is_continuous()):
            raise ModelError(
                f"The variable {name!r} has the domain {source.domain}, which is neither "
                "an interval nor a range of integers. Model the choice with binary variables."
            )
        lower = self._bound(source, "lower", -1)
        upper = self._bound(source, "upper", 1)
        moving = self._moving_bounds.get(id(source))
        if moving:
            # A row holds each moving bound. The widened number in its place is only for saved
            # fingerprints, so the variable goes back to the bound of its domain.
            self._point.saved_bounds[name] = lower, upper
            domain_lower, domain_upper = source.domain.bounds()
            if 0 in moving:
                lower = -math.inf if domain_lower is None else domain_lower
            if 1 in moving:
                upper = math.inf if domain_upper is None else domain_upper
        if lower > upper:
            raise ModelError(
                f"The variable {name!r} has a lower bound ({lower:g}) above its upper "
                f"bound ({upper:g})."
            )
        start = min(max(float(source.value or 0.0), lower), upper)
        size = 1.0 if integer else self._size(source)
        return Variable(name, lower, upper, start, integer, size)

    def _bound(self, source: Any, side: str, sign: int) -> float:
        """Return a variable's bound on one side, as a number. `sign` is −1 for the lower side.

        A bound that depends on the uncertain parameters is added to the model as a row, and the
        bound of the variable's domain is returned in its place.
        """
        bound = getattr(source, side)
        bound = None if bound is None else self._term(bound)
        if isinstance(bound, Expression):
            row = Row(f"{side} bound of {self._name(source)}", sign * (self._term(source) - bound))
            self._point.rows.append(row)
            domain_lower, domain_upper = source.domain.bounds()
            bound = domain_upper if sign > 0 else domain_lower
        return sign * math.inf if bound is None else float(bound)

    def _name(self, component: Any) -> str:
        """Return a component's name. The name of an indexed parent is worked out only once."""
        key = id(component)
        if key not in self._names:
            parent = component.parent_component()
            if parent is component:
                self._names[key] = component.getname(True, relative_to=self._model)
            else:
                self._names[key] = self._name(parent) + index_repr(component.index())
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
