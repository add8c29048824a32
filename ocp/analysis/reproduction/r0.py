"""R0 from the next-generation method: at given values, over a period, or over ranges of values."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ocp.analysis.ranges import Vary, read_ranges
from ocp.analysis.reproduction.autonomous import Equilibrium
from ocp.analysis.reproduction.bifurcations import Diagram
from ocp.analysis.reproduction.findings import with_rates_held, with_seasons
from ocp.analysis.reproduction.pulses import acting_pulses, names_of
from ocp.analysis.reproduction.result import Point
from ocp.analysis.reproduction.result import Reproduction as Reproduction
from ocp.analysis.reproduction.varying import Setting, grid
from ocp.common.arguments import as_count, as_number, wrong_type
from ocp.errors import InputError, NotApplicableError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.parallel.cluster import workers_for
from ocp.parallel.resumable import Resumable
from ocp.solvers.settings import Settings

POINTS = (41, 21)  # along each of one range, or of two: round steps, and smooth to the eye
SEASONAL_POINTS = (21, 11)  # as each costs several times more
MOST_POINTS = 40_401  # 201 each way: about an hour
FEW_POINTS = 50  # up to this many, one process is done before others would have started


def r0(
    model: ModelLike,
    *,
    controls: Mapping[str, float] | None = None,
    time: float = 0.0,
    period: float | None = None,
    vary: Vary | None = None,
    points: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Reproduction:
    """The spectral radius of F V⁻¹ at the disease-free state, and what goes with it.

    `controls` are held at the given values, and the others are off. Rates that vary in time are
    held at their values at `time`, unless they repeat after `period`: R0 is then the threshold of
    the seasonal model.

    `vary`, such as {"beta": (0.1, 0.6)}, adds a bifurcation diagram over one parameter, initial
    value or constant control, or a map of R0 over two. It takes `points` values of each, in `jobs`
    processes or on the Dask cluster at `scheduler`, and calls `progress(done, total)`. Points are
    saved in the directory `checkpoint` as they finish, and are not computed twice. Raises
    NotApplicableError without `[new_infections]`.
    """
    model = as_model(model)
    if not model.new_infections:
        problem = (
            "R0 needs this table. List each infected state with the part of its inflow that is"
            ' new infection, such as E = "beta*S*I/N" and I = 0.'
        )
        raise NotApplicableError(str(model.error("[new_infections]", problem)))
    given = _checked(model, {} if controls is None else controls, time)
    if period is not None and not 0 < (period := as_number("period", period)) < math.inf:
        raise InputError(f"The period must be a finite number above 0, not {period:g}.")
    ranges = () if vary is None else read_ranges(model, vary, controls=True)
    for each in ranges:
        for end in (each.low, each.high):
            _checked(model, {name: end for name in each.members if name in model.controls}, time)
    setting = Setting(model, given, time, period, ranges)
    count = _count(setting, points)
    few = jobs is None and period is None and count ** len(ranges) <= FEW_POINTS
    if scheduler is not None and not ranges:
        raise InputError("--scheduler shares out the values of a range. Give it with --vary.")
    workers = workers_for(1 if few else jobs, scheduler)
    # Newton's method may overflow on the way, and whatever it returns is checked.
    with workers, np.errstate(all="ignore"):
        if period is None:
            result = with_rates_held(model, given, time)
            result = replace(result, notes=(*result.notes, *_pulse_notes(setting)))
        else:
            result = with_seasons(model, given, time, period, None if ranges else progress)
        if not ranges:
            return result
        work = Resumable(workers, checkpoint, model, Settings(), Point, Equilibrium)
        return _over_ranges(result, setting, count, work, progress)


def _pulse_notes(setting: Setting) -> list[str]:
    """Say whether R0 leaves out pulses that act, as given or at either end of a range."""
    model, ends = setting.model, product(*((each.low, each.high) for each in setting.ranges))
    acting = acting_pulses(model, setting.controls)
    for values in ends if model.pulses and setting.ranges else ():
        with suppress(InputError):  # such a point has a note of its own
            acting += acting_pulses(*setting.at(values))
    if acting:
        return [
            f"The pulses ({names_of(acting)}) are left out of these results, so this R0 is not the"
            " threshold of the pulsed model. If they repeat, --period gives that."
        ]
    return ["At these levels of the controls, no pulse bears on infection."] * bool(model.pulses)


def _count(setting: Setting, points: int | None) -> int:
    ranges = len(setting.ranges)
    if points is None:
        return (SEASONAL_POINTS if setting.period else POINTS)[ranges - 1]
    if not ranges:
        raise InputError("--points counts the values of a range. Give the range with --vary.")
    return as_count("points", points, 2, round(MOST_POINTS ** (1 / ranges)))


def _over_ranges(
    result: Reproduction,
    setting: Setting,
    count: int,
    work: Resumable,
    progress: Callable[[int, int], None] | None,
) -> Reproduction:
    points, crossings = grid(setting, count, work, progress)
    notes = list(result.notes)
    if undefined := [each for each in points if each.note]:
        first = ", ".join(f"{name} = {value:g}" for name, value in undefined[0].values.items())
        notes.append(
            f"R0 is not defined at {len(undefined)} of the {len(points)} points. At {first}:"
            f" {undefined[0].note}"
        )
    if len(setting.ranges) == 1 and setting.period is None:
        diagram = Diagram(setting, points, [value for (value,) in crossings])
        points = diagram.points
        notes += diagram.notes
        result = replace(
            result, branches=tuple(diagram.branches), bifurcations=tuple(diagram.bifurcations)
        )
    return replace(
        result,
        varied=setting.ranges,
        points=tuple(points),
        thresholds=tuple(map(setting.named, crossings)),
        notes=tuple(notes),
        resumed=work.resumed,
        checkpoint=work.path,
    )


def _checked(model: Model, controls: Mapping[str, float], time: float) -> dict[str, float]:
    if not isinstance(controls, Mapping):
        raise wrong_type("controls", 'a dictionary of levels, such as {"u1": 0.5}', controls)
    controls = {
        name: as_number(given, value)
        for given, value in controls.items()
        for name in model.select_controls([given])
    }
    for name, value in controls.items():
        control = model.controls[name]
        allowed = control.min <= value <= control.max or value == control.off
        if not (allowed and math.isfinite(value)):
            raise model.error(
                f"[controls] {name}",
                f"cannot be held at {value:g}. "
                f"Give a value from {control.min:g} to {control.max:g}.",
            )
    if not math.isfinite(as_number("time", time)):
        raise InputError(f"The time at which rates are held must be a finite number, not {time}.")
    for name, series in model.series.items():
        if not series.times[0] <= time <= series.end:
            until = f"to {series.end:g}" if series.end < math.inf else "on"
            raise model.error(
                f"[parameters] {name}",
                f"has no value at t = {time:g}. Choose a time from {series.times[0]:g} {until}"
                " with --time.",
            )
    return controls
