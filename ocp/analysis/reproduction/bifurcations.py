"""The bifurcation diagram over one value: branches of endemic equilibria, and where they change.

Branches start from each point at which R0 is 1, from each at which two curves cross, and
from any equilibrium of the grid that lies on none of those, as on a closed loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp.analysis.reproduction.autonomous import Equilibrium
from ocp.analysis.reproduction.continuation import (
    LEVEL,
    LONGEST_STEP,
    Curve,
    Node,
    OneParameterFamily,
)
from ocp.analysis.reproduction.endemic import drains, has_died_out, in_order, populations
from ocp.analysis.reproduction.next_generation import just_infected
from ocp.analysis.reproduction.result import Bifurcation, Branch, Kind, Point
from ocp.analysis.reproduction.varying import GENERIC, ON_THRESHOLD, Setting
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.numerics.arrays import Array

SAME = 1e-5  # relative distance within which two equilibria, or two shares, are one
# Prevalences to try, in turn, for the first point of a branch. It must lie NEAR its origin.
FIRST_PREVALENCES = tuple(10.0**-k for k in range(3, 14))
NEAR = 1e-3  # relative to the usual size of each state, and to the range
SWITCHING_STEP = LONGEST_STEP / 10  # from a branch point on to the curve that crosses there
MOST_CURVES = 40  # patches that are each bistable have exponentially many


class Diagram:
    """`points` are those given, with every equilibrium that the branches add."""

    def __init__(
        self, setting: Setting, points: Sequence[Point], thresholds: Sequence[float]
    ) -> None:
        self.setting, (self.varied,) = setting, setting.ranges
        self.points = list(points)
        self.shares = np.linspace(0, 1, len(points))
        self.branches: list[Branch] = []
        self.bifurcations: list[Bifurcation] = []
        self.notes: list[str] = []
        self._crossings: list[list[Equilibrium]] = [[] for _ in points]
        self._marked: list[Array] = []  # the point of each bifurcation
        self._joined: list[Array] = []  # branch points whose second curve is known
        self._curves = 0

        system = self.system = setting.actual(*setting.at([self.varied.at(GENERIC)]))
        self.names = system.chosen(system.active)
        self.family = OneParameterFamily(system, self.varied, self._totals())
        self.population = populations(system, system.seeded)
        for value in thresholds:
            if (x := setting.disease_free([value])) is not None:
                self._invade(np.r_[x[system.active], self.varied.share(value)])
        for index, point in enumerate(points):
            for rest in point.endemic:
                self._start_from(rest, index)
        for index, point in enumerate(points):
            added = (c for c in self._crossings[index] if not _among(c, point.endemic))
            self.points[index] = replace(point, endemic=in_order([*point.endemic, *added]))
        self.bifurcations.sort(key=lambda each: each.value)

    def _totals(self) -> Callable[[float], tuple[Array, Array]]:
        """The totals of closed populations, which may depend on the value, and their slopes."""
        from scipy.interpolate import CubicSpline

        conserved = self.system.conserved
        if not len(conserved):
            return lambda _: (np.zeros(0), np.zeros(0))
        totals = {}
        for value in sorted({*self.varied.grid(len(self.points)), self.varied.at(GENERIC)}):
            try:
                x = self.setting.disease_free([value])
                initial = self.setting.at([value])[0].initial.values()
            except OcpError:
                continue
            totals[value] = conserved @ (list(initial) if x is None else x)
        spline = CubicSpline(list(totals), list(totals.values()))
        return lambda value: (spline(value), spline(value, 1))

    def _start_from(self, rest: Equilibrium, index: int) -> None:
        # A neutral equilibrium is one of a continuum, which is no curve.
        if rest.stability == "neutral" or _among(rest, self._crossings[index]):
            return
        if tuple(rest.states) == self.names:
            z = np.r_[list(rest.states.values()), self.shares[index]]
            size = self.family.sizes(z, abs(z))
            again = self.family.at_share(z, size, z[-1])
            if again is not None and abs((again - z) / size).max() < SAME:
                self._follow(self.family.node(again, size, np.eye(len(z))[-1]))

    def _branch_off(self, node: Node) -> None:
        """Follow the curve that crosses at `node`."""
        if self._invade(node.z):
            return
        heading = self.family.across(node)
        z = self.family.corrected(node.z + SWITCHING_STEP * heading, node.size, heading / node.size)
        if z is not None and 0 <= z[-1] <= 1 and (z[self.family.infected] >= 0).all():
            self._follow(self.family.node(z, self.family.sizes(z, abs(z)), heading))

    def _invade(self, origin: Array) -> bool:
        """Follow the curve on which an absent infection takes hold, if one is at its threshold."""
        family, (system, x) = self.family, self.family.at(origin)
        absent = system.infected & (x == 0)
        if not absent.any():
            return False
        jacobian = system.jacobian(np.where(absent, just_infected(system, x), x))
        rates, vectors = np.linalg.eig(np.nan_to_num(jacobian[np.ix_(absent, absent)]))
        if abs(rates).min() > ON_THRESHOLD * system.turnover(x):
            return False
        invader = np.zeros(len(x))
        invader[absent] = abs(vectors[:, abs(rates).argmin()])
        invader /= (invader / self.population).max()
        invader[invader < LEVEL**2 * self.population] = 0.0
        if drains(system, x, invader) or self._is_joined(origin):
            return True
        heading = np.r_[invader[system.active], 0.0]
        usual = np.r_[abs(origin[:-1]) + system.scale[system.active], 1.0]
        for prevalence in FIRST_PREVALENCES:
            guess = origin + prevalence * heading
            size = family.sizes(guess, abs(guess))
            z = family.corrected(guess, size, heading / size)
            if z is None or (abs(z - guess) > NEAR * usual).any() or not 0 <= z[-1] <= 1:
                continue
            if (z[family.infected] >= 0).all() and not has_died_out(*family.at(z), self.population):
                self._follow(family.node(z, family.sizes(z, abs(z)), heading))
            break
        return True

    def _same(self, z: Array, other: Array) -> bool:
        """Whether two bifurcations are one. Each curve through it locates it only roughly."""
        size = np.maximum(abs(z), abs(other))[:-1] + SAME * self.system.scale[self.system.active]
        return bool((abs(z - other) <= np.r_[NEAR * size, SAME]).all())

    def _is_joined(self, z: Array) -> bool:
        return any(self._same(z, other) for other in self._joined)

    def _note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)

    def _follow(self, start: Node) -> None:
        self._curves += 1
        if self._curves > MOST_CURVES:
            self._note(
                f"There are more curves of equilibria than the {MOST_CURVES} that are drawn."
            )
            return
        curve = Curve(self.family, start)
        nodes = [each.node for each in curve.points]
        for end, inward in zip(curve.ends, (nodes, nodes[::-1]), strict=True):
            if end == "vanished" and curve.isolated:
                self._mark(self._kind_of_end(inward), inward[0].z)
                self._joined.append(inward[0].z)
            elif end == "lost":
                value = self.family.value(inward[0].z[-1])[0]
                self._note(
                    f"A branch of equilibria could not be followed past {self.varied.name} ="
                    f" {value:g}, so the diagram may be incomplete there."
                )
        if not curve.isolated:
            return
        for point in curve.points:
            if point.kind:
                self._mark(point.kind, point.node.z)
        self._cross(nodes)
        self.branches += curve.branches()
        for point in curve.points:
            if point.kind == "branch point" and not self._is_joined(point.node.z):
                self._branch_off(point.node)

    def _kind_of_end(self, nodes: Sequence[Node]) -> Kind:
        """Some infection vanishes at the first of `nodes`."""
        z = nodes[0].z
        if z[self.family.infected].any() or not abs((r0 := self._r0(z[-1])) - 1) < ON_THRESHOLD:
            return "branch point"
        side = next(step for each in nodes if abs(step := each.z[-1] - z[-1]) > LEVEL)
        return "backward" if self._r0(z[-1] + NEAR * np.sign(side)) < r0 else "forward"

    def _r0(self, share: float) -> float:
        value = self.family.value(float(np.clip(share, 0, 1)))[0]
        return self.setting.numbers(np.array([[value]])).item()

    def _mark(self, kind: Kind, z: Array) -> None:
        for index, other in enumerate(self._marked):
            if (
                self._same(z, other)
                and z[self.family.infected].any() == other[self.family.infected].any()
            ):
                # A curve that turns back where it crosses another, at a pitchfork, has no fold.
                if kind == "branch point":
                    self.bifurcations[index] = replace(self.bifurcations[index], kind=kind)
                self._joined.append(z)
                return
        self._marked.append(z)
        states = FrozenMap(zip(self.names, z[:-1].tolist(), strict=True))
        value = float(self.family.value(z[-1])[0])
        self.bifurcations.append(Bifurcation(kind, value, self._r0(z[-1]), states))

    def _cross(self, nodes: Sequence[Node]) -> None:
        """Record the equilibria at which the curve crosses the values of the grid."""
        for a, b in pairwise(nodes):
            low, high = sorted((a.z[-1], b.z[-1]))
            for index in np.flatnonzero(
                (low <= self.shares) & (self.shares <= high) & (low < high)
            ):
                part = (self.shares[index] - a.z[-1]) / (b.z[-1] - a.z[-1])
                z = self.family.at_share(a.z + part * (b.z - a.z), a.size, self.shares[index])
                if z is None or (z[self.family.infected] < 0).any():
                    continue
                system, x = self.family.at(z)
                rest = system.equilibrium(x, shown=system.active)
                if not has_died_out(system, x, self.population):
                    self._crossings[index] += [rest] * (not _among(rest, self._crossings[index]))


def _among(rest: Equilibrium, others: Sequence[Equilibrium]) -> bool:
    def same(other: Equilibrium) -> bool:
        pairs = ((x, other.states.get(name, x)) for name, x in rest.states.items())
        return all(abs(x - y) <= SAME * abs(x) for x, y in pairs)

    return any(map(same, others))
