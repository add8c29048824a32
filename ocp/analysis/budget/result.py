"""The result of a budget analysis."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis, settled
from ocp.model.model import Model
from ocp.results.solution import Solution


@dataclass(frozen=True)
class BudgetPoint:
    """The best that one budget can buy. Unless the status is optimal, the numbers are NaN.

    `cost` is what is spent, `burden` the outcome that it leaves (or reaches, for a gain), and
    `averted` the effect against no control. `shadow_price` is the change of `burden` for each unit
    added to the budget, and `icer` the marginal cost of a unit of effect, with the absolute error
    `icer_error`. `limits` are the model's own constraints that bind there too.
    """

    budget: float
    solution: Solution = field(repr=False)
    cost: float = math.nan
    burden: float = math.nan
    averted: float = math.nan
    binding: bool = False
    shadow_price: float = math.nan
    icer: float = math.nan
    icer_error: float = math.nan
    limits: tuple[str, ...] = ()

    @property
    def status(self) -> str:
        return self.solution.status


@dataclass(frozen=True)
class Shortfall:
    """A strategy against the `best` burden that its cost could buy. `forgone` is the difference.

    `status` is that of the budget's solve: unless it is optimal, those two are NaN.
    """

    name: str
    cost: float
    burden: float
    averted: float
    status: str
    best: float
    forgone: float


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetData:
    """The result of `budget`: the `budgets` in rising order, and the `strategies` by cost."""

    study: Study = field(repr=False)
    basis: Basis
    budgets: tuple[BudgetPoint, ...] = field(repr=False)
    strategies: tuple[Shortfall, ...] = field(repr=False)
    seconds: float

    @property
    def model(self) -> Model:
        return self.study.model

    @property
    def verified(self) -> bool:
        """Whether each budget and strategy is optimal or infeasible, and some of each optimal."""
        return self.study.verified and settled(each.status for each in self.budgets)
