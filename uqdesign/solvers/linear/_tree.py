"""A linear model on a scenario tree: the extensive form, with the copies in each node made one."""

import numpy as np
from scipy import sparse

from uqdesign.model import PointModel, Staging
from uqdesign.model.scaling import Sizes
from uqdesign.solvers._solver import Outcome, Search, Status, verified
from uqdesign.solvers.linear._highs import Lp, solved
from uqdesign.solvers.linear._matrices import Matrices
from uqdesign.support import Array


def solved_on_a_tree(
    model: PointModel,
    staging: Staging,
    parameters: Array,
    weights: Array,
    sizes: Sizes,
    search: Search,
) -> Outcome:
    lp, layout = Matrices(model, sizes).replicated(parameters, weights)
    if not lp.is_finite:
        return Outcome(Status.FAILED, "a coefficient is not a finite number", "HiGHS")
    firsts = [np.unique(each, True, True)[1:] for each in staging.nodes(model, parameters)]
    # By stage and point: the first point of its node, whose copies stand for the others'.
    leaders = np.array([first[node] for first, node in firsts])

    def led(index: Array, stages: Array) -> Array:
        return np.take_along_axis(index, leaders[stages].T, axis=0)

    stages = np.r_[np.zeros(len(model.first_stage), int), staging.of_each(model.operating)]
    columns, merged = np.unique(
        layout.of_variables(led(layout.variable_index, stages)).astype(int), return_inverse=True
    )
    rows = np.unique(led(layout.row_index, staging.of_rows(model)))
    merging = sparse.csc_array((np.ones(len(merged)), (np.arange(len(merged)), merged)))
    by_node = Lp(
        lp.costs @ merging,
        lp.bounds[:, columns],
        (lp.matrix.tocsr()[rows] @ merging).tocsc(),
        lp.row_bounds[:, rows],
        lp.integer[columns],
        lp.offset,
    )
    answer = solved(by_node, search.gap)
    if len(answer.variables):
        multipliers = np.zeros(layout.height)
        multipliers[rows] = answer.row_multipliers if len(answer.row_multipliers) else 0.0
        answer = answer._replace(variables=answer.variables[merged], row_multipliers=multipliers)
    outcome = layout.outcome(answer, "HiGHS", model, sizes, parameters)
    return verified(outcome, model, weights, sizes)
