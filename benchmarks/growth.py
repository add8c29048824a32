"""How time and memory grow with the mesh and with the model.

python -m benchmarks.growth

Each row runs in a fresh process, so that its peak memory is its own.
"""

from __future__ import annotations

import resource
import time
from functools import partial

import numpy as np

import ocp
from ocp.numerics.mesh import Mesh
from ocp.parallel.workers import Workers
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Multipliers
from ocp.solvers.answers import starting_point
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.transcription import Trust
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.verify.estimate import ErrorEstimate

PATCHES, CONTROLS = 20, 10


def patches(mixing):
    """Hosts (SIR) and vectors (SI) in 20 patches, with nets in 10 districts of two patches each.

    People are bitten at home and in the patches that they visit: the two "neighbours", or "all".
    """
    random, everywhere = np.random.default_rng(0), range(PATCHES)
    initial, definitions, equations = [], [], []
    for i in everywhere:
        others = [j for j in everywhere if j != i]
        others = others if mixing == "all" else [(i - 1) % PATCHES, (i + 1) % PATCHES]
        share, nets = 0.2 / len(others), f"(1 - u{i * CONTROLS // PATCHES})"
        bites = " + ".join([f"0.8*V{i}", *(f"{share}*V{j}" for j in others)])
        sick = " + ".join([f"0.8*I{i}/N{i}", *(f"{share}*I{j}/N{j}" for j in others)])
        hosts, rate = random.uniform(500, 3000), random.uniform(0.05, 0.2)
        start = {"S": hosts, "I": random.uniform(0, 30), "R": 0, "M": 4 * hosts, "V": 50}
        initial += [f"{name}{i} = {value}" for name, value in start.items()]
        definitions += [
            f'N{i} = "S{i} + I{i} + R{i}"',
            f'h{i} = "{nets}*{rate}*({bites})*S{i}/N{i}"',
            f'v{i} = "{nets}*0.2*({sick})*M{i}"',
        ]
        equations += [
            f'S{i} = "0.005*R{i} - h{i}"',
            f'I{i} = "h{i} - 0.05*I{i}"',
            f'R{i} = "0.05*I{i} - 0.005*R{i}"',
            f'M{i} = "{0.4 * hosts} - v{i} - 0.1*M{i}"',
            f'V{i} = "v{i} - 0.1*V{i}"',
        ]
    costs = [*(f"I{i}" for i in everywhere), *(f"300*u{k}^2" for k in range(CONTROLS))]
    lines = ["horizon = 100", f'minimize = "integral({" + ".join(costs)})"', "[controls]"]
    lines += [f'u{k} = "nets in district {k}"' for k in range(CONTROLS)]
    lines += ["[initial]", *initial, "[definitions]", *definitions, "[equations]", *equations]
    return "\n".join(lines)


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def on_mesh(intervals):
    """Transcribe seir-sei on a uniform mesh of degree 7, solve it by IPOPT, and verify."""
    model = ocp.load("seir-sei")
    controls = ocp.solve(model).trajectory.controls.scaled(0.97)
    strategy, before = Strategy.of(problem_of(model.system), list(model.controls)), megabytes()
    start = starting_point(
        strategy, controls, Multipliers.zero(strategy.problem, model.horizon.max)
    )
    mesh = Mesh(np.linspace(0, model.horizon.max, intervals + 1), np.full(intervals, 7), nodal=True)
    began = time.process_time()
    found = collocate(Task(strategy, Settings()), mesh, start.warm_start(), Trust(), 1e-8)
    error = ErrorEstimate.of(strategy, found, 1e-8).error
    return f"{time.process_time() - began:.2f} s | {megabytes() - before:.0f} MB | {error:.0e}"


def on_patches(mixing):
    began = time.perf_counter()
    found = ocp.solve(ocp.loads(patches(mixing)))
    return (
        f"{time.perf_counter() - began:.1f} s | {megabytes():.0f} MB | {found.error_estimate:.0e}"
    )


def alone(task):
    with Workers(2) as workers:
        return workers.map({0: task})[0]


def main():
    # Workers import tasks by name, which a script's __main__ does not have.
    from benchmarks.growth import on_mesh, on_patches

    print("| Intervals | Time | Added memory | Error estimate |\n|---|---|---|---|")
    for intervals in (5, 50, 500):
        print(f"| {intervals} | {alone(partial(on_mesh, intervals))} |", flush=True)
    print("\n| Patches mix with | Time | Peak memory | Error estimate |\n|---|---|---|---|")
    for mixing in ("neighbours", "all"):
        print(f"| {mixing} | {alone(partial(on_patches, mixing))} |", flush=True)


if __name__ == "__main__":
    main()
