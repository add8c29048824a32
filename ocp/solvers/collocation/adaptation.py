"""The meshes of a solve.

The first equidistributes a monitor function of the guess. Each later one comes by hp-adaptation,
from the errors that each interval of the last one caused.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from ocp.numerics.arrays import Array, Mask, positive
from ocp.numerics.mesh import MAX_DEGREE, Mesh
from ocp.numerics.piecewise import Piecewise, Quadrature, crossings, with_ends, within
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import time_features
from ocp.solvers.collocation.path_limits import touch_points
from ocp.verify.arcs import regular_switches
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import GAP_SAFETY, ErrorEstimate
from ocp.verify.paths import multiplier_masses
from ocp.verify.residuals import Residuals
from ocp.verify.tolerances import Tolerances

FIRST_DEGREE = 5
# The first mesh follows each state and costate to about this share of its local size.
FIRST_ACCURACY = 1e-4
# The least number of intervals, and the intervals for each change of a control by its whole size:
# for nodal controls, and for those of low degree, which show their arcs only on many.
NODAL = 4, 1.5
LOW_DEGREE = 32, 4.0
# Where the minimiser of H is further than this from a guess, as a share of the control's size,
# the guess is too poor to show kinks.
AGREEMENT = 0.1
# Kinks closer than this share of an interval get one break, since a guess places them no better.
KINKS_APART = 0.02
# Below this tolerance, on a smooth problem, one more degree costs less than the round it saves.
FINE_TOL = 1e-6

# The share of the tolerance that intervals which are left alone may use, and that refined ones
# aim at.
LEFT_ALONE = 0.25
AIM = 0.1
# One round aims to cut the error by at most this factor. Beyond it, the indicators of smooth
# intervals mostly echo the errors of the worst.
AMBITION = 1e3
# After a round of little progress, the errors are taken to be at least this many tolerances.
CAUTION = 10.0
# What one more degree typically takes off the error of an interval where all is smooth.
GAIN_PER_DEGREE = 20.0
# On a singular arc the gap overstates the error, typically by more than this.
SINGULAR_OVERSTATEMENT = 10.0
MOST_PARTS = 4
# Cuts around a contact with a constraint, in widths of the interval that held it.
CONTACT_CUTS = np.array([-0.5, -0.1, 0.0, 0.1, 0.5])
# A change of this share of a control's size is a jump.
JUMP = 0.1


def first_mesh(strategy: Strategy, guess: Candidate, *, nodal: bool, fineness: float = 1.0) -> Mesh:
    """A mesh fitted to a replayed trajectory, with `fineness` times the intervals that it needs."""
    controls, end = guess.trajectory.controls, guess.trajectory.horizon
    least, per_change = NODAL if nodal or not strategy.timed.any() else LOW_DEGREE
    monitor = Monitor(guess)
    monitor.require(np.array([0, end]), least)
    features = strategy.problem.kept(time_features)
    monitor.require(with_ends(features[features < end], end), 0.999)
    u = controls.on(controls.breaks, np.array([-1.0, 0.0, 1.0])) / strategy.sizes(controls.peaks())
    steps = np.abs(np.diff(u.reshape(-1, u.shape[-1])[:, strategy.timed], axis=0)).max(
        axis=1, initial=0
    )
    # A jump between two pieces counts half for each.
    changes = np.convolve(np.append(0, steps), [0.5, 1, 1, 0.5])[3::3]
    monitor.require(controls.breaks, per_change * changes)

    fixed = with_ends(strategy.stops(controls), end)
    counts = fineness * np.diff(monitor.count(fixed))
    cuts = [
        monitor.cuts(a, b, math.ceil(count - 1e-6))
        for a, b, count in zip(fixed, fixed[1:], counts, strict=False)
        if count > 1
    ]
    breaks = np.sort(np.concatenate([fixed, *cuts]))
    # Where breakpoints lie closer than the trajectory needs, a lower degree does.
    spare = np.diff(monitor.count(breaks)) < 0.2
    return Mesh(breaks, np.where(spare, 3 if nodal else 4, FIRST_DEGREE), nodal=nodal)


def nodal_mesh(strategy: Strategy, guess: Candidate, tol: float) -> Mesh:
    """A first mesh for nodal controls, which on a smooth problem often meets `tol` at once.

    It has a break wherever the minimiser of H meets a bound. Those are the kinks of the optimal
    controls, far more exactly than a coarse schedule shows them.
    """
    mesh, minimiser = first_mesh(strategy, guess, nodal=True), _minimiser(strategy, guess)
    kinks = np.sort(crossings(minimiser, np.array([strategy.lower, strategy.upper]), 5))
    room = np.minimum(np.diff(kinks, prepend=0.0), mesh.horizon - kinks)
    kinks = kinks[room > KINKS_APART * mesh.widths[mesh.locate(kinks)]]
    if len(kinks) > len(mesh):  # so large a mesh should be solved once, after a cheap round
        return mesh
    mesh = mesh.through(kinks, mesh.breaks[mesh.nearest(strategy.stops(guess.trajectory.controls))])
    smooth = np.isfinite(minimiser.coefficients[..., strategy.regular]).all()
    return replace(mesh, degrees=mesh.degrees + (smooth and tol < FINE_TOL))


def adapted(estimate: ErrorEstimate, tol: float, outcome_limits: Array, *, stalled: bool) -> Mesh:
    """The next mesh. Intervals with the largest errors are marked, and then

    - one that holds a junction of arcs is split evenly, to close in on it;
    - one in which a constraint is touched gets breaks at and around that time;
    - one in which a nodal control meets a bound gets a break at that time;
    - a smooth one gets a higher degree, or is split if no degree would be high enough.
    """
    residuals = estimate.residuals
    strategy, mesh = residuals.strategy, residuals.mesh
    indicators = _indicators(estimate, Tolerances(tol), outcome_limits, stalled)
    if stalled:  # the indicators see only part of what is wrong
        indicators *= max(1.0, CAUTION / (indicators.sum() or 1.0))
    contacts = _contacts(residuals, tol * indicators / 5)
    if not mesh.nodal:
        indicators /= max(1.0, indicators.sum() / AMBITION)
    order = np.argsort(indicators)
    marked = order[np.cumsum(indicators[order]) > LEFT_ALONE]
    monitor, junctions = Monitor(residuals.warm_start()), _junctions(residuals)
    needed = np.diff(monitor.count(mesh.breaks))
    switches = regular_switches(residuals)
    where = mesh.locate(switches)
    margin = np.minimum(switches - mesh.breaks[where], mesh.breaks[where + 1] - switches)
    kinked = set(where[margin > 1e-3 * mesh.widths[where]].tolist())

    degrees, cuts = mesh.degrees.copy(), [mesh.breaks]
    for k in marked.tolist():
        start, end = mesh.breaks[k : k + 2]
        excess = max(indicators[k] * len(marked) / AIM, 2.0)
        raised = degrees[k] + math.ceil(math.log(excess, GAIN_PER_DEGREE))
        if not np.isnan(contacts[k]):
            around = contacts[k] + mesh.widths[k] * CONTACT_CUTS
            cuts.append(around[np.minimum(around - start, end - around) > 0.05 * mesh.widths[k]])
            degrees[k] = min(degrees[k], FIRST_DEGREE)
        elif junctions[k] or (stalled and not mesh.nodal):
            parts = min(math.ceil(excess ** (1 / 3)), MOST_PARTS)
            cuts.append(np.linspace(start, end, parts + 1)[1:-1])
            degrees[k] = min(degrees[k], FIRST_DEGREE if junctions[k] else MAX_DEGREE)
        elif k in kinked and not stalled and needed[k] < 3:
            degrees[k] = max(degrees[k], FIRST_DEGREE)
        elif raised <= MAX_DEGREE:
            degrees[k] = raised
        else:
            parts = min(math.ceil(excess ** (1 / (2 * degrees[k]))), MOST_PARTS)
            cuts.append(monitor.cuts(start, end, max(parts, min(math.ceil(needed[k] / 2), 12))))
            degrees[k] = min(degrees[k], MAX_DEGREE - 2)
    # An arc at a bound that runs into a boundary arc of a constraint gives way to it.
    misplaced = residuals.misplaced_gap[:, None] > LEFT_ALONE * tol
    arcs = None if mesh.arcs is None else np.where(misplaced, 0, mesh.arcs)
    finer = replace(mesh, degrees=degrees, arcs=arcs).with_breaks(np.unique(np.concatenate(cuts)))
    kept = np.append(mesh.nearest(strategy.stops(residuals.trajectory.controls)), mesh.switches)
    return finer.through(switches, mesh.breaks[kept])


def confirming(residuals: Residuals, finer: Mesh) -> Mesh:
    """`finer`, with each degenerate interval of the last mesh at least halved."""
    mesh = residuals.mesh
    parents = mesh.locate(finer.middles)
    return finer.halved(residuals.degenerate[parents] & (finer.widths > 0.6 * mesh.widths[parents]))


def held_jumps(residuals: Residuals) -> Array:
    """The breaks at which a linear control jumps, in an answer that has a boundary arc.

    The constraint's multiplier can make such a jump look optimal a little off its best time, and
    halving the intervals beside it leaves it where it is.
    """
    mesh, controls, strategy = residuals.mesh, residuals.trajectory.controls, residuals.strategy
    inner, inside = mesh.breaks[1:-1], 1e-6 * mesh.widths
    jumps = np.abs(controls(inner + inside[1:]) - controls(inner - inside[:-1]))
    large = (jumps > JUMP * residuals.conditions.sizes) & strategy.linear
    # Along the arc, the control only ripples.
    along = residuals.within_boundary[1:] & residuals.within_boundary[:-1]
    return np.asarray(inner[large.any(axis=1) & ~along & residuals.boundary.any()])


class Monitor:
    """How densely trajectories need breaks: `count(t)` intervals up to time t."""

    def __init__(self, guess: Candidate) -> None:
        """The densest that the guess's states or costates ask for."""
        run = guess.trajectory
        functions = [(run.states, guess.floors)]
        if guess.costates is not None:
            sizes = run.objective_size / positive(run.states.peaks())
            functions.append((guess.costates, 1e-2 * sizes))
        self._times = reduce(np.union1d, [f.breaks for f, _ in functions], run.controls.breaks)
        self._density = np.full(len(self._times) - 1, 1 / run.horizon)
        for function, floor in functions:
            self.require(function.breaks, _intervals_needed(function, floor))

    def require(self, breaks: Array, counts: Array | float) -> None:
        """Ask for at least `counts` intervals between each pair of `breaks`."""
        pieces = np.searchsorted(breaks[1:-1], (self._times[:-1] + self._times[1:]) / 2)
        self._density = np.maximum(self._density, (counts / np.diff(breaks))[pieces])
        self._counts = np.append(0.0, np.cumsum(self._density * np.diff(self._times)))

    def count(self, times: Array) -> Array:
        return np.asarray(np.interp(times, self._times, self._counts))

    def cuts(self, start: float, end: float, parts: int) -> Array:
        """The times that divide an interval into `parts` of equal count."""
        first, last = self.count(np.array([start, end]))
        levels = np.linspace(first, last, parts + 1)[1:-1]
        return np.asarray(np.interp(levels, self._counts, self._times))


def _intervals_needed(function: Piecewise, floor: Array) -> Array:
    """How many intervals each of the function's pieces needs, from its Chebyshev coefficients."""
    terms = np.abs(function.coefficients) / np.maximum(function.sizes(), floor)[:, None]
    tail = terms[:, FIRST_DEGREE + 1 : FIRST_DEGREE + 3].sum(axis=1).max(axis=1)
    needed = (tail / FIRST_ACCURACY) ** (1 / (FIRST_DEGREE + 1))
    # On a short piece that tail is the integrator's noise. The cubic term then shows the rate of
    # change, and this is what an exponential of that rate needs.
    cubic = 2.5 * terms[:, 3:5].sum(axis=1).max(axis=1) ** (1 / 3)
    return np.asarray(np.where(needed < 1, np.minimum(needed, cubic), needed))


def _minimiser(strategy: Strategy, guess: Candidate) -> Piecewise:
    """The regular controls that minimise H without bounds. NaN where the guess is far from them."""
    run, n = guess.trajectory, strategy.problem.states
    assert guess.costates is not None
    points = Quadrature(guess.costates.breaks, 4)
    weights, densities = run.weights(guess.multipliers)[0, n:-1], points(guess.multipliers.paths)
    hamiltonian = Hamiltonian.along(
        strategy, points(run.states), points.times, points(guess.costates), weights, densities
    )
    u = points(run.controls)
    minimiser = hamiltonian.unclipped(u)
    apart = np.abs(np.clip(minimiser, strategy.lower, strategy.upper) - u).max(1, keepdims=True)
    credible = (apart < AGREEMENT * strategy.sizes(run.controls.peaks())) & strategy.regular
    return points.through(np.where(credible, minimiser, np.nan))


def _dual_weighted_residuals(residuals: Residuals) -> tuple[Array, Array]:
    """Each interval's share in the method's error of each functional.

    That is ∫ λ·(f − x') dt with the method's x and the replay's λ, plus the error of quadrature.
    Second comes the residual relative to the states alone, whatever it does to the objective.
    """
    problem, mesh, conditions = residuals.strategy.problem, residuals.mesh, residuals.conditions
    own, points, n = residuals.candidate.trajectory, conditions.points, problem.states
    rates, integrands, _ = problem.rates(points(own.states), conditions.u, points.times)
    defects = rates - points(own.states.derivative())
    at_nodes = problem.rates(
        mesh.sample(own.states), mesh.sample(own.controls), mesh.times[:, None]
    )
    errors = np.zeros((len(conditions.hamiltonians), len(mesh)))
    for row, hamiltonian in zip(errors, conditions.hamiltonians, strict=True):
        costates, weights = hamiltonian.factors[..., :n], hamiltonian.factors[0, 0, n:]
        weights = weights[: problem.integrals]
        exact = points.pieces((costates * defects).sum(axis=-1) + integrands @ weights)
        row[:] = residuals.gather(exact)
        row -= np.add.reduceat(at_nodes[1] @ weights * mesh.durations, mesh.first)
    drift = points.pieces(np.abs(defects)) / positive(residuals.trajectory.peaks[:n])
    return np.abs(errors), residuals.gather(drift.max(axis=1))


def _indicators(
    estimate: ErrorEstimate, limit: Tolerances, outcome_limits: Array, stalled: bool
) -> Array:
    """Each interval's errors, as multiples of what the checks allow for the whole mesh."""
    residuals = estimate.residuals
    size = residuals.trajectory.objective_size
    errors, drift = _dual_weighted_residuals(residuals)
    count = 1 + len(outcome_limits)
    # The constraints' errors cancel against the objective's in the Lagrangian, yet show in checks.
    objective = (
        errors[0] + 2 * errors[count:].sum(axis=0)
    ) / size + residuals.paths.complementarity
    objective += residuals.releases.hidden
    objective += (estimate.flatness - GAP_SAFETY) * residuals.curved_gap
    objective += GAP_SAFETY * residuals.gap + residuals.singular_gap / SINGULAR_OVERSTATEMENT
    total = objective / limit.objective + residuals.multiplier_gap / limit.first_order
    outcomes = errors[1:count] + GAP_SAFETY * np.abs(residuals.outcome_shifts)
    total += (outcomes / outcome_limits[:, None]).max(axis=0, initial=0.0)
    broken = residuals.paths.excess.max(axis=1, initial=0.0) / limit.constraints
    total += np.where(broken > 0.5, broken, 0.0)
    # Some errors show far from their cause, or in no one place. Those of the states cause them.
    missed = residuals.feasibility.violation / limit.constraints - broken.max()
    unexplained = total.sum() < 0.5 and (
        estimate.measured_error > limit.objective
        or residuals.transversality_gap > limit.first_order
    )
    blame = max(min(total.sum(), 30.0) * stalled, missed, 3.0 * unexplained)
    total += blame * drift / (drift.sum() or 1.0) * (drift > 0.1 * drift.max())
    return np.asarray(np.nan_to_num(total, posinf=1e30))


def _on_hull(residuals: Residuals) -> Mask:
    """Where each path constraint is active, but for the touch points, which need no breaks."""
    if not residuals.active.any():
        return residuals.active
    return residuals.active & ~touch_points(residuals.strategy, residuals.mesh, residuals.candidate)


def _junctions(residuals: Residuals) -> Mask:
    """The intervals in or beside which a control or a constraint becomes active or inactive."""
    strategy, mesh, conditions = residuals.strategy, residuals.mesh, residuals.conditions
    own = residuals.candidate.trajectory
    u = own.controls.on(np.union1d(mesh.breaks, own.controls.breaks), np.linspace(-1, 1, 5))
    where = mesh.locate(np.union1d(mesh.breaks, own.controls.breaks)[:-1])
    near = 1e-4 * conditions.sizes
    relaxed = strategy.timed & ~(strategy.regular & mesh.nodal)
    relaxed &= ~strategy.linear | (mesh.arcs is None)
    at_bound = np.concatenate([u - strategy.lower < near, strategy.upper - u < near], axis=-1)
    at_bound = at_bound[..., np.tile(relaxed, 2)]
    firsts = np.searchsorted(where, np.arange(len(mesh)))
    somewhere = np.logical_or.reduceat(at_bound.any(axis=1), firsts)
    throughout = np.logical_and.reduceat(at_bound.all(axis=1), firsts)
    active = _on_hull(residuals)
    kinds = np.hstack([somewhere, active, residuals.sliding[:, None]])
    changes = np.convolve((kinds[1:] != kinds[:-1]).any(axis=1), [1, 1]) if len(mesh) > 1 else 0
    # An arc that the mesh has missed shows as a control that should leave its bound.
    missed = (
        residuals.integral(conditions.bound_gap) > residuals.gap / 10 if relaxed.any() else False
    )
    return np.asarray((somewhere != throughout).any(axis=1) | (changes > 0) | missed)


def _contacts(residuals: Residuals, notable: Array) -> Array:
    """The time in each interval at which a constraint is touched, if that causes a `notable` error.

    A polynomial's Bernstein coefficients overshoot its peak, unless the peak is at a break.
    """
    mesh, paths, own = residuals.mesh, residuals.paths, residuals.candidate.trajectory
    untouched = np.full(len(mesh), np.nan)
    if not len(own.problem.paths):
        return untouched
    times = within(mesh.breaks, np.linspace(-1, 1, 101))
    values = own.problem.rates(own.states(times), own.controls(times), times[..., None])[2]
    masses = np.abs(multiplier_masses(residuals.candidate))
    excess = (own.problem.paths.excess(values) / own.path_sizes)[
        np.arange(len(mesh)), :, masses.argmax(axis=1)
    ]
    # Along an arc the constraint ripples. At a contact it falls away on both sides of one peak.
    dips = (np.diff(np.sign(np.diff(excess)), axis=1) > 0).any(axis=1)
    touched = (paths.complementarity > notable) & ~dips & _on_hull(residuals).any(axis=1)
    return np.where(touched, times[np.arange(len(mesh)), excess.argmax(axis=1)], untouched)
