"""Finding one schedule for all draws, and testing it on fresh ones."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.analysis.ranking.solving import Progress
from ocp.analysis.robust.out_of_sample import (
    NOMINAL,
    ROBUST,
    Attainment,
    OutOfSample,
    Trial,
    summarise,
    try_draw,
)
from ocp.analysis.robust.result import Robust, ensemble_of, restated
from ocp.analysis.single.run import solve_with
from ocp.analysis.uncertainty.distributions import drawn_model, latin_hypercube
from ocp.common.arguments import as_count
from ocp.common.frozen import FrozenMap
from ocp.model.draws import Column
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.parallel.checkpoint import Resumable
from ocp.parallel.cluster import workers_for
from ocp.parallel.workers import Crash
from ocp.problem.answer import usable
from ocp.results.solution import SolveError, selection_of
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
    values, used = _draws(model, samples, seed), model.select_controls(controls)
    draws = [drawn_model(model, each) for each in values]
    horizon_of(model)  # which refuses a model that takes no schedule
    ensemble, together = ensemble_of(model, draws, used)
    fresh = _fresh_draws(model, test_samples, seed, values)
    strategy = json.dumps([used, used.texts])
    key = hashlib.sha256(
        json.dumps([strategy, [dict(each) for each in values]]).encode()
    ).hexdigest()

    def report(done: int) -> None:
        if progress:  # the ensemble takes about as long as its draws would one by one
            progress(done, 1 + samples + len(fresh))

    with workers_for(jobs, scheduler) as workers:
        work = Resumable(workers, checkpoint, model, settings, Trial, Attainment)
        nominal = work.here(f"nominal {strategy}", partial(solve_with, settings, model, used))
        nominal = replace(nominal, model=model)
        report(1)
        given = [nominal.trajectory.controls] if usable(nominal) and nominal.trajectory else []
        found = work.here(key, partial(solve_with, settings, together, ensemble.selection, given))
        result = restated(ensemble, draws, replace(found, model=together), nominal, values)
        report(1 + samples)
        tested = None
        if fresh and usable(result):
            tested = _test(result, fresh, settings, work, key, lambda n: report(1 + samples + n))
    result = replace(
        result,
        out_of_sample=tested,
        no_fresh_draws=bool(test_samples) and not fresh,
        seed=seed,
        resumed=work.resumed,
        checkpoint=work.path,
    )
    if result.status != "optimal":
        raise SolveError(result)
    return result


def _draws(model: Model, count: int, seed: int) -> list[Mapping[str, float]]:
    columns = latin_hypercube(model, count, seed)
    return [FrozenMap((n, float(each[k])) for n, each in columns.items()) for k in range(count)]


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
    draws, known = _draws(model, count, int(np.random.default_rng(seed).integers(2**63))), set(seen)
    return [each for each in draws if each not in known]


def _test(
    result: Robust,
    fresh: Sequence[Mapping[str, float]],
    settings: Settings,
    work: Resumable,
    key: str,
    report: Callable[[int], None],
) -> OutOfSample:
    solutions = {ROBUST: result, NOMINAL: result.nominal}
    schedules = {
        n: s.trajectory.controls for n, s in solutions.items() if usable(s) and s.trajectory
    }
    keys = [f"{key} {json.dumps(dict(each))}" for each in fresh]
    values, copies = dict(zip(keys, fresh, strict=True)), Counter(keys)
    tasks = {
        name: partial(try_draw, result.model, each, selection_of(result), schedules, settings)
        for name, each in values.items()
    }
    trials, done = {}, 0
    for name, trial in work.stream(tasks):
        trials[name] = (
            Trial(values[name], message=trial.message) if isinstance(trial, Crash) else trial
        )
        report(done := done + copies[name])
    return summarise(
        result.model, [trials[name] for name in keys], NOMINAL in schedules, settings.tol
    )
