"""An invented malaria programme: nets, spraying and chemoprevention, in any number of districts."""

from __future__ import annotations

from typing import Any

import numpy as np

HORIZON, RUN_IN = 1095, 730
CAMPAIGN, SPRAYING = 120, (150, 515, 880)
RAINS = (180, 300)
CAPS = (0.6, 0.25, 0.25)
FUNDS_A_HEAD = 2.0


def districts(count: int, seed: int) -> dict[str, np.ndarray]:
    """Each district's people, mosquitoes per person, and wettest day."""
    random = np.random.default_rng(seed)
    return {
        "people": np.round(random.lognormal(12.5, 0.6, count), -2),
        "density": np.round(np.clip(random.lognormal(3.5, 0.7, count), 5, 100), 1),
        "wettest": random.integers(215, 290, count).astype(float),
    }


def document(table: dict[str, np.ndarray], *, whole: bool = True) -> dict[str, Any]:
    """The model, with 32 packages for each district if it is `whole`, or else any coverage."""

    def control(most: float, **keys: bool) -> dict[str, Any]:
        return ({"values": [0, most]} if whole else {"max": most}) | keys

    parameters = {f"{name}[district]": each.tolist() for name, each in table.items()}
    funds = FUNDS_A_HEAD * float(table["people"].sum())
    return {
        "horizon": HORIZON,
        "run_in": RUN_IN,
        "minimize": "integral(sum(d in district, dalys[d]))",
        "groups": {"district": len(table["people"]), "year": 3},
        "parameters": parameters | {"funds": funds, "cap[year]": [f"{c}*funds" for c in CAPS]},
        "initial": {
            "C[district]": 0.3,
            "A[district]": 0.2,
            "Z[district]": 0.01,
            "netted[district]": 0,
            "sprayed[district]": 0,
        },
        "controls": {
            "nets[district]": control(0.8),
            "spray[district]": control(1),
            "smc[district]": control(1, constant=True),
        },
        "definitions": {
            "rainy": f"if({RAINS[0]} <= mod(t, 365) < {RAINS[1]}, 1, 0)",
            "bites[district]": "0.25*(1 - 0.4*netted[district])",
            "deaths[district]": "0.1 + 0.06*sprayed[district]",
            "season[district]": "exp(1.5*(cos(2*pi*(t - wettest[district])/365) - 1))/0.367",
            "eir[district]": "density[district]*season[district]*0.1/deaths[district]"
            "*bites[district]*Z[district]",
            "dalys[district]": "people[district]*(0.027*C[district] + 0.0164*A[district])/365",
        },
        "equations": {
            "C[district]": "0.06*eir[district]*(1 - 0.75*smc[district]*rainy)*(1 - C[district])"
            " - C[district]/120",
            "A[district]": "0.03*eir[district]*(1 - A[district]) - A[district]/80",
            "Z[district]": "0.1*bites[district]*(0.18*C[district] + 0.82*A[district])"
            "*(exp(-10*deaths[district]) - Z[district]) - deaths[district]*Z[district]",
            "netted[district]": "-netted[district]/730",
            "sprayed[district]": "-sprayed[district]/150",
        },
        "pulses": {
            "campaign": {
                "at": [CAMPAIGN],
                "netted[district]": "netted[district] + nets[district]*(1 - netted[district])",
            },
            "spraying": {
                "at": list(SPRAYING),
                "sprayed[district]": "sprayed[district]"
                " + 0.85*spray[district]*(1 - sprayed[district])",
            },
        },
        "costs": {
            "net_bill[district]": {
                "at": "campaign",
                "value": "2.5*people[district]*nets[district]",
            },
            "spray_bill[district]": {
                "at": "spraying",
                "value": "(60000 + 2*people[district])*spray[district]",
            },
            "drug_bill[district]": "0.0054*people[district]*smc[district]*rainy",
        },
        "constraints": {
            "budget": "spent(all) <= funds",
            "yearly[year]": "spent(all, 365*(year - 1), 365*year) <= cap[year]",
        },
        "outcomes": {"cost": "spent(all)", "burden": "integral(sum(d in district, dalys[d]))"},
    }
