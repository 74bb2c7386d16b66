"""The model of one point: the single formulation that every rule and solver share.

    minimise    Σ w cost(d, x, θ)
    subject to  lower ≤ body(d, x, θ) ≤ upper        at every point
                lower ≤ Σ w body(d, x, θ) ≤ upper    for an averaged row

The first-stage variables d are the design and the statistics. The recourse variables x, which the
code calls operating variables, take a value at each point θ, whose weight is w. Whatever changes
from one solve to the next (a bound, a price, a design to operate) is a setting: a symbol whose
value the model carries, so that what was compiled for the model still serves.
"""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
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

# Values by name: a number for a first-stage variable, and otherwise an array over the points.
Values = dict[str, Any]

# A row that no solver can adjust holds if it is missed by at most this share of its size.
HOLDS = 1e-7
# A term of more variables than this is "wide". It is treated apart, because the work on its
# derivatives grows with the square of its length.
WIDE = 50
# When this setting is 1, each big M takes the constant value that saved fingerprints record.
AS_SAVED = "big M as saved"
# From about this many variables a point, a nonlinear solve depends on a consistent start.
_LARGE = 100

# Coefficients are taken as fractions with at most this denominator, so that 0.1 is a tenth.
_FINEST_STEP = 10**9


@dataclass(frozen=True, eq=False, slots=True)
class Variable:
    """A variable or an uncertain parameter. It is `internal` if we added it, and not the user."""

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
    """The constraint lower ≤ body ≤ upper, at every point or, if `averaged`, on the mean."""

    name: str
    body: Term
    lower: float = -math.inf
    upper: float = 0.0
    size: float | None = None
    internal: bool = False
    averaged: bool = False
    source: str = ""
    """For a row that a reformulation wrote, the user's name for what it stands for."""
    indicator: Term = 1.0
    """For the big-M row of a disjunct, the binary variable that is 1 where the disjunct holds."""

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.source or self.name

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def always_holds(self) -> bool:
        """Whether the body is a number that lies within the bounds, up to round-off."""
        if isinstance(self.body, Expression):
            return False
        if self.indicator == 0:
            return True
        bounds = [abs(bound) for bound in (self.lower, self.upper) if math.isfinite(bound)]
        margin = HOLDS * (self.size or max([1.0, *bounds]))
        return self.lower - margin <= self.body <= self.upper + margin


@dataclass(eq=False)
class PointModel:
    """The variables, rows and cost at one value of the uncertain parameters."""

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
    softened: tuple[str, ...] = ()
    """The conditions that name constraints of the user's model, which are then no rows."""
    strict_margins: dict[str, float] = field(default_factory=dict)
    """Those that must be positive, with the least positive value of any that moves in steps."""
    domains: list[Variable] = field(default_factory=list)
    """The parameters that the user's model restricts, with its bounds."""
    saved_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The bounds that a saved fingerprint records, where they differ from the variable's own."""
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
        return bool(max(degrees) < NONLINEAR)

    @property
    def is_large(self) -> bool:
        """Whether it is a flowsheet or the like: many variables, continuous, and not linear."""
        return len(self.operating) >= _LARGE and not self.has_integers and not self.is_linear

    def copy(self, **changes: Any) -> "PointModel":
        """Return a copy with these changes, to which variables, rows and settings may be added."""
        copied = ("first_stage", "operating", "rows", "settings")
        return replace(self, **({name: getattr(self, name).copy() for name in copied} | changes))

    # What a criterion may add. Its variables are dimensionless, or sized like the user's.

    def add_setting(self, name: str, value: float) -> Term:
        """Give a setting this value, and return its symbol."""
        self.settings[name] = float(value)
        return self.graph.symbol(name)

    def add_margin(self, condition: str, name: str, term: Term, strict: bool = False) -> None:
        """Add an output that is at least zero where this part of a chance's condition is met.

        If it is `strict`, the output must be more than zero.
        """
        if strict:
            self.strict_margins[f"margin of {name}"] = self._least_positive(term)
        self.outputs[f"margin of {name}"] = term
        self.conditions.setdefault(condition, []).append(f"margin of {name}")

    def _least_positive(self, term: Term) -> float:
        """The least positive value of a sum of integer variables. Zero for any other term."""
        integers = {
            self.graph.index_of(self.graph.symbol(v.name)) for v in self.variables if v.integer
        }
        constant = 0.0
        step = Fraction(0)
        for factor, part in summands(self.graph, term):
            if not isinstance(part, Expression):
                constant += factor * part
            elif self.graph.index_of(part) in integers:
                step = _common_divisor(step, Fraction(factor).limit_denominator(_FINEST_STEP))
            else:
                return 0.0
        if not step:
            return 0.0
        return float(Fraction(constant).limit_denominator(_FINEST_STEP) % step or step)

    def add_first_stage(self, name: str, start: float, lower: float = -math.inf) -> Term:
        self.first_stage.append(Variable(name, lower, start=start, size=1.0, internal=True))
        return self.graph.symbol(name)

    def add_excess(self, name: str, of: Term, squared: bool = False) -> Term:
        """Add and return a slack that minimising drives to max(of, 0), as in Eqs. 15 and 16.

        A slack that is squared goes to zero by itself. A bound there would only be degenerate.
        """
        formula = self.graph.apply("max", of, 0.0)
        slack = self.graph.symbol(name)
        lower = -math.inf if squared else 0.0
        self.operating.append(Variable(name, lower, internal=True, formula=formula))
        self.rows.append(Row(name, of - slack, internal=True))
        return slack

    def add_statistic(self, name: str, term: Term, start: float) -> Term:
        """Add and return a first-stage variable m with m ≥ Σ w·term.

        It can stand for the term's mean wherever a larger m only tightens a limit.
        """
        statistic = self.add_first_stage(name, start)
        self.require(name, term - statistic, averaged=True)
        return statistic

    def require(
        self, name: str, body: Term, lower: float = -math.inf, averaged: bool = False
    ) -> None:
        """Add the dimensionless row lower ≤ body ≤ 0."""
        self.rows.append(Row(name, body, lower, size=1.0, internal=True, averaged=averaged))

    def compact(self, name: str, term: Term) -> Term:
        """Return an equal of the term that is cheap to square.

        The square of a wide term has a dense Hessian, so such a term is replaced by a new variable
        and an equation that defines it.
        """
        used = set(Program.of(self.graph, [term]).symbols) & set(names_of(self.variables))
        if len(used) <= WIDE:
            return term
        self.operating.append(Variable(name, internal=True, formula=term))
        self.rows.append(Row(name, term - self.graph.symbol(name), 0.0, internal=True))
        return self.graph.symbol(name)

    # Derived models.

    def with_given(self, values: Mapping[str, float]) -> "PointModel":
        """Return this model with some first-stage variables turned into settings."""
        given = {v.name: float(values[v.name]) for v in self.first_stage if v.name in values}
        first_stage = [variable for variable in self.first_stage if variable.name not in given]
        return self.copy(
            first_stage=first_stage, pinned=self.pinned | given, settings=self.settings | given
        )

    def with_pinned(self, values: Mapping[str, float], zeros_vanish: bool = False) -> "PointModel":
        """Return this model, simplified, with some first-stage variables replaced by numbers.

        With `zeros_vanish`, so does a product with a factor of zero.
        """
        numbers = {v.name: float(values[v.name]) for v in self.first_stage if v.name in values}
        if not numbers:
            return self
        formulas = [v.formula for v in self.operating if v.formula is not None]
        terms = [self.cost, *self.bodies, *formulas, *self.outputs.values()]
        # The results are taken from this iterator in the order of `terms`.
        substituted = iter(self.graph.substituted(terms, dict(numbers), zeros_vanish))
        cost = next(substituted)
        rows = [self._with_body(row, next(substituted), numbers) for row in self.rows]
        return self.copy(
            first_stage=[variable for variable in self.first_stage if variable.name not in numbers],
            operating=[
                v if v.formula is None else replace(v, formula=next(substituted))
                for v in self.operating
            ],
            rows=[row for row in rows if not row.always_holds],
            cost=cost,
            outputs=dict(zip(self.outputs, substituted, strict=True)),
            pinned=self.pinned | numbers,
        )

    def _with_body(self, row: Row, body: Term, numbers: dict[str, float]) -> Row:
        """Return the row with a new body and, if that is a number, a size to judge it by."""
        size = row.size
        if size is None and is_number(body) and not is_number(row.body):
            # Round-off in a sum goes by its largest term, which the number no longer shows.
            parts = summands(self.graph, row.body)
            terms = self.graph.substituted([factor * term for factor, term in parts], dict(numbers))
            size = max(abs(float(term)) for term in terms if not isinstance(term, Expression))
        indicator = row.indicator
        if isinstance(indicator, Expression):
            indicator = numbers.get(self.graph.leaves[indicator.index], indicator)
        return replace(row, body=body, size=size or None, indicator=indicator)

    def with_hindsight(self) -> "PointModel":
        """This model with every variable decided after the parameters are known."""
        return self.copy(first_stage=[], operating=self.variables)

    def with_first_stage(self, names: Collection[str]) -> "PointModel":
        """This model with these operating variables decided before the parameters are known."""
        moved = [variable for variable in self.operating if variable.name in names]
        rest = [variable for variable in self.operating if variable.name not in names]
        return self.copy(first_stage=self.first_stage + moved, operating=rest)

    def relaxed(self) -> "PointModel":
        """This model with its integers continuous."""
        first_stage = [replace(v, integer=False) if v.integer else v for v in self.first_stage]
        operating = [replace(v, integer=False) if v.integer else v for v in self.operating]
        return self.copy(first_stage=first_stage, operating=operating)

    def without_additions(self) -> "PointModel":
        """The user's own variables and rows, with nothing to minimise."""
        rows = [row for row in self.rows if not row.internal]
        return self.copy(
            operating=self.recourse, rows=rows, cost=0.0, cost_size=1.0, aversion=Aversion()
        )

    def without_first_stage_rows(self) -> "PointModel":
        """Return this model with only the rows that need a copy at each point."""
        return self.copy(rows=list(itertools.compress(self.rows, ~self.stands_once())))

    # Structure.

    @property
    def form(self) -> Hashable:
        """A cache key, equal for models that differ only in settings, bounds, starts and sizes."""
        groups = self.first_stage, self.operating, self.parameters
        return (
            tuple(map(self.graph.index_of, [*self.bodies, self.cost])),
            tuple(row.averaged for row in self.rows),
            *(tuple(names_of(group)) for group in groups),
            tuple(self.settings),
        )

    def stands_once(self) -> Array:
        """Return a mask of the first-stage rows, which appear only once in the extensive form.

        Such a row is either an average over the points, or the same at every point.
        """
        varying = self.degrees(set(names_of(self.parameters + self.operating))) > 0
        return np.array([row.averaged for row in self.rows], bool) | ~varying

    def degrees(self, unknowns: Collection[str]) -> Array:
        """Return each row's degree in these symbols: 0 if none enters, 1, or NONLINEAR."""
        return self.by_row(lambda bodies: Program.of(self.graph, bodies).degrees(unknowns))

    def incidence(self, variables: Sequence[Variable]) -> sparse.csr_array:
        """Return a sparse matrix with an entry wherever a row uses one of these variables."""
        names = names_of(variables)
        return self.by_row(lambda bodies: Slopes.of(self.graph, bodies).pattern(names))

    def by_row(self, work: Callable[[list[Term]], Any]) -> Any:
        """Apply `work` to the rows' bodies, and return its dense or sparse results, stacked.

        It is called once for the user's rows and once for those that we added after them. The
        user's rows are many, and the same in each derived model, so what is cached for them is
        reused.
        """
        first_added = next((k for k, row in enumerate(self.rows) if row.internal), len(self.rows))
        bodies = self.bodies
        if first_added in (0, len(bodies)):
            return work(bodies)
        parts = work(bodies[:first_added]), work(bodies[first_added:])
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)

    # Values.

    def evaluate(self, terms: Sequence[Term], values: Values, points: int) -> Array:
        """Return the terms' values, with one row per term and one column per point."""
        return Program.of(self.graph, terms)(self.settings | values, points)

    def output_at(self, name: str, values: Values, points: int) -> Array:
        return self.evaluate([self.outputs[name]], values, points)[0]

    def violations(self, values: Values, weights: Array) -> Array:
        """Return how far each row is missed at each point, or on the mean if it is averaged.

        The row of a disjunct is not missed where that disjunct is not chosen.
        """
        bodies = self.by_row(lambda terms: self.evaluate(terms, values, len(weights)))
        averaged = [k for k, row in enumerate(self.rows) if row.averaged]
        bodies[averaged] = (bodies[averaged] @ weights)[:, None]
        misses = violation(self.rows, bodies)
        switched = [k for k, row in enumerate(self.rows) if row.indicator != 1]
        if switched:
            indicators = [self.rows[k].indicator for k in switched]
            is_off = self.evaluate(indicators, values, len(weights)) == 0
            misses[switched] = np.where(is_off, 0.0, misses[switched])
        return misses

    def completed(self, values: Values) -> Values:
        """These values, with each missing variable at its start and each formula worked out."""
        full = {v.name: v.start for v in self.parameters + self.variables} | values
        added = [v for v in self.operating if v.formula is not None]
        if added:
            points = max(np.size(full[v.name]) for v in self.parameters + self.operating[:1])
            formulas = [v.formula for v in added if v.formula is not None]
            full.update(zip(names_of(added), self.evaluate(formulas, full, points), strict=True))
        return full

    def parameter_values(self, parameters: Array) -> Values:
        return as_values(self.parameters, parameters)

    def variable_values(self, matrix: Array) -> Values:
        """Return values by name, from a matrix with one row per point and the first stage first."""
        first_stage = zip(names_of(self.first_stage), matrix[0].tolist(), strict=False)
        return as_values(self.variables, matrix) | dict(first_stage)


def _common_divisor(a: Fraction, b: Fraction) -> Fraction:
    """The greatest fraction of which both are whole multiples."""
    numerator = math.gcd(a.numerator * b.denominator, b.numerator * a.denominator)
    return Fraction(numerator, a.denominator * b.denominator)


def names_of(named: Sequence[Variable] | Sequence[Row]) -> list[str]:
    return [item.name for item in named]


def bounds_of(bounded: Sequence[Variable] | Sequence[Row]) -> Array:
    """Return an array of two rows: the lower bounds and the upper bounds."""
    return np.array([[item.lower for item in bounded], [item.upper for item in bounded]], float)


def violation(bounded: Sequence[Variable] | Sequence[Row], values: Array) -> Array:
    """Return how far values lie outside their bounds. NaN stays NaN.

    `values` has one row for each item of `bounded`.
    """
    lower, upper = bounds_of(bounded)[:, :, None]
    with np.errstate(invalid="ignore"):
        return np.maximum(np.maximum(lower - values, values - upper), 0)


def as_values(variables: Sequence[Variable], matrix: Array) -> Values:
    """The columns of a matrix, by the variables' names."""
    return dict(zip(names_of(variables), matrix.T, strict=True))


def as_matrix(variables: Sequence[Variable], values: Values, points: int) -> Array:
    """Return the values as a matrix with one row per point and one column per variable."""
    matrix = np.empty((len(variables), points))
    for j, variable in enumerate(variables):
        matrix[j] = values[variable.name]
    return matrix.T
