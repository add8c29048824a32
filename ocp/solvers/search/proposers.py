"""Further starts for the search. A proposer returns those worth a descent, the likeliest first.

Most change the best minimum. Those that take a `parent` change which rounds that minimum holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, compress, islice, zip_longest

import numpy as np

from ocp.numerics.arrays import Array
from ocp.solvers.search.descent import distance, first_steps, leads_to
from ocp.solvers.search.landscape import (
    CONTENDERS,
    NEAR,
    PROMISING,
    STIFFNESS,
    TIE,
    Landscape,
    merit,
    waves,
)
from ocp.solvers.search.rounds import MOVES, Move, Rounds
from ocp.solvers.search.schedules import Schedules
from ocp.solvers.search.shooting import Penalty, Shooting, Shot

# Of one kind of move, so many are simulated, so many of those take a few steps downhill, and so
# many are proposed.
SIMULATED, STEPPED, PROPOSED = 64, 12, 4
# Until the other rounds have adapted to a move, a budget counts by its price and little more.
SOFT = 3.0
# A small round's cost is concave, so that only a stiff penalty holds it on the budget.
STIFF = 2000.0
# The halvings by which its size is found.
BISECTIONS = 12
# The combinations of members' moves that are kept, as one member after another is considered.
COMBINATIONS = 1000

# Starts from a pool that reaches this many times the size of an unbounded control.
FAR_STARTS = 4
FAR = 10.0
# The dips in the scan of a pulse's time that are descended from.
DIPS = 3
# The controls, cheapest to lose first, that are left out.
OMISSIONS = 2
# The ways of joining two campaigns that are descended from.
JOININGS = 3
# The changes of one kind that are simulated.
MOST_CHANGES = 45
# The best minima, in turn, whose rounds are changed.
PARENTS = 4
# The starts and minima with one choice of rounds, after which it is not tried again.
TRIES = 2
# A random start is chosen among this many schedules. A descent costs a hundred simulations.
SCREENED = 20

# The logits of the constant efforts that are tried first, for one control after another.
LOGITS = np.array([7.0, 4.5, 2.2, 1.0, 0.0, -1.0, -3.0])
# The pattern search's first and last steps in a logit, and the most that it takes.
FIRST_STEP, LAST_STEP, MOST_STEPS = 1.5, 0.02, 15


def proposals(land: Landscape) -> Iterator[Shot | None]:
    """What the proposers make of the best minimum, and of the next best ones' rounds.

    The best that has proposals left gives the next, so a runner-up that comes late has its turn.
    While none has any, it yields None.
    """
    best, queues = land.minima[0], dict[bytes, Iterator[Shot]]()

    def following(parent: Shot) -> Shot | None:
        if (choice := land.rounds.choice(parent.v)) not in queues:
            asked = [] if queues else [partial(each, land) for each in PROPOSERS]
            if len(land.rounds.sizes) and (land.rounds.pulsed or not land.settled):
                asked += [partial(each, land, parent) for each in ROUND_PROPOSERS]
            queues[choice] = _in_turn(land, asked)
        return next(queues[choice], None)

    while True:
        others = [each for each in land.feasible[:PARENTS] if each is not best]
        parents = [best, *others[: PARENTS - 1]] if len(land.rounds.sizes) else [best]
        yield next(filter(None, map(following, parents)), None)


def _in_turn(land: Landscape, proposers: list[partial[list[Shot]]]) -> Iterator[Shot]:
    """Each proposer's likeliest start, and then their others. A gain may come before the last."""
    later = []
    for propose in proposers:
        starts = [] if land.overdue() else propose()
        later.append(starts[1:])
        yield from starts[:1]
    yield from filter(None, chain.from_iterable(zip_longest(*later)))


def random_start(land: Landscape, turn: int) -> Shot | None:
    """The best of the newer schedules in a small pool.

    In turn, the pool is random, varies one of the better minima, and varies the best.
    """
    schedules, minima, random = land.schedules, land.minima[:CONTENDERS], land.random
    pool = [] if turn % 3 else list(schedules.random(SCREENED))
    parent = minima[int(random.integers(len(minima))) if turn % 3 == 1 else 0]
    others = [each.v for each in minima if each is not parent]
    rounds = land.rounds
    # The share of the changes that are moves among rounds.
    moves = 0.8 * len(rounds.sizes) / max(len(parent.v), 1) * (rounds.pulsed or rounds.paced)
    while len(pool) < SCREENED:
        pool.append(parent.v)
        for _ in range(random.integers(1, 4)):
            moved = moves and random.random() < moves
            pool[-1] = (
                rounds.variation(pool[-1]) if moved else schedules.variation(pool[-1], others)
            )
    if rounds.pulsed and not len(land.grid.varying):
        pool = [v for v in pool if land.tried[rounds.choice(v)] < TRIES]
    if not (shots := land.simulated(pool, land.reopened(parent) if rounds.pulsed else None)):
        return None
    novelty = land.novelty(shots)
    return min(
        compress(shots, novelty >= np.quantile(novelty, random.uniform(0.5, 0.9))), key=merit
    )


def steady_starts(shooting: Shooting, schedules: Schedules, penalty: Penalty, work: float) -> Array:
    """The best constant effort that about so much `work` finds, and all but full effort.

    The first goes no deeper into a trough than it must, and the second holds every infection
    down. The pattern search is in each effort's logit, since what matters may be how little of a
    flow is left.
    """
    from scipy.special import expit

    axes, allowed = np.eye(len(schedules.grid.varying)), shooting.work + work

    def best_of(trials: Array) -> tuple[Shot, Array]:
        v = schedules.steady(expit(trials))
        shots = shooting.each(schedules.grid, v, [penalty] * len(v))
        k = int(np.argmin([each.merit for each in shots]))
        return shots[k], trials[k]

    logits, step = np.full(len(axes), LOGITS[0]), FIRST_STEP
    for axis in axes:
        best, logits = best_of(np.where(axis, LOGITS[:, None], logits))
    for _ in range(MOST_STEPS):
        if step < LAST_STEP or shooting.work > allowed:
            break
        trial, moved = best_of(logits + step * np.vstack([axes, -axes]))
        if trial.merit < best.merit - 1e-3 * best.size:
            best, logits = trial, moved
        else:
            step /= 3
    return np.vstack([best.v, schedules.steady(expit(np.full((1, len(axes)), LOGITS[0])))])


def far_efforts(land: Landscape) -> list[Shot]:
    """Schedules far beyond an unbounded control's size, which is the least effort that matters."""
    strategy = land.grid.strategy
    if np.isfinite(strategy.upper - strategy.lower).all():
        return []
    return land.diverse(land.simulated(Schedules(land.grid, land.random, FAR).pool()), FAR_STARTS)


def other_times(land: Landscape) -> list[Shot]:
    """The lowest dips in a scan of each pulse's time."""
    return _dips(map(land.simulated, land.schedules.retimings(land.minima[0].v)))


def _dips(scans: Iterable[list[Shot]]) -> list[Shot]:
    starts = []
    for shots in scans:
        merits = np.array([math.inf, *map(merit, shots), math.inf])
        dips = merits[1:-1] < np.minimum(merits[:-2], merits[2:])
        starts += sorted(compress(shots, dips), key=merit)[:DIPS]
    return sorted(starts, key=merit)


def omissions(land: Landscape) -> list[Shot]:
    """Where controls may share a limit, the best minimum with one left out.

    Spreading a stock and concentrating it can be optima with only a low barrier between them.
    """
    best = land.minima[0]
    if not land.shooting.problem.constrained:
        return []
    shots = _promising(land, land.schedules.omissions(best.v))
    return [each for each in shots if distance(each, best) > NEAR][:OMISSIONS]


def exchanges(land: Landscape) -> list[Shot]:
    """Where there are several optima, the best with two controls' schedules exchanged."""
    return [] if land.settled else _promising(land, land.schedules.exchanges(land.minima[0].v))


def other_waves(land: Landscape) -> list[Shot]:
    """The best minimum with no effort, or full effort, around one wave."""
    best = land.minima[0]
    return _promising(land, (v[None] for v in land.schedules.by_wave(best.v, waves(best))))


def joinings(land: Landscape) -> list[Shot]:
    """Where there are several optima, the best with two campaigns joined into one."""
    if len(land.feasible) < 2:
        return []
    pool = islice(land.schedules.joinings(land.minima[0].v), MOST_CHANGES)
    return sorted(land.simulated(pool, land.minima[0].penalty), key=merit)[:JOININGS]


def _promising(land: Landscape, groups: Iterable[Array]) -> list[Shot]:
    """The best schedule of each group, if it is not much worse than the best minimum."""
    best = land.minima[0]
    tried = (land.simulated(group, best.penalty) for group in islice(groups, MOST_CHANGES))
    shots = sorted((min(each, key=merit) for each in tried if each), key=merit)
    return [each for each in shots if each.merit < best.merit + PROMISING * best.size]


def reallocations(land: Landscape, parent: Shot) -> list[Shot]:
    """Where members share a limit, moves in any number of them at once.

    That is a knapsack problem, if the effects of different members' moves are taken to add up.
    """
    shooting = land.shooting
    members = land.rounds.by_member(parent.v, SIMULATED) if len(shooting.problem.terminal) else []
    if len(members) < 2:
        return []

    def merits(totals: Array, stiffness: float) -> Array:
        penalty = land.reopened(parent, stiffness)
        squares = np.square(shooting.multipliers(penalty, totals[:, 1:])).sum(axis=1)
        return np.asarray(totals[:, 0] + penalty.unit * squares / (2 * stiffness))

    options = [[parent, *land.simulated(each)] for each in members]

    def plans(meanwhile: float, at_last: float) -> Iterator[Array]:
        """The untried plans, best first, under these stiffnesses of the penalty."""
        totals, chosen = parent.totals[None], np.zeros((1, 0), np.intp)
        for shots in options:
            changes = np.array([each.totals for each in shots]) - parent.totals
            totals = (totals[:, None] + changes).reshape(-1, len(parent.totals))
            kept = merits(totals, meanwhile).argsort()[:COMBINATIONS]
            earlier, own = np.divmod(kept, len(shots))
            totals, chosen = totals[kept], np.column_stack([chosen[earlier], own])
        for row in chosen[merits(totals, at_last).argsort()]:
            v = parent.v + sum(own[k].v - parent.v for own, k in zip(options, row, strict=True))
            if not land.tried[land.rounds.choice(v)]:
                yield v

    # Where a round's cost hardly falls with its size, only a plan within the limit can succeed.
    within = land.simulated(islice(plans(STIFFNESS, STIFF), STEPPED), land.reopened(parent, STIFF))
    gains = sorted((each for each in within if each.merit < parent.merit), key=merit)[:1]
    return gains + _likeliest(land, parent, islice(plans(SOFT, STIFFNESS), SIMULATED), STIFFNESS, 2)


def leftovers(land: Landscape, parent: Shot) -> list[Shot]:
    """What the large rounds leave of a budget, all spent on one further round."""
    shooting, penalty = land.shooting, land.reopened(parent, STIFF)
    base, directions = land.rounds.openings(parent.v, SIMULATED // 2)
    if not (len(shooting.problem.terminal) and len(directions)):
        return []
    sizes = np.full(len(directions), 0.5)
    affordable: dict[int, Shot] = {}
    for step in 0.5 ** np.arange(2, 2 + BISECTIONS):
        shots = shooting.each(land.grid, base + sizes[:, None] * directions, [penalty] * len(sizes))
        excess = shooting.problem.terminal.excess(np.array([each.totals[1:] for each in shots]))
        met = (excess <= 0).all(axis=1)
        affordable |= {k: shots[k] for k in np.flatnonzero(met).tolist()}
        sizes += np.where(met, step, -step)
    unused = (each for k, each in affordable.items() if not directions[k] @ parent.v)
    hopeful = (each for each in unused if each.merit < parent.merit + TIE * parent.size)
    return sorted(hopeful, key=merit)[:PROPOSED]


def splits(land: Landscape, parent: Shot) -> list[Shot]:
    """A round shared between two that fall together, which pays where its cost is convex."""
    shots = land.simulated(land.rounds.splits(parent.v, SIMULATED), land.reopened(parent))
    hopeful = (each for each in shots if each.merit < parent.merit + PROMISING * parent.size)
    return sorted(hopeful, key=merit)[: PROPOSED // 2]


def revivals(land: Landscape, parent: Shot) -> list[Shot]:
    """The dates at which a small round gains most, at the prices of the parent's constraints."""
    terminal, paths = parent.multipliers
    priced = Penalty(parent.penalty.unit, SOFT, terminal, paths)
    scans = (land.simulated(each, priced) for each in land.rounds.revivals(parent.v, SIMULATED))
    return land.simulated((each.v for each in _dips(scans)), land.reopened(parent))


def transpositions(land: Landscape, parent: Shot) -> list[Shot]:
    """Other orders of the full, partial and skipped periods under a path constraint."""
    if not land.rounds.paced:
        return []
    pool = land.rounds.moved(parent.v, Rounds.transposed, SIMULATED)[:, 0]
    untried = (v for v in pool if not land.tried[land.rounds.choice(v)])
    return _likeliest(land, parent, untried, STIFFNESS, 2)


def moved(move: Move, land: Landscape, parent: Shot) -> list[Shot]:
    """The likeliest of one kind of move."""
    pairs = land.rounds.moved(parent.v, move, SIMULATED)
    pool = (v for pair in pairs if not land.tried[land.rounds.choice(pair[0])] for v in pair)
    return _likeliest(land, parent, pool, STIFFNESS if len(land.shooting.problem.paths) else SOFT)


ROUND_PROPOSERS: tuple[Callable[[Landscape, Shot], list[Shot]], ...] = (
    reallocations,
    leftovers,
    splits,
    revivals,
    transpositions,
    *(partial(moved, each) for each in MOVES),
)


def _likeliest(
    land: Landscape, parent: Shot, pool: Iterable[Array], stiffness: float, times: int = 1
) -> list[Shot]:
    """The choices of rounds that do best after a few steps, and lie beyond a barrier from the
    parent. There may be so many `times` the usual number."""
    shots = sorted(land.simulated(pool, land.reopened(parent, stiffness)), key=merit)
    choices = {land.rounds.choice(each.v): each for each in reversed(shots)}
    if not (shots := sorted(choices.values(), key=merit)[: times * STEPPED]):
        return []
    pauses = land.pauses(np.array([each.v for each in shots]))
    shots = sorted((each for each, _ in first_steps(shots, land.overdue, pauses)), key=merit)
    # A path constraint's soft penalty flatters a start, so a good one is no worse than a tie.
    worst = parent.merit + (TIE if land.rounds.paced else PROMISING) * parent.size
    hopeful = (each for each in shots if each.merit < worst)
    apart = (each.v for each in hopeful if not leads_to(each, parent))
    return land.simulated(islice(apart, times * PROPOSED), land.reopened(parent))


PROPOSERS: tuple[Callable[[Landscape], list[Shot]], ...] = (
    far_efforts,
    other_times,
    omissions,
    exchanges,
    other_waves,
    joinings,
)
