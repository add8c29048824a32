"""The state that the populations settle to without infection, and how parameters shift it.

They start from the initial state, with the infected returned to the susceptible states that they
came from. The equations show which those are, and what each loses for one infection.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.analysis.reproduction.autonomous import NEGLIGIBLE_RATE, TRACE, Autonomous, balanced
from ocp.analysis.reproduction.equations import FIXED, Equations, Flows, gross_rates
from ocp.errors import NotApplicableError
from ocp.expr.tree import Name, names_used
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.batches import agreed, among, diagonal, finite, product, set_apart, side_by_side
from ocp.numerics.kernel import Symbolic, column
from ocp.problem.compiled import dependence
from ocp.problem.run_in import nonzeros

BALANCED = 1e-4  # relative: a flow out of one state and into others, seen at a trace of the first
SIGNIFICANT = 1e-8  # a sum this far below its terms has not cancelled
SETTLING_RTOL = 1e-10  # where the state is not unique, the path decides it
SETTLING_STEPS = 6000  # ten times what the bundled models take
# The first window, in turnovers of infection. The second serves states that are too slow for it.
FIRST_WINDOWS = (1e2, 1e8)
ARRIVED = 1e-7  # relative distance at which a trajectory has reached an equilibrium
ROUGH_RTOL, NEAR = 1e-6, 1e-4  # the error of a rough path, and its distance from where it rests
DIFFERENCE_STEP = 1e-4  # balances a central difference's error against SETTLING_RTOL


class Start:
    """The initial state with the infected returned, and the states of [disease_free] in place.

    The states that are `free` to settle from there are the others.
    """

    def __init__(self, system: Autonomous) -> None:
        fixed = np.isin(system.names, list(system.model.disease_free)) & ~system.infected
        self.free = ~system.infected & ~fixed
        returned = system.kept(sources) * np.minimum(system.kept(exchange_rates), 1.0)[..., None]
        self._kept, self._fixed = self.free[:, None] * (np.eye(len(fixed)) + returned), fixed
        self._names = [*system.names, *(FIXED + name for name in system.names)]

    def of(self, system: Equations) -> Array:
        """The states, at the values of `system`."""
        values = side_by_side([system.values[name] for name in self._names], system.shape)
        initial, fixed = np.split(values, 2, axis=-1)
        return np.asarray(product(self._kept, initial) + self._fixed * fixed)

    def slopes(self, system: Autonomous) -> Array:
        """Their derivatives in the logarithm of each parameter."""
        values = column([system.changing_values[name] for name in self._names])
        initial, fixed = np.split(system.slopes(system.seeded, values), 2)
        return np.asarray(self._kept @ initial + self._fixed[:, None] * fixed)


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    x: Array
    start: Start
    conserved: Array  # rows: the totals that keep the value they started with


class Linearised:
    """The `jacobian` of the `free` states at `x`, balanced in the units `scale`."""

    def __init__(self, system: Autonomous, x: Array, free: Mask) -> None:
        self._system, self._x, self._free, self.turnover = system, x, free, system.turnover(x)
        jacobian, usual = among(system.jacobian(x), free), usual_size(system, x)[..., free]
        self.jacobian, self.scale = balanced(jacobian, usual, self.turnover)
        self.eigenvalues = np.linalg.eigvals(self.jacobian)

    @cached_property
    def neutral(self) -> tuple[Array, Array]:
        """The left and right null vectors: what is conserved, and where rest continues."""
        least, scale = NEGLIGIBLE_RATE * self.turnover, self.scale[..., None, :]
        left, right = null_vectors(self.jacobian, least, self.eigenvalues)
        rows = np.zeros((2, *left.shape[:-1], len(self._free)))
        rows[0][..., self._free], rows[1][..., self._free] = left / scale, right * scale
        return rows[0], rows[1]

    @property
    def is_damped(self) -> Mask:
        """Whether every disturbance that keeps the conserved totals clearly dies away."""
        lasting = self.eigenvalues.real >= -SIGNIFICANT * self.turnover[..., None]
        return np.asarray(lasting.sum(axis=-1) == self.neutral[0].shape[-2])

    def growing_direction(self) -> Array | None:
        """A small step away from `x`, if it is unstable even without infection."""
        growth = self.eigenvalues.real.max(axis=-1, initial=-np.inf)
        if not self._system.agreed(growth > SIGNIFICANT * self.turnover):
            return None
        values, vectors = np.linalg.eig(self.jacobian)
        fastest = np.take_along_axis(vectors, values.real.argmax(axis=-1)[..., None, None], -1)
        return small_step(self._system, self._x, self._free, self.scale * fastest[..., 0].real)


def disease_free(system: Autonomous) -> DiseaseFree:
    """The stable state without infection. Raises NotApplicableError if there is none."""
    start = Start(system)
    x, free = _settle(system, start.of(system), start.free), start.free
    rest = Linearised(system, x, free & system.active)
    for _ in range(free.sum()):
        if (growing := rest.growing_direction()) is None:
            break
        x = _settle(system, x + growing, free)
        rest = Linearised(system, x, free & system.active)
    conserved = rest.neutral[0]
    if conserved.size:
        check_returned(system, in_totals(system, conserved))
    return DiseaseFree(x, start, conserved)


def seeded_slopes(system: Autonomous) -> tuple[Array, Array]:
    """The Jacobian at the `seeded` state, and at the same without its infected."""
    without = np.where(system.infected, 0.0, system.seeded)
    return system.jacobian(system.seeded), system.jacobian(without)


def depleted(system: Autonomous) -> Mask:
    """The susceptible states: uninfected, and losing members faster when there is infection."""
    seeded, without = map(diagonal, system.kept(seeded_slopes))
    return np.asarray(system.agreed((finite(seeded) < without) & ~system.infected))


def sources(system: Autonomous) -> Array:
    """Entry (s, i): the share of infected state i that came from susceptible state s."""
    x, infected = system.seeded, system.infected
    gain = finite(system.at(x, _new_slopes)[0])
    shares = _shares(np.maximum(gain * x[..., None, :], 0).mT * system.kept(depleted)[:, None])
    progression = _progression(system, finite(system.kept(seeded_slopes)[0]) - gain).mT
    for _ in range(infected.sum()):
        own = shares.any(axis=-2, keepdims=True)
        inherited = np.where(own, shares, _shares(shares @ progression))
        if (inherited == shares).all():
            break
        shares = inherited
    return shares


def _infections(system: Autonomous) -> tuple[Array, Array]:
    """What infection adds to each slope in a susceptible state: of the rates, and as listed."""
    # With next to no susceptibles, they do not change the totals by which infection is divided.
    susceptible = system.kept(depleted)
    x = np.where(susceptible, TRACE**2 * system.seeded, system.seeded)
    flows = system.jacobian(x) - system.jacobian(np.where(system.infected, 0.0, x))
    listed = system.at(x, _new_slopes)[0]
    return finite(flows) * susceptible, finite(listed) * susceptible


def check_listed(system: Autonomous) -> None:
    """Refuse an entry of [new_infections] that has only some of a state's infections."""
    flows, listed = system.kept(_infections)
    gained = system.infected @ np.maximum(flows, 0)
    moved = (abs(gained + diagonal(flows)) <= BALANCED * gained)[..., None, :]
    short = moved & (listed > 0) & (flows > (1 + BALANCED) * listed)
    for row, source in np.argwhere(system.agreed(short)):
        name = system.names[row]
        raise system.model.error(
            f"[new_infections] {name}",
            f"counts fewer infections of {system.names[source]} than the equation of {name} has."
            " Copy the terms as they stand in [equations].",
        )


def exchange_rates(system: Autonomous) -> Array:
    """For each susceptible state, what it loses for one unit of new infection.

    That is 1 unless the infected are in other units, such as per 100,000 beside a fraction, or
    some of them go to no state at all. Those who go to an uninfected state are not counted.
    """
    (flows, listed), infected = system.kept(_infections), system.infected
    new, as_listed = (infected @ np.maximum(each, 0) for each in (flows, listed))
    lost, elsewhere = -diagonal(flows), flows * (1 - np.eye(len(infected)))
    # A counter may count the same people again, so each likely set of destinations is tried.
    others, singly = ~infected, np.eye(len(infected), dtype=bool)[~infected]
    destinations = np.vstack([0 * others, system.active & others, others, singly, others & ~singly])
    kept = lost[..., None, :] - destinations.astype(float) @ elsewhere
    gaps = np.minimum(abs(kept - new[..., None, :]), abs(kept - as_listed[..., None, :]))
    scaled = (gaps.min(axis=-2) > BALANCED * new) & (lost > 0) & (new > 0)
    return np.where(scaled, lost, 1.0) / np.where(scaled, new, 1.0)


def check_returned(system: Autonomous, closed: Mask) -> None:
    """Refuse a `closed` population whose size depends on how its infected are counted."""
    initial, rates = system.initial, system.kept(exchange_rates)
    infected = product(system.kept(sources), initial)
    unclear = closed & (rates > 1) & ((rates - 1) * infected > TRACE * initial)
    set_apart(unclear.any(axis=-1), system.shape)  # the advice has each sample's own numbers
    for index in np.flatnonzero(unclear):
        name, rate = system.names[index], rates[index]
        same, other = initial[index] + np.array([1, rate]) * infected[index]
        raise system.model.error(
            "[disease_free]",
            f"{name} loses {rate:.6g} for each new infection, so its value without infection is"
            f" unclear. Add {name} = {other:.10g} to this table if the infected are in other"
            f" units, or {name} = {same:.10g} if the rest leave the model.",
        )


def _progression(system: Autonomous, transfers: Array) -> Array:
    """The rates at which individuals move from one infected state to another.

    Shedding of a pathogen also feeds an infected state, but takes nobody away: its rate exceeds
    the source's losses, or has no parameter in common with them.
    """
    rates = np.maximum(transfers, 0) * np.outer(system.infected, system.infected)
    rates[rates > -diagonal(transfers)[..., None, :] * (1 + SIGNIFICANT)] = 0.0
    pairs = np.argwhere(rates.reshape(-1, *rates.shape[-2:]).any(axis=0)).tolist()
    entries = [(row, j) for i, j in pairs for row in (i, j)]
    used = [_parameters_behind(system.model, each) for each in system.flows.kept(_inputs, *entries)]
    for (i, j), inflow, outflow in zip(pairs, used[::2], used[1::2], strict=True):
        if inflow and not inflow & outflow:
            rates[..., i, j] = 0.0
    return np.asarray(rates)


def _parameters_behind(model: Model, inputs: list[str]) -> set[str]:
    """The parameters among `inputs`, and those that they are written in terms of."""
    used = names_used(map(Name, inputs), model.parameter_formulas)
    return {name for name in used if name in model.parameters or name in model.series}


def _inputs(flows: Flows, *entries: tuple[int, int]) -> list[list[str]]:
    """The names of what is held that each of these entries of the Jacobian uses."""
    uses = dependence(column([flows.jacobian[each] for each in entries]), flows.held)
    return [[flows.inputs[k] for k in np.flatnonzero(row)] for row in uses]


def _new_slopes(flows: Flows) -> list[Symbolic]:
    return [flows.new_slopes]


def _shares(weights: Array) -> Array:
    totals = (np.ones(weights.shape[-2]) @ weights)[..., None, :]
    return np.asarray(weights / np.where(totals > 0, totals, 1.0))


def imported(system: Autonomous) -> Mask:
    """The infected states that gain members while nobody is infected."""
    # An inflow from a state that only infection fills, such as R, is not immigration.
    feeds, susceptible = system.kept(seeded_slopes)[0] > 0, system.kept(sources).any(axis=-1)
    filled = np.broadcast_to(system.infected, susceptible.shape)
    while (reached := (feeds & filled[..., None, :]).any(axis=-1) & ~susceptible & ~filled).any():
        filled = filled | reached
    x = np.where(filled, 0.0, system.seeded)
    rates = np.where(system.infected, system.rates(x), 0.0)
    rounding = NEGLIGIBLE_RATE * system.at(x, gross_rates)[0][..., 0] if rates.any() else 0.0
    return np.asarray(system.agreed(rates > rounding))


def in_totals(system: Autonomous, conserved: Array) -> Mask:
    """The states that count towards any of the `conserved` totals."""
    size = abs(conserved * system.scale[..., None, :])
    return np.asarray((size > SIGNIFICANT * size.max(axis=-1, keepdims=True)).any(axis=-2))


def immune(system: Autonomous, x: Array, free: Mask) -> Mask:
    """The `free` states, such as R, that infection fills, and that `x` has not emptied."""
    filled = (system.kept(seeded_slopes)[0][:, system.infected] > 0).any(axis=1)
    started = system.initial > 0
    return np.asarray(filled & started & free & ~system.kept(depleted) & (x > TRACE * system.scale))


def _settle(system: Autonomous, x: Array, free: Mask) -> Array:
    """The equilibrium at which the `free` states arrive from `x`, polished by Newton's method."""
    solved = free & system.active
    linear, gathering = system.flows.kept(_form, free.tobytes(), solved.tobytes())

    def polished(x: Array, within: float) -> tuple[Array, Mask, Linearised]:
        here = Linearised(system, x, solved)
        rest = system.newton(x, solved, here.neutral[0])
        close = abs(rest - x) <= within * (abs(x) + system.scale)
        return rest, np.asarray(close.all(axis=-1)), here

    rest, arrived, here = polished(x, ARRIVED)
    if linear:
        # Damped linear equations reach their rest from anywhere. What a counter gathers on the
        # way matters only if it stops there.
        stops = system.at_rest(rest)[..., gathering].any(axis=-1)
        arrived |= here.is_damped & np.isfinite(rest).all(axis=-1) & ~stops
    if system.agreed(arrived):
        return rest
    if not gathering.any():
        # A rough path is enough to show which of several isolated equilibria is reached.
        end = system.follow(
            x, free, turnovers=FIRST_WINDOWS[0], rtol=ROUGH_RTOL, steps=SETTLING_STEPS
        )
        rest, near, here = polished(end, NEAR)
        if not here.neutral[0].size and system.agreed(near & here.is_damped):
            return rest
    for window in FIRST_WINDOWS:
        x = system.follow(x, free, turnovers=window, rtol=SETTLING_RTOL, steps=SETTLING_STEPS)
        rest, arrived, _ = polished(x, ARRIVED)
        if system.agreed(arrived):
            return rest
    raise unsettled(system, solved)


def _form(flows: Flows, *masks: bytes) -> tuple[bool, Mask]:
    """Without infection: whether the free states' rates are linear in those that are solved for,
    and which of the other free states have any rate."""
    free, solved = (np.frombuffer(each, bool) for each in masks)
    states, rates = map(ca.vertsplit, (flows.x, ca.densify(flows.without_infection(flows.f))))
    own = column([states[i] for i in np.flatnonzero(solved)])
    slopes = ca.jacobian(column([rates[i] for i in np.flatnonzero(solved)]), own)
    linear = not dependence(nonzeros(slopes), own).any()
    return linear, free & ~solved & ~np.array([each.is_zero() for each in rates])


def unsettled(system: Autonomous, solved: Mask) -> NotApplicableError:
    problem = (
        "without infection the populations do not settle: they keep growing, cycle or die"
        " out. Give the state at which R0 is wanted in this table: a value for each of"
        f" {', '.join(system.chosen(solved))}."
    )
    return NotApplicableError(str(system.model.error("[disease_free]", problem)))


def usual_size(system: Autonomous, x: Array) -> Array:
    return np.where(abs(x) > TRACE * system.scale, abs(x), system.scale)


def null_vectors(
    matrix: Array, least: Array | float, eigenvalues: NDArray[Any]
) -> tuple[Array, Array]:
    """The left and the right ones, as rows. Anything up to `least` counts as zero."""
    shape, size = matrix.shape[:-2], matrix.shape[-1]
    largest = np.sqrt(np.einsum("...ij,...ij->...", matrix, matrix))  # or more than that
    least = np.asarray(least)[..., None]
    if (abs(eigenvalues) > np.maximum(least, NEGLIGIBLE_RATE * largest[..., None])).all():
        return np.zeros((*shape, 0, size)), np.zeros((*shape, 0, size))
    left, singular, right = np.linalg.svd(matrix)
    least = np.maximum(least, NEGLIGIBLE_RATE * singular[..., :1])
    # Ill-matched units can make a singular value small, but they leave the eigenvalues alone.
    zeros = (abs(eigenvalues) <= least).sum(axis=-1, keepdims=True)
    null = agreed((singular <= least) & (np.arange(size)[::-1] < zeros), shape)
    return left.mT[..., null, :], right[..., null, :]


def small_step(system: Autonomous, x: Array, free: Mask, direction: Array) -> Array:
    """A trace of `direction` in the `free` states, signed so that empty states fill."""
    scale = usual_size(system, x)[..., free]
    vector = direction / scale / np.linalg.norm(direction / scale, axis=-1, keepdims=True)
    filling = (vector * (x[..., free] == 0)).sum(axis=-1, keepdims=True)
    upward = np.where(filling != 0, filling, vector.sum(axis=-1, keepdims=True))
    step = np.zeros(x.shape)
    step[..., free] = TRACE * scale * np.where(upward >= 0, vector, -vector)
    return step


def importing(system: Autonomous, x: Array) -> Mask:
    """The parameters that cannot change alone without bringing infection to the state `x`."""
    rows = system.flows.rows
    drive = system.slopes(x, system.flows.f[rows])
    gross = system.at(x, gross_rates)[0][rows] if drive.any() else 0.0
    return np.asarray((abs(drive) > SIGNIFICANT * gross).any(axis=0))


def shifted(system: Autonomous, state: DiseaseFree, gradients: Array) -> Array:
    """Each row of `gradients` times dx/d(log parameter), by the implicit function theorem.

    A parameter that unbalances a closed population (births, where they equal deaths) leaves no
    equilibrium nearby. Its entry is NaN if the row depends on that population's size.
    """
    x, solved, conserved = state.x, state.start.free & system.active, state.conserved
    drive, moved = system.slopes(x, system.flows.f), state.start.slopes(system)
    drive = np.where(solved[:, None], drive, 0.0)
    shift = np.where(solved[:, None], 0.0, moved)  # states fixed in [disease_free]
    rest = Linearised(system, x, solved)
    jacobian, scale = rest.jacobian, rest.scale
    pushed = drive[solved] + np.nan_to_num(system.jacobian(x)[solved]) @ shift
    # The last columns take up a steady drift along the equilibria, if a parameter causes one.
    along, rate = rest.neutral[1], rest.turnover
    matrix = np.block(
        [
            [jacobian / rate, (along[:, solved] / scale).T],
            [conserved[:, solved] * scale, np.zeros((len(along), len(along)))],
        ]
    )
    wanted = np.vstack([-pushed / scale[:, None] / rate, conserved @ moved])
    try:  # elimination keeps small entries accurate beside large ones, and least squares does not
        solution = np.linalg.solve(matrix, wanted)
    except np.linalg.LinAlgError:
        solution = np.linalg.lstsq(matrix, wanted)[0]
    shift[solved] = solution[: len(scale)] * scale[:, None]
    if not len(conserved):
        return gradients @ shift

    threshold = NEGLIGIBLE_RATE * rate
    unbalancing = (abs(conserved @ drive) > threshold).any(axis=0)
    start = state.start.of(system)
    early_drive = np.nan_to_num(system.slopes(start, system.flows.f))
    early_rates = np.nan_to_num(system.rates(start))
    # Totals that are not kept on the way to rest make the end depend on the whole path.
    on_path = (abs(conserved @ early_drive) > threshold).any(axis=0)
    on_path |= (abs(conserved @ early_rates) > threshold).any()
    for index in np.flatnonzero(on_path & ~unbalancing):
        shift[:, index] = _difference(system, state, int(index))
    result = gradients @ shift
    size_matters = (abs(gradients @ along.T) > SIGNIFICANT).any(axis=1)
    result[np.ix_(size_matters, unbalancing)] = np.nan
    return result


def _difference(system: Autonomous, state: DiseaseFree, index: int) -> Array:
    step = DIFFERENCE_STEP * np.eye(1, len(system.parameters), index)[0]
    sides = system.changed(step), system.changed(-step)
    ends = [_settle(each, state.start.of(each), state.start.free) for each in sides]
    return (ends[0] - ends[1]) / (2 * DIFFERENCE_STEP)
