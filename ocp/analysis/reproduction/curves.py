"""One curve of equilibria, from end to end: its stability, and the bifurcations along it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from ocp.analysis.reproduction.autonomous import NEGLIGIBLE_RATE, Stability
from ocp.analysis.reproduction.continuation import End, Node, OneParameterFamily, followed
from ocp.analysis.reproduction.result import Branch, Kind
from ocp.common.frozen import FrozenMap
from ocp.numerics.arrays import Array

LEVEL = 1e-9  # a smaller move along the range has no reliable sign
LEAST_ISOLATED = 0.1  # of a curve's points. The rest may be its tail, where infection vanishes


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
        least = NEGLIGIBLE_RATE * max(system.turnover(x), abs(rates).max())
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
