"""From a model to its study."""

from __future__ import annotations

import time
from dataclasses import replace

from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import NO_CONTROL, Basis, choose_basis
from ocp.analysis.ranking.solving import solve_strategies, uncontrolled_run
from ocp.common.provenance import versions
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.ipopt import Options
from ocp.parallel.runner import Progress, Runner
from ocp.parallel.workers import Workers
from ocp.solvers.settings import Settings


def run(
    model: ModelLike,
    *,
    jobs: int | None = None,
    sweep: bool = True,
    tol: float = 1e-8,
    cost: str | None = None,
    burden: str | None = None,
    gain: str | None = None,
    wtp: float | None = None,
    progress: Progress | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    nlp_solver: str = "casadi",
    ipopt_options: Options | None = None,
) -> Study:
    """Solve every strategy, verify each, and rank them. A failed solve is reported, not raised.

    `jobs` processes share the work (default: the usable cores), and do not affect the results.
    `sweep` also runs the forward-backward sweeps. The ranking is on the outcomes `cost` and
    `burden` (by default those so named), or on `gain` where more is better; `wtp` is a willingness
    to pay. `progress(done, total)` is called as tasks finish. `starts`, `seed`, `time_limit`,
    `nlp_solver` and `ipopt_options` apply to each solve, as in `solve`.
    """
    model = as_model(model)
    basis = choose_basis(model, cost, burden, gain, wtp)
    settings = Settings(
        tol=tol,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        nlp_solver=nlp_solver,
        ipopt_options=ipopt_options,
    )
    with Workers(jobs) as workers:
        study = solve_study(model, workers, settings, basis, sweep=sweep, progress=progress)
    return replace(study, jobs=workers.jobs)


def solve_study(
    model: Model,
    runner: Runner,
    settings: Settings,
    basis: Basis | None = None,
    *,
    sweep: bool = False,
    progress: Progress | None = None,
) -> Study:
    """The study that `run` returns, on a runner that the caller keeps."""
    started = time.perf_counter()
    solutions, sweeps = solve_strategies(model, runner, settings, sweep=sweep, progress=progress)
    return Study(
        model=model,
        solutions=solutions,
        sweeps=sweeps,
        uncontrolled=uncontrolled_run(solutions[NO_CONTROL]),
        basis=basis,
        tol=settings.tol,
        seconds=time.perf_counter() - started,
        versions=versions(),
        settings=settings,
    )
