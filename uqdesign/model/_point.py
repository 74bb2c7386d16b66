"""The model of one point: the single formulation that every rule and back end share.

    minimise    Σ w cost(d, x, θ)
    subject to  lower ≤ body(d, x, θ) ≤ upper        at every point
                lower ≤ Σ w body(d, x, θ) ≤ upper    for an averaged row

The shared variables d are the design and the statistics; x are the operating variables.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.expr import SumExpression

from uqdesign.model._expressions import Evaluation, Substitution, Symbols, is_number, symbol
from uqdesign.support import Array

# By name: a number for a shared variable, and for the rest an array with an entry a point.
Values = dict[str, Any]

# The size of a quantity is its magnitude, but at most this many of its standard deviations.
MOST_SPREADS = 1e3
_HOLDS = 1e-7


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    lower: float = -math.inf
    upper: float = math.inf
    start: float = 0.0
    integer: bool = False
    size: float | None = None
    """Its magnitude, where the user or a criterion states one."""
    spread: float = 0.0
    """For a parameter, its standard deviation."""
    internal: bool = False
    excess_of: Any = None
    """For a slack, the expression whose positive part it equals at an optimum."""
    symbol: Any = field(default_factory=symbol)


@dataclass(frozen=True, eq=False)
class Row:
    name: str
    body: Any
    lower: float = -math.inf
    upper: float = 0.0
    size: float | None = None
    internal: bool = False
    averaged: bool = False

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    def violation(self, body: Any) -> Any:
        return np.maximum(np.maximum(self.lower - body, body - self.upper), 0)

    def substituted(self, put: Substitution) -> "Row":
        body, size = put(self.body), self.size
        if size is None and is_number(body) and not is_number(self.body):
            # Round-off in a sum goes by its largest term, which the number no longer shows.
            terms = self.body.args if isinstance(self.body, SumExpression) else [self.body]
            size = max(abs(put(term)) for term in terms) or None
        return replace(self, body=body, size=size)

    @property
    def always_holds(self) -> bool:
        bounds = [abs(bound) for bound in (self.lower, self.upper) if math.isfinite(bound)]
        size = self.size or max([1.0, *bounds])
        return is_number(self.body) and self.violation(self.body) <= _HOLDS * size


@dataclass(eq=False)
class PointModel:
    parameters: list[Variable]
    shared: list[Variable] = field(default_factory=list)
    operating: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    cost: Any = 0.0
    cost_size: float | None = None
    sense: int = 1
    """The user's objective is `sense * cost`."""
    outputs: dict[str, Any] = field(default_factory=dict)
    pinned: dict[str, float] = field(default_factory=dict)

    @property
    def variables(self) -> list[Variable]:
        return self.shared + self.operating

    @property
    def has_integers(self) -> bool:
        return any(variable.integer for variable in self.variables)

    def copy(self, **changes: Any) -> "PointModel":
        lists: dict[str, Any] = {
            name: list(getattr(self, name)) for name in ("shared", "operating", "rows")
        }
        return replace(self, **(lists | changes))

    # What a criterion may add. Its variables are dimensionless, or sized like the user's.

    def add_shared(self, name: str, start: float, lower: float = -math.inf) -> Any:
        self.shared.append(Variable(name, lower, start=start, size=1.0, internal=True))
        return self.shared[-1].symbol

    def add_excess(self, name: str, of: Any, squared: bool = False) -> Any:
        """A slack that minimising drives to max(of, 0), as in Eqs. 15 and 16.

        A slack that is squared goes to zero by itself. A bound there would only be degenerate.
        """
        slack = Variable(name, -math.inf if squared else 0.0, internal=True, excess_of=of)
        self.operating.append(slack)
        self.rows.append(Row(name, of - slack.symbol, internal=True))
        return slack.symbol

    def add_statistic(self, name: str, term: Any, start: float) -> Any:
        """A shared variable m ≥ Σ w·term, for use where a larger m only tightens a limit."""
        statistic = self.add_shared(name, start)
        self.require(name, term - statistic, averaged=True)
        return statistic

    def require(
        self, name: str, body: Any, lower: float = -math.inf, averaged: bool = False
    ) -> None:
        """Add the dimensionless row lower ≤ body ≤ 0."""
        self.rows.append(Row(name, body, lower, size=1.0, internal=True, averaged=averaged))

    # Derived models and values.

    def with_pinned(self, values: Mapping[str, float]) -> "PointModel":
        """This model with some shared variables replaced by numbers."""
        if not values:
            return self
        pinned = [variable for variable in self.shared if variable.name in values]
        put = Substitution({id(v.symbol): float(values[v.name]) for v in pinned})
        rows = [row.substituted(put) for row in self.rows]
        return self.copy(
            shared=[variable for variable in self.shared if variable.name not in values],
            operating=[replace(v, excess_of=put(v.excess_of)) for v in self.operating],
            rows=[row for row in rows if not row.always_holds],
            cost=put(self.cost),
            outputs={name: put(output) for name, output in self.outputs.items()},
            pinned=self.pinned | {v.name: float(values[v.name]) for v in pinned},
        )

    def split_rows(self) -> tuple[list[Row], list[Row]]:
        """The rows that stand at every point, and those that stand once."""
        symbols = Symbols()
        varying = {id(variable.symbol) for variable in self.parameters + self.operating}
        once = [row.averaged or varying.isdisjoint(symbols(row.body)) for row in self.rows]
        pairs = list(zip(self.rows, once, strict=True))
        return [row for row, flag in pairs if not flag], [row for row, flag in pairs if flag]

    def at(self, values: Values) -> Evaluation:
        """An evaluator of this model's expressions."""
        known = [v for v in self.parameters + self.variables if v.name in values]
        return Evaluation({id(variable.symbol): values[variable.name] for variable in known})

    def completed(self, values: Values) -> Values:
        """These values, with each missing variable at its start and each slack at its optimum."""
        full = {v.name: v.start for v in self.parameters + self.variables} | values
        at = self.at(full)
        for slack in self.operating:
            if slack.excess_of is not None:
                full[slack.name] = np.maximum(at(slack.excess_of), 0)
        return full

    def parameter_values(self, parameters: Array) -> Values:
        return as_values(self.parameters, parameters)


def as_values(variables: list[Variable], matrix: Array) -> Values:
    """The columns of a matrix, by the variables' names."""
    return {variable.name: matrix[:, j] for j, variable in enumerate(variables)}


def as_matrix(variables: list[Variable], values: Values, points: int) -> Array:
    """A row a point and a column a variable."""
    matrix = np.empty((points, len(variables)), order="F")
    for j, variable in enumerate(variables):
        matrix[:, j] = values[variable.name]
    return matrix
