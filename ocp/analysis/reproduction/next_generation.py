"""The next-generation matrix F V⁻¹, its split into strains, and the derivatives of their numbers.

F is the Jacobian of the new infections in the infected states, and V that of all other
transfers, with outflow positive. The states of one strain can all reach each other, so its
number is a simple eigenvalue with positive vectors: F v = R V v and wF = R wV. That picks +R from
the ± pair of a host-vector model, and gives dR = w (dF - R dV) v / (w V v).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.analysis.reproduction.autonomous import NEGLIGIBLE_RATE, Autonomous
from ocp.analysis.reproduction.equations import Equations, Flows, gross_slopes, in_and_out
from ocp.errors import InputError
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.batches import among, diagonal
from ocp.numerics.kernel import Symbolic, column

# Derivatives are taken just above zero infection, so that max(0, I) has slope 1.
JUST_INFECTED = 1e-200
VANISHING = 1e-100  # an entry below this is owed to JUST_INFECTED alone
CANCELLED = 1e-14  # of the terms of a sum: what rounding can leave of a few dozen
ROUNDED = 1e-9  # relative: what two ways of writing one term may differ by
ENTRY = "[new_infections]"


@dataclass(frozen=True, eq=False)
class StrainBlock:
    """One strain, with F and V among its `members`."""

    members: Mask
    reaches: Mask  # its members, and the infected states that they feed
    number: Any  # or an array of samples
    gains: Array
    losses: Array


def just_infected(system: Autonomous, x: Array) -> Array:
    return np.where(system.infected, JUST_INFECTED, x)


def next_generation(system: Autonomous, x: Array) -> tuple[Array, Array, list[StrainBlock]]:
    """F and V at the disease-free state `x`, and the strains."""
    near = just_infected(system, x)
    gains, losses, others = split(
        system, system.at(x, linearisation), system.at(near, linearisation), system.infected
    )
    if diagonal(gains).any():
        check_own(system, system.at(near, own_slopes)[0])
    check(system, gains, losses, others)

    blocks = []
    for members, reached in strains_of(system.agreed(gains != 0), system.agreed(losses != 0)):
        f, v = among(gains, members), among(losses, members)
        # Only the states that receive new infections add to the eigenvalues.
        entry = f.any(axis=-1).reshape(-1, f.shape[-1]).any(axis=0)
        matrix = np.linalg.solve(v.mT, f.mT[..., entry])[..., entry, :]
        number = np.linalg.eigvals(matrix).real.max(axis=-1)
        own, reaches = (_spread(each, system.infected) != 0 for each in (members, reached))
        blocks.append(StrainBlock(own, reaches, number if system.shape else float(number), f, v))
    return gains, losses, blocks


def log_gradients(system: Autonomous, x: Array, strains: list[StrainBlock]) -> tuple[Array, Array]:
    """A row for each strain: the gradient of log R in the states, and in the log parameters."""
    flows, rows = system.flows, system.flows.rows
    new, rates = ca.vertsplit(system.changing(column([flows.new[rows], flows.f[rows]])), len(rows))
    gradients, point = [], column([flows.x, system.change])
    for each in strains:
        right, left = _perron(each.losses, each.gains), _perron(each.losses.T, each.gains.T)
        left = left / (each.number * left @ each.losses @ right)
        left, right = (_spread(vector, each.members[rows]) for vector in (left, right))
        weighted = ca.dot(ca.DM(left), new - each.number * (new - rates))
        gradients.append(ca.gradient(ca.jtimes(weighted, flows.x[rows], ca.SX(right)), point))
    function = ca.Function("log", [flows.x, system.change, flows.held], [ca.horzcat(*gradients).T])
    values = function(just_infected(system, x), 0.0, system.held).full()
    return np.where(system.infected, 0.0, values[:, : len(x)]), values[:, len(x) :]


def linearisation(flows: Flows) -> list[Symbolic]:
    """The infected states' rows of three Jacobians: of new infections, of f, and the gross one."""
    rows = flows.rows
    return [flows.new_slopes[rows, :], flows.jacobian[rows, :], *flows.kept(gross_slopes)]


def split(
    system: Equations, at: list[Array], near: list[Array], infected: Mask
) -> tuple[Array, Array, Array]:
    """F, V, and the slopes in the uninfected states, from the linearisation `at` and `near` zero.

    `infected` marks, along the last axis, the slopes that are in an infected state.
    """
    defined = np.isfinite((at[0] + at[1])[..., infected]).reshape(*system.shape, -1)
    if not system.agreed(defined.all(axis=-1)):
        raise system.model.error(
            ENTRY,
            "the infected states' equations have no derivative at the disease-free state (a"
            " division by zero, or a power below 1 of an infected state), so R0 is not defined.",
        )
    gains, slopes, gross = near
    # A new infection cancels from V exactly, or but for rounding if it was written twice.
    rounding = np.maximum(NEGLIGIBLE_RATE * abs(gains), CANCELLED * gross) + VANISHING
    losses = np.where(abs(gains - slopes) <= rounding, 0.0, gains - slopes)
    others = np.where(infected | ~(abs(slopes) > rounding), 0.0, slopes)
    return (
        np.where(abs(gains) < VANISHING, 0.0, gains)[..., infected],
        losses[..., infected],
        others,
    )


def strains_of(gains: Array, losses: Array) -> list[tuple[Mask, Mask]]:
    """Among the infected states, the members of each strain, and all that they reach."""
    reach = reachability((gains != 0) | (losses != 0))
    cycles = np.unique(reach & reach.T, axis=0)[::-1]
    return [(each, reach @ each) for each in cycles if gains[np.ix_(each, each)].any()]


def check(system: Equations, gains: Array, losses: Array, others: Array) -> None:
    """Refuse a split of the equations for which the spectral radius is no threshold."""
    infected, error = system.chosen(system.infected), system.model.error
    if unlisted := system.chosen(system.agreed(others.any(axis=-2))):
        raise error(
            ENTRY,
            f"{', '.join(unlisted)} can cause infection or turn into an infected state, so it is"
            f" infected too. Add it here: {unlisted[0]} = 0 if none of its inflow is new"
            " infection.",
        )
    for row, _ in np.argwhere(system.agreed(gains < 0)):
        raise error(
            f"{ENTRY} {infected[row]}",
            "is negative near the disease-free state. Give the inflow alone, with a plus sign,"
            " and check that the populations and the controls' effects are not negative.",
        )
    for row, other in np.argwhere(system.agreed((losses > 0) & ~np.eye(len(infected), dtype=bool))):
        raise _overstated(system, infected[row], infected[other])
    rates = np.linalg.eigvals(losses)
    if system.agreed(rates.real.min(axis=-1) <= NEGLIGIBLE_RATE * abs(rates).max(axis=-1)):
        rates, vectors = np.linalg.eig(losses)
        slowest = np.take_along_axis(vectors, rates.real.argmin(axis=-1)[..., None, None], -1)
        name = infected[system.agreed(abs(slowest[..., 0]).argmax(axis=-1))]
        raise error(
            f"{ENTRY} {name}",
            f"even without new infections {name} never empties, so R0 is not finite. List all of"
            " its new infections, or leave it out if it cannot transmit.",
        )


def _overstated(system: Equations, state: str, source: str) -> InputError:
    return system.model.error(
        f"{ENTRY} {state}",
        f"counts more infections from {source} than the equation of {state} has. Copy the term as"
        " it stands in [equations].",
    )


def own_slopes(flows: Flows) -> list[Symbolic]:
    """For each infected state, the slopes in itself of its new infections, inflow and outflow."""
    equations = list(flows.system.equations.values())
    parts = [column([flows.new[i], *in_and_out(flows, equations[i])]) for i in flows.rows]
    pairs = zip(flows.rows, ca.horzsplit(flows.without_zeros(ca.horzcat(*parts))), strict=True)
    return [ca.vertcat(*(ca.jacobian(own, flows.x[i]).T for i, own in pairs))]


def check_own(system: Equations, slopes: Array) -> None:
    """Refuse new infections above a state's inflow, which V would hide as a faster outflow.

    `slopes` are those of `own_slopes`, perhaps at several times. An equation that shows no outflow,
    such as (R0 - 1)*gamma*I, does not show its inflow either.
    """
    new, inflow, outflow = np.moveaxis(slopes, -1, 0)
    excess = (new - inflow > ROUNDED * (new + outflow)) & (outflow > VANISHING)
    for row in np.flatnonzero(np.atleast_2d(system.agreed(excess)).any(axis=0)):
        name = system.chosen(system.infected)[row]
        raise _overstated(system, name, name)


def reachability(edges: Mask) -> Mask:
    """Entry (i, j): whether a path leads from state j to state i."""
    reach = edges | np.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach


def _perron(losses: Array, gains: Array) -> Array:
    values, vectors = np.linalg.eig(np.linalg.solve(losses, gains))
    return np.asarray(abs(vectors[:, values.real.argmax()]))


def _spread(values: Array | Mask, where: Mask) -> Array:
    whole = np.zeros(len(where))
    whole[where] = values
    return whole
