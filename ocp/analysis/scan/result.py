"""The result of a scan, and the rules by which a study makes its choice."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from ocp.analysis.ranges import Range
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis, StrategyResult, settled
from ocp.common.provenance import versions
from ocp.model.model import Model
from ocp.problem.answer import usable

# A strategy's name, or the names on the frontier. None, or no names, if nothing is feasible.
Choice: TypeAlias = str | tuple[str, ...] | None
Rule: TypeAlias = Callable[[Study], Choice]


def decided(study: Study) -> bool:
    """Whether no strategy is missing from the comparison, except as infeasible."""
    return all(usable(each) or each.status == "infeasible" for each in study.solutions.values())


def chosen(study: Study) -> str | None:
    """The recommended strategy, or with no willingness to pay that of best objective."""
    return study.recommended if study.basis and study.basis.wtp is not None else study.best


def frontier(study: Study) -> tuple[str, ...]:
    return study.frontier


@dataclass(frozen=True, eq=False)
class ScanPoint:
    """The study at some `values`. Its solutions have their numbers, but no trajectories."""

    values: Mapping[str, float]
    study: Study = field(repr=False)

    @property
    def strategies(self) -> tuple[StrategyResult, ...]:
        return self.study.strategies

    @property
    def frontier(self) -> tuple[str, ...]:
        return self.study.frontier

    @property
    def recommended(self) -> str | None:
        return self.study.recommended

    @property
    def best(self) -> str | None:
        return self.study.best

    @property
    def decided(self) -> bool:
        """Whether each strategy was solved or found infeasible. If not, the choice is unknown."""
        return decided(self.study)


@dataclass(frozen=True)
class Change:
    """As `name` rises through `value`, the choice goes from `before` to `after`.

    `low` and `high` are the solved points on either side, and `located` says that they are within
    0.1% of each other. `values` has the other name of a map too.
    """

    name: str
    value: float
    before: Choice
    after: Choice
    low: float
    high: float
    located: bool
    values: Mapping[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanData:
    """The result of `scan`: the `points` of the grid, and those `added` to locate the changes.

    `changes` are those of the recommended strategy, or with no willingness to pay of the strategy
    of best objective. `frontier_changes` is None unless they were sought.
    """

    model: Model = field(repr=False)
    ranges: tuple[Range, ...]
    basis: Basis | None
    points: tuple[ScanPoint, ...] = field(repr=False)
    added: tuple[ScanPoint, ...] = field(repr=False)
    changes: tuple[Change, ...]
    frontier_changes: tuple[Change, ...] | None = field(repr=False)
    tol: float
    seconds: float
    versions: Mapping[str, str] = field(default_factory=versions, repr=False)
    resumed: int = field(repr=False)
    checkpoint: Path | None = field(repr=False)

    @property
    def solved(self) -> list[ScanPoint]:
        """The points of the grid and those added, in rising order."""
        return sorted((*self.points, *self.added), key=lambda each: tuple(each.values.values()))

    @property
    def verified(self) -> bool:
        """Whether each solve is optimal or infeasible, some optimal, and each change located."""
        statuses = (s.status for each in self.solved for s in each.study.solutions.values())
        changes = (*self.changes, *(self.frontier_changes or ()))
        return settled(statuses) and all(each.located for each in changes)
