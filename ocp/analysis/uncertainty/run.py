"""The command, and its optimising form: every strategy solved again for each sample."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ocp.analysis.icer.increments import CostEffect
from ocp.analysis.icer.present import Ranking
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis, choose_basis, has_free_horizon
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import strategies_of
from ocp.analysis.reproduction.run import has_optimum
from ocp.analysis.uncertainty.distributions import draws_of, latin_hypercube
from ocp.analysis.uncertainty.information import evppi
from ocp.analysis.uncertainty.present import Uncertainty
from ocp.analysis.uncertainty.result import Band, Spread, effect, inputs_of
from ocp.analysis.uncertainty.sample import (
    SHARES,
    Sample,
    r0_of,
    solve_sample,
    unsolved,
)
from ocp.analysis.uncertainty.schedule import Plan, sample_schedule
from ocp.analysis.uncertainty.schedule_report import Sensitivity
from ocp.analysis.uncertainty.statistics import (
    Acceptability,
    acceptability,
    expected_ranking,
    interval,
    outcome_keys,
    partial_rank_correlations,
    r0_spread,
    spread_of,
)
from ocp.common.arguments import as_count, as_path
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.model.draws import Column
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.cluster import runner_for
from ocp.parallel.runner import Crash, Progress, Runner
from ocp.problem.answer import usable
from ocp.schedules.forms import Schedule
from ocp.solvers.settings import Settings

# Days of solving, and gigabytes of results.
MOST_SAMPLES = 100_000


def uncertainty(
    model: ModelLike,
    *,
    controls: Mapping[str, float] | None = None,
    controls_file: Schedule | None = None,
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
) -> Uncertainty | Sensitivity:
    """A probabilistic sensitivity analysis (PSA): the ranking over samples of [uncertainty].

    One schedule is sampled instead, with no optimising, if `controls` are held at given levels, or
    follow a `controls_file` or any schedule that `simulate` takes. So is a model that has no
    controls, objective or horizon.

    The samples are a Latin hypercube. Failures are counted, not raised.
    The work goes to `jobs` processes, or to the Dask cluster at `scheduler`; neither affects the
    results. Samples are saved as they finish in the directory `checkpoint`, and the same call
    resumes from there. `progress(done, samples)` is called as they do. `seed` is that of the draws
    alone. The rest is as in `run`.
    """
    samples, seed = as_count("samples", samples, 1, MOST_SAMPLES), as_count("seed", seed, 0)
    model = as_model(model)
    folder = None if checkpoint is None else as_path("checkpoint", checkpoint)
    settings = Settings(tol=tol, starts=starts, time_limit=time_limit)
    if not optimises(model, controls, controls_file):
        for flag, value in {"cost": cost, "burden": burden, "gain": gain, "wtp": wtp}.items():
            if value is not None:
                raise InputError(
                    f"--{flag} ranks strategies, but one schedule is sampled. Leave it out."
                )
        plan = Plan.of(model._also_reading(controls_file), controls, controls_file)
        columns = latin_hypercube(model, samples, seed)
        alone = jobs is None and plan.is_brief(samples)
        with runner_for(1 if alone else jobs, scheduler) as runner:
            return Sensitivity(**sample_schedule(plan, columns, seed, runner, folder, progress))
    basis = choose_basis(model, cost, burden, gain, wtp)
    basis = None if has_free_horizon(model) else basis
    strategies_of(model)  # too many are refused before any work
    draws = draws_of(model, samples, seed)
    with runner_for(jobs, scheduler) as runner:
        nominal = solve_study(model, runner, settings, basis)
        return sampled(nominal, draws, seed, runner, folder, progress)


def optimises(model: Model, controls: object, controls_file: object) -> bool:
    """Whether `uncertainty` optimises the strategies with these arguments."""
    return (
        controls is None and controls_file is None and bool(model.controls) and has_optimum(model)
    )


def sampled(
    nominal: Study,
    draws: Sequence[Mapping[str, float]],
    seed: int,
    runner: Runner,
    directory: Path | None = None,
    progress: Progress | None = None,
) -> Uncertainty:
    """The analysis of a study over these `draws`, which were made with `seed`."""
    started, model = time.perf_counter() - nominal.seconds, nominal.model
    identity = model.fingerprint, draws, nominal.settings
    checkpoint = Checkpoint(directory, identity, Sample, kind="samples")
    solve = partial(solve_sample, model, nominal.solutions, settings=nominal.settings)
    tasks = {index: partial(solve, values) for index, values in enumerate(draws)}
    results = runner.map(tasks, progress, checkpoint)
    controls = sum(len(each.controls) for each in nominal.solutions.values())
    samples, profiles = [], np.empty((len(draws), controls, len(SHARES)))
    for index, values in enumerate(draws):
        if isinstance(result := results.pop(index), Crash):  # popped, so as not to be held twice
            result = unsolved(nominal.solutions, values, "failed", result.message)
        sample, profiles[index] = result
        samples.append(sample)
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
    numbers = np.array([sample.r0 for sample in samples], dtype=float)
    return Uncertainty(
        nominal=nominal,
        draws=tuple(samples),
        strategies=spreads,
        acceptability=curves,
        expected=expected,
        r0=r0_spread(inputs_of(model, samples), numbers, r0_of(model)[0]),
        samples=len(samples),
        failed=sum(sample.failed for sample in samples),
        compared=len(points),
        seed=seed,
        resumed=checkpoint.resumed,
        checkpoint=checkpoint.path,
        seconds=time.perf_counter() - started,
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
    return replace(point, evppi=FrozenMap(evppi(inputs_of(model, samples), benefits, tables)))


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
    errors = {n: [r.outcome_errors.get(n, 0.0) for r in results] for n in model.outcomes}
    if basis:
        outputs["cost"] = outcomes[basis.cost], errors[basis.cost]
        outputs["effect"] = averted, errors[basis.outcome]
    taken = {"R0", "effect", *outputs} - {"cost" if basis and basis.cost == "cost" else ""}
    outputs |= {key: (outcomes[n], errors[n]) for n, key in outcome_keys(outcomes, taken).items()}
    inputs = inputs_of(model, samples)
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
