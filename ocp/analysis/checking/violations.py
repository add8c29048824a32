"""Which of a given schedule's controls miss Pontryagin's conditions, and where in time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ocp.common.suggest import listed
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.piecewise import Piecewise, Quadrature
from ocp.passes.peaks import decisive_peaks
from ocp.passes.pipeline import Pipeline
from ocp.problem.strategy import Strategy
from ocp.results.solution import Solution
from ocp.simulation.replay import costates
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.verify.pontryagin import AT_BOUND, Conditions, newton_step

# The limits let a sweep pass that stopped at the customary tolerance of 1e-3 and was saved with
# three decimals. The mean distance of a control from the minimiser of H, over its mean size:
MISS = 1e-2
# A smaller control counts as this share of its range, so that the third decimal decides nothing.
SMALLEST = 5e-2
# The Hamiltonian gap, over the objective. For a linear control it is of first order in the error.
GAP, LINEAR_GAP = 1e-3, 1e-2
# A span holds the times at which the fault is at least this share of its typical size.
NOTABLE = 0.25
# Spans closer than this share of the horizon are one.
JOINED = 0.01
# A span that holds this share of the whole fault is always reported.
REPORTED = 0.01
# A path multiplier that is worth less than this share of the objective is the optimiser's noise.
INACTIVE = 1e-6
COSTATE_RTOL = 1e-8  # far below the limits above, so that integration error decides nothing
# The relative gain for a relative change of a free horizon. It is of first order in the error.
HORIZON_SLOPE = 3e-2
UNJUDGED_PEAK = (
    "Pontryagin's conditions are not judged, since a peak in the objective or a constraint has "
    "multipliers only at an optimum. The verdict rests on the excess cost and on feasibility."
)


@dataclass(frozen=True)
class Span:
    """From `start` to `end` a control errs one way.

    At `time` it is `value`, where the minimiser of H is `wanted`.
    """

    start: float
    end: float
    time: float
    value: float
    wanted: float


@dataclass(frozen=True)
class ControlAudit:
    """`miss` is NaN for a linear or held control. `spans` is empty if both are within limits."""

    miss: float
    gap: float
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Judgement:
    controls: dict[str, ControlAudit] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def judge(form: Pipeline, run: Trajectory, optimum: Solution, *, faulty: bool) -> Judgement:
    """The judgement of `run` in the solver's `form`. `faulty` says that it failed another test."""
    assert optimum.trajectory is not None
    strays, notes = _decisions(run, optimum)
    if decisive_peaks(form.source):
        return Judgement(notes=[*notes, UNJUDGED_PEAK])
    strategy = form.strategy
    if form.passes:
        run = form.replay(Pipeline(form.source).back(run.controls), COSTATE_RTOL / 100)
        shares = replace(optimum.trajectory, controls=form.forward(optimum.trajectory.controls))
        optimum = replace(optimum, trajectory=shares)
    conditions, names = conditions_of(strategy, run, optimum), list(form.system.controls)
    faults = []
    controls = {}
    for i in np.flatnonzero(strategy.free & ~strategy.decisions).tolist():
        audit = control_audit(conditions, i)
        controls[names[i]] = replace(audit, spans=tuple(_levels(form, i, s) for s in audit.spans))
    missed = [name for name, each in controls.items() if each.spans]
    right = [name for name in missed if matches(conditions, names.index(name), optimum)]
    # A right control misses the conditions when a wrong one has changed the costates, or when a
    # long horizon or a singular arc magnifies its rounding.
    others = right != missed or strays
    if right and (others or not faulty):
        controls |= {name: replace(controls[name], spans=()) for name in right}
        cause = "other controls are wrong" if others else "the costates magnify small errors"
        notes.append(
            f"No fault is counted for {', '.join(right)}: within {MISS:.0%} of the optimum, and "
            f"beyond the limits only because {cause}."
        )
    if wrong := [name for name, each in controls.items() if each.spans]:
        faults.append(f"Pontryagin's conditions are violated for {', '.join(wrong)}.")
    if conditions.horizon_gap > HORIZON_SLOPE:
        way = "shorter" if conditions.horizon_derivative > 0 else "longer"
        faults.append(
            f"The condition on the free horizon is violated: a {way} one would be better."
        )
    if (skipped := constraint_active(conditions)).any():
        share = np.diff(conditions.points.breaks)[skipped].sum() / run.horizon
        notes.append(
            f"The conditions are not judged where a constraint binds the optimum:"
            f" {share:.0%} of the horizon."
        )
    return Judgement(controls, faults, notes)


def _multipliers(trajectory: Trajectory, optimum: Solution) -> Multipliers:
    """The optimum's multipliers, at which a schedule is judged since it has none of its own."""
    problem, path = trajectory.problem, optimum.trajectory
    prices = [optimum.constraints[name].shadow_price for name in problem.terminal.names]
    densities = Piecewise.constant(trajectory.horizon, np.zeros(len(problem.paths)))
    if path is not None and path.multipliers is not None:
        densities = path.multipliers.stretched(trajectory.horizon).scaled(problem.sign)
    return Multipliers(-problem.sign * np.array(prices), densities)


def conditions_of(strategy: Strategy, trajectory: Trajectory, optimum: Solution) -> Conditions:
    """Pontryagin's conditions along `trajectory`, with its own costates."""
    multipliers = _multipliers(trajectory, optimum)
    if len(strategy.problem.paths):  # the costates' pieces must follow the multipliers'
        breaks = np.union1d(trajectory.states.breaks, multipliers.paths.breaks[1:-1])
        breaks = breaks[np.diff(breaks, append=np.inf) > 1e-12 * trajectory.horizon]
        trajectory = replace(trajectory, states=trajectory.states.split(breaks))
    return Conditions(
        strategy, trajectory, costates(trajectory, multipliers, COSTATE_RTOL), multipliers
    )


def constraint_active(conditions: Conditions) -> Mask:
    """The pieces in which a path constraint has a multiplier, which only an optimum determines."""
    trajectory, paths = conditions.trajectory, conditions.multipliers.paths
    if not len(trajectory.problem.paths):
        return np.zeros(len(conditions.points.middles), bool)
    worth = paths.sizes() * np.diff(paths.breaks)[:, None] * trajectory.path_sizes
    active = worth.max(axis=1) > INACTIVE * trajectory.objective_size
    return np.asarray(active[paths.piece(conditions.points.middles)])


def period_means(strategy: Strategy, i: int, points: Quadrature, values: Array) -> Array:
    """For each piece, the mean of `values[..., i]` over its period of the held control `i`."""
    period = strategy.periods(i, points.middles)
    sums = np.bincount(period, points.pieces(values[..., i]))[period]
    return np.asarray(sums / np.bincount(period, np.diff(points.breaks))[period])[:, None]


def _held(conditions: Conditions, i: int) -> tuple[Array, Array]:
    """A held control's best value in each period, and the predicted reduction of H."""
    strategy, points = conditions.strategy, conditions.points
    u, gradient, curvature = (
        period_means(strategy, i, points, each)
        for each in (conditions.u, conditions.gradient, conditions.curvature)
    )
    reach, shape = np.where(curvature > 0, np.inf, conditions.sizes[i]), points.weights.shape
    down, up = np.maximum(strategy.lower[i] - u, -reach), np.minimum(strategy.upper[i] - u, reach)
    step, gain = newton_step(gradient, curvature, down, up)
    return np.broadcast_to(u + step, shape), np.broadcast_to(gain, shape)


def _miss(conditions: Conditions, i: int, other: Array) -> float:
    """The mean distance of control `i` from `other`, over their mean size."""
    u, weights = conditions.u[..., i], conditions.points.weights
    size = np.maximum(np.maximum(np.abs(u), np.abs(other)), SMALLEST * conditions.sizes[i])
    return float((weights * np.abs(other - u)).sum() / (weights * size).sum())


def matches(conditions: Conditions, i: int, optimum: Solution) -> bool:
    """Whether control `i` is the optimum's, to within the miss that is allowed."""
    assert optimum.trajectory is not None
    optimal = optimum.trajectory.controls(conditions.points.times[..., 0])
    return _miss(conditions, i, optimal[..., i]) <= MISS


def control_audit(conditions: Conditions, i: int) -> ControlAudit:
    """How far control `i` is from minimising H, the others staying as they are."""
    strategy, points = conditions.strategy, conditions.points
    u, judged = conditions.u[..., i], ~constraint_active(conditions)[:, None]
    if strategy.held[i]:
        wanted, gain = _held(conditions, i)
    else:
        alone = np.arange(len(strategy.free)) == i
        best, gain = conditions.hamiltonians[0].minimum(conditions.u, alone)
        wanted = best[..., i]
    gain, distance = np.nan_to_num(gain) * judged, np.abs(wanted - u) * judged
    gap = float((points.weights * gain).sum() / conditions.trajectory.objective_scale)
    miss, fault = np.nan, gain
    if strategy.regular[i]:
        miss = _miss(conditions, i, np.where(judged, wanted, u))
        fault = distance if miss > MISS else gain
    if not (miss > MISS or gap > (LINEAR_GAP if strategy.problem.linear[i] else GAP)):
        return ControlAudit(miss, gap, ())
    flat = (each.ravel() for each in (points.times, points.weights, fault, u, wanted))
    return ControlAudit(miss, gap, _spans(*flat))


def _spans(times: Array, weights: Array, fault: Array, u: Array, wanted: Array) -> tuple[Span, ...]:
    # The median by mass, since the largest value may be a spike at a jump.
    order = np.argsort(fault)
    mass = np.cumsum((weights * fault)[order])
    typical = fault[order[np.searchsorted(mass, mass[-1] / 2)]]
    notable = np.flatnonzero(fault >= NOTABLE * typical)
    apart = (np.diff(times[notable]) > JOINED * times[-1]) & (np.diff(notable) > 1)
    turns = np.diff((wanted > u)[notable])
    spans = []
    for run in np.split(notable, np.flatnonzero(apart | turns) + 1):
        if (weights * fault)[run].sum() >= min(REPORTED, 1 / len(notable)) * mass[-1]:
            k = run[fault[run].argmax()]
            spans.append(
                Span(*map(float, (times[run[0]], times[run[-1]], times[k], u[k], wanted[k])))
            )
    return tuple(spans)


def _levels(form: Pipeline, i: int, span: Span) -> Span:
    """The span with the control's own values, in place of shares of its bounds."""
    shares = np.outer([span.value, span.wanted], np.ones(len(form.system.controls)))
    value, wanted = form.levels(np.full(2, span.time), shares)[:, i].tolist()
    return replace(span, value=value, wanted=wanted)


def _decisions(run: Trajectory, optimum: Solution) -> tuple[bool, list[str]]:
    """Whether any decision is far from the optimum's, and what to say of the decisions."""
    assert optimum.trajectory is not None
    strategy = Strategy.of(run.problem, optimum.controls)
    if not strategy.decisions.any():
        return False, []
    names = list(optimum.model.controls)
    ours, best = run.controls.first, optimum.trajectory.controls.first
    sizes = strategy.sizes(np.abs(best))
    distances = np.abs(ours - best) / sizes * strategy.decisions
    best = np.where(np.abs(best) < AT_BOUND * sizes, 0.0, best)  # or the barrier's gap would show
    far = [
        f"{names[i]} is {ours[i]:.4g} against {best[i]:.4g}"
        for i in np.argsort(-distances, kind="stable").tolist()
        if distances[i] > MISS
    ]
    distance = f"Each is within {MISS:.0%} of its range from the optimum's."
    if far:
        distance = f"These differ from the optimum's: {listed(far)}."
    return bool(far), [f"Decisions and pulses are judged by the excess cost alone. {distance}"]
