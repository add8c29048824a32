"""The best plan of a small programme, by simulating every plan. It shares no code with ocp."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Steps of the classical Runge-Kutta method in a day: for every plan, and for those near the best.
ROUGH, FINE = 0.5, 8
# The rough steps' relative error is below this.
DOUBT = 2e-3


@dataclass(frozen=True)
class Lever:
    """One control in one district or, if `district` is None, in all.

    `kind` is "tier", held for each period; "mda" or "jab", a pulse at the start of each; or
    "clinic", constant. `price` is for each unit of it, and for a tier for each day too.
    """

    kind: str
    district: int | None
    values: tuple[float, ...]
    price: float
    max_switches: int | None = None
    min_periods: int = 1

    @property
    def name(self) -> str:
        return self.kind if self.district is None else f"{self.kind}_d{self.district}"

    def rows(self, periods: int) -> Array:
        """Every allowed row of a value for each period."""
        if self.kind == "clinic":
            return np.array([[value] * periods for value in self.values])
        return np.array([row for row in product(self.values, repeat=periods) if self.allows(row)])

    def allows(self, row: tuple[float, ...]) -> bool:
        switches = np.flatnonzero(np.diff([0, *row]))
        few = self.max_switches is None or len(switches) <= self.max_switches
        return set(row) <= {*self.values} and few and all(np.diff(switches) >= self.min_periods)


@dataclass(frozen=True)
class Programme:
    """SIRS epidemics in districts, whose people make the share `travel` of their contacts at large.

    It minimises the infections, plus `weight` times the money. `early` limits the money of the
    first period, and `beds` the prevalence in district 0. An `exclusive` one has no two pulses at
    once in a district. A plan has a value for each lever and period.
    """

    people: tuple[float, ...]
    beta: tuple[float, ...]
    infected: tuple[float, ...]
    gamma: float
    waning: float
    season: float
    travel: float
    periods: int
    length: int
    levers: tuple[Lever, ...]
    weight: float = 0.0
    budget: float = math.inf
    early: float = math.inf
    beds: float = math.inf
    exclusive: bool = False

    def plans(self) -> Array:
        """Every plan that its levers and its money allow: (plans, levers, periods)."""
        rows = [each.rows(self.periods) for each in self.levers]
        picks = np.indices([len(each) for each in rows]).reshape(len(rows), -1)
        plans = np.stack([each[k] for each, k in zip(rows, picks, strict=True)], axis=1)
        return plans[self.affordable(plans)]

    def money(self, plans: Array) -> Array:
        """What each plan pays in each period."""
        shares = {"tier": np.full(self.periods, self.length), "clinic": np.eye(self.periods)[0]}
        prices = [k.price * shares.get(k.kind, np.ones(self.periods)) for k in self.levers]
        return np.asarray((plans * prices).sum(axis=1))

    def affordable(self, plans: Array) -> NDArray[np.bool_]:
        money = self.money(plans) * (1 - 1e-9)
        fits = (money.sum(axis=1) <= self.budget) & (money[:, 0] <= self.early)
        if self.exclusive:
            both = self._effort(plans, "mda") * self._effort(plans, "jab")
            fits &= ~both.any(axis=(0, 1))
        return np.asarray(fits)

    def _effort(self, plans: Array, kind: str) -> Array:
        """One kind of lever, as (periods, districts, plans)."""
        effort = np.zeros((self.periods, len(self.people), len(plans)))
        for k, lever in enumerate(self.levers):
            if lever.kind == kind:
                places = slice(None) if lever.district is None else [lever.district]
                effort[:, places] = plans[:, k].T[:, None]
        return effort

    def simulated(self, plans: Array, steps_a_day: float) -> tuple[Array, Array]:
        """Each plan's objective, and its highest prevalence in district 0.

        Plans that have been the same so far share one simulation.
        """
        efforts = [self._effort(plans, kind) for kind in ("tier", "mda", "jab", "clinic")]
        start = np.array(self.infected)[:, None]
        y, peak = np.array([1 - start, start, 0 * start]), np.zeros(1)
        history, steps = np.zeros(len(plans), np.int64), math.ceil(self.length * steps_a_day)
        for period in range(self.periods):
            key = history
            for k, lever in enumerate(self.levers):
                key = key * len(lever.values) + np.searchsorted(lever.values, plans[:, k, period])
            _, firsts, new = np.unique(key, return_index=True, return_inverse=True)
            y, peak, history = y[..., history[firsts]], peak[history[firsts]], new
            tier, mda, jab, clinic = (each[period][:, firsts] for each in efforts)
            y[1], y[0] = y[1] * (1 - mda), (y[0] + y[1] * mda) * (1 - jab)
            h, levels = self.length / steps, (1 - tier, self.gamma * (1 + clinic))
            for t in period * self.length + h * np.arange(steps):
                k1 = self._rates(t, y, *levels)
                k2 = self._rates(t + h / 2, y + h / 2 * k1, *levels)
                k3 = self._rates(t + h / 2, y + h / 2 * k2, *levels)
                k4 = self._rates(t + h, y + h * k3, *levels)
                before, y = y[1, 0], y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
                peak = np.maximum(peak, np.maximum(before, y[1, 0]))
        infections = (np.array(self.people) @ y[2])[history]
        return infections + self.weight * self.money(plans).sum(axis=1), peak[history]

    def _rates(self, t: float, y: Array, contact: Array, recovery: Array) -> Array:
        (s, i, _), people = y, np.array(self.people)
        met = (1 - self.travel) * i + self.travel * (people @ i) / people.sum()
        season = 1 + self.season * math.cos(2 * math.pi * t / 120)
        new = season * np.array(self.beta)[:, None] * contact * s * met
        return np.array([self.waning * (1 - s - i) - new, new - recovery * i, new])

    def best(self) -> tuple[float, int]:
        """The least objective, which is infinite if no plan is feasible, and the plans tried."""
        plans = self.plans()
        objectives, peaks = self.simulated(plans, ROUGH)
        record = objectives[peaks <= self.beds * (1 - 10 * DOUBT)].min(initial=math.inf)
        close = (objectives <= record * (1 + DOUBT)) & (peaks <= self.beds * (1 + 10 * DOUBT))
        if not close.any():
            return math.inf, len(plans)
        objectives, peaks = self.simulated(plans[close], FINE)
        return float(objectives[peaks <= self.beds].min(initial=math.inf)), len(plans)
