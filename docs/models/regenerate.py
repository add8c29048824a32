"""Redraw the docs' figures and rewrite the models' tables: python docs/models/regenerate.py"""

import io
import re
import sys
from pathlib import Path

from PIL import Image

import ocp
from ocp.analysis.ranking import comparisons
from ocp.analysis.ranking.figures import colours, plot_controls
from ocp.analysis.ranking.findings import gains_from_varying
from ocp.analysis.single.decisions import decision_tables
from ocp.expr.tree import to_text
from ocp.model.entries import Description
from ocp.model.loading import bundled
from ocp.report.document import Chart
from ocp.report.figures.canvas import figure_files
from ocp.report.figures.trajectories import plot_trajectories

HERE = Path(__file__).parent
WIDTH = 900  # pixels: a page's width, and a small file


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def equations(model):
    lines = [f"{name} = {to_text(each)}" for name, each in model.definitions.items()]
    lines += ["", *(f"d{name}/dt = {to_text(each)}" for name, each in model.equations.items())]
    lines += ["", f"minimize {to_text(model.objective)}"]
    lines += [f"{name} = {to_text(each)}" for name, each in model.outcomes.items()]
    controls = ", ".join(f"`{name}` {each.label}" for name, each in model.controls.items())
    assumed = " (assumed)" * model.descriptions.get("horizon", Description()).assumed
    return (
        "```text\n" + "\n".join(lines) + "\n```\n\n"
        f"Controls, each in [0, 1]: {controls}. Horizon: {model.horizon.max:g} days{assumed}."
    )


def values(model):
    def rows(formulas, suffix=""):
        for name, formula in formulas.items():
            about = model.descriptions[name]
            cells = f"`{name}{suffix}`", f"`{to_text(formula)}`", about.unit, about.label
            yield [*cells, "assumed" * about.assumed]

    entries = [*rows(model.parameter_formulas), *rows(model.initial_formulas, "(0)")]
    return table(["Name", "Value", "Unit", "Meaning", "Note"], entries)


def results(solutions, form=".4g"):
    rows = [
        [name, f"{each.objective:.8g}", *(f"{each.outcomes[o]:{form}}" for o in ("cost", "burden"))]
        for name, each in solutions.items()
    ]
    return table(["Run", "Objective", "Cost", "Burden"], rows)


def remarks(header, entries, model):
    """The scenario's claims or departures, with the names that cannot be words set as code."""
    names = {*model.parameters, *model.equations, *model.controls, *model.definitions}

    def code(match):
        parts = re.split(r"[+*]", match[0])
        plain = match[0].isalpha() or not names.issuperset(parts)
        return match[0] if plain else f"`{match[0]}`"

    rows = [[key, each.answer, each.reason] for key, each in entries.items()]
    return table(header, [[re.sub(r"\w+([+*]\w+)*", code, cell) for cell in row] for row in rows])


def verified(source):
    study = ocp.run(source, sweep=False, jobs=1)
    if not study.verified:
        raise SystemExit(f"{study.model.name} is not verified.")
    return study


def save(figure, path):
    png = figure_files(figure, path.stem)[path.name]
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((WIDTH, image.height), Image.Resampling.LANCZOS)
    image.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw(stem, trajectories, names, title):
    save(plot_trajectories(trajectories, names, title), HERE / "figures" / f"{stem}.png")
    return f"![{title}](figures/{stem}.png)"


def written_equations(model):
    """For a model with groups: its entries as they stand in the file, with families whole."""
    document = model.to_dict()

    def lines(entries, form="{} = {}"):
        for key, value in entries.items():
            value = f"{value:g}" if isinstance(value, float) else value
            value = (
                ", ".join(re.findall(r"[\d.-]+", str(value))) if isinstance(value, list) else value
            )
            yield form.format(key, " ".join(value.split()))

    blocks = [lines(document["definitions"]), lines(document["equations"], "d{}/dt = {}")]
    for pulse in document["pulses"].values():
        blocks.append([f"# {pulse.pop('label')}", *lines(pulse)])
    blocks.append([f"minimize {document['minimize']}", *lines(document["constraints"], "{}: {}")])
    return "```text\n" + "\n\n".join("\n".join(each) for each in blocks) + "\n```"


def programme(model):
    """For a model that comes from no paper: its own study, and the schedule that does best."""
    study = verified(model)
    solutions, best = study.solutions, study.solutions[study.best]
    stem = f"{model.name}-controls"
    shown = {name: each for name, each in solutions.items() if each is best or each.efforts}
    save(plot_controls(shown), HERE / "figures" / f"{stem}.png")
    trajectories = {name: solutions[name] for name in ("none", study.best)}
    infected = model.grouping.members("I", model.equations)
    return {
        "equations": written_equations(model),
        "results": "\n\n".join([results(solutions, ".0f"), *gains_from_varying(study)]),
        "schedule": "\n\n".join(
            [
                *(table(*each.printed()[:2]) for each in decision_tables(best)),
                f"![The coverage of each round](figures/{stem}.png)",
                draw(f"{model.name}-infected", trajectories, infected, "The share infected"),
            ]
        ),
    }


def charts(study):
    """The figures of the study's [comparisons]."""
    section = next(comparisons.sections(study, colours(study)))
    return [each for each in section.blocks if isinstance(each, Chart)]


def paper(name, model):
    """For a model from a paper: what the report of its scenario has."""
    study = verified(f"{name}-paper")
    figures = []
    for chart in charts(study):
        stem = f"{name}-{re.match(r'Figure ([0-9]+)', chart.title)[1]}"
        save(chart.draw(), HERE / "figures" / f"{stem}.png")
        figures.append(f"**{chart.title}**\n\n![{chart.title}](figures/{stem}.png)")
    claims, departures = study.model.claims, study.model.departures
    return {
        "equations": equations(model),
        "departures": remarks(["The paper", "This model", "Why"], departures, study.model),
        "claims": remarks(["Claim", "Verdict", "What ocp finds"], claims, study.model),
        "results": "\n\n".join([results({**study.solutions, **study.variants}), *figures]),
    }


def regenerate(name):
    model = ocp.load(name)
    sections = programme(model) if model.pulses else paper(name, model)
    sections["values"] = values(model)
    page = HERE / f"{name}.md"
    text = re.sub(
        rf"<!-- ({'|'.join(sections)}) -->.*?<!-- end -->",
        lambda match: f"<!-- {match[1]} -->\n{sections[match[1]]}\n<!-- end -->",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    (HERE / "figures").mkdir(exist_ok=True)
    pages = {name: HERE / f"{name}.md" for name, kind, _ in bundled() if kind == "model"}
    models = [name for name, page in pages.items() if "<!-- values -->" in page.read_text("utf-8")]
    for name in sys.argv[1:] or ["README", "figures", *models]:
        if name == "README":
            save(ocp.run(ocp.load("seir-sei"), sweep=False).plot(), HERE.parent / "plane.png")
        elif name == "figures":
            guide = (HERE.parent / "figures.md").read_text(encoding="utf-8")
            study = verified(ocp.loads(re.search(r"```toml\n(.*?)```", guide, re.DOTALL)[1]))
            save(charts(study)[0].draw(), HERE.parent / "comparison.png")
        else:
            regenerate(name)
        print(f"{name}.md")
