"""The state that the populations settle to without infection, and how parameters shift it.

They start from the initial state, with the infected returned to the susceptible states that they
came from. The equations show which those are, and what each loses for one infection.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.analysis.reproduction.autonomous import NEGLIGIBLE_RATE, TRACE, Autonomous, balanced
from ocp.analysis.reproduction.equations import FIXED, Equations, Flows, gross_rates
from ocp.errors import NotApplicableError
from ocp.expr.tree import Name, names_used
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Symbolic, column

BALANCED = 1e-4  # relative: a flow out of one state and into others, seen at a trace of the first
SIGNIFICANT = 1e-8  # a sum this far below its terms has not cancelled
SETTLING_RTOL = 1e-10  # where the state is not unique, the path decides it
SETTLING_STEPS = 6000  # ten times what the bundled models take
# The first window, in turnovers of infection. The second serves states that are too slow for it.
FIRST_WINDOWS = (1e2, 1e8)
ARRIVED = 1e-7  # relative distance at which a trajectory has reached an equilibrium
DIFFERENCE_STEP = 1e-4  # balances a central difference's error against SETTLING_RTOL


class Start:
    """The initial state with the infected returned, and the states of [disease_free] in place.

    The states that are `free` to settle from there are the others.
    """

    def __init__(self, system: Autonomous) -> None:
        fixed = np.isin(system.names, list(system.model.disease_free)) & ~system.infected
        self.free = ~system.infected & ~fixed
        returned = system.kept(sources) * np.minimum(system.kept(exchange_rates), 1.0)[:, None]
        kept = self.free[:, None] * (np.eye(len(fixed)) + returned)
        self._weights = np.hstack([kept, np.diag(fixed)])
        self._names = [*system.names, *(FIXED + name for name in system.names)]

    def of(self, system: Equations) -> Array:
        """The states, at the values of `system`."""
        return np.asarray(self._weights @ [system.values[name] for name in self._names])

    def slopes(self, system: Autonomous) -> Array:
        """Their derivatives in the logarithm of each parameter."""
        values = column([system.changing_values[name] for name in self._names])
        return np.asarray(self._weights @ system.slopes(system.seeded, values))


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    x: Array
    start: Start
    conserved: Array  # rows: the totals that keep the value they started with


def disease_free(system: Autonomous) -> DiseaseFree:
    """The stable state without infection. Raises NotApplicableError if there is none."""
    start = Start(system)
    x, free = _settle(system, start.of(system), start.free), start.free
    for _ in range(free.sum()):
        growing = _growing_direction(system, x, free & system.active)
        if growing is None:
            break
        x = _settle(system, x + growing, free)
    conserved = neutral(system, x, free & system.active)[0]
    if len(conserved):
        check_returned(system, in_totals(system, conserved))
    return DiseaseFree(x, start, conserved)


def depleted(system: Autonomous) -> Mask:
    """The susceptible states: uninfected, and losing members faster when there is infection."""
    without = system.jacobian(np.where(system.infected, 0.0, system.seeded))
    faster = np.diag(np.nan_to_num(system.jacobian(system.seeded))) < np.diag(without)
    return np.asarray(faster & ~system.infected)


def sources(system: Autonomous) -> Array:
    """Entry (s, i): the share of infected state i that came from susceptible state s."""
    x, infected = system.seeded, system.infected
    gain = np.nan_to_num(system.at(x, _new_slopes)[0])
    jacobian = np.nan_to_num(system.jacobian(x))
    shares = _shares(np.maximum(gain * x, 0).T * system.kept(depleted)[:, None])
    progression = _progression(system, jacobian - gain)
    for _ in range(infected.sum()):
        inherited = np.where(shares.any(axis=0), shares, _shares(shares @ progression.T))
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
    return np.nan_to_num(flows) * susceptible, np.nan_to_num(listed) * susceptible


def check_listed(system: Autonomous) -> None:
    """Refuse an entry of [new_infections] that has only some of a state's infections."""
    flows, listed = system.kept(_infections)
    gained = np.maximum(flows[system.infected], 0).sum(axis=0)
    moved = abs(gained + np.diag(flows)) <= BALANCED * gained
    for row, source in np.argwhere(moved & (listed > 0) & (flows > (1 + BALANCED) * listed)):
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
    new, as_listed = (np.maximum(each[infected], 0).sum(axis=0) for each in (flows, listed))
    lost, elsewhere = -np.diag(flows), flows - np.diag(np.diag(flows))
    # A counter may count the same people again, so each likely set of destinations is tried.
    shares = [elsewhere[rows & ~infected].sum(axis=0) for rows in (system.active, ~infected)]
    spared = np.vstack([0 * lost, *shares, elsewhere[~infected], shares[1] - elsewhere[~infected]])
    gaps = np.minimum(abs(lost - spared - new), abs(lost - spared - as_listed))
    scaled = (gaps > BALANCED * new).all(axis=0) & (lost > 0) & (new > 0)
    return np.where(scaled, lost, 1.0) / np.where(scaled, new, 1.0)


def check_returned(system: Autonomous, closed: Mask) -> None:
    """Refuse a `closed` population whose size depends on how its infected are counted."""
    initial, rates = np.array(list(system.model.initial.values())), system.kept(exchange_rates)
    if not (closed & (rates > 1)).any():
        return
    infected = system.kept(sources) @ initial
    for index in np.flatnonzero(closed & ((rates - 1) * infected > TRACE * initial)):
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
    for i, j in np.argwhere(rates).tolist():
        inflow, outflow = (_parameters_in_slope(system, row, j) for row in (i, j))
        exceeds = rates[i, j] > -transfers[j, j] * (1 + SIGNIFICANT)
        if exceeds or (inflow and not inflow & outflow):
            rates[i, j] = 0.0
    return np.asarray(rates)


def _parameters_in_slope(system: Autonomous, row: int, state: int) -> set[str]:
    """Those in one entry of the Jacobian, and those that they are written in terms of."""
    used = map(Name, system.flows.kept(_inputs_in_slope, row, state))
    return names_used(used, system.model.parameter_formulas).intersection(system.parameters)


def _inputs_in_slope(flows: Flows, row: int, state: int) -> list[str]:
    named, used = flows.kept(_input_names), map(str, ca.symvar(flows.jacobian[row, state]))
    return [named[each] for each in used if each in named]


def _input_names(flows: Flows) -> dict[str, str]:
    return dict(zip(map(str, ca.vertsplit(flows.held)), flows.inputs, strict=True))


def _new_slopes(flows: Flows) -> list[Symbolic]:
    return [ca.jacobian(flows.new, flows.x)]


def _shares(weights: Array) -> Array:
    totals = weights.sum(axis=0)
    return np.asarray(weights / np.where(totals > 0, totals, 1.0))


def imported(system: Autonomous) -> Mask:
    """The infected states that gain members while nobody is infected."""
    # An inflow from a state that only infection fills, such as R, is not immigration.
    feeds, susceptible = system.jacobian(system.seeded) > 0, system.kept(sources).any(axis=1)
    filled = system.infected
    for _ in system.names:
        filled = filled | (feeds @ filled & ~susceptible)
    x = np.where(filled, 0.0, system.seeded)
    rounding = NEGLIGIBLE_RATE * system.at(x, gross_rates)[0].ravel()
    return np.asarray(system.infected & (system.rates(x) > rounding))


def in_totals(system: Autonomous, conserved: Array) -> Mask:
    """The states that count towards any of the `conserved` totals."""
    size = abs(conserved * system.scale)
    return np.asarray((size > SIGNIFICANT * size.max(axis=1, keepdims=True)).any(axis=0))


def immune(system: Autonomous, x: Array, free: Mask) -> Mask:
    """The `free` states, such as R, that infection fills, and that `x` has not emptied."""
    filled = (np.nan_to_num(system.jacobian(system.seeded))[:, system.infected] > 0).any(axis=1)
    started = np.array(list(system.model.initial.values())) > 0
    return np.asarray(filled & started & free & ~system.kept(depleted) & (x > TRACE * system.scale))


def _settle(system: Autonomous, x: Array, free: Mask) -> Array:
    """The equilibrium at which the `free` states arrive from `x`, polished by Newton's method."""
    solved = free & system.active
    for window in (0.0, *FIRST_WINDOWS):
        if window:
            x = system.follow(x, free, turnovers=window, rtol=SETTLING_RTOL, steps=SETTLING_STEPS)
        conserved = neutral(system, x, solved)[0]
        rest = system.newton(x, solved, conserved, conserved @ x)
        if rest is not None and (abs(rest - x) <= ARRIVED * (abs(x) + system.scale)).all():
            return rest
    raise unsettled(system, solved)


def unsettled(system: Autonomous, solved: Mask) -> NotApplicableError:
    problem = (
        "without infection the populations do not settle: they keep growing, cycle or die"
        " out. Give the state at which R0 is wanted in this table: a value for each of"
        f" {', '.join(system.chosen(solved))}."
    )
    return NotApplicableError(str(system.model.error("[disease_free]", problem)))


def usual_size(system: Autonomous, x: Array) -> Array:
    return np.where(abs(x) > TRACE * system.scale, abs(x), system.scale)


def _scaled_jacobian(system: Autonomous, x: Array, free: Mask) -> tuple[Array, Array]:
    jacobian = system.jacobian(x)[np.ix_(free, free)]
    return balanced(jacobian, usual_size(system, x)[free], system.turnover(x))


def neutral(system: Autonomous, x: Array, free: Mask) -> tuple[Array, Array]:
    """The Jacobian's left and right null vectors: what is conserved, and where rest continues."""
    jacobian, scale = _scaled_jacobian(system, x, free)
    left, right = null_vectors(jacobian, NEGLIGIBLE_RATE * system.turnover(x))
    rows = np.zeros((2, len(left), len(x)))
    rows[0][:, free], rows[1][:, free] = left / scale, right * scale
    return rows[0], rows[1]


def null_vectors(matrix: Array, least: float) -> tuple[Array, Array]:
    """The left and the right ones, as rows. Anything up to `least` counts as zero."""
    left, singular, right = np.linalg.svd(matrix)
    least = max(least, NEGLIGIBLE_RATE * singular.max(initial=0.0))
    # Ill-matched units can make a singular value small, but they leave the eigenvalues alone.
    zeros = (abs(np.linalg.eigvals(matrix)) <= least).sum()
    null = (singular <= least) & (np.arange(len(singular))[::-1] < zeros)
    return left.T[null], right[null]


def _growing_direction(system: Autonomous, x: Array, free: Mask) -> Array | None:
    """A small step away from `x`, if it is unstable even without infection."""
    if not free.any():
        return None
    jacobian, scale = _scaled_jacobian(system, x, free)
    values, vectors = np.linalg.eig(jacobian)
    fastest = values.real.argmax()
    if values[fastest].real <= SIGNIFICANT * system.turnover(x):
        return None
    return small_step(system, x, free, scale * vectors[:, fastest].real)


def small_step(system: Autonomous, x: Array, free: Mask, direction: Array) -> Array:
    """A trace of `direction` in the `free` states, signed so that empty states fill."""
    scale = usual_size(system, x)[free]
    vector = direction / scale / np.linalg.norm(direction / scale)
    empty = x[free] == 0
    upward = vector[empty].sum() or vector.sum()
    step = np.zeros(len(x))
    step[free] = TRACE * scale * (vector if upward >= 0 else -vector)
    return step


def importing(system: Autonomous, x: Array) -> Mask:
    """The parameters that cannot change alone without bringing infection to the state `x`."""
    rows = system.flows.rows
    drive, gross = system.slopes(x, system.flows.f[rows]), system.at(x, gross_rates)[0][rows]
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
    jacobian, scale = _scaled_jacobian(system, x, solved)
    pushed = drive[solved] + np.nan_to_num(system.jacobian(x)[solved]) @ shift
    # The last columns take up a steady drift along the equilibria, if a parameter causes one.
    along, rate = neutral(system, x, solved)[1], system.turnover(x)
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
