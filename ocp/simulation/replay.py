"""The states and costates that belong to given controls."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, positive
from ocp.numerics.explicit import Explicit
from ocp.numerics.integrate import DEEPEST, Integrator
from ocp.numerics.kernel import Symbolic, column, symbols
from ocp.numerics.piecewise import APART, Piecewise, chebyshev_points, with_stops, within
from ocp.problem.compiled import CompiledSystem
from ocp.problem.problem import Problem
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.simulation.troughs import FEW_LIFTS, LOW, Lifts, compartments, population_floors

# Points in the scan of time. A feature shorter than horizon / SAMPLES may be missed.
SAMPLES = 16384
# A piece is smooth if a series of so many terms follows the samples to this share of their size.
TERMS = 12
ACCURACY = 1e-6

# Accuracy of a pass that only has to find how large things get.
ROUGH = 1e-5
# A schedule on which no optimiser has converged is only a start and a rival, so this will do.
START_RTOL = 1e-7
# Outcomes' costates only weigh errors, so a few digits do.
OUTCOME_RTOL = 1e-5
# LSODA refuses tolerances near rounding error.
FINEST = 1e-13


def replay(
    problem: Problem,
    controls: Piecewise,
    rtol: float,
    sizes: Array | None = None,
    *,
    quick: bool = False,
) -> Trajectory:
    """The trajectory under `controls`. Values below `sizes` get absolute accuracy only.

    What only guides an optimiser may come from the `quick` integrator, in place of LSODA.
    """
    n, start = problem.states, np.append(problem.initial, np.zeros(problem.integrals))
    if sizes is not None:
        return _integrated(problem, controls, rtol, sizes, quick)
    sizes = 1e-12 * positive(np.abs(start))
    if rtol < START_RTOL:
        rough = replay(problem, controls, ROUGH)
        # A state that stays below the rough pass's own floor has no known peak.
        peaks = np.maximum(rough.peaks, sizes)[:n]
        sizes = np.append(np.where(peaks > sizes[:n], 1e-9 * peaks, peaks), rough.integral_floors)
    populations = problem.kept(compartments)
    if quick:
        # The quick integrator cannot fill an empty population with relative accuracy.
        floors = population_floors(problem, sizes[:n])
        run = _integrated(problem, controls, rtol, np.append(floors, sizes[n:]), quick)
        above = run.states.sizes() > np.maximum(floors, LOW)
        if not (populations & (above[:-1] & ~above[1:])).any():
            return run
    # An infection may fall by any number of orders and still return.
    sizes[:n] = np.where(populations, DEEPEST, sizes[:n])
    return _integrated(problem, controls, rtol, sizes, False)


def costates(
    run: Trajectory,
    multipliers: Multipliers,
    rtol: float,
    *,
    outcomes: bool = False,
    quick: bool = False,
) -> Piecewise:
    """The costates, integrated back from the final time. At a pulse, λ⁻ = (∂J/∂x)ᵀ λ⁺.

    With `outcomes`, those of the other functionals (see Trajectory.weights) follow the first's.
    """
    problem, states = run.problem, run.problem.states
    weights = run.weights(multipliers)[: None if outcomes else 1]
    # A costate matters when, times its state, it is comparable with its functional.
    magnitudes = np.abs(weights) @ np.append(run.peaks, run.horizon)
    magnitudes[0] = max(magnitudes[0], run.magnitudes[0])
    if outcomes and problem.constrained:
        magnitudes[-1] = magnitudes[0]
    magnitudes = positive(magnitudes)
    sizes = 1e-3 * magnitudes[:, None] / positive(run.peaks[:states])
    tolerances = np.full(sizes.shape, max(rtol, OUTCOME_RTOL))
    fit = np.full(sizes.shape, np.inf)
    tolerances[0], fit[0] = max(rtol, FINEST), series_fit(max(rtol, FINEST))
    sliding = [multipliers.kinks] if multipliers.kinks else []

    lifts = {int(run.states.breaks.searchsorted(each.time)): each.factors for each in run.lifts}
    if run.lifts:
        last = len(run.states.breaks) - 1
        lifts[last] = lifts.get(last, 1.0) * run.lifts[-1].shares

    def jump(k: int, after: Array) -> Array:
        before = after.reshape(-1, states)
        if k in run.jumps:
            before = problem.pulses.backward(run.jumps[k], before)[0]
        return (before * lifts[k] if k in lifts else before).ravel()

    key = _backward, len(weights), bool(sliding)
    integrate: Callable[..., tuple[Piecewise, Array]]
    if quick and not (problem.pulses or lifts):
        integrate = problem.compiled.kept(_explicit, *key)
    else:
        integrate = partial(problem.compiled.kept(*key), jump=jump)
    return integrate(
        Piecewise.stacked(run.states.breaks, run.controls, run.states, multipliers.paths, *sliding),
        weights[:, :states].ravel(),
        rtol=tolerances.ravel(),
        sizes=sizes.ravel(),
        fit=fit.ravel(),
        constants=np.append(_constants(problem), weights[:, states:-1]),
        backward=True,
    )[0]


def without_control(problem: Problem, end: float) -> Trajectory:
    """A rough trajectory with every control off."""
    return replay(problem, Piecewise.constant(end, problem.off), ROUGH)


def sizes_that_matter(trajectory: Trajectory, costates: Piecewise | None) -> Array | None:
    """For replays near `trajectory`: the size below which each state and integral is negligible."""
    if costates is None:
        return None
    n, peaks = trajectory.problem.states, positive(trajectory.peaks)
    leverage = costates.peaks() * peaks[:n] / trajectory.objective_size
    shares = np.clip(0.1 / np.maximum(leverage, 1e-9), DEEPEST, 1e-3)
    return np.append(shares * peaks[:n], trajectory.integral_floors)


def stops(problem: Problem, u: Array) -> Array:
    """The times at which an integrator must start afresh, under the decisions `u`."""
    return np.append(problem.kept(time_features), problem.pulses.times(u))


def time_features(problem: Problem) -> Array:
    """Times between which the equations are smooth, simple functions of time."""
    s, end = problem.compiled.symbols, problem.horizon.max
    if end == np.inf or not ca.depends_on(s.terms, s.t):
        return problem.kinks
    # Use random states and controls: a zero could cancel a time-dependent term.
    random = np.random.default_rng(0)
    x = problem.initial + positive(np.abs(problem.initial)) * random.uniform(
        0.05, 0.1, problem.states
    )
    low = np.clip(problem.off - 1, problem.lower, problem.upper)
    u = low + np.minimum(problem.upper - low, 2) * random.uniform(0.2, 0.4, len(low))

    def rates(times: Array) -> Array:
        terms = problem.rates(np.broadcast_to(x, (*times.shape, len(x))), u, times[..., None])
        return np.asarray(np.nan_to_num(np.concatenate(terms, axis=-1), posinf=0, neginf=0))

    return smooth_between(rates, problem.kinks, end)


def smooth_between(rates: Callable[[Array], Array], kinks: Array, end: float) -> Array:
    """The `kinks`, and enough other times before `end` that `rates(times)` is simple between them.

    A short campaign or a narrow season could lie between all the points at which an integrator, a
    mesh and the checks sample the equations. So time is first scanned on a fine grid.
    """
    grid = np.linspace(0, end, SAMPLES)
    samples = rates(grid)
    allowed = ACCURACY * np.abs(samples).max(axis=0)
    pending, cuts = list(pairwise([0.0, *kinks, end])), list(kinks)
    while pending:
        breaks = np.array(pending.pop())
        part = slice(*np.searchsorted(grid, breaks + APART * end * np.array([1, -1])))
        if len(grid[part]) > TERMS:
            series = Piecewise.through(breaks, rates(within(breaks, chebyshev_points(TERMS))))
            if (np.abs(series(grid[part]) - samples[part]) > allowed).any():
                cuts.append(middle := breaks.mean())
                pending += [(breaks[0], middle), (middle, breaks[1])]
    return np.sort(cuts)


def _integrator(
    compiled: CompiledSystem,
    y: Symbolic,
    driver: Symbolic,
    rate: Symbolic,
    weights: Symbolic,
    band: int | None = None,
) -> Integrator:
    """It clips the controls, so that rounding cannot take one past a bound."""
    s = compiled.symbols
    low, high = symbols("low", s.u.numel()), symbols("high", s.u.numel())
    rate = ca.substitute(rate, s.u, ca.fmin(ca.fmax(s.u, low), high)) if s.u.numel() else rate
    constants = column([s.p, low, high, weights])
    return Integrator(y, driver, s.t, rate, constants=constants, band=band)


def _constants(problem: Problem) -> Array:
    return np.concatenate([problem.parameters, *problem.limits])


def _forward(compiled: CompiledSystem) -> Integrator:
    s = compiled.symbols
    return _integrator(
        compiled, column([s.x, s.q]), s.u, column([s.dynamics, s.integrands]), column([])
    )


def includes_paths(outcomes: int, count: int) -> Array:
    """1 for those of the first `count` functionals that include the path constraints, else 0."""
    return np.array([1.0, *(0.0 for _ in range(outcomes)), 1.0][:count])


def _backward(compiled: CompiledSystem, count: int, sliding: bool) -> Integrator:
    """λ' = -∂H/∂x for `count` functionals at once."""
    s, n = compiled.symbols, compiled.symbols.x.numel()
    costates = ca.SX.sym("costates", n, count)
    weights = ca.SX.sym("weights", s.q.numel(), count)
    densities = ca.SX.sym("densities", s.paths.numel())
    included = ca.DM(includes_paths(s.outcomes.numel(), count))
    terms, driver = s.terms, column([s.u, s.x, densities])
    if sliding:
        terms, _, (widths, replaced, subgradients, slacks) = compiled.general
        unused = ca.DM([1e-100] * widths.numel() + [0] * slacks.numel())
        terms = ca.substitute(terms, column([widths, slacks]), unused)
        driver = column([driver, replaced, subgradients])
    rate = -ca.jtimes(terms, s.x, ca.vertcat(costates, weights, densities @ included.T), True)
    band = n - 1 if count > 2 else None
    return _integrator(compiled, ca.vec(costates), driver, ca.vec(rate), ca.vec(weights), band)


def _explicit(compiled: CompiledSystem, *key: Any) -> Explicit:
    return Explicit(compiled.kept(*key))


def series_fit(rtol: float) -> float:
    """A series' last terms overstate its error, and only feed checks of second order."""
    return float(min(1e3 * rtol, 30 * rtol**0.8, 1e-3))


def _integrated(
    problem: Problem,
    controls: Piecewise,
    rtol: float,
    sizes: Array,
    quick: bool,
    most_lifts: float = FEW_LIFTS,
) -> Trajectory:
    start, end = np.append(problem.initial, np.zeros(problem.integrals)), controls.breaks[-1]
    pulses, n, u = problem.pulses, problem.states, controls.first
    driver = controls
    if len(restarts := stops(problem, u)):
        driver = controls.split(with_stops(controls.breaks, restarts))
    due = pulses.by_break(u, driver.breaks)

    def jump(k: int, y: Array) -> Array:
        if k not in due:
            return y
        jumps = pulses.apply(due[k], y[:n], pulses.decisions(controls, due[k]))
        return np.append(jumps[-1].after, y[n:])

    rtol, lifts = max(rtol, FINEST), Lifts(problem, most_lifts)
    fit = np.where(np.arange(len(start)) < n, series_fit(rtol), np.inf)
    integrate: Callable[..., tuple[Piecewise, Array]]
    if quick and not pulses:
        integrate = problem.compiled.kept(_explicit, _forward)
    else:
        integrate = partial(problem.compiled.kept(_forward), jump=jump, rescale=lifts)
    path, last = integrate(
        driver, start, rtol=rtol, sizes=sizes, fit=fit, constants=_constants(problem)
    )
    if lifts.made:
        last = np.append(last[:n] * lifts.made[-1].shares, last[n:])
    states, integrals = path.components(slice(n)), path.components(slice(n, None))
    run = Trajectory(
        problem, controls, states, np.append(last, end), integrals.peaks(), tuple(lifts.made)
    )
    return run if lifts.suffice(run) else _integrated(problem, controls, rtol, sizes, quick, np.inf)
