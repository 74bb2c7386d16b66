"""The policy of a simulator: the surrogate sets the controls, and a real run says the rest."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from uqdesign.criteria import LagrangianTerm
from uqdesign.model import PointModel, Values, names_of
from uqdesign.operation import OPERABILITY, Forecast, Operation, PlantPolicy, SampleCost, Tier
from uqdesign.simulators._emulator import Emulator, Prediction, Sample, Settings
from uqdesign.simulators._simulator import Simulator
from uqdesign.solvers import Status
from uqdesign.support import Array, on_small_matrices

# Nothing is known of a run's cost, but that it is high.
_MICROSECONDS_A_RUN = 1e6
# Controls are rounded to so many decimals of their features, so that a run is found again in the
# log whichever samples it is set together with.
_DECIMALS = 6
# Of the terms in a constraint: a smaller miss is round-off.
_ROUND_OFF = 1e-9
# The surrogate takes so many samples at a time, which bounds its matrices.
_CHUNK = 4096
# The samples that it forecasts in a second or two: without adapting controls, and with them.
_FORECASTS = (2**17, 2**14)


def planned_variables(
    model: PointModel, names: Sequence[str], designs: Sequence[Values], parameters: Array
) -> Array:
    """By design, sample and variable: the design, and what the control laws make of it.

    Without laws, one sample stands for all. A variable that adapts is left at its start.
    """
    count = len(parameters) if model.laws else 1
    starts = {variable.name: variable.start for variable in model.operating} | model.pinned
    planned = np.empty((len(designs), count, len(names)))
    for table, design in zip(planned, designs, strict=True):
        table[:] = [design.get(name, starts.get(name)) for name in names]
    for law in model.laws:
        readings = law.readings(model, model.parameter_values(parameters), count)
        for table, design in zip(planned, designs, strict=True):
            intercept, gains = law.in_users_units(model, design)
            wanted = intercept + readings @ gains
            column = names.index(law.control.name)
            table[:, column] = np.clip(wanted, law.control.lower, law.control.upper)
    return planned


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatorPolicy(PlantPolicy):
    simulator: Simulator
    emulator: Emulator
    decided: Mapping[str, float]
    """The design, and the coefficients of any laws."""
    lagrangian_terms: tuple[LagrangianTerm, ...]
    most_price: float

    tier_names = ("the simulator", *PlantPolicy.tier_names[1:])

    @property
    def forecasts(self) -> int:  # type: ignore[override]
        return _FORECASTS[len(self.emulator.adapting) > 0]

    @property
    def cost(self) -> SampleCost:
        return SampleCost(_MICROSECONDS_A_RUN, in_bulk=False, is_precious=True)

    def run_while_time_lasts(self, parameters: Array, keep: list[str]) -> Operation:
        space = self.emulator.space
        variables = np.vstack([self._variables(part) for part in _chunks(parameters)])
        rows = np.c_[variables, parameters][:, : len(space.names)]
        runs = self.simulator.run(space.names, rows)
        count = len(runs)
        values = self.model.parameter_values(parameters[:count])
        values |= dict(zip(space.names, rows[:count].T, strict=True))
        for name in self.simulator.outputs:
            values[name] = np.array([run.outputs.get(name, np.nan) for run in runs])
        operation = self._operation(values, count, keep)
        crashes = [f"a run's {run.error.partition(':')[0]}" for run in runs if run.error]
        operation.blockers += Counter(crashes)
        return operation

    def forecast(self, parameters: Array, keep: list[str]) -> Forecast:
        parts = [self._forecast(part, keep) for part in _chunks(parameters)]
        operation = Operation.blank(len(keep) + 1, len(parameters))
        done = 0
        for part in parts:
            done = operation.put(done, part.operation)
        safety = {key: np.hstack([part.safety[key] for part in parts]) for key in parts[0].safety}
        return Forecast(operation, safety)

    def expected(self, parameters: Array) -> tuple[Prediction, Values]:
        """By the surrogate: the variables, the parameters, and the outputs that it has fits of."""
        emulator = self.emulator
        prediction = self._predicted(parameters)
        values = self.model.parameter_values(parameters)
        variables = self._variables(parameters, prediction)
        values |= dict(zip(emulator.space.names, variables.T, strict=False))
        for name, fit in emulator.fits.items():
            if name in self.simulator.outputs and not fit.is_a_classifier:
                values[name] = fit.value_of(prediction.scores[name][0])
        return prediction, values

    def is_operable(self, prediction: Prediction) -> Array:
        emulator = self.emulator
        operable = np.ones(len(prediction.parameters), bool)
        for margin in emulator.constraints:
            operable &= emulator.margin(margin, prediction.scores)[0] >= 0
        return operable

    def misses(self, values: Values, count: int) -> tuple[list[str], Array]:
        """The constraints, and whether each is missed at each sample."""
        model = self.model
        laws = {law.name for law in model.laws}
        rows = [row for row in model.rows if not row.internal and row.name not in laws]
        terms, known = [row.body for row in rows], model.pinned | values
        limits = np.abs(model.evaluate(terms, dict.fromkeys(known, 0.0), 1))
        return names_of(rows), model.evaluate(terms, known, count) > _ROUND_OFF * limits

    @on_small_matrices()
    def _forecast(self, parameters: Array, keep: list[str]) -> Forecast:
        emulator, count = self.emulator, len(parameters)
        prediction, values = self.expected(parameters)
        unknown = dict.fromkeys(self.simulator.outputs, np.full(count, np.nan))
        operation = Operation.blank(len(keep) + 1, count)
        operation.values = self.report(unknown | values, count, keep)
        operation.status[:] = np.where(self.is_operable(prediction), 0, Status.INFEASIBLE)
        features = prediction.features(np.arange(count)[None])
        margins = {margin for margins in emulator.events.values() for margin in margins}
        errors = {m.quantity: emulator.fits[m.quantity].error(features) for m in margins}
        kept = {m: emulator.margin(m, prediction.scores)[0] / errors[m.quantity] for m in margins}
        # Where it knows of no way to fail, the most extreme parameters are the least safe.
        remote = np.linalg.norm(prediction.parameters, axis=1)
        safety = dict.fromkeys([OPERABILITY, *emulator.goal.chances], 1 / _ROUND_OFF - remote)
        for key, its_margins in emulator.events.items():
            safety[key] = np.min([kept[margin] for margin in its_margins], axis=0)
        return Forecast(operation, safety)

    def _planned(self, parameters: Array) -> Array:
        names = self.emulator.space.of_variables.names
        return planned_variables(self.model, names, [dict(self.decided)], parameters)

    @on_small_matrices()
    def _predicted(self, parameters: Array) -> Prediction:
        planned = self._planned(parameters)
        settings = Settings(planned, self.lagrangian_terms, most_price=self.most_price)
        sample = Sample(parameters, np.full(len(parameters), 1 / len(parameters)))
        return self.emulator.predict(settings, sample, is_cautious=True, has_events=False)

    def _variables(self, parameters: Array, prediction: Prediction | None = None) -> Array:
        space, adapting = self.emulator.space.of_variables, self.emulator.adapting
        planned = self._planned(parameters)[0]
        variables = np.array(np.broadcast_to(planned, (len(parameters), len(space.names))))
        if len(adapting) and len(parameters):
            features = (prediction or self._predicted(parameters)).variables[0]
            chosen = space.snapped(space.values(features.round(_DECIMALS)))
            variables[:, adapting] = chosen[:, adapting]
        return variables

    def _operation(self, values: Values, count: int, keep: list[str]) -> Operation:
        operation = Operation.blank(len(keep) + 1, count)
        operation.values = self.report(values, count, keep)
        names, missed = self.misses(values, count)
        has_crashed = np.isnan(values[self.simulator.outputs[0]])
        inoperable = has_crashed | missed.any(axis=0)
        operation.settle(~inoperable, Status.OPTIMAL, Tier.EXPLICIT)
        operation.settle(inoperable, Status.INFEASIBLE, Tier.EXPLICIT)
        operation.blame(names, missed)
        known = {*names_of(self.model.parameters), *self.model.pinned}
        unknown = [k for k, name in enumerate(keep) if name not in known]
        operation.values[np.ix_(np.array([*unknown, -1]), inoperable)] = np.nan
        return operation


def _chunks(parameters: Array) -> list[Array]:
    return np.split(parameters, range(_CHUNK, len(parameters), _CHUNK))
