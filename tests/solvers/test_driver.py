"""The driver's loop: its size, and the rules by which a round changes a run."""

import ast
from dataclasses import FrozenInstanceError, fields, is_dataclass, replace
from pathlib import Path

import pytest
from small_models import one_state

from ocp.solvers import driver, plan, runs, task
from ocp.solvers.optima import replayed, search
from ocp.solvers.runs import Outcome, Run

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
