"""Whole-number decisions against known optima.

    python -m benchmarks.whole fishing [--seed 0]
    python -m benchmarks.whole generated [--seed 1] [--count 200] [--search]

`fishing` solves the Lotka-Volterra fishing problem of mintOC under several rules, beside Bonmin.
`generated` draws small programmes, and `benchmarks.independent.enumeration` tries all their plans.
An answer is wrong if its plan is not allowed, if its objective is not that plan's, if a plan is
better by more than its gap, if a plan beats its bound, or if it wrongly finds no feasible plan.
`--search` gives every programme to the search for coupled systems, and so lists none of them.
"""

from __future__ import annotations

import argparse
import math
import time
from collections import Counter
from typing import Any

import casadi as ca
import numpy as np

import ocp
from benchmarks.generated.whole import document, draw
from benchmarks.independent.enumeration import FINE, Programme
from ocp.analysis.single.run import attempt
from ocp.solvers.discrete.solve import whole_optimum
from ocp.solvers.solve import optimum

FISHING = {
    "horizon": 12,
    "minimize": "integral((x - 1)^2 + (y - 1)^2)",
    "initial": {"x": 0.5, "y": 0.7},
    "equations": {"x": "x - x*y - 0.4*x*w", "y": "-y + x*y - 0.2*y*w"},
}
# Those on grids are global, by exhaustive search. For the last, mintOC gives 1.38276.
BEST_FISHING: list[tuple[dict[str, float], float]] = [
    ({"step": 1}, 1.6767561),
    ({"step": 0.5}, 1.3646551),
    ({"step": 0.2}, 1.3490032),
    ({"step": 0.2, "max_switches": 2}, 1.3871420),
    ({"step": 0.2, "max_switches": 4}, 1.3536457),
    ({"step": 0.2, "min_duration": 0.6}, 1.3650399),
    ({"max_switches": 2}, 1.3827554),
]
# Relative differences below these are the reference's own error: in an objective, and in a peak.
CLOSE, CLOSE_PEAK = 1e-7, 1e-5
DEFAULT_GAP = 1e-4


def fishing(rules: dict[str, float]) -> ocp.Model:
    return ocp.load(FISHING | {"controls": {"w": {"values": [0, 1], **rules}}})


def bonmin(step: float) -> float:
    """Bonmin's objective, by multiple shooting with Runge-Kutta steps of about 0.1."""
    y, w = ca.SX.sym("y", 3), ca.SX.sym("w")

    def rates(z: Any) -> Any:
        x, p = z[0], z[1]
        loss = (x - 1) ** 2 + (p - 1) ** 2
        return ca.vertcat(x - x * p - 0.4 * x * w, -p + x * p - 0.2 * p * w, loss)

    z, count, h = y, round(12 / step), step / round(step / 0.1)
    for _ in range(round(step / h)):
        k1 = rates(z)
        k2 = rates(z + h / 2 * k1)
        k3 = rates(z + h / 2 * k2)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + h * k3))
    states, controls = ca.SX.sym("x", 2, count), ca.SX.sym("w", 1, count)
    starts = ca.vertcat(ca.horzcat(ca.DM([0.5, 0.7]), states[:, :-1]), ca.SX.zeros(1, count))
    ends = ca.Function("period", [y, w], [z]).map(count)(starts, controls)
    program = {
        "x": ca.vertcat(ca.vec(states), ca.vec(controls)),
        "f": ca.sum2(ends[2, :]),
        "g": ca.vec(ends[:2, :] - states),
    }
    quiet = {"bb_log_level": 0, "nlp_log_level": 0, "print_level": 0, "sb": "yes"}
    whole = [False] * (2 * count) + [True] * count
    options = {"discrete": whole, "print_time": False, "bonmin": quiet}
    solver = ca.nlpsol("bonmin", "bonmin", program, options)
    upper = np.where(whole, 1, 3)
    return float(solver(x0=np.where(whole, 0, 1), lbx=0, ubx=upper, lbg=0, ubg=0)["f"])


def run_fishing(seed: int) -> int:
    """How many optima were missed. The table is printed last, after Bonmin's own output."""
    missed, lines = 0, []
    for rules, best in BEST_FISHING:
        began = time.process_time()
        answer = attempt(fishing(rules), seed=seed)
        seconds, peer = time.process_time() - began, ""
        if set(rules) == {"step"}:
            began = time.process_time()
            peer = f"{bonmin(rules['step']):11.7f}{time.process_time() - began:8.2f}"
        missed += answer.status != "optimal" or abs(answer.objective - best) > CLOSE
        written = ", ".join(f"{key} = {value:g}" for key, value in rules.items())
        own = f"{answer.status:>11}{answer.objective:11.7f}{seconds:8.2f}"
        lines.append(f"{written:32}{best:11.7f}{own}{peer}")
    print(
        f"{'w':32}{'best':>11}{'status':>11}{'ocp':>11}{'seconds':>8}{'Bonmin':>11}{'seconds':>8}"
    )
    print(*lines, sep="\n")
    return missed


def fault(programme: Programme, answer: ocp.Solution, best: float) -> str:
    """What is wrong with the answer, given the `best` objective of any plan, or ""."""
    if answer.status != "optimal":
        wrongly = answer.status == "infeasible" and math.isfinite(best)
        return "a plan is feasible" * wrongly
    middles = programme.length * (np.arange(programme.periods) + 0.5)
    rows = [
        answer.decisions[k.name] if k.kind in ("mda", "jab") else answer.control(k.name)(middles)
        for k in programme.levers
    ]
    plan = np.array([rows])
    if not all(k.allows(tuple(row)) for k, row in zip(programme.levers, plan[0], strict=True)):
        return "its plan breaks a rule of a control"
    (objective,), (peak,) = programme.simulated(plan, FINE)
    bound = answer.bound
    faults = {
        "its plan breaks a limit on money or pulses": not programme.affordable(plan)[0],
        "its plan needs too many beds": peak > programme.beds * (1 + CLOSE_PEAK),
        "its objective is not its plan's": abs(answer.objective / objective - 1) > CLOSE,
        "a plan is better": objective / best - 1
        > CLOSE + (min(bound.gap, DEFAULT_GAP) if bound else 0),
        "a plan beats its bound": bound and bound.value / best - 1 > CLOSE,
    }
    return "; ".join(name for name, holds in faults.items() if holds)


def run_generated(seed: int, numbers: range, search: bool) -> int:
    """How many programmes were wrong or unsolved. Each has a line printed."""
    counts, spent = Counter[str](), np.zeros(2)
    solver = (lambda *arguments: whole_optimum(optimum, *arguments)) if search else None
    print(
        f"{'number':>6} {'kind':12}{'plans':>7} {'status':11}{'bound':6}{'excess':>9}{'seconds':>8}"
    )
    for number in numbers:
        began, programme = time.process_time(), draw(seed, number)
        best, plans = programme.best()
        middle = time.process_time()
        answer = attempt(ocp.load(document(programme)), solver=solver)
        spent += (own := time.process_time() - middle), middle - began
        wrong, bounded = fault(programme, answer, best), bool(answer.bound)
        counts[answer.status] += 1
        counts.update(wrong=bool(wrong), bounded=bounded)
        kind, excess = "coupled" if programme.travel else "independent", answer.objective / best - 1
        shown = f"{excess:+9.1e}" if answer.status == "optimal" else ""
        print(
            f"{number:6} {kind:12}{plans:7} {answer.status:11}{'yes' * bounded:5}",
            f"{shown:9}{own:8.2f}",
            f"WRONG: {wrong}" * bool(wrong),
            flush=True,
        )
    unsolved = len(numbers) - counts["optimal"] - counts["infeasible"]
    print(
        f"{counts['wrong']} wrong and {unsolved} unsolved in {len(numbers)}: {counts['optimal']} "
        f"optimal, {counts['bounded']} with a bound, {counts['infeasible']} infeasible. "
        f"ocp took {spent[0]:.0f} s, and the enumeration {spent[1]:.0f} s."
    )
    return counts["wrong"] + unsolved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=["fishing", "generated"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--search", action="store_true")
    given = parser.parse_args()
    if given.suite == "fishing":
        raise SystemExit(bool(run_fishing(given.seed)))
    numbers = range(given.first, given.first + given.count)
    raise SystemExit(bool(run_generated(given.seed, numbers, given.search)))


if __name__ == "__main__":
    main()
