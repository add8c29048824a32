"""Check a merged document, entry by entry, and build its Specification."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from ocp.common.frozen import FrozenMap
from ocp.common.limits import MAX_EXPRESSION_CHARACTERS
from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import did_you_mean, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.parser import parse
from ocp.expr.tree import HORIZON, TIME, Expression, Name, Number, names, substitute, to_text, walk
from ocp.model import draws, entries, observations, sections
from ocp.model import series as time_series
from ocp.model.comparisons import comparison, remark
from ocp.model.controls import Timeline, check_timing, control, strategy
from ocp.model.costs import cost
from ocp.model.documents import Document
from ocp.model.entries import Description, described, located
from ocp.model.families import expand
from ocp.model.groups import Grouping
from ocp.model.pulses import PulseReader
from ocp.model.schema import SENSES, TEXTS
from ocp.model.scope import Scope, dependencies_first
from ocp.model.screening import with_times
from ocp.model.sections import Distribution
from ocp.model.specification import Specification
from ocp.model.usage import check_size, check_start, check_usage
from ocp.system.parts import Constraint, Control, Horizon, Series
from ocp.tables.dates import Calendar
from ocp.tables.time_columns import Clock, singular

T = TypeVar("T")


def build(document: Document, name: str, origins: Origins, *, stored: bool) -> Specification:
    """Check a normalised document whose data files have been read in, or that was `stored`."""
    with located(origins, "start_date"):
        calendar = time_series.calendar(document.get("start_date"), document.get("time_unit"))
    document, origins, grouping = expand(with_times(document, origins, calendar), origins)
    reader = _Reader(document, origins, grouping, calendar)
    scope = reader.scope
    reader.declare()
    constants, series, varying = reader.parameters()
    definitions = reader.definitions(varying)
    equations = reader.each("equations", lambda _, value: scope.instant(value))
    horizon, horizon_formula = reader.horizon()
    run_in, run_in_formula = reader.run_in()
    series = reader.covering(series, run_in, horizon)
    timeline = Timeline(scope, series, horizon, thorough=not stored)
    written = reader.each("controls", lambda name, value: control(name, value, timeline))
    initial, initial_decisions = reader.initial(timeline.with_horizon(written))
    pulse_reader = PulseReader(timeline, written)
    pulses = reader.each("pulses", pulse_reader.read)
    controls = FrozenMap(pulse_reader.controls())
    scope.grouping = grouping = replace(grouping, pulsed=FrozenMap(pulse_reader.pulsed))
    for unused in (each for each in written if each not in grouping.pulsed):
        with located(origins, entry_name("controls", unused)):
            check_timing(written[unused])
    if grouping.pulsed:
        definitions = {
            name: each
            for name, each in definitions.items()
            if grouping.pulsed.keys().isdisjoint(scope.roots(each))
        }
    strategies = reader.each("strategies", lambda n, value: strategy(n, value, controls, timeline))
    comparisons = reader.each(
        "comparisons", lambda n, value: comparison(n, value, strategies, controls, scope)
    )
    texts = {key: reader.text(key) for key in TEXTS}
    model = Specification(
        name=name,
        origin=origins.file,
        title=texts["title"] or name,
        source=texts["source"],
        time_unit=texts["time_unit"],
        grouping=grouping,
        calendar=reader.calendar,
        horizon=horizon,
        horizon_formula=horizon_formula,
        run_in=run_in,
        run_in_formula=run_in_formula,
        objective=reader.objective(),
        maximize="maximize" in document,
        parameters=FrozenMap(
            (n, scope.constants[n]) for n in document.get("parameters", ()) if n in constants
        ),
        parameter_formulas=FrozenMap(constants),
        series=FrozenMap(series),
        initial=FrozenMap((state, initial[state][1]) for state in equations),
        initial_formulas=FrozenMap((state, initial[state][0]) for state in equations),
        initial_decisions=FrozenMap(initial_decisions),
        controls=controls,
        definitions=FrozenMap(definitions),
        equations=equations,
        pulses=pulses,
        constraints=reader.constraints(pulse_reader),
        costs=reader.each("costs", lambda name, entry: cost(name, entry, scope, pulses)),
        outcomes=reader.each("outcomes", reader.outcome),
        new_infections=reader.each("new_infections", reader.new_infection),
        disease_free=reader.each("disease_free", reader.disease_free),
        strategies=strategies,
        data=reader.each("data", lambda name, entry: reader.observed(name, entry, horizon)),
        fit=reader.fit(),
        uncertainty=reader.uncertainty(),
        comparisons=tuple(comparisons.values()),
        claims=reader.each("claims", lambda _, value: remark(value, "verdict", "finding")),
        departures=reader.each("departures", lambda _, value: remark(value, "instead", "why")),
        descriptions=FrozenMap(reader.descriptions),
        used=frozenset(scope.used).union(*(each.show for each in comparisons.values())),
        _origins=origins,
    )
    model = _with_horizon(model, scope)
    check_size(model)
    check_usage(model, scope)
    check_start(model)
    return model


def _with_horizon(model: Specification, scope: Scope) -> Specification:
    """The model with the parameter HORIZON if a formula names the final time."""
    if not (model.horizon and scope.is_horizon(HORIZON) and HORIZON in model.used):
        return model
    formulas = dict(model.parameter_formulas)
    formulas.setdefault(HORIZON, model.horizon_formula or Number(model.horizon.max))
    return replace(
        model,
        horizon=replace(model.horizon, named=True),
        parameters=FrozenMap({**model.parameters, HORIZON: model.horizon.max}),
        parameter_formulas=FrozenMap(formulas),
    )


class _Reader:
    def __init__(
        self, document: Document, origins: Origins, grouping: Grouping, calendar: Calendar | None
    ) -> None:
        self.document = document
        self.origins = origins
        self.scope = Scope(grouping)
        self.descriptions: dict[str, Description] = {}
        # For each state, another whose initial value is written in terms of it.
        self.dependents: dict[str, str] = {}
        self.calendar = calendar
        self.clock = Clock(singular(str(document.get("time_unit", ""))), calendar)

    def each(self, table: str, read: Callable[[str, Any], T]) -> FrozenMap[T]:
        results = {}
        for name, value in self.document.get(table, {}).items():
            with located(self.origins, entry_name(table, name)):
                if not name or not name.isprintable():
                    raise InputError("the name is empty or has hidden characters. Retype it.")
                results[name] = read(name, value)
        return FrozenMap(results)

    def value(self, name: str, entry: Any, *others: str) -> Any:
        """The value of an entry. Its label and unit, if any, are kept in `descriptions`."""
        value, description = described(entry, *others)
        if description != Description():
            self.descriptions.setdefault(name, description)
        return value

    def text(self, key: str) -> str:
        with located(self.origins, key):
            return entries.text(self.document.get(key, ""), key)

    def declare(self) -> None:
        states, initial = (self.document.get(table, {}) for table in ("equations", "initial"))
        if not states:
            raise self.origins.error(
                "[equations]",
                "there are no equations. Give each state's time derivative, like "
                'S = "-beta*S*I", or build on another file with model = "name" at the top.',
            )
        tables = ("parameters", "equations", "controls", "definitions")
        declared = [(table, name) for table in tables for name in self.document.get(table, {})]
        # Inherited names go first, so that a clash is reported in the scenario.
        declared.sort(key=lambda each: entry_name(*each) not in self.origins.inherited)
        for table, name in declared:
            with located(self.origins, entry_name(table, name)):
                self.scope.declare(name, table)
        if HORIZON in self.document:
            end = self.document[HORIZON]
            self.scope.declare_horizon(free=isinstance(end, dict) and "value" not in end)
        for name, entry in self.document.get("controls", {}).items():
            if isinstance(entry, dict) and entry.get("constant") is True:
                self.scope.decisions.add(name)
        for name in initial:
            if name not in states:
                advice = did_you_mean(name, [s for s in states if s not in initial] or states)
                if name in self.scope.tables:
                    advice = f" The name belongs to [{self.scope.tables[name]}]."
                raise self.origins.error(
                    entry_name("initial", name),
                    f"{quoted(name)} has no equation.{advice} Each state needs one in [equations].",
                )
        for state in states:
            if state not in initial:
                key = self.origins.keys.get(entry_name("equations", state), "").partition(" ")[2]
                raise self.origins.error(
                    entry_name("initial", state),
                    f"the initial value is missing. Add {quoted(key) if key else state} = ... "
                    "to [initial].",
                )
            if table := self.scope.tables.get(f"costate_{state}", ""):
                raise self.origins.error(
                    entry_name(table, f"costate_{state}"),
                    f"this name is reserved for the costate of {state}. Rename it.",
                )

    def parameters(self) -> tuple[dict[str, Expression], dict[str, Series], dict[str, Expression]]:
        """The constants, the time series, and the formulas that vary with those or with t."""
        read = self.each("parameters", self._parameter)
        series = {name: each for name, each in read.items() if isinstance(each, Series)}
        formulas = {name: each for name, each in read.items() if not isinstance(each, Series)}
        if HORIZON in self.scope.used - self.scope.decisions and self.scope.is_horizon(HORIZON):
            with located(self.origins, HORIZON):  # it may itself use other parameters
                formulas[HORIZON] = self.scope.instant(described(self.document[HORIZON])[0])
        constants, varying = {}, {}
        for name, expression in dependencies_first(formulas, "parameters", self.origins).items():
            if self.scope.varying(names(expression)):
                varying[name] = expression
                continue
            with located(self.origins, entry_name("parameters", name)):
                self.scope.constants[name] = entries.value_of(expression, self.scope.constants)
            constants[name] = expression
        return constants, series, varying

    def _parameter(self, name: str, entry: Any) -> Expression | Series:
        value = self.value(name, entry, *time_series.KEYS)
        if isinstance(value, dict):
            return time_series.read(value, self.clock)
        expression = self.scope.instant(value)
        for used in names(expression):
            if used != TIME and self.scope.tables.get(used, "parameters") != "parameters":
                raise InputError(
                    f"{quoted(used)} is {self.scope.noun(used)}, which a parameter cannot use. "
                    f"Move {name} to [definitions]."
                )
        return expression

    def definitions(self, varying: Mapping[str, Expression]) -> dict[str, Expression]:
        read = self.each("definitions", lambda n, value: self.scope.instant(self.value(n, value)))
        ordered = {**varying, **dependencies_first(read, "definitions", self.origins)}
        self.scope.definitions = ordered
        return ordered

    def initial(
        self, controls: Mapping[str, Control]
    ) -> tuple[dict[str, tuple[Expression, float]], dict[str, Expression]]:
        """Each state's formula and value with the decisions off; and the formulas that use one.

        Where a formula uses other initial values, their formulas are written out in it.
        """
        read = self.each("initial", lambda name, value: self.scope.instant(self.value(name, value)))
        result, decided = {}, {}
        off = {name: Number(controls[name].off) for name in self.scope.decisions}
        formulas: dict[str, Expression] = {}
        sizes: dict[str, int] = {}
        for name, written in dependencies_first(read, "initial", self.origins).items():
            with located(self.origins, entry_name("initial", name)):
                if used := [each for each in names(written) if each in read]:
                    self.dependents.update(dict.fromkeys(used, name))
                    size = sum(sizes.get(n.name, 1) for n in walk(written) if isinstance(n, Name))
                    if size > MAX_EXPRESSION_CHARACTERS:
                        raise InputError("it builds on too many initial values. Use parameters.")
                    written = parse(to_text(substitute(written, formulas)))
                if controls.keys() & self.scope.roots(written):
                    decided[name] = written = self.scope.decided(written)
                result[name] = self.scope.constant_formula(substitute(written, off))
                formulas[name], sizes[name] = written, len(to_text(written))
        return result, decided

    def horizon(self) -> tuple[Horizon | None, Expression | None]:
        if "horizon" not in self.document:
            return None, None
        with located(self.origins, "horizon"):
            value = self.value("horizon", self.document["horizon"], "min", "max")
            horizon, formula = sections.horizon(value, self.scope)
        if not horizon.free:
            self.scope.final_times.append(formula or Number(horizon.max))
        if self.scope.is_horizon(HORIZON) and HORIZON not in self.scope.decisions:
            self.scope.constants[HORIZON] = horizon.max
        return horizon, formula

    def run_in(self) -> tuple[float, Expression | None]:
        with located(self.origins, "run_in"):
            return sections.run_in(self.document.get("run_in", 0.0), self.scope)

    def covering(
        self, series: Mapping[str, Series], run_in: float, horizon: Horizon | None
    ) -> dict[str, Series]:
        """The time series, repeated if periodic, and checked to cover the run-in and horizon."""
        result, start = dict(series), time_series.earliest_time(run_in)
        for name, data in series.items():
            with located(self.origins, entry_name("parameters", name)):
                entry = self.document["parameters"][name]
                result[name] = time_series.covering(data, entry, self.clock, start, horizon)
        return result

    def observed(self, name: str, entry: Any, horizon: Horizon | None) -> observations.Observations:
        file = self.origins.inherited.get(entry_name("data", name), self.origins.file)
        return observations.observations(
            name, entry, self.scope, self.clock, horizon, inherited=file != self.origins.file
        )

    def objective(self) -> Expression | None:
        for sense in SENSES:
            if sense in self.document:
                with located(self.origins, sense):
                    return self.scope.total(self.scope.formula(self.document[sense], points=True))
        return None

    def constraints(self, pulses: PulseReader) -> FrozenMap[Constraint]:
        limits: dict[str, Constraint] = {}

        def read(name: str, value: Any) -> None:
            written = sections.constraints(name, value, self.scope).items()
            forms = (form for each in written for form in pulses.at_each_time(*each).items())
            for part, constraint in forms:
                if limits.setdefault(part, constraint) is not constraint:
                    raise InputError(
                        "duplicate name: a two-sided limit, or one on a pulse's controls, also "
                        f"gives {quoted(part)}. Rename one."
                    )

        self.each("constraints", read)
        return FrozenMap(limits)

    def outcome(self, name: str, entry: Any) -> Expression:
        # An outcome may share its name with a state or a parameter, which keeps its own label.
        value = described(entry)[0] if name in self.scope.tables else self.value(name, entry)
        return self.scope.total(self.scope.formula(value, points=True))

    def new_infection(self, name: str, value: Any) -> Expression:
        states = self.document["equations"]
        if name not in states:
            raise InputError(f"{quoted(name)} is not a state.{suggestion(name, states)}")
        return self.scope.instant(value)

    def disease_free(self, name: str, value: Any) -> Expression:
        self._check_settable(name)
        return self.scope.constant(value)[0]

    def fit(self) -> FrozenMap[observations.Bounds]:
        entries = self.each("fit", self._fitted)
        return FrozenMap((name, each) for name, each in entries.items() if each is not None)

    def _fitted(self, name: str, value: Any) -> observations.Bounds | None:
        """None for a value that was fitted, and that a scenario has since made vary."""
        inherited = entry_name("fit", name) in self.origins.inherited
        if inherited and name in self.scope.tables and name not in self._settable():
            return None
        self._check_settable(name)
        if name in self.dependents:
            raise InputError(
                f"the initial value of {self.dependents[name]} is written in terms of this one. "
                f'Add a parameter such as {name}0, write {name} = "{name}0", and fit that.'
            )
        return observations.bounds(value, self.scope)

    def uncertainty(self) -> FrozenMap[Distribution]:
        drawn: dict[str, Distribution] = {}

        def read(entry: str, value: Any) -> None:
            for name, distribution in self._distributions(entry, value).items():
                if drawn.setdefault(name, distribution) is not distribution:
                    raise InputError(
                        f"an earlier entry draws {name} too. Remove one of them; in a scenario, "
                        "NAME = false removes an inherited entry."
                    )

        self.each("uncertainty", read)
        return FrozenMap(drawn)

    def _distributions(self, entry: str, value: Any) -> Mapping[str, Distribution]:
        if draws.is_table(value):
            return draws.columns(entry, value, self._settable())
        self._check_settable(entry)
        if value == {"distribution": sections.FIXED}:
            return {}
        return {entry: sections.distribution(value, self.scope)}

    def _settable(self) -> list[str]:
        constants = (name for name in self.scope.constants if not self.scope.is_horizon(name))
        return [*constants, *self.document["equations"]]

    def _check_settable(self, name: str) -> None:
        known = self._settable()
        if name in self.scope.tables and name not in known:
            raise InputError(
                f"it is {self.scope.noun(name)}. Name a constant parameter or a state."
            )
        if name not in known:
            raise InputError(f"unknown parameter or state {quoted(name)}.{suggestion(name, known)}")
