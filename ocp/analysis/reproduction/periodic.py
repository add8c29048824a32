"""A model whose rates repeat, and the cycle that its populations follow without infection.

The growth of dy/dt = A(t) y over one period, by products of matrix exponentials.

Exponentials neither overflow over a long period nor need short steps for fast rates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocp.analysis.reproduction.autonomous import (
    DEEPEST_FALL,
    TRACE,
    Autonomous,
    Equations,
    balanced,
    time_dependence,
)
from ocp.analysis.reproduction.disease_free import null_vectors, small_step, unsettled, usual_size
from ocp.analysis.reproduction.next_generation import linearisation, own_slopes
from ocp.analysis.reproduction.repetition import SAME, in_period
from ocp.errors import NotApplicableError
from ocp.expr.tree import JUMPS, TIME, Expression, calls
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.problem.compiled import compile_system, dependence, kinks_and_jumps

# A(t) at each of an array of times.
Coefficients: TypeAlias = Callable[[Array], Array]
# The time and the matrix of each sudden change of y, in order.
Jumps: TypeAlias = list[tuple[float, Array]]

STEP_ERROR = 1e-9  # relative, in one step; the halved steps that are used have 1/16 of it
INSET = 1e-10  # of a step: a jump at its very end belongs to the next
HALVINGS = 45  # enough to locate a jump in a rate to within rounding
MOST_ENTRIES = 20_000_000  # in the matrices of a mesh: 160 MB


def samples(coefficients: Coefficients, starts: Array, ends: Array) -> Array:
    """A at the start, the middle and the end of each step, times the step's length.

    With the ends among them, a jump cannot hide between the samples.
    """
    inset = INSET * (ends - starts)
    times = np.stack([starts + inset, (starts + ends) / 2, ends - inset])
    return coefficients(times) * (ends - starts)[:, None, None]


def simpson(sampled: Array) -> Array:
    return np.asarray((sampled[0] + 4 * sampled[1] + sampled[2]) / 6)


def propagators(sampled: Array) -> Array:
    """Each step's fundamental matrix, by the commutator-free Magnus method of order four."""
    from scipy.linalg import expm

    half, tilt = simpson(sampled) / 2, (sampled[2] - sampled[0]) / 6
    return np.asarray(expm(half + tilt) @ expm(half - tilt))


def refined(coefficients: Coefficients, edges: Array) -> tuple[Array, Array]:
    """`edges` halved until every step meets the tolerance, and the propagators of those steps."""
    starts, ends = edges[:-1], edges[1:]
    whole = propagators(samples(coefficients, starts, ends))
    kept: list[tuple[Array, Array]] = []
    for depth in range(HALVINGS + 1):
        middles = (starts + ends) / 2
        first = propagators(samples(coefficients, starts, middles))
        second = propagators(samples(coefficients, middles, ends))
        both = second @ first
        good = abs(both - whole).max(axis=(1, 2)) <= STEP_ERROR * abs(both).max(axis=(1, 2))
        kept.append((starts[good], both[good]))
        if good.all():
            break
        if depth == HALVINGS or whole.size > MOST_ENTRIES:
            raise NotApplicableError("The rates change too fast to be followed over one period.")
        starts, ends = np.r_[starts[~good], middles[~good]], np.r_[middles[~good], ends[~good]]
        whole = np.concatenate([first[~good], second[~good]])
    starts, steps = (np.concatenate(each) for each in zip(*kept, strict=True))
    return np.r_[np.sort(starts), edges[-1]], steps[np.argsort(starts)]


def with_jumps(steps: Array, edges: Array, jumps: Jumps) -> Array:
    """The steps between `edges`, with each jump before the step that starts at its time."""
    if not jumps:
        return steps
    times, matrices = zip(*jumps, strict=True)
    return np.insert(steps, edges.searchsorted(times), matrices, axis=0)


def product(steps: Array) -> tuple[Array, float]:
    """The product of the steps, latest first, as a matrix and the logarithm of a factor."""
    exponent = 0.0
    while len(steps) > 1:
        paired = 2 * (len(steps) // 2)
        steps = np.concatenate([steps[1:paired:2] @ steps[:paired:2], steps[paired:]])
        sizes = abs(steps).max(axis=(1, 2), initial=np.finfo(float).tiny)
        steps, exponent = steps / sizes[:, None, None], exponent + float(np.log(sizes).sum())
    return steps[0], exponent


def growth(steps: Array) -> float:
    """The logarithm of the largest Floquet multiplier."""
    matrix, exponent = product(steps)
    if not np.isfinite(matrix).all():
        return math.nan
    return exponent + float(np.log(abs(np.linalg.eigvals(matrix)).max()))


STEPS = 256  # in a period, at least: a smooth spike may be missed if it falls between two
RTOL = 1e-11  # the sensitivity indices are differences between cycles, which magnify its error
CLOSED = 1e-8  # relative gap between the ends of a cycle, a hundred times the integration's error
NEUTRAL = 1e-7  # a Floquet multiplier this near 1 belongs to a conserved total
LATER = 53  # periods: by then a period that is slightly wrong has moved every jump past a probe
MOST_COMPARED = 200  # periods up to the horizon that are compared with the first
REPEATS = 1e-4  # of a rate's range: lets a period of 2 pi be given to eight digits
MOST_PERIODS = 100  # a few suffice, unless a population must first grow from a trace


@dataclass(frozen=True, eq=False)
class Orbit:
    """`at(times)` has a row of states for each time. It took `periods` periods to find.

    `jumps` has the time and the Jacobian of each pulse. At that time, `at` is after the pulse.
    """

    at: Callable[[Array], Array]
    periods: int
    neutral: bool  # whether other cycles lie beside it, as in a closed population
    jumps: Jumps


class Periodic(Equations):
    """The equations from `time` to `time + period`, with constant controls."""

    def __init__(
        self, model: Model, controls: Mapping[str, float], time: float, period: float
    ) -> None:
        forcing = symbols("forcing", 1 + len(model.series))
        given = {name: forcing[i] for i, name in enumerate([TIME, *model.series])}
        super().__init__(model, {**given, **controls}, disease_free=True)
        self.time, self.period = time, period
        self.varying = time_dependence(model, self.chosen(self.active))
        self._series = [(np.array(s.times), np.array(s.values)) for s in model.series.values()]
        self.events = in_period(self, time, period)
        self._stops = np.array([max(each.time, time) for each in self.events])
        self._jumps = [
            Kernel([self.x], [each.after, ca.jacobian(each.after, self.x).T], self.change)
            for each in self.events
        ]
        kinks = self._kinks()
        even = np.linspace(time, time + period, STEPS + 1)
        self.edges = np.unique(np.concatenate([even, kinks, self._stops]))
        # The integrator starts afresh at each pulse, and at each change that it could step over.
        brief = np.flatnonzero(np.diff(kinks) < period / STEPS / 2)
        self._restarts = np.unique(
            np.r_[even[[0, -1]], self._stops, kinks[np.r_[brief, brief + 1]]]
        )

        self._inputs = [self.x, forcing]
        self._flows = self._kernel(self.f, self.new)
        self._jacobian = self._kernel(ca.jacobian(self.f, self.x))
        self._gross = self._kernel(self.gross[0])
        # Only the entries that can differ from zero are evaluated: districts share none.
        linear = linearisation(self)
        pattern = sum(linear, ca.SX(*linear[0].shape)).sparsity()
        self.rows, self.columns = (np.array(each, dtype=int) for each in pattern.get_triplet())
        self._entries = [ca.vec(ca.project(each, pattern).nz[:]) for each in linear]
        self._slopes: dict[bytes, Kernel] = {}

    def _kernel(self, *outputs: Symbolic) -> Kernel:
        return Kernel(self._inputs, [each.T for each in outputs], self.change)

    def _kinks(self) -> Array:
        """The times inside the period at which a formula or a time series has a kink or a jump."""
        edges, values = [np.zeros(0)], np.array(list(self.model.parameters.values()))
        if TIME in self.varying:
            span = self.time, self.time + self.period
            edges.append(
                kinks_and_jumps(compile_system(self.model.system), values, *span)[0] - self.time
            )
        for name, series in self.model.series.items():
            if name not in self.varying:
                continue
            first, last = series.times[0], series.end
            if last < (first + series.period if series.period else self.time + self.period):
                raise self.model.error(
                    f"[parameters] {name}",
                    f"ends at t = {last:g}, before one period is over. Give it more rows, or give"
                    " it a period and a horizon that is no shorter.",
                )
            rows = np.array(series.times) - self.time
            edges.append(rows % self.period if series.period else rows.clip(0, self.period))
        times, slack = self.time + np.unique(np.concatenate(edges)), SAME * self.period
        taken = np.r_[self.time, self._stops, self.time + self.period]
        apart = abs(times[:, None] - taken).min(axis=1) > slack
        return np.asarray(times[apart & (np.diff(times, prepend=-np.inf) > slack)])

    def _forcing(self, times: Array, shift: float = 0.0) -> Array:
        """`t` and each series, `shift` later. A series with no period of its own takes ours."""
        found = [times + shift]
        for series, table in zip(self.model.series.values(), self._series, strict=True):
            first = table[0][0]
            at = first + (times + shift - first) % series.period if series.period else times
            if series.steps:
                found.append(table[1][np.searchsorted(table[0], at, "right").clip(1) - 1])
            else:
                found.append(np.interp(at, *table))
        return np.stack(found, axis=-1)

    def flows(self, x: Array, times: Array, change: Array, shift: float = 0.0) -> list[Array]:
        """The rates, and the new infections. Here and below, `x` has a row for each time."""
        return self._flows.at(change)(x, self._forcing(times, shift))

    def jacobian(self, x: Array, times: Array, change: Array) -> Array:
        return self._jacobian.at(change)(x, self._forcing(times))[0].reshape(*x.shape, -1)

    def importing(self, x: Array, times: Array, least: Array) -> Mask:
        """The parameters in whose logarithm an infected state's rate has a slope above `least`."""
        drive = ca.jacobian(self.f[np.flatnonzero(self.infected).tolist()], self.change)
        rows, columns = (np.array(each, dtype=int) for each in drive.sparsity().get_triplet())
        slopes = self._nominally(self._kernel(ca.vec(drive.nz[:])), x, times)
        felt = (abs(np.nan_to_num(slopes)) > least[:, rows]).any(axis=0)
        return np.isin(np.arange(len(self.parameters)), columns[felt])

    def _nominally(self, kernel: Kernel, x: Array, times: Array) -> Array:
        return kernel.at(np.zeros(len(self.parameters)))(x, self._forcing(times))[0]

    def gross_rates(self, x: Array, times: Array) -> Array:
        """Those of the infected states, with every term counted as positive."""
        return self._nominally(self._gross, x, times)

    def own_slopes(self, x: Array, times: Array) -> Array:
        return self._nominally(self._kernel(own_slopes(self)), x, times).reshape(len(times), -1, 3)

    def slopes(self, x: Array, times: Array, change: Array, wanted: Mask) -> list[Array]:
        """The `wanted` entries, of those at `rows` and `columns`, of `linearisation`."""
        if (key := wanted.tobytes()) not in self._slopes:
            chosen = np.flatnonzero(wanted).tolist()
            self._slopes[key] = self._kernel(*(each[chosen, :] for each in self._entries))
        return self._slopes[key].at(change)(x, self._forcing(times))

    def probes(self, x: Array) -> tuple[Array, Array]:
        """`x` repeated, and a time within each step. Rates jump at round times, so none is one."""
        times = self.edges[:-1] + np.diff(self.edges) / np.pi
        return np.tile(x, (len(times), 1)), times

    def repeats(self, x: Array, change: Array) -> bool:
        """Whether the rates at `x` are the same in each period to the horizon, and many later."""
        horizon = self.model.horizon
        count = min((horizon.max - self.time) / self.period if horizon else 1, MOST_COMPARED)
        shifts = self.period * np.r_[0, np.arange(1, max(count, 2)), LATER]
        now, *later = (self.flows(*self.probes(x), change, s)[0][:, self.active] for s in shifts)
        allowed = REPEATS * np.ptp(now, axis=0) + CLOSED * abs(now).max(axis=0)
        return not (abs(later - now) > allowed).any()

    def bearing_on(self, states: Mask, free: Mask) -> tuple[Mask, Mask]:
        """The uninfected states, and the parameters, that the growth of infected `states` feels.

        The states include those felt through the `free` ones.
        """
        rows, felt = np.flatnonzero(states).tolist(), states
        for _ in self.names:
            wider = felt | self._depends[felt & (free | states)].any(axis=0)
            if (wider == felt).all():
                break
            felt = wider
        return felt & ~self.infected, self.parameters_in(ca.vec(self._changes[rows, :]))

    def moving(self, states: Mask) -> Mask:
        """The parameters in the rates or pulses of `states`, without infection."""
        rates = ca.vec(self._changes[np.flatnonzero(states).tolist(), :])
        return self.parameters_in(
            ca.substitute(rates, self.x, self.x * ca.DM(1.0 * ~self.infected))
        )

    @cached_property
    def _changes(self) -> Symbolic:
        """A row for each state: its rate, and its value after each pulse."""
        return ca.horzcat(self.f, *(each.after for each in self.events))

    @cached_property
    def _depends(self) -> Mask:
        count = len(self.names)
        each = dependence(ca.vec(self._changes), self.x).reshape(-1, count, count)
        return np.asarray(each.any(axis=0))

    @property
    def timing(self) -> Mask:
        """The parameters that set the time of a pulse that acts."""
        pulses = (self.model.pulses[name] for name in {each.name for each in self.events})
        return self._in(time for pulse in pulses for time in pulse.times)

    @property
    def switching(self) -> Mask:
        """The parameters that may move a jump in a rate."""
        formulas = (*self.model.equations.values(), *self.model.definitions.values())
        return self._in(a for each in formulas for c in calls(each, *JUMPS) for a in c.arguments)

    def _in(self, formulas: Iterable[Expression]) -> Mask:
        return self.parameters_in(column([ca.SX(0), *map(self.of, formulas)]))

    def brought(self, x: Array) -> Mask:
        """The infected states to which a pulse adds, where `x` has no infection."""
        after = [each.at(np.zeros(len(self.parameters)))(x)[0] for each in self._jumps]
        return np.asarray((np.reshape(after, (-1, len(x)))[:, self.infected] > 0).any(axis=0))

    def orbit(
        self, system: Autonomous, x: Array, free: Mask, change: Array, most: int = MOST_PERIODS
    ) -> Orbit:
        """The stable cycle that the `free` states reach from `x`, by Newton's method on a period.

        Where a disturbance would grow, Newton's method would head for an unstable cycle, such as
        extinction. There the populations are simply followed.
        """
        free = free & self.active
        for count in range(1, most + 1):
            path, edges, jumps = self._followed(system, x, free, change)
            end = path(self.edges[-1:])[0]
            if not free.any():
                return Orbit(path, count, False, jumps)
            if not np.isfinite(end).all():
                break
            size = abs(x[free]) + TRACE * system.scale[free]
            closed = (abs(end - x)[free] <= CLOSED * size).all()
            monodromy = self._monodromy(path, edges, jumps, free, change)
            if not np.isfinite(monodromy).all():
                break
            multipliers, vectors = np.linalg.eig(monodromy)
            if abs(multipliers).max() > 1 + NEUTRAL:
                growing = vectors[:, abs(multipliers).argmax()].real
                x = end + small_step(system, x, free, growing) if closed else end
                continue
            gap, scale = balanced(np.eye(free.sum()) - monodromy, usual_size(system, x)[free], 1.0)
            kept, along = null_vectors(gap, NEUTRAL)
            bordered = np.block([[gap, along.T], [kept, np.zeros((len(kept), len(kept)))]])
            wanted = np.r_[(end - x)[free] / scale, np.zeros(len(kept))]
            step = np.linalg.lstsq(bordered, wanted)[0][: len(scale)] * scale
            # A slow population magnifies the integration's error, so its step cannot be as small.
            slowest = abs(1 - multipliers)[abs(1 - multipliers) > NEUTRAL].min(initial=1.0)
            if closed and (abs(step) <= max(CLOSED, RTOL / slowest) * size).all():
                return Orbit(path, count, len(kept) > 0, jumps)
            x, moved = end.copy(), end[free] + monodromy @ step
            x[free] = np.where(end[free] >= 0, np.maximum(moved, DEEPEST_FALL * end[free]), moved)
        raise unsettled(system, free)

    def _at_rest(self, x: Array, free: Mask, change: Array) -> Jumps | None:
        """The jumps at `x`, if no rate and no pulse moves a `free` state from there."""
        after = [each.at(change)(x) for each in self._jumps]
        if self.flows(*self.probes(x), change)[0][:, free].any() or any(
            (moved != x)[free].any() for moved, _ in after
        ):
            return None
        pairs = zip(self._stops.tolist(), after, strict=True)
        return [(time, jacobian.reshape(len(x), -1)) for time, (_, jacobian) in pairs]

    def _followed(
        self, system: Autonomous, start: Array, free: Mask, change: Array
    ) -> tuple[Callable[[Array], Array], Array, Jumps]:
        """The path over one period, the times of its steps, and its jumps.

        The path is NaN if it cannot be had.
        """
        from scipy.integrate import OdeSolution, solve_ivp

        if (jumps := self._at_rest(start, free, change)) is not None:
            return (
                lambda times: np.broadcast_to(start, (*times.shape, len(start))),
                self.edges,
                jumps,
            )
        flows, both = self._flows.at(change), np.outer(free, free)
        x, steps, pieces, jumps = start, [self.edges[0]], [], []
        for span in pairwise(self._restarts):
            for k in np.flatnonzero(self._stops == span[0]):
                after, jacobian = self._jumps[k].at(change)(x)
                x = np.where(free, after, x)
                jumps.append((float(span[0]), jacobian.reshape(len(x), -1)))
            found = np.isfinite(x).all() and solve_ivp(
                lambda t, x: np.where(free, flows(x, self._forcing(np.asarray(t)))[0], 0.0),
                span,
                x,
                method="LSODA",
                jac=lambda t, x: np.where(both, self.jacobian(x, np.asarray(t), change), 0.0),
                rtol=RTOL,
                atol=RTOL * TRACE * system.scale,
                max_step=self.period / STEPS,
                dense_output=True,
            )
            if not (found and found.success):
                return lambda times: np.full((*times.shape, len(start)), np.nan), self.edges, []
            x = found.y[:, -1]
            steps += list(found.sol.ts[1:])
            pieces += found.sol.interpolants
        whole = OdeSolution(steps, pieces, alt_segment=True)  # from the right, at a pulse

        def path(times: Array) -> Array:
            return np.where(free, whole(times.ravel()).T.reshape(*times.shape, -1), start)

        return path, np.array(steps), jumps

    def _monodromy(
        self,
        path: Callable[[Array], Array],
        edges: Array,
        jumps: Jumps,
        free: Mask,
        change: Array,
    ) -> Array:
        """The derivative of the end of `path` in its start, well enough for Newton's method."""
        from scipy.linalg import expm

        def jacobian(times: Array) -> Array:
            return np.nan_to_num(self.jacobian(path(times), times, change)[..., free, :][..., free])

        steps = expm(simpson(samples(jacobian, edges[:-1], edges[1:])))
        own = [(time, each[np.ix_(free, free)]) for time, each in jumps]
        matrix, exponent = product(with_jumps(steps, edges, own))
        return np.asarray(matrix * np.exp(exponent))
