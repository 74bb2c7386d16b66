"""Control laws in the model of one point, and the freedom that they leave.

A law is one more equation, control = clip(intercept + Σ gain·(reading − centre)), whose
coefficients are shared variables. The centres keep the coefficients independent of one another.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from uqdesign.errors import ModelError
from uqdesign.model._point import PointModel, Row, Values, Variable, names_of
from uqdesign.model.expressions import Term
from uqdesign.support import Array, listing


def error_in(signal: str) -> str:
    """The name of the parameter that is added to a noisy signal."""
    return f"error in {signal}"


@dataclass(frozen=True)
class Law:
    control: Variable
    """As it was in the user's model."""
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
        """A shared variable for each output. A parameter is centred on its mean."""
        return [f"{self.name}: centre of {signal}" for signal in self.signals]

    @property
    def rounding(self) -> str:
        """A setting: within this distance of a bound, the clip is a parabola. Zero is exact."""
        return f"{self.name}: rounding"

    def readings(self, model: PointModel, values: Values, count: int) -> Array:
        """A row a point and a column a signal."""
        means = _means(model)
        return model.evaluate([_reading(model, s, means) for s in self.signals], values, count).T

    def in_users_units(self, model: PointModel, values: Values) -> tuple[float, Array]:
        """The intercept and the gains, with nothing centred."""
        means, gains = _means(model), np.array([values[gain] for gain in self.gains], float)
        pairs = zip(self.signals, self.centres, strict=True)
        centres = [means[signal] if signal in means else values[name] for signal, name in pairs]
        level, offset = float(values[self.intercept]), float(gains @ centres)
        return 0.0 if math.isclose(level, offset) else level - offset, gains


def add_laws(model: PointModel, signals: Mapping[str, Sequence[str]]) -> None:
    """`signals` has, for each control, the parameters and outputs that it follows."""
    position = {name: k for k, name in enumerate(names_of(model.operating))}
    if settled := [name for name in signals if name not in position]:
        raise ModelError(f"The control {listing(settled)} is fixed, or in design, so has no law.")
    _refuse_determined(model, list(signals))
    by_name = {row.name: row for row in model.rows}
    for name, seen in signals.items():
        control = model.operating[position[name]]
        moving = (by_name.get(f"{side} bound of {name}") for side in ("lower", "upper"))
        model.laws += (law := Law(control, tuple(seen), tuple(filter(None, moving))),)
        # The law keeps it within its bounds. Holding them too would be degenerate.
        model.operating[position[name]] = replace(control, lower=-math.inf, upper=math.inf)
        model.rows.append(Row(law.name, model.graph.symbol(name) - _term(model, law), 0.0))
    replaced = {row.name for law in model.laws for row in law.moving_bounds}
    model.rows = [row for row in model.rows if row.name not in replaced]


def without_laws(model: PointModel) -> PointModel:
    """The model in which the controls adapt to every parameter."""
    controls = {law.control.name: law.control for law in model.laws}
    own = {x for law in model.laws for x in (law.name, law.intercept, *law.gains, *law.centres)}
    restored = [row for law in model.laws for row in law.moving_bounds]
    return model.copy(
        first_stage=[variable for variable in model.first_stage if variable.name not in own],
        operating=[controls.get(variable.name, variable) for variable in model.operating],
        rows=restored + [row for row in model.rows if row.name not in own],
        laws=(),
    )


def without_signals(model: PointModel, lost: Collection[str]) -> PointModel:
    """The model in which no law sees these signals."""
    kept = {law.control.name: [s for s in law.signals if s not in lost] for law in model.laws}
    add_laws(plain := without_laws(model), kept)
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


def adapting(model: PointModel) -> list[str]:
    """The operating variables that the equations leave some say in, the likeliest controls first.

    They are the underdetermined part of Dulmage and Mendelsohn's partition.
    """
    own = [variable for variable in model.recourse if variable.lower < variable.upper]
    uses = _equations(model, own)
    partner, reached = _partners(uses), np.ones(len(own), bool)
    reached[partner[partner >= 0]] = False
    front, users = np.flatnonzero(reached), uses.tocsc()
    while len(front):
        front = np.unique(partner[users[:, front].indices])
        reached[front := front[~reached[front]]] = True
    order = np.argsort(np.diff(users.indptr), kind="stable")
    return [own[k].name for k in order if reached[k]]


def _term(model: PointModel, law: Law) -> Term:
    graph, control, means = model.graph, law.control, _means(model)
    bounds: list[Term] = [control.lower, control.upper]
    for row in law.moving_bounds:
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
    apply, clipped, rounded = model.graph.apply, wanted, []
    for bound, limit, sign in zip(bounds, ("max", "min"), (1, -1), strict=True):
        if bound not in (-math.inf, math.inf):
            reach, clipped = model.add_setting(law.rounding, 0.0), apply(limit, clipped, bound)
            within = apply("max", reach - apply("abs", wanted - bound), 0.0)
            rounded.append(sign * within**2 / (4 * apply("max", reach, 1e-100)))
    return model.graph.total([clipped, *rounded])


def _means(model: PointModel) -> dict[str, float]:
    return {parameter.name: parameter.start for parameter in model.parameters}


def _reading(model: PointModel, signal: str, parameters: Collection[str]) -> Term:
    symbol = model.graph.symbol
    true = symbol(signal) if signal in parameters else model.outputs[signal]
    return true + symbol(error_in(signal)) if error_in(signal) in parameters else true


def _refuse_determined(model: PointModel, controls: list[str]) -> None:
    """Each control must be one that the equations can do without."""
    free = [variable for variable in model.recourse if variable.lower < variable.upper]
    uses, column = _equations(model, free), {name: k for k, name in enumerate(names_of(free))}

    def rank_without(names: list[str]) -> int:
        kept = np.delete(np.arange(len(free)), [column[name] for name in names if name in column])
        return int(np.count_nonzero(_partners(uses[:, kept]) >= 0))

    if (rank := rank_without([])) == rank_without(controls):
        return
    k = next(k for k in range(len(controls)) if rank_without(controls[: k + 1]) < rank)
    alone = rank_without([controls[k]]) < rank
    raise ModelError(
        f"{controls[k]!r} cannot have a law: the model's equations already determine it"
        + ("" if alone else f", given the laws of {listing(controls[:k])}")
        + f". Its degrees of freedom in operation number {len(free) - rank}. Put laws on the "
        "variables that an operator would set."
    )


def _equations(model: PointModel, variables: Sequence[Variable]) -> sparse.csr_array:
    equations = np.flatnonzero([row.is_equality and not row.internal for row in model.rows])
    return sparse.csr_array(model.incidence(variables)[equations], dtype=bool)


def _partners(uses: sparse.csr_array) -> Array:
    """For each equation, its variable in a largest matching, or −1."""
    if not uses.nnz:
        return np.full(uses.shape[0], -1)
    return np.asarray(csgraph.maximum_bipartite_matching(uses, perm_type="column"))
