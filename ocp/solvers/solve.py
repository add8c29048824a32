"""Solving one strategy of a system, by any method."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.errors import NotApplicableError, OcpError
from ocp.numerics.integrate import DivergedError
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.passes.pipeline import Pipeline
from ocp.passes.point_values import outcomes_apart
from ocp.passes.redundant import without_redundant
from ocp.passes.rounds import HeldRounds
from ocp.problem.answer import Answer, usable
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.feasibility import check_instants, check_last_pulse
from ocp.simulation.replay import ROUGH, replay
from ocp.simulation.trajectory import Multipliers
from ocp.solvers import infeasible
from ocp.solvers.answers import Result, starting_point
from ocp.solvers.blocks.solve import by_blocks
from ocp.solvers.ddp.steps import has_trough
from ocp.solvers.discrete.solve import verified, whole_optimum
from ocp.solvers.driver import optimise
from ocp.solvers.fixed_mesh import check_mesh, judged, on_fixed_mesh
from ocp.solvers.optima import cut_short, replayed, search, summary
from ocp.solvers.pyomo import NO_JUMPS
from ocp.solvers.search.multistart import Basins
from ocp.solvers.second_opinions import by_pyomo, by_sweep
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.safeguarded import check_applies
from ocp.solvers.task import Task
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.system.whole import chosen_whole
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, Tolerances
from ocp.verify.verdict import solution

# If a control this large still gains, the objective is taken to have no limit.
UNBOUNDED = 1e15
# The loosest tolerance at which the best of several basins is chosen.
RANKED = 1e-4
# The same where infection returns from a trough. A coarse mesh can hold a wave at a poorer date.
RANKED_IN_TROUGHS = 1e-6
# The share of the usual work that goes into finding what holding the controls costs.
CONTINUOUS_SHARE = 0.2


class UnboundedError(OcpError):
    """The objective improves without end."""


def optimum(
    settings: Settings, system: System, selection: Selection, given: Sequence[Piecewise] = ()
) -> Answer:
    """Whatever a solve reaches, verified or not. The `given` schedules are among its starts."""
    system.check_objective()
    with np.errstate(all="ignore"):
        answer = by_blocks(_refined_block, settings, system, selection, given)
    if answer is None:
        return _coupled(settings, system, selection, given)
    if usable(answer) or answer.status == "infeasible" or settings.time_limit or system.too_large:
        return answer
    reached = [answer.trajectory.controls] if answer.trajectory else []
    return _coupled(settings, system, selection, [*given, *reached])


def _refined_block(
    settings: Settings, system: System, selection: Selection, schedule: Piecewise
) -> Answer:
    """The answer for one block from `schedule`, whose listed values it keeps."""
    if chosen_whole(system, selection):
        return verified(_coupled, settings, system, selection, schedule)
    return _coupled(settings, system, selection, [schedule])


def _coupled(
    settings: Settings, system: System, selection: Selection, given: Sequence[Piecewise]
) -> Answer:
    """The answer for the system as one problem."""
    check_instants(system)
    if chosen_whole(system, selection):
        return whole_optimum(_coupled, settings, system, selection, given)
    began, task = time.time(), Task(Pipeline(system).strategy, settings)
    check_mesh(settings, task.strategy.problem)
    with np.errstate(all="ignore"):
        stated = partial(_as_stated, task, selection, given)
        if settings.method != "collocation":
            stated = partial(outcomes_apart, stated, settings.tol)
        answer = without_redundant(stated, system, selection, settings.tol)
    if answer.status in ("optimal", "inaccurate"):
        check_last_pulse(system, answer)
    return replace(answer, history=tuple(task.history), seconds=time.time() - began)


def _as_stated(
    task: Task, selection: Selection, given: Sequence[Piecewise], system: System
) -> Answer:
    """The answer under all of the system's constraints, on the clock and history of `task`."""
    form = Pipeline(system, selection)
    task, horizon = replace(task, strategy=form.strategy), form.problem.horizon
    given = [each.stretched(np.clip(each.breaks[-1], horizon.min, horizon.max)) for each in given]
    answer = _solution(task, tuple(form.selection), [form.forward(each) for each in given])
    if answer.status == "optimal" and (task.strategy.held & ~task.strategy.decisions).any():
        answer = replace(answer, continuous_objective=_continuous(task, answer))
    return form.restored(answer, task.settings.tol)


def _solution(task: Task, controls: tuple[str, ...], given: Sequence[Piecewise]) -> Answer:
    strategy, problem, settings = task.strategy, task.strategy.problem, task.settings
    blank = Answer(
        controls=controls, method=settings.method, status="failed", maximize=problem.system.maximize
    )
    choice = strategy.free.any() or problem.horizon.free
    try:
        infeasible.check_start(problem, Tolerances(settings.tol).constraints)
        result, basins = _searched(task, given) if choice else (Result(_uncontrolled(task)), None)
        if result.estimate is None:
            return replace(blank, message=f"No answer was found: {result.reason}.")
        answer = solution(result.estimate, settings.tol, controls, settings.method, result.reason)
    except infeasible.InfeasibleError as error:
        return replace(blank, status="infeasible", message=str(error))
    except UnboundedError:
        message = "The objective seems to have no limit. Bound every control, and give each a cost."
        return replace(blank, status="diverged", message=message)
    except DivergedError as error:
        message = f"Under every start that was tried, {error}. {error.advice}"
        return replace(blank, status="diverged", message=message)
    if not choice and not all(each.satisfied for each in answer.constraints.values()):
        return replace(
            answer, status="infeasible", message=infeasible.unavoidable(problem.system, answer)
        )
    if basins is None:
        return answer
    answer = judged(answer, result, settings.tol) if settings.mesh else answer
    answer = replace(answer, search=summary(result.estimate, result.answers, basins))
    answer = HeldRounds(strategy).restored(answer)
    return cut_short(answer, task) if basins.unfinished else answer


def _searched(task: Task, given: Sequence[Piecewise]) -> tuple[Result, Basins]:
    """The best answer, and the basins from which it came.

    If no feasible schedule turns up, the one that breaks the constraints least is sought.
    """
    strategy, method = task.strategy, task.settings.method
    if method == "sweep":
        check_applies(strategy)
    if method == "pyomo" and strategy.problem.pulses:
        cause = NO_JUMPS.format(strategy.problem.system.cause_of_jumps)
        raise NotApplicableError(f"Pyomo does not apply: {cause} Use collocation.")
    basins = search(task, given)
    if not basins.ranked:
        end, problem = horizons(strategy)[-1], strategy.problem
        replay(problem, Piecewise.constant(end, problem.off), ROUGH)  # which says where it diverges
        return Result(
            None, "no schedule could be simulated in a reasonable number of steps"
        ), basins
    first, constrained = basins.ranked[0], strategy.problem.constrained
    hopeful = first.feasible or any(_is_feasible(strategy, each) for each in given)
    result = _refined(task, basins, given) if hopeful else None
    if result and result.estimate and task.settings.mesh:  # a coarse one may miss a constraint
        return result, basins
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
    held = [replace(each, controls=rounds.schedule(each.controls)) for each in basins.ranked]
    if not (starts := replayed(task, replace(basins, ranked=held), given)):
        return Result(None, "no start could be replayed")
    if task.settings.mesh:
        alone = given and task.settings.starts == 1  # a local solve, from the guess as it stands
        return on_fixed_mesh(task, starts[-1:] if alone else starts)
    if len(basins.ranked) > 1:  # optima are told apart as finely, whatever the tolerance
        task = task.with_settings(tol=min(task.settings.tol, RANKED))
    if task.settings.method != "sweep" and any(has_trough(s.estimate.trajectory) for s in starts):
        task = task.with_settings(tol=min(task.settings.tol, RANKED_IN_TROUGHS))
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
    """The one simulation of a strategy with nothing to choose, judged by a more accurate one."""
    strategy, tolerances = task.strategy, Tolerances(task.settings.tol)
    problem, end = strategy.problem, strategy.problem.horizon.max
    run = replay(problem, Piecewise.constant(end, strategy.lower), 3 * tolerances.integration)
    mesh = Mesh(np.array([0.0, end]), np.array([1]), nodal=True)
    candidate = Candidate(run, None, Multipliers.zero(problem, end), mesh)
    return ErrorEstimate.of(strategy, candidate, task.settings.tol)


def _continuous(task: Task, held: Answer) -> float:
    """The optimum if no control were held, accurate enough to show what holding them costs."""
    assert held.trajectory is not None
    system, objective, tol = task.strategy.problem.system, math.nan, task.settings.tol
    freed = replace(system, controls={k: replace(u, step=None) for k, u in system.controls.items()})
    strategy = Strategy.of(problem_of(freed), held.controls)
    for accuracy in sorted({max(tol, 1e-6), tol}, reverse=True):
        inner = replace(task, strategy=strategy, history=[], share=CONTINUOUS_SHARE)
        inner = inner.with_settings(method="collocation", tol=accuracy, starts=1, progress=None)
        other = _solution(
            inner.with_settings(mesh=None, degree=None), held.controls, [held.trajectory.controls]
        )
        saving = abs(other.objective / held.objective - 1) if held.objective else 0.0
        if (other.achieved_tol or math.inf) <= max(accuracy, 1e-2 * saving):
            objective = other.objective
        close = abs(objective - held.objective) < 1e3 * accuracy * abs(objective)
        if other.status != "optimal" or not close:
            break
    return objective
