"""A curve of equilibria as one value varies, with its stability and its bifurcations.

It is followed by pseudo-arclength continuation. A point z holds the active states, and last the
share of the way along the range. Lengths are relative to each state's present size, so that a
branch is followed as well at a prevalence of 1e-9 as at one of 0.5.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Literal, TypeAlias

import casadi as ca
import numpy as np

from ocp.analysis.ranges import Range
from ocp.analysis.reproduction.autonomous import NEGLIGIBLE_RATE, TRACE, Autonomous, Stability
from ocp.analysis.reproduction.result import Branch, Kind
from ocp.analysis.values import following
from ocp.common.frozen import FrozenMap
from ocp.numerics.arrays import Array
from ocp.numerics.kernel import Kernel, column, symbols
from ocp.problem.symbolic import CASADI

End: TypeAlias = Literal["range", "vanished", "loop", "lost"]

LONGEST_STEP = 0.2  # a state changes by at most this share in a step
SHARE_SIZE = 0.05  # and so the varied value by a hundredth of its range
SHORTEST_STEP = 1e-7  # ten times CONVERGED: the corrector could not resolve a shorter one
MOST_STEPS = 3000  # a branch takes a few hundred
CORRECTION = 0.05  # of a step, at most: keeps a curve smooth, and off its neighbours
CORRECTOR_STEPS = 8  # Newton's method needs fewer from a good prediction; else the step is halved
CONVERGED = 1e-8  # the next Newton step would be lost in rounding
# The least size of a state, as a share of its peak. Infection is followed further down, so that
# the point at which it vanishes can be extrapolated to 1e-12.
FLOORS = (1e-4, 1e-7)
VANISHED = 1e-3  # what extrapolation leaves of a state that reaches zero along with another
AT_THE_END = 1e-6  # of the range. A model may be singular at an end, as where a rate is 0
LEVEL = 1e-9  # a smaller move along the range has no reliable sign
LEAST_ISOLATED = 0.1  # of a curve's points. The rest may be its tail, where infection vanishes


@dataclass(frozen=True, eq=False)
class Node:
    """An equilibrium, and the `size` of each entry. `tangent` is in the units of z."""

    z: Array
    size: Array
    tangent: Array


class OneParameterFamily:
    """`system` over the `varied` range. `totals` gives its conserved totals and their slopes."""

    def __init__(
        self, system: Autonomous, varied: Range, totals: Callable[[float], tuple[Array, Array]]
    ) -> None:
        self.system, self.varied, self._totals = system, varied, totals
        self.infected = np.r_[system.infected[system.active], False]
        level, flows = symbols("level"), system.flows
        given = {name: ca.SX(each) for name, each in system.controls.items()}
        given |= dict.fromkeys(varied.members, level)
        values = dict(zip(flows.inputs, system.held, strict=True))
        values |= following(system.model, given, CASADI)
        # A parameter that is zero in `system` need not be so throughout, so none is dropped.
        x, rates = flows.x, flows.compiled.symbols.dynamics
        f = ca.substitute(rates, flows.held, column([values[name] for name in flows.inputs]))
        outputs = f, ca.jacobian(f, x).T, ca.jacobian(f, level)
        self._rates, self._jacobian = (Kernel([x], [each], level) for each in outputs[:2])
        self._linear = Kernel([x], outputs, level)

    def value(self, share: float) -> tuple[float, float]:
        """The varied value, unrounded, and its derivative in the share."""
        low, high = self.varied.low, self.varied.high
        if self.varied.log:
            value = low * float(np.exp(share * math.log(high / low)))
            return value, value * math.log(high / low)
        return (1 - share) * low + share * high, high - low

    def at(self, z: Array) -> tuple[Autonomous, Array]:
        """The system and all its states at the point `z`."""
        x, level = np.zeros(len(self.system.names)), np.array(self.value(z[-1])[:1])
        x[self.system.active] = z[:-1]
        return self.system.using(self._rates.at(level), self._jacobian.at(level)), x

    def sizes(self, z: Array, peak: Array) -> Array:
        usual = np.r_[self.system.scale[self.system.active], 1.0]
        floor = np.where(
            peak > 0, np.where(self.infected, FLOORS[1], FLOORS[0]) * peak, TRACE * usual
        )
        return np.append((abs(z) + floor)[:-1], SHARE_SIZE)

    def _linearised(self, z: Array, size: Array) -> tuple[Array, Array]:
        """The Jacobian of the equations of rest, and their residual, with each row scaled."""
        active, conserved = self.system.active, self.system.conserved
        (value, slope), x = self.value(z[-1]), np.zeros(len(active))
        x[active] = z[:-1]
        f, jacobian, drive = self._linear.at(np.array([value]))(x)
        totals, drift = self._totals(value)
        by_state = np.vstack([jacobian.reshape(len(x), -1)[active], conserved])[:, active]
        matrix = np.column_stack([by_state, slope * np.r_[drive[active], -drift]]) * size
        norms = abs(matrix).sum(axis=1) + np.finfo(float).tiny
        norms[: len(z) - 1] += TRACE * self.system.fastest * size[:-1]
        return matrix / norms[:, None], np.r_[f[active], conserved @ x - totals] / norms

    def across(self, node: Node) -> Array:
        """At a branch point, the other direction in which the states stay at rest."""
        along = node.tangent / node.size
        matrix = np.vstack([self._linearised(node.z, node.size)[0], along / np.linalg.norm(along)])
        return np.asarray(np.linalg.svd(np.nan_to_num(matrix))[2][-1] * node.size)

    def _solved(self, z: Array, size: Array, normal: Array, along: float | None) -> Array:
        """Newton's step at right angles to `normal`, or the tangent with a part `along` it."""
        matrix, residual = self._linearised(z, size)
        matrix = np.vstack([matrix, normal / np.linalg.norm(normal)])
        wanted = np.r_[-residual, 0.0] if along is None else np.r_[0 * residual, along]
        if not (np.isfinite(matrix).all() and np.isfinite(wanted).all()):
            return np.full(len(z), np.nan)
        step = np.linalg.lstsq(matrix, wanted, rcond=NEGLIGIBLE_RATE)[0]
        # An absent strain stays absent, whatever rounding says.
        step[:-1][(z[:-1] == 0) & (abs(step[:-1]) < CONVERGED)] = 0.0
        return np.asarray(step)

    def corrected(self, z: Array, size: Array, normal: Array) -> Array | None:
        """The equilibrium near `z` in the plane at right angles to `normal`, if there is one."""
        for _ in range(CORRECTOR_STEPS):
            step = self._solved(z, size, normal, None)
            if not normal[:-1].any():
                step[-1] = 0.0
            z = z + step * size
            if not np.isfinite(z).all():
                return None
            if abs(step).max() < CONVERGED:
                z[:-1][abs(z[:-1]) < CONVERGED * size[:-1]] = 0.0
                system, x = self.at(z)
                return z if system.at_rest(x)[system.active].all() else None
        return None

    def at_share(self, z: Array, size: Array, share: float) -> Array | None:
        return self.corrected(np.r_[z[:-1], share], size, np.eye(len(z))[-1])

    def node(self, z: Array, size: Array, heading: Array) -> Node:
        """`z` with the tangent that keeps to `heading`, and whose largest relative entry is 1."""
        tangent = self._solved(z, size, heading / size, 1.0)
        return Node(z, size, size * tangent / abs(tangent).max())


def followed(family: OneParameterFamily, start: Node, peak: Array) -> tuple[list[Node], End]:
    """The branch ahead of `start`, and why it ends. `peak` is raised to each state's greatest."""
    nodes, step = [start], LONGEST_STEP / 4
    while len(nodes) < MOST_STEPS and step > SHORTEST_STEP:
        last = nodes[-1]
        z, tangent = last.z, last.tangent
        if not np.isfinite(tangent).all():
            break
        boundary = float(tangent[-1] > 0)
        to_boundary = abs((boundary - z[-1]) / tangent[-1]) if tangent[-1] else math.inf
        falling = family.infected & (tangent < 0) & (z > 0)
        to_zero = (-z[falling] / tangent[falling]).min(initial=math.inf)
        if to_boundary == 0:
            return nodes, "range"
        if to_zero <= min(step, to_boundary) and (end := _vanished(family, last, to_zero)):
            return [*nodes, end], "range" if _at_the_end(end) else "vanished"
        taken = min(step, to_boundary, to_zero / 2)
        guess = z + taken * tangent
        if taken == to_boundary:
            reached = family.at_share(guess, last.size, boundary)
        else:
            reached = family.corrected(guess, last.size, tangent / last.size)
        error = math.inf if reached is None else abs((reached - guess) / last.size).max()
        if reached is None or error > CORRECTION * taken + CONVERGED or not 0 <= reached[-1] <= 1:
            step = taken / 2
            continue
        if _passes(last, reached, start.z) and len(nodes) > 2:
            return [*nodes, start], "loop"
        np.maximum(peak, abs(reached), out=peak)
        nodes.append(family.node(reached, family.sizes(reached, peak), tangent))
        step = min(LONGEST_STEP, step * (2 if error < CORRECTION * taken / 4 else 1))
    return nodes, "range" if _at_the_end(nodes[-1]) else "lost"


def _at_the_end(node: Node) -> bool:
    return bool(min(node.z[-1], 1 - node.z[-1]) < AT_THE_END)


def _vanished(family: OneParameterFamily, last: Node, distance: float) -> Node | None:
    """The point `distance` ahead, where some infection reaches zero, unless more keeps arriving."""
    z = last.z + distance * last.tangent
    z[:-1][abs(z[:-1]) < VANISHED * abs(last.z[:-1])] = 0.0
    z[-1] = np.clip(z[-1], 0, 1)
    system, x = family.at(z)
    end = Node(z, last.size, last.tangent)
    emptied = not system.rates(x)[system.infected & (x == 0)].any()
    return end if emptied or _at_the_end(end) else None


def _passes(last: Node, reached: Array, point: Array) -> bool:
    """Whether the step from `last` to `reached` goes through `point`."""
    chord, offset = (reached - last.z) / last.size, (point - last.z) / last.size
    along = offset @ chord / (chord @ chord)
    near = abs(offset - along * chord).max() <= CORRECTION * abs(chord).max()
    return bool(0 < along <= 1 and near)


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A point with the number of its `growing` eigenvalues, which is None if one is zero."""

    node: Node
    growing: int | None
    kind: Kind | None = None


class Curve:
    """The curve through `start`. `ends` says why it stops, at its first point and at its last."""

    def __init__(self, family: OneParameterFamily, start: Node) -> None:
        self.family, peak = family, abs(start.z)
        nodes, end = followed(family, start, peak)
        self.ends: tuple[End, End] = (end, end)
        if end != "loop":
            turned = family.node(start.z, family.sizes(start.z, peak), -start.tangent)
            back, first = followed(family, turned, peak)
            nodes = [replace(each, tangent=-each.tangent) for each in back[:0:-1]] + nodes
            self.ends = (first, end)
        points = [CurvePoint(node, self._growing(node.z)) for node in nodes]
        order = range(len(nodes))
        for end, inward in zip(self.ends, (order, order[::-1]), strict=True):
            # Where it meets another curve an eigenvalue is zero, and rounding hides its sign.
            for index in inward if end == "vanished" else ():
                if abs(nodes[index].z[-1] - nodes[inward[0]].z[-1]) > LEVEL:
                    break
                points[index] = CurvePoint(nodes[index], None)
        known = [index for index, each in enumerate(points) if each.growing is not None]
        # Otherwise it lies in a continuum, as when strains tie, and is one curve of many.
        self.isolated = len(known) >= LEAST_ISOLATED * len(points)
        self.isolated &= bool(np.ptp([node.z[-1] for node in nodes]) > LEVEL)
        self.points = points
        if self.isolated:
            inner = [points[known[0]]]
            for ahead in (points[index] for index in known[1:]):
                inner += filter(None, [self._bifurcation(inner[-1], ahead), ahead])
            self.points = [*points[: known[0]], *inner, *points[known[-1] + 1 :]]

    def _eigenvalues(self, z: Array) -> list[complex]:
        system, x = self.family.at(z)
        return sorted(map(complex, system.eigenvalues(x)), key=lambda each: -each.real)

    def _growing(self, z: Array) -> int | None:
        system, x = self.family.at(z)
        rates = system.eigenvalues(x)
        least = NEGLIGIBLE_RATE * max(float(system.turnover(x)), abs(rates).max())
        return int((rates.real > 0).sum()) if abs(rates.real).min() > least else None

    def _bifurcation(self, behind: CurvePoint, ahead: CurvePoint) -> CurvePoint | None:
        """The fold, or the eigenvalue that crosses the imaginary axis, between two neighbours."""
        from scipy.optimize import brentq

        a, b = behind.node, ahead.node

        def between(part: float) -> Node:
            if part in (0, 1):
                return b if part else a
            guess = a.z + part * (b.z - a.z)
            z = self.family.corrected(guess, a.size, (b.z - a.z) / a.size)
            return self.family.node(guess if z is None else z, a.size, b.z - a.z)

        slopes = a.tangent[-1], b.tangent[-1]
        if slopes[0] * slopes[1] < 0:
            part = brentq(lambda p: between(p).tangent[-1], 0, 1, xtol=LEVEL)
            return CurvePoint(between(part), None, "fold")
        if behind.growing == ahead.growing:
            return None
        rank = min(behind.growing or 0, ahead.growing or 0)
        part = brentq(lambda p: self._eigenvalues(between(p).z)[rank].real, 0, 1, xtol=LEVEL)
        node = between(part)
        rate = self._eigenvalues(node.z)[rank]
        turning = abs(rate.imag) > LEVEL * self.family.system.fastest
        # The tangent is not unique where two curves cross, so it is taken from the neighbours.
        node = Node(node.z, a.size, b.z - a.z)
        return CurvePoint(node, None, "hopf" if turning else "branch point")

    def branches(self) -> Iterator[Branch]:
        """The curve in parts of one stability, which share their ends."""
        steps = list(pairwise(self.points))
        counts = [b.growing if a.growing is None else a.growing for a, b in steps]
        known = [index for index, count in enumerate(counts) if count is not None]
        unstable = [bool(counts[min(max(i, known[0]), known[-1])]) for i in range(len(steps))]
        names = self.family.system.chosen(self.family.system.active)
        for growing, group in groupby(range(len(steps)), key=unstable.__getitem__):
            first, *rest = group
            points = self.points[first : first + len(rest) + 2]
            *states, shares = np.array([each.node.z for each in points]).T.tolist()
            stability: Stability = "unstable" if growing else "stable"
            values = tuple(self.family.value(share)[0] for share in shares)
            yield Branch(stability, values, FrozenMap(zip(names, map(tuple, states), strict=True)))
