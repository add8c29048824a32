"""Where a formula for a control breaks Pontryagin's condition.

At random costates nearly every control sits at a bound, where a wrong formula can hide. So the
costates are first moved until dH/du vanishes at chosen values: inside the bounds, and beyond each.
"""

from __future__ import annotations

import numpy as np

from ocp.analysis.checking.trial_points import TrialPoints, apart, noise, nowhere
from ocp.analysis.symbolic.derivation import Derivation
from ocp.expr.tree import Expression, Number
from ocp.model.parts import Control
from ocp.numerics.arrays import Array

BEYOND = 3.0  # targets beyond a bound go this many widths of the range, to expose a wrong bound
NEARBY = 1e-7  # of the range: dH/du must change sign this close to an implicit formula's value


def control_faults(
    derivation: Derivation, name: str, written: Expression, points: TrialPoints
) -> Array:
    """For each point, 1 if `written` is wrong there, 0 if right, and NaN if it has no value."""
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
    derivation: Derivation, name: str, written: Expression, points: TrialPoints, inside: Array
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
    derivation: Derivation, gradient: Expression, points: TrialPoints
) -> TrialPoints:
    """Move the costates along a random line, on which `gradient` is linear, to its zero."""
    directions = {name: points.signed() for name in derivation.costates.values()}

    def moved(distance: Array | float) -> TrialPoints:
        return points.changed({k: points.given(k) + distance * d for k, d in directions.items()})

    here, there = points(gradient)[0], moved(1.0)(gradient)[0]
    return moved(np.nan_to_num(here / (here - there), posinf=0, neginf=0))
