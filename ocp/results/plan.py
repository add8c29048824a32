"""A run as a plan: a row for each control, member and time, with its amount and its cost."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ocp.expr.tree import HORIZON, evaluate
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import usable
from ocp.results.sampling import polyline
from ocp.results.solution import Simulation, Solution
from ocp.results.spending import shares, year_edges
from ocp.results.tidying import tidy_controls
from ocp.system.parts import Control

# Rows for all the controls that vary freely. Beyond this many, each gets one row with no amount.
MOST_CURVE_ROWS = 5_000
STEADY = 1e-7  # a control that changes by less than this share of its peak is held
DIGITS = 12  # of a time, an amount or a cost. Further ones are rounding noise
NO_MONEY = 1e-10  # of all that is spent: the error of the integration

_plans: WeakKeyDictionary[Simulation, Plan] = WeakKeyDictionary()


class PlanRow(NamedTuple):
    """`control` is `amount` for `member` at a pulse's `time`, or from that time on.

    Money that is due to no control has the name of its cost as `control`, and no time or amount.
    """

    control: str
    member: str | None
    time: float | None
    amount: float | None
    cost: float | None


class Subject(NamedTuple):
    """A control or a cost in a plan: its name or its family's, and its member's real name."""

    name: str
    member: str | None
    label: str


@dataclass(frozen=True, eq=False)
class Plan:
    """`rules` has the control of each of the `rows`, if it is a control's.

    `money` is what each intervention costs for each member in each year. The years lie between
    the `edges`. `labels` has what the model calls each name in the rows.
    """

    rows: Sequence[PlanRow]
    rules: Sequence[Control | None]
    money: Mapping[tuple[str, str | None], Array]
    edges: Array
    labels: Mapping[str, str]


def has_plan(model: Model) -> bool:
    """Whether any of its controls is a pulse's, is held, is constant or has values."""
    return any(u.constant or u.step or u.values for u in model.controls.values())


def subjects(model: Model) -> dict[str, Subject]:
    """What a plan calls each control as it is written, and each cost."""
    grouping = model.grouping
    owners = {z: name for name, rounds in grouping.pulsed.items() for z in rounds}
    labels: dict[str, str] = {}
    for z, control in model.controls.items():
        labels.setdefault(owners.get(z, z), control.label.removesuffix(", round 1"))
    labels |= {name: cost.label for name, cost in model.costs.items()}
    members = {
        name: Subject(stem, ", ".join(map(grouping.text, subscripts)), family.label or stem)
        for stem, family in grouping.families.items()
        for name, subscripts in family.members.items()
        if name in labels
    }
    return {k: members.get(k) or Subject(k, None, label or k) for k, label in labels.items()}


def round_times(model: Model, decisions: Mapping[str, float]) -> dict[str, float]:
    """The time of each value of the pulses' controls, given any `decisions` that set it."""
    known = {**model.parameters, **decisions}
    times: dict[str, float] = {}
    for pulse in model.pulses.values():
        due = [float(evaluate(time, known)) for time in pulse.times]
        for rounds in pulse.members.values():
            times.update(zip(rounds, due, strict=True))
    return times


def period_times(step: float, end: float) -> Array:
    """The start of each period of a held control."""
    return step * np.arange(math.ceil(end / step * (1 - 1e-9)), dtype=float)


def is_planned(run: Simulation) -> bool:
    """Whether the run has a plan. An attempt that cannot be relied on has none."""
    reliable = not isinstance(run, Solution) or usable(run)
    return reliable and run.trajectory is not None and has_plan(run.model)


def plan_of(run: Simulation) -> Plan | None:
    """The run's plan, if it `is_planned`."""
    if not is_planned(run):
        return None
    if run not in _plans:
        _plans[run] = _plan(run)
    return _plans[run]


def _plan(run: Simulation) -> Plan:
    model, controls, named = run.model, tidy_controls(run), subjects(run.model)
    owners = {z: name for name, rounds in model.grouping.pulsed.items() for z in rounds}
    lines, edges = _times_and_amounts(model, controls), year_edges(model, run.horizon)
    periods = {z: times for z, (times, _) in lines.items() if not model.controls[z].constant}
    parts = shares(run, controls, periods, edges) if model.costs else []
    noise = NO_MONEY * sum(np.nansum(np.abs(each.money)) for each in parts)
    costs = {z: np.zeros(len(times)) for z, (times, _) in lines.items()}
    money: dict[tuple[str, str | None], Array] = defaultdict(lambda: np.zeros(len(edges) - 1))
    unshared: dict[str, float] = {}
    for cost, z, own in parts:
        own = np.where(np.abs(own) <= noise, 0.0, own)
        if z:
            costs[z] += own.sum(axis=1)
        elif own.any():
            unshared[cost] = own.sum()
        else:
            continue
        payer = named[owners.get(z, z) or cost]
        money[payer.name, payer.member or named[cost].member] += own.sum(axis=0)
    rows: list[tuple[PlanRow, Control | None]] = []
    for z, (times, amounts) in lines.items():
        name, member, _ = named[owners.get(z, z)]
        paid = costs[z] if model.costs else np.full(len(times), np.nan)
        numbers = (map(_rounded, each) for each in zip(times, amounts, paid, strict=True))
        rows += [(PlanRow(name, member, *each), model.controls[z]) for each in numbers]
    if model.horizon and model.horizon.free:
        end = PlanRow(HORIZON, None, 0.0, _rounded(run.horizon), 0.0 if model.costs else None)
        rows.append((end, model.horizon.decision))
    rows += [(PlanRow(*named[k][:2], None, None, _rounded(v)), None) for k, v in unshared.items()]
    labels = {HORIZON: "final time"} | {each.name: each.label for each in named.values()}
    order = {name: place for place, name in enumerate(labels)}
    by_control = dict(sorted(money.items(), key=lambda each: order[each[0][0]]))
    return Plan([row for row, _ in rows], [rule for _, rule in rows], by_control, edges, labels)


def _rounded(value: float) -> float | None:
    return float(f"{value:.{DIGITS}g}") + 0.0 if math.isfinite(value) else None


def _times_and_amounts(model: Model, controls: Piecewise) -> dict[str, tuple[Array, Array]]:
    """The times of each control's rows, and its amounts. One that no rows can give has a NaN."""
    first = dict(zip(model.controls, controls.first.tolist(), strict=True))
    rounds, lines, curves = round_times(model, first), {}, list[str]()
    unknown, room = (np.zeros(1), np.full(1, np.nan)), MOST_CURVE_ROWS
    for i, (name, control) in enumerate(model.controls.items()):
        if control.constant:
            lines[name] = np.array([rounds.get(name, 0.0)]), np.array([first[name]])
            continue
        curve, starts = controls.components(slice(i, i + 1)), np.zeros(1)
        if control.step:
            starts = period_times(control.step, controls.breaks[-1])
        elif control.values:
            starts = curve.breaks[:-1][np.diff(curve.coefficients[:, 0, 0], prepend=np.inf) != 0]
        lines[name] = held(curve, starts) or unknown
        if lines[name] is unknown and not (control.step or control.values) and room >= 0:
            lines[name] = polyline(curve)
            curves.append(name)
            room -= len(lines[name][0])
    for name, (times, amounts) in lines.items():
        lines[name] = times, np.clip(amounts, *model.controls[name].limits)
    return lines | dict.fromkeys(curves if room < 0 else (), unknown)


def held(curve: Piecewise, starts: Array) -> tuple[Array, Array] | None:
    """The `starts` and the curve's value from each, or None if it changes between them."""
    amounts = curve((starts + np.append(starts[1:], curve.breaks[-1])) / 2)[:, 0]
    middles, series = (curve.breaks[1:] + curve.breaks[:-1]) / 2, curve.coefficients[..., 0]
    levels = amounts[np.searchsorted(starts[1:], middles, side="right")]
    strays = np.abs(series[:, 0] - levels) + np.abs(series[:, 1:]).sum(axis=1)
    return (starts, amounts) if strays.max() <= STEADY * curve.peaks()[0] else None
