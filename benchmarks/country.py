"""A whole country's districts, beside a reference in NumPy and HiGHS.

    python -m benchmarks.country [--seed 1] [--real] [DISTRICTS ... | MODEL.toml ...]

Each number of districts is drawn afresh, with 32 packages for each, a budget and three yearly caps.
With `--real`, any coverage is allowed instead. Each row runs in a fresh process, and its processor
time includes loading and compiling. The reference takes RK4 steps of five days, which are about
4e-5 off, so `replayed` is ocp's plan under steps of half a day, relative to ocp's objective.
"""

from __future__ import annotations

import argparse
import time
from functools import partial

import numpy as np

import ocp
from benchmarks.generated.country import districts, document
from benchmarks.growth import alone, megabytes
from benchmarks.independent.country import best, simulated
from ocp.analysis.single.run import attempt


def plan_of(solution: ocp.Solution, count: int) -> np.ndarray:
    """The solution's decisions, as the reference lays out a plan."""
    chosen = solution.decisions
    rows = (
        np.r_[chosen[f"nets_{d}"], chosen[f"spray_{d}"], chosen[f"smc_{d}"]]
        for d in range(1, count + 1)
    )
    return np.array(list(rows))[:, None]


def solved(case: str, seed: int, whole: bool) -> str:
    """ocp's row for a number of districts, or for a model's file."""
    table = districts(int(case), seed) if case.isdigit() else None
    began = time.process_time()
    solution = attempt(ocp.load(document(table, whole=whole) if table else case))
    seconds, bound = time.process_time() - began, solution.bound
    row = f"ocp {solution.status} {solution.objective:.9g} in {seconds:.1f} s, {megabytes():.0f} MB"
    row += f", bound {bound.value:.9g}, gap {bound.gap:.1e}" if bound else ""
    if table and solution.trajectory:
        dalys = simulated(table, plan_of(solution, int(case)), 0.5)[0].sum()
        row += f", replayed {dalys / solution.objective - 1:+.0e}"
    return row


def reference(case: str, seed: int) -> str:
    began = time.process_time()
    value, bound = best(districts(int(case), seed), 5.0, 1e-4)
    seconds = time.process_time() - began
    return f"reference {value:.9g} in {seconds:.1f} s, {megabytes():.0f} MB, bound {bound:.9g}"


def main() -> None:
    # Workers import tasks by name, which a script's __main__ does not have.
    from benchmarks.country import reference, solved

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["6", "60", "774"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--real", action="store_true")
    asked = parser.parse_args()
    for case in asked.cases:
        print(case, alone(partial(solved, case, asked.seed, not asked.real)), flush=True)
        if case.isdigit() and not asked.real:
            print(case, alone(partial(reference, case, asked.seed)), flush=True)


if __name__ == "__main__":
    main()
