"""The threshold of a model whose rates repeat.

Along the disease-free cycle, a few infections follow dy/dt = (F(t) - V(t)) y. R0 is the number by
which F must be divided for them neither to grow nor to fade over a period. That is the spectral
radius of the next-generation operator, and for constant rates it is that of F V⁻¹.

Pulses that repeat shape the cycle, and multiply y by their Jacobians. They count as transitions.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ocp.analysis.reproduction import floquet
from ocp.analysis.reproduction.autonomous import EMPTY, NEGLIGIBLE_RATE, Autonomous
from ocp.analysis.reproduction.disease_free import SIGNIFICANT, Start, check_returned
from ocp.analysis.reproduction.equations import gross_rates
from ocp.analysis.reproduction.invasion import ImportedError, NoThresholdError, prepared
from ocp.analysis.reproduction.next_generation import (
    check,
    check_own,
    just_infected,
    own_slopes,
    split,
    strains_of,
)
from ocp.analysis.reproduction.periodic import Periodic, rates
from ocp.analysis.reproduction.repetition import check_routes, refuse
from ocp.errors import NotApplicableError
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask

# The least and the most times that the fastest infected state may turn over in a period. With fewer
# the populations would seem to be at rest, and more would take hours to integrate.
TURNOVERS = (1e-3, 1e6)
ROOT_ERROR = 1e-11  # in log R0
MOST_DOUBLINGS = 60  # from the number for average rates, in search of a bracket
DIFFERENCE_STEP = 1e-4  # balances a central difference's error against that of the growth
ZERO_INDEX = 1e-5  # a smaller index is within that error
SPARE_PERIODS = 3  # beyond the nominal count; a changed parameter that needs more has no cycle


@dataclass(frozen=True, eq=False)
class SeasonalStrain:
    """`members` is among the infected states. `edges` resolve its growth, in these `units`."""

    members: Mask
    units: Array
    edges: Array
    number: float


class Seasonal:
    """The disease-free cycle and the strains, the largest number first. Raises NoThresholdError."""

    def __init__(
        self, model: Model, controls: Mapping[str, float], time: float, period: float
    ) -> None:
        self.periodic = Periodic(model, controls, time, period)
        self._written = self.periodic.chosen(self.periodic.active)
        self.system = prepared(self._in_high_season(controls))
        if self.system.model is not model:
            refuse(self.periodic.events, "an infected compartment has no state of its own")
            self.periodic = Periodic(self.system.model, controls, time, period)
        self._all = np.ones(self.system.infected.sum(), dtype=bool)
        self._start = Start(self.system)
        self.free = self._start.free
        self.orbit = self.periodic.orbit(self.system, self._start.of(self.system), self.free)
        if self.orbit.neutral:
            check_returned(self.system, self.free)
        edges = self.periodic.edges
        self._refuse_imports(edges)
        self._check(edges)
        among = np.ix_(self.system.infected, self.system.infected)
        routes = (self.mean_gains != 0) | (self.mean_losses != 0)
        check_routes(self.periodic.events, routes, [j[among] for _, j in self.orbit.jumps])
        strains = [self._strain(each) for each, _ in strains_of(self.mean_gains, self.mean_losses)]
        self.strains = sorted(filter(None, strains), key=lambda strain: -strain.number)

    @property
    def number(self) -> float:
        return self.strains[0].number if self.strains else 0.0

    def start(self) -> dict[str, float]:
        return {name: x for name, (x,) in self.states(self.periodic.edges[:1]).items()}

    def held_off_rest(self) -> tuple[str, ...]:
        """The states that [disease_free] holds constant, where seasons and pulses might not."""
        return tuple(name for name in self._written if name in self.system.model.disease_free)

    def _check(self, edges: Array) -> None:
        """A sign that is wrong at any time is refused, but a state need only empty on average."""
        periodic, everything = self.periodic, np.ones(len(self.periodic.rows), dtype=bool)
        gains, losses, others = self._entries(edges, everything)
        near = just_infected(self.system, self.orbit.at(edges))
        check_own(periodic, periodic.along(near, edges, own_slopes)[0].reshape(len(edges), -1, 3))
        self.mean_gains, self.mean_losses = self._means(edges)
        # Pulses that remove the infected may be their only way out.
        for _, jump in self.orbit.jumps:
            kept = np.diag(jump)[self.system.infected].clip(EMPTY, 1.0)
            self.mean_losses -= np.diag(np.log(kept)) / periodic.period
        highest = self._laid_out(losses.max(axis=0), self._all)
        worst = np.where(np.eye(len(highest), dtype=bool) | (highest <= 0), self.mean_losses, 1.0)
        unlisted = np.isin(np.arange(len(periodic.names)), periodic.columns[others.any(axis=0)])
        check(
            periodic,
            self._laid_out(gains.min(axis=0), self._all),
            worst,
            unlisted[None].astype(float),
        )

    def _jumps(self, strain: SeasonalStrain) -> floquet.Jumps:
        own, units = np.flatnonzero(self.system.infected)[strain.members], strain.units
        return [
            (t, each[np.ix_(own, own)] * units / units[:, None]) for t, each in self.orbit.jumps
        ]

    def _means(self, edges: Array) -> tuple[Array, Array]:
        """The means of F and of V over the period."""

        def both(times: Array) -> Array:
            return np.stack(self._entries(times, self._among(self._all))[:2], axis=-2)

        means = floquet.simpson(floquet.samples(both, edges[:-1], edges[1:])).sum(axis=0)
        gains, losses = self._laid_out(means / self.periodic.period, self._all)
        return gains, losses

    def frozen(self, times: Array) -> Array:
        """R0 with the rates and the populations held as they are at each of `times`."""
        numbers = [
            list(map(frozen_number, *self._matrices(times, s.members))) for s in self.strains
        ]
        return np.asarray(np.reshape(numbers, (-1, len(times))).max(axis=0, initial=0.0))

    def averaged(self) -> float:
        """R0 for the mean rates. The strains' meshes are fine around any jump in them."""
        meshes = [self.periodic.edges, *(each.edges for each in self.strains)]
        return frozen_number(*self._means(np.unique(np.concatenate(meshes))))

    def _in_high_season(self, controls: Mapping[str, float]) -> Autonomous:
        """The rates held when transmission is greatest, so that they show who infects whom."""
        periodic = self.periodic
        model, period = periodic.model, periodic.period
        held = Autonomous(model, controls, periodic.time, disease_free=True)
        seeded, (least, most) = held.seeded, np.divide(TURNOVERS, held.fastest)
        if not least <= period <= most:
            raise NoThresholdError(
                f"A period of {period:g} is out of scale with the rates of infection. It must be"
                f" from {least:.2g} to {most:.2g}, in the model's unit of time."
            )
        if not periodic.repeats(seeded):
            raise NoThresholdError(
                f"The equations do not repeat after {period:g}. Give the period of"
                f" {', '.join(periodic.varying)} in them, or a multiple of it, in the model's unit"
                " of time. A trend has no period."
            )
        states, times = periodic.probes(seeded)
        new = np.nan_to_num(periodic.along(states, times, rates)[1]).sum(axis=1)
        return Autonomous(model, controls, float(times[new.argmax()]), disease_free=True)

    def _refuse_imports(self, times: Array) -> None:
        x, periodic = self.orbit.at(times), self.periodic
        inflow, gross = (periodic.along(x, times, each)[0] for each in (rates, gross_rates))
        arriving = (inflow > NEGLIGIBLE_RATE * gross).any(axis=0)
        for index in range(len(periodic.events)):
            arriving |= periodic.pulsed(index, x[0])[0] > 0
        if states := periodic.chosen(arriving & periodic.infected):
            raise ImportedError.into(states)

    def _entries(self, times: Array, wanted: Mask) -> tuple[Array, Array, Array]:
        """What `split` gives for the `wanted` entries, at each of `times`."""
        x, periodic = self.orbit.at(times), self.periodic
        at, near = (
            periodic.linearised(y, times, wanted) for y in (x, just_infected(self.system, x))
        )
        return split(periodic, at, near, periodic.infected[periodic.columns[wanted]])

    def _states_of(self, members: Mask) -> Mask:
        states = self.system.infected.copy()
        states[states.copy()] = members
        return states

    def _among(self, members: Mask) -> Mask:
        """The entries that link two of these infected states."""
        return np.asarray(
            members[self.periodic.rows] & self._states_of(members)[self.periodic.columns]
        )

    def _laid_out(self, entries: Array, members: Mask) -> Array:
        """The matrices that have these `entries` among the `members`."""
        among, count = self._among(members), members.sum()
        rows = members.cumsum()[self.periodic.rows[among]] - 1
        columns = self._states_of(members).cumsum()[self.periodic.columns[among]] - 1
        matrices = np.zeros((*entries.shape[:-1], count, count))
        matrices[..., rows, columns] = entries
        return matrices

    def _matrices(self, times: Array, members: Mask) -> tuple[Array, Array]:
        """F and V among the `members`, at each of `times`."""
        gains, losses, _ = self._entries(times, self._among(members))
        return self._laid_out(gains, members), self._laid_out(losses, members)

    def states(self, times: Array) -> dict[str, tuple[float, ...]]:
        """The cycle in the states as they were written, less any counters."""
        x, system = self.orbit.at(times), self.system
        values = system.named(np.where(abs(x) < EMPTY * system.scale, 0.0, x), self._written)
        return dict(zip(self._written, map(tuple, values.T.tolist()), strict=True))

    def _coefficients(self, strain: SeasonalStrain, number: float) -> floquet.Coefficients:
        def coefficients(times: Array) -> Array:
            gains, losses = self._matrices(times, strain.members)
            return np.asarray((gains / number - losses) * strain.units / strain.units[:, None])

        return coefficients

    def _growth(self, strain: SeasonalStrain) -> Callable[[float], float]:
        """The growth over a period on the strain's mesh, as a function of log R0."""
        steps = strain.edges[:-1], strain.edges[1:]
        without = floquet.samples(self._coefficients(strain, math.inf), *steps)
        gains = floquet.samples(self._coefficients(strain, 1.0), *steps) - without
        jumps = self._jumps(strain)

        def growth(log: float) -> float:
            flows = floquet.propagators(without + gains * math.exp(-log))
            return floquet.growth(floquet.with_jumps(flows, strain.edges, jumps))

        return growth

    def _strain(self, members: Mask) -> SeasonalStrain | None:
        """The strain with its number, or None if a pulse removes all of it."""
        from scipy.linalg import matrix_balance

        gains, losses = (m[np.ix_(members, members)] for m in (self.mean_gains, self.mean_losses))
        number = frozen_number(gains, losses)
        units = matrix_balance(gains / number - losses, permute=False, separate=True)[1][0]
        strain = SeasonalStrain(members, units, self.periodic.edges, number)
        solved = False
        while True:  # the mesh must suit the answer, which is found on the mesh
            edges = floquet.refined(self._coefficients(strain, strain.number), strain.edges)[0]
            if solved and len(edges) == len(strain.edges):
                return strain
            growth = self._growth(SeasonalStrain(members, units, edges, number))
            if growth(math.log(number)) == -math.inf:
                return None
            number, solved = math.exp(_root(growth, math.log(number))), True
            strain = SeasonalStrain(members, units, edges, number)

    def indices(self, progress: Callable[[int, int], None] | None) -> Array:
        """Each strain's sensitivity indices. They are NaN where a change leaves no threshold."""
        periodic, system, count = self.periodic, self.system, len(self.periodic.parameters)
        times = periodic.probes(system.seeded)[1]
        x = self.orbit.at(times)
        gross = periodic.along(x, times, gross_rates)[0][:, system.infected]
        lost = periodic.timing | periodic.importing(x, times, SIGNIFICANT * gross)
        starting = self._start.slopes(system) != 0
        moving, felt = np.zeros((2, len(self.strains), count), dtype=bool)
        for row, strain in enumerate(self.strains):
            states, felt[row] = periodic.bearing_on(self._states_of(strain.members), self.free)
            moving[row] = starting[states].any(axis=0) | periodic.moving(states & self.free)
        moving |= felt & bool(periodic.events)  # a pulse's Jacobian belongs to the orbit
        felt |= moving

        changes, switching = np.zeros((len(self.strains), count)), periodic.switching
        wanted = np.flatnonzero(felt.any(axis=0) & ~lost).tolist()
        for done, index in enumerate(wanted, start=1):
            step = DIFFERENCE_STEP * np.eye(1, count, index)[0]
            rows = np.flatnonzero(felt[:, index])
            changes[rows, index] = np.nan
            if periodic.changed(step / math.sqrt(DIFFERENCE_STEP)).repeats(system.seeded):
                strains, moves = [self.strains[row] for row in rows], bool(moving[:, index].any())
                with suppress(NotApplicableError):
                    sides = (self._changed(s, moves=moves) for s in (step, -step))
                    up, down = (each._growths(strains, remesh=switching[index]) for each in sides)
                    changes[rows, index] = up - down
            if progress:
                progress(done, len(wanted))
        for slopes, strain in zip(changes, self.strains, strict=True):
            growth, log = self._growth(strain), math.log(strain.number)
            slopes /= growth(log - DIFFERENCE_STEP) - growth(log + DIFFERENCE_STEP)
        return np.where(lost, np.nan, np.where(abs(changes) < ZERO_INDEX, 0.0, changes))

    def _changed(self, change: Array, *, moves: bool) -> Seasonal:
        """The same strains under changed parameters, on a new cycle if the change `moves` it."""
        other, orbit = copy.copy(self), self.orbit
        other.periodic = self.periodic.changed(change)
        if moves:
            # A cycle that is not unique depends on the way to it, so that is taken again.
            start = self._start.of(other.periodic)
            if not orbit.neutral:
                start = np.where(self.free, orbit.at(self.periodic.edges[:1])[0], start)
            most = orbit.periods + SPARE_PERIODS
            other.orbit = other.periodic.orbit(self.system, start, self.free, most)
            if other.orbit.neutral != orbit.neutral:
                raise NotApplicableError("The change opens a closed population.")
        return other

    def _growths(self, strains: list[SeasonalStrain], *, remesh: bool) -> Array:
        """The growth of these strains over a period, with F divided by their numbers."""
        growths = []
        for strain in strains:
            coefficients, edges = self._coefficients(strain, strain.number), strain.edges
            if remesh:
                edges, steps = floquet.refined(coefficients, edges)
            else:
                steps = floquet.propagators(floquet.samples(coefficients, edges[:-1], edges[1:]))
            growths.append(floquet.growth(floquet.with_jumps(steps, edges, self._jumps(strain))))
        return np.array(growths)


def frozen_number(gains: Array, losses: Array) -> float:
    """The spectral radius of F V⁻¹, or NaN if some infected state does not empty."""
    turnovers = np.linalg.eigvals(losses)
    if turnovers.real.min() <= NEGLIGIBLE_RATE * abs(turnovers).max():
        return math.nan
    return float(abs(np.linalg.eigvals(np.linalg.solve(losses, gains))).max())


def _root(falling: Callable[[float], float], start: float) -> float:
    from scipy.optimize import brentq

    step = math.copysign(math.log(2), falling(start))
    for _ in range(MOST_DOUBLINGS):
        if falling(start + step) * step <= 0:
            return float(brentq(falling, start, start + step, xtol=ROOT_ERROR))
        start += step
    raise NoThresholdError("No level of transmission makes infection just persist over a period.")
