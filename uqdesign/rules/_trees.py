"""Scenario trees of distributions. Each stage's branches are conditional on the path so far."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from uqdesign.rules._rule import Points, Rule, points_of
from uqdesign.rules._sampling import MonteCarlo, RandomRule, sobol_uniform
from uqdesign.support import Array, Stream, generator
from uqdesign.uncertainty import Normal, Uncertainty

# On the diagonal of a correlation matrix, so that a singular one has a triangular root too.
_JITTER = 1e-12
# Probabilities stay this far from zero and one.
_SMALLEST_TAIL = 1e-12


class Copula:
    """The parameters as functions of independent normal innovations, each of no earlier stage."""

    def __init__(self, inputs: Uncertainty, stages: Array) -> None:
        self.inputs = inputs
        self.stages = stages
        """At which each parameter is learnt."""
        self._marginals = list(inputs.marginals.values())
        dependent = np.asarray(inputs.dependent, int)
        self._dependent = dependent[np.argsort(stages[dependent], kind="stable")]
        self._correlation = inputs.correlation.to_numpy()
        among = self._correlation[np.ix_(self._dependent, self._dependent)]
        self._root = np.linalg.cholesky(among + _JITTER * np.eye(len(among)))

    def values(self, innovations: Array, columns: Array) -> Array:
        """Of these parameters. The last axis runs over the parameters."""
        scores = innovations.copy()
        scores[..., self._dependent] = innovations[..., self._dependent] @ self._root.T
        each = [self._marginals[j].from_scores(scores[..., j].ravel()) for j in columns]
        return np.reshape(np.transpose(each), (*scores.shape[:-1], len(columns)))

    def innovations(self, parameters: Array, stage: int) -> Array:
        """Those up to this stage that bear on later ones. The rest are zero."""
        found = np.zeros(parameters.shape)
        known = self._dependent[self.stages[self._dependent] <= stage]
        if len(known):
            with np.errstate(all="ignore"):
                scores = [self._marginals[j].to_scores(parameters[:, j]) for j in known]
            furthest = -ndtri(_SMALLEST_TAIL)
            scores = np.clip(np.nan_to_num(scores), -furthest, furthest)
            found[:, known] = np.linalg.solve(self._root[: len(known), : len(known)], scores).T
        return found

    def alone(self, stage: int) -> Uncertainty | None:
        """A stage's own parameters, if they are independent of all others."""
        own = self.stages == stage
        if self._correlation[np.ix_(own, ~own)].any():
            return None
        names = [name for name, is_own in zip(self.inputs.names, own, strict=True) if is_own]
        marginals = {name: self.inputs.marginals[name] for name in names}
        return Uncertainty(marginals, self.inputs.correlation.loc[names, names])


@dataclass(frozen=True, repr=False, eq=False)
class Tree(Rule):
    """A rule for each stage that learns something. A random one is shifted anew at each node."""

    copula: Copula
    rules: Sequence[Rule]
    seed: int = 0

    @property
    def shape(self) -> list[int]:
        stages = np.unique(self.copula.stages)
        return [len(self._branches(*each)[0]) for each in zip(stages, self.rules, strict=True)]

    def __repr__(self) -> str:
        shape = self.shape
        while len(shape) > 1 and shape[-1] == 1:
            shape.pop()
        return f"a tree of {' x '.join(map(str, shape))} branches"

    def _points(self, inputs: object) -> Points:
        copula, random = self.copula, generator(self.seed, Stream.RULE, 1)
        innovations, values = np.zeros((2, 1, len(copula.stages)))
        weights = np.ones(1)
        for stage, rule in zip(np.unique(copula.stages), self.rules, strict=True):
            own, parents = np.flatnonzero(copula.stages == stage), len(weights)
            branches, are_values = self._branches(stage, rule)
            count, fresh = len(branches), np.tile(branches.values.to_numpy(), (parents, 1))
            innovations, values = (np.repeat(each, count, axis=0) for each in (innovations, values))
            weights = np.outer(weights, branches.weights).ravel()
            if isinstance(rule, RandomRule) and parents > 1:
                # Even shifts make the nodes' errors cancel.
                shifts = random.permutation(sobol_uniform(parents, len(own), random))
                period = 1 / count if len(own) == 1 and not isinstance(rule, MonteCarlo) else 1.0
                uniform = (ndtr(fresh) + period * np.repeat(shifts, count, axis=0)) % 1
                fresh = ndtri(uniform.clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
            if are_values:
                values[:, own] = fresh
            else:
                innovations[:, own] = fresh
                values[:, own] = copula.values(innovations, own)
        return Points(copula.inputs.frame(values), weights)

    def _branches(self, stage: int, rule: Rule) -> tuple[Points, bool]:
        """And whether they are the parameters' values, and not their innovations."""
        alone = None if isinstance(rule, RandomRule) else self.copula.alone(stage)
        if alone is not None:
            return points_of(rule, alone), True
        count = np.count_nonzero(self.copula.stages == stage)
        return points_of(rule, Uncertainty({str(k): Normal(0, 1) for k in range(count)})), False
