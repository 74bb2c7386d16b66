"""The method for decisions in stages: the extensive form on a scenario tree."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from uqdesign.criteria import Limit, output_scales, probabilities_among, risk_terms
from uqdesign.errors import InfeasibleError, InputError
from uqdesign.methods._method import Candidate, Ladder, Method, Standing
from uqdesign.methods.extensive import Attempts, Optimum, Priced, form_of, nominal_optimum
from uqdesign.problem import (
    IntegrationCheck,
    LimitRecord,
    PlantKind,
    SolveRecord,
    StagedPlan,
    assemble,
)
from uqdesign.rules import AllScenarios, Copula, Points, Rule, Sobol, Tree, every_value
from uqdesign.solvers import Optimiser, Search, TreeSolver
from uqdesign.solvers.compiled import is_convex
from uqdesign.support import listing, plural, power_of_two_within, stage
from uqdesign.uncertainty import Uncertainty

# A tree has as many paths as have this many variables in all: of a linear model, of any other, and
# of those that are integers.
_MOST_VARIABLES = (100_000, 12_000, 600)
# It has no more paths than this, and no fewer.
_PATHS = (4096, 16)
# A rule of the user's may make this many times as many.
_FOR_A_RULE = 16
# The trees that are tried have these shares of the most paths.
_SHARES = (1 / 16, 1 / 4, 1)
# With fewer branches than this at each stage, a tree says little. It then branches early instead.
_FEWEST_BRANCHES = 4
# Such a tree has this many branches at its first stage, and half as many at each next, down to two.
_EARLY_BRANCHES = 8
# A stage of discrete parameters branches on each of their values, if they have no more than this.
_MOST_VALUES, _CUT_OFF = 32, 1e-6
# Unless the user asks for another: the relative error to reach, and what will do on the last tree.
_TOLERANCE, _ACCEPTABLE = 5e-3, 1.5e-2
# So many other trees of the same shape measure it.
_REPLICATES = 2
# An error in the design counts for this share.
_DESIGN_SHARE = 0.5
# A table is a sample of paths if more of its probability than this lies on paths that stand alone
# while there is still something to learn.
_MOST_ALONE = 0.5
_RECORDED = (
    "The rows of the table soon all differ, so they are taken as a sample of paths, and not as a "
    "tree. The design was made with foresight along each, so its objective is optimistic: a bound. "
    "operate and validate have no foresight, and give the real cost."
)


class ScenarioTree(Method):
    plants = PlantKind.STAGES

    def refusal(self) -> str | None:
        labels = [limit.label for limit in probabilities_among(self.limits).values()]
        if labels:
            return (
                f"With stages, {listing(labels)} cannot be designed for: an earlier decision "
                "cannot know which paths are to fail. Use a limit on a CVaR or a quantile, or a "
                "loss."
            )
        nominal = self.task.inputs.centre()[None]
        if self.options.proves and not is_convex(form_of(self.task.model, self.limits), nominal):
            return "With stages, only a convex model gets a proof. Leave optimality= out."
        return None

    def ladder(self) -> Ladder:
        if not isinstance(self.task.inputs, Uncertainty):
            return super().ladder()
        most = self._most_paths
        trees = [self._evenly_branched(max(int(share * most), 1)) for share in _SHARES]
        full = list({repr(tree): tree for tree in trees if tree is not None}.values())
        if not full:
            counts = [max(_EARLY_BRANCHES >> k, 2) for k in range(len(self._learning))]
            return Ladder(
                [self._branched_early([Sobol(n, self.options.seed) for n in counts], most)]
            )
        if not any(isinstance(rule, Sobol) for rule in full[0].rules):
            return Ladder(full[:1])
        tolerance = self.options.tolerance
        return Ladder(full, tolerance or _TOLERANCE, most, acceptable=tolerance or _ACCEPTABLE)

    def points(self, rule: Rule) -> Points:
        """A user's rule gives the branches at each node."""
        if isinstance(rule, Tree) or not isinstance(self.task.inputs, Uncertainty):
            return self.task.points(rule)
        return self.task.points(self._tree_of(rule))

    def solve(
        self, limits: Sequence[Limit], rule: Rule, points: Points, patient: bool
    ) -> Candidate:
        task, model = self.task, self.task.model
        notes = self._notes_on(rule, points)
        is_exact = not notes and (isinstance(rule, AllScenarios) or self._lists_every_value(rule))
        with stage(f"Solving on {plural(len(points), 'path')}"):
            optimum = self._optimum(limits, points, patient, has_foresight=_RECORDED in notes)
        priced, values = Priced(optimum), optimum.outcome.values
        unpriced = [0.0] * (len(limits) - len(optimum.limits))
        prices = [*priced.prices, *unpriced]
        scales = optimum.scales or output_scales(model, limits, values)
        record = SolveRecord(
            values={v.name: values[v.name] for v in model.variables if v.formula is None},
            fix=task.fix,
            limits=tuple(
                LimitRecord(limit.bound, price, scale.size, True, limit.imposed_z)
                for limit, price, scale in zip(limits, prices, scales, strict=True)
            ),
            # An earlier decision must weigh the worst cases even where no limit binds.
            lagrangian_terms=priced.lagrangian_terms or tuple(risk_terms(model, values)),
            solver=optimum.outcome.solver,
            plan=StagedPlan(is_exact, is_optimistic=bool(notes)),
        )
        draft = assemble(task, rule, points, record)
        rows = zip(limits, draft.limits["reached"], prices, scales, strict=True)
        standings = [Standing(limit, at, price != 0, scale) for limit, at, price, scale in rows]
        candidate = optimum.as_candidate(draft, standings)
        candidate = replace(candidate, notes=(*notes, *candidate.notes))
        is_refined = isinstance(rule, Tree) and not (notes or is_exact or candidate.cut_short)
        if is_refined and list(limits) == self.limits:
            return replace(candidate, check=self._checked(optimum, rule))
        return candidate

    def _optimum(
        self, limits: Sequence[Limit], points: Points, patient: bool, has_foresight: bool = False
    ) -> Optimum:
        """A given design that cannot meet the limits is operated without them."""
        task, model = self.task, self.task.model
        solver = task.solver if has_foresight else TreeSolver(task.solver, task.staging)
        search = Search(self.options.mip_gap)
        optimiser = Optimiser(solver, points.values.to_numpy(), points.weights, patient, search)
        is_linear = form_of(model, limits).is_linear
        start = None
        if limits or not is_linear:
            nominal = nominal_optimum(task.solver, model.relaxed() if is_linear else model, limits)
            start = nominal.outcome.values if nominal else None
        attempts = Attempts(optimiser, model, limits, list(points.values.index), start=start)
        if task.given and limits:
            with contextlib.suppress(InfeasibleError):
                return attempts.optimum()
            attempts = replace(attempts, limits=[])
        return attempts.optimum()

    def _checked(self, optimum: Optimum, tree: Rule) -> IntegrationCheck:
        """By how much other trees of the same shape move the objective and the design."""
        assert isinstance(tree, Tree)
        design = [name for name in self.task.design if name in optimum.outcome.values]
        ours = np.array([optimum.outcome.values[name] for name in design], float)
        of_cost = of_design = 0.0
        for k in range(1, _REPLICATES + 1):
            seed = self.options.seed + k
            rules = [Sobol(r.n, seed) if isinstance(r, Sobol) else r for r in tree.rules]
            with stage("Checking the tree"):
                other = self._optimum(
                    optimum.limits, self.points(Tree(tree.copula, rules, seed)), True
                )
            theirs = np.array([other.outcome.values[name] for name in design], float)
            of_cost = max(of_cost, abs(other.cost - optimum.cost) / (abs(optimum.cost) or 1.0))
            moved = np.linalg.norm(theirs - ours) / (np.linalg.norm(ours) or 1.0)
            of_design = max(of_design, float(moved))
        tolerance = self.options.tolerance or _TOLERANCE
        # On the last tree, a design that still moves is as a rule one of several that tie.
        is_last = repr(tree) == repr(self.ladder().rules[-1])
        error = max(of_cost, 0.0 if is_last else _DESIGN_SHARE * of_design)
        caveat = f"On other trees, the design differs by up to {100 * of_design:.2g} %."
        return IntegrationCheck(float(error), tolerance, caveat if design else "")

    def _notes_on(self, rule: Rule, points: Points) -> list[str]:
        """On any foresight in these points."""
        task = self.task
        nodes = task.staging.nodes(task.model, points.values.to_numpy())
        if not isinstance(task.inputs, Uncertainty):
            alone = [
                points.weights[np.bincount(nodes[k], minlength=1)[nodes[k]] == 1].sum()
                for k in self._learning[:-1]
            ]
            return [_RECORDED] if len(points) > 1 and max(alone, default=0) > _MOST_ALONE else []
        tree = rule if isinstance(rule, Tree) else self._tree_of(rule)
        shape = tree.shape
        if len(points) == 1 or 1 not in shape[1:] or self._lists_every_value(tree):
            return []
        branching = self._learning[shape.index(1, 1) - 1]
        return [
            f"A full tree would be too large. This one branches up to stage {branching}, in "
            f"{' x '.join(map(str, shape[: shape.index(1, 1)]))} ways, and then follows one random "
            "path from each node, with foresight along it. So its objective is optimistic. operate "
            "and validate have no foresight, and give the real cost."
        ]

    # The shape of the tree.

    @cached_property
    def _copula(self) -> Copula:
        task = self.task
        assert isinstance(task.inputs, Uncertainty)
        return Copula(task.inputs, task.staging.of_each(task.model.parameters))

    @cached_property
    def _learning(self) -> list[int]:
        return np.unique(self.task.staging.of_each(self.task.model.parameters)).tolist()

    @cached_property
    def _most_paths(self) -> int:
        model = self.task.model
        if self.options.max_points:
            return self.options.max_points
        most = _MOST_VARIABLES[not form_of(model, self.limits).is_linear] // max(
            len(model.operating), 1
        )
        if integers := sum(variable.integer for variable in model.operating):
            most = min(most, _MOST_VARIABLES[2] // integers)
        return power_of_two_within(int(np.clip(most, *_PATHS[::-1])))

    @cached_property
    def _listed(self) -> list[Rule | None]:
        """For each stage that learns: the rule of its every value, if it has few."""
        alone = map(self._copula.alone, self._learning)
        return [every_value(each, _CUT_OFF, _MOST_VALUES) if each else None for each in alone]

    def _lists_every_value(self, rule: Rule) -> bool:
        return isinstance(rule, Tree) and all(
            a is b for a, b in zip(rule.rules, self._listed, strict=True)
        )

    def _evenly_branched(self, paths: int) -> Tree | None:
        """Of at most so many paths. The earlier stages get any to spare."""
        copula, seed = self._copula, self.options.seed
        exact = Tree(copula, [rule or Sobol(1) for rule in self._listed], seed)
        sampled = [k for k, rule in enumerate(self._listed) if rule is None]
        left = paths // math.prod(exact.shape)
        if left < _FEWEST_BRANCHES ** len(sampled):
            return None
        doublings, spare = divmod(left.bit_length() - 1, max(len(sampled), 1))
        rules = list(exact.rules)
        for order, k in enumerate(sampled):
            rules[k] = Sobol(2 ** (doublings + (order < spare)), seed)
        return Tree(copula, rules, seed)

    def _tree_of(self, rule: Rule) -> Tree:
        most = min(_FOR_A_RULE * self._most_paths, self.task.most_points)
        return self._branched_early([rule] * len(self._learning), most)

    def _branched_early(self, rules: list[Rule], most: int) -> Tree:
        """By these rules for as long as the paths are few enough, and then by one branch."""
        seed = getattr(rules[0], "seed", self.options.seed)
        shape = Tree(self._copula, rules, seed).shape
        fitting = sum(math.prod(shape[: k + 1]) <= most for k in range(len(shape)))
        if not fitting:
            raise InputError(f"{rules[0]!r} has {shape[0]:,} branches, past the limit of {most:,}.")
        return Tree(self._copula, rules[:fitting] + [Sobol(1, seed)] * (len(rules) - fitting), seed)
