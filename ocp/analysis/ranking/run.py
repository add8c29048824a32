"""From a model to its study."""

from __future__ import annotations

import os
import time
from dataclasses import replace

from ocp.analysis.checking.sweeping import with_adjoints
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import NO_CONTROL, Basis, choose_basis
from ocp.analysis.ranking.solving import solve_strategies, uncontrolled_run
from ocp.analysis.ranking.variants import solve_variants
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import ipopt_version, versions
from ocp.errors import InputError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.ipopt import Options
from ocp.parallel.runner import Progress, Runner
from ocp.parallel.workers import Workers
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.settings import USUAL_TOLERANCE, SweepSettings
from ocp.solvers.sweeps.textbook import check_start


def run(
    model: ModelLike,
    *,
    jobs: int | None = None,
    sweep: bool = True,
    sweep_steps: int | None = None,
    sweep_damping: float | None = None,
    sweep_tolerance: float = USUAL_TOLERANCE,
    sweep_start: float | None = None,
    sweep_iterations: int | None = None,
    adjoints: str | os.PathLike[str] | None = None,
    tol: float = 1e-8,
    cost: str | None = None,
    burden: str | None = None,
    gain: str | None = None,
    wtp: float | None = None,
    progress: Progress | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    gap: float = 1e-4,
    nlp_solver: str = "casadi",
    ipopt_options: Options | None = None,
) -> Study:
    """Solve every strategy, verify each, and rank them. A failed solve is reported, not raised.

    `jobs` processes share the work (default: the usable cores), and do not affect the results.
    `sweep` also runs the forward-backward sweeps, and ranks the textbook one's results. The
    `sweep_` options and `adjoints` set that one, as in `ocp.sweep`.

    The ranking is on the outcomes `cost` and `burden` (by default those so named), or on `gain`
    where more is better; `wtp` is a willingness to pay. `progress(done, total)` is called as tasks
    finish. `starts`, `seed`, `time_limit`, `gap`, `nlp_solver` and `ipopt_options` apply to each
    solve, as in `solve`.
    """
    model = as_model(model)
    basis = choose_basis(model, cost, burden, gain, wtp)
    textbook = SweepSettings(
        steps=sweep_steps,
        damping=sweep_damping,
        tolerance=sweep_tolerance,
        start=sweep_start,
        iterations=sweep_iterations,
    )
    if not sweep and (adjoints is not None or textbook != SweepSettings()):
        raise InputError(
            "The sweep is switched off, so its options would do nothing. Leave them out."
        )
    check_start(model.system, textbook)
    settings = Settings(
        gap=gap,
        sweep=with_adjoints(textbook, model, adjoints),
        tol=tol,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        nlp_solver=nlp_solver,
        ipopt_options=ipopt_options,
    )
    with Workers(jobs) as workers:
        variants = solve_variants(model, workers, settings)  # first, since it may refuse a value
        study = solve_study(model, workers, settings, basis, sweep=sweep, progress=progress)
    return replace(study, jobs=workers.jobs, variants=variants)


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
        versions=FrozenMap({**versions(), **ipopt_version(settings.nlp_solver)}),
        settings=settings,
    )
