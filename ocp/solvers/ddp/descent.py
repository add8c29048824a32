"""Descent by differential dynamic programming. Every iterate is a simulation.

A Riccati recursion gives each interval a step and a feedback on the states. The simulation under
that policy is accepted if it lowers the objective and no interval has a flaw.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.mesh import Mesh
from ocp.numerics.native import native
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.riccati import LEAST_SHIFT, Policy, dot, times
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.strategy import from_nodes
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.solvers.ddp.stages import Merit, Stages, riccati, stages_of
from ocp.solvers.ddp.steps import Path, Steps, has_trough, sampled, step
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.releases import Release

NAME = "DDP"
# Simulations on one mesh. Nodal controls can exploit a mesh, so they serve only a close start.
SIMULATIONS = 150
NODAL_SIMULATIONS = 7
# The descent ends when a step would gain the first of these shares of the tolerance, or the second
# if it is not converging quadratically.
CONVERGED = 1e-5
SLOW = 1e-2
# While steps gain more than this, relatively, the descent is far from a minimum.
FAR = 1e-4
# The times that a step is halved, and that flawed intervals are mended.
HALVINGS = 7
MENDINGS = 100
# A step may be made LONGER by this factor, so many times.
LONGER = 3.0
LENGTHENINGS = 5
# The trust region's weight when a step first fails, and at most. One stage may raise its own by
# LOCAL times. More would hide that the stages after it are too bold.
FIRST_SHIFT = 1e-4
MOST_SHIFT = 1e12
LOCAL = 16.0

# The longest move that is tried first, and the longest of all, as shares of a release's room.
TRIAL = 0.05
LONGEST = 0.3


def descend(task: Task, mesh: Mesh, guess: Candidate, tol: float) -> Candidate:
    """The minimum of the program on `mesh`, or on a finer one where an iterate needs that.

    With controls of low degree, the last iterate is an answer even if it has not converged. The
    candidate's iterations count the simulations.
    """
    merit, run, unit = Merit.of(guess), guess.trajectory, guess.trajectory.objective_size
    failed = replace(guess, mesh=mesh, solver=NAME, failure="no mesh could follow the equations")
    if not mesh.nodal and has_trough(run, returning=False):
        mesh = _graded(mesh)
    if (path := _sound(task, mesh, run, merit)) is None:
        return failed
    count, shift, earlier, repriced = 0, 0.0, np.inf, False
    while True:
        stages = stages_of(path, unit)
        policy, shift = _policy(path, stages, merit.final(path), shift, far=earlier > FAR)
        if not policy.convex:
            return replace(failed, failure="the derivatives are not finite", iterations=count)
        # A damped step gains less than a full one would, and near a saddle far less.
        gain, residual = policy.reduction / unit * max(1, shift / SLOW), merit.residual(path) / unit
        enough = SLOW if gain > SLOW * earlier and not policy.shifts.any() else CONVERGED
        converged, earlier = gain < enough * tol and residual < SLOW * tol, gain
        if (
            converged
            or count >= (NODAL_SIMULATIONS if mesh.nodal else SIMULATIONS)
            or task.overdue()
        ):
            break
        # New multipliers need a step, or the same miss would be charged to them twice.
        if repriced := gain < SLOW * residual and not repriced:
            merit, count = merit.updated(path), count + 1
            continue
        old, (path, halvings, wall) = path, _line_search(path, stages, policy, merit, unit)
        count += 1 + halvings
        if not halvings:
            path, further = _lengthened(old, path, stages, policy, merit)
            count += further
        if halvings > 1 and mesh.nodal:
            break
        if blocked := halvings > 1 and wall.any():
            finer, run = _mended(path.mesh, wall | path.strained), path.trajectory()
            finer = finer.halved(wall[path.mesh.locate(finer.middles)])
            path, count = _sound(task, finer, run, merit) or path, count + 1
        if not halvings:
            shift = shift / 5 if shift > LEAST_SHIFT else 0.0
        elif halvings > (4 if blocked else 1):
            shift = max(4 * shift, FIRST_SHIFT, min(gain, 1.0))
    if mesh.nodal and not converged:
        return replace(failed, failure="the start is too far for nodal controls", iterations=count)
    return replace(_candidate(path, stages, policy, merit), iterations=count)


def slid(task: Task, answer: Candidate, releases: Sequence[Release], tol: float) -> Candidate:
    """The optimum after the releases have moved downhill, to the lowest point of a parabola."""
    direction = np.array([-each.slope * each.room**2 for each in releases])
    direction /= max(abs(move) / each.room for move, each in zip(direction, releases, strict=True))
    slope = direction @ [each.slope for each in releases]

    def moved(length: float) -> Candidate:
        guess = _warped(answer, releases, length * direction)
        return descend(task, guess.mesh, guess, tol)

    run, first = answer.trajectory, min(TRIAL, sum(each.gain for each in releases) / -slope)
    trial = moved(first)
    change = (trial.trajectory.objective - run.objective) / run.objective_size
    curvature = 2 * (change - slope * first) / first**2
    vertex = moved(-slope / max(curvature, -slope / LONGEST))
    better = min(trial, vertex, key=lambda each: each.trajectory.objective)
    return replace(better, iterations=trial.iterations + vertex.iterations)


def simulated(
    old: Path, stages: Stages | None = None, policy: Policy | None = None, length: float = 1.0
) -> Path:
    """The simulation under `old`'s controls, changed by a `length` of any `policy`."""
    steps, mesh, n = old.steps, old.mesh, old.steps.states
    coefficients, nodes, inputs = (
        each.copy() for each in (old.coefficients, old.nodes, old.inputs)
    )
    feedback = _Feedback(*(np.zeros((0,) * axes) for axes in (2, 3, 3, 2)))
    if stages and policy:
        feedback = _Feedback(length * policy.steps, policy.gains, stages.room, stages.moves)
    for kernel in (steps.value, steps.jacobian):
        kernel.expect(2 * len(nodes))
    k = _forward(steps, feedback, old.starts, old.scales, old.floors, coefficients, nodes, inputs)
    if k < len(mesh):
        first = mesh.first[k]
        nodes[first:] = nodes[first - 1] if k else old.equations.start
        inputs[first:, :n] = nodes[first, :n]
    return Path(old.equations, mesh, coefficients, nodes, inputs, k if k < len(mesh) else None)


class _Feedback(NamedTuple):
    """What a simulation needs of a Policy and its Stages. With no policy, the arrays are empty."""

    steps: Array
    gains: Array
    room: Array
    moves: Array


@native
def _forward(
    steps: Steps,
    feedback: _Feedback,
    starts: Array,
    scales: Array,
    floors: Array,
    coefficients: Array,
    nodes: Array,
    inputs: Array,
) -> int:
    """The number of intervals solved. The last three arrays go from the old path to the new."""
    n, start = len(steps.rates), 1.0 * starts[0]
    for k in range(len(steps.first)):
        first, degree = steps.first[k], steps.degrees[k]
        own, own_floors = nodes[first : first + degree], floors[first : first + degree]
        w, sizes = np.zeros(n + steps.terms[k] * len(steps.free)), abs(own) + own_floors
        w[:n] = (start - starts[k]) / scales[k]
        for i in range(n):
            if steps.populations[i]:
                w[i] = math.log(max(1 + w[i], 1e-12))
        # The guess for Newton's method: each state's change at each node, as a share of its size.
        shares, least = np.zeros((degree, n)), np.zeros(n)
        shares[:] = w[:n]
        if len(feedback.steps):
            _steer(steps, feedback, k, w, coefficients[k], inputs[first : first + degree])
            height = len(feedback.moves) // len(nodes)
            moves = times(feedback.moves[first * height : (first + degree) * height, : len(w)], w)
            for j in range(degree):
                shares[j] = moves[j * height : j * height + n] / sizes[j]
        for j in range(degree):
            for i in range(n):
                factor = 1.0
                if steps.populations[i]:
                    factor = math.exp(min(shares[j, i], min(max(w[i], 0.0) + 5, 700.0)))
                    shares[j, i] = factor - 1
                own[j, i] += sizes[j, i] * shares[j, i]
                least[i] = max(least[i], own_floors[j, i] * factor)
        if not step(steps, start, own, least, inputs[first : first + degree]):
            return k
        start[:] = own[degree - 1]
    return len(steps.first)


def _steer(
    steps: Steps, feedback: _Feedback, k: int, w: Array, coefficients: Array, inputs: Array
) -> None:
    """Move interval k's controls for the change of the states with which `w` begins."""
    n, m, terms = len(steps.rates), len(steps.free), steps.terms[k]
    wanted = feedback.steps[k] + times(feedback.gains[k], w[:n])
    for c in range(m):
        for term in range(terms):
            own = term * m + c
            w[n + own] = min(max(wanted[own], feedback.room[k, 0, own]), feedback.room[k, 1, own])
            moved = coefficients[term, c] + w[n + own] * steps.sizes[c]
            coefficients[term, c] = min(max(moved, steps.bounds[0, c]), steps.bounds[1, c])
        for j in range(len(inputs)):
            level = dot(steps.basis[len(inputs), j, :terms], coefficients[:, c])
            inputs[j, steps.states + steps.free[c]] = level


def _sound(task: Task, mesh: Mesh, run: Trajectory, merit: Merit) -> Path | None:
    """The simulation of a trajectory's controls on `mesh`, mended until no interval has a flaw."""
    for _ in range(MENDINGS):
        guess, unit = sampled(task.strategy, mesh, run), run.objective_size
        path = simulated(guess)
        if merit(path) > merit(guess) + FAR * unit:
            # Another mesh changes a trough's depth. Feedback keeps the infection on its old course.
            stages = stages_of(guess, unit)
            if (policy := riccati(guess, stages, merit.final(guess), 1.0, convexified=True)).convex:
                path = min(path, simulated(guess, stages, policy, 0.0), key=merit)
        if not path.flaws.any():
            return path
        if path.failed is not None:  # the old course was a poor guess
            run = path.trajectory(run.controls)
        if task.exhausted(mesh := _mended(mesh, path.flaws)):
            break
    return None


def _mended(mesh: Mesh, flaws: Mask) -> Mesh:
    """Only at an odd degree does a fast decay stay positive, so that is tried before halving."""
    even = mesh.degrees % 2 == 0
    return replace(mesh, degrees=mesh.degrees + (flaws & even)).halved(flaws & ~even)


def _graded(mesh: Mesh) -> Mesh:
    """`mesh`, with intervals that shrink toward both ends. An infection is driven into its trough,
    and let out of it, far faster than a start shows."""
    distances = mesh.horizon * 0.5 ** np.arange(5, 13)
    first, last = (
        distances[distances < mesh.widths[0] / 1.5],
        distances[distances < mesh.widths[-1] / 1.5],
    )
    return mesh.with_breaks(np.unique(np.concatenate([mesh.breaks, first, mesh.horizon - last])))


def _policy(
    path: Path, stages: Stages, final: tuple[Array, Array], shift: float, *, far: bool
) -> tuple[Policy, float]:
    """The policy of a convex model, and the shift that this took.

    A shift that outweighs a sharp concavity would slow every other direction too. So `far` from a
    minimum, the concave part of each stage is dropped instead.
    """
    policy = riccati(path, stages, final, shift, LOCAL * max(shift, FIRST_SHIFT))
    if far and not policy.convex:
        policy = riccati(path, stages, final, shift, MOST_SHIFT, convexified=True)
    while not policy.convex and shift < MOST_SHIFT:
        shift = 8 * max(shift, FIRST_SHIFT)
        policy = riccati(path, stages, final, shift, LOCAL * shift)
    return policy, shift


def _line_search(
    path: Path, stages: Stages, policy: Policy, merit: Merit, unit: float
) -> tuple[Path, int, Mask]:
    """The next iterate, how often its step was halved, and the flaws that stopped a longer one."""
    wall = np.zeros(len(path.mesh), bool)
    for halvings in range(HALVINGS):
        trial = simulated(path, stages, policy, length := 0.5**halvings)
        wanted = merit(path) - length * policy.reduction / 20 + 1e-14 * unit
        if trial.failed is not None or merit(trial) < wanted:
            if not trial.flaws.any():
                return trial, halvings, wall
            wall = trial.flaws
    return path, HALVINGS, wall


def _lengthened(
    old: Path, full: Path, stages: Stages, policy: Policy, merit: Merit
) -> tuple[Path, int]:
    """The iterate after a `full` step or a longer one, and the further simulations that this took.

    Where the model was shifted or convexified, the merit may curve far less than the model does.
    It then falls at nearly its first rate, which is twice the predicted reduction.
    """
    trials, length, count = [full], 1.0, 0
    while count < LENGTHENINGS and merit(old) - merit(trials[-1]) > 1.5 * length * policy.reduction:
        length, count = LONGER * length, count + 1
        if not merit(trial := simulated(old, stages, policy, length)) < merit(trials[-1]):
            break
        trials.append(trial)
    return next(each for each in reversed(trials) if not each.flaws.any()), count


def _candidate(path: Path, stages: Stages, policy: Policy, merit: Merit) -> Candidate:
    strategy, mesh = path.equations.strategy, path.mesh
    problem, n, u = strategy.problem, strategy.problem.states, path.controls
    multipliers = stages.multipliers(mesh, policy.costates)
    costates = multipliers[:, :n] / (2 * mesh.weights[:, None])
    run = path.trajectory()
    prices = replace(
        Multipliers.zero(problem, mesh.horizon), terminal=merit.updated(path).multipliers
    )
    if mesh.nodal:  # beyond a bound, the minimiser of H shows where the kink lies
        x, t, weights = path.nodes[:, :n], mesh.times[:, None], run.weights(prices)[0, n:-1]
        minimiser = Hamiltonian.along(strategy, x, t, costates, weights, t[:, :0]).unclipped(u)
        u = np.where(np.clip(minimiser, strategy.lower, strategy.upper) == u, minimiser, u)
    run = replace(run, controls=from_nodes(strategy, mesh, u))
    return Candidate(run, mesh.interpolate(costates), prices, mesh, solver=NAME)


def _warped(answer: Candidate, releases: Sequence[Release], moves: Array) -> Candidate:
    """`answer` with each release delayed by its move, and the full effort beside it stretched."""
    run, mesh = answer.trajectory, answer.mesh
    delays = {time: 0.0 for each in releases for time in (each.before, each.after)}
    for each, move in zip(releases, moves.tolist(), strict=True):
        delays |= {each.start: move, each.end: move}
    knots, shifts = np.array(sorted(delays.items())).T
    if len(releases) > 1 and (np.diff(knots + shifts) <= 0).any():  # two controls' would cross
        return _warped(answer, releases[:1], moves[:1])

    def later(breaks: Array) -> Array:
        return np.asarray(breaks + np.interp(breaks, knots, shifts))

    controls, states = (
        Piecewise(later(f.breaks), f.coefficients) for f in (run.controls, run.states)
    )
    run = replace(run, controls=controls, states=states)
    return replace(answer, trajectory=run, mesh=replace(mesh, breaks=later(mesh.breaks)))
