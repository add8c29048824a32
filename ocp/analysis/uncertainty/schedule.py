"""One schedule over the samples, with no optimising: R0, the outcomes and the constraints."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ocp.analysis.reproduction.equations import batch_shape
from ocp.analysis.reproduction.run import checked_controls
from ocp.analysis.reproduction.threshold import basic_number, takes_batches
from ocp.analysis.single.run import LEEWAY, simulate
from ocp.analysis.transfer import schedule_in, selection_in, transferred
from ocp.analysis.uncertainty.distributions import check_signs
from ocp.analysis.uncertainty.sample import r0_of
from ocp.analysis.uncertainty.statistics import (
    Correlation,
    Interval,
    R0Spread,
    interval,
    partial_rank_correlations,
    r0_spread,
)
from ocp.analysis.values import at_samples, batch_size, only_numbers_follow, with_numbers
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError, OcpError
from ocp.expr.tree import Name, names_used
from ocp.model.model import Model
from ocp.model.states import new_infections, populations
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.batches import set_apart, side_by_side
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.runner import Crash, Progress, Runner
from ocp.passes.pipeline import RTOL, Pipeline
from ocp.results.solution import Simulation
from ocp.schedules.files import within_bounds
from ocp.schedules.forms import Schedule, as_schedule
from ocp.simulation.samples import SampledReplay, moves_stops
from ocp.system.parts import Selection

SIMULATION_ERROR = 1e-9  # relative: several times what the integrators leave in a total
# The samples in one task: if they are taken as arrays, and if they must be taken one at a time.
MOST_AT_ONCE = 1000
SINGLY = 10
# One process is done with so many arrays, of R0 and of simulations, before others have started.
FEW_TASKS = (100, 3)


@dataclass(frozen=True, kw_only=True)
class Quantity(Interval):
    """An outcome or the objective, over the samples that have it."""

    nominal: float
    prcc: Mapping[str, Correlation] = field(repr=False)


@dataclass(frozen=True)
class Breach:
    """A constraint is `broken` in this many samples, which are a `share` of those simulated.

    `excess` is by how much in those, in its own units.
    """

    broken: int
    share: float
    excess: Interval


@dataclass(frozen=True)
class Failure:
    """Why a sample was not simulated: `invalid`, `diverged`, or `failed` if its process did."""

    status: str
    message: str


@dataclass(frozen=True, eq=False)
class Samples:
    """A row for each sample, with NaN where it has no value, and the reasons by row.

    `totals` are the objective and the outcomes. `excess` is NaN for a constraint that holds.
    """

    r0: Array
    totals: Array
    excess: Array
    failures: Mapping[int, Failure]
    no_r0: Mapping[int, str]


@dataclass(frozen=True, eq=False)
class Plan:
    """What is done in each sample. R0 is for the `held` controls: those `used`, unless they vary.

    The model is simulated if there are `controls`, as there are with a horizon and any total.
    """

    model: Model
    controls: Piecewise | None
    used: Selection
    held: Mapping[str, float]

    @classmethod
    def of(cls, model: Model, held: Mapping[str, float] | None, schedule: Schedule | None) -> Plan:
        """The plan for controls that are `held`, or follow a `schedule`, or else are off."""
        if held is not None and schedule is not None:
            raise InputError("--control and --controls-file each give the schedule. Leave one out.")
        levels = checked_controls(model, {} if held is None else held, None)
        totals = model.outcomes or model.constraints or model.objective is not None
        if not (model.new_infections or totals):
            raise model.error(
                "[outcomes]",
                'there is nothing to sample. Add an outcome, such as peak = "peak(I)", or add '
                "[new_infections] for R0.",
            )
        if schedule is None and model.new_infections and not (totals and model.horizon):
            return cls(model, None, Selection(levels), FrozenMap(levels))
        if schedule is None and not levels:
            run = simulate(model).trajectory
            assert run is not None
            return cls(model, run.controls, Selection(), FrozenMap())
        given = levels if schedule is None else schedule
        controls = as_schedule(model, given, tuple(model.controls), strict=True)
        series = within_bounds(model, controls, given).coefficients
        constant = ~series[:, 1:].any(axis=(0, 1)) & (series[:, 0] == series[0, 0]).all(axis=0)
        idle = constant & (series[0, 0] == [each.off for each in model.controls.values()])
        first = dict(zip(model.controls, series[0, 0].tolist(), strict=True))
        used = Selection(name for name, off in zip(first, idle, strict=True) if not off)
        if schedule is not None and constant.all():
            levels = {name: first[name] for name in used}
        return cls(model, controls, Selection(levels) if levels else used, FrozenMap(levels))

    @property
    def _takes_arrays(self) -> bool:
        """Whether the samples can be taken many at once, which is hundreds of times quicker."""
        model, drawn = self.model, self.model.uncertainty
        r0 = not model.new_infections or takes_batches(model)
        runs = self.controls is None or not (model.run_in or self._moves_stops)
        return r0 and runs and only_numbers_follow(model, drawn.keys() - model.initial.keys())

    @property
    def task_size(self) -> int:
        """The samples in one task. Results do not depend on how the tasks are shared out."""
        return min(MOST_AT_ONCE, batch_size(self.model)) if self._takes_arrays else SINGLY

    def is_brief(self, samples: int) -> bool:
        tasks = FEW_TASKS[self.controls is not None] if self._takes_arrays else 1
        return samples <= tasks * self.task_size

    @property
    def _varied(self) -> set[str]:
        """The parameters that are drawn, or are written in terms of one that is."""
        formulas, drawn = self.model.parameter_formulas, self.model.uncertainty
        return {k for k in formulas if not names_used([Name(k)], formulas).isdisjoint(drawn)}

    @property
    def _moves_stops(self) -> bool:
        return moves_stops(Pipeline(self.model.system).system, self._varied)

    def simulated(self, drawn: Model) -> Simulation:
        """The schedule in the model of one sample, stretched to its horizon."""
        assert self.controls is not None
        if not self.used:
            return simulate(drawn)
        controls = schedule_in(drawn, self.model, self.controls)
        controls = transferred(drawn, controls, selection_in(drawn, self.model, self.used))
        return simulate(drawn, within_bounds(drawn, controls, None))

    def sampled(self, draws: Mapping[str, Array]) -> Samples:
        """The results for these values of the uncertain names."""
        samples = _Filling(self.model, len(next(iter(draws.values()))))

        def drawn(values: Mapping[str, Any]) -> Model:
            check_signs(self.model, values)
            return with_numbers(self.model, values)

        def some(rows: Indices) -> dict[str, Array]:
            return {name: each[rows] for name, each in draws.items()}

        def r0(values: Mapping[str, Any]) -> Any:
            return self._r0(drawn(values))

        for rows, model in at_samples(drawn, draws):
            if isinstance(model, OcpError):
                samples.fail(rows, model)
                continue
            if self.model.new_infections:
                for group, number in at_samples(r0, some(rows)):
                    samples.add_r0(rows[group], number)
            if self.controls is None:
                continue
            for row in self._simulate_together(model, rows, samples).tolist():
                try:
                    one = (
                        drawn({k: e.item(row) for k, e in draws.items()})
                        if len(rows) > 1
                        else model
                    )
                    samples.add_run(row, self.simulated(one))
                except OcpError as error:
                    samples.fail(np.array([row]), error)
        return samples.filled()

    def _r0(self, drawn: Model) -> Any:
        held = self.held
        if held and drawn.pulses:  # other values may bring other rounds, which follow the last
            set_apart(True, batch_shape(drawn, held))
            last = {self.model.grouping.owner(name): level for name, level in held.items()}
            used = selection_in(drawn, self.model, Selection(held))
            held = {u: held.get(u, last[drawn.grouping.owner(u)]) for u in used}
        return basic_number(drawn, checked_controls(drawn, held, None))

    def _simulate_together(self, batch: Model, rows: Indices, samples: _Filling) -> Indices:
        """The `rows` that are left to be simulated singly, once the others are filled in."""
        model, shape = self.model, batch_shape(batch, {})
        if not shape or self._moves_stops:
            return rows
        assert self.controls is not None
        with np.errstate(all="ignore"):
            nominal = Pipeline(model.system).replay(self.controls, RTOL)
            replay = SampledReplay(
                nominal, self._varied, populations(model), new_infections(model), LEEWAY
            )
            parameters = side_by_side([batch.parameters[k] for k in model.parameters], shape)
            runs = replay(parameters, side_by_side(batch.initial.values(), shape))
        sure = ~runs.unsure
        samples.totals[rows[sure]], samples.excess[rows[sure]] = (
            runs.totals[sure],
            runs.excess[sure],
        )
        return rows[runs.unsure]


class _Filling:
    """Samples as they are filled in."""

    def __init__(self, model: Model, count: int) -> None:
        widths = 1 + len(model.outcomes), len(model.constraints)
        self.totals, self.excess = (np.full((count, each), math.nan) for each in widths)
        self._r0 = np.full(count, math.nan)
        self._failures: dict[int, Failure] = {}
        self._no_r0: dict[int, str] = {}

    def fail(self, rows: Indices, error: OcpError | Crash) -> None:
        status = "diverged" if isinstance(error, DivergedError) else "invalid"
        failure = (
            Failure("failed", error.message)
            if isinstance(error, Crash)
            else Failure(status, str(error))
        )
        self._failures |= dict.fromkeys(rows.tolist(), failure)

    def add_r0(self, rows: Indices, number: Array | OcpError) -> None:
        if isinstance(number, OcpError):
            self._no_r0 |= dict.fromkeys(rows.tolist(), str(number))
        else:
            self._r0[rows] = number

    def add_run(self, row: int, run: Simulation) -> None:
        self.totals[row] = [run.objective, *run.outcomes.values()]
        self.excess[row] = [math.nan if c.satisfied else -c.slack for c in run.constraints.values()]

    def add(self, rows: Indices, part: Samples) -> None:
        self._r0[rows], self.totals[rows], self.excess[rows] = part.r0, part.totals, part.excess
        self._failures |= {rows.item(k): each for k, each in part.failures.items()}
        self._no_r0 |= {rows.item(k): each for k, each in part.no_r0.items()}

    def filled(self) -> Samples:
        reasons = dict(sorted(self._failures.items())), dict(sorted(self._no_r0.items()))
        return Samples(self._r0, self.totals, self.excess, *reasons)


@dataclass(frozen=True, eq=False, kw_only=True)
class SensitivityData:
    """The result of `uncertainty` for one schedule. `draws` has an array for each uncertain name.

    `r0` is for the `controls` that are held, and is None if no sample has one. Those are none if
    the schedule `varies` in time. `nominal` is the simulation at the nominal values, or None if
    only R0 is sampled. `failed` samples were not simulated, and `no_r0` others have no R0.
    """

    model: Model = field(repr=False)
    controls: Mapping[str, float]
    varies: bool = field(repr=False)
    nominal: Simulation | None = field(repr=False)
    draws: Mapping[str, Array] = field(repr=False)
    r0: R0Spread | None = field(repr=False)
    objective: Quantity | None = field(repr=False)
    outcomes: Mapping[str, Quantity] = field(repr=False)
    constraints: Mapping[str, Breach] = field(repr=False)
    samples: int
    failed: int
    no_r0: int
    seed: int
    resumed: int
    checkpoint: Path | None = field(repr=False)
    seconds: float
    _each: Samples = field(repr=False)

    @property
    def verified(self) -> bool:
        """Whether no sample failed, and something was found."""
        return not self.failed and bool(self.r0 or self.nominal)


def sample_schedule(
    plan: Plan,
    draws: Mapping[str, Array],
    seed: int,
    runner: Runner,
    directory: Path | None,
    progress: Progress | None,
) -> dict[str, Any]:
    """The fields of the `SensitivityData` for these `draws`, which were made with `seed`."""
    started, model, count = time.perf_counter(), plan.model, len(next(iter(draws.values())))
    nominal = None if plan.controls is None else plan.simulated(model)
    size = plan.task_size
    parts = np.split(np.arange(count), np.arange(size, count, size))
    identity = model.fingerprint, seed, count, size, plan.controls, plan.used, plan.held
    checkpoint = Checkpoint(directory, identity, Samples, kind="samples")
    tasks = {
        k: partial(plan.sampled, {name: each[rows] for name, each in draws.items()})
        for k, rows in enumerate(parts)
    }
    filling = _Filling(model, count)
    for k, part in runner.map(tasks, progress, checkpoint, lambda k: len(parts[k])).items():
        if isinstance(part, Crash):
            filling.fail(parts[k], part)
        else:
            filling.add(parts[k], part)
    each = filling.filled()

    def quantity(values: Array, own: float) -> Quantity:
        prcc = partial_rank_correlations(draws, values, SIMULATION_ERROR * np.abs(values))
        return Quantity(**vars(interval(values)), nominal=own, prcc=FrozenMap(prcc))

    def breach(excess: Array) -> Breach:
        broken, simulated = int((~np.isnan(excess)).sum()), count - len(each.failures)
        return Breach(broken, broken / simulated if simulated else math.nan, interval(excess))

    objective, *outcomes = each.totals.T
    named = zip(nominal.outcomes.items(), outcomes, strict=True) if nominal else ()
    limits = zip(model.constraints, each.excess.T, strict=True) if nominal else ()
    has_objective = model.objective is not None
    return {
        "model": model,
        "controls": plan.held,
        "varies": bool(plan.used and not plan.held),
        "nominal": nominal,
        "draws": FrozenMap(draws),
        "r0": r0_spread(draws, each.r0, r0_of(model, plan.held)[0]),
        "objective": quantity(objective, nominal.objective) if nominal and has_objective else None,
        "outcomes": FrozenMap((name, quantity(values, own)) for (name, own), values in named),
        "constraints": FrozenMap((name, breach(excess)) for name, excess in limits),
        "samples": count,
        "failed": len(each.failures),
        "no_r0": len(each.no_r0),
        "seed": seed,
        "resumed": checkpoint.resumed,
        "checkpoint": checkpoint.path,
        "seconds": time.perf_counter() - started,
        "_each": each,
    }
