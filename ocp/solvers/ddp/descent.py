"""Descent by differential dynamic programming. Every iterate is a simulation.

A Riccati recursion gives each interval a step and a feedback on the states. The simulation under
that policy is accepted if it lowers the objective and no interval has a flaw.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.riccati import LEAST_SHIFT, Policy, riccati
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.strategy import from_nodes
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.solvers.ddp.stages import Interval, Merit, intervals
from ocp.solvers.ddp.steps import Path, control_basis, has_trough, sampled
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.releases import Release

NAME = "DDP"
# Simulations on one mesh. Nodal controls can exploit a mesh, so they serve only a close start.
SIMULATIONS = 60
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
        stages = intervals(path, unit)
        policy, shift = _policy(stages, merit.final(path), shift, far=earlier > FAR)
        if not policy.convex:
            return replace(failed, failure="the derivatives are not finite", iterations=count)
        # A damped step gains less than a full one would, and near a saddle far less.
        gain, residual = policy.reduction / unit * max(1, shift / SLOW), merit.residual(path) / unit
        enough = SLOW if gain > SLOW * earlier and not policy.shift else CONVERGED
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
        path, halvings, wall = _line_search(path, stages, policy, merit, unit)
        count += 1 + halvings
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
    old: Path, stages: Sequence[Interval] = (), policy: Policy | None = None, length: float = 1.0
) -> Path:
    """The simulation under `old`'s controls, changed by a `length` of any `policy`."""
    equations, mesh, logs = old.equations, old.mesh, old.equations.populations
    n = equations.strategy.problem.states
    columns = n + equations.free
    nodes, inputs, coefficients = old.nodes.copy(), old.inputs.copy(), list(old.coefficients)
    sizes, start = np.abs(old.nodes) + old.floors, equations.start
    for k, span in enumerate(old.spans):
        change = (start - old.starts[k]) / old.scales[k]
        change = np.where(logs, np.log(np.maximum(1 + change, 1e-12)), change)
        shares = change
        if policy:
            move = np.clip(length * policy.steps[k] + policy.gains[k] @ change, *stages[k].room)
            moved = coefficients[k] + move.reshape(-1, len(columns)) * equations.sizes
            coefficients[k] = np.minimum(np.maximum(moved, equations.lower), equations.upper)
            inputs[span, columns] = control_basis(len(sizes[span]), mesh.nodal) @ coefficients[k]
            shares = stages[k].moves @ np.append(change, move) / sizes[span]
        factors = np.exp(np.minimum(shares, np.maximum(change, 0) + 5) * logs)
        guess = nodes[span] + sizes[span] * np.where(logs, factors - 1, shares)
        floors = (old.floors[span] * factors).max(axis=0)
        solved = equations.step(start, guess, floors, inputs[span])
        if solved is None:
            nodes[span.start :], inputs[span.start :, :n] = start, start[:n]
            return Path(equations, mesh, coefficients, nodes, inputs, failed=k)
        nodes[span], start = solved, solved[-1]
    return Path(equations, mesh, coefficients, nodes, inputs)


def _sound(task: Task, mesh: Mesh, run: Trajectory, merit: Merit) -> Path | None:
    """The simulation of a trajectory's controls on `mesh`, mended until no interval has a flaw."""
    for _ in range(MENDINGS):
        guess, unit = sampled(task.strategy, mesh, run), run.objective_size
        path = simulated(guess)
        if merit(path) > merit(guess) + FAR * unit:
            # Another mesh changes a trough's depth. Feedback keeps the infection on its old course.
            stages = intervals(guess, unit)
            if (policy := riccati(stages, *merit.final(guess), 1.0, convexified=True)).convex:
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
    stages: Sequence[Interval], final: tuple[Array, Array], shift: float, *, far: bool
) -> tuple[Policy, float]:
    """The policy of a convex model, and the shift that this took.

    A shift that outweighs a sharp concavity would slow every other direction too. So `far` from a
    minimum, the concave part of each stage is dropped instead.
    """
    policy = riccati(stages, *final, shift, LOCAL * max(shift, FIRST_SHIFT))
    if far and not policy.convex:
        policy = riccati(stages, *final, shift, MOST_SHIFT, convexified=True)
    while not policy.convex and shift < MOST_SHIFT:
        shift = 8 * max(shift, FIRST_SHIFT)
        policy = riccati(stages, *final, shift, LOCAL * shift)
    return policy, shift


def _line_search(
    path: Path, stages: Sequence[Interval], policy: Policy, merit: Merit, unit: float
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


def _candidate(path: Path, stages: Sequence[Interval], policy: Policy, merit: Merit) -> Candidate:
    strategy, mesh = path.equations.strategy, path.mesh
    problem, n, u = strategy.problem, strategy.problem.states, path.controls
    multipliers = np.vstack([*map(Interval.multipliers, stages, policy.costates)])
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

    def later(times: Array) -> Array:
        return np.asarray(times + np.interp(times, knots, shifts))

    controls, states = (
        Piecewise(later(f.breaks), f.coefficients) for f in (run.controls, run.states)
    )
    run = replace(run, controls=controls, states=states)
    return replace(answer, trajectory=run, mesh=replace(mesh, breaks=later(mesh.breaks)))
