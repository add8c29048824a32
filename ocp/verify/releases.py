"""Brief releases of a control that is otherwise at full effort, and the error that they leave.

Where full effort stops transmission, letting go for an instant can be cheaper than easing off
steadily. The Hamiltonian gap sees little of that:

- A release's date hardly matters, and a mesh holds it in place. The jump of H across it is the
  objective's slope in that date.
- A train of releases has many rivals, with more of them or fewer.
- A steady effort that a train would beat passes every test on a mesh too coarse for the train.
  There the second variation is negative for a control that oscillates at some frequency ω: with
  G = (iω − f_x)⁻¹ f_u, the sum H_uu + G*H_xx G + G*H_xu + H_ux G is below zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.kernel import Kernel, column
from ocp.numerics.mesh import Mesh
from ocp.problem.compiled import CompiledSystem
from ocp.verify.pontryagin import Conditions

# As shares of a control's range: how near its bound full effort is, and one that may hide a train.
FULL = 1e-3
NEARLY_FULL = 0.2
# A release is brief if, at its greatest depth, it would last less than this share of the horizon.
BRIEF = 0.02
# So many releases are a train. Its rivals gain less than the effort it saves, and at most this.
TRAIN = 3
RIVALS = 5e-5
# A mesh can be refined for a train of up to this many.
MOST_RELEASES = 60
# The frequencies tried, as multiples of the highest that an interval resolves, and the most states.
FREQUENCIES = 3.0 ** np.arange(-1, 6)
MOST_STATES = 60
# A train gains up to this many times as much as an oscillation that just touches the bound.
SPIKES = 10.0


@dataclass(frozen=True, eq=False)
class Release:
    """It lasts from `start` to `end`, and effort is full from `before` and until `after`.

    `slope` is the objective's derivative in its date, and `saving` the running cost that it saves.
    """

    before: float
    start: float
    end: float
    after: float
    slope: float
    saving: float

    @property
    def room(self) -> float:
        """How far it can move downhill."""
        return self.start - self.before if self.slope > 0 else self.after - self.end

    @property
    def gain(self) -> float:
        """What moving it would gain, if across its room the objective curves by what it saves."""
        linear = abs(self.slope) * self.room
        return linear * min(linear / self.saving, 1.0) / 2 if self.saving else 0.0


@dataclass(frozen=True, eq=False)
class Releases:
    """Errors are relative to the objective."""

    conditions: Conditions
    mesh: Mesh

    @cached_property
    def _full(self) -> Array:
        """Each control at full effort. One that cannot be released stays as it is."""
        strategy = self.conditions.strategy
        chosen = (
            strategy.regular & np.isfinite(strategy.upper) & (strategy.problem.off < strategy.upper)
        )
        return np.where(chosen, strategy.upper, np.nan)

    @cached_property
    def _depths(self) -> Array:
        """How far each control is below full effort, at each point. 1 if it has no such effort."""
        return np.nan_to_num((self._full - self.conditions.u) / self.conditions.sizes, nan=1.0)

    @cached_property
    def _spans(self) -> list[tuple[int, Indices]]:
        """Each brief release's control, and the points of its four times, as in Release."""
        weights, spans = self.conditions.points.weights.ravel(), list[tuple[int, Indices]]()
        for i, depths in enumerate(self._depths.reshape(len(weights), -1).T):
            edges = np.flatnonzero(np.diff(depths < FULL, prepend=False, append=False))
            for k in range(0, len(edges) - 2, 2):
                own = slice(edges[k + 1], edges[k + 2])
                deepest, area = depths[own].max(), weights[own] @ depths[own]
                # One that reaches the other bound is a pair of switches, which the gap sees.
                if max(5 * FULL, area / (BRIEF * self.mesh.horizon)) < deepest < 1 - FULL:
                    spans.append((i, edges[k : k + 4] - np.array([0, 1, 0, 1])))
        return spans

    def _saving(self, control: int, edges: Indices) -> float:
        """How much a release changes the running costs."""
        conditions, problem = self.conditions, self.conditions.strategy.problem
        at, own = conditions.hamiltonians[0], slice(edges[1], edges[2])
        x, u, t = (each.reshape(at.t.size, -1)[own] for each in (at.x, conditions.u, at.t))
        full = np.where(np.arange(u.shape[1]) == control, self._full, u)
        changes = np.abs(problem.rates(x, full, t)[1] - problem.rates(x, u, t)[1])
        weights = np.abs(at.factors[0, 0, problem.states :][: problem.integrals])
        saved = conditions.points.weights.ravel()[own] @ changes @ weights
        return float(saved) / conditions.trajectory.objective_size

    @cached_property
    def movable(self) -> list[Release]:
        """The releases, unless they are a train."""
        conditions, run, releases = self.conditions, self.conditions.trajectory, []
        for i, edges in self._spans if len(self._spans) < TRAIN else ():
            before, start, end, after = conditions.points.times.ravel()[edges].tolist()
            stops = conditions.strategy.stops(run.controls)
            if before < start < end < after and not ((stops >= start) & (stops <= end)).any():
                before, after = (
                    stops[stops < start].max(initial=before),
                    stops[stops > end].min(initial=after),
                )
                sides = conditions.costates.piece(np.array([before + start, end + after]) / 2)
                slope = -float(np.diff(conditions.conserved[sides])[0]) / run.objective_size
                releases.append(Release(before, start, end, after, slope, self._saving(i, edges)))
        return releases

    @cached_property
    def dates_error(self) -> float:
        return sum(each.gain for each in self.movable)

    @cached_property
    def train_error(self) -> float:
        return self._rivals + float(self.hidden.sum())

    @cached_property
    def _rivals(self) -> float:
        if len(self._spans) < TRAIN:
            return 0.0
        return min(sum(self._saving(*each) for each in self._spans), RIVALS)

    @property
    def hidden(self) -> Array:
        """For each interval, what a train that it is too coarse for might gain."""
        return self._oscillations[0]

    @property
    def lasting_error(self) -> float:
        """The part of `train_error` that no affordable mesh would remove."""
        gains, periods = self._oscillations
        return self._rivals + float(gains.sum()) * (periods > MOST_RELEASES)

    @cached_property
    def _oscillations(self) -> tuple[Array, float]:
        """The gain from oscillating in each interval, and the number of periods in all."""
        conditions, mesh, problem = self.conditions, self.mesh, self.conditions.strategy.problem
        gains, n, middle = np.zeros(len(mesh)), problem.states, conditions.points.count // 2
        owners = mesh.locate(conditions.points.middles)
        steady = ((self._depths > 1e-6) & (self._depths < NEARLY_FULL)).all(axis=1)
        if not steady.any() or n > MOST_STATES or len(problem.paths):
            return gains, 0.0
        pieces, controls = np.nonzero(steady)
        at, rows = conditions.hamiltonians[0], np.arange(len(pieces))
        x, u, t, factors = (each[pieces, middle] for each in (at.x, conditions.u, at.t, at.factors))
        rates, jacobian, hessian = problem.kernel(_second_variation)(x, u, t, factors)
        jacobian = jacobian.reshape(len(x), -1, n).swapaxes(1, 2)
        hessian = hessian.reshape(len(x), jacobian.shape[2], -1)
        # Changes relative to the states, whose equations stay constant as an infection decays.
        sizes = np.where(x > 0, x, np.maximum(np.abs(x), 1e-250))
        matrix = jacobian[..., :n] * sizes[:, None] / sizes[..., None]
        matrix[:, range(n), range(n)] -= np.where(x > 0, rates / sizes, 0.0)
        omega = (mesh.degrees / mesh.widths)[owners[pieces], None] * FREQUENCIES
        system = 1j * omega[..., None, None] * np.eye(n) - np.nan_to_num(matrix)[:, None]
        pushes = (jacobian[rows, :, n + controls] / sizes)[:, None, :, None]
        moves = np.zeros((*omega.shape, hessian.shape[1]), complex)
        moves[..., :n] = np.linalg.solve(system, pushes)[..., 0] * sizes[:, None]
        moves[rows, :, n + controls] = 1
        curvatures = np.nan_to_num(((moves.conj() @ hessian) * moves).sum(axis=-1).real)
        concavity, lengths = (
            np.maximum(-curvatures.min(axis=1), 0),
            np.diff(conditions.points.breaks)[pieces],
        )
        amplitudes = self._depths[pieces, middle, controls] * conditions.sizes[controls]
        np.add.at(gains, owners[pieces], SPIKES * concavity * amplitudes**2 / 4 * lengths)
        periods = (omega[rows, curvatures.argmin(axis=1)] * lengths / (2 * np.pi))[
            concavity > 0
        ].sum()
        return gains / conditions.trajectory.objective_size, float(periods)


def _second_variation(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    point = column([s.x, s.u])
    outputs = [s.dynamics, ca.jacobian(s.dynamics, point), ca.hessian(s.hamiltonian, point)[0]]
    return compiled.kernel([s.x, s.u, s.t, s.factors], outputs)
