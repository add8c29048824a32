"""R0 from the next-generation method: at given values, over a period, or over ranges of values."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ocp.analysis.ranges import Vary, read_ranges
from ocp.analysis.reproduction.bifurcations import Diagram
from ocp.analysis.reproduction.findings import at_values
from ocp.analysis.reproduction.present import Reproduction
from ocp.analysis.reproduction.result import Point
from ocp.analysis.reproduction.threshold import check_size, check_table
from ocp.analysis.reproduction.varying import Setting, grid
from ocp.analysis.values import batch_size
from ocp.common.arguments import as_count, as_number, wrong_type
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError, OcpError
from ocp.expr.tokens import normal_name
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.cluster import runner_for
from ocp.parallel.runner import Runner
from ocp.solvers.settings import Settings

POINTS = (41, 21)  # along each of one range, or of two: round steps, and smooth to the eye
SEASONAL_POINTS = (21, 11)  # as each costs several times more
MOST_POINTS = 40_401  # 201 each way: about an hour
# Up to this many points, or this share of a batch, one process is done before others have started.
FEW_POINTS = 50
FEW_OF_BATCH = 0.2


def r0(
    model: ModelLike,
    *,
    controls: Mapping[str, float] | None = None,
    time: float | None = None,
    period: float | str | None = None,
    vary: Vary | None = None,
    points: int | None = None,
    solve: bool = False,
    tol: float = Settings.tol,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Reproduction:
    """R0, which is 1 where a few infections just persist, and what goes with it.

    `controls` are held at the given values, and the others are off. Seasons and repeated pulses
    count. Their `period`, a number or a parameter's name, is needed only where the formulas do not
    show it. A model with no threshold has NaN, and the reason in `notes`. A `time` alone freezes
    the rates there and leaves out the pulses. `solve` adds the sensitivity of the optimal
    objective, found to the tolerance `tol`.

    `vary`, such as {"beta": (0.1, 0.6)}, adds a bifurcation diagram over one parameter, initial
    value or constant control, or a map of R0 over two. It takes `points` values of each, in `jobs`
    processes or on the Dask cluster at `scheduler`, and calls `progress(done, total)`. Points are
    saved in the directory `checkpoint` as they finish, and are not computed twice. Raises
    NotApplicableError without `[new_infections]`.
    """
    model = as_model(model)
    check_table(model)
    time = None if time is None else as_number("time", time)
    given = checked_controls(model, {} if controls is None else controls, time)
    period = None if period is None else _period(model, period)
    Settings(tol=tol)
    ranges = () if vary is None else read_ranges(model, vary, controls=True)
    for each in ranges:
        check_size(model)  # since equilibria are followed in the whole system
        for end in (each.low, each.high):
            checked_controls(
                model, {name: end for name in each.members if name in model.controls}, time
            )
    setting = Setting(model, given, time, period, ranges)
    count = _count(setting, points)
    quick = max(FEW_POINTS, FEW_OF_BATCH * batch_size(model))
    few = jobs is None and (not ranges or (setting.steady and count ** len(ranges) <= quick))
    if scheduler is not None and not ranges:
        raise InputError("--scheduler shares out the values of a range. Give it with --vary.")
    runner = runner_for(1 if few else jobs, scheduler)
    # Newton's method may overflow on the way, and whatever it returns is checked.
    with runner, np.errstate(all="ignore"):
        result = at_values(
            model, given, time, setting.period_of(model), None if ranges else progress
        )
        if ranges:
            saved = Checkpoint(checkpoint, model.fingerprint, Point)
            result = _over_ranges(result, setting, count, runner, saved, progress)
    return with_objective(result, tol) if solve else result


def has_optimum(model: Model) -> bool:
    return model.objective is not None and model.horizon is not None


def with_objective(result: Reproduction, tol: float) -> Reproduction:
    """`result` with the sensitivity of the optimal objective, if the model has one.

    A failed solve leaves R0 standing, so it does not raise.
    """
    from ocp.analysis.envelope import sensitivity_of_optimum  # loads the solvers

    if not has_optimum(result.model):
        return result
    try:
        return replace(result, objective=sensitivity_of_optimum(result.model, tol=tol))
    except OcpError as error:
        return replace(result, solve_failure=str(error))


def _period(model: Model, period: float | str) -> float | str:
    if not isinstance(period, str):
        return as_number("period", period)
    if (name := normal_name(period.strip())) in model.parameters:
        return name
    try:
        return float(period)
    except ValueError:
        problem = f"{quoted(period)} is neither a number nor a constant parameter."
        raise model.error("--period", problem + suggestion(name, model.parameters)) from None


def _count(setting: Setting, points: int | None) -> int:
    ranges = len(setting.ranges)
    if points is None:
        return (POINTS if setting.steady else SEASONAL_POINTS)[ranges - 1]
    if not ranges:
        raise InputError("--points counts the values of a range. Give the range with --vary.")
    return as_count("points", points, 2, round(MOST_POINTS ** (1 / ranges)))


def _over_ranges(
    result: Reproduction,
    setting: Setting,
    count: int,
    runner: Runner,
    saved: Checkpoint,
    progress: Callable[[int, int], None] | None,
) -> Reproduction:
    points, crossings = grid(setting, count, runner, saved, progress)
    if all(each.note and not each.endemic for each in points):
        raise result.model.error("--vary", f"R0 is not defined at any point. {points[0].note}")
    notes = list(result.notes)
    if undefined := [each for each in points if each.note]:
        first = ", ".join(f"{name} = {value:g}" for name, value in undefined[0].values.items())
        notes.append(
            f"R0 is not defined at {len(undefined)} of the {len(points)} points. At {first}:"
            f" {undefined[0].note}"
        )
    if len(setting.ranges) == 1 and setting.steady:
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
        resumed=saved.resumed,
        checkpoint=saved.path,
    )


def checked_controls(
    model: Model, controls: Mapping[str, float], time: float | None
) -> dict[str, float]:
    """The level of each member of the `controls`. One out of bounds is refused, as is a `time`
    at which a series has no value."""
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
    if time is None:
        return controls
    if not math.isfinite(time):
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
