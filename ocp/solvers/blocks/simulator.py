"""One block's coarse schedules, simulated by the search's shooting at any accuracy.

At prices λ on the shared limits, a block minimises its objective plus λ · its shares of them.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.expr.tree import Call, Name, Number
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel, column
from ocp.numerics.piecewise import Piecewise
from ocp.passes.blocks import in_names_of
from ocp.passes.pipeline import Pipeline
from ocp.problem.compiled import CompiledSystem
from ocp.problem.strategy import Strategy
from ocp.simulation.batches import Member, members
from ocp.solvers.blocks.packages import free_controls
from ocp.solvers.blocks.work import Chunk, Part
from ocp.solvers.search.grid import Grid
from ocp.solvers.search.preparation import prepare
from ocp.solvers.search.shooting import RTOL, Penalty, Shooting, Shot
from ocp.system.system import System
from ocp.system.whole import broken_rule, relaxed, switch_times

PRICE = "price of limit "
# Stands for a price of zero, which would be compiled as a number, and so anew for each pattern.
FREE = 1e-100
# The parts in a task that searches them, and so those that are prepared together.
CHUNK = 15

_latest = threading.local()


def priced(part: Part, prices: Array) -> System:
    """The block's system, in which the objective is minimised and the shares have prices."""
    system, own = part.system, part.system.objective or Number(0.0)
    terms = [Call("*", (Name(f"{PRICE}{k}"), each)) for k, each in part.block.shares.items()]
    return replace(
        system,
        objective=Call("+", (Call("neg", (own,)) if system.maximize else own, Number(0.0), *terms)),
        maximize=False,
        parameters={**system.parameters, **_named(prices)},
    )


def _named(prices: Array) -> dict[str, float]:
    return {f"{PRICE}{k}": price or FREE for k, price in enumerate(prices.tolist())}


class Simulator:
    """A strategy's shooting and its grid, which has no cuts if it is `plain`."""

    def __init__(self, strategy: Strategy, *, plain: bool = False) -> None:
        self.strategy, self.problem = strategy, strategy.problem
        self.shooting, grid = prepare(strategy)
        needs_cuts = not plain and (strategy.timed.any() or len(self.problem.paths))
        self.grid = grid if needs_cuts else replace(grid, cuts=np.zeros(0))
        # The entries of (x(T), q, T) that the shooting integrates.
        n, used = self.problem.states, self.problem.compiled.used_integrals
        self.followed = np.isin(np.arange(-n, self.problem.integrals + 1), [*range(-n, 0), *used])

    def accurate(self, rtol: float) -> Shooting:
        """The shooting at this tolerance, with room for the steps that it takes."""
        most = int(self.shooting.most * (RTOL / rtol) ** 0.25)
        return replace(self.shooting, rtol=rtol, most=most)

    def variables(self, breaks: Array, levels: Array) -> Array:
        """A row of variables for each schedule of `levels`: (schedules, pieces, controls)."""
        grid, end = self.grid, breaks[-1]
        changes = levels[:, breaks[1:-1].searchsorted(grid.middles * end)] - grid.off
        return grid.variables(changes[..., grid.varying], changes[:, 0, grid.decided], end)

    def shots(self, v: Array, rtol: float) -> list[Shot]:
        """A simulation of each row of `v`, with no penalty to speak of."""
        return self.accurate(rtol).each(
            self.grid, v, [Penalty.first(self.grid, 1.0, FREE)] * len(v)
        )

    def ends(self, v: Array, rtol: float) -> Array:
        """(x(T), q, T) for each row of `v`. It is NaN where the simulation fails."""
        return self.ends_of(self.shots(v, rtol))

    def ends_of(self, shots: Sequence[Shot]) -> Array:
        ends, failed = (
            np.zeros((len(shots), len(self.followed))),
            np.full(self.followed.sum(), np.nan),
        )
        ends[:, self.followed] = [each.steps.last[:-1] if each.steps else failed for each in shots]
        ends[:, -1] = self.problem.horizon.max
        return ends


@dataclass(frozen=True, eq=False)
class Pinned(Grid):
    """A grid on which the `pinned` variables cannot leave their values in `at`."""

    pinned: Mask
    at: Array

    @cached_property
    def bounds(self) -> Array:
        return np.where(self.pinned, self.at, super().bounds)


class PricedBlock(Simulator):
    """The simulator of a part's `priced` system, as the passes of `form` leave it.

    Its totals are the objective, the share of each limit, and the block's terminal constraints.
    """

    def __init__(self, part: Part, form: Pipeline, problem: Member) -> None:
        super().__init__(Strategy.of(problem, form.selection))
        self.part, self.form, self._member = part, form, problem
        self.listed = {k: u for k, u in free_controls(form, part.system).items() if u.values}
        grid, names = self.grid, list(form.system.controls)
        owners = (
            grid.gather(grid.widths[:, None] * grid.varying, grid.decided.astype(float), 0.0)
            / grid.weights
        )
        self._owners: list[str] = [names[i] for i in np.rint(owners).astype(int).tolist()]
        self.whole: Mask = np.array([name in self.listed for name in self._owners], bool)
        # The real variables of each control as it was written, and of each decision.
        written = {k: name for name, own in form.system.rounds.items() for k in own}
        labels = np.array([written.get(name, name) for name in self._owners])
        self.interventions = [labels == each for each in dict.fromkeys(labels[~self.whole])]
        places = np.arange(len(labels))
        self.decisions = [places == k for k in places[grid.decisions] if not self.whole[k]]
        # For each whole variable, what it is at each of its control's values.
        self.options: dict[int, Array] = {}
        for k in np.flatnonzero(self.whole).tolist():
            i, values = names.index(self._owners[k]), self.listed[self._owners[k]].values
            self.options[k] = (np.array(values) - grid.off[i]) / grid.sizes[i]

    def rounded(self, v: Array) -> Array:
        """`v` within its bounds, and with each whole variable at the nearest listed value."""
        v = np.clip(v, *self.grid.bounds)
        for k, options in self.options.items():
            v[k] = options[np.abs(options - v[k]).argmin()]
        return v

    def keeps_rules(self, v: Array) -> bool:
        """Whether no control with listed values switches too often, or too soon."""
        for name, control in self.listed.items():
            if control.max_switches is not None or control.min_duration:
                own = [k for k in self.options if self._owners[k] == name]
                levels = [control.values[np.abs(self.options[k] - v[k]).argmin()] for k in own]
                times = [k * (control.step or 0.0) for k in range(len(own))]
                if broken_rule(control, switch_times(control, times, levels)):
                    return False
        return True

    def at(self, prices: Array) -> Strategy:
        """The strategy at these prices."""
        return replace(self.strategy, problem=self._member.with_values(_named(prices)))

    def pinned(self, v: Array) -> Grid:
        """The grid on which only the real variables can move from `v`."""
        grid = self.grid
        return (
            Pinned(grid.strategy, grid.sizes, grid.cuts, self.whole, v)
            if self.whole.any()
            else grid
        )

    def totals(self, shots: Sequence[Shot]) -> tuple[Array, Array]:
        """Each shot's totals, and their gradients in (x(T), q, T)."""
        ends = self.ends_of(shots)
        values, gradients = self.problem.kernel(_totals, self.part.limits)(ends)
        values[np.isnan(ends).any(axis=1)] = np.nan
        return values, gradients.reshape(*values.shape, -1)

    def gradients(self, shots: Sequence[Shot], seeds: Array) -> Array:
        """The gradient in the variables of each seed · (x(T), q, T), for its shot."""
        pairs = zip(shots, seeds, strict=True)
        seeded = [
            replace(each, totals=each.totals[:1], jacobian=seed[None]) for each, seed in pairs
        ]
        return shots[0].shooting.gradients(seeded)[0]

    def schedule(self, v: Array) -> Piecewise:
        """The controls of `form.system`, with each listed value exact."""
        controls = self.grid.controls(v)
        for i, name in enumerate(self.form.system.controls):
            if name in self.listed:
                values, own = np.array(self.listed[name].values), controls.coefficients[..., i]
                own[:] = values[np.abs(own[..., None] - values).argmin(axis=-1)]
        if not len(self.grid.varying):
            return Piecewise.constant(controls.breaks[-1], controls.first)
        return controls


def _totals(compiled: CompiledSystem, limits: int) -> Kernel:
    s, objective = compiled.symbols, compiled.totals[0]
    prices = column([s.values[f"{PRICE}{k}"] for k in range(limits)])
    free = ca.substitute(objective, prices, ca.SX.zeros(limits)) if limits else objective
    totals = column([free, ca.jacobian(objective, prices).T, s.terminal])
    return compiled.kernel([compiled.end], [totals, ca.jacobian(totals, compiled.end).T])


def priced_blocks(chunk: Chunk) -> list[PricedBlock]:
    """Those of the chunk's parts. Each process prepares them once in a solve."""
    solve, number = chunk.token
    if getattr(_latest, "solve", None) != solve:
        _latest.solve, _latest.chunks = solve, {}
    if number not in _latest.chunks:
        forms = []
        for part in chunk.parts:
            with in_names_of(part.block):
                forms.append(Pipeline(relaxed(priced(part, np.zeros(part.limits))), part.selection))
        problems = members([each.system for each in forms])
        _latest.chunks[number] = list(map(PricedBlock, chunk.parts, forms, problems))
    return list(_latest.chunks[number])
