"""How time and memory grow with groups, pulses, rows of data and draws.

    python -m benchmarks.sizes [WORD ...]

Each row runs in a fresh process, so that its peak memory is its own. Times include compiling.
"""

import sys
import time
from functools import partial

import numpy as np

import ocp
from benchmarks.fitting import BETA, GAMMA, GUESS, TIGHT, epidemic, model
from benchmarks.growth import alone, megabytes
from benchmarks.uncertainty import SCENARIO
from ocp.analysis.single.run import attempt


def ages(count):
    """SEIR with a full contact matrix, and vaccination at each age."""
    gaps = np.abs(np.subtract.outer(*[np.arange(count) / count] * 2))
    contacts = 0.1 + np.exp(-5 * gaps)
    document = {
        "horizon": 200,
        "minimize": "integral(sum(a in age, harm[a]*I[a] + 20*N*v[a]^2))",
        "groups": {"age": count},
        "parameters": {
            "N": 1 / count,
            "C[age, age]": 0.35 * contacts / np.linalg.eigvalsh(contacts)[-1],
            "harm[age]": np.geomspace(0.05, 2, count),
        },
        "initial": {"S[age]": "0.999*N", "E[age]": 0, "I[age]": "0.001*N", "R[age]": 0},
        "controls": {"v[age]": {"max": 0.02}},
        "definitions": {"new[age]": "S[age]*sum(b in age, C[age, b]*I[b])/N"},
        "equations": {
            "S[age]": "-new[age] - v[age]*S[age]",
            "E[age]": "new[age] - E[age]/3",
            "I[age]": "E[age]/3 - I[age]/7",
            "R[age]": "I[age]/7 + v[age]*S[age]",
        },
    }
    return attempt(ocp.load(document)).status


def pulses(count):
    """Rounds of vaccination over two years, each with a size of its own."""
    document = {
        "horizon": 730,
        "minimize": "integral(I) + final(spent)",
        "initial": {"S": 0.6, "I": 0.01, "spent": 0},
        "controls": {"cover": "coverage"},
        "definitions": {"new": "0.3*(1 + 0.6*cos(2*pi*(t - 200)/365))*S*I"},
        "equations": {"S": "0.004*(1 - S - I) - new", "I": "new - 0.1*I + 1e-5", "spent": 0},
        "pulses": {
            "round": {
                "every": 730 / count,
                "S": "S*(1 - cover)",
                "spent": f"spent + {2 * count}*cover^2",
            }
        },
    }
    return attempt(ocp.load(document)).status


def rows(count):
    """A fit of two rates to values of prevalence, with profiles."""
    times = np.linspace(0, 60, count + 1)[1:]
    values = np.random.default_rng(0).normal(epidemic((BETA, GAMMA), times, **TIGHT)[1], 30)
    data = {"times": times, "values": values, "value": "I", "noise": "normal"}
    return "verified" if ocp.fit(model(data, GUESS, ("beta", "gamma"))).verified else "unverified"


def draws(count):
    """One schedule of seir-sei for all draws, with its test on fresh ones."""
    return ocp.robust(ocp.loads(SCENARIO), samples=count, jobs=1).status


SIZES = {ages: (4, 16, 40), pulses: (12, 120, 250, 500, 1000), rows: (100, 1000), draws: (14, 140)}


def measured(job, count):
    began = time.perf_counter()
    status = job(count)
    return f"{time.perf_counter() - began:.1f} s | {megabytes():.0f} MB | {status}"


def main():
    # Workers import tasks by name, which a script's __main__ does not have.
    from benchmarks.sizes import SIZES, measured

    print("| Size | Time | Peak memory | Status |\n|---|---|---|---|")
    for job, counts in SIZES.items():
        for count in counts if job.__name__ in (sys.argv[1:] or [job.__name__]) else ():
            print(
                f"| {count} {job.__name__} | {alone(partial(measured, job, count))} |", flush=True
            )


if __name__ == "__main__":
    main()
