"""From a model to its study."""

from __future__ import annotations

import time
from dataclasses import replace

from ocp.analysis.ranking.result import NO_CONTROL, Basis, Study, choose_basis
from ocp.analysis.ranking.solving import Progress, solve_strategies, uncontrolled_run
from ocp.common.provenance import versions
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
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
) -> Study:
    """Solve every strategy, verify each, and rank them. A failed solve is reported, not raised.

    `jobs` processes share the work (default: the usable cores), and do not affect the results.
    `sweep` also runs the forward-backward sweeps. The ranking is on the outcomes `cost` and
    `burden` (by default those so named), or on `gain` where more is better; `wtp` is a willingness
    to pay. `progress(done, total)` is called as tasks finish. `starts`, `seed` and `time_limit`
    apply to each solve, as in `solve`.
    """
    model = as_model(model)
    basis = choose_basis(model, cost, burden, gain, wtp)
    with Workers(jobs) as workers:
        study = solve_study(
            model,
            workers,
            basis,
            sweep=sweep,
            tol=tol,
            progress=progress,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
        )
    return replace(study, jobs=workers.jobs)


def solve_study(
    model: Model,
    workers: Workers,
    basis: Basis | None,
    *,
    sweep: bool,
    tol: float,
    progress: Progress | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> Study:
    """`run`, on workers that the caller keeps."""
    started = time.perf_counter()
    settings = Settings(tol=tol, starts=starts, seed=seed, time_limit=time_limit)
    solutions, sweeps = solve_strategies(model, workers, settings, sweep=sweep, progress=progress)
    return Study(
        model=model,
        solutions=solutions,
        sweeps=sweeps,
        uncontrolled=uncontrolled_run(solutions[NO_CONTROL]),
        basis=basis,
        tol=tol,
        seconds=time.perf_counter() - started,
        versions=versions(),
        settings=settings,
    )
