"""Populations near zero: which states cannot go negative, and infections in deep troughs.

A trough may be deeper than floating point reaches. So far down, the equations of the infected
states are linear in them, and they affect nothing else. They can therefore be multiplied by any
factor, if they are divided by it before they matter again.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, positive
from ocp.numerics.integrate import deepest
from ocp.numerics.kernel import Kernel
from ocp.numerics.piecewise import Quadrature, chebyshev_points, spread
from ocp.problem.compiled import CompiledSystem
from ocp.problem.problem import Problem
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Lift, Trajectory

# Random states at which each compartment's inflow is tried.
TRIALS = 24

# States are lifted by LIFT when they fall below LOW, and let down again when they rise above HIGH.
LIFT = 1e50
LOW = 1e-200
HIGH = 1e-140
# A lifted state above this has been refilled from elsewhere, and so has its true size.
REFILLED = 1e-100
# The share of its peak below which a state may be part of an infection in a trough.
SCARCE = 1e-15
# Each lift takes as long to integrate, so after this many an infection is first taken to die out.
FEW_LIFTS = 10

# A trough counts if it is this far below the peak before it. From a peak of a million cases, that
# is less than one.
TROUGH = 1e-6
# A return counts if it reaches this share of the earlier peak. A state below that is scarce.
RETURN = 1e-3
# Every control lets go at the very end, so a trough in this last share of the horizon is none.
ENDING = 0.02
# A state that is multiplied by this between two of its close samples was refilled by a pulse.
JUMP = 100.0
LOOKS = 12  # times in a rise at which its source is sought


def compartments(problem: Problem) -> Mask:
    """The states whose rate is never negative at zero, while the others of them are positive."""
    n, random = problem.states, np.random.default_rng(0)
    u, t = (each[:, None] for each in trial_controls(problem, random))
    x = positive(np.abs(problem.initial)) * 10 ** random.uniform(-3, 0, (TRIALS, 1, n))
    signs = random.choice([-1.0, 1.0], x.shape)
    kept, groups = problem.initial >= 0, problem.compiled.kept(_groups)
    while True:
        emptied = np.where(kept, x, x * signs) * (groups != np.arange(groups.max() + 1)[:, None])
        rates = problem.rates(emptied, u, t)[0][:, groups, np.arange(n)]
        still = kept & ~(rates < 0).any(axis=0)
        if (still == kept).all():
            return kept
        kept = still


def _groups(compiled: CompiledSystem) -> Indices:
    """A colouring of the states. Those of one colour can be emptied at once, as none of them
    appears in another's equation."""
    s, n = compiled.symbols, compiled.symbols.x.numel()
    pattern = ca.jacobian_sparsity(s.dynamics, s.x) + ca.Sparsity.diag(n)
    states, colours = pattern.uni_coloring().get_triplet()
    return np.array(colours, dtype=np.intp)[np.argsort(states)]


def trial_controls(problem: Problem, random: np.random.Generator) -> tuple[Array, Array]:
    """Random controls, often at a bound, and random times: a row for each trial."""
    low, high = np.clip([problem.lower, problem.upper], -1e3, 1e3)
    u = low + (high - low) * np.clip(random.uniform(-0.3, 1.3, (TRIALS, len(low))), 0, 1)
    return u, random.uniform(0, min(problem.horizon.max, 1e9), (TRIALS, 1))


def population_floors(problem: Problem, floors: Array) -> Array:
    """`floors`, but next to nothing for each compartment that starts above zero."""
    occupied = problem.kept(compartments) & (problem.initial > 0)
    return np.where(occupied, deepest(problem.initial), floors)


def most_negative(trajectory: Trajectory) -> tuple[float, str | None]:
    """The lowest value of any compartment as a share of its peak, and its name if below zero."""
    problem, states = trajectory.problem, trajectory.states
    lowest = states.on(states.breaks, chebyshev_points(9)).min(axis=(0, 1))
    shares = np.where(problem.kept(compartments), lowest / positive(states.peaks()), 0.0)
    shares[np.isin(list(problem.system.equations), list(problem.system.signed))] = 0.0
    worst = int(shares.argmin())
    if shares[worst] >= 0:
        return 0.0, None
    return float(shares[worst]), list(problem.system.equations)[worst]


class Lifts:
    """Lifts and lets down the states of one integration, at `most` so many times."""

    def __init__(self, problem: Problem, most: float) -> None:
        self._most = most
        self._abandoned: dict[bytes, tuple[float, Mask]] = {}
        self._problem, self._peaks = problem, np.abs(problem.initial)
        self._counts = np.zeros(problem.states)
        self._blocks: dict[bytes, list[Mask]] = {}
        self.made: list[Lift] = []

    def __call__(self, time: float, y: Array) -> Array:
        """`y`, the states and integrals at the end of a piece, as the next piece should start."""
        x = np.abs(y[: self._problem.states])
        self._peaks = np.maximum(self._peaks, x)
        if not (self.made or ((x < LOW) & (x > 0)).any()):
            return y
        counts, change = np.where(x > REFILLED, 0.0, self._counts), np.zeros(len(x))
        for block in self._regrowing((x < SCARCE * self._peaks) & self._problem.kept(compartments)):
            top, counts[block] = x[block].max(), counts[block].min()
            change[block] = int(0 < top < LOW) - int(top > HIGH and counts[block].any())
            if (counts + change)[block].max() > self._most:
                change[block] = 0
                self._abandoned.setdefault(block.tobytes(), (time, block))
        if change.any() or (counts != self._counts).any():
            self._counts = counts + change
            self.made.append(Lift(time, LIFT**change, LIFT**-self._counts))
        return np.append(y[: len(x)] * LIFT**change, y[len(x) :])

    def suffice(self, run: Trajectory) -> bool:
        """Whether no infection that ran out of lifts could have made up for half of them since.

        A block's total grows no faster than the largest column sum of its Jacobian.
        """
        if not self._abandoned:
            return True
        points, n = Quadrature(run.states.breaks, 4), self._problem.states
        t, x = points.times.reshape(-1, 1), points(run.states).reshape(-1, n)
        jacobians = self._problem.kernel(_jacobian)(x, run.controls(t[:, 0]), t)[0].reshape(
            -1, n, n
        )
        for since, block in self._abandoned.values():
            rates = jacobians[:, block][:, :, block].sum(axis=2).max(axis=1)
            growth = points.weights.ravel() @ (np.maximum(rates, 0) * (t[:, 0] > since))
            if not growth < self._most * np.log(LIFT) / 2:
                return False
        return True

    def _regrowing(self, scarce: Mask) -> list[Mask]:
        """The sets of `scarce` states that feed one another, and so can grow back on their own."""
        from scipy.sparse.csgraph import connected_components

        problem, key = self._problem, scarce.tobytes()
        if key not in self._blocks:
            random = np.random.default_rng(0)
            x = ~scarce * self._peaks * 10 ** random.uniform(-3, 3, (TRIALS, len(scarce)))
            jacobians = problem.kernel(_jacobian)(x, *trial_controls(problem, random))[0]
            feeds = (jacobians > 0).any(axis=0).reshape(len(scarce), -1) & np.outer(scarce, scarce)
            count, labels = connected_components(feeds, connection="strong")
            blocks = (labels == label for label in range(count))
            self._blocks[key] = [each for each in blocks if feeds[each][:, each].any()]
        return self._blocks[key]


def _jacobian(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t], [ca.jacobian(s.dynamics, s.x)])


def artefacts(strategy: Strategy, run: Trajectory) -> tuple[str, ...]:
    """A sentence on the deepest trough from which a state grows back out of its own remnant.

    Only the infected states are looked at, if they are known. As they may not be, the sentence
    does not speak of infection.
    """
    system = strategy.problem.system
    if not strategy.free.any():
        return ()
    breaks, local = run.states.breaks, chebyshev_points(5)
    times = spread(breaks, local).ravel()
    x = run.states.on(breaks, local).reshape(len(times), -1)
    before = np.maximum.accumulate(x, axis=0)
    after = np.maximum.accumulate(x[::-1], axis=0)[::-1]
    returning = (x > 0) & (after > RETURN * before) & (x < RETURN * after)
    depths = np.divide(x, before, out=np.ones_like(x), where=returning)
    names = list(system.equations)
    for i in np.argsort(depths.min(axis=0)):
        k = int(depths[:, i].argmin())
        if not depths[k, i] < TROUGH:
            break
        # The rise is followed for as long as the states that rise with it are surely scarce too.
        rise = k + np.arange(1 + (x[k:, i] > 10 * TROUGH * before[k, i]).argmax())
        looks = rise[np.linspace(0, len(rise) - 1, LOOKS).astype(int)]
        scarce = np.abs(x) < RETURN * before
        if (
            names[i] in (system.infected or names)
            and times[k] < (1 - ENDING) * run.horizon
            and (x[rise[1:], i] < JUMP * x[rise[:-1], i]).all()
            and _regrows(run, int(i), times[looks], x[looks], scarce[looks])
        ):
            return (
                f"{names[i]} falls by {-math.log10(depths[k, i]):.0f} orders of magnitude near t = "
                f"{times[k]:.4g}, and then returns from what is left. So small a remnant would "
                f"really die out. Add a small inflow to {names[i]}, and see if the policy holds.",
            )
    return ()


def _regrows(run: Trajectory, state: int, times: Array, x: Array, scarce: Mask) -> bool:
    """Whether `state` feeds some scarce states, itself among them, that nothing else ever feeds.

    That rules out susceptibles, who are born or lose immunity, and the recovered, who feed none.
    """
    u, own = run.controls(times), np.arange(x.shape[1]) == state

    def fed(emptied: Mask) -> Mask:
        with np.errstate(all="ignore"):
            return np.asarray(
                run.problem.rates(np.where(emptied, 0.0, x), u, times[:, None])[0] > 0
            )

    while (refilled := scarce & fed(scarce)).any():
        scarce = scarce & ~refilled
    return bool(scarce[:, state].all() and (scarce & fed(scarce & ~own)).any())
