"""Solving one strategy of a model, by any method."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.errors import NotApplicableError, OcpError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.model.parts import Selection
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import Ipopt, Options
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.passes.pipeline import StandardForm
from ocp.passes.redundant import without_redundant
from ocp.passes.rounds import HeldRounds
from ocp.problem.feasibility import check_instants, check_last_pulse, check_populations
from ocp.problem.problem import check_objective, problem_of
from ocp.problem.replay import ROUGH, replay
from ocp.problem.solution import Round, Solution, SolveError
from ocp.problem.strategy import Strategy
from ocp.problem.trajectory import Multipliers
from ocp.solvers import infeasible
from ocp.solvers.answers import Result, starting_point
from ocp.solvers.driver import optimise
from ocp.solvers.optima import cut_short, replayed, search, summary
from ocp.solvers.pyomo import NO_JUMPS
from ocp.solvers.search.grid import horizons
from ocp.solvers.search.multistart import Basins
from ocp.solvers.second_opinions import by_pyomo, by_sweep
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.safeguarded import check_applies
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, TIGHTEST, Tolerances
from ocp.verify.verdict import solution

TOLERANCES = (TIGHTEST, LOOSEST)
# If a control this large still gains, the objective is taken to have no limit.
UNBOUNDED = 1e15
# The loosest tolerance at which the best of several basins is chosen.
RANKED = 1e-4
# The share of the usual work that goes into finding what holding the controls costs.
CONTINUOUS_SHARE = 0.2


class UnboundedError(OcpError):
    """The objective improves without end."""


def solve(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    method: str = "collocation",
    tol: float = 1e-8,
    nlp_solver: str = "casadi",
    ipopt_options: Options | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[Round], None] | None = None,
) -> Solution:
    """The best controls found, verified to the relative tolerance `tol` on the objective.

    `controls` names a strategy or the controls in use (default: all); the others stay off.
    `method` is "collocation", "sweep" or "pyomo". `nlp_solver` is "casadi" or "cyipopt", and
    `ipopt_options` go to it unchanged. The global search makes as many `starts` as it finds need
    for, unless that is given, and 1 is a purely local solve; `seed` fixes its random draws. After
    `time_limit` seconds the best answer so far is taken. `progress` is called with each row of the
    history.

    Raises SolveError, which carries the attempt, unless the answer is verified.
    """
    ipopt = Ipopt(nlp_solver, ipopt_options or {})
    settings = Settings(method, tol, starts, seed, time_limit, ipopt, progress)
    found = solve_with(settings, as_model(model), controls)
    if found.status != "optimal":
        raise SolveError(found)
    return found


def attempt(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    method: str = "collocation",
    tol: float = 1e-8,
    nlp_solver: str = "casadi",
    ipopt_options: Options | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[Round], None] | None = None,
    start: Solution | None = None,
) -> Solution:
    """As `solve`, but returns whatever it reached. The controls of `start` are one more start."""
    ipopt = Ipopt(nlp_solver, ipopt_options or {})
    settings = Settings(method, tol, starts, seed, time_limit, ipopt, progress)
    given = [start.trajectory.controls] if start and start.trajectory else []
    return solve_with(settings, as_model(model), controls, given)


def solve_with(
    settings: Settings,
    model: Model,
    controls: Iterable[str] | None = None,
    given: Sequence[Piecewise] = (),
) -> Solution:
    """Whatever a solve reaches. The `given` schedules are among its starts."""
    check_objective(model)
    check_instants(model)
    began, selection = time.time(), model.select_controls(controls)
    task = Task(Strategy.of(problem_of(model), ()), settings)
    with np.errstate(all="ignore"):
        stated = partial(_as_stated, task, selection, given)
        found = without_redundant(stated, model, selection, settings.tol)
        if found.status in ("optimal", "inaccurate"):
            check_populations(found, settings.tol)
            check_last_pulse(found)
    return replace(found, history=tuple(task.history), seconds=time.time() - began)


def _as_stated(
    task: Task, selection: Selection, given: Sequence[Piecewise], model: Model
) -> Solution:
    """The solution under all of `model`'s constraints, on the clock and history of `task`."""
    form = StandardForm(model, selection)
    chosen, problem = form.controls, problem_of(form.model)
    task, horizon = replace(task, strategy=Strategy.of(problem, chosen)), problem.horizon
    given = [each.stretched(np.clip(each.breaks[-1], horizon.min, horizon.max)) for each in given]
    found = _solution(task, chosen, [form.schedule(each) for each in given])
    if found.status == "optimal" and (task.strategy.held & ~task.strategy.decisions).any():
        found = replace(found, continuous_objective=_continuous(task, found))
    return form.restored(found, task.settings.tol)


def _solution(task: Task, controls: tuple[str, ...], given: Sequence[Piecewise]) -> Solution:
    strategy, problem, settings = task.strategy, task.strategy.problem, task.settings
    blank = Solution(
        model=problem.model, controls=controls, method=settings.method, status="failed"
    )
    choice = strategy.free.any() or problem.horizon.free
    try:
        infeasible.check_start(problem, Tolerances(settings.tol).constraints)
        result, basins = _optimum(task, given) if choice else (Result(_uncontrolled(task)), None)
        if result.estimate is None:
            return replace(blank, message=f"No answer was found: {result.reason}.")
        found = solution(result.estimate, settings.tol, controls, settings.method, result.reason)
    except infeasible.InfeasibleError as error:
        return replace(blank, status="infeasible", message=str(error))
    except UnboundedError:
        message = "The objective seems to have no limit. Bound every control, and give each a cost."
        return replace(blank, status="diverged", message=message)
    except DivergedError as error:
        message = f"Under every start that was tried, {error}. {error.advice}"
        return replace(blank, status="diverged", message=message)
    if not choice and not all(each.satisfied for each in found.constraints.values()):
        return replace(found, status="infeasible", message=infeasible.unavoidable(found))
    if basins is None:
        return found
    found = replace(found, search=summary(result.estimate, result.answers, basins))
    found = HeldRounds(strategy).restored(found)
    return cut_short(found, task) if basins.unfinished else found


def _optimum(task: Task, given: Sequence[Piecewise]) -> tuple[Result, Basins]:
    """If no feasible schedule turns up, the one that breaks the constraints least is sought."""
    strategy, method = task.strategy, task.settings.method
    if method == "sweep":
        check_applies(strategy)
    if method == "pyomo" and strategy.problem.pulses:
        raise NotApplicableError(f"Pyomo does not apply: {NO_JUMPS} Use collocation.")
    basins = search(task, given)
    if not basins.found:
        end, problem = horizons(strategy)[-1], strategy.problem
        replay(problem, Piecewise.constant(end, problem.off), ROUGH)  # which says where it diverges
        return Result(
            None, "no schedule could be simulated in a reasonable number of steps"
        ), basins
    first, constrained = basins.found[0], strategy.problem.constrained
    hopeful = first.feasible or any(_is_feasible(strategy, each) for each in given)
    result = _refined(task, basins, given) if hopeful else None
    if result is None or (constrained and _breaks_constraints(result) and not task.overdue()):
        given = [*given, *infeasible.closest_schedule(task, first.controls)]
        again = search(task.with_settings(starts=len(given) or 1), given)
        basins = replace(again, starts=basins.starts + again.starts, unfinished=basins.unfinished)
        retried = _refined(task, basins, given)
        if result is None or not _breaks_constraints(retried):
            result = retried
    if result.estimate and not result.estimate.meets(LOOSEST):
        _check_bounded(result.estimate)
    return by_pyomo(task, result) if method == "pyomo" else result, basins


def _refined(task: Task, basins: Basins, given: Sequence[Piecewise]) -> Result:
    rounds = HeldRounds(task.strategy)
    task, given = replace(task, strategy=rounds.strategy), [*map(rounds.schedule, given)]
    held = [replace(each, controls=rounds.schedule(each.controls)) for each in basins.found]
    if not (starts := replayed(task, replace(basins, found=held), given)):
        return Result(None, "no start could be replayed")
    if len(basins.found) > 1:  # optima are told apart as finely, whatever the tolerance
        task = task.with_settings(tol=min(task.settings.tol, RANKED))
    return by_sweep(task, starts) if task.settings.method == "sweep" else optimise(task, starts)


def _check_bounded(answer: ErrorEstimate) -> None:
    """Raises UnboundedError if the answer is no worse with its unbounded controls made enormous."""
    strategy, controls = answer.strategy, answer.trajectory.controls
    unbounded = np.isinf(strategy.upper - strategy.lower)
    if peak := controls.peaks()[unbounded].max(initial=0.0):
        factors = np.where(unbounded, max(UNBOUNDED / peak, 1.0), 1.0)
        with suppress(DivergedError):
            enlarged = Piecewise(controls.breaks, factors * controls.coefficients)
            if (
                starting_point(strategy, enlarged).as_rival.value
                <= answer.as_rival.value
                < math.inf
            ):
                raise UnboundedError


def _is_feasible(strategy: Strategy, schedule: Piecewise) -> bool:
    """Whether `schedule` meets the constraints when replayed. Its coarse copy may not."""
    with suppress(DivergedError):
        violation = starting_point(strategy, schedule).residuals.feasibility.violation
        return violation <= Tolerances(LOOSEST).constraints
    return False


def _breaks_constraints(result: Result) -> bool:
    return not result.estimate or "constraints" in result.estimate.failed_checks(LOOSEST)


def _uncontrolled(task: Task) -> ErrorEstimate:
    """With nothing to choose there is one integration, judged by a second at a finer tolerance."""
    strategy, tolerances = task.strategy, Tolerances(task.settings.tol)
    problem, end = strategy.problem, strategy.problem.horizon.max
    run = replay(problem, Piecewise.constant(end, strategy.lower), 3 * tolerances.integration)
    mesh = Mesh(np.array([0.0, end]), np.array([1]), nodal=True)
    candidate = Candidate(run, None, Multipliers.zero(problem, end), mesh)
    return ErrorEstimate.of(strategy, candidate, task.settings.tol)


def _continuous(task: Task, held: Solution) -> float:
    """The optimum if no control were held, accurate enough to show what holding them costs."""
    assert held.trajectory is not None
    model, found, tol = held.model, math.nan, task.settings.tol
    freed = replace(model, controls={k: replace(u, step=None) for k, u in model.controls.items()})
    strategy = Strategy.of(problem_of(freed), held.controls)
    for accuracy in sorted({max(tol, 1e-6), tol}, reverse=True):
        inner = replace(task, strategy=strategy, history=[], share=CONTINUOUS_SHARE)
        inner = inner.with_settings(method="collocation", tol=accuracy, starts=1, progress=None)
        other = _solution(inner, held.controls, [held.trajectory.controls])
        saving = abs(other.objective / held.objective - 1) if held.objective else 0.0
        if (other.achieved_tol or math.inf) <= max(accuracy, 1e-2 * saving):
            found = other.objective
        close = abs(found - held.objective) < 1e3 * accuracy * abs(found)
        if other.status != "optimal" or not close:
            break
    return found
