"""The user's statement of a design problem."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from uqdesign.criteria import Criterion, Specification, box_of
from uqdesign.errors import InputError, ModelError
from uqdesign.model import PointModel, Values, Variable, add_laws, error_in, outside_domains
from uqdesign.model.expressions import Graph, Program
from uqdesign.model.reading import (
    Named,
    check_copied_values,
    comparisons_in,
    design_variables,
    lift_kinks,
    lookup,
    output_members,
    read_model,
    single_output,
    uncertain_parameter,
)
from uqdesign.problem._controls import Controls, noise_of
from uqdesign.problem._labels import Labels
from uqdesign.problem._sources import PlantKind, Source, source_of
from uqdesign.problem._stages import Stage, staging_of
from uqdesign.rules import AllScenarios, Sobol
from uqdesign.support import Array, Block, Result, abridged, instance, listing, warn
from uqdesign.uncertainty import Inputs, Scenarios, Uncertainty, as_inputs, score_grid, with_noise

# A smaller probability of leaving a declared domain is for validation to count.
_NEGLIGIBLE = 1e-4
# So many samples show that of inputs that are neither one table nor distributions alone.
_SPANNING = 4096


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Problem(Result):
    """A deterministic Pyomo model, what is uncertain in it, and what quality means.

    Args:
        model: A `ConcreteModel`, which is read at each solve and never changed, or a `Simulator`.
        inputs: The uncertain parameters, each a mutable `Param` or a fixed `Var`. Those in a list
            of `Scenarios` and `Uncertainty` objects are independent of one another.
        design: The variables decided up front. Every other free variable adapts to the parameters.
        criteria: Losses and limits. One on an indexed output stands for one on each member.
        outputs: More variables and expressions to report on.
        controls: For each control, the signals that it follows: parameters, outputs or `Measured`.
            It becomes intercept + Σ gain·signal, clipped to its bounds. An indexed control also
            takes a dict by index, or a function of the index.
        stages: After the design, each `Stage` in turn learns some parameters and decides some
            variables. Without them, every parameter is known before any operation.

    Attributes:
        all_inputs: `inputs`, and then the error of each noisy sensor, named "error in <signal>".

    Examples:
        >>> import uqdesign as uq
        >>> from uqdesign.examples import tank
        >>> limit = uq.MinQuantile("x", q=0.05, limit=0.8)
        >>> problem = uq.Problem(tank.build_model(), tank.inputs, design=["V"], criteria=[limit])
        >>> problem.outputs
        ('x', 'cost')
    """

    model: Any
    inputs: Inputs
    design: tuple[str, ...]
    criteria: tuple[Criterion, ...]
    outputs: tuple[str, ...]
    controls: Controls
    stages: tuple[Stage, ...]

    def __init__(
        self,
        model: Any,
        inputs: Inputs | Sequence[Inputs],
        design: Iterable[Any] = (),
        criteria: Iterable[Criterion] = (),
        outputs: Iterable[Any] = (),
        controls: Mapping[Any, Any] | None = None,
        stages: Iterable[Stage] | None = None,
    ) -> None:
        inputs = as_inputs(inputs)
        source = source_of(model, inputs)
        given = Specification(tuple(_as_list(criteria, "criteria")))
        for ranges in given.boxes:
            box_of(inputs, ranges)
        design = variable_names(source.decisions(), design, "design")
        vars(self).update(
            model=model,
            inputs=inputs,
            design=design,
            controls=source.controls(controls, design),
            stages=source.stages(stages, design),
            criteria=given.criteria,
            outputs=tuple(_as_list(outputs, "outputs")),
        )
        if self.stages and self.controls:
            raise InputError(
                "With stages, each variable already follows only what has been learnt. Leave "
                "controls= out, and name each control in the stage at which it is set."
            )
        if given.boxes:
            self.require_equations("Flexible, which searches a box,")
        if source.is_ready:
            self._name_the_outputs()
        if source.kind is PlantKind.EQUATIONS:
            self._warn_of_what_has_no_effect()

    @property
    def kind(self) -> PlantKind:
        return PlantKind.STAGES if self.stages else self._source.kind

    @property
    def name(self) -> str:
        """The model's, if it has one."""
        return self._source.name

    def require_equations(self, what: str) -> None:
        if self.kind is PlantKind.SIMULATOR:
            raise InputError(f"{what} would take thousands of runs, so it needs a Pyomo model.")
        if self.kind is PlantKind.STAGES:
            raise InputError(f"{what} would let every decision see ahead, so it takes no stages.")

    @property
    def _source(self) -> Source:
        return source_of(self.model, self.inputs)

    def _make_ready(self, fix: Mapping[str, float], most_runs: int | None) -> None:
        """A simulator's outputs have no names until it has been run."""
        if not vars(self).get("_has_named_outputs"):
            if not self._source.is_ready:
                self._source.make_ready(fix, most_runs)
            self._name_the_outputs()

    def _name_the_outputs(self) -> None:
        with self._source.explaining():
            self._expand_the_outputs()

    def _expand_the_outputs(self) -> None:
        """Replace each indexed name, in the criteria and the outputs, by its members."""
        model = self._source.components()
        criteria = tuple(
            each for stated in self.criteria for each in _on_each_member(model, stated)
        )
        reported = Specification(criteria).named_outputs
        for condition in Specification(criteria).conditions:
            for comparison in comparisons_in(model, condition):
                sides = comparison.smaller, comparison.larger
                reported += [side for side in sides if isinstance(side, str)]
        for entry in self.outputs:
            reported += [name for name, _ in output_members(model, entry)]
        outputs = tuple(dict.fromkeys(reported + self._source.always_reported(self.design)))
        vars(self).update(criteria=criteria, outputs=outputs, _has_named_outputs=True)

    @property
    def labels(self) -> Labels:
        """The units and descriptions that the model gives its names."""
        return self._source.labels()

    @cached_property
    def all_inputs(self) -> Inputs:
        return with_noise(self.inputs, sensor_errors(self))

    def _read(self, graph: Graph) -> PointModel:
        """The model of one point as the user's model now stands, with the losses in its cost."""
        pyomo = self._source.components()
        design = [design_variables(pyomo, name)[0] for name in self.design]
        signals = {name: [s.signal for s in sensors] for name, sensors in self.controls.items()}
        seen = [name for name in noise_of(self.controls) if name not in self.inputs.names]
        names = dict.fromkeys([*self.outputs, *signals, *seen])
        outputs = [(name, single_output(pyomo, name)) for name in names]
        uncertain = self._uncertain(pyomo, design)
        specification = Specification(self.criteria)
        model = read_model(
            graph, pyomo, self.all_inputs, uncertain, design, outputs, specification.conditions
        )
        self._source.complete(model)
        if signals:
            add_laws(model, signals)
        specification.add_outputs_to(model)
        lift_kinks(model)
        specification.add_costs_to(model)
        return model

    def _uncertain(self, pyomo: Any, design: Named) -> Named:
        roles = {id(variable): f"the design variable {name!r}" for name, variable in design}
        uncertain = []
        for name in self.inputs.names:
            role = roles.get(id(lookup(pyomo, name)))
            if role:
                raise ModelError(f"The uncertain parameter {name!r} is also {role}.")
            component = uncertain_parameter(pyomo, name)
            roles[id(component)] = f"the uncertain parameter {name!r}"
            uncertain.append((name, component))
        return uncertain

    def _warn_of_what_has_no_effect(self) -> None:
        model = self._read(Graph())
        check_copied_values(self.model, self._uncertain(self.model, []))
        if model.domains:
            outside = outside_domains(model, *self._spanning(model.domains), _NEGLIGIBLE)
            if outside:
                warn(f"{outside} Bound the distribution, or change the declaration.")
        for tie in staging_of(model, self.stages).ties(model) if self.stages else ():
            warn(tie)
        judged = [model.outputs[name] for name in Specification(self.criteria).judged]
        deciding = [model.cost, *model.bodies, *judged]
        decided = set(Program.of(model.graph, deciding).symbols)
        used = decided.union(Program.of(model.graph, list(model.outputs.values())).symbols)
        unused = [p.name for p in model.parameters if p.name not in used]
        if unused:
            warn(
                f"Nothing in the model depends on the uncertain {listing(unused)}, so that "
                "uncertainty has no effect. Was its number copied with value(...) or into another "
                "Param, or is its constraint deactivated?"
            )
        idle = [v.name for v in model.first_stage if v.name not in decided and not v.internal]
        if idle:
            warn(
                f"No constraint, objective or criterion involves the design variable "
                f"{listing(idle)}, so its value will be arbitrary."
            )
        if model.pinned:
            warn(
                f"The design variable {listing(model.pinned)} is fixed in the model, and stays at "
                "that value. Unfix it to have it optimised."
            )

    def _spanning(self, parameters: list[Variable]) -> tuple[Values, Array]:
        """Values that cover each of these parameters' distributions, and their weights."""
        if isinstance(self.inputs, Uncertainty):
            marginals = self.inputs.marginals
            scores, weights = score_grid(5, 501)
            return {p.name: marginals[p.name].from_scores(scores) for p in parameters}, weights
        rule = AllScenarios() if isinstance(self.inputs, Scenarios) else Sobol(_SPANNING)
        points = rule.points(self.inputs)
        return dict(zip(self.inputs.names, points.values.to_numpy().T, strict=True)), points.weights

    def summary_blocks(self) -> list[Block]:
        rows = {
            "uncertain": abridged(self.inputs.names),
            "design": abridged(self.design) or "none",
            **{
                f"control {name}": abridged(map(str, sensors)) or "constant"
                for name, sensors in self.controls.items()
            },
            **({"stages": str(len(self.stages))} if self.stages else {}),
            **{f"criterion {k}": repr(c) for k, c in enumerate(self.criteria, 1)},
        }
        plant = f"the model {self.name}" if self.name else self.kind.value
        return [f"Design problem on {plant}", pd.Series(rows).to_frame("")]


def _on_each_member(model: Any, criterion: Criterion) -> list[Criterion]:
    """A criterion on an indexed output stands for one on each member."""
    members = output_members(model, criterion.output) if criterion.names_an_output else []
    if len(members) <= 1:
        return [criterion]
    return [replace(criterion, output=name) for name, _ in members]


def sensor_errors(problem: Problem) -> dict[str, float]:
    """The standard deviation of each noisy sensor's error."""
    return {error_in(name): std for name, std in noise_of(problem.controls).items() if std}


def with_inputs(problem: Problem, inputs: Inputs) -> Problem:
    """For other distributions of the same parameters."""
    other = copy.copy(problem)
    vars(other).update(inputs=inputs)
    vars(other).pop("all_inputs", None)
    return other


def check_problem(problem: object) -> None:
    instance(problem, Problem, "problem", "a Problem(model, inputs, design=[...])")


def variable_names(model: Any, entries: Any, argument: str) -> tuple[str, ...]:
    """The name of each variable that a list of names and components stands for, once."""
    chosen = {
        id(variable): name
        for entry in _as_list(entries, argument)
        for name, variable in design_variables(model, entry)
    }
    return tuple(chosen.values())


def _as_list(given: Any, argument: str) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, str | Criterion) or hasattr(given, "parent_component"):
        return [given]
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{argument} must be a list, not {type(given).__name__}.")
    return sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)
