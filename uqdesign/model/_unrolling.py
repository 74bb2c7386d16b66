"""A scenario tree written as one model, with a copy of each variable and row at each node."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from uqdesign.model._point import PointModel, Row, Values, Variable, names_of
from uqdesign.model._staging import Staging
from uqdesign.model.expressions import Program, Term, summands
from uqdesign.support import Array


class Unrolled:
    """`nodes` has each path's node at each stage, and `weights` its probability.

    The tree begins at the stage `now`, which has one node, and keeps the original's names there.
    What was decided before that is a parameter.
    """

    def __init__(
        self, model: PointModel, staging: Staging, nodes: Array, weights: Array, now: int = 0
    ) -> None:
        self._original = model
        self._nodes = nodes
        self._now = now
        varying = model.parameters + model.operating
        self._stages = dict(zip(names_of(varying), staging.of_each(varying).tolist(), strict=True))
        self.origins: dict[str, tuple[str, int]] = {}
        """For each copy of a variable, parameter or row: the original, and a path through it."""
        self.ahead: list[str] = []
        """The rows of later stages than `now`."""

        parts = summands(model.graph, model.cost)
        part_stages = staging.of_terms(model, [part for _, part in parts])
        row_stages = staging.of_rows(model)
        rows: list[Row] = []
        costs: list[Term] = []
        operating: list[Variable] = []
        averages: dict[str, list[Term]] = {row.name: [] for row in model.rows if row.averaged}
        for stage in range(now, staging.last + 1):
            its_rows = [row for row, at in zip(model.rows, row_stages, strict=True) if at == stage]
            its_variables = [v for v in model.operating if self._stages[v.name] == stage]
            chosen = np.flatnonzero(np.maximum(part_stages, now) == stage).tolist()
            cost = model.graph.total(parts[k][0] * parts[k][1] for k in chosen)
            formulas = [0.0 if v.formula is None else v.formula for v in its_variables]
            terms = [cost, *formulas, *(t for row in its_rows for t in (row.body, row.indicator))]
            used = [name for name in Program.of(model.graph, terms).symbols if name in self._stages]
            firsts = np.unique(nodes[stage], return_index=True)[1]
            for path, weight in zip(
                firsts.tolist(), np.bincount(nodes[stage], weights), strict=True
            ):
                symbols: dict[str, Term] = {
                    n: model.graph.symbol(self._copy(n, path)) for n in used
                }
                copies = iter(model.graph.substituted(terms, symbols))
                costs.append(float(weight) * next(copies))
                for v, formula in zip(its_variables, copies, strict=False):
                    name = self._copy(v.name, path)
                    operating.append(
                        replace(v, name=name, formula=None if v.formula is None else formula)
                    )
                for row in its_rows:
                    body, indicator = next(copies), next(copies)
                    if row.averaged:
                        averages[row.name].append(float(weight) * body)
                    else:
                        rows.append(self._row_at(row, stage, path, body, indicator))
        for row in model.rows:
            if row.averaged:
                rows.append(replace(row, body=model.graph.total(averages[row.name])))
                self.origins[row.name] = row.name, 0

        by_name = {variable.name: variable for variable in varying}
        decided = {*names_of(operating), *names_of(rows)}
        parameters = [
            Variable(name, start=by_name[origin].start, size=by_name[origin].size)
            for name, (origin, _) in self.origins.items()
            if name not in decided
        ]
        self.model = model.copy(
            # A model must have one.
            parameters=parameters or [self._placeholder()],
            operating=operating,
            rows=sorted(rows, key=lambda row: row.internal),
            cost=model.graph.total(costs),
            outputs={},
            domains=[],
        )

    def gathered(self, variables: Sequence[Variable], by_path: Values) -> Array:
        """A column for each of these copies, from arrays whose last axis runs over the paths.

        Where that axis has one entry, it stands for all.
        """
        origins = (self.origins[variable.name] for variable in variables)
        columns = [by_path[name][..., path % by_path[name].shape[-1]] for name, path in origins]
        return np.stack(columns, axis=-1) if columns else np.empty(0)

    def by_path(self, values: Values) -> Values:
        """The original's operating variables, from those of its one point."""
        paths = range(self._nodes.shape[1])
        return {
            name: np.concatenate([values[self._name_of(name, path)] for path in paths])
            for name in names_of(self._original.operating)
        }

    def elastic(self, prices: dict[str, float]) -> PointModel:
        """The model in which a row that lies ahead may be missed, at the price of its original."""
        model, ahead = self.model.copy(), set(self.ahead)
        fines = []
        for k, row in enumerate(self.model.rows):
            for sign, bound in ((1, row.lower), (-1, row.upper)):
                if row.name in ahead and not row.internal and math.isfinite(bound):
                    name = f"{row.name}: miss {sign}"
                    model.operating.append(Variable(name, 0.0, internal=True))
                    miss = model.graph.symbol(name)
                    model.rows[k] = replace(row, body=model.rows[k].body + sign * miss)
                    fines.append(prices[self.origins[row.name][0]] * miss)
        model.cost = model.cost + model.graph.total(fines)
        return model

    def _name_of(self, name: str, path: int) -> str:
        stage = self._stages[name]
        return name if stage <= self._now else f"{name}@{self._nodes[stage, path]}"

    def _copy(self, name: str, path: int) -> str:
        copy = self._name_of(name, path)
        self.origins.setdefault(copy, (name, path))
        return copy

    def _row_at(self, row: Row, stage: int, path: int, body: Term, indicator: Term) -> Row:
        name = row.name if stage == self._now else f"{row.name}@{self._nodes[stage, path]}"
        self.origins[name] = row.name, path
        if stage > self._now:
            self.ahead.append(name)
        return replace(row, name=name, body=body, indicator=indicator)

    def _placeholder(self) -> Variable:
        first = self._original.parameters[0]
        return replace(first, name=self._copy(first.name, 0))
