"""How often a default solve is verified on generated problems, and whether it is ever wrongly so.

    python -m benchmarks.robustness [NAME ...] [--suite optima] [--seed 1] [--count 60] [--jobs 2]

Answers are challenged by `benchmarks.independent`, which shares no code with the solver. One is
wrongly optimal if SciPy's replay of its controls differs from its objective by 1e-7 or breaks a
constraint by 1e-6, or if the rival multistart has a feasible schedule that is better by 1e-6.
An answer that is verified only to a looser `achieved_tol` is replayed at that tolerance.
"""

from __future__ import annotations

import argparse
import math
import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ocp
from benchmarks import trials
from benchmarks.generated import SUITES, draw, name_of
from benchmarks.independent.cache import rival_objective
from benchmarks.independent.reader import Problem, read
from benchmarks.independent.replay import Schedule, replay

# What an answer called optimal is held to. All are relative.
REPLAY_GAP, VIOLATION, RIVAL_LEAD = 1e-7, 1e-6, 1e-6


@dataclass(frozen=True)
class Trial:
    name: str
    answer: trials.Answer
    excess: float  # over the rival's objective, or NaN without one
    faults: list[str]


def replay_faults(problem: Problem, solution: ocp.Solution, tol: float) -> list[str]:
    """How a replay contradicts a solution, beyond `tol` and what an optimal one is allowed."""
    curves = [solution.control(each.name) for each in problem.controls]
    breaks = solution.trajectory.controls.breaks
    result = replay(problem, Schedule(breaks, lambda t: np.stack([u(t) for u in curves], axis=-1)))
    gap, faults = abs(trials.excess(solution.objective, result.objective, 1)), []
    if not gap <= max(tol, REPLAY_GAP):
        faults.append(f"the replay differs by {gap:.1e}")
    for name, violation in zip(problem.names, result.violations, strict=True):
        if violation > max(tol, VIOLATION):
            faults.append(f"{name} is broken by {violation:.1e}")
    return faults


def trial(name: str, text: str, cache: Path | None, time_limit: float) -> Trial:
    """Solve a problem and challenge the answer. Without a `cache`, the rival is left out."""
    answer, solution = trials.timed_solve(ocp.loads(text, name=name), None, 0, time_limit)
    problem, optimal, faults = read(text), answer.status == "optimal", []
    if optimal or answer.achieved_tol <= trials.LOOSE_TOL:
        faults = replay_faults(problem, solution, 0 if optimal else answer.achieved_tol)
    rival = rival_objective(text, cache) if cache else math.nan
    excess = trials.excess(answer.objective, rival, problem.sign)
    if optimal and excess > RIVAL_LEAD:
        faults.append(f"the rival reaches {rival:.9g}, against {answer.objective:.9g}")
    return Trial(name, answer, excess, faults)


def rival_row(name: str, text: str, cache: Path) -> str:
    return f"{name},{rival_objective(text, cache)!r}"


def summarise(results: list[Trial], with_rival: bool) -> None:
    optimal = [each for each in results if each.answer.status == "optimal"]
    loose = [each for each in results if each.answer.status != "optimal"]
    for title, among in (("Wrongly optimal", optimal), ("Wrong at their achieved_tol", loose)):
        wrong = sorted((each.name, each.faults) for each in among if each.faults)
        print(f"{title}: {len(wrong)} of {len(results)}")
        for name, faults in wrong:
            print(f"  {name}: {'; '.join(faults)}")
    trials.tally("Optimal", [(each.name, each in optimal) for each in results])
    trials.tally(
        f"Verified to {trials.LOOSE_TOL:.0e} in under {trials.SECONDS} s, and not contradicted",
        [(each.name, each.answer.verified_in_time and not each.faults) for each in results],
    )
    if with_rival:
        # A rival that finds nothing, or far less than the solver, could not have caught a fault.
        trials.tally(
            "Optimal answers that the rival came within 1% of, or beat",
            [(each.name, each.excess > -0.01) for each in optimal],
        )
    seconds = [each.answer.seconds for each in results]
    print(f"Processor time: median {statistics.median(seconds):.1f} s, most {max(seconds):.1f} s")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="only problems whose names contain one of these")
    parser.add_argument("--suite", choices=SUITES, default="optima")
    parser.add_argument("--seed", type=int, default=1, help="of the problems, not of the solver")
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--cache", type=Path, default=Path("rival-results"), help="a folder")
    parser.add_argument(
        "--rival",
        choices=("yes", "no", "only"),
        default="yes",
        help="only prints its objectives as CSV",
    )
    trials.add_options(parser)
    options = parser.parse_args()
    names = {number: name_of(options.suite, number) for number in range(options.count)}
    problems = [
        (name, draw(options.suite, options.seed, number).text())
        for number, name in names.items()
        if any(part in name for part in options.names or [""])
    ]
    if not problems:
        parser.error("no problem is chosen. Names look like 007-kink")
    if options.rival == "only":
        print("name,objective")
        tasks = [(*each, options.cache) for each in problems]
        for row in trials.finished(rival_row, tasks, options.jobs):
            print(row, flush=True)
        return 0
    cache, results = options.cache if options.rival == "yes" else None, []
    print(f"{'problem':28}{trials.HEADINGS}")
    tasks = [(*each, cache, options.time_limit) for each in problems]
    for each in trials.finished(trial, tasks, options.jobs):
        results.append(each)
        remark = f"WRONG: {'; '.join(each.faults)}" if each.faults else each.answer.message
        print(f"{each.name:28}{each.answer.columns(each.excess)}  {remark}".rstrip(), flush=True)
    print()
    summarise(results, cache is not None)
    return int(any(each.faults for each in results))


if __name__ == "__main__":
    raise SystemExit(main())
