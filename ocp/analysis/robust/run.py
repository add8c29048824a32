"""Finding one schedule for all draws, and testing it on fresh ones."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.analysis.rivals import Solve, solve_each, verified_schedule
from ocp.analysis.robust.out_of_sample import (
    NOMINAL,
    ROBUST,
    OutOfSample,
    Trial,
    summarise,
    try_draw,
)
from ocp.analysis.robust.present import Robust
from ocp.analysis.robust.restating import ensemble_of, restated
from ocp.analysis.uncertainty.distributions import drawn_model, draws_of
from ocp.common.arguments import as_count
from ocp.model.draws import Column
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.parallel.checkpoint import Checkpoint, digest
from ocp.parallel.cluster import runner_for
from ocp.parallel.runner import Crash, Progress, Runner, part_of
from ocp.problem.answer import Answer, usable
from ocp.results.solution import Solution, SolveError, selection_of
from ocp.schedules.files import horizon_of
from ocp.solvers.settings import Settings

MOST_SAMPLES = 1000  # as many as a model may have states
MOST_TEST_SAMPLES = 100_000  # each takes a solve


def robust(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    samples: int = 20,
    test_samples: int = 100,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    tol: float = 1e-8,
    progress: Progress | None = None,
    starts: int | None = None,
    time_limit: float | None = None,
) -> Robust:
    """The schedule of best mean objective that meets the constraints in each of `samples` draws.

    It is then tested on `test_samples` fresh draws of [uncertainty], each of which is also solved
    for itself. `controls`, `tol`, `starts` and `time_limit` are as in `solve`, and the rest as in
    `uncertainty`. Raises SolveError, which carries the result, unless the schedule is verified.
    """
    samples = as_count("samples", samples, 1, MOST_SAMPLES)
    test_samples = as_count("test_samples", test_samples, 0, MOST_TEST_SAMPLES)
    seed, model = as_count("seed", seed, 0), as_model(model)
    settings = Settings(tol=tol, starts=starts, time_limit=time_limit)
    values, used = draws_of(model, samples, seed), model.select_controls(controls)
    draws = [drawn_model(model, each) for each in values]
    horizon_of(model)  # which refuses a model that takes no schedule
    ensemble, together = ensemble_of(model, draws, used)
    fresh = _fresh_draws(model, test_samples, seed, values)
    identity = model.fingerprint, settings, used, used.texts
    tests = len(set(fresh))
    with runner_for(jobs, scheduler) as runner:
        saved = Checkpoint(checkpoint, identity, Answer, Trial)

        def solved_here(name: str, solve: Solve, before: int, after: int) -> Solution:
            counted = part_of(progress, before, after)
            return solve_each(Runner(), {name: solve}, counted, saved)[name]

        # In the progress, the ensemble counts for as much as its draws would one by one.
        nominal = solved_here(NOMINAL, Solve(settings, model, used), 0, samples + tests)
        given = [start] if (start := verified_schedule(nominal)) else []
        solve = Solve(settings, together, ensemble.selection, given)
        joint = solved_here(digest(values), solve, samples, tests)
        result, tested = restated(ensemble, draws, joint, nominal, values), None
        if fresh and usable(result):
            testing = part_of(progress, 1 + samples, 0)
            tested = _test(result, fresh, settings, runner, testing, saved)
    result = replace(
        result,
        out_of_sample=tested,
        no_fresh_draws=bool(test_samples) and not fresh,
        seed=seed,
        resumed=saved.resumed,
        checkpoint=saved.path,
    )
    if result.status != "optimal":
        raise SolveError(result)
    return result


def _fresh_draws(
    model: Model, count: int, seed: int, seen: Sequence[Mapping[str, float]]
) -> list[Mapping[str, float]]:
    """An independent sample, less any draws among those `seen`, as the rows of a table may be.

    It is no larger than the tables allow: a row that is tested twice would count as two draws.
    """
    columns = [each for each in model.uncertainty.values() if isinstance(each, Column)]
    if len(columns) == len(model.uncertainty):
        count = min(count, math.prod({each.table: len(each.draws) for each in columns}.values()))
    if not count:
        return []
    other_seed, known = int(np.random.default_rng(seed).integers(2**63)), set(seen)
    return [each for each in draws_of(model, count, other_seed) if each not in known]


def _test(
    result: Robust,
    fresh: Sequence[Mapping[str, float]],
    settings: Settings,
    runner: Runner,
    progress: Progress | None,
    checkpoint: Checkpoint,
) -> OutOfSample:
    """The robust and nominal schedules on the `fresh` draws. One that repeats is tried once."""
    solutions = {ROBUST: result, NOMINAL: result.nominal}
    schedules = {n: own for n, each in solutions.items() if (own := verified_schedule(each))}
    model, used, ensemble = result.model, selection_of(result), digest(result.values)
    tasks = {(ensemble, d): partial(try_draw, model, d, used, schedules, settings) for d in fresh}
    trials = {
        draw: Trial(draw, message=each.message) if isinstance(each, Crash) else each
        for (_, draw), each in runner.map(tasks, progress, checkpoint).items()
    }
    return summarise(model, [trials[each] for each in fresh], NOMINAL in schedules, settings.tol)
