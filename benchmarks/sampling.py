"""Processor time of `ocp.uncertainty` for one schedule, draws and statistics included.

    python -m benchmarks.sampling

Each line is checked on a few of its samples against the same done one at a time. The exit status
is 1 if a sample fails or differs, or if a bar is missed.
"""

from __future__ import annotations

import sys
import time
from typing import Any

import ocp
from benchmarks.uncertainty import SCENARIO

HELD = {"u1": 0.3}
CHECKED = 5
AGREEMENT = 1e-9


def r0_alone(entries: dict[str, Any]) -> ocp.Model:
    """seir-sei with these `entries`, and with nothing to simulate."""
    document = ocp.loads(SCENARIO).with_entries(entries).to_dict()
    return ocp.load({k: each for k, each in document.items() if k not in ("minimize", "outcomes")})


def measured(title: str, model: ocp.Model, samples: int, bar: float | None) -> bool:
    """Whether it is right, and within the `bar` in seconds. It prints the time."""
    started = time.process_time()
    result = ocp.uncertainty(model, controls=HELD, samples=samples, jobs=1)
    seconds, worst = time.process_time() - started, 0.0
    table, draws = result.to_arrays("samples"), result.to_arrays("draws")
    for row in range(0, samples, samples // CHECKED):
        one = model.with_values(**{name: draws[name][row] for name in model.uncertainty})
        alone = {"r0": ocp.r0(one, controls=HELD).r0}
        alone |= ocp.simulate(one, HELD).outcomes if model.outcomes else {}
        worst = max(worst, *(abs(table[name][row] / each - 1) for name, each in alone.items()))
    limit = f"bar {bar:g} s" if bar else "no bar"
    print(f"{title:44}{samples:8,}{seconds:7.1f} s  {limit:10}largest difference {worst:.0e}")
    return result.verified and worst < AGREEMENT and (bar is None or seconds <= bar)


def main() -> int:
    logistic = {"equations": {"S_v": "0.5*S_v*(1 - S_v/1e4) - new_v - death_v*S_v"}}
    lines = [
        measured("R0 of seir-sei", r0_alone({}), 100_000, 10),
        measured("The same, with logistic mosquitoes", r0_alone(logistic), 100_000, 10),
        measured("Simulations of seir-sei, and R0", ocp.loads(SCENARIO), 10_000, 15),
    ]
    return 0 if all(lines) else 1


if __name__ == "__main__":
    sys.exit(main())
