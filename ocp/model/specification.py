"""The checked entries of a model file."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from ocp.common.arguments import wrong_type
from ocp.common.provenance import Origins
from ocp.errors import InputError
from ocp.expr.tree import HORIZON, Expression
from ocp.model.comparisons import Comparison, Remark
from ocp.model.entries import Description, located
from ocp.model.groups import Grouping
from ocp.model.observations import Bounds, Observations
from ocp.model.sections import NO_CONTROL, Distribution, chosen_controls
from ocp.system.parts import Constraint, Control, Cost, Horizon, Pulse, Selection, Series
from ocp.system.system import System
from ocp.tables.dates import Calendar


@dataclass(frozen=True, repr=False)
class Specification:
    """What a model file says. Mappings are read-only and in file order.

    `parameter_formulas` and `definitions` list each entry after those it uses. A parameter
    written as a formula of `t` or of a time series is among the `definitions`. Families are spelt
    out, and `grouping` tells which names belong together.

    `run_in` is infinite for the equilibrium. `initial_decisions` has the initial values that use a
    decision, and `initial_formulas` has them with each decision off.
    """

    name: str
    origin: str = field(compare=False)
    title: str
    source: str
    time_unit: str
    grouping: Grouping
    calendar: Calendar | None
    horizon: Horizon | None
    horizon_formula: Expression | None
    run_in: float
    run_in_formula: Expression | None
    objective: Expression | None
    maximize: bool
    parameters: Mapping[str, float]
    parameter_formulas: Mapping[str, Expression]
    series: Mapping[str, Series]
    initial: Mapping[str, float]
    initial_formulas: Mapping[str, Expression]
    initial_decisions: Mapping[str, Expression]
    controls: Mapping[str, Control]
    definitions: Mapping[str, Expression]
    equations: Mapping[str, Expression]
    pulses: Mapping[str, Pulse]
    costs: Mapping[str, Cost]
    constraints: Mapping[str, Constraint]
    outcomes: Mapping[str, Expression]
    new_infections: Mapping[str, Expression]
    disease_free: Mapping[str, Expression]
    strategies: Mapping[str, Selection]
    data: Mapping[str, Observations]
    fit: Mapping[str, Bounds]
    uncertainty: Mapping[str, Distribution]
    comparisons: tuple[Comparison, ...]
    claims: Mapping[str, Remark]
    departures: Mapping[str, Remark]
    descriptions: Mapping[str, Description]
    used: frozenset[str]  # the names that some formula or figure uses
    _origins: Origins = field(compare=False)

    @property
    def unlabelled(self) -> System:
        """Its system, but for what only names and labels tell, such as which states are totals."""
        return System(
            horizon=self.horizon,
            objective=self.objective,
            maximize=self.maximize,
            parameters=self.parameters,
            series=self.series,
            controls=self.controls,
            definitions=self.definitions,
            equations=self.equations,
            constraints=self.constraints,
            outcomes=self.outcomes,
            pulses=self.pulses,
            costs=self.costs,
            rounds=self.grouping.pulsed,
            initial=self.initial,
            initial_decisions=self.initial_decisions,
            run_in=self.run_in,
            infected=frozenset(self.new_infections),
            time_unit=self.time_unit,
            origins=self._origins,
        )

    @property
    def stated_parameters(self) -> dict[str, float]:
        """Those of [parameters], without the horizon, which joins them if a formula names it."""
        implicit = HORIZON if self.horizon and self.horizon.named else None
        return {name: value for name, value in self.parameters.items() if name != implicit}

    @property
    def sense(self) -> str:
        """The key that holds the objective: "minimize" or "maximize"."""
        return self.unlabelled.sense

    def error(self, entry: str, problem: str) -> InputError:
        """An error that names `entry`, such as "[equations] S", and the file it came from."""
        return self._origins.error(entry, problem)

    def inherits(self, entry: str) -> bool:
        """Whether `entry` comes from a file that this one builds on."""
        return self._origins.inherited.get(entry, self.origin) != self.origin

    def select_controls(self, names: Iterable[str] | None) -> Selection:
        """The controls named, checked and in the model's order; all of them for None.

        Text is read as the commands read it: a strategy's name, "none", "u1+u2" or "u1,u2".
        """
        if names is None:
            return Selection(self.controls)
        if not isinstance(names, Iterable):
            raise wrong_type("controls", 'a list of names, or text such as "u1+u2"', names)
        with located(self._origins, "controls"):
            wanted = self._spelt_out(names) if isinstance(names, str) else names
            chosen = chosen_controls(list(wanted), self.controls, self.grouping)
        return Selection(chosen, getattr(wanted, "efforts", None))

    def _spelt_out(self, text: str) -> Collection[str]:
        strategies = {NO_CONTROL: (), **self.strategies}
        if text in strategies and text not in self.controls:
            return strategies[text]
        return re.findall(r"(?:\[[^\[\]]*\]|[^\s,+])+", text)  # a comma in brackets divides nothing
