"""Which of the many plans near one are worth simulating.

Each change of one variable is simulated. Two changes together have the sum of their effects and,
in the objective, a product term, which comes from the change in the gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.highs import milp
from ocp.solvers.discrete.choices import Choices
from ocp.solvers.search.shooting import Shot

# Breaking a constraint by its own size counts as so many times the objective.
BREACH = 1e3
# Stands for the totals of a schedule that diverges, so that differences stay finite.
DIVERGED = 1e9
# Plans that are simulated at once, which bounds the memory that their steps take.
BATCH = 128
# The most numbers in the table of pairs of moves.
PAIR_ENTRIES = 200_000
# The nodes after which HiGHS gives its best combination so far.
NODES = 20


def cost(totals: Array) -> Array:
    """One number for each row of totals: an objective, and then each limit's excess."""
    return np.asarray(totals[..., 0] + BREACH * np.maximum(totals[..., 1:], 0).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The totals of the plans near `plan`, to second order.

    `effects` has the change in the totals for each variable and place, and `products` the second
    derivatives of the objective in different variables. `singles` are the plans that gave them.
    """

    choices: Choices
    plan: Indices
    totals: Array
    singles: Indices
    effects: Array
    products: Array

    @classmethod
    def of(
        cls,
        choices: Choices,
        plan: Indices,
        simulate: Callable[[Indices], tuple[list[Shot], Array]],
        unit: float,
    ) -> Neighbourhood:
        """`simulate` gives each plan's shot and totals, whose objective is in this `unit`."""
        variables, places = choices.singles(plan)
        singles = np.tile(plan, (len(variables), 1))
        singles[np.arange(len(variables)), variables] = places
        steps = choices.levels[variables, places] - choices.measured(plan)[variables]
        # One step for each variable gives its products: up if it can, and else down.
        beside = places - plan[variables] == np.where(plan + 1 < choices.counts, 1, -1)[variables]
        (own,), (totals,) = simulate(plan[None])
        effects = np.zeros((*choices.levels.shape, len(totals)))
        products = np.zeros((len(plan), len(plan)))
        for rows in np.split(np.arange(len(singles)), range(BATCH, len(singles), BATCH)):
            shots, reached = simulate(singles[rows])
            effects[variables[rows], places[rows]] = reached - totals
            sound = {k: s for k, s in zip(rows, shots, strict=True) if beside[k] and s.steps}
            if own.steps and sound:
                slopes = own.shooting.gradients([own, *sound.values()])[0][:, choices.variables]
                rows = np.array(list(sound))
                products[variables[rows]] = (slopes[1:] - slopes[0]) / (unit * steps[rows, None])
        np.fill_diagonal(products, 0.0)
        for i in np.flatnonzero(choices.counts > np.bincount(variables, None, len(plan)) + 1):
            known, levels = np.sort([plan[i], *places[variables == i]]), choices.levels[i]
            effects[i] = np.transpose(
                [np.interp(levels, levels[known], e) for e in effects[i, known].T]
            )
        return cls(choices, plan, totals, singles, effects, (products + products.T) / 2)

    def changes(self, plans: Indices) -> Array:
        """The predicted change in each plan's totals."""
        steps, (rows, variables) = self._steps(plans), np.nonzero(plans != self.plan)
        changes = np.zeros((len(plans), len(self.totals)))
        np.add.at(changes, rows, self.effects[variables, plans[rows, variables]])
        changes[:, 0] += (steps @ self.products * steps).sum(axis=1) / 2
        return changes

    def _steps(self, plans: Indices) -> Array:
        return self.choices.measured(plans) - self.choices.measured(self.plan)

    def _with_switches(self, plans: Indices, changes: Array) -> tuple[Array, Array]:
        """The totals and their `changes`, with each limit on switches as one more constraint, and
        without the constraints that no few of these plans' changes could break."""
        own = self.choices.surplus(self.plan[None])
        totals = np.append(self.totals, own)
        changes = np.hstack([changes, self.choices.surplus(plans) - own])
        live = totals + 4 * changes.max(axis=0, initial=0.0) > 0
        live[0] = True
        return totals[live], changes[:, live]

    def pairs(
        self, plans: Indices, changes: Array, count: int, random: np.random.Generator
    ) -> Indices:
        """The `count` best plans that join the changes of two of `plans`."""
        totals, changes = self._with_switches(plans, changes)
        kept = random.permutation(len(plans))[: int((PAIR_ENTRIES / len(totals)) ** 0.5)]
        plans, changes = plans[kept], changes[kept]
        steps, touched = self._steps(plans), (plans != self.plan).astype(float)
        costs = cost(totals + changes[:, None] + changes) + steps @ self.products @ steps.T
        first, second = np.nonzero(np.triu(touched @ touched.T == 0))
        costs = costs[first, second]
        best = costs.argpartition(count)[:count] if len(costs) > count else np.arange(len(costs))
        best = best[costs[best].argsort(kind="stable")]
        return np.asarray(plans[first[best]] + plans[second[best]] - self.plan)

    def combination(self, plans: Indices, changes: Array, most: int) -> Indices:
        """The best plan that joins the changes of at `most` so many of `plans`, if they add up.

        Under a budget that is a knapsack problem. There is no row if no limit is near.
        """
        from scipy import sparse
        from scipy.optimize import LinearConstraint

        totals, changes = self._with_switches(plans, changes)
        sound = np.abs(changes).max(axis=1, initial=0.0) < DIVERGED / 2
        plans, changes, limits = plans[sound], changes[sound], len(totals) - 1
        if not (limits and len(plans)) or np.abs(totals).max() > DIVERGED / 2:
            return np.asarray(plans[:0])
        once = np.vstack([(plans != self.plan).T, np.ones(len(plans))])
        rows = sparse.bmat(
            [[changes[:, 1:].T, -sparse.eye(limits)], [sparse.csr_matrix(once), None]]
        )
        whole = np.arange(len(plans) + limits) < len(plans)
        result = milp(
            np.append(changes[:, 0], np.full(limits, BREACH)),
            constraints=LinearConstraint(rows, ub=[*-totals[1:], *np.ones(len(self.plan)), most]),
            integrality=whole,
            options={"node_limit": NODES},
        )
        if result.x is None:
            return np.asarray(plans[:0])
        return np.asarray(self.plan + (plans[result.x[whole] > 0.5] - self.plan).sum(axis=0))[None]
