"""The model of one point: the single formulation that every rule and back end share.

    minimise    Σ w cost(d, x, θ)
    subject to  lower ≤ body(d, x, θ) ≤ upper        at every point
                lower ≤ Σ w body(d, x, θ) ≤ upper    for an averaged row

The shared variables d are the design and the statistics; x are the operating variables. Whatever
changes from one solve to the next (a bound, a price, a design to operate) is a setting: a symbol
whose value the model carries, so that what was compiled for the model still serves.
"""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from uqdesign.model.expressions import (
    NONLINEAR,
    Expression,
    Graph,
    Program,
    Slopes,
    Term,
    is_number,
    summands,
)
from uqdesign.statistics import Aversion
from uqdesign.support import Array

if TYPE_CHECKING:
    from uqdesign.model._laws import Law

# By name: a number for a shared variable, and for the rest an array with an entry a point.
Values = dict[str, Any]

# Of a row's size: how far arithmetic alone, with no solver to adjust anything, may miss it.
HOLDS = 1e-7
# A term of more variables than this is wide: work that goes by the square of its length shows.
WIDE = 50
# The setting under which big Ms are those of a saved solution's fingerprint.
AS_SAVED = "big M as saved"
# From about this many variables a point, a nonlinear solve depends on a consistent start.
_LARGE = 100


@dataclass(frozen=True, eq=False, slots=True)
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
    formula: "Term | None" = None
    """For a variable that we added, such as a slack, what it equals at an optimum."""


@dataclass(frozen=True, eq=False, slots=True)
class Row:
    name: str
    body: Term
    lower: float = -math.inf
    upper: float = 0.0
    size: float | None = None
    internal: bool = False
    averaged: bool = False

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def always_holds(self) -> bool:
        if isinstance(self.body, Expression):
            return False
        bounds = [abs(bound) for bound in (self.lower, self.upper) if math.isfinite(bound)]
        margin = HOLDS * (self.size or max([1.0, *bounds]))
        return self.lower - margin <= self.body <= self.upper + margin


@dataclass(eq=False)
class PointModel:
    graph: Graph
    parameters: list[Variable]
    first_stage: list[Variable] = field(default_factory=list)
    operating: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    cost: Term = 0.0
    cost_size: float | None = None
    aversion: Aversion = field(default_factory=Aversion)
    """How the costs at the points make one objective."""
    sense: int = 1
    """The user's objective is `sense * cost`."""
    objective: str | None = None
    """The name of the user's objective among the outputs."""
    outputs: dict[str, Term] = field(default_factory=dict)
    pinned: dict[str, float] = field(default_factory=dict)
    """The design variables that are no longer to be decided."""
    settings: dict[str, float] = field(default_factory=dict)
    conditions: dict[str, list[str]] = field(default_factory=dict)
    """For each condition of a chance, the outputs that are its margins."""
    domains: list[Variable] = field(default_factory=list)
    """The parameters that the user's model restricts, with its bounds."""
    saved_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Where a saved solution's fingerprint has other bounds than a variable does."""
    laws: "tuple[Law, ...]" = ()

    @property
    def variables(self) -> list[Variable]:
        return self.first_stage + self.operating

    @property
    def recourse(self) -> list[Variable]:
        """The operating variables that no formula gives."""
        return [variable for variable in self.operating if variable.formula is None]

    @property
    def has_integers(self) -> bool:
        return any(variable.integer for variable in self.variables)

    @property
    def bodies(self) -> list[Term]:
        return [row.body for row in self.rows]

    @property
    def is_linear(self) -> bool:
        """Whether the cost and rows are linear in the variables at any parameter values."""
        unknowns = set(names_of(self.variables))
        degrees = [*self.degrees(unknowns), *Program.of(self.graph, [self.cost]).degrees(unknowns)]
        return max(degrees) < NONLINEAR

    @property
    def is_large(self) -> bool:
        """Whether it is a flowsheet or the like: many variables, continuous, and not linear."""
        return len(self.operating) >= _LARGE and not self.has_integers and not self.is_linear

    def copy(self, **changes: Any) -> "PointModel":
        copied = ("first_stage", "operating", "rows", "settings")
        return replace(self, **({name: getattr(self, name).copy() for name in copied} | changes))

    # What a criterion may add. Its variables are dimensionless, or sized like the user's.

    def add_setting(self, name: str, value: float) -> Term:
        self.settings[name] = float(value)
        return self.graph.symbol(name)

    def add_margin(self, condition: str, name: str, term: Term) -> None:
        self.outputs[f"margin of {name}"] = term
        self.conditions.setdefault(condition, []).append(f"margin of {name}")

    def add_first_stage(self, name: str, start: float, lower: float = -math.inf) -> Term:
        self.first_stage.append(Variable(name, lower, start=start, size=1.0, internal=True))
        return self.graph.symbol(name)

    def add_excess(self, name: str, of: Term, squared: bool = False) -> Term:
        """A slack that minimising drives to max(of, 0), as in Eqs. 15 and 16.

        A slack that is squared goes to zero by itself. A bound there would only be degenerate.
        """
        formula, slack = self.graph.apply("max", of, 0.0), self.graph.symbol(name)
        lower = -math.inf if squared else 0.0
        self.operating.append(Variable(name, lower, internal=True, formula=formula))
        self.rows.append(Row(name, of - slack, internal=True))
        return slack

    def add_statistic(self, name: str, term: Term, start: float) -> Term:
        """A shared variable m ≥ Σ w·term, for use where a larger m only tightens a limit."""
        statistic = self.add_first_stage(name, start)
        self.require(name, term - statistic, averaged=True)
        return statistic

    def require(
        self, name: str, body: Term, lower: float = -math.inf, averaged: bool = False
    ) -> None:
        """Add the dimensionless row lower ≤ body ≤ 0."""
        self.rows.append(Row(name, body, lower, size=1.0, internal=True, averaged=averaged))

    def compact(self, name: str, term: Term) -> Term:
        """The term, for squaring. A long one gets a variable, or its Hessian would be dense."""
        used = set(Program.of(self.graph, [term]).symbols) & set(names_of(self.variables))
        if len(used) <= WIDE:
            return term
        self.operating.append(Variable(name, internal=True, formula=term))
        self.rows.append(Row(name, term - self.graph.symbol(name), 0.0, internal=True))
        return self.graph.symbol(name)

    # Derived models.

    def with_given(self, values: Mapping[str, float]) -> "PointModel":
        """This model with some shared variables made settings."""
        given = {v.name: float(values[v.name]) for v in self.first_stage if v.name in values}
        shared = [variable for variable in self.first_stage if variable.name not in given]
        return self.copy(
            first_stage=shared, pinned=self.pinned | given, settings=self.settings | given
        )

    def with_pinned(self, values: Mapping[str, float]) -> "PointModel":
        """This model with some shared variables replaced by numbers, and simplified."""
        numbers = {v.name: float(values[v.name]) for v in self.first_stage if v.name in values}
        if not numbers:
            return self
        formulas = [v.formula for v in self.operating if v.formula is not None]
        terms = [self.cost, *self.bodies, *formulas, *self.outputs.values()]
        put = iter(self.graph.substituted(terms, dict(numbers)))
        cost, rows = next(put), [self._with_body(row, next(put), numbers) for row in self.rows]
        return self.copy(
            first_stage=[variable for variable in self.first_stage if variable.name not in numbers],
            operating=[
                v if v.formula is None else replace(v, formula=next(put)) for v in self.operating
            ],
            rows=[row for row in rows if not row.always_holds],
            cost=cost,
            outputs=dict(zip(self.outputs, put, strict=True)),
            pinned=self.pinned | numbers,
        )

    def _with_body(self, row: Row, body: Term, numbers: dict[str, float]) -> Row:
        size = row.size
        if size is None and is_number(body) and not is_number(row.body):
            # Round-off in a sum goes by its largest term, which the number no longer shows.
            parts = summands(self.graph, row.body)
            terms = self.graph.substituted([factor * term for factor, term in parts], dict(numbers))
            size = max(abs(float(term)) for term in terms if not isinstance(term, Expression))
        return replace(row, body=body, size=size or None)

    def relaxed(self) -> "PointModel":
        """This model with its integers continuous."""
        shared, operating = (
            [replace(v, integer=False) if v.integer else v for v in variables]
            for variables in (self.first_stage, self.operating)
        )
        return self.copy(first_stage=shared, operating=operating)

    def without_additions(self) -> "PointModel":
        """The user's own variables and rows, with nothing to minimise."""
        rows = [row for row in self.rows if not row.internal]
        return self.copy(
            operating=self.recourse, rows=rows, cost=0.0, cost_size=1.0, aversion=Aversion()
        )

    def without_first_stage_rows(self) -> "PointModel":
        """Only the rows that stand at every point."""
        return self.copy(rows=list(itertools.compress(self.rows, ~self.stands_once())))

    # Structure.

    @property
    def form(self) -> Hashable:
        """Equal for models that differ only in numbers: settings, bounds, starts and sizes."""
        groups = self.first_stage, self.operating, self.parameters
        return (
            tuple(map(self.graph.index_of, [*self.bodies, self.cost])),
            tuple(row.averaged for row in self.rows),
            *(tuple(names_of(group)) for group in groups),
            tuple(self.settings),
        )

    def stands_once(self) -> Array:
        """For each row, whether it is an average or the same at every point."""
        varying = self.degrees(set(names_of(self.parameters + self.operating))) > 0
        return np.array([row.averaged for row in self.rows], bool) | ~varying

    def degrees(self, unknowns: Collection[str]) -> Array:
        """For each row: 0 if none of these enters it, 1 if linearly, or NONLINEAR."""
        return self.by_row(lambda bodies: Program.of(self.graph, bodies).degrees(unknowns))

    def incidence(self, variables: Sequence[Variable]) -> sparse.csr_array:
        """Which of these variables, a column each, every row uses."""
        names = names_of(variables)
        return self.by_row(lambda bodies: Slopes.of(self.graph, bodies).pattern(names))

    def by_row(self, work: Callable[[list[Term]], Any]) -> Any:
        """Stack the results of work on the user's rows and on those that we added after them.

        The former are many, and the same in each derived model, so what they need is built once.
        """
        own = next((k for k, row in enumerate(self.rows) if row.internal), len(self.rows))
        bodies = self.bodies
        if own in (0, len(bodies)):
            return work(bodies)
        parts = work(bodies[:own]), work(bodies[own:])
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)

    # Values.

    def evaluate(self, terms: Sequence[Term], values: Values, points: int) -> Array:
        """A row a term and a column a point."""
        return Program.of(self.graph, terms)(self.settings | values, points)

    def output_at(self, name: str, values: Values, points: int) -> Array:
        return self.evaluate([self.outputs[name]], values, points)[0]

    def violations(self, values: Values, weights: Array) -> Array:
        """By how much each row is missed at each point. An averaged row has its average's."""
        bodies = self.by_row(lambda terms: self.evaluate(terms, values, len(weights)))
        averaged = [k for k, row in enumerate(self.rows) if row.averaged]
        bodies[averaged] = (bodies[averaged] @ weights)[:, None]
        return violation(self.rows, bodies)

    def completed(self, values: Values) -> Values:
        """These values, with each missing variable at its start and each formula worked out."""
        full = {v.name: v.start for v in self.parameters + self.variables} | values
        if added := [v for v in self.operating if v.formula is not None]:
            points = max(np.size(full[v.name]) for v in self.parameters + self.operating[:1])
            formulas: list[Any] = [variable.formula for variable in added]
            full.update(zip(names_of(added), self.evaluate(formulas, full, points), strict=True))
        return full

    def parameter_values(self, parameters: Array) -> Values:
        return as_values(self.parameters, parameters)

    def variable_values(self, matrix: Array) -> Values:
        """From a row a point, with the shared variables first."""
        shared = zip(names_of(self.first_stage), matrix[0].tolist(), strict=False)
        return as_values(self.variables, matrix) | dict(shared)


def names_of(named: Sequence[Variable] | Sequence[Row]) -> list[str]:
    return [item.name for item in named]


def bounds_of(bounded: Sequence[Variable] | Sequence[Row]) -> Array:
    """Two rows: the lower bounds and the upper."""
    return np.array([[item.lower for item in bounded], [item.upper for item in bounded]], float)


def violation(bounded: Sequence[Variable] | Sequence[Row], values: Array) -> Array:
    """How far values, a row for each of these, lie outside their bounds. NaN stays NaN."""
    lower, upper = bounds_of(bounded)[:, :, None]
    with np.errstate(invalid="ignore"):
        return np.maximum(np.maximum(lower - values, values - upper), 0)


def as_values(variables: Sequence[Variable], matrix: Array) -> Values:
    """The columns of a matrix, by the variables' names."""
    return dict(zip(names_of(variables), matrix.T, strict=True))


def as_matrix(variables: Sequence[Variable], values: Values, points: int) -> Array:
    """A row a point and a column a variable."""
    matrix = np.empty((len(variables), points))
    for j, variable in enumerate(variables):
        matrix[j] = values[variable.name]
    return matrix.T
