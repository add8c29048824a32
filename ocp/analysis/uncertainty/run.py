"""Solving every strategy again for each sample of the uncertain values.

From the samples to the result of an uncertainty analysis.

Finished samples on disk, so that a run can resume.
"""

from __future__ import annotations

import base64
import hashlib
import math
import os
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ocp.analysis.icer.ranking import CostEffect, Ranking
from ocp.analysis.ranking.result import Basis, Study, choose_basis, has_free_horizon
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import Progress, strategies_of
from ocp.analysis.uncertainty.distributions import latin_hypercube
from ocp.analysis.uncertainty.information import evppi
from ocp.analysis.uncertainty.result import Band, Spread, Uncertainty, effect
from ocp.analysis.uncertainty.sample import (
    SHARES,
    Sample,
    SampleResult,
    Solved,
    r0_of,
    solve_sample,
    unsolved,
)
from ocp.analysis.uncertainty.statistics import (
    Acceptability,
    R0Spread,
    acceptability,
    expected_ranking,
    interval,
    partial_rank_correlations,
    spread_of,
)
from ocp.common.arguments import as_path
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.model.draws import Column
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.parallel.checkpoint import CheckpointFile, with_second_try
from ocp.parallel.cluster import workers_for
from ocp.parallel.workers import Crash, Workers
from ocp.problem.answer import usable
from ocp.solvers.settings import Settings

R0_ERROR = 1e-7  # relative: no more than is left in the disease-free state


def summarise(
    nominal: Study,
    samples: Sequence[Sample],
    profiles: Array,
    *,
    seed: int,
    resumed: int,
    checkpoint: Path | None,
    seconds: float,
) -> Uncertainty:
    """`profiles` has, for each sample, a row for each control of each strategy."""
    rows = iter(profiles.swapaxes(0, 1))
    spreads = tuple(
        _spread(nominal, name, samples, {control: next(rows) for control in solution.controls})
        for name, solution in nominal.solutions.items()
    )
    basis = nominal.basis
    judged = [each for each in spreads if each.solved or each.infeasible]
    compared = [(s, p) for s in samples if basis and (p := _points(s, judged, basis))]
    points, wtp = [p for _, p in compared], basis.wtp if basis else None
    curves = acceptability(points, [s.name for s in judged], wtp) if points else ()
    expected = expected_ranking(points, wtp) if points else None
    if expected:
        focus = _focus(curves, expected, wtp)
        informed = _with_evppi(focus, nominal.model, compared)
        curves = tuple(informed if each is focus else each for each in curves)
    return Uncertainty(
        nominal=nominal,
        draws=tuple(samples),
        strategies=spreads,
        acceptability=curves,
        expected=expected,
        r0=_r0_spread(nominal.model, samples),
        samples=len(samples),
        failed=sum(sample.failed for sample in samples),
        compared=len(points),
        seed=seed,
        resumed=resumed,
        checkpoint=checkpoint,
        seconds=seconds,
    )


def _focus(curves: Sequence[Acceptability], expected: Ranking, wtp: float | None) -> Acceptability:
    """The point at the willingness to pay, or else where information is worth most.

    Past the last ICER the EVPI may grow without limit, so its peak is sought among the ICERs.
    """
    wanted = [expected[name].icer for name in expected.frontier[1:]] if wtp is None else [wtp]
    among = [each for each in curves if each.threshold in wanted]
    return max(among or curves, key=lambda each: each.evpi)


def _with_evppi(
    point: Acceptability, model: Model, compared: Sequence[tuple[Sample, dict[str, CostEffect]]]
) -> Acceptability:
    samples, points = zip(*compared, strict=True)
    feasible = [name for name in points[0] if all(name in each for each in points)]
    net = [[point.threshold * each[n].effect - each[n].cost for n in feasible] for each in points]
    # With no EVPI, the strategies differ by numerical error at most.
    benefits = np.array(net) * (point.evpi > 0)
    tables = {n: d.table for n, d in model.uncertainty.items() if isinstance(d, Column)}
    return replace(point, evppi=FrozenMap(evppi(_inputs(model, samples), benefits, tables)))


def _inputs(model: Model, samples: Sequence[Sample]) -> dict[str, Array]:
    return {n: np.array([sample.values[n] for sample in samples]) for n in model.uncertainty}


def _r0_spread(model: Model, samples: Sequence[Sample]) -> R0Spread | None:
    numbers = np.array([sample.r0 for sample in samples], dtype=float)
    spread, nominal = interval(numbers), r0_of(model)[0]
    if not spread.count:
        return None
    prcc = partial_rank_correlations(_inputs(model, samples), numbers, R0_ERROR * spread.median)
    return R0Spread(
        **vars(spread),
        nominal=math.nan if nominal is None else nominal,
        above_one=int((numbers > 1).sum()) / spread.count,
        prcc=FrozenMap(prcc),
    )


def _points(sample: Sample, strategies: Sequence[Spread], basis: Basis) -> dict[str, CostEffect]:
    """The feasible strategies, or none if any could not be judged: it might have been the best."""
    idle = sample.uncontrolled.get(basis.outcome, math.nan)
    idle = idle if math.isfinite(idle) else 0.0  # it shifts every effect alike
    points = {}
    for each in strategies:
        result = sample.results[each.name]
        if result.status == "infeasible":
            continue
        cost, own = (result.outcomes.get(n, math.nan) for n in (basis.cost, basis.outcome))
        if not math.isfinite(cost + own):
            return {}
        points[each.name] = CostEffect(
            each.name,
            cost,
            own - idle if basis.gain else idle - own,
            result.outcome_errors.get(basis.cost, 0.0),
            result.outcome_errors.get(basis.outcome, 0.0) + math.ulp(idle),
            len(each.controls),
        )
    return points


def _spread(
    nominal: Study, name: str, samples: Sequence[Sample], profiles: Mapping[str, Array]
) -> Spread:
    model, basis = nominal.model, nominal.basis
    results = [sample.results[name] for sample in samples]
    statuses = [each.status for each in results]
    solved = np.array([usable(each) for each in results])
    objective, regret = np.array([(each.objective, each.regret) for each in results]).T
    outcomes = {n: np.array([r.outcomes.get(n, math.nan) for r in results]) for n in model.outcomes}
    outputs = {"objective": (objective, [each.objective_error for each in results])}
    averted = np.array([effect(sample, name, basis) for sample in samples if basis])
    if basis:
        errors = {n: [r.outcome_errors.get(n, 0.0) for r in results] for n in model.outcomes}
        outputs["cost"] = outcomes[basis.cost], errors[basis.cost]
        outputs["effect"] = averted, errors[basis.outcome]
    inputs = _inputs(model, samples)
    with np.errstate(all="ignore"):
        relative = np.where(regret == 0, 0.0, regret / np.abs(objective))
    return Spread(
        name=name,
        controls=tuple(profiles),
        optimal=statuses.count("optimal"),
        infeasible=statuses.count("infeasible"),
        failed=sum(status not in ("optimal", "infeasible") for status in statuses),
        inaccurate=int(solved.sum()) - statuses.count("optimal"),
        objective=interval(objective),
        horizon=interval([each.horizon for each in results]),
        outcomes=FrozenMap({n: interval(values) for n, values in outcomes.items()}),
        averted=interval(averted),
        regret=interval(regret),
        relative_regret=interval(relative),
        breaks=sum(each.breaks for each in results),
        excess=FrozenMap(
            (limit, interval([each.excess.get(limit, math.nan) for each in results]))
            for limit in model.constraints
            if any(limit in each.excess for each in results)
        ),
        prcc=FrozenMap(
            {n: FrozenMap(partial_rank_correlations(inputs, *pair)) for n, pair in outputs.items()}
        ),
        bands=FrozenMap(
            (control, Band(*map(tuple, spread_of(known).tolist())))
            for control, rows in profiles.items()
            if len(known := rows[solved & np.isfinite(rows).all(axis=1)])
        ),
    )


FORMAT = 5  # part of the key: raise it when a line's layout or meaning changes


class Checkpoint(CheckpointFile):
    """The samples, in `directory`, of the run that `identity` describes in JSON's types."""

    def __init__(self, directory: str | os.PathLike[str], identity: object) -> None:
        super().__init__(directory, [FORMAT, identity], "samples")

    def read(self) -> Iterator[tuple[int, Solved]]:
        """Each whole sample, with its position."""
        return map(_decoded, self.records())

    def add(self, index: int, solved: Solved) -> None:
        sample, profiles = solved
        packed = base64.b64encode(zlib.compress(profiles.astype("<f8").tobytes())).decode()
        self.write({"index": index, **asdict(sample), "profiles": packed}, _plain)


def _plain(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, Mapping) else asdict(value)


def _decoded(record: dict[str, Any]) -> tuple[int, Solved]:
    def frozen(fields: Mapping[str, Any]) -> dict[str, Any]:
        return {k: FrozenMap(v) if isinstance(v, dict) else v for k, v in fields.items()}

    index, packed = record.pop("index"), record.pop("profiles")
    results = {name: SampleResult(**frozen(fields)) for name, fields in record["results"].items()}
    sample = Sample(**frozen({**record, "results": results}))
    profiles = np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<f8")
    return index, (sample, profiles.reshape(-1, len(SHARES)))


# Days of solving, and gigabytes of results.
MOST_SAMPLES = 100_000


def uncertainty(
    model: ModelLike,
    *,
    samples: int = 200,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    tol: float = 1e-8,
    cost: str | None = None,
    burden: str | None = None,
    gain: str | None = None,
    wtp: float | None = None,
    progress: Progress | None = None,
    starts: int | None = None,
    time_limit: float | None = None,
) -> Uncertainty:
    """A probabilistic sensitivity analysis (PSA): the ranking over samples of [uncertainty].

    The samples are a Latin hypercube. Failures are counted, not raised.
    The work goes to `jobs` processes, or to the Dask cluster at `scheduler`; neither affects the
    results. Samples are saved as they finish in the directory `checkpoint`, and the same call
    resumes from there. `progress(done, samples)` is called as they do. `seed` is that of the draws
    alone. The rest is as in `run`.
    """
    if not isinstance(samples, Integral) or not 1 <= samples <= MOST_SAMPLES:
        raise InputError(
            f"samples must be a whole number from 1 to {MOST_SAMPLES:,}, not {samples}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed}.")
    model = as_model(model)
    folder = None if checkpoint is None else as_path("checkpoint", checkpoint)
    started = time.perf_counter()
    settings = Settings(tol=tol, starts=starts, time_limit=time_limit)
    basis = choose_basis(model, cost, burden, gain, wtp)
    basis = None if has_free_horizon(model) else basis
    strategies_of(model)  # too many are refused before any work
    draws = latin_hypercube(model, int(samples), int(seed))
    with workers_for(jobs, scheduler) as workers:
        nominal = solve_study(model, workers, basis, sweep=False, **settings.options)
        store = None if folder is None else Checkpoint(folder, _identity(nominal, draws, settings))
        found, profiles, resumed = _gather(nominal, draws, settings, workers, store, progress)
    return summarise(
        nominal,
        found,
        profiles,
        seed=int(seed),
        resumed=resumed,
        checkpoint=store and store.path,
        seconds=time.perf_counter() - started,
    )


def _identity(nominal: Study, draws: Mapping[str, Array], settings: Settings) -> list[object]:
    """All that a sample's results depend on. The draws stand for the seed and the count."""
    digest = hashlib.sha256(np.array(list(draws.values())).tobytes()).hexdigest()
    options = {name: value and float(value) for name, value in settings.options.items()}
    return [nominal.model.fingerprint, digest, options, dict(nominal.versions)]


def _gather(
    nominal: Study,
    draws: Mapping[str, Array],
    settings: Settings,
    workers: Workers,
    checkpoint: Checkpoint | None,
    progress: Progress | None,
) -> tuple[list[Sample], Array, int]:
    """The samples in order, their control profiles, and how many were in the checkpoint."""
    count = len(next(iter(draws.values())))
    rows = sum(len(solution.controls) for solution in nominal.solutions.values())
    found: dict[int, Sample] = {}
    profiles = np.full((count, rows, len(SHARES)), math.nan)

    def values(index: int) -> dict[str, float]:
        return {name: float(column[index]) for name, column in draws.items()}

    def task(index: int) -> Callable[[], Solved]:
        return partial(solve_sample, nominal.model, nominal.solutions, values(index), settings)

    for index, solved in checkpoint.read() if checkpoint else ():
        found[index], profiles[index] = solved
    resumed = len(found)
    if progress and resumed:
        progress(resumed, count)
    missing = [index for index in range(count) if index not in found]
    for index, result in with_second_try(workers, missing, task):
        if isinstance(result, Crash):
            result = unsolved(nominal.solutions, values(index), "failed", result.message)
        elif checkpoint:
            checkpoint.add(index, result)
        found[index], profiles[index] = result
        if progress:
            progress(len(found), count)
    return [found[index] for index in range(count)], profiles, resumed
