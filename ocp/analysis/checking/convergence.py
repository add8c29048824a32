"""How the error falls with the mesh, RK4's steps and the stopping tolerance, and its figure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.checking.sweeping import MOST_TESTED_STEPS, TIGHTEST
from ocp.analysis.rivals import objective_scale
from ocp.analysis.single.run import solve_with
from ocp.errors import InputError, NotApplicableError
from ocp.problem.answer import Totals
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.results.solution import Solution, selection_of
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.textbook import TextbookSweep, sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DEGREES = (1, 2, 3)
INTERVALS = tuple(2**k for k in range(1, 9))
FEWEST_STEPS = 10  # which are doubled until there are enough points
FEWEST_POINTS, POINTS = 3, 8
TOLERANCES = tuple(10.0**-k for k in range(1, 9))
ITERATIONS = 2000  # for the tightest tolerance, under heavy damping
# The optimum is solved again to this tolerance, so that smaller errors can be measured.
REFERENCE_TOL = 1e-10
# An order comes from the last so many errors that are this many times their floor.
FITTED = 4
CLEAR = 10
ROUNDING = 1e-13


@dataclass(frozen=True)
class MeshError:
    intervals: int
    degree: int
    error: float
    outcome_error: float


@dataclass(frozen=True)
class StepError:
    steps: int
    error: float
    outcome_error: float


@dataclass(frozen=True)
class StoppingError:
    tolerance: float
    error: float
    outcome_error: float


@dataclass(frozen=True)
class Orders:
    """Slopes on logarithmic axes; those of `collocation` by degree. NaN if too few errors count."""

    collocation: Mapping[int, float] = field(default_factory=dict)
    sweep: float = math.nan
    stopping: float = math.nan


@dataclass(frozen=True)
class Convergence:
    """Each `error` is the objective's, and each `outcome_error` the largest of an outcome.

    They are relative to the `reference` objective and its outcomes, which are themselves known to
    about `floor`. The `stopping` sweeps take `steps`, and all sweeps have this `damping`.
    """

    collocation: tuple[MeshError, ...]
    sweep: tuple[StepError, ...]
    stopping: tuple[StoppingError, ...]
    orders: Orders
    reference: float
    floor: float
    steps: int
    damping: float


def convergence_to(optimum: Solution, textbook: TextbookSweep, settings: Settings) -> Convergence:
    """The errors against a verified `optimum`. The sweeps start from the settings of `textbook`."""
    ladders = _Ladders(optimum, settings)
    meshes = {degree: list(ladders.meshes(degree)) for degree in DEGREES}
    if settings.sweep.damping is None:
        textbook = textbook.damped or textbook
    stopping, steps, plateau = [], [], math.inf
    if textbook.status != "not_applicable":
        swept = {
            tol: ladders.swept(textbook, textbook.steps, tol) for tol in (*TOLERANCES, TIGHTEST)
        }
        errors = {tol: ladders.errors(s) for tol, s in swept.items() if s.status == "converged"}
        stopping = [StoppingError(tol, *errors[tol]) for tol in TOLERANCES if tol in errors]
        # A sweep that passes only a loose test has not settled, unless more steps cure that.
        tightest = min(errors, default=TIGHTEST)
        steps = list(ladders.steps(textbook, tightest if tightest <= 1e-6 else TIGHTEST))
        plateau = errors[tightest][0] if errors else plateau
    floor = ladders.floor
    orders = Orders(
        {d: order([(e.intervals, e.error) for e in each], floor) for d, each in meshes.items()},
        order([(each.steps, each.error) for each in steps], floor),
        order([(1 / each.tolerance, each.error) for each in stopping], max(floor, plateau)),
    )
    return Convergence(
        tuple(each for errors in meshes.values() for each in errors),
        tuple(steps),
        tuple(stopping),
        orders,
        ladders.reference.objective,
        floor,
        textbook.steps,
        textbook.damping,
    )


def order(errors: Sequence[tuple[float, float]], floor: float) -> float:
    """The p for which the last errors that are clear of `floor` fall as effort^-p."""
    clear = [pair for pair in errors if pair[1] > CLEAR * floor][-FITTED:]
    if len(clear) < 2:
        return math.nan
    efforts, sizes = np.log(clear).T
    # The median, since a mesh that first resolves a feature makes one slope far too steep.
    return float(np.median(-np.diff(sizes) / np.diff(efforts)))


class _Ladders:
    """Solves and sweeps of one strategy at rising effort, with their errors."""

    def __init__(self, optimum: Solution, settings: Settings) -> None:
        assert optimum.trajectory is not None
        self._model, self._used = optimum.model, selection_of(optimum)
        self._settings = replace(settings, starts=1, tol=min(settings.tol, REFERENCE_TOL))
        self._start = [optimum.trajectory.controls]
        finer = self._solved(self._settings)
        self.reference = finer if finer.status == "optimal" else optimum
        self._size = objective_scale(self.reference)
        self.floor = max(self.reference.error_estimate, ROUNDING)

    def errors(self, other: Totals) -> tuple[float, float]:
        """The relative error of its objective, and the largest of its outcomes."""
        best = self.reference
        outcomes = (
            abs(other.outcomes.get(name, math.nan) / value - 1)
            for name, value in best.outcomes.items()
            if abs(value) > CLEAR * best.outcome_errors.get(name, 0.0)
        )
        return abs(other.objective - best.objective) / self._size, max(outcomes, default=math.nan)

    def meshes(self, degree: int) -> Iterator[MeshError]:
        if not self.reference.history:  # nothing was optimised
            return
        # The mesh may grow too large for this model, or none may apply.
        with suppress(InputError, NotApplicableError):
            last = 0
            for intervals in INTERVALS:
                solution = self._solved(replace(self._settings, mesh=intervals, degree=degree))
                # A mesh also has a break at each jump, and so may be no finer than the last.
                made = len(solution.mesh[1])
                if made > last and math.isfinite(solution.objective):
                    last = made
                    yield (point := MeshError(made, degree, *self.errors(solution)))
                    if point.error < self.floor:
                        return

    def steps(self, like: TextbookSweep, tolerance: float) -> Iterator[StepError]:
        """It passes over the counts at which the sweep does not converge, or is unstable."""
        points, most = 0, min(8 * max(like.steps, 1000), MOST_TESTED_STEPS)
        for steps in (FEWEST_STEPS * 2**k for k in count()):
            if steps > most or points == POINTS:
                return
            result = self.swept(like, steps, tolerance)
            # Unstable steps can pin the controls to their bounds, which passes for convergence.
            if abs(result.objective - result.replayed_objective) < abs(result.replayed_objective):
                points += 1
                yield (point := StepError(steps, *self.errors(result)))
                if point.error < self.floor and points >= FEWEST_POINTS:
                    return

    def swept(self, like: TextbookSweep, steps: int, tolerance: float) -> TextbookSweep:
        own = self._settings.sweep
        own = replace(own, steps=steps, damping=like.damping, tolerance=tolerance)
        # One that does not converge as it is would only take longer to show it again.
        own = replace(own, iterations=ITERATIONS) if like.status == "converged" else own
        return sweep(self._model.system, self._used, own, explain=False)

    def _solved(self, settings: Settings) -> Solution:
        return solve_with(settings, self._model, self._used, self._start)


MARKERS = ("s", "^", "D")
FLOOR: dict[str, Any] = {"color": style.GREY, "linewidth": 0.8, "linestyle": style.DASHES[3]}
OBJECTIVE: dict[str, Any] = {"color": style.INK, "marker": "o", "markersize": 3.5}
OUTCOMES = OBJECTIVE | {"color": style.GREY, "linestyle": style.DASHES[1], "markerfacecolor": "w"}


@style.styled()
def plot_convergence(errors: Convergence) -> Figure:
    """A panel for collocation, and two for the sweep where it converges."""
    draws = [draw_meshes, *[_draw_steps] * bool(errors.sweep)]
    draws += [_draw_stopping] * bool(errors.stopping)
    figure, axes = panels(len(draws), height=2.6, sharey=True)
    for panel, draw in zip(axes, draws, strict=True):
        draw(panel, errors)
    keys = _degree_looks(errors)
    if len(draws) > 1:
        keys["sweep's objective"] = OBJECTIVE
    if any(math.isfinite(each.outcome_error) for each in errors.stopping):
        keys["sweep's worst outcome"] = OUTCOMES
    style.legend_below(figure, keys | {"accuracy of the optimum": FLOOR})
    return figure


def _degree_looks(errors: Convergence) -> dict[str, dict[str, Any]]:
    """The look of each degree's curve, by its label."""
    degrees = zip(errors.orders.collocation.items(), MARKERS, strict=True)
    return {
        f"degree {degree}{_said(slope)}": OBJECTIVE | {"marker": marker, "linewidth": 0.9}
        for (degree, slope), marker in degrees
    }


def draw_meshes(axes: Axes, errors: Convergence) -> None:
    for degree, (label, look) in zip(DEGREES, _degree_looks(errors).items(), strict=True):
        points = [(e.intervals, e.error) for e in errors.collocation if e.degree == degree]
        _line(axes, points, label=label, **look)
    _frame(axes, errors, "Radau collocation", "Intervals")
    axes.set_ylabel("Relative error")


def _draw_steps(axes: Axes, errors: Convergence) -> None:
    _draw_sweeps(axes, errors.sweep, [each.steps for each in errors.sweep])
    first = errors.sweep[0].steps
    failed = f" (it fails with {first // 2})" * (first > FEWEST_STEPS)
    _frame(axes, errors, f"Converged sweep{_said(errors.orders.sweep)}", f"RK4 steps{failed}")


def _draw_stopping(axes: Axes, errors: Convergence) -> None:
    _draw_sweeps(axes, errors.stopping, [each.tolerance for each in errors.stopping])
    title = f"Sweep of {errors.steps} steps{_said(errors.orders.stopping)}"
    _frame(axes, errors, title, "Stopping tolerance")
    axes.invert_xaxis()


def _draw_sweeps(
    axes: Axes, points: Sequence[StepError | StoppingError], efforts: Sequence[float]
) -> None:
    pairs = list(zip(efforts, points, strict=True))
    _line(axes, [(effort, each.error) for effort, each in pairs], **OBJECTIVE)
    _line(axes, [(effort, each.outcome_error) for effort, each in pairs], **OUTCOMES)


def _line(axes: Axes, points: Sequence[tuple[float, float]], **look: Any) -> None:
    efforts, errors = np.reshape(points, (-1, 2)).T
    axes.plot(efforts, np.maximum(errors, np.finfo(float).eps), **look)


def _frame(axes: Axes, errors: Convergence, title: str, effort: str) -> None:
    axes.axhline(errors.floor, **FLOOR)
    style.log_axis(axes, "x")
    style.log_axis(axes, "y")
    axes.set_title(title, size=8)
    axes.set_xlabel(effort)


def _said(slope: float) -> str:
    return f": order {slope:z.1f}" if math.isfinite(slope) else ""
