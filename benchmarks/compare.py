"""ocp beside YAPSS, rockit and a NumPy sweep, in one run.

    python -m benchmarks.compare [--environment DIR] [--figure FILE]

The peers install into an environment of their own, since YAPSS pins an older CasADi. Each tool
climbs a ladder of sizes and is credited with the first that reaches an error, timed at its best of
three. Everything runs on one core, one process at a time.
"""

from __future__ import annotations

import argparse
import csv
import json
import os
import statistics
import subprocess
import sys
import threading
import time
import venv
from pathlib import Path

import ocp
from benchmarks import corpus_check
from benchmarks.peers import in_new_thread
from ocp.report.figures.style import COLOURS

ROOT = Path(__file__).parents[1]
PEERS = ["yapss==0.2.3", "rockit-meco==0.6.7", "sympy"]
LADDERS = {
    "ocp": "1e-2,1e-3,1e-4,1e-5,1e-6,1e-7,1e-8",
    "yapss": "1x4,1x6,1x8,1x10,2x8,4x6,4x10,10x6,10x8,20x5,10x10,20x6,30x5,30x6,50x4,40x6,60x5,"
    "60x6,100x5,150x5,250x5",
    "rockit": "5,10,20,40,80,160,320",
    "sweep": "10,20,50,100,200,500,1000,2000,4000,10000",
}
NAMES = {"ocp": "ocp (verified)", "yapss": "YAPSS", "rockit": "rockit", "sweep": "NumPy sweep"}
MODELS = [
    "seir-sei",
    "infective-immigrants",
    "drug-resistance",
    "knowlesi-travellers",
    "knowlesi-resistance",
]
TUBERCULOSIS = ROOT / "examples" / "problems" / "two-strain-tuberculosis.toml"
# The published 5152.07310, with the last digit as the prototype behind tests/reference found it.
TUBERCULOSIS_OPTIMUM = 5152.07312
TARGETS = (1e-6, 1e-8)
SECONDS = 30  # for one ladder
DIFFICULT_MESH, WRONG = "50x5", 1e-3


def references(model):
    with (ROOT / "tests" / "reference" / f"{model}.csv").open() as file:
        return {row["controls"]: float(row["objective"]) for row in csv.DictReader(file)}


def peer_python(directory):
    python = directory / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.exists():
        venv.create(directory, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def climb(python, tool, model, controls, optimum, sizes, until=0.0, changes=()):
    """A row for each size, up to the first whose error is within `until`, or the time limit."""
    command = [sys.executable if tool == "ocp" else python, ROOT / "benchmarks" / "peers.py"]
    settings = {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    rows = []
    with subprocess.Popen(
        [*command, tool, model, controls, sizes, *changes],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=os.environ | settings,
    ) as process:
        timer = threading.Timer(SECONDS, process.kill)
        timer.start()
        for line in process.stdout:
            if line.startswith("{"):
                rows.append(row := json.loads(line))
                row["error"] = abs(row["objective"] / optimum - 1) if row["objective"] else None
                if row["error"] is not None and row["error"] < until:
                    break
        timer.cancel()
        process.kill()
    return rows


def first_within(target, rows, *job):
    """The first row that reaches `target`, timed again."""
    for row in rows:
        if row["error"] is not None and row["error"] < target:
            again = climb(*job, ",".join([row["size"]] * 3))
            return min([row, *again], key=lambda each: each["seconds"])
    return None


def single_solves(python):
    cases = {name: (name, *list(references(name).items())[-1]) for name in MODELS}
    cases["two-strain-tuberculosis"] = (str(TUBERCULOSIS), "u1+u2", TUBERCULOSIS_OPTIMUM)
    print("| Model | Tool | To 1e-6 | To 1e-8 | Failed sizes | Peak memory |\n" + "|---" * 6 + "|")
    curves = {}
    for name, case in cases.items():
        for tool, sizes in LADDERS.items():
            job = python, tool, *case
            rows = climb(*job, sizes, 0.0 if tool == "ocp" else TARGETS[-1])
            curves[name, tool] = solved = [row for row in rows if row["error"] is not None]
            best = min((row["error"] for row in solved), default=None)
            cells = []
            for target in TARGETS:
                # ocp is timed at the tolerance that verifies the error, not one that is lucky.
                asked = [r for r in rows if tool != "ocp" or float(r["size"]) == target]
                row = first_within(target, asked, *job)
                missed = "no answer" if best is None else f"best {best:.0e}"
                cells.append(f"{row['seconds']:.3f} s ({row['size']})" if row else missed)
            memory = f"{rows[-1]['megabytes']:.0f} MB" if rows else ""
            failed = f"{len(rows) - len(solved)} of {len(rows)}"
            print("|", " | ".join([name, NAMES[tool], *cells, failed, memory]), "|", flush=True)
    return curves


def study_seconds(name, starts):
    """Every strategy, verified and ranked in this process, with the model compiled afresh."""
    model, began = ocp.load(name), time.process_time()
    study = in_new_thread(ocp.run, model, jobs=1, sweep=False, starts=starts)
    seconds = time.process_time() - began
    for strategy, optimum in references(name).items():
        assert abs(study[strategy].solution.objective / optimum - 1) < TARGETS[-1]
    assert study.verified
    return seconds


def studies(python):
    """The two sides take turns, so that a slow spell of the machine hits both."""
    print("\n| All strategies of | YAPSS | ocp, one start | Ratio | ocp, with its search | Ratio |")
    print("|---" * 6 + "|")
    for name in MODELS[:2]:
        ours, theirs = [], 0.0
        for number, (strategy, optimum) in enumerate(list(references(name).items())[1:]):
            job = python, "yapss", name, strategy, optimum
            row = first_within(TARGETS[-1], climb(*job, LADDERS["yapss"], TARGETS[-1]), *job)
            if row is None:
                print(f"YAPSS missed {TARGETS[-1]} on {strategy}, which is left out of its time")
            theirs += row["seconds"] if row else 0.0
            if number % 3 == 0:
                ours.append([study_seconds(name, starts) for starts in (1, None)])
        cells = (
            f"{min(each):.2f} s | {theirs / min(each):.1f}" for each in zip(*ours, strict=True)
        )
        print(f"| {name} | {theirs:.2f} s | {' | '.join(cells)} |", flush=True)


def difficult(python):
    """The corpus's hard problems and those with several optima, but for any with held controls
    or a time series. An answer is wrong if it is called a solution and is off by WRONG."""
    print("\n| Problems | Tool | Right | Wrong | No answer | Median time |\n" + "|---" * 6 + "|")
    for kind in ("hard", "several-optima"):
        found = {"ocp": [], "yapss": []}
        for row in (each for each in corpus_check.rows() if each.kind == kind):
            model, controls = row.load()
            if model.series or any(each.step for each in model.controls.values()):
                continue
            answer = corpus_check.trial(row, 0, SECONDS).answer
            verified = answer.achieved_tol <= WRONG
            found["ocp"].append(
                (row.excess(answer.objective) if verified else None, answer.seconds)
            )
            job = python, "yapss", row.path, "+".join(controls or model.controls), row.best
            changes = [word for word in row.options.split() if "=" in word]
            last = climb(*job, DIFFICULT_MESH, changes=changes)[-1:] or [{}]
            found["yapss"].append((last[0].get("error"), last[0].get("seconds", SECONDS)))
            print(row.problem, *(each[-1] for each in found.values()), file=sys.stderr)
        for tool, results in found.items():
            errors = [abs(error) for error, _ in results if error is not None]
            wrong, median = sum(e > WRONG for e in errors), statistics.median(s for _, s in results)
            counts = f"{len(errors) - wrong} | {wrong} | {len(results) - len(errors)}"
            print(f"| {kind} | {NAMES[tool]} | {counts} | {median:.1f} s |", flush=True)


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    names = dict.fromkeys(name for name, _ in curves)
    for name, axes in zip(names, figure.subplots(2, 3, sharex=True, sharey=True).flat, strict=True):
        for tool, colour, marker in zip(LADDERS, COLOURS, "osD^", strict=False):
            points = [(row["seconds"], max(row["error"], 1e-11)) for row in curves[name, tool]]
            axes.loglog(*columns(points), marker, color=colour, ms=5, label=NAMES[tool])
        axes.axhline(TARGETS[-1], color="0.6", lw=0.8, zorder=0)
        axes.set_title(name, fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("Processor time (s)")
    figure.supylabel("Relative error of the objective (floored at 1e-11)")
    figure.savefig(path, dpi=100)


def columns(points):
    return [each[0] for each in points], [each[1] for each in points]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers")
    parser.add_argument("--figure", type=Path, default=Path("work-precision.png"))
    parser.add_argument("--only", choices=["solves", "studies", "difficult"])
    options = parser.parse_args()
    python = peer_python(options.environment)
    if options.only in (None, "solves"):
        draw(single_solves(python), options.figure)
    if options.only in (None, "studies"):
        studies(python)
    if options.only in (None, "difficult"):
        difficult(python)


if __name__ == "__main__":
    main()
