"""What a set of samples says: intervals, partial rank correlations and the choice of strategy."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ocp.analysis.icer.increments import CostEffect
from ocp.analysis.icer.present import Ranking
from ocp.analysis.icer.ranking import rank
from ocp.analysis.icer.result import Rank
from ocp.analysis.uncertainty.information import Information
from ocp.common.frozen import FrozenMap
from ocp.numerics.arrays import Array
from ocp.numerics.batches import triangle

# With fewer samples, less than one of them lies in each 2.5% tail.
LEAST_FOR_PERCENTILES = 40
# Thresholds on a curve, which spans the samples' ICERs but for this share at each end.
THRESHOLDS = 80
OUTLYING = 0.01
# Ranks are a whole number apart, so a residual below this is rounding.
EXPLAINED = 1e-6
R0_ERROR = 1e-7  # relative: no more than is left in the disease-free state


@dataclass(frozen=True)
class Interval:
    """A quantity over the `count` samples that have it.

    `low` to `high` holds the middle 95% or, below LEAST_FOR_PERCENTILES samples, all of them.
    One sample has no spread, so they are NaN, as `sd` is.
    """

    count: int
    mean: float = math.nan
    sd: float = math.nan
    low: float = math.nan
    median: float = math.nan
    high: float = math.nan


@dataclass(frozen=True)
class Correlation:
    """A partial rank correlation, and the chance of one as large where there is no effect."""

    coefficient: float = math.nan
    p_value: float = math.nan


@dataclass(frozen=True, kw_only=True)
class R0Spread(Interval):
    """R0 over the samples that have one. `above_one` is a share of those."""

    nominal: float
    above_one: float
    prcc: Mapping[str, Correlation]


@dataclass(frozen=True)
class Acceptability:
    """At one willingness to pay, the share of samples in which each strategy is the best.

    `best` has the greatest expected net benefit, and `evpi` is the net benefit that knowing the
    values before choosing would add. They are None and NaN if no strategy is always feasible.
    `evppi` is what knowing each value alone would add. It is found at one threshold only.
    """

    threshold: float
    probability: Mapping[str, float]
    evpi: float
    best: str | None
    evppi: Mapping[str, Information] = field(default_factory=FrozenMap)


def interval(values: ArrayLike) -> Interval:
    known = np.asarray(values, dtype=float)
    known = known[np.isfinite(known)]
    if not len(known):
        return Interval(0)
    mean = float(known.mean())
    if len(known) == 1:
        return Interval(1, mean, median=mean)
    return Interval(len(known), mean, float(known.std(ddof=1)), *spread_of(known).tolist())


def spread_of(values: Array) -> Array:
    """The low end, the median and the high end of the samples, which are the rows of `values`."""
    tail = 0.025 if len(values) >= LEAST_FOR_PERCENTILES else 0.0
    return np.quantile(values, [tail, 0.5, 1 - tail], axis=0)


def partial_rank_correlations(
    inputs: Mapping[str, Array], output: Array, errors: ArrayLike = 0.0
) -> dict[str, Correlation]:
    """The correlation of each input's ranks with the output's, once the other inputs' are fitted.

    It is NaN where there are too few samples, the input is constant, or the output varies by no
    more than its `errors`.
    """
    from scipy import stats

    correlations = dict.fromkeys(inputs, Correlation())
    known, columns = np.isfinite(output), np.column_stack(list(inputs.values()))
    # A row of a table that was drawn again is no further evidence.
    if all(len(np.unique(each)) < len(each) for each in columns.T):
        known &= np.isin(np.arange(len(output)), np.unique(columns, axis=0, return_index=True)[1])
    varied = [name for name, x in inputs.items() if known.any() and np.ptp(x[known]) > 0]
    freedom, errors = int(known.sum()) - len(varied) - 1, np.broadcast_to(errors, output.shape)
    output, errors = output[known], errors[known]
    if freedom < 1 or (output - errors).max() <= (output + errors).min():
        return correlations
    ranks = stats.rankdata([*(inputs[name][known] for name in varied), output], axis=1).T
    reduced = triangle(ranks - ranks.mean(axis=0))  # a few rows serve for every regression
    for k, name in enumerate(varied):
        others, pair = np.delete(reduced, [k, -1], axis=1), reduced[:, [k, -1]]
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        x, y = np.linalg.norm(residuals, axis=0) / math.sqrt(len(ranks))
        if x < EXPLAINED:
            continue
        covariance = residuals.prod(axis=1).sum() / len(ranks)
        r = 0.0 if y < EXPLAINED else float(np.clip(covariance / (x * y), -1, 1))
        t = abs(r) * math.sqrt(freedom / (1 - r * r)) if abs(r) < 1 else math.inf
        correlations[name] = Correlation(r, float(2 * stats.t.sf(t, freedom)))
    return correlations


def r0_spread(
    inputs: Mapping[str, Array], numbers: Array, nominal: float | None
) -> R0Spread | None:
    """The statistics of R0's samples, which are NaN where there is none. None if all are."""
    if not (spread := interval(numbers)).count:
        return None
    return R0Spread(
        **vars(spread),
        nominal=math.nan if nominal is None else nominal,
        above_one=int((numbers > 1).sum()) / spread.count,
        prcc=FrozenMap(partial_rank_correlations(inputs, numbers, R0_ERROR * spread.median)),
    )


def outcome_keys(outcomes: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """What each outcome is called in a table, beside other things whose names are `taken`."""
    return {name: f"outcome_{name}" if name in taken else name for name in outcomes}


def expected_ranking(
    samples: Sequence[Mapping[str, CostEffect]], wtp: float | None
) -> Ranking | None:
    """The ranking, on mean cost and mean effect, of the strategies that every sample allows.

    The error of each ICER includes its standard error over the samples.
    """

    def mean(name: str) -> CostEffect:
        fields = ("cost", "effect", "cost_error", "effect_error")
        cost, effect, *errors = (
            math.fsum(getattr(points[name], f) for points in samples) / len(samples) for f in fields
        )
        point = replace(samples[0][name], cost=cost, effect=effect)
        return replace(point, cost_error=errors[0], effect_error=errors[1])

    names = [name for name in samples[0] if all(name in points for points in samples)]
    if not names:
        return None
    ranking = rank(map(mean, names), wtp=wtp)
    return replace(
        ranking, strategies=tuple(_sampled(each, samples) for each in ranking.strategies)
    )


def _sampled(place: Rank, samples: Sequence[Mapping[str, CostEffect]]) -> Rank:
    """`place`, with the standard error of its ICER, a ratio of means, added to its error."""
    if place.icer is None or place.incremental_effect is None:
        return place
    pairs = ((each[place.name], each[place.against[0]]) for each in samples)
    net = [place.icer * (b.effect - a.effect) - (b.cost - a.cost) for b, a in pairs]
    if len(net) == 1:
        return replace(place, icer_error=place.icer)
    se = float(np.std(net, ddof=1)) / math.sqrt(len(net)) / place.incremental_effect
    return replace(place, icer_error=place.icer_error + se)


def acceptability(
    samples: Sequence[Mapping[str, CostEffect]], names: Sequence[str], wtp: float | None = None
) -> tuple[Acceptability, ...]:
    """The acceptability curves. Each sample holds the strategies that are feasible in it.

    Each sample is ranked as a study is, so of tied strategies the one with fewer controls wins.
    """
    frontiers = [_frontier(rank(points.values())) for points in samples]
    expected = expected_ranking(samples, None)
    frontier, steps = _frontier(expected) if expected else ((), [])
    thresholds = _thresholds([icer for _, icers in frontiers for icer in icers], steps, wtp)
    curves = []
    for threshold in thresholds:
        winners = [_choice(*each, threshold) for each in frontiers]
        shares = FrozenMap({name: winners.count(name) / len(samples) for name in names})
        best, evpi = _choice(frontier, steps, threshold) if frontier else None, math.nan
        if best is not None:
            pairs = ((points[w], points[best]) for points, w in zip(samples, winners, strict=True))
            losses = (threshold * (a.effect - b.effect) - (a.cost - b.cost) for a, b in pairs)
            evpi = max(0.0, math.fsum(losses) / len(samples))
        curves.append(Acceptability(threshold, shares, evpi, best))
    return tuple(curves)


def _frontier(ranking: Ranking) -> tuple[tuple[str, ...], list[float]]:
    return ranking.frontier, [ranking[name].icer or 0.0 for name in ranking.frontier[1:]]


def _choice(frontier: Sequence[str], icers: Sequence[float], threshold: float) -> str:
    return frontier[sum(icer <= threshold for icer in icers)]


def _thresholds(icers: list[float], steps: list[float], wtp: float | None) -> list[float]:
    """Zero, a logarithmic grid, and the `steps` of the expected frontier, where EVPI peaks."""
    low, high = np.quantile(icers or [1.0], [OUTLYING, 1 - OUTLYING])
    grid = np.geomspace(min([low, *steps]) / 2, max([high, *steps]) * 2, THRESHOLDS)
    rounded = (float(f"{each:.3g}") for each in grid)
    return sorted({0.0, *rounded, *steps, *([] if wtp is None else [float(wtp)])})
