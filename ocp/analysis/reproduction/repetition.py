"""Whether a model's rates and pulses repeat with the controls held, and after how long."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp.analysis.reproduction.equations import Equations, time_dependence
from ocp.analysis.reproduction.invasion import NoThresholdError
from ocp.analysis.reproduction.next_generation import reachability
from ocp.expr.functions import FLOATS, Arithmetic
from ocp.expr.tree import COMPARISONS, TIME, evaluate
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Symbolic
from ocp.problem.pulses import CompiledPulses
from ocp.system.parts import Series

# Times this close, as a share of the period, are one. So are states this close, relatively.
SAME = 1e-9
TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
MOST_MULTIPLES = 30  # of the longest period in a common one: weeks fit 28 years of 365.25 days
ROUNDED = 1e-3  # of a time series' range: what its rows may differ by and still repeat
FREEZE = "--time 0 gives the number for the rates at t = 0, without pulses."


class Repetition:
    """How the equations and the pulses depend on time, with the `controls` held."""

    def __init__(self, model: Model, controls: Mapping[str, float]) -> None:
        self._model = model
        self._varying: list[str] = []
        self._rates: frozenset[float] = frozenset()
        self._pulses: dict[str, float | None] = {}
        # When the first whole period begins: a pulse may wait for one period of its own.
        self.start = 0.0
        if not (model.pulses or time_dependence(model, model.equations)):
            return
        system = Equations(model, controls, 0.0, disease_free=True)
        self._rates = _of_rates(system)
        self._varying = time_dependence(model, system.chosen(system.active))
        acting = events(system)
        for name in dict.fromkeys(each.name for each in acting):
            own = [each for each in acting if each.name == name]
            period = self._pulses[name] = _of_pulse(own, known_until(model))
            if period and math.isclose(own[0].time, period, rel_tol=SAME):
                self.start = max(self.start, own[0].time)

    @property
    def varies(self) -> bool:
        return bool(self._rates or self._pulses)

    def check_series(self, period: float) -> None:
        """Raise NoThresholdError if a time series covers several periods, and they differ."""
        for name, series in self._model.series.items():
            end = min(series.times[-1], known_until(self._model))
            if name not in self._varying or series.period or end < 2 * period:
                continue
            rows = np.array(series.times)
            edges = np.unique(np.r_[0, rows, rows - period].clip(0, end - period))
            times = (edges[1:] + edges[:-1]) / 2
            now, later = ([series.at(t) for t in each] for each in (times, times + period))
            if not np.allclose(now, later, rtol=0, atol=ROUNDED * np.ptp(series.values)):
                raise NoThresholdError(
                    f"The time series {name} does not repeat after {period:g}. For the threshold if"
                    " one period came again and again, give its start too, as in --time 0."
                )

    def period(self) -> float | None:
        """The time after which all repeats, or None if nothing varies. Raises NoThresholdError."""
        if math.inf in self._rates:
            raise NoThresholdError(
                f"The rates change in time (through {', '.join(self._varying)}) and are not known"
                " to repeat, so no number is the model's threshold. If they do repeat, give"
                f" --period. {FREEZE}"
            )
        # A pulse that is seen in one period alone may still keep in step with the rest.
        periods = [*self._rates, *filter(None, self._pulses.values())]
        if self._pulses and not periods:
            raise NoThresholdError(
                f"The pulses ({', '.join(self._pulses)}) are not seen to repeat from the start to"
                " the horizon, so no number is the model's threshold. If they do repeat, give"
                f" --period, and with --time the time from which they do. {FREEZE}"
            )
        return _common(periods) if periods else None


@dataclass(frozen=True, eq=False)
class Event:
    """One time of the pulse `name`, which has this `number` among the events of `Pulses`.

    `trial` is its result at one arbitrary point, less the counters, by which pulses are compared.
    """

    name: str
    number: int
    time: float
    trial: Array


def events(system: Equations) -> list[Event]:
    """The events within the horizon that change more than a counter, in order of time."""
    acting, sizes = [], np.abs(list(system.model.initial.values()))
    x = np.where(sizes > 0, sizes, 1.0) * np.random.default_rng(0).uniform(0.2, 0.8, len(sizes))
    pulses, u = system.pulses_at(system.time)
    for number, time in enumerate(pulses.times(u).tolist()):
        if 0 <= time < known_until(system.model):
            trial = system.pulses_at(time)[0].apply([(number, time)], x, u)[0].after[system.active]
            if not np.allclose(trial, x[system.active], rtol=SAME, atol=0):
                acting.append(Event(pulses.events[number].name, number, time, trial))
    return sorted(acting, key=lambda each: each.time)


def after(system: Equations, event: Event) -> Symbolic:
    """The states after `event`, in the symbols of the flows."""
    flows = system.flows
    return flows.without_zeros(flows.compiled.kept(CompiledPulses).after(event.number))


def names_of(acting: list[Event]) -> str:
    return ", ".join(dict.fromkeys(each.name for each in acting))


def known_until(model: Model) -> float:
    """The time up to which the model lists its pulses."""
    return model.horizon.max if model.horizon else math.inf


def in_period(system: Equations, start: float, period: float) -> list[Event]:
    """The events of one period from `start`. Raises NoThresholdError unless later ones repeat."""
    model, slack, acting = system.model, SAME * period, events(system)
    later = [each for each in acting if each.time >= start - slack]
    end = known_until(model) - slack
    if acting and start + period > end + 2 * slack:
        raise NoThresholdError(
            f"The pulses ({names_of(acting)}) are known only up to t = {end + slack:g}, before one"
            f" period of {period:g} is over. Use --set horizon={start + period:.10g}."
        )
    times = np.array([each.time for each in later])
    for each in later:
        for time in (each.time - period, each.time + period):
            first, last = times.searchsorted([time - slack, time + slack])
            if start - slack <= time < end and not any(
                other.name == each.name and np.allclose(other.trial, each.trial, rtol=SAME, atol=0)
                for other in later[first:last]
            ):
                raise NoThresholdError(
                    f"The pulse {each.name} comes at t = {each.time:g}, but not in the same way at"
                    f" t = {time:g}, so the model does not repeat after {period:g}. If it repeats"
                    " after another time, give that as --period, and with --time the time from"
                    " which it does. --time alone leaves the pulses out."
                )
        active, counters = (np.flatnonzero(m).tolist() for m in (system.active, ~system.active))
        if counters and ca.depends_on(after(system, each)[active], system.flows.x[counters]):
            refuse([each], "its effect depends on a running total, so it need not repeat")
    return [each for each in later if each.time < start + period - slack]


def refuse(acting: list[Event], cause: str) -> None:
    if acting:
        raise NoThresholdError(
            f"No threshold can be given with these pulses ({names_of(acting)}): {cause}. --time"
            " alone leaves the pulses out."
        )


def check_routes(acting: list[Event], routes: Mask, jacobians: list[Array]) -> None:
    """Strains follow from the equations' `routes` among the infected, so a pulse must add none."""
    reached = reachability(routes)
    for each in jacobians:
        if not (each >= 0).all():
            refuse(acting, "one makes an infected state negative or undefined")
        if each[~reached].any():
            refuse(acting, "one moves the infected along a route that no equation has")


@dataclass(frozen=True)
class Linear:
    """The value `start + slope*t`."""

    start: float
    slope: float


@dataclass(frozen=True)
class Periods:
    """A value whose parts repeat after these times. A state has none, and a trend has infinity."""

    times: frozenset[float] = frozenset()


def _periods(*values: Any) -> frozenset[float]:
    linear = [math.inf for each in values if isinstance(each, Linear)]
    return frozenset(linear).union(*(each.times for each in values if isinstance(each, Periods)))


def _applied(name: str, *arguments: Any) -> Any:
    """The function `name` of numbers, Linear values and Periods, for all t above 0."""
    if not any(isinstance(each, Linear | Periods) for each in arguments):
        try:
            return FLOATS[name](*arguments)
        except (ArithmeticError, ValueError):
            return Periods()
    if (name == "*" and 0 in arguments) or (name == "/" and arguments[0] == 0):
        return 0.0
    if any(isinstance(each, Periods) for each in arguments):
        return Periods(_periods(*arguments))
    lines = [each if isinstance(each, Linear) else Linear(each, 0.0) for each in arguments]
    a, b = lines[0], lines[-1]
    if name == "+":
        return _line(a.start + b.start, a.slope + b.slope)
    if name == "neg":
        return _line(-a.start, -a.slope)
    if name == "*" and not (a.slope and b.slope):
        return _line(a.start * b.start, a.start * b.slope + a.slope * b.start)
    if name == "/" and b.start and not b.slope:
        return _line(a.start / b.start, a.slope / b.start)
    if name in TURNS:
        return Periods(frozenset([TURNS[name] / abs(a.slope)]))
    if name == "mod" and b.start and not b.slope:
        return Periods(frozenset([abs(b.start / a.slope)]))
    if name in COMPARISONS and (a.start - b.start) * (a.slope - b.slope) >= 0:  # they never meet
        return FLOATS[name](a.start + a.slope, b.start + b.slope)
    return Periods(_periods(*arguments))


def _line(start: float, slope: float) -> Linear | float:
    return Linear(start, slope) if slope else start


REPETITION: Arithmetic = {**{name: partial(_applied, name) for name in FLOATS}, "number": float}


def _of_series(series: Series) -> Periods | float:
    if min(series.values) == max(series.values):
        return series.values[0]
    return Periods(frozenset([series.period or math.inf]))


def _of_rates(system: Equations) -> frozenset[float]:
    """The periods in the equations. A term that a zero switches off, or a counter's, has none."""
    model = system.model
    values: dict[str, Any] = {name: float(each) for name, each in system.values.items()}
    values[TIME] = Linear(0.0, 1.0)
    values |= {name: _of_series(series) for name, series in model.series.items()}
    values |= dict.fromkeys(model.equations, Periods())
    for name, definition in model.definitions.items():
        values[name] = evaluate(definition, values, REPETITION)
    rates = (model.equations[name] for name in system.chosen(system.active))
    return _periods(*(evaluate(each, values, REPETITION) for each in rates))


def _of_pulse(own: list[Event], end: float) -> float | None:
    """The least time after which one pulse's events, seen at least twice, repeat up to `end`."""
    times, trials = np.array([each.time for each in own]), np.array([each.trial for each in own])
    for count in range(1, len(own) // 2 + 1):
        gaps = times[count:] - times[:-count]
        period = float(gaps.mean())
        if (
            np.ptp(gaps) < SAME * period
            and np.allclose(trials[count:], trials[:-count], rtol=SAME, atol=0)
            and max(times[0], end - times[-count]) <= period * (1 + SAME)
        ):
            return period
    return None


def _common(periods: Iterable[float]) -> float:
    each = np.array(sorted(periods))
    for multiple in range(1, MOST_MULTIPLES + 1):
        counts = multiple * each[-1] / each
        if np.allclose(counts, counts.round(), rtol=SAME, atol=0):
            return float(f"{multiple * each[-1]:.14g}")  # 365, and not 364.99999999999994
    listed = " and ".join(dict.fromkeys(f"{period:.10g}" for period in each))
    raise NoThresholdError(
        f"Parts of the model repeat after {listed}, which have no common multiple up to"
        f" {MOST_MULTIPLES * each[-1]:g}, so no number is its threshold. Make one period a"
        f" multiple of the others. {FREEZE}"
    )
