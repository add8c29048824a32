"""Seeded random values for every name of a derivation, at which to compare formulas.

At the first half of the points every quantity is near 1, so no term is too small to notice. The
second half spreads around the file's own values, to reach each branch of a min or max.

A condition such as t < 60 differs from t < 61 only briefly. So where formulas have conditions,
some points are moved to either side of each jump, and others take the file's parameter values.

Rounding error is measured, not assumed: each formula is also evaluated with every operation
disturbed, and two formulas differ only where the gap is far above what that changes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ocp.analysis.checking.claims import MARKS
from ocp.analysis.symbolic.derivation import DerivationData
from ocp.expr.functions import arithmetic_from
from ocp.expr.tree import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    names,
    names_used,
    replaced,
)
from ocp.model.usage import formulas
from ocp.numerics.arrays import Array
from ocp.system.parts import Control

HALF = 128  # points of each kind: a branch that holds one time in twenty is met a dozen times
COPIES = 4  # the plain evaluation, and three disturbed ones
DISTURBANCE = 1e-14  # relative: about fifty roundings
MARGIN = 1e3  # a real difference is this far above the disturbance
SCAN = 400  # steps in which each point looks for a jump; the points' steps are staggered
HALVINGS = 40  # of one such step, which locates the jump to within rounding
BESIDE = 1e-8  # of the range: how far from a jump a point is put, which is well clear of rounding
BEYOND = 3.0  # targets beyond a bound go this many widths of the range, to expose a wrong bound
NEARBY = 1e-7  # of the range: dH/du must change sign this close to an implicit formula's value
_POOL = 4096  # disturbances to draw windows from, which is quicker than drawing afresh

NUMPY = arithmetic_from(
    np,
    {
        "abs": np.abs,
        "min": np.minimum,
        "max": np.maximum,
        "sign": np.sign,
        "step": lambda x: np.heaviside(x, 0.5),
        "and": np.logical_and,
        "or": np.logical_or,
        "if": np.where,
    },
)


class TrialPoints:
    """Parameters in `fixed` keep the file's values; `zero` lists multipliers to leave out.

    `claims` are the formulas to be tried, whose conditions count as the model's do.
    """

    def __init__(
        self,
        derivation: DerivationData,
        definitions: Mapping[str, Expression],
        *,
        fixed: Collection[str] = (),
        zero: Collection[str] = (),
        claims: Iterable[Expression] = (),
    ) -> None:
        model, self._random = derivation.restated, np.random.default_rng(0)
        self._definitions = {**model.definitions, **definitions}
        self._pool = 1 + DISTURBANCE * self._random.normal(size=(COPIES, _POOL + 2 * HALF))
        self._pool[0] = 1.0
        self._arithmetic = {name: self._disturbed(each) for name, each in NUMPY.items()}
        self._arithmetic |= {name: _undisturbed(NUMPY[name]) for name in COMPARISONS}

        written = (*(each for _, each in formulas(model)), *definitions.values(), *claims)
        tests = list(dict.fromkeys(test for each in written for test in calls(each, *COMPARISONS)))
        tested = names_used(tests, {**model.parameter_formulas, **self._definitions})
        as_filed = np.arange(2 * HALF) % 4 == 1  # so that a test such as mode == 2 can hold

        values: dict[str, Any] = {}
        for name, formula in model.parameter_formulas.items():
            value = model.parameters[name]
            if name in fixed:
                values[name] = np.float64(value)
            elif any(used in model.parameters for used in names(formula)):
                values[name] = evaluate(formula, values, self._arithmetic)
            else:
                values[name] = self._around(value, 0.5, 2.0)
                if name in tested:
                    values[name][as_filed] = value
        for name, series in model.series.items():
            values[name] = self._around(max(series.values, key=abs), 0.01, 2.0)
            if name in tested:
                values[name][as_filed] = self._random.choice(series.values, as_filed.sum())
        largest = max(map(abs, model.initial.values())) or 1.0
        for name, value in model.initial.items():
            values[name] = self._around(
                value or largest, 1e-3, 10 * largest / abs(value or largest)
            )
        for name, control in model.controls.items():
            values[name] = self.between(control.min, control.max)
        for name, rounds in model.grouping.pulsed.items():
            controls = [model.controls[each] for each in rounds]
            least = min((each.min for each in controls), default=0.0)
            values[name] = self.between(least, max((each.max for each in controls), default=1.0))
        values[TIME] = self._around(model.horizon.max if model.horizon else 1.0, 0.01, 1.0)
        for name in derivation.weights:
            values[name] = self._around(1.0, 0.1, 10.0)
        for name in (*derivation.costates.values(), *derivation.multipliers.values()):
            values[name] = self.signed() * (name not in zero)
        for name in derivation.slopes.values():
            values[name] = self.signed()
        self._given = values
        costates = list(derivation.costates.values())
        paths = [derivation.multipliers[n] for n, each in model.constraints.items() if each.path]
        in_time = [TIME, *model.series, *model.equations, *costates, *model.grouping.pulsed]
        in_time += [*paths, *derivation.slopes.values()]
        in_time += [name for name, control in model.controls.items() if not control.constant]
        self._moved = dict.fromkeys(MARKS, in_time)
        self._moved |= {"before": costates, "after": list(model.equations)}
        self._shifts: dict[tuple[object, ...], int] = {}
        ranges = {TIME: (0.0, model.horizon.max if model.horizon else 1.0)}
        ranges |= {
            name: (min(each.values), max(each.values)) for name, each in model.series.items()
        }
        self._straddle([test for test in tests if test.function != "=="], ranges)
        self._values = dict(values)

    def _straddle(self, tests: list[Call], ranges: Mapping[str, tuple[float, float]]) -> None:
        """Move three points in four to a side of a jump, along time or else along a series."""
        moves = []
        for test in tests:
            used = names_used([test], self._definitions)
            moves += [(test, name) for name in ranges if name in used][:1]
        movable = np.flatnonzero(np.arange(2 * HALF) % 4)
        shares = np.array_split(self._random.permutation(movable), len(moves) or 1)
        for (test, name), chosen in zip(moves, shares, strict=False):
            values = {
                k: np.atleast_2d(v)[0, chosen] if np.ndim(v) else v for k, v in self._given.items()
            }
            jumps = self._jumps(test, name, values, *ranges[name])
            sides = np.where(np.arange(len(chosen)) % 2, 1, -1) * BESIDE * np.ptp(ranges[name])
            self._given[name][chosen] = np.where(np.isnan(jumps), values[name], jumps + sides)

    def _jumps(
        self, test: Call, name: str, values: Mapping[str, Any], low: float, high: float
    ) -> Array:
        """For each point, a value of `name` at which the test changes, by bisection. Else NaN."""
        used = names_used([test], self._definitions)
        definitions = [(k, each) for k, each in self._definitions.items() if k in used]

        def holds(where: Array) -> Array:
            known = {**values, name: where}
            for key, definition in definitions:
                known[key] = evaluate(definition, known, NUMPY)
            return np.broadcast_to(evaluate(test, known, NUMPY), where.shape)

        count = len(values[name])
        steps = np.arange(-1, SCAN + 1)[:, None] + self._random.uniform(size=count)
        grid = low + (high - low) * np.clip(steps / SCAN, 0, 1)
        changes = np.diff(holds(grid), axis=0)
        row, column = (changes * self._random.uniform(size=changes.shape)).argmax(0), range(count)
        before, after = grid[row, column], grid[row + 1, column]
        start = holds(before)
        for _ in range(HALVINGS):
            middle = (before + after) / 2
            same = holds(middle) == start
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        return np.where(changes.any(axis=0), before, np.nan)

    def _disturbed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def disturbed(*arguments: Any) -> Any:
            result = function(*arguments)
            if np.ndim(result) == 0:  # constants stay exact: an exponent must remain whole
                return np.float64(result)
            start = self._random.integers(_POOL)
            return result * self._pool[:, start : start + 2 * HALF]

        return disturbed

    def _around(self, value: float, low: float, high: float) -> Array:
        near_one = self._random.uniform(0.1, 1.5, HALF)
        spread = np.exp(self._random.uniform(np.log(low), np.log(high), HALF))
        sizes = np.concatenate([near_one, (abs(value) or 1.0) * spread])
        return -sizes if value < 0 else sizes

    def signed(self) -> Array:
        return np.asarray(self._around(1.0, 0.01, 100.0) * np.sign(self.between(-1.0, 1.0)))

    def between(self, low: float, high: float) -> Array:
        """Uniform in the range; an open end is closed a few units from the other."""
        low = low if np.isfinite(low) else min(high, 2.0) - 4.0
        return self._random.uniform(low, high if np.isfinite(high) else low + 4.0, 2 * HALF)

    def changed(self, values: Mapping[str, Any]) -> TrialPoints:
        other = copy.copy(self)
        other._given = {**self._given, **values}
        other._values = dict(other._given)
        return other

    def given(self, name: str) -> Array:
        return np.asarray(self._given[name])

    def _marked(self, call: Call) -> Array:
        """A value at another time, or a sum over times: what varies is taken from another point."""
        *when, inner = call.arguments
        shift = self._shifts.setdefault((call.function, *when), len(self._shifts) + 1)
        moved = self._moved[call.function]
        return self.changed({name: np.roll(self._given[name], shift, -1) for name in moved})(inner)

    def __call__(self, expression: Expression) -> Array:
        """The value at each point (row 0), and the disturbed values (the other rows)."""
        if marked := calls(expression, *MARKS):
            named = {each: Name(f"#{index}") for index, each in enumerate(marked)}
            expression = replaced(expression, named)
            outermost = set(names(expression))
            values = {n.name: self._marked(c) for c, n in named.items() if n.name in outermost}
            return self.changed(values)(expression)
        pending = {k: each for k, each in self._definitions.items() if k not in self._values}
        needed = names_used([expression], pending)
        for name, definition in pending.items():
            if name in needed:
                self._values[name] = evaluate(definition, self._values, self._arithmetic)
        value = evaluate(expression, self._values, self._arithmetic)
        return np.broadcast_to(value, (COPIES, 2 * HALF))


def _undisturbed(test: Callable[..., Any]) -> Callable[..., Any]:
    """Compare undisturbed values only, or a change of branch would count as rounding error."""
    return lambda *sides: test(*(each[0] if np.ndim(each) == 2 else each for each in sides))


def noise(value: Array) -> Array:
    """At each point, the size below which `value` cannot be told from zero."""
    return np.asarray(MARGIN * np.maximum(np.ptp(value, axis=0), DISTURBANCE * abs(value[0])))


def apart(a: Array, b: Array) -> Array:
    """1 where the two differ, 0 where they agree, and NaN where either has no value."""
    gap = abs(a[0] - b[0]) - noise(a) - noise(b)
    return np.where(np.isfinite(gap), gap > 0, np.nan)


def nowhere(faults: Array) -> bool:
    """Whether no point shows a fault. Points with no value do not count, unless all are such."""
    return bool(np.isfinite(faults).any() and not (faults == 1).any())


def control_faults(
    derivation: DerivationData, name: str, written: Expression, points: TrialPoints
) -> Array:
    """For each point, 1 if `written` is wrong there, 0 if right, and NaN if it has no value.

    At random costates nearly every control sits at a bound, where a wrong formula can hide. So the
    costates are first moved until dH/du vanishes at chosen values: within the bounds, and beyond.
    """
    law, control = derivation.controls[name], derivation.model.controls[name]
    sense = -1.0 if derivation.model.maximize else 1.0
    low, high = _bounds(control, points)
    inside = np.clip(points.between(control.min, control.max), low[0], high[0])
    width = _width(inside)
    if law.kind == "linear" and nowhere(faults := apart(points(written), points(law.gradient))):
        return faults
    if law.kind in ("linear", "extreme"):
        # H is at most quadratic, so its gradient at the midpoint tells which bound is better.
        middle = np.nan_to_num((low[0] + high[0]) / 2, posinf=0, neginf=0)
        gradient = sense * points.changed({name: middle})(law.gradient)
        return apart(points(written), np.where(gradient > 0, low, high))

    beyond = width * points.between(-BEYOND, BEYOND) * (np.arange(len(inside)) % 2)
    original = points
    points = _made_stationary(derivation, law.gradient, points.changed({name: inside + beyond}))
    value = points(written)
    if law.stationary is not None:
        stationary = points(law.stationary)
        projected = np.clip(stationary, low, high)
        # It is right with the bounds or without them, but not with them at only some times.
        forms = [apart(value, stationary), apart(value, projected)]
        return min(forms, key=np.nansum) if control.varying else np.minimum(*forms)
    if (apart(value, points.changed({name: inside + width / 7})(written)) == 1).any():
        # The formula holds the control itself, so the optimum must be its fixed point.
        off = abs(value[0] - inside) - NEARBY * width - noise(value)
        return np.where((beyond == 0) & np.isfinite(off), off > 0, np.nan)
    return np.concatenate(
        [_not_extreme(derivation, name, written, each, inside) for each in (points, original)]
    )


def _bounds(control: Control, points: TrialPoints) -> tuple[Array, Array]:
    """The control's bounds at each point, or NaN where its random parameters make them cross."""
    low, high = (
        points(control.varying.get(key, Number(value)))
        for key, value in (("min", control.min), ("max", control.max))
    )
    crossed = low[0] > high[0]
    return np.where(crossed, np.nan, low), np.where(crossed, np.nan, high)


def _width(values: Array) -> float:
    return float(np.fmax.reduce(values) - np.fmin.reduce(values)) or 1.0


def _not_extreme(
    derivation: DerivationData, name: str, written: Expression, points: TrialPoints, inside: Array
) -> Array:
    """Where a step from the formula's value, within the bounds, would improve H."""
    control, value = derivation.model.controls[name], points(written)
    width = _width(inside)

    def gradient_at(u: Array) -> tuple[Array, Array]:
        gradient = points.changed({name: u})(derivation.controls[name].gradient)
        return -gradient[0] if derivation.model.maximize else gradient[0], noise(gradient)

    low, high = (each[0] for each in _bounds(control, points))
    u, step = np.clip(value[0], low, high), NEARBY * width + noise(value)
    (below, below_noise), (above, above_noise) = gradient_at(u - step), gradient_at(u + step)
    better_below = (u > low + step) & (below > below_noise)
    better_above = (u < high - step) & (above < -above_noise)
    # Where H curves the wrong way the condition does not single out one value.
    convex = gradient_at(inside + step)[0] >= gradient_at(inside - step)[0]
    usable = convex & np.isfinite(value[0] + step) & (np.isfinite(below) | np.isfinite(above))
    return np.where(usable, better_below | better_above, np.nan)


def _made_stationary(
    derivation: DerivationData, gradient: Expression, points: TrialPoints
) -> TrialPoints:
    """Move the costates along a random line, on which `gradient` is linear, to its zero."""
    directions = {name: points.signed() for name in derivation.costates.values()}

    def moved(distance: Array | float) -> TrialPoints:
        return points.changed({k: points.given(k) + distance * d for k, d in directions.items()})

    here, there = points(gradient)[0], moved(1.0)(gradient)[0]
    return moved(np.nan_to_num(here / (here - there), posinf=0, neginf=0))
