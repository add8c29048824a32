"""Solving the grid, and then the points that locate each change."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Sequence
from itertools import product

from ocp.analysis.ranges import Range, Vary, read_ranges
from ocp.analysis.ranking.result import choose_basis, has_free_horizon, one_period
from ocp.analysis.ranking.solving import strategies_of
from ocp.analysis.scan.locating import Line
from ocp.analysis.scan.present import Scan
from ocp.analysis.scan.result import Change, Rule, ScanPoint, chosen, frontier
from ocp.analysis.scan.studies import Place, Studies, model_at
from ocp.common.arguments import as_count
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.model.loading import ModelLike, as_model
from ocp.parallel.cluster import runner_for
from ocp.parallel.runner import Progress
from ocp.solvers.settings import Settings

# For one range and for two: the points along each by default, and at most.
POINTS = {1: 9, 2: 5}
MOST_POINTS = {1: 1000, 2: 100}


def scan(
    model: ModelLike,
    vary: Vary,
    *,
    points: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    tol: float = 1e-8,
    cost: str | None = None,
    burden: str | None = None,
    gain: str | None = None,
    wtp: float | None = None,
    progress: Progress | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> Scan:
    """The study over one or two ranges, with each change of choice located to 0.1%.

    `vary` is "a1=50:5000:log", a list of such texts, or {"a1": (50, 5000, "log")}. The grid has
    `points` values along each range. `progress(done, total)` counts studies, and its total grows as
    changes are sought. `scheduler` and `checkpoint` are as in `uncertainty`, and the rest as in
    `run`. Failures are reported, not raised.
    """
    model = as_model(model)
    ranges = read_ranges(model, vary)
    points = POINTS[len(ranges)] if points is None else points
    count = as_count("points", points, 2, MOST_POINTS[len(ranges)])
    settings = Settings(tol=tol, starts=starts, seed=seed, time_limit=time_limit)
    basis = choose_basis(model, cost, burden, gain, wtp)
    strategies_of(model)  # too many are refused before any work
    grids = [_grid(each, count) for each in ranges]
    for place in product(
        *grids
    ):  # a point at which the model is refused is reported before any work
        model_at(model, ranges, place)
    if has_free_horizon(first := model_at(model, ranges, tuple(each.low for each in ranges))):
        if wtp is not None:
            raise model.error(
                "horizon", f"--wtp has no ranking to choose from: {one_period(first)}"
            )
        basis = None
    with runner_for(jobs, scheduler) as runner:
        return scan_grid(
            Studies(model, ranges, basis, settings, runner, checkpoint, progress), grids
        )


def scan_grid(studies: Studies, grids: Sequence[Sequence[float]]) -> Scan:
    """The scan over these values of each range, and over the points that locate its changes."""
    started, ranges, basis = time.perf_counter(), tuple(studies.ranges), studies.basis
    # The frontier changes far more often than the choice, and a map could not show where.
    rules: list[Rule] = [
        chosen,
        *[frontier] * bool(basis and basis.wtp is None and len(grids) == 1),
    ]
    places = grid = list(product(*grids))
    lines = [
        Line(span, axis, place, studies.found, len(values) - 1, dict.fromkeys(values, 0))
        for axis, (span, values) in enumerate(zip(ranges, grids, strict=True))
        for place in grid
        if place[axis] == span.low
    ]
    while places:
        studies.solve(places)
        studies.exchange([pair for line in lines for pair in line.neighbours()])
        places = [place for line in lines for place in _next_places(line, rules)]
    if studies.progress:
        studies.progress(len(studies.found), len(studies.found))

    def at(places: Iterable[Place]) -> tuple[ScanPoint, ...]:
        return tuple(ScanPoint(_named(ranges, each), studies.found[each]) for each in places)

    return Scan(
        model=studies.model,
        ranges=ranges,
        basis=basis,
        points=at(grid),
        added=at(sorted(studies.found.keys() - grid)),
        changes=_changes(ranges, lines, chosen),
        frontier_changes=_changes(ranges, lines, frontier) if frontier in rules else None,
        tol=studies.settings.tol,
        seconds=time.perf_counter() - started,
        resumed=studies.resumed,
        checkpoint=studies.checkpoint.path,
    )


def _grid(span: Range, count: int) -> tuple[float, ...]:
    values = span.grid(count)
    if len(set(map(span.share, values))) < count:
        raise InputError(
            f"--vary {span.name}: the range is too narrow for {count} points. Widen it."
        )
    return values


def _next_places(line: Line, rules: Sequence[Rule]) -> list[Place]:
    """At most one new point between any two. The first rule's changes are sought first."""
    values: dict[float, float] = {}
    for rule in rules:
        for bracket in line.brackets(rule):
            if bracket.low not in values and (value := line.next_value(bracket, rule)) is not None:
                values[bracket.low] = value
    return [line.add(value) for value in values.values()]


def _changes(ranges: Sequence[Range], lines: Sequence[Line], rule: Rule) -> tuple[Change, ...]:
    return tuple(
        Change(
            line.span.name,
            (value := line.estimate(each, rule)),
            each.before,
            each.after,
            each.low,
            each.high,
            line.located(each),
            _named(ranges, line.place(value)),
        )
        for line in lines
        for each in line.brackets(rule)
        if each.before != each.after
    )


def _named(ranges: Sequence[Range], place: Place) -> FrozenMap[float]:
    return FrozenMap(zip((each.name for each in ranges), place, strict=True))
