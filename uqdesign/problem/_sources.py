"""What a problem reads its names and its model from: a Pyomo model, or a simulator."""

import contextlib
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any

import numpy as np

from uqdesign.errors import InputError, ModelError
from uqdesign.model import PointModel
from uqdesign.model.reading import active_objectives, check_model
from uqdesign.problem._controls import Controls, checked_controls
from uqdesign.problem._labels import Labels
from uqdesign.problem._stages import Stage, checked_stages
from uqdesign.rules import Hammersley
from uqdesign.simulators import Simulator, Space, StandIn
from uqdesign.support import abridged, listing
from uqdesign.uncertainty import Inputs

# A simulator that fails this often before its first success is given up.
_FIRST_RUNS = 12


class PlantKind(Enum):
    """A method takes plants of one kind."""

    EQUATIONS = "a Pyomo model"
    SIMULATOR = "a simulator"
    STAGES = "a model in stages"


class Source:
    """A Pyomo model."""

    kind = PlantKind.EQUATIONS
    is_ready = True
    """Whether the names of its outputs are known."""

    def __init__(self, model: Any, inputs: Inputs) -> None:
        self._model = model
        self._inputs = inputs

    @property
    def name(self) -> str:
        return "" if self._model.local_name == "unknown" else self._model.local_name

    def components(self) -> Any:
        """The Pyomo model in which names are looked up."""
        check_model(self._model)
        return self._model

    def decisions(self) -> Any:
        """The same for the names of the design."""
        return self.components()

    def controls(self, given: Any, design: tuple[str, ...]) -> Controls:
        return checked_controls(self.decisions(), given, design)

    def stages(self, given: Any, design: tuple[str, ...]) -> tuple[Stage, ...]:
        return checked_stages(self._model, given, self._inputs.names, design)

    def always_reported(self, design: tuple[str, ...]) -> list[str]:
        """The objective comes last."""
        return [o.getname(True, relative_to=self._model) for o in active_objectives(self._model)]

    def labels(self) -> Labels:
        return Labels(self._model)

    def complete(self, model: PointModel) -> None:
        """Add to the model of one point what its components do not say."""

    def make_ready(self, fix: Mapping[str, float], most_runs: int | None) -> None:
        pass

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Put an error about a name in this source's own terms."""
        yield


class SimulatorSource(Source):
    kind = PlantKind.SIMULATOR
    name = ""

    @property
    def is_ready(self) -> bool:  # type: ignore[override]
        return bool(self._model.outputs)

    def components(self) -> Any:
        return self._stand_in(self._model.outputs).model

    def decisions(self) -> Any:
        self._model.check_inputs([*self._model.variables, *self._inputs.names])
        return self._stand_in([]).model

    def controls(self, given: Any, design: tuple[str, ...]) -> Controls:
        variables = self._model.variables
        advice = (
            "A simulator's control can follow only uncertain parameters. Feedback on an output "
            "would take many runs for each sample: put that controller inside the simulator, and "
            "design its settings."
        )
        try:
            controls = super().controls(given, design)
        except ModelError as error:
            raise ModelError(
                f"{error} {advice}" if "as a signal" in str(error) else error
            ) from None
        signals = [sensor.signal for sensors in controls.values() for sensor in sensors]
        if any(signal in variables for signal in signals):
            raise ModelError(advice)
        strays = [name for name in [*design, *controls] if name not in variables]
        if strays:
            raise ModelError(f"{listing(strays)} is an uncertain parameter, and cannot be decided.")
        integers = [name for name in self._model.steps if name not in design]
        if integers:
            raise InputError(
                f"The integer {listing(integers)} cannot adapt to each sample, since a surrogate "
                "sets controls by their slopes. Name it in design."
            )
        return controls

    def stages(self, given: Any, design: tuple[str, ...]) -> tuple[Stage, ...]:
        if given:
            raise InputError(
                "A simulator runs all its stages at once, so stages= needs a Pyomo model."
            )
        return ()

    def always_reported(self, design: tuple[str, ...]) -> list[str]:
        simulator = self._model
        names = [*simulator.outputs, *(name for name in simulator.variables if name not in design)]
        return sorted(names, key=lambda name: name == simulator.objective)

    def labels(self) -> Labels:
        return Labels(None)

    def complete(self, model: PointModel) -> None:
        with self.explaining():
            self._stand_in(self._model.outputs).complete(model)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            message = str(error).replace("The model has", "The simulator has")
            message = message.removesuffix(" Add a formula to the model as an Expression.")
            outputs = abridged(self._model.outputs)
            raise ModelError(
                f"{message} Its first run, made or imported, gave {outputs}."
            ) from None

    def make_ready(self, fix: Mapping[str, float], most_runs: int | None) -> None:
        """Run it in the middle, and then all over, until that shows what its outputs are."""
        space = Space.of(self._model, self._inputs)
        variables, count = space.of_variables, min(_FIRST_RUNS, most_runs or _FIRST_RUNS)
        scores = Hammersley(_FIRST_RUNS).nodes(variables.variables + 1)[0][:, 1:]
        features = np.vstack([np.zeros(variables.variables), np.tanh(scores)])[:count]
        rows = variables.snapped(variables.values(features))
        for name in fix.keys() & set(variables.names):
            rows[:, variables.names.index(name)] = fix[name]
        # Not the means, which a discrete parameter may never take.
        medians = self._inputs.from_scores(np.zeros((1, self._inputs.dimension)))
        others = Hammersley(_FIRST_RUNS).points(self._inputs).values.to_numpy()[::-1]
        self._model.find_outputs(space.names, np.c_[rows, np.vstack([medians, others])[:count]])

    def _stand_in(self, outputs: list[str]) -> StandIn:
        return StandIn(self._model, self._inputs.names, outputs)


def source_of(model: Any, inputs: Inputs) -> Source:
    if isinstance(model, Simulator):
        return SimulatorSource(model, inputs)
    check_model(model)
    return Source(model, inputs)
