"""Where a choice changes along one range.

A change lies between two solved points whose choices differ. The next point goes where the
strategies' interpolated results predict the change, and is kept near enough to the middle that the
search never takes much longer than bisection, as when an optimum jumps. A prediction only ever
places a point: every choice that is reported comes from a whole study.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from ocp.analysis.ranges import Range
from ocp.analysis.ranking.present import Study
from ocp.analysis.scan.result import Choice, Rule, decided
from ocp.analysis.scan.studies import Place
from ocp.problem.answer import usable

# A change is located to this share of its value: the 0.1% that `scan` documents.
PRECISION = 1e-3
# In a narrow range, a change is also located to this share of the range.
COARSEST = 1e-2
# A change nearer to zero than this share of a linear range is located as if it were that far.
NEAR_ZERO = 1e-6
# How many points more than bisection's the search for one change may take.
SLACK = 4
# A bracket is given up once this many of the studies inside it have failed.
MOST_FAILURES = 3
# The most points added for each step of the grid, should a choice flicker between near ties.
MOST_ADDED = 60
# Between equal choices, the prediction is tried at this many places for a change and a change back.
LOOKS = 7


@dataclass(frozen=True)
class Bracket:
    """The values of two solved points, with no decided one between, and the choice at each."""

    low: float
    high: float
    before: Choice
    after: Choice


@dataclass(eq=False)
class Line:
    """The points along `span`, which is range number `axis`, that pass `through` a place.

    The grid cuts `span` into `steps`. `depths` has each point's value, and how many points it took
    to reach it: 0 for the grid's.
    """

    span: Range
    axis: int
    through: Place
    studies: Mapping[Place, Study]
    steps: int
    depths: dict[float, int]
    precision: float = PRECISION

    def place(self, value: float) -> Place:
        return (*self.through[: self.axis], value, *self.through[self.axis + 1 :])

    def neighbours(self) -> list[tuple[Place, Place]]:
        """Each point with the next, and each decided point with the next such."""
        pairs = (*pairwise(sorted(self.depths)), *pairwise(self._decided()))
        return [(self.place(a), self.place(b)) for a, b in dict.fromkeys(pairs)]

    def brackets(self, rule: Rule) -> list[Bracket]:
        """Every stretch between decided points, whether or not the choice changes in it."""
        choices = {value: rule(self._study(value)) for value in self._decided()}
        return [Bracket(a, b, choices[a], choices[b]) for a, b in pairwise(choices)]

    def located(self, bracket: Bracket) -> bool:
        nearest = max(bracket.low, -bracket.high, 0.0)
        return bracket.high - bracket.low <= self._tolerance(nearest)

    def estimate(self, bracket: Bracket, rule: Rule) -> float:
        """The value at which the interpolated results first change the choice, or the middle."""
        low, high = self.span.share(bracket.low), self.span.share(bracket.high)
        predict = self._predictor(bracket, rule)
        if (predict(low), predict(high)) == (bracket.before, bracket.after):
            for _ in range(20):
                middle = (low + high) / 2
                low, high = (middle, high) if predict(middle) == bracket.before else (low, middle)
        return min(max(self.span.at((low + high) / 2), bracket.low), bracket.high)

    def next_value(self, bracket: Bracket, rule: Rule) -> float | None:
        """Where to solve next within the bracket, or None if nothing more is to be learnt there."""
        inside = sorted(v for v in self.depths if bracket.low <= v <= bracket.high)
        exhausted = len(self.depths) > (1 + MOST_ADDED) * self.steps
        if exhausted or len(inside) >= 2 + MOST_FAILURES or self.located(bracket):
            return None
        shares = [self.span.share(each) for each in inside]
        if bracket.before == bracket.after:
            wide = len(inside) == 2 and (shares[1] - shares[0]) * self.steps > 1 / 4
            share = self._hidden_change(bracket, rule) if wide else None
        elif len(inside) > 2:  # studies have failed here, so try away from them
            share = sum(max(pairwise(shares), key=lambda pair: pair[1] - pair[0])) / 2
        else:
            depth = 1 + max(self.depths[each] for each in inside)
            reach = max(2.0 ** (SLACK - depth) / self.steps, (shares[1] - shares[0]) / 2)
            share = self.span.share(self._beside(self.estimate(bracket, rule), bracket))
            share = min(max(share, shares[1] - reach), shares[0] + reach)
        value = None if share is None else self.span.at(share)
        return None if value in self.depths else value

    def add(self, value: float) -> Place:
        below = max(each for each in self.depths if each < value)
        above = min(each for each in self.depths if each > value)
        self.depths[value] = 1 + max(self.depths[below], self.depths[above])
        return self.place(value)

    def _study(self, value: float) -> Study:
        return self.studies[self.place(value)]

    def _decided(self) -> list[float]:
        solved = (value for value in sorted(self.depths) if self.place(value) in self.studies)
        return [value for value in solved if decided(self._study(value))]

    def _tolerance(self, value: float) -> float:
        width = self.span.high - self.span.low
        size = abs(value) if self.span.log else max(abs(value), NEAR_ZERO * width)
        return min(self.precision * size, COARSEST * width)

    def _beside(self, estimate: float, bracket: Bracket) -> float:
        """A value just past the estimate, so that two good estimates close the bracket."""
        step = 0.45 * self._tolerance(estimate)
        nearer_low = estimate - bracket.low < bracket.high - estimate
        value = estimate + step if nearer_low else estimate - step
        return value if bracket.low < value < bracket.high else (bracket.low + bracket.high) / 2

    def _hidden_change(self, bracket: Bracket, rule: Rule) -> float | None:
        low, high = self.span.share(bracket.low), self.span.share(bracket.high)
        predict = self._predictor(bracket, rule)
        if {predict(low), predict(high)} != {bracket.before}:
            return None
        shares = (low + (high - low) * k / (LOOKS + 1) for k in range(1, LOOKS + 1))
        other = [share for share in shares if predict(share) != bracket.before]
        return other[len(other) // 2] if other else None

    def _predictor(self, bracket: Bracket, rule: Rule) -> Callable[[float], Choice]:
        """The choice at a share of the range, from the bracket's ends and a point beyond each."""
        values = self._decided()
        first = values.index(bracket.low)
        near = [
            bracket.low,
            bracket.high,
            *values[max(first - 1, 0) : first],
            *values[first + 2 :][:1],
        ]
        nodes = [(self.span.share(each), self._study(each)) for each in near]
        return lambda share: rule(_interpolated(nodes, share))


def _interpolated(nodes: Sequence[tuple[float, Study]], share: float) -> Study:
    """The study with each result on a polynomial through `nodes`, of which two enclose `share`."""
    nearest = min(nodes[:2], key=lambda node: abs(node[0] - share))[1]
    solutions = {}
    for name, solution in nearest.solutions.items():
        if not all(usable(study.solutions[name]) for _, study in nodes[:2]):
            continue
        known = {at: own for at, study in nodes if usable(own := study.solutions[name])}
        terms = [
            (math.prod((share - other) / (at - other) for other in known if other != at), own)
            for at, own in known.items()
        ]
        solutions[name] = replace(
            solution,
            objective=sum(weight * own.objective for weight, own in terms),
            outcomes={n: sum(w * own.outcomes[n] for w, own in terms) for n in solution.outcomes},
        )
    return replace(nearest, solutions=solutions, uncontrolled=None)
