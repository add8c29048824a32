"""Keyed tasks: their order, progress, second try, Ctrl-C and checkpoint."""

import math
import os
import signal
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest

import ocp
from ocp.analysis.rivals import without_model
from ocp.parallel.checkpoint import Checkpoint, digest
from ocp.parallel.runner import Crash, Runner, part_of
from ocp.problem.answer import Answer
from ocp.solvers.settings import Settings

SQUARES = {n: partial(pow, n, 2) for n in (3, 1, 2)}


def test_progress_counts_saved_and_new_tasks_within_the_whole_job(tmp_path):
    Runner().map({2: SQUARES[2]}, None, Checkpoint(tmp_path, "a run"))
    seen, saved = [], Checkpoint(tmp_path, "a run")
    results = Runner().map(SQUARES, part_of(lambda *pair: seen.append(pair), 10, 5), saved)
    assert list(results.items()) == [(3, 9), (1, 1), (2, 4)]
    assert (seen, saved.resumed) == ([(11, 18), (12, 18), (13, 18)], 1)


def test_a_crash_is_tried_again_and_never_saved(tmp_path):
    crashes = iter([True, True, False, False, True])

    def task():
        if next(crashes, False):
            raise MemoryError("out of memory")
        return 1

    tasks = dict.fromkeys("abc", task)
    first = Runner().map(tasks, None, Checkpoint(tmp_path, "a run"))
    assert first == {"a": 1, "b": Crash("MemoryError: out of memory"), "c": 1}
    saved = Checkpoint(tmp_path, "a run")
    assert (Runner().map(tasks, None, saved), saved.resumed) == (dict.fromkeys("abc", 1), 2)


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
def test_an_interrupt_that_a_task_swallows_is_raised_and_nothing_is_saved(tmp_path, ctrl_c):
    def swallowing():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return "failed"

    with pytest.raises(KeyboardInterrupt):
        Runner().map({0: swallowing}, None, Checkpoint(tmp_path, "a run"))
    assert list(Checkpoint(tmp_path, "a run").saved([0])) == []
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_write_cut_short_at_any_byte_loses_that_result_alone(tmp_path):
    checkpoint = Checkpoint(tmp_path, "a run")
    checkpoint.save(0, "first")
    first = checkpoint.path.stat().st_size
    checkpoint.save(1, 123456789)
    content = checkpoint.path.read_bytes()
    for cut in range(first, len(content)):
        checkpoint.path.write_bytes(content[:cut])
        checkpoint.save(2, None)
        assert dict(Checkpoint(tmp_path, "a run").saved(range(3))) == {0: "first", 2: None}


def test_values_come_back_to_the_last_bit(tmp_path):
    rng = np.random.default_rng(0)
    answer = without_model(ocp.solve(ocp.load("drug-resistance"), [], tol=1e-4))
    arrays = (rng.normal(size=(3, 0, 2)), rng.normal(size=(4, 3)).T, np.arange(3), np.array(True))
    tags = {"items": 1, "type": "Answer", "fields": (), "array": "é\n "}
    value = (answer, arrays, tags, math.nan, -math.inf, -0.0, rng.normal(), 2**70, np.int64(2))
    Checkpoint(tmp_path, "a run", Answer).save("key", value)
    ((_, back),) = Checkpoint(tmp_path, "a run", Answer).saved(["key"])
    assert digest(back) == digest(value)
    assert (back[0].objective, back[0].evidence.failed_checks) == (answer.objective, ())
    assert np.array_equal(back[0].trajectory.states(1.0), answer.trajectory.states(1.0))
    assert all(
        a.dtype == b.dtype and np.array_equal(a, b) for a, b in zip(back[1], arrays, strict=True)
    )
    assert back[2] == tags


def test_a_result_whose_class_has_other_fields_is_not_read(tmp_path):
    def result_type(**annotations):
        return dataclass(type("Result", (), {"__annotations__": annotations}))

    old, new = result_type(cost=float), result_type(cost=float, effect=float)
    Checkpoint(tmp_path, "a run", old).save(0, old(1.0))
    assert dict(Checkpoint(tmp_path, "a run", old).saved([0])) == {0: old(1.0)}
    assert dict(Checkpoint(tmp_path, "a run", new).saved([0])) == {}


def test_each_setting_is_part_of_a_runs_identity():
    changes = {"method": "sweep", "tol": 1e-7, "starts": 1, "seed": 1, "time_limit": 5}
    changes |= {"ipopt_options": {"max_iter": 3}, "passes": 2}
    digests = {digest(replace(Settings(), **{name: value})) for name, value in changes.items()}
    assert len(digests - {digest(Settings())}) == len(changes)
