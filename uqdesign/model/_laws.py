"""Control laws in the model of one point, and the freedom that they leave.

A law is one more equation, control = clip(intercept + Σ gain·(reading − centre)), whose
coefficients are first-stage variables. Without the centres, a change of gain would also shift the
control's average, and so be hard to tell from a change of intercept.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from uqdesign.errors import ModelError
from uqdesign.model._matching import matched_variables, underdetermined
from uqdesign.model._point import PointModel, Row, Values, Variable, names_of
from uqdesign.model.expressions import Term
from uqdesign.support import Array, listing

# The rounding of a clip divides by its width. This floor avoids 0/0 where the width is zero.
_LEAST_ROUNDING = 1e-100


def error_in(signal: str) -> str:
    """The name of the parameter that is added to a noisy signal."""
    return f"error in {signal}"


@dataclass(frozen=True)
class Law:
    """A control that follows some signals linearly, and the names of the law's coefficients."""

    control: Variable
    """The control as it was in the user's model, with its bounds."""
    signals: tuple[str, ...]
    moving_bounds: tuple[Row, ...]
    """Those of the control's bounds that depend on the parameters."""

    @property
    def name(self) -> str:
        return f"law of {self.control.name}"

    @property
    def intercept(self) -> str:
        return f"{self.name}: intercept"

    @property
    def gains(self) -> list[str]:
        return [f"{self.name}: gain on {signal}" for signal in self.signals]

    @property
    def centres(self) -> list[str]:
        """The name of each signal's centre.

        The centre of an output is a first-stage variable. A parameter is centred on its mean, so
        its name here is not used.
        """
        return [f"{self.name}: centre of {signal}" for signal in self.signals]

    @property
    def rounding(self) -> str:
        """The name of a setting that smooths the clip.

        Within this distance of a bound, the clip is a parabola. At zero the clip is exact.
        """
        return f"{self.name}: rounding"

    def readings(self, model: PointModel, values: Values, count: int) -> Array:
        """Return the signals with their noise, one row per point and one column per signal."""
        means = _means(model)
        terms = [_reading(model, signal, means) for signal in self.signals]
        return model.evaluate(terms, values, count).T

    def in_users_units(self, model: PointModel, values: Values) -> tuple[float, Array]:
        """Return the intercept and gains of the uncentred form, intercept + Σ gain·reading."""
        means = _means(model)
        gains = np.array([values[gain] for gain in self.gains], float)
        centres = [
            means[signal] if signal in means else values[centre]
            for signal, centre in zip(self.signals, self.centres, strict=True)
        ]
        centred_intercept = float(values[self.intercept])
        offset = float(gains @ centres)
        if math.isclose(centred_intercept, offset):
            # Their difference is only round-off.
            return 0.0, gains
        return centred_intercept - offset, gains


def add_laws(model: PointModel, signals: Mapping[str, Sequence[str]]) -> None:
    """Add a law for each control to the model, in place.

    `signals` has, for each control, the parameters and outputs that it follows.
    """
    position = {name: k for k, name in enumerate(names_of(model.operating))}
    not_operated = [name for name in signals if name not in position]
    if not_operated:
        raise ModelError(
            f"The control {listing(not_operated)} is fixed, or in design, so has no law."
        )
    _refuse_determined(model, list(signals))
    by_name = {row.name: row for row in model.rows}
    for name, seen in signals.items():
        control = model.operating[position[name]]
        bound_names = [f"lower bound of {name}", f"upper bound of {name}"]
        moving_bounds = tuple(by_name[bound] for bound in bound_names if bound in by_name)
        law = Law(control, tuple(seen), moving_bounds)
        model.laws += (law,)
        # The law keeps it within its bounds. Holding them too would be degenerate.
        model.operating[position[name]] = replace(control, lower=-math.inf, upper=math.inf)
        model.rows.append(Row(law.name, model.graph.symbol(name) - _term(model, law), 0.0))
    replaced = {row.name for law in model.laws for row in law.moving_bounds}
    model.rows = [row for row in model.rows if row.name not in replaced]


def without_laws(model: PointModel) -> PointModel:
    """The model in which the controls adapt to every parameter."""
    controls = {law.control.name: law.control for law in model.laws}
    added: set[str] = set()
    for law in model.laws:
        added.update([law.name, law.intercept, *law.gains, *law.centres])
    restored = [row for law in model.laws for row in law.moving_bounds]
    return model.copy(
        first_stage=[variable for variable in model.first_stage if variable.name not in added],
        operating=[controls.get(variable.name, variable) for variable in model.operating],
        rows=restored + [row for row in model.rows if row.name not in added],
        laws=(),
    )


def without_signals(model: PointModel, lost: Collection[str]) -> PointModel:
    """The model in which no law sees these signals."""
    kept = {}
    for law in model.laws:
        kept[law.control.name] = [signal for signal in law.signals if signal not in lost]
    plain = without_laws(model)
    add_laws(plain, kept)
    return plain


def never_saturating(model: PointModel) -> PointModel:
    """The model in which the controls' bounds are constraints on the laws, and clip nothing."""
    plain = without_laws(model)
    for law in model.laws:
        unbounded = replace(law.control, lower=-math.inf, upper=math.inf)
        wanted = _term(plain, Law(unbounded, law.signals, ()))
        plain.rows.append(Row(law.name, plain.graph.symbol(law.control.name) - wanted, 0.0))
    return plain.copy(first_stage=model.first_stage, laws=model.laws)


def signals_of(model: PointModel) -> list[str]:
    return list(dict.fromkeys(signal for law in model.laws for signal in law.signals))


def degrees_of_freedom(model: PointModel) -> int:
    """Return how many of the user's operating variables are left without an equation."""
    free = [v for v in model.recourse if v.lower < v.upper and not v.internal]
    return len(free) - int(np.count_nonzero(matched_variables(_equations(model, free)) >= 0))


def adapting(model: PointModel) -> list[str]:
    """Return the names of the recourse variables that the equations do not determine.

    Variables in the fewest equations come first, since they are the likeliest to be controls.
    """
    free = [variable for variable in model.recourse if variable.lower < variable.upper]
    uses = _equations(model, free)
    reached = underdetermined(uses, matched_variables(uses))
    equation_counts = np.diff(uses.tocsc().indptr)
    order = np.argsort(equation_counts, kind="stable")
    return [free[k].name for k in order if reached[k]]


def _term(model: PointModel, law: Law) -> Term:
    """Return the value that the law gives its control, and add its coefficients to the model."""
    graph = model.graph
    control = law.control
    means = _means(model)
    bounds: list[Term] = [control.lower, control.upper]
    for row in law.moving_bounds:
        # The row is bound − control ≤ 0 or control − bound ≤ 0, so this leaves ± the bound.
        (rest,) = graph.substituted([row.body], {control.name: 0.0})
        if row.name.startswith("lower"):
            bounds[0] = graph.apply("max", bounds[0], rest)
        else:
            bounds[1] = graph.apply("min", bounds[1], -rest)
    if not law.signals and not law.moving_bounds:
        model.first_stage.append(replace(control, name=law.intercept, internal=True))
        return graph.symbol(law.intercept)
    model.first_stage.append(Variable(law.intercept, start=control.start, internal=True))
    terms: list[Term] = [graph.symbol(law.intercept)]
    for signal, gain, centre in zip(law.signals, law.gains, law.centres, strict=True):
        model.first_stage.append(Variable(gain, internal=True))
        if signal not in means:
            model.first_stage.append(Variable(centre, 0.0, 0.0, internal=True))
        about = means[signal] if signal in means else graph.symbol(centre)
        terms.append(graph.symbol(gain) * (_reading(model, signal, means) - about))
    return _clipped(model, law, graph.total(terms), bounds)


def _clipped(model: PointModel, law: Law, wanted: Term, bounds: list[Term]) -> Term:
    """Return `wanted` clipped to the bounds, plus a parabola that rounds off each corner."""
    apply = model.graph.apply
    clipped = wanted
    corrections = []
    lower, upper = bounds
    for bound, operator, sign in ((lower, "max", 1), (upper, "min", -1)):
        if bound in (-math.inf, math.inf):
            continue
        width = model.add_setting(law.rounding, 0.0)
        clipped = apply(operator, clipped, bound)
        overlap = apply("max", width - apply("abs", wanted - bound), 0.0)
        parabola = sign * overlap**2 / (4 * apply("max", width, _LEAST_ROUNDING))
        corrections.append(apply("if", apply("<", 0.0, width), parabola, 0.0))
    return model.graph.total([clipped, *corrections])


def _means(model: PointModel) -> dict[str, float]:
    return {parameter.name: parameter.start for parameter in model.parameters}


def _reading(model: PointModel, signal: str, parameters: Collection[str]) -> Term:
    """Return what a law sees of a signal: its true value, plus its error if it is noisy."""
    symbol = model.graph.symbol
    true_value = symbol(signal) if signal in parameters else model.outputs[signal]
    if error_in(signal) in parameters:
        return true_value + symbol(error_in(signal))
    return true_value


def _refuse_determined(model: PointModel, controls: list[str]) -> None:
    """Raise a ModelError if the equations already determine one of the controls.

    That is so if the structural rank of the equations falls when the controls are taken out.
    """
    free = [variable for variable in model.recourse if variable.lower < variable.upper]
    uses = _equations(model, free)
    column = {name: k for k, name in enumerate(names_of(free))}

    def rank_without(names: list[str]) -> int:
        removed = [column[name] for name in names if name in column]
        kept = np.delete(np.arange(len(free)), removed)
        return int(np.count_nonzero(matched_variables(uses[:, kept]) >= 0))

    rank = rank_without([])
    if rank_without(controls) == rank:
        return
    first = next(k for k in range(len(controls)) if rank_without(controls[: k + 1]) < rank)
    culprit = controls[first]
    reason = "the model's equations already determine it"
    determined_alone = rank_without([culprit]) < rank
    if not determined_alone:
        reason += f", given the laws of {listing(controls[:first])}"
    raise ModelError(
        f"{culprit!r} cannot have a law: {reason}. Its degrees of freedom in operation number "
        f"{len(free) - rank}. Put laws on the variables that an operator would set."
    )


def _equations(model: PointModel, variables: Sequence[Variable]) -> sparse.csr_array:
    """Return the incidence matrix of the user's equations in these variables."""
    equations = np.flatnonzero([row.is_equality and not row.internal for row in model.rows])
    return sparse.csr_array(model.incidence(variables)[equations], dtype=bool)
