"""Figures of states and controls over time.

A figure is a list of `Panel`s, each of which shows some names under some runs. `plot_panels` draws
them: as lines, or as heat maps where the names are many. No name is ever left out.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from threading import get_ident
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ocp.model.comparisons import COSTATE
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.figures import marks, members, style
from ocp.report.figures.canvas import TimeGrid
from ocp.report.figures.style import INK, WIDTH, Look, Looks, styled
from ocp.report.figures.words import Labels, Typeset, joined, printed_length, wrapped
from ocp.report.labels import as_written, in_time, unit
from ocp.report.text import number
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 24  # that fit a page
# Lines that one panel can tell apart: of one family, and of names that each have a key.
MOST_MEMBERS, MOST_NAMES = 5, 8
LIKE_RANGE = 5  # a control that shares an axis can reach at least one part in so many of it
NARROWEST = 1.75  # inches: a panel with its labels
DECADES = 9  # that a logarithmic axis spans at most; the integrator is not accurate over more

Names = tuple[str, ...]


class Run(NamedTuple):
    """A simulation, with its label in the legend and the look of its lines."""

    label: str
    simulation: Simulation
    look: Look


@dataclass(frozen=True)
class Panel:
    """`names` under each of `runs`. `heading` comes before its title, and `span` limits time."""

    names: Names
    runs: Sequence[Run]
    heading: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    span: tuple[float, float] | None = None


@styled()
def plot_solution(
    simulation: Simulation, names: Sequence[str] = (), *, title: str | None = None, colour: str = ""
) -> Figure:
    """A panel for each of `names`, by default the controls in use and the states.

    `colour` is its strategy's, if it is part of a study.
    """
    model = simulation.model
    used = simulation.controls if isinstance(simulation, Solution) else model.controls
    title = _title(simulation) if title is None else title
    runs = with_runner_up(simulation)
    colours = dict.fromkeys(runs, colour) if colour else None
    return plot_trajectories(runs, names or [*used, *model.equations], title, colours)


def _title(simulation: Simulation) -> str:
    if not isinstance(simulation, Solution) or simulation.status == "optimal":
        return simulation.model.title
    status = f"Not verified ({simulation.status})"
    if usable(simulation):
        status = f"Inaccurate (verified to {number(simulation.achieved_tol, 2)})"
    return f"{status}: {simulation.model.title}".rstrip(": ")


def with_runner_up(simulation: Simulation) -> dict[str, Simulation]:
    """The simulation and any runner-up, by their labels in a legend."""
    other = simulation.runner_up if isinstance(simulation, Solution) else None
    if other is None:
        return {"": simulation}
    pairs = ("best", simulation), ("runner-up", other)
    return {f"{rank} (objective {number(each.objective, 5)})": each for rank, each in pairs}


@styled()
def plot_trajectories(
    simulations: Mapping[str, Simulation],
    names: Sequence[str],
    title: str = "",
    colours: Mapping[str, str] | None = None,
) -> Figure:
    """A panel for each of `names` or each family among them, with a line for each simulation.

    The simulations have their `colours`, if the report gives them any.
    """
    model = next(iter(simulations.values())).model
    looks = {"": {}} if set(simulations) == {""} else style.strategy_looks(simulations, colours)
    runs = [Run(label, each, looks[label]) for label, each in simulations.items()]
    return plot_panels([Panel(each, runs) for each in by_family(model, names)], title)


def by_family(model: Model, names: Iterable[str]) -> list[Names]:
    """The names of each panel: a family's members together, and any other name alone.

    If that makes too many panels, the controls that stand alone share one, and so do the rest.
    """
    written = as_written(model, names)
    costates = [name.removeprefix(COSTATE) for name in written if marks.is_costate(model, name)]
    own = model.grouping.together(name for name in written if not marks.is_costate(model, name))
    of_states = model.grouping.together(costates).values()
    families = [*own.values(), *(tuple(COSTATE + x for x in each) for each in of_states)]
    families.sort(key=lambda each: written.index(each[0]))
    if len(families) <= MOST_PANELS:
        return families
    alone = [name for name, *others in families if not others]
    controls = [name for name in alone if marks.is_control(model, name)]
    rest = tuple(name for name in alone if name not in controls)
    return [*control_sets(model, controls), *(f for f in families if f[1:]), *filter(None, [rest])]


def control_sets(model: Model, names: Iterable[str]) -> list[Names]:
    """The controls of each panel: a family, or others of one kind and unit and of like range."""

    def width(name: str) -> float:
        first = model.controls[model.grouping.pulsed.get(name, (name,))[0]]
        return first.max - first.min

    def alike(one: str, other: str) -> bool:
        kinds = {(unit(model, name), marks.is_decision(model, name)) for name in (one, other)}
        narrow, wide = sorted(map(width, (one, other)))
        return len(kinds) == 1 and wide <= LIKE_RANGE * narrow

    sets: list[list[str]] = []
    shared: list[list[str]] = []
    for family, own in model.grouping.together(as_written(model, names)).items():
        if family in model.grouping.families:
            sets.append(list(own))
        elif others := next((s for s in shared if all(alike(own[0], n) for n in s)), None):
            others += own
        else:
            sets.append(list(own))
            shared.append(sets[-1])
    return list(map(tuple, sets))


def columns_for(count: int) -> int:
    """Three panels to a row, or four if that saves a row. Four panels make a square."""
    return 4 if count in (7, 8) or count > 9 else 2 if count == 4 else min(count, 3)


@styled()
def plot_panels(
    panels: Sequence[Panel],
    title: str = "",
    columns: int | None = None,
    width: float = WIDTH,
    *,
    recycle: bool = False,
) -> Figure:
    """The panels, lettered, with one legend below them. `width` is in inches.

    With `recycle`, the next such call may draw over this figure, so it must be saved at once.
    """
    drawer = _Drawer(panels)
    parts = [part for panel in panels for part in _parts(drawer.model, panel)]
    maps = [_is_crowded(drawer.model, each) for each in parts]
    # What each axes has down its side. A crowded panel takes one for each of its runs.
    sides = [
        drawer.row_names(each.names) if crowded or _lists_decisions(drawer.model, each) else ()
        for each, crowded in zip(parts, maps, strict=True)
        for _ in range(len(each.runs) if crowded else 1)
    ]
    # Families have long titles and many marks, and heat maps have colour bars too.
    most = 3 if any(_family(drawer.model, each.names) for each in parts) else 4
    most = (2 if len(sides) <= 4 else 3) if any(maps) else most
    across = min(columns or min(columns_for(len(sides)), most, int(width / NARROWEST)), len(sides))
    # Three panels have no room for a list of names each, so a row of them shares one.
    rows = _in_rows(sides, max(across, 1), shared=across > 2 and any(maps) and not columns)
    heights = tuple(tuple(members.height(len(each)) for each in row) for row in rows)
    plain = not (title or any(sides) or any(each.log for each in parts))
    if recycle and plain:
        decisions = tuple(marks.is_decision(drawer.model, each.names[0]) for each in parts)
        layout = _kept_grid(heights, width, (decisions, drawer.model.calendar, get_ident()))
        layout.clear()
    else:
        layout = TimeGrid(heights, width)
    drawer.draw(parts, iter(layout.axes), layout)
    before = (each for row in rows for each in [(), *row[:-1]])
    for axes, own, left in zip(layout.axes, sides, before, strict=True):
        if own and own == left and len(own) <= members.MOST_NAMED:
            axes.tick_params(labelleft=False)
    return layout.finished(title, drawer.legend())


@lru_cache(maxsize=2)
def _kept_grid(heights: tuple[tuple[float, ...], ...], width: float, _kind: Hashable) -> TimeGrid:
    """A grid for figures of one kind in one thread. Making axes and ticks is half their cost."""
    return TimeGrid(heights, width)


def _in_rows(sides: Sequence[Names], across: int, *, shared: bool) -> list[list[Names]]:
    """`sides` in rows of `across`. If `shared`, one with other names than the last starts a row."""
    rows: list[list[Names]] = [[]]
    for side in sides:
        if len(rows[-1]) == across or (shared and side and rows[-1][-1:] not in ([], [side])):
            rows.append([])
        rows[-1].append(side)
    return rows


def _parts(model: Model, panel: Panel) -> Iterator[Panel]:
    """The panel less the runs that lack its curves, split where its names cannot share axes."""
    names = as_written(model, panel.names)
    runs = [r for r in panel.runs if any(marks.can_draw(r.simulation, n) for n in names)]
    timed = tuple(in_time(model, names))
    sets = [timed, tuple(name for name in names if marks.is_decision(model, name))]
    if _is_crowded(model, replace(panel, names=timed)):
        pulsed = tuple(name for name in timed if name in model.grouping.pulsed)
        sets[:1] = [tuple(name for name in timed if name not in pulsed), pulsed]
        runs = [r for r in runs if all(marks.can_draw(r.simulation, n) for n in names)]
    yield from (replace(panel, names=each, runs=runs) for each in sets if each)


def _family(model: Model, names: Names) -> str | None:
    """The family of which `names`, or the states that they are costates of, are several members."""
    prefix = COSTATE if all(marks.is_costate(model, name) for name in names) else ""
    families = model.grouping.together(name.removeprefix(prefix) for name in names)
    return prefix + next(iter(families)) if len(families) == 1 < len(names) else None


def _is_crowded(model: Model, panel: Panel) -> bool:
    """Whether it has too many curves for lines, and so is drawn as heat maps."""
    most = MOST_MEMBERS if _family(model, panel.names) else MOST_NAMES
    timed = len(panel.names) > most and not marks.is_decision(model, panel.names[0])
    return timed and bool(panel.runs)


def _lists_decisions(model: Model, panel: Panel) -> bool:
    return len(panel.names) > 1 and marks.is_decision(model, panel.names[0])


class _Drawer:
    """Draws the panels of one figure, and collects the keys of its legend."""

    def __init__(self, panels: Sequence[Panel]) -> None:
        self.model = panels[0].runs[0].simulation.model
        self.labels = Labels(self.model)
        self._compared = any(len(each.runs) > 1 for each in panels)
        self._runs: Looks = {}
        self._controls: dict[str, Look] = {}
        self._names: Looks = {}
        self._bound: Looks = {}

    def legend(self) -> Looks:
        """The keys of what was drawn: runs, controls in the model's order, then other names."""
        order = [
            name for name in as_written(self.model, self.model.controls) if name in self._controls
        ]
        controls: Looks = {self.labels.titled(name, 44, 1): self._controls[name] for name in order}
        return {**self._runs, **controls, **self._names, **self._bound}

    def draw(self, panels: Sequence[Panel], axes: Iterator[Axes], layout: TimeGrid) -> None:
        """Draw each panel in the next of `axes`, or a crowded one in one for each run."""
        self._across, self._down = layout.characters
        alike: dict[Names, list[Axes]] = {}
        for panel in panels:
            if _is_crowded(self.model, panel):
                self._heat_maps([next(axes) for _ in panel.runs], panel)
            elif marks.is_decision(self.model, panel.names[0]):
                self._decisions(next(axes), panel)
            else:
                self._lines(own := next(axes), panel)
                alike.setdefault(panel.names, []).append(own)
        for several in (each for each in alike.values() if each[1:]):  # to be read side by side
            lows, highs = zip(*(each.get_ylim() for each in several), strict=True)
            for each in several:
                each.set_ylim(min(lows), max(highs))

    def _lines(self, axes: Axes, panel: Panel) -> None:
        from matplotlib.ticker import MaxNLocator

        model, pairs = self.model, list(product(panel.runs, panel.names))
        for index, (run, name) in enumerate(pairs):
            if marks.can_draw(run.simulation, name):
                drawn, look = marks.points(run.simulation, name), self._look(panel, run, name)
                marks.draw(axes, model, name, drawn, look, (index, len(pairs)))
                marks.draw_bounds(axes, run.simulation, name)
        if not panel.runs:
            axes.text(0.5, 0.5, "no solution has it", ha="center", transform=axes.transAxes)
        self._bound |= marks.bound_key(model, panel.names)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(
                MaxNLocator(4 if self._across < 30 else 5, steps=[1, 2, 2.5, 5, 10])
            )
        if panel.log:
            _make_logarithmic(axes)
        elif all(marks.is_control(model, name) for name in panel.names):
            marks.frame_control(axes, model, panel.names)
        else:
            marks.frame_curves(axes)
        if panel.limits:
            axes.set_ylim(panel.limits)
        end = max((run.simulation.horizon for run in panel.runs), default=1.0)
        axes.set_xlim(panel.span or (-0.02 * end, 1.02 * end))
        axes.set_xlabel(style.time_axis(model, axes))
        axes.set_ylabel(self._measure(panel.names, self._down))
        axes.set_title(self._title(panel))

    def _look(self, panel: Panel, run: Run, name: str) -> Look:
        """The look of one line. Whatever tells it from the others gets a key."""
        model, several = self.model, len(panel.names) > 1
        family = _family(model, panel.names)
        if len(panel.runs) == 1 and marks.is_control(model, name):
            look = marks.control_look(model, name)
            if several and not model.grouping.family_of(name):
                # Controls often share a bound, so each line is thinner than the one beneath it.
                look["linewidth"] = min(2.4, 1.2 + 0.3 * panel.names[::-1].index(name))
            elif several or not panel.heading:
                look["linestyle"] = "-"
            if (several or panel.heading) and not model.grouping.family_of(name):
                self._controls[name] = look
                return look
        else:
            look = self._run_look(run)
        if not several:
            return look
        label = self.labels.member(name) if family else self.labels.titled(name, 44, 1)
        index = [*self._names, label].index(label)
        own = style.marker(index) | {"linewidth": 1.0}
        if not self._compared:
            own["linestyle"] = style.DASHES[index % len(style.DASHES)]
        key = {"color": INK, **own}
        if not run.look and not marks.is_control(model, name):  # no strategy needs the colours
            key = own = style.line_style(index, style.STRATEGY_COLOURS) | own
        self._names.setdefault(label, key)
        return look | own

    def _run_look(self, run: Run) -> Look:
        look = {"color": INK, **run.look}
        if run.label:
            self._runs[self.labels.strategy(run.label, 56)] = look
        return look

    def _decisions(self, axes: Axes, panel: Panel) -> None:
        runs = []
        for index, run in enumerate(panel.runs):
            dot = {"marker": style.MARKERS[index % len(style.MARKERS)]}
            if len(panel.runs) > 1:
                look = self._run_look(run._replace(look=run.look | dot | {"markersize": 4}))
            else:
                alike = _family(self.model, panel.names) or len(panel.names) == 1
                colour = marks.control_look(self.model, panel.names[0])["color"] if alike else INK
                look = dot | {"color": colour}
            runs.append((run.simulation, look))
        order = members.draw_decisions(axes, self.labels, panel.names, runs)
        if len(order) > 1:
            self._name_rows(axes, panel.names, order)
        else:
            axes.set(yticks=[], ylim=(0.5, -0.5), ylabel="Decision")
        if panel.limits:
            axes.set_xlim(panel.limits)
        lone = len(panel.names) == 1 or _family(self.model, panel.names)
        axes.set_xlabel(self._measure(panel.names, self._across) if lone else "Value")
        axes.set_title(self._title(panel))

    def _heat_maps(self, axes: Sequence[Axes], panel: Panel) -> None:
        """A map for each run, all with one order of rows and one scale."""
        model, names = self.model, panel.names
        maps = [members.cells(run.simulation, names) for run in panel.runs]
        every = np.hstack([each.values for each in maps])
        controls, family = all(marks.is_control(model, n) for n in names), _family(model, names)
        label, scale = self._measure(names, self._down), np.ones((len(names), 1))
        if not (family or panel.limits or (controls and len(control_sets(model, names)) == 1)):
            peaks = np.nan_to_num(np.abs(every)).max(axis=1, keepdims=True)
            label, scale, controls = Typeset("Share of its peak"), np.where(peaks, peaks, 1), False
        every = every / scale
        known = every[np.isfinite(every)]
        low, high = known.min(initial=0), known.max(initial=0)
        ends = (
            marks.control_range(model, names, known)
            if controls
            else (low, high if high > low else 1)
        )
        if log := panel.log and high > 0:
            ends = max(known[known > 0].min(), high * 10.0**-DECADES), high
        order = members.row_order(every)
        for each, run, shown in zip(axes, panel.runs, maps, strict=True):
            colour = style.GREY if controls else run.look.get("color", INK)
            if controls and family:
                colour = marks.control_look(model, names[0])["color"]
            elif len(panel.runs) > 1:  # one scale must have one set of shades
                colour = style.GREY
            shown = shown._replace(values=(shown.values / scale)[order])
            members.draw_heat_map(
                each, model, shown, members.Scale(colour, panel.limits or ends, label, log)
            )
            if panel.span and not shown.rounds:
                each.set_xlim(panel.span)
            self._name_rows(each, names, order)
            heading = panel.heading or run.label
            each.set_title(self._title(replace(panel, heading=heading)))

    def row_names(self, names: Names) -> Names:
        """What the rows of `names` are called: by their members, if they are of one family."""
        of_family = _family(self.model, names)
        return tuple(
            self.labels.member(n, 26) if of_family else self.labels.symbol(n) for n in names
        )

    def _name_rows(self, axes: Axes, names: Names, order: Sequence[int]) -> None:
        stem, texts = (
            (_family(self.model, names) or "").removeprefix(COSTATE),
            self.row_names(names),
        )
        family = self.model.grouping.families.get(stem)
        kind = ", ".join(axis.group for axis in family.key.axes) if family else "name"
        members.name_rows(axes, [texts[row] for row in order], wrapped(kind, 24, 1))

    def _measure(self, names: Names, width: int) -> str:
        """The label of the axis of values: symbols, and their unit if they have the same."""
        if name := names[0] if len(names) == 1 else _family(self.model, names):
            return self.labels.axis(name, width)
        units = {unit(self.model, name) for name in names}
        measure = wrapped(f"({units.pop()})", width, 1) if len(units) == 1 and all(units) else ""
        if all(marks.is_control(self.model, name) for name in names):
            return joined("Control", measure, by=" ")
        symbols = joined(*map(self.labels.symbol, names), by=", ")
        return joined(symbols if printed_length(symbols) <= width else "Value", measure, by="\n")

    def _title(self, panel: Panel) -> str:
        name = panel.names[0] if len(panel.names) == 1 else _family(self.model, panel.names)
        keyed = panel.heading and name in self._controls
        words = "" if name is None or keyed else self.labels.description(name)
        lines = 1 if panel.heading and words else 2
        heading = self.labels.strategy(panel.heading, self._across, lines)
        return joined(heading, wrapped(words, self._across, lines), by="\n")


def _make_logarithmic(axes: Axes) -> None:
    """Make the y axis logarithmic, over the values above 0. With none, it stays linear."""
    if (top := axes.dataLim.y1) > 0:
        style.log_axis(axes, "y")
        least = max(axes.dataLim.minposy, top * 10.0**-DECADES)
        axes.set_ylim(least / 1.5, top * 1.5)


def draw_curves(axes: Axes, simulation: Simulation, names: Sequence[str]) -> None:
    """Draw a line for each state, definition or control. The runner-up's are dotted."""
    (_, best), *others = with_runner_up(simulation).items()
    model, labels = best.model, Labels(best.model)
    names = as_written(model, names)
    names = in_time(model, names) or names
    alone = not axes.has_data()  # or the limits are the user's to choose
    for index, name in enumerate(names):
        look: Look = {"label": labels.titled(name, 44, 1)}
        place = (index, len(names))
        colour = marks.draw(axes, model, name, marks.points(best, name), look, place)
        marks.draw_bounds(axes, best, name)
        for _, other in others:
            label = labels.before(name, ", runner-up", 44, 1)
            look = {"label": label, "linestyle": ":", "color": colour}
            marks.draw(axes, model, name, marks.points(other, name), look, place)
    if alone and all(marks.is_control(model, name) for name in names):
        marks.frame_control(axes, model, names)
    axes.set_xlabel(style.time_axis(simulation.model, axes))
    axes.legend()
