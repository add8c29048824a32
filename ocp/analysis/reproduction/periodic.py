"""A model whose rates repeat, and the cycle that its populations follow without infection."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.analysis.reproduction import floquet
from ocp.analysis.reproduction.autonomous import DEEPEST_FALL, TRACE, Autonomous, balanced
from ocp.analysis.reproduction.disease_free import null_vectors, small_step, unsettled, usual_size
from ocp.analysis.reproduction.equations import Equations, Flows, Matrices, time_dependence
from ocp.analysis.reproduction.next_generation import linearisation, reachability
from ocp.analysis.reproduction.repetition import SAME, after, in_period
from ocp.expr.tree import TIME
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.integrate import DivergedError, Integrator
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import Piecewise, spread
from ocp.problem.compiled import compile_system, dependence, jump_sides, kinks_and_jumps
from ocp.problem.pulses import CompiledPulses
from ocp.simulation.replay import smooth_between

STEPS = 256  # in a period, at least, for the growth of infection and for checks of the rates
RTOL = 1e-12  # the sensitivity indices are differences between cycles, which magnify its error
ERROR = 1e-11  # relative, in the end of a cycle, and in the series that follow it
CLOSED = 1e-8  # relative gap between the ends of a cycle, well above the integration's error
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
    jumps: floquet.Jumps


class Periodic(Equations):
    """The equations from `time` to `time + period`, with constant controls."""

    def __init__(
        self, model: Model, controls: Mapping[str, float], time: float, period: float
    ) -> None:
        super().__init__(model, controls, time, disease_free=True)
        self.period, self.active = period, self._active_at({})
        self.varying = time_dependence(model, self.chosen(self.active))
        self._series = [(np.array(s.times), np.array(s.values)) for s in model.series.values()]
        self.events = in_period(self, time, period)
        self._stops = np.array([max(each.time, time) for each in self.events])
        self._sudden = np.union1d(self._kinks(), self._stops)
        self.edges = np.union1d(np.linspace(time, time + period, STEPS + 1), self._sudden)
        self.rows, self.columns = self.flows.kept(_pattern)

    def _kinks(self) -> Array:
        """The times inside the period at which a formula or a time series has a kink or a jump."""
        model, first, last, kinks = self.model, self.time, self.time + self.period, [np.zeros(0)]
        if TIME in self.varying:
            values = np.array(list(model.parameters.values()))
            kinks.append(kinks_and_jumps(compile_system(model.system), values, first, last)[0])
        for name, series in model.series.items():
            if name not in self.varying:
                continue
            rows, own = np.array(series.times), series.period
            if series.end < (rows[0] + own if own else last):
                raise model.error(
                    f"[parameters] {name}",
                    f"ends at t = {series.end:g}, before one period is over. Give it more rows, or"
                    " give it a period and a horizon that is no shorter.",
                )
            if own:  # the rows need not cover this period
                once = first + (rows[rows < rows[0] + own] - first) % own
                rows = np.add.outer(np.arange(0, self.period, own), once).ravel()
            kinks.append(rows.clip(first, last))
        times, slack = np.unique(np.concatenate(kinks)), SAME * self.period
        apart = abs(times[:, None] - np.r_[first, self._stops, last]).min(axis=1) > slack
        return np.asarray(times[apart & (np.diff(times, prepend=-np.inf) > slack)])

    def _forcing(self, times: Array, shift: float = 0.0) -> Array:
        """Each series and `t`, `shift` later. A series with no period of its own takes ours."""
        values = []
        for series, table in zip(self.model.series.values(), self._series, strict=True):
            first = table[0][0]
            at = first + (times + shift - first) % series.period if series.period else times
            if series.steps:
                values.append(table[1][np.searchsorted(table[0], at, "right").clip(1) - 1])
            else:
                values.append(np.interp(at, *table))
        return np.asarray(self._factors * np.stack([*values, times + shift], axis=-1))

    def along(
        self,
        x: Array,
        times: Array,
        build: Callable[..., list[Symbolic]],
        *key: bytes,
        shift: float = 0.0,
    ) -> list[Array]:
        """Each matrix of `build(flows, *key)`, row by row, at `times` and their rows of `x`."""
        kernel = self.flows.kept(_forced, len(self._constants), build, *key)
        return kernel.at(self._constants)(x, self._forcing(times, shift))

    def linearised(self, x: Array, times: Array, wanted: Mask) -> list[Array]:
        """The `wanted` entries, of those at `rows` and `columns`, of `linearisation`."""
        return self.along(x, times, _entries, wanted.tobytes())

    def importing(self, x: Array, times: Array, least: Array) -> Mask:
        """The parameters in whose logarithm an infected state's rate has a slope above `least`."""
        drive = ca.jacobian(self.changing(self.flows.f[self.flows.rows]), self.change)
        rows, columns = (np.array(each, dtype=int) for each in drive.sparsity().get_triplet())
        forcing = self.flows.held[len(self._constants) :]
        kernel = Kernel([self.flows.x, forcing], [ca.vec(drive.nz[:])], self.change)
        slopes = kernel.at(np.zeros(len(self.parameters)))(x, self._forcing(times))[0]
        felt = (abs(np.nan_to_num(slopes)) > least[:, rows]).any(axis=0)
        return np.isin(np.arange(len(self.parameters)), columns[felt])

    def probes(self, x: Array) -> tuple[Array, Array]:
        """`x` repeated, and a time within each step. Rates jump at round times, so none is one."""
        times = self.edges[:-1] + np.diff(self.edges) / np.pi
        return np.tile(x, (len(times), 1)), times

    def repeats(self, x: Array) -> bool:
        """Whether the rates at `x` are the same in each period to the horizon, and many later."""
        horizon = self.model.horizon
        count = min((horizon.max - self.time) / self.period if horizon else 1, MOST_COMPARED)
        shifts = self.period * np.r_[0, np.arange(1, max(count, 2)), LATER]
        probes = self.probes(x)
        now, *later = (self.along(*probes, rates, shift=s)[0][:, self.active] for s in shifts)
        allowed = REPEATS * np.ptp(now, axis=0) + CLOSED * abs(now).max(axis=0)
        return not (abs(later - now) > allowed).any()

    def bearing_on(self, states: Mask, free: Mask) -> tuple[Mask, Mask]:
        """The uninfected states, and the parameters, that the growth of infected `states` feels.

        The states include those felt through the `free` ones.
        """
        felt = reachability(self._depends & (free | states)[:, None])[states].any(axis=0)
        rows = np.flatnonzero(states).tolist()
        return felt & ~self.infected, self._parameters_in(ca.vec(self._changes[rows, :]))

    def moving(self, states: Mask) -> Mask:
        """The parameters in the rates or pulses of `states`, without infection."""
        changes, x = ca.vec(self._changes[np.flatnonzero(states).tolist(), :]), self.flows.x
        return self._parameters_in(ca.substitute(changes, x, x * ca.DM(1.0 * ~self.infected)))

    @cached_property
    def _changes(self) -> Symbolic:
        """A row for each state: its rate, and its value after each pulse."""
        return self.changing(ca.horzcat(self.flows.f, *(after(self, each) for each in self.events)))

    @cached_property
    def _depends(self) -> Mask:
        count = len(self.names)
        each = dependence(ca.vec(self._changes), self.flows.x).reshape(-1, count, count)
        return np.asarray(each.any(axis=0))

    @property
    def timing(self) -> Mask:
        """The parameters that set the time of a pulse that acts."""
        pulses, acting = self.flows.compiled.kept(CompiledPulses), {e.name for e in self.events}
        times = [pulses.times[k] for k, each in enumerate(pulses.events) if each.name in acting]
        return self._parameters_in(self.changing(column(times)))

    @property
    def switching(self) -> Mask:
        """The parameters that may move a jump in a rate."""
        sides = [side for _, *both in jump_sides(self.flows.compiled) for side in both]
        return self._parameters_in(self.changing(column(sides)))

    def _parameters_in(self, expression: Symbolic) -> Mask:
        return np.asarray(dependence(expression, self.change).any(axis=0))

    def pulsed(self, index: int, x: Array) -> tuple[Array, tuple[float, Array]]:
        """The states `x` after one of the `events`, and its time with its Jacobian."""
        event = self.events[index]
        pulses, u = self.pulses_at(event.time)
        (jump,) = pulses.apply([(event.number, event.time)], x, u)
        return jump.after, (float(self._stops[index]), pulses.jacobian(jump))

    def orbit(self, system: Autonomous, x: Array, free: Mask, most: int = MOST_PERIODS) -> Orbit:
        """The stable cycle that the `free` states reach from `x`, by Newton's method on a period.

        Where a disturbance would grow, Newton's method would head for an unstable cycle, such as
        extinction. There the populations are simply followed.
        """
        free = free & self.active
        for count in range(1, most + 1):
            try:
                path, edges, jumps = self._followed(system, x, free)
            except DivergedError:
                break
            end = path(self.edges[-1:])[0]
            if not free.any():
                return Orbit(path, count, False, jumps)
            size = abs(x[free]) + TRACE * system.scale[free]
            closed = (abs(end - x)[free] <= CLOSED * size).all()
            monodromy = self._monodromy(path, edges, jumps, free)
            if not np.isfinite(monodromy).all():
                break
            multipliers, vectors = np.linalg.eig(monodromy)
            if abs(multipliers).max() > 1 + NEUTRAL:
                growing = vectors[:, abs(multipliers).argmax()].real
                x = end + small_step(system, x, free, growing) if closed else end
                continue
            gap, scale = balanced(np.eye(free.sum()) - monodromy, usual_size(system, x)[free], 1.0)
            kept, along = null_vectors(gap, NEUTRAL, np.linalg.eigvals(gap))
            bordered = np.block([[gap, along.T], [kept, np.zeros((len(kept), len(kept)))]])
            wanted = np.r_[(end - x)[free] / scale, np.zeros(len(kept))]
            step = np.linalg.lstsq(bordered, wanted)[0][: len(scale)] * scale
            # A slow population magnifies the integration's error, so its step cannot be as small.
            slowest = abs(1 - multipliers)[abs(1 - multipliers) > NEUTRAL].min(initial=1.0)
            if closed and (abs(step) <= max(CLOSED, ERROR / slowest) * size).all():
                return Orbit(path, count, len(kept) > 0, jumps)
            x, moved = end.copy(), end[free] + monodromy @ step
            x[free] = np.where(end[free] >= 0, np.maximum(moved, DEEPEST_FALL * end[free]), moved)
        raise unsettled(system, free)

    def _followed(
        self, system: Autonomous, start: Array, free: Mask
    ) -> tuple[Callable[[Array], Array], Array, floquet.Jumps]:
        """The path over one period, the ends of its pieces, and its jumps. Raises DivergedError."""
        at_start = [self.pulsed(k, start) for k in range(len(self.events))]
        changes = [*self.along(*self.probes(start), rates)[0], *(x - start for x, _ in at_start)]
        if not np.array(changes)[:, free].any():  # at rest, as a closed population often is
            still = [jump for _, jump in at_start]
            return lambda t: np.broadcast_to(start, (*t.shape, len(start))), self.edges, still
        breaks, jumps = self.kept(Periodic._restarts, system), []

        def jump(k: int, x: Array) -> Array:
            for index in np.flatnonzero(self._stops - self.time == breaks[k]).tolist():
                moved, linear = self.pulsed(index, x)
                x = np.where(free, moved, x)
                jumps.append(linear)
            return x

        # Between two breaks, each series is a straight line.
        early, late = self._forcing(self.time + spread(breaks, np.array([-0.5, 0.5])).T)[..., :-1]
        series = Piecewise(breaks, np.stack([(early + late) / 2, late - early], axis=1))
        states = self.flows.kept(_integrator, len(self._constants))(
            series,
            start,
            rtol=RTOL,
            sizes=TRACE * system.scale,
            fit=100 * ERROR,
            constants=np.r_[self._constants, free, self.time],
            jump=jump,
        )[0]
        # The integrator's own pieces are short where the states change fast.
        edges = np.union1d(self.edges, self.time + np.setdiff1d(states.breaks, breaks))
        return lambda t: np.where(free, states(t - self.time), start), edges, jumps

    def _restarts(self, system: Autonomous) -> Array:
        """The times since the start of the period at which the integrator starts afresh."""

        def seeded(times: Array) -> Array:
            x = np.broadcast_to(system.seeded, (*times.shape, len(self.names)))
            return np.nan_to_num(self.along(x, self.time + times, rates)[0][..., self.active])

        sudden = np.union1d([0.0, self.period], self._sudden - self.time)
        if not self.varying:
            return sudden
        return np.union1d(sudden, smooth_between(seeded, sudden[1:-1], self.period))

    def _monodromy(
        self, path: Callable[[Array], Array], edges: Array, jumps: floquet.Jumps, free: Mask
    ) -> Array:
        """The derivative of the end of `path` in its start, well enough for Newton's method."""
        from scipy.linalg import expm

        def jacobian(times: Array) -> Array:
            whole = self.along(path(times), times, _jacobian)[0].reshape(
                *times.shape, len(free), -1
            )
            return np.nan_to_num(whole[..., free, :][..., free])

        steps = expm(floquet.simpson(floquet.samples(jacobian, edges[:-1], edges[1:])))
        own = [(time, each[np.ix_(free, free)]) for time, each in jumps]
        matrix, exponent = floquet.product(floquet.with_jumps(steps, edges, own))
        return np.asarray(matrix * np.exp(exponent))


def rates(flows: Flows) -> list[Symbolic]:
    """The rates, and the new infections."""
    return [flows.f, flows.new]


def _jacobian(flows: Flows) -> list[Symbolic]:
    return [flows.jacobian]


def _pattern(flows: Flows) -> tuple[Indices, ...]:
    """The rows and the columns at which `linearisation` can differ from zero."""
    new, slopes, gross = flows.kept(linearisation)
    return tuple(
        np.array(each, np.intp) for each in (new + slopes + gross).sparsity().get_triplet()
    )


def _entries(flows: Flows, wanted: bytes) -> list[Symbolic]:
    """Only these entries are evaluated, since districts share none."""
    rows, columns = (each[np.frombuffer(wanted, bool)] for each in flows.kept(_pattern))
    places = (rows + columns * len(flows.rows)).tolist()
    return [ca.vec(each)[places, :] for each in flows.kept(linearisation)]


def _forced(flows: Flows, constants: int, build: Matrices, *key: bytes) -> Kernel:
    """A kernel of the states and of the forcing, which is all that is held but the `constants`."""
    held, outputs = ca.vertsplit(flows.held), [each.T for each in flows.kept(build, *key)]
    return Kernel([flows.x, column(held[constants:])], outputs, column(held[:constants]))


def _integrator(flows: Flows, constants: int) -> Integrator:
    """For the free states, driven by the time series, from the start of a period."""
    *held, t = ca.vertsplit(flows.held)
    free, start = symbols("free", flows.x.numel()), symbols("start")
    rate = ca.if_else(free, ca.substitute(flows.f, t, start + t), 0)
    given = column([*held[:constants], free, start])
    return Integrator(flows.x, column(held[constants:]), t, rate, constants=given)
