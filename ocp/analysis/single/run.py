"""One strategy of a model: simulated, solved or swept."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import Options
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.cluster import runner_for
from ocp.passes.blocks import blocks_of, simulated
from ocp.problem.answer import Answer, Round
from ocp.results.populations import check_populations
from ocp.results.solution import Simulation, Solution, SolveError
from ocp.schedules.files import within_bounds
from ocp.schedules.forms import Schedule, as_schedule
from ocp.solvers.blocks.solve import SAVED
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

# A schedule from a file is rounded, so it gets this much relative leeway on constraints.
LEEWAY = 1e-5


def simulate(model: ModelLike, schedule: Schedule | None = None) -> Simulation:
    """Integrate the model. With no schedule, controls are off and a free horizon is longest.

    A schedule is a controls file, a DataFrame laid out like one, a solution, or a mapping from
    controls to numbers, arrays or functions of time. The times of arrays are the mapping's "t",
    or else evenly spaced; a control with a `step` may have one value for each period.
    """
    model = as_model(model)
    horizon = model.system.stated_horizon()
    if schedule is None:
        if not math.isfinite(horizon.max):
            raise model.error(
                "horizon", "it has no finite max, so there is no time to simulate to."
            )
        schedule = Piecewise.constant(
            horizon.max, np.array([u.off for u in model.controls.values()])
        )
    controls = as_schedule(model, schedule, tuple(model.controls), strict=True)
    if not isinstance(schedule, Piecewise):  # `read_schedule` has checked that already
        within_bounds(model, controls, schedule)
    with np.errstate(all="ignore"):
        try:
            totals = simulated(model.system, controls, LEEWAY)
        except DivergedError as error:
            raise DivergedError(f"{model.origin}: {error}. {error.advice}") from error
        simulation = Simulation(model=model._also_reading(schedule), **vars(totals))
        check_populations(simulation)
    return simulation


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
    mesh: int | Sequence[float] | None = None,
    degree: int | None = None,
    guess: Schedule | None = None,
    gap: float = 1e-4,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[Round], None] | None = None,
) -> Solution:
    """The best controls found, verified to the relative tolerance `tol` on the objective.

    `controls` names a strategy or the controls in use (default: all); the others stay off.
    `method` is "collocation", "sweep" or "pyomo". `nlp_solver` is "casadi" or "cyipopt", and
    `ipopt_options` go to it unchanged. The global search makes as many `starts` as it finds need
    for, unless that is given, and 1 is a purely local solve; `seed` fixes its random draws. After
    `time_limit` seconds the best answer so far is taken. `progress` is called with each row of the
    history.

    A `mesh` is a number of equal intervals or a list of times, with `degree` (default: 3) Radau
    points in each interval. It is not refined, and `achieved_tol` says how accurate its answer is.
    `guess` is a schedule, as `simulate` takes it, and is one of the starts.

    A search among listed values ends once its `bound` is within the relative `gap`. Independent
    blocks are shared among `jobs` processes, or the workers of a Dask `scheduler`. Their results
    are kept in the directory `checkpoint` until the solve ends, so that it can resume.

    Raises SolveError, which carries the attempt, unless the answer is verified. On a fixed mesh,
    an `inaccurate` answer is returned.
    """
    settings = Settings(
        method=method,
        tol=tol,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        nlp_solver=nlp_solver,
        ipopt_options=ipopt_options,
        mesh=cast(Any, mesh),  # which Settings checks
        degree=degree,
        gap=gap,
        progress=progress,
    )
    model = as_model(model)
    given = [] if guess is None else [as_schedule(model, guess, ())]
    used = model.select_controls(controls)
    identity = model.fingerprint, replace(settings, progress=None), used, used.texts, given
    parted = has_blocks(model)
    saved = Checkpoint(checkpoint, identity, *SAVED) if checkpoint and parted else None
    with runner_for(1 if jobs is None and not parted else jobs, scheduler) as runner:
        settings = replace(settings, runner=runner, checkpoint=saved)
        solution = solve_with(settings, model._also_reading(guess), used, given)
    if saved:
        saved.remove()
    if solution.status != "optimal" and not (settings.mesh and solution.status == "inaccurate"):
        raise SolveError(solution)
    return solution


def has_blocks(model: Model) -> bool:
    """Whether the model falls into enough independent blocks to be solved apart."""
    return blocks_of(model.system).worth_parting


def attempt(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    start: Solution | None = None,
    **keywords: Any,
) -> Solution:
    """Whatever `solve` reaches with these keywords. The controls of `start` are one more start."""
    given = [start.trajectory.controls] if start and start.trajectory else []
    return solve_with(Settings(**keywords), as_model(model), controls, given)


def solve_with(
    settings: Settings,
    model: Model,
    controls: Iterable[str] | None = None,
    given: Sequence[Piecewise] = (),
) -> Solution:
    """Whatever a solve reaches. The `given` schedules are among its starts."""
    solver = settings.solver or optimum
    answer = solver(settings, model.system, model.select_controls(controls), given)
    return checked_solution(settings, model, answer)


def checked_solution(settings: Settings, model: Model, answer: Answer) -> Solution:
    """`answer` with the model's names. Raises InputError if it makes a population negative."""
    solution = Solution(model=model, **vars(answer))
    # On a fixed mesh, that is the model's fault only beyond the accuracy that was verified.
    tol = solution.achieved_tol if settings.mesh else settings.tol
    if solution.status in ("optimal", "inaccurate") and tol is not None:
        with np.errstate(all="ignore"):
            check_populations(solution, tol)
    return solution
