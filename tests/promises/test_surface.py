"""A program that follows the manual of version 0.1.0 keeps working.

surface-0.1.0.txt lists what that version offered and its manual named. Anything else may change.
Take an entry out only for a break that users gain by, and give its upgrade step in CHANGELOG.md.
To record another release, install it and run `python test_surface.py ITS_DOCS_FOLDER FILE`. Then
strike out the members of results that only share a word with the manual.
"""

import csv
import inspect
import io
import json
import re
import sys
import tempfile
import textwrap
from collections import defaultdict
from collections.abc import Mapping
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pytest
import typer

import ocp
from ocp.cli import execute
from ocp.cli.app import app
from ocp.report.figures import canvas

RECORD = Path(__file__).with_name("surface-0.1.0.txt")
SIS = Path(__file__).parents[1] / "support/sis.toml"
INPUTS = {
    "sis.toml": SIS.read_text(encoding="utf-8")
    + """
        [uncertainty]
        beta = { distribution = "uniform", min = 1.5, max = 2.5 }
        [data.seen]
        times = [0.25, 0.5, 0.75, 1]
        values = [0.122, 0.144, 0.173, 0.2]
        value = "I"
        noise = "normal"
        [fit]
        beta = {}
    """,
    "capped.toml": 'model = "sis.toml"\n[constraints]\ncap = "u <= 0.05"',
    "table.csv": "strategy,cost,effect\nA,0,0\nB,1,2\n",
    "u.csv": "t,u\n0,0.5\n1,0.5\n",
    "high.csv": "t,u\n0,1.5\n1,0.5\n",
    "wrong.toml": '[adjoints]\nS = "costate_S"\nI = "-1"\n[controls]\nu = "costate_I"',
}
COMMANDS = [
    "run sis.toml --wtp 1 --jobs 1 --json --out run",
    "solve capped.toml --json --out solve",
    "simulate capped.toml --controls-file u.csv --json --out simulate",
    "icer table.csv --wtp 1 --json --out icer",
    "check sis.toml --sweep-steps 20 --json --out check",
    "check capped.toml --controls-file high.csv --json --out check-schedule",
    "check sis.toml --adjoints wrong.toml --json --out check-adjoints",
    "derive capped.toml --json --out derive",
    "r0 sis.toml --json --out r0",
    "budget sis.toml --budget 0.001 --jobs 1 --json --out budget",
    "uncertainty sis.toml --samples 5 --wtp 1 --jobs 1 --json --out uncertainty",
    "scan sis.toml --vary beta=1.5:2.5 --points 2 --jobs 1 --json --out scan",
    "robust sis.toml --samples 2 --test-samples 2 --jobs 1 --json --out robust",
    "fit sis.toml --json --out fit",
    "solve missing.toml --json",
    "new fresh --json",
    "list --json",
]
# The solver's working objects and the parsed formulas, whose insides no page describes.
OPAQUE = {"Trajectory", "Curves", "Mesh", "Piecewise", "Call", "Name", "Number"}
# Beside api.md, the pages that describe each result's members.
GUIDES = {
    "solve": ["commands"],
    "run": ["commands"],
    "check": ["checking"],
    "r0": ["r0"],
    "budget": ["budget"],
    "uncertainty": ["uncertainty"],
    "scan": ["scan"],
    "robust": ["robust", "commands"],
    "fit": ["fitting"],
}
PROTOCOLS = ("__call__", "__getitem__", "_repr_html_")

# Each function below yields facts, as pairs of a subject and one thing that it offers.


def signature_facts(subject, function):
    """An argument that can go by position is numbered. A default follows `=`."""
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate(parameters, 1):
        default = "" if each.default is each.empty else f"={each.default!r}".replace(" ", "")
        form = {
            each.POSITIONAL_ONLY: f"{place}:{default}",
            each.POSITIONAL_OR_KEYWORD: f"{place}:{each.name}{default}",
            each.KEYWORD_ONLY: f"{each.name}{default}",
            each.VAR_POSITIONAL: "*",
            each.VAR_KEYWORD: "**",
        }
        yield f"{subject}()", form[each.kind]
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    required = sum(p.default is p.empty and p.kind not in variadic for p in parameters)
    yield f"{subject}()", f"required:{required}"


def name_facts():
    for name in dir(ocp):
        yield "ocp", name
        value = getattr(ocp, name)
        if inspect.isfunction(value):
            yield from signature_facts(f"ocp.{name}", value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield from ((f"ocp.{name} is", base.__name__) for base in value.__mro__[1:-2])


def member_facts(subject, value, nested=False):
    kind = type(value)
    if isinstance(value, Mapping | list | tuple) and not hasattr(value, "_fields"):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from member_facts(f"{subject}[]", item, True)
    elif kind.__module__.startswith("ocp.") and kind.__name__ not in OPAQUE:
        if kind.__name__ in ocp.__all__:
            yield f"{subject} is", kind.__name__
            if nested:  # described where a function returns it
                return
        for name in dir(value):
            if name in PROTOCOLS or not name.startswith("_"):
                yield subject, name
                member = getattr(value, name)
                if inspect.ismethod(member) and name not in PROTOCOLS:
                    yield from signature_facts(f"{subject}.{name}", member)
                else:
                    yield from member_facts(f"{subject}.{name}", member, True)


def result_facts():
    model, capped = ocp.load("sis.toml"), ocp.load("capped.toml")
    results = [
        ("load", capped),
        ("solve", ocp.solve(capped)),
        ("simulate", ocp.simulate(capped, ocp.read_schedule(capped, "u.csv"))),
        ("run", ocp.run(model, jobs=1, wtp=1)),
        ("icer", ocp.icer("table.csv")),
        ("rank", ocp.rank([("A", 0, 0)])),
        ("check", ocp.check(model, sweep_steps=20)),
        ("check", ocp.check(capped, controls_file="high.csv")),
        ("check", ocp.check(model, adjoints="wrong.toml")),
        ("derive", ocp.derive(capped)),
        ("r0", ocp.r0(model)),
        ("budget", ocp.budget(model, budgets=[0.001], jobs=1)),
        ("uncertainty", ocp.uncertainty(model, samples=5, wtp=1, jobs=1)),
        ("scan", ocp.scan(model, {"beta": (1.5, 2.5)}, points=2, jobs=1)),
        ("robust", ocp.robust(model, samples=2, test_samples=2, jobs=1)),
        ("fit", ocp.fit(model)),
    ]
    for name, result in results:
        yield from member_facts(f"{name}(...)", result)


def flag_facts():
    """A flag that takes a value ends in `=` and its default, and in `...` if it may repeat."""
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        subject = f"$ ocp {name}".strip()
        for each in command.params:
            if each.param_type_name == "argument":
                yield subject, "ARGUMENT"
                continue
            default = "" if each.default is None else getattr(each.default, "value", each.default)
            value = "" if each.is_flag else f"={default}{'...' * each.multiple}"
            yield from ((subject, flag + value) for flag in (*each.opts, *each.secondary_opts))
        yield subject, f"required:{sum(each.required for each in command.params)}"


def field_facts(subject, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield subject, key
            yield from field_facts(f"{subject}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from field_facts(f"{subject}[]", item)


def output_facts():
    for command in COMMANDS:
        words = command.split()
        with redirect_stdout(io.StringIO()) as printed:
            status = execute(words)
        yield f"$ ocp {command}", f"status:{status}"
        name = words[-1] if "--out" in words else "error" if status else words[0]
        if "--json" in words:
            yield from field_facts(f"{name} JSON", json.loads(printed.getvalue()))
        for path in Path(name).rglob("[!.]*.*"):
            if path.suffix == ".samples":  # named by a digest that includes the versions
                continue
            yield f"{path.parent.as_posix()}/", path.name
            if path.suffix == ".json":
                yield from ((path.as_posix(), key) for key in json.loads(path.read_bytes()))
            elif path.suffix == ".csv":
                header = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
                yield from ((path.as_posix(), "_".join(each.split())) for each in header)
    yield from (("./", path.name) for path in Path().glob("fresh*"))


PARTS = {"names": name_facts, "results": result_facts, "flags": flag_facts, "output": output_facts}


def surface(part):
    offered = defaultdict(dict)
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        pytest.MonkeyPatch.context() as env,
    ):
        env.setenv("XDG_CACHE_HOME", folder)
        env.setattr(
            canvas, "figure_files", lambda _, stem: {f"{stem}.png": b"", f"{stem}.pdf": b""}
        )
        for name, text in INPUTS.items():
            Path(name).write_text(text)
        for subject, item in PARTS[part]():
            offered[subject][item] = None
    return offered


def recorded(part):
    """A part is headed `## name`. An entry is `subject -> items`, and may run on, indented."""
    text = RECORD.read_text(encoding="utf-8").partition(f"## {part}\n")[2].partition("\n## ")[0]
    entries = (line.split(" -> ") for line in text.replace("\n    ", " ").splitlines())
    return {subject: items.split() for subject, items in entries}


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_lost(part):
    released, today = recorded(part), surface(part)
    assert released
    lost = [
        f"{subject} -> {item}"
        for subject, items in released.items()
        for item in items
        if item not in today[subject]
    ]
    assert not lost, "\n".join(lost)


def test_every_public_name_loads():
    assert all(callable(getattr(ocp, name)) for name in ocp.__all__)


def test_the_citation_is_of_this_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {ocp.__version__}\n" in citation


def code_words(docs, stems):
    """The words that these pages set as code."""
    text = "\n".join((docs / f"{stem}.md").read_text(encoding="utf-8") for stem in stems)
    return set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`\n]+`", text, re.DOTALL))))


def documented(part, docs):
    """The part of the surface that the manual in `docs` names."""
    manual = code_words(docs, [p.stem for p in docs.glob("*.md") if p.stem != "code-map"])
    for subject, items in sorted(surface(part).items()):
        words, path = manual, []
        if part == "results":
            result = subject.partition("(")[0]
            words = code_words(docs, ["api", *GUIDES.get(result, ())])
            words = {"with_values", "with_entries"} if result == "load" else words
            path = re.findall(r"\.(\w+)", subject)
        elif " JSON" in subject:
            path = re.findall(r"\.(\w+)", subject)

        def named(item, words=words, subject=subject):
            formal = subject.endswith((" is", "()")) or item.startswith(("required:", "status:"))
            name = re.findall(r"\w+", item.partition("=")[0].partition(".")[0])
            return formal or item in ("ARGUMENT", *PROTOCOLS) or words.issuperset(name)

        if words.issuperset(path) and (kept := sorted(filter(named, items))):
            yield f"{subject} -> {' '.join(kept)}"


if __name__ == "__main__":
    wrapper = textwrap.TextWrapper(
        120, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    parts = (
        f"## {part}\n"
        + "".join(f"{wrapper.fill(e)}\n" for e in documented(part, Path(sys.argv[1])))
        for part in PARTS
    )
    Path(sys.argv[2]).write_text("\n".join(parts), encoding="utf-8")
