"""When each parameter becomes known, and when each operating variable is decided.

Stages count from 1. The design is stage 0.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from uqdesign.errors import ModelError
from uqdesign.model._matching import matched_variables, underdetermined
from uqdesign.model._point import PointModel, Variable, names_of
from uqdesign.model.expressions import Slopes, Term
from uqdesign.support import Array, listing

_ADVICE = "Start from a given level instead, and put a bound or a value on the last one."


@dataclass(frozen=True)
class Staging:
    last: int
    stages: Mapping[str, int]
    """By name. Whatever a criterion adds to the model belongs to the last stage."""
    unlisted: tuple[str, ...] = ()
    """The user's variables that no stage named."""

    @classmethod
    def of(cls, model: PointModel, listed: Mapping[str, int], last: int) -> "Staging":
        """Each other variable goes to the first stage at which equations determine it."""
        others = [v for v in model.recourse if v.name not in listed]
        placed = _Equations(model, listed, others).placed(last)[0]
        stages = {**listed, **dict(zip(names_of(others), placed.tolist(), strict=True))}
        return cls(last, stages, tuple(v.name for v in others if not v.internal))

    def of_each(self, variables: Sequence[Variable]) -> Array:
        return np.array([self.stages.get(v.name, self.last) for v in variables], int)

    def of_terms(self, model: PointModel, terms: Sequence[Term]) -> Array:
        """The stage at which each can first be worked out."""
        varying = model.parameters + model.operating
        if not terms:
            return np.empty(0, int)
        return _latest(
            Slopes.of(model.graph, terms).pattern(names_of(varying)), self.of_each(varying)
        )

    def of_rows(self, model: PointModel) -> Array:
        varying = model.parameters + model.operating
        return _latest(model.incidence(varying), self.of_each(varying))

    def nodes(self, model: PointModel, parameters: Array) -> Array:
        """By stage and point, its node. Points share one for as long as they look the same."""
        learnt = self.of_each(model.parameters)
        nodes = np.zeros((self.last + 1, len(parameters)), int)
        for stage in range(1, self.last + 1):
            seen = np.c_[nodes[stage - 1], parameters[:, learnt == stage]]
            nodes[stage] = np.unique(seen, axis=0, return_inverse=True)[1].ravel()
        return nodes

    def ties(self, model: PointModel) -> Iterator[str]:
        """A warning for each way in which an equation ties a decision to what comes later.

        Raises ModelError where no decision could satisfy one.
        """
        uses, decided = model.incidence(model.operating), self.of_each(model.operating)
        learnt = self.of_each(model.parameters)
        by_parameters, by_variables = model.incidence(model.parameters), _latest(uses, decided)
        has_variables = np.diff(model.incidence(model.variables).indptr) > 0
        is_equation = np.array([row.is_equality for row in model.rows], bool)
        too_early = has_variables & (_latest(by_parameters, learnt) > by_variables)

        def tie(k: int) -> str:
            late = max(by_parameters[[k]].indices, key=learnt.__getitem__)
            when = f"by stage {by_variables[k]}" if by_variables[k] else "in the design"
            return (
                f"The constraint {model.rows[k].label!r} ties a decision to later information: all "
                f"its variables are decided {when}, but {model.parameters[late].name!r} is learnt "
                f"in stage {learnt[late]}."
            )

        advice = "Decide one of them later, or add a variable for the difference."
        for k in np.flatnonzero(too_early & is_equation).tolist():
            raise ModelError(f"{tie(k)} {advice}")
        # That the design must cover whatever comes is the usual meaning of a hard constraint.
        for k in np.flatnonzero(too_early & (by_variables > 0))[:1].tolist():
            yield f"{tie(k)} It must then hold for the worst that can follow. {advice}"
        listed = {name: stage for name, stage in self.stages.items() if name not in self.unlisted}
        others = [v for v in model.recourse if v.name in self.unlisted]
        waiting = _Equations(model, listed, others).placed(self.last)[1]
        if waiting:
            yield (
                f"The constraint {listing(waiting, 3)} ties a decision to later information, as a "
                "cyclic level does: some of its variables follow only from later stages, and so "
                f"see ahead. {_ADVICE}"
            )
        names = names_of(model.operating)
        for k in np.flatnonzero(is_equation).tolist():
            columns = uses.indices[uses.indptr[k] : uses.indptr[k + 1]].tolist()
            for first, last in itertools.combinations(sorted(columns, key=decided.__getitem__), 2):
                is_one_quantity = names[first].partition("[")[0] == names[last].partition("[")[0]
                spans_all = decided[first] == 1 and decided[last] == self.last > 2
                if is_one_quantity and spans_all and set(decided[columns]) == {1, self.last}:
                    yield (
                        f"The constraint {model.rows[k].label!r} ties {names[first]!r} to "
                        f"{names[last]!r}, which is decided in the last stage. If that is a cyclic "
                        f"level, the first stage now chooses where it starts and ends. {_ADVICE}"
                    )
                    return


class _Equations:
    """The user's equations, in the variables that have no stage yet."""

    def __init__(
        self, model: PointModel, listed: Mapping[str, int], unknowns: list[Variable]
    ) -> None:
        chosen = np.flatnonzero([row.is_equality and not row.internal for row in model.rows])
        known = [v for v in model.parameters + model.operating if v.name in listed]
        self._labels = [model.rows[k].label for k in chosen]
        self._uses = sparse.csr_array(model.incidence(unknowns)[chosen], dtype=bool)
        stages = np.array([listed[v.name] for v in known], int)
        self._ready = _latest(model.incidence(known)[chosen], stages)

    def placed(self, last: int) -> tuple[Array, list[str]]:
        """Each variable's stage, and the equations that had to wait for a later one than theirs."""
        stages = np.zeros(self._uses.shape[1], int)
        waiting: list[str] = []
        for stage in range(1, last + 1):
            rows, columns = np.flatnonzero(self._ready <= stage), np.flatnonzero(stages == 0)
            uses = self._uses[rows][:, columns]
            if not uses.nnz:
                continue
            partners = matched_variables(uses)
            is_free = underdetermined(uses, partners)
            own = _latest(self._uses, stages)[rows].clip(self._ready[rows])
            settled = (partners >= 0) & ~is_free[partners] & (own > 0) & (own < stage - 1)
            waiting += [self._labels[k] for k in rows[settled][np.argsort(own[settled])][:1]]
            stages[columns[~is_free]] = stage
        return np.where(stages, stages, last), waiting


def _latest(uses: sparse.csr_array, stages: Array) -> Array:
    """For each row, the last stage among its columns."""
    latest = np.zeros(uses.shape[0], int)
    rows = np.repeat(np.arange(uses.shape[0]), np.diff(uses.indptr))
    np.maximum.at(latest, rows, stages[uses.indices])
    return latest
