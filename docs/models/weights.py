"""Write on each model's page over what range of each weight its frontier holds.

    python docs/models/weights.py [--jobs N] [--checkpoint DIR] [--precision P] [MODEL ...]

It is `ocp scan`, but walks outward from the model's own value and stops at the first change.
"""

import argparse
import re
import tempfile
from pathlib import Path

import ocp
from ocp.analysis.ranges import read_ranges
from ocp.analysis.ranking.result import choose_basis
from ocp.analysis.scan.findings import frontier_step
from ocp.analysis.scan.locating import Line
from ocp.analysis.scan.result import decided, frontier
from ocp.analysis.scan.studies import Studies
from ocp.expr.tree import names_used
from ocp.model.loading import bundled
from ocp.parallel.workers import Workers
from ocp.report.text import number
from ocp.solvers.settings import Settings

HERE = Path(__file__).parent
FACTOR, STEPS = 10, 3  # how far each weight is moved each way, and in how many steps
HEADING, NEXT_HEADING = "## Where the ranking holds", "## Departures from the paper"


def weights(model):
    """The parameters of the objective that have no part in the equations, pulses or burden."""
    priced = names_used([model.objective], model.definitions)
    changes = [each for pulse in model.pulses.values() for each in pulse.changes.values()]
    formulas = [*model.equations.values(), *changes, model.outcomes["burden"]]
    acting = names_used(formulas, model.definitions)
    return [name for name in model.parameters if name in priced - acting]


def walk(line, outward):
    """Yields each place to solve. Returns how far the frontier holds, and what happens there."""
    (own, *waiting), rising = outward, outward[1] > outward[0]
    way = 1 if rising else -1
    while True:
        held = own
        for bracket in [b for b in line.brackets(frontier) if (b.low >= own) == rising][::way]:
            if (value := line.next_value(bracket, frontier)) is not None:
                yield line.add(value)
                break
            near, held = (bracket.low, bracket.high)[::way]
            if bracket.before != bracket.after:
                step = frontier_step(*(bracket.before, bracket.after)[::way])
                if line.located(bracket):
                    return number(line.estimate(bracket, frontier), 3), step
                return number(near, 3), f"Not verified until {number(held, 3)}, where {step}"
        else:
            if not waiting:
                return number(held, 3), "Not tried" if held == outward[-1] else "Not verified"
            line.depths[waiting[0]] = 0
            yield line.place(waiting.pop(0))


def limits(model, name, workers, checkpoint, precision):
    """The model's own frontier, and the result of the walk down and of the walk up."""
    own, settings = model.parameters[name], Settings()
    (span,) = read_ranges(model, {name: (own / FACTOR, own * FACTOR, "log")})
    basis = choose_basis(model, None, None, None, None)
    studies = Studies(model, [span], basis, settings, workers, checkpoint)
    grid, places = span.grid(2 * STEPS + 1), [(own,)]
    line = Line(span, 0, (own,), studies.found, 2 * STEPS, {own: 0}, precision)
    walks = [walk(line, [own, *side]) for side in (grid[:STEPS][::-1], grid[STEPS + 1 :])]
    ends = {}
    while places:
        studies.solve(places)
        studies.exchange(line.neighbours())
        if not decided(studies.found[own,]):
            raise SystemExit(f"{model.name} is not verified at its own values.")
        places = []
        for each in (each for each in walks if each not in ends):
            try:
                places.append(next(each))
            except StopIteration as stop:
                ends[each] = stop.value
    print(f"{model.name}, {name}: {len(studies.found)} studies", flush=True)
    return studies.found[own,].frontier, *(ends[each] for each in walks)


def section(model, workers, checkpoint, precision):
    rows = []
    for name in weights(model):
        names, (low, below), (high, above) = limits(model, name, workers, checkpoint, precision)
        value = number(model.parameters[name]) + " (assumed)" * model.descriptions[name].assumed
        rows.append(f"| `{name}` | {value} | {low} to {high} | {below} | {above} |")
    return (
        f"The frontier, from the cheapest strategy up, is {', '.join(f'`{n}`' for n in names)}.\n"
        f"Each weight was moved alone, by up to {FACTOR} times either way, until the frontier "
        f"changed. Changes are located to {precision:.0%}.\nThe ICERs vary within these ranges.\n\n"
        "| Weight | Value | The frontier holds from | Below that | Above that |\n"
        "| --- | --- | --- | --- | --- |\n" + "\n".join(rows)
    )


def rewrite(page, body):
    text = page.read_text(encoding="utf-8")
    if HEADING not in text:
        before, heading, after = text.partition(f"\n{NEXT_HEADING}")  # or else at the end
        text = f"{before}\n{HEADING}\n\n<!-- weights --><!-- end -->\n{heading}{after}"
    new = f"<!-- weights -->\n{body}\n<!-- end -->"
    text, count = re.subn(r"<!-- weights -->.*?<!-- end -->", lambda _: new, text, flags=re.DOTALL)
    assert count == 1, f"{page} has no place for the table"
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--checkpoint", metavar="DIR", help="keep the solves here, to resume")
    parser.add_argument("--precision", type=float, default=0.01, help="of each change, relatively")
    given = parser.parse_args()
    with Workers(given.jobs) as workers, tempfile.TemporaryDirectory() as scratch:
        for name in given.models or [name for name, kind, _ in bundled() if kind == "model"]:
            if not weights(ocp.load(name)):
                continue
            body = section(ocp.load(name), workers, given.checkpoint or scratch, given.precision)
            rewrite(HERE / f"{name}.md", body)
