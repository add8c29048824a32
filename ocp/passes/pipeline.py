"""A strategy in the form that the solver takes, and the way there and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

import numpy as np

from ocp.expr.tree import Call, Name, calls, substitute, to_text
from ocp.model.model import Model
from ocp.model.parts import Selection
from ocp.model.scope import names_used
from ocp.numerics.arrays import Array, nonzero
from ocp.numerics.integrate import TERMS, DivergedError
from ocp.numerics.piecewise import Piecewise, chebyshev_points, with_stops, within
from ocp.passes.bounds import Range, as_share, with_efforts, with_equal_rounds, with_idle_cost
from ocp.passes.peaks import decisive_peaks, without_peaks
from ocp.passes.rewriting import mapped, values
from ocp.passes.rounds import replay_held
from ocp.problem.feasibility import Feasibility
from ocp.problem.problem import problem_of
from ocp.problem.replay import ROUGH, replay, time_features
from ocp.problem.solution import Arc, Curves, Solution
from ocp.verify.tolerances import Tolerances

RTOL = 1e-12


class StandardForm:
    """`model` and `controls` are what the solver is given. The user's controls come first."""

    def __init__(self, original: Model, selection: Selection) -> None:
        self._original, self._selection = original, selection
        self.model, self.controls = original, tuple(selection)
        self._ranges: dict[str, Range] = {}
        self._copies: dict[str, str] = {}
        self._peaks: list[Call] = []
        varying = any(original.controls[name].varying for name in selection)
        if not (selection.efforts or varying or decisive_peaks(original)):
            return
        # The run-in comes first, while the controls can still be off.
        initial = dict(zip(original.equations, problem_of(original).initial.tolist(), strict=True))
        model, ranges = with_efforts(replace(original, run_in=0.0, initial=initial), selection)
        model, self._copies = with_equal_rounds(model, selection)
        for name in selection:
            if model.controls[name].varying:
                model, ranges[name] = as_share(model, name)
        formulas = {k: Call("+", (a, Call("*", (b, Name(k))))) for k, (a, b) in ranges.items()}
        model = with_idle_cost(mapped(model, lambda e: substitute(e, formulas)), original, ranges)
        used = [name for name in selection if name not in self._copies]
        free = any(model.controls[name].min < model.controls[name].max for name in used)
        if free or problem_of(original).horizon.free:
            model, self._peaks = without_peaks(model)
        self.model, self._ranges = model, ranges
        self.controls = (*used, *list(model.controls)[len(original.controls) :])

    def schedule(self, given: Piecewise) -> Piecewise:
        """The solver's controls for a schedule of the user's."""
        if self.model is self._original:
            return given
        problem = problem_of(self.model)
        breaks = with_stops(given.breaks, problem.kept(time_features))
        u, (a, b) = self._sampled(given, breaks)
        heights = np.broadcast_to(problem.off[u.shape[-1] :], (*u.shape[:2], len(self._peaks)))
        v = np.clip(np.dstack([(u - a) / nonzero(b), heights]), *problem.limits)
        if self._peaks:
            measured = problem_of(
                replace(self.model, outcomes={to_text(p): p for p in self._peaks})
            )
            with suppress(DivergedError):
                v[..., u.shape[-1] :] = replay(measured, _through(breaks, v), ROUGH).outcomes
        return _through(breaks, v)

    def written(self, controls: Piecewise, breaks: Array | None = None) -> Piecewise:
        """The user's controls for the solver's. `breaks` must resolve the bounds, if given."""
        controls = Piecewise(controls.breaks, controls.coefficients[..., self._columns])
        if not self._ranges:
            return controls
        if breaks is None:
            breaks = with_stops(controls.breaks, problem_of(self.model).kept(time_features))
        v, (a, b) = self._sampled(controls, breaks)
        return _through(breaks, a + b * v)

    def levels(self, times: Array, v: Array) -> Array:
        """The user's controls for the solver's, `v`, at `times`."""
        a, b = self._coefficients(times)
        return np.asarray(a + b * v[..., self._columns])

    @property
    def _columns(self) -> list[int]:
        names = list(self._original.controls)
        return [names.index(self._copies.get(name, name)) for name in names]

    def _coefficients(self, times: Array) -> tuple[Array, Array]:
        """a and b of u = a + b v, for each of the user's controls."""
        names = list(self._original.controls)
        a, b = np.zeros((*times.shape, len(names))), np.ones((*times.shape, len(names)))
        if self._ranges:
            found = values(self.model, [e for pair in self._ranges.values() for e in pair], times)
            columns = [names.index(name) for name in self._ranges]
            a[..., columns], b[..., columns] = found[..., ::2], found[..., 1::2]
        return a, b

    def _sampled(self, controls: Piecewise, breaks: Array) -> tuple[Array, tuple[Array, Array]]:
        points = chebyshev_points(TERMS)
        return controls.on(breaks, points), self._coefficients(within(breaks, points))

    def _curves(self, curves: Curves | None) -> Curves | None:
        if curves is None:
            return None
        controls = self.written(curves.controls, curves.states.breaks)
        densities, paths = curves.multipliers, problem_of(self.model).paths.names
        own = [paths.index(name) for name in problem_of(self._original).paths.names]
        if densities:
            densities = (
                Piecewise(densities.breaks, densities.coefficients[..., own]) if own else None
            )
        return replace(curves, controls=controls, multipliers=densities)

    def _arcs(self, name: str, arcs: Sequence[Arc], curves: Curves) -> tuple[Arc, ...]:
        """Where the bounds meet, a control is said to be at its least."""
        if name not in self._ranges:
            return tuple(arcs)
        breaks = with_stops(curves.states.breaks, np.array([arc.start for arc in arcs]))
        middles = (breaks[1:] + breaks[:-1]) / 2
        widths = values(self.model, self._ranges[name][1:], middles)[:, 0]
        owners = np.searchsorted([arc.end for arc in arcs[:-1]], middles)
        kinds = [
            "min" if not width else "max" if width < 0 and arcs[k].kind == "min" else arcs[k].kind
            for k, width in zip(owners.tolist(), widths.tolist(), strict=True)
        ]
        runs = ((kind, list(run)) for kind, run in groupby(range(len(kinds)), kinds.__getitem__))
        return tuple(Arc(float(breaks[r[0]]), float(breaks[r[-1] + 1]), kind) for kind, r in runs)  # type: ignore[arg-type]

    def restored(self, found: Solution, tol: float) -> Solution:
        """The solver's answer in the user's terms, replayed once more in the user's own model."""
        original, selection = self._original, self._selection
        controls = self.model.controls
        free = {name for name in selection if controls[name].min < controls[name].max}
        found = _with_peak_errors(replace(found, model=original), free, tol)
        found = replace(found, controls=tuple(selection), efforts=selection.texts)
        if self.model is original or found.trajectory is None:
            return found
        optima = [
            replace(o, trajectory=self._curves(o.trajectory)) for o in found.search.local_optima
        ]
        curves = self._curves(found.trajectory)
        assert curves is not None
        found = replace(
            found,
            trajectory=curves,
            arcs={k: self._arcs(k, arcs, found.trajectory) for k, arcs in found.arcs.items()},
            constraints={name: found.constraints[name] for name in original.constraints},
            search=replace(found.search, local_optima=tuple(optima)),
        )
        if found.achieved_tol is None:
            return found
        run = replay_held(problem_of(original), curves.controls, RTOL)
        claimed = max(tol, found.achieved_tol)
        leeway = Tolerances(claimed).constraints
        reports = Feasibility(run).reports(2 * leeway)
        constraints = {
            name: replace(own, slack=reports[name].slack, binding=reports[name].binding)
            for name, own in found.constraints.items()
        }
        objective = run.problem.sign * run.objective
        apart = abs(objective - found.objective) / run.objective_size
        found = replace(found, objective=objective, constraints=constraints)
        if apart <= claimed and all(r.satisfied for r in reports.values()):
            return replace(found, error_estimate=max(found.error_estimate, apart))
        assert found.evidence is not None
        return replace(
            found,
            status="inaccurate",
            achieved_tol=None,
            error_estimate=math.nan,
            evidence=replace(
                found.evidence, failed_checks=(*found.evidence.failed_checks, "replay")
            ),
            message=(
                "Not verified: the problem was solved with its peaks and varying bounds rewritten, "
                f"and a replay of the model as written differs, by {apart:.1e} in the objective."
            ),
        )


def _through(breaks: Array, samples: Array) -> Piecewise:
    """Constants stay exact."""
    series = Piecewise.through(breaks, samples).coefficients
    flat = (samples == samples[:, :1]).all(axis=1, keepdims=True)
    return Piecewise(breaks, np.where(flat, np.eye(series.shape[1], 1) * samples[:, :1], series))


def _with_peak_errors(found: Solution, free: set[str], tol: float) -> Solution:
    """The verifier weighs a peak's error as a mean's, which can be far smaller.

    An error ε in a schedule costs ε², so states are off by the square root of the objective's
    error. At one instant a control can be off by the cube root, since an error that lasts only as
    long as it is large costs ε³.
    """
    model, errors = found.model, dict(found.outcome_errors)
    accuracy = max(tol, found.achieved_tol or tol)
    varying = {name for name in free if not model.controls[name].constant}
    for name in errors if free else ():
        if peaks := calls(model.outcomes[name], "peak"):
            instant = names_used(peaks, model.definitions) & varying
            share = Tolerances(accuracy ** (2 / 3) if instant else accuracy).first_order
            errors[name] = max(errors[name], share * abs(found.outcomes[name]))
    return replace(found, outcome_errors=errors)
