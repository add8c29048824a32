"""What a run spends, shared out among its controls, their periods and the years.

A control's share of a cost is what switching it on adds to that cost, at the run's own states.
Where several controls meet in one term, they are switched on in the order of [controls]. What
would be paid with them all off is no control's, and nor is a term that joins several members of a
family, such as a discount on a national order. So the shares of a cost always add up to it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.expr.tree import (
    ALL,
    SPENT,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    names,
    substitute,
)
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import INSET, Piecewise, inside, lobatto, with_ends, with_stops
from ocp.passes.blocks import discontinuities
from ocp.results.sampling import jumps_of
from ocp.results.solution import Simulation
from ocp.simulation.formulas import along
from ocp.system.parts import SAME_TIME
from ocp.tables.dates import Calendar
from ocp.tables.time_columns import singular

UNITS_A_YEAR = {"hour": 8760, "day": 365, "week": 52, "month": 12, "quarter": 4, "year": 1}
MOST_YEARS = 100  # a longer horizon is not cut into years
# A window of spent(...) that ends within this share of a year of an anniversary ends that year.
NEARLY_A_YEAR = 0.03
# A piece of a rate is halved while two rules differ on it by this share of all that is spent.
RTOL = 1e-11
RULES = (9, 17)  # their points
MOST_HALVINGS = 40
MOST_HALVED = 64  # pieces at a time, the worst first
MOST_SAMPLED = 10_000_000  # numbers in memory at once


class Share(NamedTuple):
    """The part of a `cost` that is due to a `control`, or to none if that is "".

    `money` has a row for each of the control's periods, and a column for each year.
    """

    cost: str
    control: str
    money: Array


class _Term(NamedTuple):
    """`formulas` are a term of `cost` with none of its `controls` on, then the first, and so on."""

    cost: str
    controls: Sequence[str]
    formulas: Sequence[Expression]


def year_edges(model: Model, horizon: float) -> Array:
    """The times at which years start, from t = 0, and then the horizon.

    A model that limits spent(all, 365, 730) has those years, whatever the calendar's leap days.
    """
    length = UNITS_A_YEAR.get(singular(model.time_unit), math.inf)
    if not 1 < horizon / length <= MOST_YEARS:
        return np.array([0.0, horizon])
    counts = np.arange(1, math.ceil(horizon / length) + 1)
    edges = counts * float(length)
    if calendar := model.calendar:
        anniversaries = map(Calendar(calendar.start, "year").date, counts.tolist())
        edges = np.array([calendar.time(each) for each in anniversaries])
    windows = (c.arguments[1:] for total in model.system.totals() for c in calls(total, SPENT))
    stated = {evaluate(edge, model.parameters) for edge in set().union(*windows)}
    for time in sorted(stated):
        edges[np.abs(edges - time) <= NEARLY_A_YEAR * length] = time
    return with_ends(edges[edges < horizon - NEARLY_A_YEAR * length], horizon)


def shares(
    run: Simulation, controls: Piecewise, periods: Mapping[str, Array], edges: Array
) -> list[Share]:
    """Every cost in shares. `periods` has the times at which those of each control start."""
    splitter, terms = _Splitter(run.model), defaultdict[str, list[_Term]](list)
    for name, cost in run.model.costs.items():
        terms[cost.pulse] += splitter.terms(name, cost.value)
    money: dict[tuple[str, str], Array] = {}

    def add(own: Sequence[_Term], times: Array, values: Array, rounds: Mapping[str, str]) -> None:
        """`values` has a row for each of `times`, and a column for each of the terms' formulas."""
        years = np.searchsorted(edges[1:-1] * (1 - SAME_TIME), times, side="right")
        columns = iter(values.T)
        for term in own:
            stages = np.array([next(columns) for _ in term.formulas])
            stages[:-1] = np.nan_to_num(stages[:-1], posinf=0, neginf=0)  # as 1/u has, with u off
            parts = np.diff(stages, axis=0, prepend=0.0)
            for name, part in zip(("", *term.controls), parts, strict=True):
                starts = periods.get(control := rounds.get(name, name), edges[:1])
                if (key := (term.cost, control)) not in money:
                    money[key] = np.zeros((len(starts), len(edges) - 1))
                np.add.at(money[key], (np.searchsorted(starts[1:], times, "right"), years), part)

    if rates := terms.pop("", None):
        stops = np.concatenate([edges, controls.breaks, *periods.values()])
        add(rates, *_integrals(run, controls, _formulas(rates), stops), {})
    system, listed = run.model.system, list(run.model.controls)
    for jump in (each for jumps in jumps_of(run).values() for each in jumps) if terms else ():
        if own := terms.get(jump.event.name):
            members = system.pulses[jump.event.name].members
            columns = jump.event.columns[len(jump.event.columns) - len(members) :]
            amounts = dict(zip(members, controls.first[columns], strict=True))
            time = np.array([jump.time])
            paid = along(system, _formulas(own), time, jump.before, controls.first, amounts)
            add(own, time, paid, {u: listed[i] for u, i in zip(members, columns, strict=True)})
    return [Share(*key, each) for key, each in money.items()]


def _formulas(terms: Sequence[_Term]) -> list[Expression]:
    return [formula for term in terms for formula in term.formulas]


class _Splitter:
    """Parts a cost into terms, each of which has at most one member of any family of controls."""

    def __init__(self, model: Model) -> None:
        grouping = model.grouping
        owners = {z: name for name, rounds in grouping.pulsed.items() for z in rounds}
        self._off = {owners.get(z, z): Number(u.off) for z, u in model.controls.items()}
        self._order = {name: place for place, name in enumerate(self._off)}
        self._stems = {k: stem for stem, each in grouping.families.items() for k in each.members}
        self._written_out: dict[str, Expression] = {}
        for name, formula in model.system.definitions.items():
            if any(each in self._off or each in self._written_out for each in names(formula)):
                self._written_out[name] = substitute(formula, self._written_out)

    def terms(self, cost: str, formula: Expression) -> Iterator[_Term]:
        for part in self._parts(substitute(formula, self._written_out)):
            used = [] if self._joins_members(part) else self._controls(part)
            later = ({u: self._off[u] for u in used[k:]} for k in range(len(used) + 1))
            yield _Term(cost, used, [substitute(part, off) for off in later])

    def _controls(self, formula: Expression) -> list[str]:
        return sorted((u for u in names(formula) if u in self._off), key=self._order.__getitem__)

    def _joins_members(self, formula: Expression) -> bool:
        used = self._controls(formula)
        return len({self._stems.get(each, each) for each in used}) < len(used)

    def _parts(self, formula: Expression) -> list[Expression]:
        """Formulas that add up to this one, with the members apart as far as they can be."""
        if not isinstance(formula, Call) or not self._joins_members(formula):
            return [formula]
        function, arguments = formula.function, formula.arguments
        if function == "+":
            return [part for each in arguments for part in self._parts(each)]
        if function == "if" and not self._joins_members(arguments[0]):
            condition, zero = arguments[0], Number(0.0)
            return [
                *(Call("if", (condition, each, zero)) for each in self._parts(arguments[1])),
                *(Call("if", (condition, zero, each)) for each in self._parts(arguments[2])),
            ]
        joining = [k for k, each in enumerate(arguments) if self._joins_members(each)]
        if len(joining) == 1 and (function in ("*", "neg") or (function, *joining) == ("/", 0)):
            before, after = arguments[: joining[0]], arguments[joining[0] + 1 :]
            parts = self._parts(arguments[joining[0]])
            return [Call(function, (*before, each, *after)) for each in parts]
        return [formula]


def _integrals(
    run: Simulation, controls: Piecewise, formulas: Sequence[Expression], stops: Array
) -> tuple[Array, Array]:
    """The middles of pieces that no stop falls within, and each formula's integral over each."""
    assert run.trajectory is not None
    system, states, end = run.model.system, run.trajectory.states, run.horizon
    total = Call(SPENT, (Name(ALL),))
    if not any(total in calls(each, SPENT) for each in system.totals()):
        # The run has not stopped where a rate that no total counts starts or ends.
        counted = replace(system, outcomes={**system.outcomes, "all costs": total})
        stops = np.append(stops, inside(discontinuities(counted), end))
    breaks = with_stops(states.breaks, stops)
    (coarse, coarse_weights), (fine, fine_weights) = map(lobatto, RULES)
    local = np.append(coarse, fine)
    size = len(local) * (len(formulas) + len(system.equations) + len(system.controls))

    def integrated(spans: Array) -> tuple[Array, Array]:
        """The integrals over each row of a start and an end, and the error of their sum."""
        halves = np.diff(spans) / 2
        times = spans[:, :1] + halves * (1 + local) - INSET * end * np.trunc(local)
        values = along(system, formulas, times, states, controls)
        sums = halves * (fine_weights @ values[:, len(coarse) :])
        errors = np.abs(sums - halves * (coarse_weights @ values[:, : len(coarse)]))
        return sums, np.where(np.isfinite(errors), errors, 0).sum(axis=1)

    spans, sums, errors = np.empty((0, 2)), np.empty((0, len(formulas))), np.empty(0)
    pending = np.column_stack([breaks[:-1], breaks[1:]])
    for left in reversed(range(MOST_HALVINGS + 1)):
        for chunk in np.array_split(pending, 1 + len(pending) * size // MOST_SAMPLED):
            own, error = integrated(chunk)
            spans, sums = np.vstack([spans, chunk]), np.vstack([sums, own])
            errors = np.append(errors, error)
        worst = np.argsort(-errors)[:MOST_HALVED]
        worst = worst[errors[worst] > RTOL * np.abs(sums[np.isfinite(sums)]).sum()]
        worst = worst[np.diff(spans[worst])[:, 0] > 100 * INSET * end]
        if not (len(worst) and left):
            break
        (starts, ends), middles = spans[worst].T, spans[worst].mean(axis=1)
        pending = np.column_stack([np.append(starts, middles), np.append(middles, ends)])
        kept = np.delete(np.arange(len(spans)), worst)
        spans, sums, errors = spans[kept], sums[kept], errors[kept]
    return spans.mean(axis=1), sums
