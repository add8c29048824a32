"""When each control runs: in words, and as a thumbnail for pages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ocp.expr.tree import Call, Expression, Name, evaluate
from ocp.model.model import Model
from ocp.numerics.piecewise import APART
from ocp.passes.blocks import discontinuities
from ocp.passes.peaks import decisive_peaks
from ocp.problem.answer import Arc, usable
from ocp.report.document import Timeline, Timetable
from ocp.report.labels import described, in_time
from ocp.report.text import number, some
from ocp.results.plan import round_times
from ocp.results.sampling import curve
from ocp.results.solution import Simulation, Solution
from ocp.results.tidying import tidy_controls
from ocp.system.parts import CONSTANT, Control
from ocp.system.system import System
from ocp.tables.dates import written

NEGLIGIBLE = 1e-7  # of a control's range: an interior-point method stops this short of a bound
# Decimal places of its range to which an optimised pulse is given. Where the objective is flat, the
# optimum does not determine further ones.
PLACES = 5
STEADY = 1e-3  # a smaller relative change would not show in the three digits printed
BRIEF = 0.01  # of the horizon: a shorter stretch between the bounds is a smeared switch
# The thumbnail's own coordinates: whole numbers are fine enough, and keep the page small.
WIDTH, HEIGHT = 1000, 100
PULSE_WIDTH = 12
MOST_TIMELINES = 10  # for the members of one family, which beyond that share one

_decided: WeakKeyDictionary[Simulation, dict[str, float]] = WeakKeyDictionary()


def timing(solution: Solution, name: str) -> str:
    """When a control runs at full effort, and when it is off. `name` is as the file has it."""
    if name in solution.model.grouping.pulsed:
        return _at_pulses(solution, name)
    control = solution.model.controls[name]
    if effort := solution.efforts.get(name):
        values = curve(solution, name)[1]
        if effort == CONSTANT:
            return f"The best constant effort: {number(values[0], 4)}"
        steady = np.ptp(values) <= NEGLIGIBLE * np.abs(values).max()
        return f"Given: {number(values[0], 4)} throughout" if steady else f"Given: {effort}"
    if control.values and name in solution.arcs:
        return _by_value(solution, name)
    top = "full effort" if is_effort(control) else "at its upper bound"
    bottom = "off" if control.off == control.min else "at its lower bound"
    high, low = spells(solution, name, "max"), spells(solution, name, "min")
    parts = [f"{top} {high}"] if high else []
    if _hardly_used(solution, name) and "throughout" not in (high, low):
        return "Practically off throughout"
    if singular := singular_arcs(solution, name):
        parts.append(f"on a singular arc from {clock(solution.model)} {some(singular)}")
    elif not high and low != "throughout":
        if is_effort(control) and math.isfinite(control.max):
            parts.append("never full effort")
        parts.append(_profile(solution, name))
    if low and high != "throughout":
        parts.append(f"{bottom} {low}")
    text = "; ".join(parts)
    return text[0].upper() + text[1:]


def _by_value(solution: Solution, name: str) -> str:
    """When a control has each of its values, other than off."""
    model, arcs, spans = solution.model, solution.arcs[name], dict[float, list[str]]()
    for arc in arcs:
        level = solution.control(name)((arc.start + arc.end) / 2)
        spans.setdefault(level, []).append(dated_span(model, arc.start, arc.end))
    idle = spans.pop(model.controls[name].off, None)
    if len(arcs) == 1:
        return "Off throughout" if idle else f"{number(level)} throughout"
    parts = [
        f"{number(k)} from {clock(model)} {some(spans[k])}" for k in sorted(spans, reverse=True)
    ]
    return "; ".join(parts) + "; otherwise off" * bool(idle)


def singular_arcs(solution: Solution, name: str) -> list[str]:
    """The span and the level of each arc on which a control that enters linearly is at no bound.

    One that a constraint or a peak may hold there is a boundary arc, and is left out.
    """
    model, control = solution.model, solution.model.controls[name]
    bound = [times for each in solution.constraints.values() for times in each.active]
    arcs = [
        arc
        for arc in solution.arcs.get(name, ())
        if arc.kind == "interior" and arc.end - arc.start > BRIEF * solution.horizon
        if not any(start < arc.end and arc.start < end for start, end in bound)
    ]
    if not arcs or control.step or not usable(solution) or name in _nonlinear(model.system):
        return []
    if decisive_peaks(model.system):
        return []

    def described_arc(arc: Arc) -> str:
        # Away from its ends, where the control rings after a jump.
        values = solution.control(name)(arc.start + (arc.end - arc.start) * np.linspace(0.05, 0.95))
        levels = dict.fromkeys(number(each, 3) for each in (values.min(), values.max()))
        steady = np.ptp(values) <= 10 * STEADY * np.abs(values).max()
        level = number(float(np.median(values)), 3) if steady else " to ".join(levels)
        return f"{dated_span(model, arc.start, arc.end)}, at {level}"

    return list(map(described_arc, arcs))


@lru_cache(maxsize=4)
def _nonlinear(system: System) -> set[str]:
    """The controls that may enter the Hamiltonian other than linearly.

    This reads the formulas, since a system of many blocks is too large to compile whole.
    """
    known = {name: ({name}, set[str]()) for name in system.controls}

    def uses(formula: Expression) -> tuple[set[str], set[str]]:
        """The controls in `formula`, and those of them in which it is not linear."""
        if not isinstance(formula, Call):
            return known.get(formula.name if isinstance(formula, Name) else "", (set(), set()))
        used, curved = set[str](), set[str]()
        for place, (own, inner) in enumerate(map(uses, formula.arguments)):
            if formula.function == "*":
                curved |= used & own
            elif formula.function not in ("+", "neg", "integral"):
                linear = (formula.function, place) in (("/", 0), ("if", 1), ("if", 2))
                curved |= set() if linear else own
            used |= own
            curved |= inner
        return used, curved

    for name, formula in system.definitions.items():
        known[name] = uses(formula)
    formulas = replace(system, outcomes={}, definitions={}).formulas()
    return {name for _, formula in formulas for name in uses(formula)[1]}


def _at_pulses(solution: Solution, name: str) -> str:
    model, values = solution.model, rounded_decisions(solution)
    rounds = pulse_times(model, name, values, solution.horizon)
    used = [z for z in rounds if not is_at(model.controls[z], "off", values[z])]
    if not used:
        return "Never used"
    count = f"{len(used)} of its {len(rounds)} pulses"
    if len(used) == len(rounds):
        count = "every pulse" if len(used) > 1 else "its one pulse"
    sizes = sorted(values[z] for z in used)
    amount = " to ".join(dict.fromkeys(number(each, 3) for each in (sizes[0], sizes[-1])))
    efforts = {effort_words(solution, z) for z in rounds}
    return f"{amount} at {count}" + "".join(f" ({e})" for e in efforts if e and len(efforts) == 1)


def decided(simulation: Simulation) -> dict[str, float]:
    """The value of each constant control, as the plan has it."""
    if simulation not in _decided:
        first = tidy_controls(simulation).first.tolist()
        _decided[simulation] = {
            z: min(max(value, each.limits[0]), each.limits[1])
            for (z, each), value in zip(simulation.model.controls.items(), first, strict=True)
            if each.constant
        }
    return dict(_decided[simulation])


def rounded_decisions(simulation: Simulation) -> dict[str, float]:
    """`decided`, with the optimised sizes of pulses rounded by their controls' ranges."""
    model, values = simulation.model, decided(simulation)
    if not isinstance(simulation, Solution):
        return values
    for z in (z for rounds in model.grouping.pulsed.values() for z in rounds):
        control = model.controls[z]
        if 0 < (width := control.max - control.min) < math.inf and not _is_given(simulation, z):
            places = PLACES - math.ceil(math.log10(width))
            levels = (control.off, control.max, control.min)
            near = (each for each in levels if round(values[z] - each, places) == 0)
            values[z] = next(near, round(values[z], places))
    return values


def _is_given(solution: Solution, name: str) -> bool:
    return solution.efforts.get(name, CONSTANT) != CONSTANT


def some_given(solution: Solution) -> bool:
    return any(_is_given(solution, name) for name in solution.efforts)


def all_given(solution: Solution) -> bool:
    """Whether it has controls but nothing to optimise, not even the horizon."""
    if not solution.controls or not all(_is_given(solution, u) for u in solution.controls):
        return False
    return solution.model.horizon is None or not solution.model.horizon.free


def pulse_times(
    model: Model, name: str, values: Mapping[str, float], horizon: float
) -> dict[str, float]:
    """The time of each value of a pulse's control that comes within the horizon."""
    known = {**model.parameters, **values}
    times = {
        z: float(evaluate(time, known))
        for pulse in model.pulses.values()
        for z, time in zip(pulse.members.get(name, ()), pulse.times, strict=False)
    }
    return {z: t for z, t in times.items() if abs(t / horizon - 0.5) <= 0.5 + APART}


def is_at(control: Control, level: str, value: float) -> bool:
    """Whether `value` is the control's "min", "max" or "off"."""
    width = control.max - control.min
    return bool(
        abs(value - getattr(control, level)) <= NEGLIGIBLE * (width if width < math.inf else 1)
    )


def effort_words(simulation: Simulation, name: str) -> str:
    """What a strategy says of a control that it does not leave free, or ""."""
    effort = simulation.efforts.get(name) if isinstance(simulation, Solution) else None
    return "" if effort is None else "best constant" if effort == CONSTANT else "given"


def is_effort(control: Control) -> bool:
    """Whether it varies in time and can only rise from off, so that its max is full effort."""
    return control.off <= control.min and not control.constant


def spells(solution: Solution, name: str, kind: str) -> str:
    """When a control is at its "min" or "max", or "" if never."""
    arcs, model = solution.arcs.get(name, ()), solution.model
    if name in solution.efforts:
        values = curve(solution, name)[1]
        at_bound = [is_at(model.controls[name], kind, each) for each in values]
        return "throughout" if all(at_bound) else "at times, as given" * any(at_bound)
    spans = [dated_span(model, arc.start, arc.end) for arc in arcs if arc.kind == kind]
    if not spans:
        return ""
    return "throughout" if len(arcs) == 1 else f"from {clock(model)} {some(spans)}"


def span(start: float, end: float) -> str:
    """`start to end`, with the digits that it takes to tell them apart."""
    digits = next((d for d in range(4, 9) if number(start, d) != number(end, d)), None)
    return f"{number(start, digits)} to {number(end, digits)}" if digits else number(start)


def dated_span(model: Model, start: float, end: float) -> str:
    return span(start, end) + _bracketed_days(model, start, end)


def days(model: Model, *times: float) -> str:
    """The days on which `times` fall, or "" without a calendar."""
    if model.calendar is None:
        return ""
    try:
        return " to ".join(dict.fromkeys(written(model.calendar.date(time)) for time in times))
    except (OverflowError, ValueError):  # beyond the year 9999
        return ""


def _bracketed_days(model: Model, *times: float) -> str:
    return f" ({text})" if (text := days(model, *times)) else ""


def clock(model: Model) -> str:
    word = model.time_unit.removesuffix("s")
    return word if len(word) > 2 else "t ="  # "day 3" reads well, and "d 3" does not


def _hardly_used(solution: Solution, name: str) -> bool:
    control = solution.model.controls[name]
    departure = np.abs(curve(solution, name)[1] - control.off).max()
    return bool(departure < NEGLIGIBLE * (control.max - control.min) < math.inf)


def _profile(solution: Solution, name: str) -> str:
    times, values = curve(solution, name)
    peak = number(values.max(), 3)
    if np.ptp(values) <= STEADY * np.abs(values).max():
        return f"steady at {peak}"
    if not is_effort(solution.model.controls[name]):
        return f"ranges from {number(values.min(), 3)} to {peak}"
    if values.argmax() == 0:
        return f"starts at its peak, {peak}"
    model, when = solution.model, float(times[values.argmax()])
    return f"peaks at {peak} around {clock(model)} {number(when, 3)}{_bracketed_days(model, when)}"


def timetable(solutions: Mapping[str, Solution], horizon: float) -> list[Timetable]:
    """The solutions' timelines on one axis, or nothing if no control has a place in time."""
    lines = {name: own for name, s in solutions.items() if (own := _timelines(s, horizon))}
    if not lines:
        return []
    model = next(iter(solutions.values())).model
    ends = days(model, 0.0), days(model, horizon)
    return [Timetable(lines, horizon, model.time_unit, ends if all(ends) else ())]


def _timelines(solution: Solution, horizon: float) -> list[Timeline]:
    """A timeline for each control in use, on an axis from 0 to `horizon`."""
    if solution.trajectory is None:
        return []
    model, lines = solution.model, list[Timeline]()
    for stem, members in model.grouping.together(in_time(model, solution.controls)).items():
        if len(members) > MOST_TIMELINES:
            lines.append(_family(solution, stem, members, horizon))
            continue
        for name in members:
            line = _pulses if name in model.grouping.pulsed else _timeline
            lines.append(line(solution, name, horizon))
    return lines


def _family(solution: Solution, stem: str, members: Sequence[str], horizon: float) -> Timeline:
    """One line for a large family: how many of its members are used, and their mean effort."""
    model, end = solution.model, round(solution.horizon / horizon * WIDTH)
    places = {name: i for i, name in enumerate(model.controls)}
    columns = [model.grouping.pulsed.get(name, (name,)) for name in members]
    own = {z: model.controls[z] for rounds in columns for z in rounds}
    xs = np.arange(0, end + 1, 4)
    curves = tidy_controls(solution).components(np.array([places[z] for z in own], np.intp))
    efforts = np.abs(curves(xs / WIDTH * horizon) - [each.off for each in own.values()])
    used = dict(zip(own, efforts.sum(axis=0) > 0, strict=True))
    widths = np.array([each.max - each.min for each in own.values()])
    efforts /= max(widths[np.isfinite(widths)].max(initial=0.0), efforts.max()) or 1.0
    times = round_times(model, decided(solution))
    for k, z in ((k, z) for k, z in enumerate(own) if z in times):
        left = times[z] / horizon * (WIDTH - PULSE_WIDTH)
        efforts[(xs < left) | (xs >= left + PULSE_WIDTH), k] = 0.0
    ys = HEIGHT * (1 - np.minimum(efforts.sum(axis=1) / len(members), 1))
    count = sum(any(used[z] for z in rounds) for rounds in columns)
    family = model.grouping.families.get(stem)
    return Timeline(
        control=stem,
        label=family.label if family else "",
        text=f"Used for {count} of {len(members)}" if count else "Never used",
        points=" ".join(f"{x},{y:.0f}" for x, y in zip(xs, ys, strict=True)),
        zero=HEIGHT,
        end=end,
        full=(),
    )


def _pulses(solution: Solution, name: str, horizon: float) -> Timeline:
    """A narrow bar at each time."""
    model, values = solution.model, decided(solution)
    controls = {z: model.controls[z] for z in model.grouping.pulsed[name]}
    levels = [x for z, u in controls.items() for x in (u.min, u.max, u.off, values[z])]
    finite = [x for x in levels if np.isfinite(x)]
    top, extent = max(finite), (max(finite) - min(finite)) or 1.0
    zero = round((top - next(iter(controls.values())).off) / extent * HEIGHT)
    times = pulse_times(model, name, values, solution.horizon)
    end, points, full = round(solution.horizon / horizon * WIDTH), [(0, zero)], []
    for z in sorted(times, key=times.__getitem__):
        left = round(times[z] / horizon * (WIDTH - PULSE_WIDTH))
        right, y = left + PULSE_WIDTH, round((top - values[z]) / extent * HEIGHT)
        points += [(left, zero), (left, y), (right, y), (right, zero)]
        if y == 0 != zero and is_at(controls[z], "max", values[z]):
            full.append((left, PULSE_WIDTH))
    return Timeline(
        control=name,
        label=described(model, name),
        text=timing(solution, name),
        points=" ".join(f"{x},{y}" for x, y in [*points, (end, zero)]),
        zero=zero,
        end=end,
        full=tuple(full),
    )


def _timeline(solution: Solution, name: str, horizon: float) -> Timeline:
    control, arcs = solution.model.controls[name], solution.arcs.get(name, ())
    breakpoints = np.array([arc.start for arc in arcs[1:]])
    if control.varying or name in solution.efforts:
        breakpoints = np.append(breakpoints, discontinuities(solution.model.system)[:WIDTH])
    if control.step and solution.horizon / control.step < WIDTH:
        breakpoints = np.append(
            breakpoints, np.arange(control.step, solution.horizon, control.step)
        )
    sides = [breakpoints - 1e-6 * solution.horizon, breakpoints + 1e-6 * solution.horizon]
    fine, heights = curve(solution, name)
    times = np.concatenate(
        [np.linspace(0, solution.horizon, 121), *sides, fine[[heights.argmax()]]]
    )
    times = np.unique(np.clip(times, 0, solution.horizon))
    values = np.nan_to_num(solution.control(name)(times))
    levels = [x for x in (control.min, control.max, values.min(), values.max()) if np.isfinite(x)]
    if np.ptp(levels) < NEGLIGIBLE and np.isinf(control.max):  # or noise would fill the height
        levels.append(control.off + 1)
    top, extent = max(levels), (max(levels) - min(levels)) or 1.0
    xs, ys = np.rint(times / horizon * WIDTH), np.rint((top - values) / extent * HEIGHT)
    return Timeline(
        control=name,
        label=described(solution.model, name),
        text=timing(solution, name),
        points=" ".join(f"{x:.0f},{y:.0f}" for x, y in zip(xs, ys, strict=True)),
        zero=round(float(np.clip((top - control.off) / extent, 0, 1)) * HEIGHT),
        end=int(xs[-1]),
        full=tuple(
            (
                round(arc.start / horizon * WIDTH, 1),
                round((arc.end - arc.start) / horizon * WIDTH, 1),
            )
            for arc in arcs
            if arc.kind == "max" and not (control.varying or name in solution.efforts)
        ),
    )
