"""The driver's loop: its size, and the rules by which a round changes a run."""

import ast
from dataclasses import FrozenInstanceError, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from small_models import one_state

import ocp
from ocp.solvers import driver, plan, runs, task
from ocp.solvers.optima import replayed, search
from ocp.solvers.runs import Outcome, Run
from ocp.verify.estimate import ErrorEstimate

MODULES = (driver, plan, runs, task)
RECORDS = [
    each
    for module in MODULES
    for each in vars(module).values()
    if is_dataclass(each) and each.__module__ == module.__name__
]
# With a constraint, every round is IPOPT's.
REGULATOR = one_state("integral(x^2 + u^2)", start=1).with_entries(
    {"constraints": {"end": "final(x) <= 0.5"}}
)


def constants(module):
    statements = ast.parse(Path(module.__file__).read_text(encoding="utf-8")).body
    targets = [
        each
        for s in statements
        if isinstance(s, ast.Assign | ast.AnnAssign)
        for each in ast.walk(s)
    ]
    return [
        each for each in targets if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)
    ]


def test_the_driver_stays_within_its_cap():
    """When a problem fails, change a mechanism. Do not raise these numbers, even for speed."""
    assert len(Outcome) <= 7
    assert sum(len(fields(each)) for each in RECORDS) <= 26
    assert sum(len(constants(each)) for each in MODULES) <= 16


@pytest.fixture
def first_run(task_for):
    task = task_for(REGULATOR, starts=1)
    (start,) = replayed(task, search(task, []))
    return task, Run(start.estimate, start.estimate, start.bound)


def test_a_step_changes_nothing_and_can_be_repeated(first_run):
    task, run = first_run
    (after, row), (_, again) = (driver.step(task, run, 1e-8) for _ in range(2))
    assert (row, task.history) == (again, [])
    assert after.best.meets(1e-8) and not run.best.meets(1e-2)
    assert all(each.__dataclass_params__.frozen for each in RECORDS)
    with pytest.raises(FrozenInstanceError):
        after.best.curvature = 1.0


def test_after_a_fast_form_fails_the_safe_one_finishes(task_for, watched):
    task = task_for(REGULATOR, starts=1)
    task = watched(task, lambda number, point: point if number else replace(point, status="Fault"))
    driver.optimise(task, replayed(task, search(task, [])))
    assert [(each.solver, each.outcome) for each in task.history[:2]] == [
        ("IPOPT, nodal", "nlp_failed"),
        ("IPOPT, low degree", "met"),
    ]


def test_each_failure_retreats_to_a_finer_mesh_until_the_run_ends(first_run, watched):
    (task, run), rows = first_run, []
    task = watched(task, lambda _, point: replace(point, status="Fault"))
    start = run.best
    while not run.ended:
        run, row = driver.step(task, run, 1e-8)
        rows += [row] if row else []
    sizes = [each.intervals for each in rows]
    assert sizes == sorted(set(sizes)) and len(sizes) == driver.MOST_FAILURES + 2
    assert (run.best, run.reason) == (start, "IPOPT stopped with Fault")


def test_a_rough_start_does_not_refute_an_answer_whose_terms_cancel():
    model = ocp.loads("""
        horizon = 2
        minimize = "log(final(I)) + integral(u^2/2) + final(spent)"
        initial = { I = 1, spent = 0 }
        controls = { u = { max = 5 }, cover = { max = 5 } }
        equations = { I = "(1.1 - u)*I", spent = "0" }
        pulses.mda = { every = 1, I = "I*exp(-cover - 0.25)", spent = "spent + cover^2/2" }
        strategies.plan = { u = 0.5, cover = "constant" }
    """)
    solution = ocp.solve(model, "plan", starts=1, tol=1e-7, time_limit=20)
    assert solution.objective == pytest.approx(-0.05, rel=1e-7)


def test_a_round_that_meets_its_aim_and_still_loses_counts_as_a_failure(first_run):
    task, run = first_run
    answer = driver.step(task, run, 1e-8)[0].best
    start = run.best.trajectory
    flattered = replace(start, end=np.append(start.end[:-2], [0.0, 1.0]))
    candidate = replace(run.best.candidate, trajectory=flattered)
    run = replace(run, best=ErrorEstimate.of(task.strategy, candidate, 1e-4))
    met = runs.Assessment(Outcome.MET, answer)
    assert runs.advance(run, runs.Attempt(1e-4, fast=False), met, 1e-8).failures == 1


@pytest.mark.slow
def test_the_safe_form_alone_covers_its_error_on_a_boundary_arc(task_for):
    """A break can hold the jump into the arc. With free switching times, it is 27.1260555."""
    model = ocp.loads("""
        horizon = 240
        minimize = "integral(u)"
        initial = { S = 0.998, E = 0.002, I = 0 }
        controls.u = { max = 0.75 }
        definitions.new = "0.6*(1 - u)*S*I"
        equations = { S = "-new", E = "new - 0.25*E", I = "0.25*E - 0.25*I" }
        constraints.wards = "I <= 0.025"
    """)
    task = task_for(model, starts=2, tol=1e-6)
    start = replayed(task, search(task, []))[0]
    run = Run(start.estimate, start.estimate, start.bound, fast_tried=0.0)
    while not run.ended:
        run = driver.step(task, run, 1e-6)[0]
    assert run.best.meets(1e-6)
    assert run.best.trajectory.objective == pytest.approx(27.1260555, rel=1e-6)
