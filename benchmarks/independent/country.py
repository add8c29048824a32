"""The invented programme by NumPy and HiGHS alone: every package by RK4, then one choice."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import eye_array, kron

from benchmarks.generated.country import (
    CAMPAIGN,
    CAPS,
    FUNDS_A_HEAD,
    HORIZON,
    RAINS,
    RUN_IN,
    SPRAYING,
)

# Nets, three rounds of spraying, and chemoprevention.
PACKAGES = np.array(list(product([0, 0.8], [0, 1], [0, 1], [0, 1], [0, 1])), float)


def simulated(
    table: dict[str, np.ndarray], plans: np.ndarray, step: float
) -> tuple[np.ndarray, ...]:
    """The DALYs and each year's bill, of `plans` (districts or 1, plans, 5). `step` divides 5."""
    people, density, wettest = (table[k][:, None] for k in ("people", "density", "wettest"))
    nets, *rounds, smc = np.moveaxis(plans, -1, 0)

    def rates(y: np.ndarray, t: float, shield: np.ndarray | float) -> np.ndarray:
        c, a, z, netted, sprayed, _ = y
        bites, deaths = 0.25 * (1 - 0.4 * netted), 0.1 + 0.06 * sprayed
        season = np.exp(1.5 * (np.cos(2 * np.pi * (t - wettest) / 365) - 1)) / 0.367
        eir = density * season * 0.1 / deaths * bites * z
        return np.array(
            [
                0.06 * eir * shield * (1 - c) - c / 120,
                0.03 * eir * (1 - a) - a / 80,
                0.1 * bites * (0.18 * c + 0.82 * a) * (np.exp(-10 * deaths) - z) - deaths * z,
                -netted / 730,
                -sprayed / 150,
                people * (0.027 * c + 0.0164 * a) / 365,
            ]
        )

    y = np.array([0.3, 0.2, 0.01, 0, 0, 0])[:, None, None] * np.ones(people.shape)
    for t in np.arange(-RUN_IN, HORIZON, step):
        if t == 0:
            y = y.repeat(plans.shape[1], axis=2)
            y[5] = 0
        if t == CAMPAIGN:
            y[3] += nets * (1 - y[3])
        if t in SPRAYING:
            y[4] += 0.85 * rounds[SPRAYING.index(t)] * (1 - y[4])
        shield = 1 - 0.75 * smc if t >= 0 and RAINS[0] <= t % 365 < RAINS[1] else 1.0
        k1 = rates(y, t, shield)
        k2 = rates(y + step / 2 * k1, t + step / 2, shield)
        k3 = rates(y + step / 2 * k2, t + step / 2, shield)
        y = y + step / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + step * k3, t + step, shield))
    drugs = 0.0054 * people * smc * (RAINS[1] - RAINS[0])
    bills = np.array([drugs + (60000 + 2 * people) * each for each in rounds])
    bills[0] += 2.5 * people * nets
    return y[5], bills


def best(table: dict[str, np.ndarray], step: float, gap: float) -> tuple[float, float]:
    """The least DALYs that HiGHS finds within the funds and the caps, and its bound."""
    dalys, bills = simulated(table, PACKAGES[None], step)
    shares = bills.reshape(3, -1) / (FUNDS_A_HEAD * table["people"].sum())
    one_each = kron(eye_array(len(dalys)), np.ones((1, len(PACKAGES))))
    limits = LinearConstraint(
        1e4 * np.vstack([shares.sum(axis=0), shares]), ub=1e4 * np.r_[1, CAPS]
    )
    solved = milp(
        dalys.ravel(),
        constraints=[LinearConstraint(one_each, 1, 1), limits],
        integrality=np.ones(dalys.size),
        bounds=(0, 1),
        options={"mip_rel_gap": gap},
    )
    return float(solved.fun), float(solved.mip_dual_bound)
