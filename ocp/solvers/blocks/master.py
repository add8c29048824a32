"""The master problem: which of each block's plans to take, within the shared limits.

    minimise  Σ cost_j w_j   subject to   Σ usage_j w_j ≤ amounts,   Σ w_j = 1 in each block

For any prices λ ≥ 0, no plan costs less than L = Σ_blocks min_j (cost_j + λ·usage_j) − λ·amounts.
A plan that takes column j costs at least L plus j's reduced cost, which is its distance from that
minimum. So only the columns with small reduced costs go to HiGHS, and the rest are accounted for.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, nonzero
from ocp.numerics.highs import milp
from ocp.system.blocks import Limit

# The cost of passing a limit by its own size, in units of the objective's.
ELASTIC = 1e4
# The size that each limit and the objective are given, so that HiGHS's absolute tolerances are
# small beside them.
SCALE = 1e4
# The columns, beyond one for each block, among which a plan is first sought, and HiGHS's nodes for
# finding the very best of those. Then it has more nodes, to reach the gap that was asked for.
CORE = 300
FIRST_NODES = 300
MOST_NODES = 50_000


@dataclass(frozen=True, eq=False)
class Mixture:
    """The optimum if a block may mix its columns.

    It passes the limits by `excess`, relatively, and `penalty` is what that counts as costing.
    """

    weights: Array
    prices: Array
    objective: float
    excess: Array
    penalty: float


@dataclass(frozen=True, eq=False)
class Choice:
    """The `weights` of the best plan found, or None, and a `bound` on every plan.

    The bound is infinite if no plan meets the limits.
    """

    weights: Array | None
    objective: float
    bound: float


@dataclass(frozen=True, eq=False)
class Master:
    """Each column is a plan of the block that `owners` gives, in rising order from 0.

    A block takes one column or, if there are `groups`, any mixture of the columns in one group.
    """

    owners: Indices
    costs: Array
    usage: Array
    limits: Sequence[Limit]
    constant: float = 0.0
    groups: Indices | None = None

    @cached_property
    def firsts(self) -> Indices:
        """Each block's first column."""
        return np.flatnonzero(np.diff(self.owners, prepend=-1))

    @cached_property
    def amounts(self) -> Array:
        return np.array([each.amount for each in self.limits])

    @cached_property
    def exact(self) -> Mask:
        return np.array([each.exact for each in self.limits], bool)

    @cached_property
    def size(self) -> float:
        """The size of the objective."""
        return float(np.abs(np.minimum.reduceat(self.costs, self.firsts)).sum()) or self._spread

    @cached_property
    def _spread(self) -> float:
        return float(np.maximum.reduceat(np.abs(self.costs), self.firsts).sum()) or 1.0

    @cached_property
    def sizes(self) -> Array:
        """The size of each limit."""
        most = np.maximum.reduceat(np.abs(self.usage), self.firsts).sum(axis=0)
        return nonzero(np.where(self.amounts != 0, np.abs(self.amounts), most))

    def only(self, columns: Mask | Indices) -> Master:
        """The problem with these columns, of which each block must have one."""
        groups = None if self.groups is None else self.groups[columns]
        chosen = {k: getattr(self, k)[columns] for k in ("owners", "costs", "usage")}
        return replace(self, **chosen, groups=groups)

    def reduced(self, prices: Array) -> tuple[Array, float]:
        """Each column's reduced cost at these prices, and the bound L that they give."""
        priced = self.costs + self.usage @ prices
        least = np.minimum.reduceat(priced, self.firsts)
        return priced - least[self.owners], self.constant + least.sum() - prices @ self.amounts

    def cheapest(self, prices: Array) -> Indices:
        """Each block's best column at these prices."""
        best = np.flatnonzero(self.reduced(prices)[0] == 0)
        return best[np.flatnonzero(np.diff(self.owners[best], prepend=-1))]

    def mixture(self) -> Mixture:
        """The linear relaxation. Columns join it for as long as its prices favour new ones."""
        chosen = np.full(len(self.costs), len(self.costs) <= 2 * len(self.firsts) + 10 * CORE)
        prices, unit = np.zeros(len(self.limits)), self._spread / self.sizes
        for factor in (0.0, 0.01, 0.1, 1.0, ELASTIC):
            chosen[self.cheapest(factor * unit)] = True
        while True:
            weights, prices, excess = self.only(chosen)._relaxed()
            if chosen[best := self.cheapest(prices)].all():
                break
            chosen[best] = True
        whole = np.zeros(len(self.costs))
        whole[chosen], penalty = weights, float(np.abs(prices) @ (excess * self.sizes))
        return Mixture(whole, prices, float(self.constant + self.costs @ whole), excess, penalty)

    def choice(self, gap: float, seconds: float = math.inf, nodes: int = MOST_NODES) -> Choice:
        """The best plan that is found before the bound is within `gap` of it, relatively."""
        reduced, lowest = self.reduced(self.mixture().prices)
        # A constant in the objective makes no gap easier to reach.
        gap *= min(1.0, abs(lowest - self.constant) / (abs(lowest) or 1.0))
        ranked, count = np.sort(reduced), len(self.firsts) + CORE
        best, first = Choice(None, math.inf, lowest), True
        while True:
            core = reduced <= ranked[min(count, len(ranked)) - 1]
            limits = (0.0, FIRST_NODES) if first else (gap, nodes)
            weights, objective, bound = self.only(core)._whole(*limits, seconds)
            beyond = lowest + reduced[~core].min(initial=math.inf)
            best = replace(best, bound=max(best.bound, min(bound, beyond)))
            if weights is not None and objective < best.objective:
                best = Choice(np.zeros(len(reduced)), objective, best.bound)
                assert best.weights is not None
                best.weights[core] = weights
            closed = best.objective - best.bound <= gap * abs(best.objective) < math.inf
            if (
                closed
                or best.bound == math.inf
                or not (first or beyond < min(bound, best.objective))
            ):
                return best
            # No column beyond these is in a plan that is better by the gap.
            room = best.objective - lowest - 0.9 * gap * abs(best.objective)
            wanted = ranked.searchsorted(room, "right") if best.weights is not None else 4 * count
            count, first = max(int(wanted), count + 1), False

    def meets_limits(self, columns: Indices) -> bool:
        """Whether the plan of these columns keeps to the limits, but for rounding."""
        over = (self.usage[columns].sum(axis=0) - self.amounts) / self.sizes
        return bool((np.where(self.exact, np.abs(over), over) <= 1e-10).all())

    def is_feasible(self, limits: Sequence[int], whole: bool) -> bool:
        """Whether a mixture or, if `whole`, a plan may meet these limits."""
        own = replace(self, usage=self.usage[:, limits], limits=[self.limits[k] for k in limits])
        if whole:
            return replace(own, costs=0 * own.costs).choice(0.0).bound < math.inf
        return bool(replace(own, costs=0 * own.costs).mixture().excess.max(initial=0.0) < 1e-9)

    def conflict(self) -> list[int]:
        """Limits that cannot be met together, though any fewer of them can."""
        kept = list(range(len(self.limits)))
        whole = self.is_feasible(kept, False)
        for k in reversed(range(len(self.limits))):
            if not self.is_feasible(fewer := [each for each in kept if each != k], whole):
                kept = fewer
        return kept

    def _rows(self) -> tuple[Any, Array]:
        """The matrix that adds up each block's weights, and the scaled usage by limit."""
        from scipy.sparse import csr_array

        count = len(self.costs)
        sums = csr_array((np.ones(count), (self.owners, np.arange(count))))
        return sums, (SCALE * self.usage / self.sizes).T

    def _relaxed(self) -> tuple[Array, Array, Array]:
        """The weights, the prices and the excess of the relaxation, in which limits are elastic."""
        from scipy.optimize import linprog
        from scipy.sparse import csr_array, hstack

        (sums, usage), count, unit = self._rows(), len(self.limits), self._spread / SCALE
        signs = np.vstack([np.eye(count), -np.eye(count)[self.exact]])
        solved = linprog(
            np.append(self.costs / unit, np.full(count, ELASTIC)),
            A_ub=np.hstack([signs @ usage, -np.abs(signs)]),
            b_ub=signs @ (SCALE * self.amounts / self.sizes),
            A_eq=hstack([sums, csr_array((sums.shape[0], count))]),
            b_eq=np.ones(sums.shape[0]),
        )
        weights, excess = np.split(solved.x, [len(self.costs)])
        prices = np.maximum(-solved.ineqlin.marginals, 0.0) @ signs * self._spread / self.sizes
        return weights, prices, excess / SCALE

    def _whole(self, gap: float, nodes: int, seconds: float) -> tuple[Array | None, float, float]:
        """HiGHS's weights, their objective, and its bound."""
        from scipy.optimize import LinearConstraint
        from scipy.sparse import block_array, csr_array, eye_array

        (sums, usage), count, unit = self._rows(), len(self.costs), self.size / SCALE
        labels = np.zeros(0) if self.groups is None else self.groups
        groups = np.unique(labels, return_inverse=True)[1]
        extra = int(groups.max(initial=-1)) + 1
        within = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (extra, count))
        # The last variable is 1, and carries the constant, to which the gap is relative too.
        matrix = block_array(
            [
                [sums, None, None],
                [csr_array(usage), None, None],
                [within, -eye_array(extra), None],
                [None, None, eye_array(1)],
            ]
        )
        upper = np.concatenate(
            [np.ones(sums.shape[0]), SCALE * self.amounts / self.sizes, np.zeros(extra), [1.0]]
        )
        lower = upper.copy()
        lower[sums.shape[0] + np.flatnonzero(~self.exact)] = -np.inf
        options = {"mip_rel_gap": 0.9 * gap, "node_limit": nodes, "time_limit": max(seconds, 1.0)}
        solved = milp(
            np.concatenate([self.costs, np.zeros(extra), [self.constant]]) / unit,
            constraints=LinearConstraint(matrix, lower, upper),
            integrality=np.concatenate([np.full(count, not extra), np.ones(extra), [0]]),
            bounds=(0, 1),
            options=options,
        )
        if solved.x is None:
            return None, math.inf, math.inf if solved.status == 2 else -math.inf
        weights = np.maximum(solved.x[:count], 0.0) if extra else np.rint(solved.x[:count])
        objective = float(self.constant + self.costs @ weights)
        return weights, objective, min(solved.mip_dual_bound * unit, objective)
