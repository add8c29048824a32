"""A block's packages: every schedule that its controls with listed values allow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.piecewise import Piecewise, inside, with_ends
from ocp.passes.pipeline import Pipeline
from ocp.system.parts import Control
from ocp.system.system import System
from ocp.system.whole import sequences


def free_controls(form: Pipeline, stated: System) -> dict[str, Control]:
    """The controls that are free in a `form` of the relaxed system, with their `stated` values."""
    free = {k: u for k in form.selection if (u := form.system.controls[k]).min < u.max}
    for name, control in free.items():
        if (own := stated.controls.get(name)) and own.values:
            rules = {"max_switches": own.max_switches, "min_duration": own.min_duration}
            free[name] = replace(control, values=own.values, **rules)  # type: ignore[arg-type]
    return free


@dataclass(frozen=True, eq=False)
class Packages:
    """Every combination of the controls' allowed sequences, by number.

    `tables` has, for each control, a row for each sequence and a column for each piece of `breaks`.
    """

    breaks: Array
    tables: Sequence[Array]

    @classmethod
    def of(cls, form: Pipeline, free: Mapping[str, Control], most: int) -> Packages | None:
        """None if they are more than `most`, or a `free` control may take any value or time."""
        system, end = form.system, form.system.stated_horizon().max
        if any(not each.values or each.switches_freely for each in free.values()):
            return None
        system.check_steps(free)
        starts = [np.arange(0, end, u.step) for u in free.values() if u.step and not u.constant]
        breaks = with_ends(inside(np.concatenate([[0.0], *starts]), end), end)
        middles, tables = (breaks[1:] + breaks[:-1]) / 2, []
        for name, control in system.controls.items():
            if name not in free:
                level = control.min if name in form.selection else control.off
                tables.append(np.full((1, len(middles)), level))
                continue
            periods = (middles // (end if control.constant else control.step or end)).astype(int)
            if not (rows := sequences(free[name], periods[-1] + 1, most)):
                return None
            tables.append(np.array(rows)[:, periods])
            most //= len(rows)
        return cls(breaks, tables)

    def __len__(self) -> int:
        return math.prod(map(len, self.tables))

    def number(self, controls: Piecewise) -> int | None:
        """The number of the package that these controls are, if they are one."""
        number, levels = 0, controls((self.breaks[1:] + self.breaks[:-1]) / 2)
        for table, own in zip(self.tables[::-1], levels.T[::-1], strict=True):
            if not len(rows := np.flatnonzero(np.isclose(table, own).all(axis=1))):
                return None
            number = number * len(table) + int(rows[0])
        return number

    def levels(self, numbers: Indices) -> Array:
        """The controls of these packages: (packages, pieces, controls)."""
        levels = np.empty((len(numbers), len(self.breaks) - 1, len(self.tables)))
        for i, table in enumerate(self.tables):
            numbers, rows = np.divmod(numbers, len(table))
            levels[..., i] = table[rows]
        return levels
