"""A ranking, and each strategy's place in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

from ocp.analysis.icer.increments import CostEffect, Elimination, eliminations
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import Sources

Dominance: TypeAlias = Literal["frontier", "dominated", "extendedly_dominated", "tied"]
MOST_ELIMINATED = 256  # strategies; the rounds grow as the square of their number


@dataclass(frozen=True)
class Rank:
    """A strategy's place. `icer` is None off the frontier and for its first row.

    `against` names what decided it: the comparator of the ICER, the strategy that dominates, the
    two whose mixture does, or the one that stands for the tie. The increments are the two
    parts of the ICER. `acer`, the average ratio, is against doing nothing. The ratios' errors
    are absolute.
    """

    name: str
    cost: float
    effect: float
    dominance: Dominance
    icer: float | None
    against: tuple[str, ...]
    net_benefit: float | None
    incremental_cost: float | None
    incremental_effect: float | None
    acer: float | None
    icer_error: float = 0.0
    acer_error: float = 0.0


@dataclass(frozen=True)
class Source:
    """A column that was read: its number from 1, its heading, and what it was multiplied by."""

    number: int
    heading: str
    scale: float


@dataclass(frozen=True)
class Misprint:
    """A table's own ICER that rounding cannot explain. `computed` is that `against` another row.

    It is None, as is `against`, for a strategy that has no ICER.
    """

    name: str
    printed: float
    computed: float | None
    against: str | None


@dataclass(frozen=True)
class RankingData:
    """`strategies` in the order given, and the names on the `frontier` from the cheapest up.

    The ranking of a file also has the `columns` that were read, and warnings in `notes`.
    `misprints` is None unless the file has ICERs of its own.
    """

    strategies: tuple[Rank, ...]
    frontier: tuple[str, ...]
    wtp: float | None
    recommended: str | None
    columns: Mapping[str, Source] = field(default_factory=FrozenMap)
    notes: tuple[str, ...] = ()
    misprints: tuple[Misprint, ...] | None = None
    _points: tuple[CostEffect, ...] = field(default=(), compare=False, repr=False)
    _sources: Sources = field(default_factory=Sources, compare=False, repr=False)

    def __getitem__(self, name: str) -> Rank:
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, Rank]:
        return {each.name: each for each in self.strategies}

    @cached_property
    def eliminations(self) -> tuple[Elimination, ...]:
        """The rounds of ICER elimination, or none if there are more than 256 strategies."""
        if len(self._points) > MOST_ELIMINATED:
            return ()
        return tuple(eliminations(self._points, set(self.frontier)))

    def by_cost(self) -> list[Rank]:
        return sorted(self.strategies, key=lambda each: (each.cost, -each.effect))

    def _rows(self) -> list[tuple[str, float, float]]:
        return [(each.name, each.cost, each.effect) for each in self.strategies]
