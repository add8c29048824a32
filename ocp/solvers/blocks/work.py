"""One solve by blocks: its parts, and the running of a step on each of them."""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ocp.errors import OcpError
from ocp.parallel.checkpoint import digest
from ocp.parallel.runner import Crash, Runner
from ocp.passes.blocks import Blocks
from ocp.problem.answer import Round
from ocp.solvers.settings import Settings
from ocp.system.blocks import Block
from ocp.system.parts import Selection
from ocp.system.system import System

Given = TypeVar("Given")
Result = TypeVar("Result")


class StoppedError(OcpError):
    """The solve ends with no plan. `status` says how, and the message why."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True, eq=False)
class Part:
    """A block, its `system` from the end of the run-in, and its part of the strategy.

    `limits` is the number of limits that the blocks share.
    """

    block: Block
    system: System
    selection: Selection
    limits: int


@dataclass(frozen=True, eq=False)
class Chunk:
    """The parts that one task has. They are the same in every step, as `token` says."""

    token: tuple[str, int]
    parts: Sequence[Part]


class Work:
    """The `parts` of a strategy, and the clock and the history of its solve."""

    def __init__(self, settings: Settings, blocks: Blocks, selection: Selection) -> None:
        self.settings, self.blocks, self.selection = settings, blocks, selection
        split, self.history = blocks.split, list[Round]()
        each = zip(split.blocks, blocks.systems, split.selections(selection), strict=True)
        self.parts = [Part(*own, len(split.limits)) for own in each]
        self.sign = -1.0 if blocks.source.maximize else 1.0
        self._began, self._token = time.monotonic(), uuid.uuid4().hex

    @property
    def seconds_left(self) -> float:
        """Without a time limit, each step's own count of iterations ends it."""
        return (self.settings.time_limit or math.inf) - (time.monotonic() - self._began)

    def each(
        self,
        step: Callable[[Chunk, Mapping[int, Given]], Sequence[Result]],
        given: Mapping[int, Given],
        size: int,
    ) -> dict[int, Result]:
        """The result of `step` for each part that is `given` something, in tasks of `size` parts.

        A step takes what is given by the places in its chunk, and returns results in that order.
        """
        shares: dict[int, dict[int, Given]] = {}
        for number, data in given.items():
            shares.setdefault(number // size, {})[number % size] = data
        saved, tasks = self.settings.checkpoint, dict[Any, Any]()
        for k, share in shares.items():
            chunk = Chunk((self._token, k), self.parts[k * size : (k + 1) * size])
            key = (getattr(step, "func", step).__name__, k, digest(share)) if saved else k
            tasks[key] = partial(_quietly, step, chunk, share)
        runner = self.settings.runner if len(self.parts) > size else None
        finished = (runner or Runner()).map(tasks, checkpoint=saved).values()
        results: dict[int, Result] = {}
        for (k, share), own in zip(shares.items(), finished, strict=True):
            if isinstance(own, Crash):
                raise StoppedError("failed", own.message)
            results |= {k * size + place: each for place, each in zip(share, own, strict=True)}
        return {number: results[number] for number in given}

    def record(self, solver: str, objective: float, error: float, columns: int = 0) -> None:
        """Add a row to the history, for an objective with the sign that is minimised."""
        value = self.sign * objective
        row = Round(1, len(self.parts), columns, solver, 0, value, error, value)
        self.history.append(row)
        if self.settings.progress:
            self.settings.progress(row)


def _quietly(step: Callable[..., Result], *arguments: object) -> Result:
    with np.errstate(all="ignore"):
        return step(*arguments)
