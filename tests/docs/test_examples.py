"""The manual's examples run, and print what the manual says.

Commands that take long are indented there, not fenced, and run only with the slow tests.
"""

import re
import shlex
import shutil
import textwrap
from pathlib import Path

import pytest
import typer

import ocp
from ocp.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL_FILES = "cholera.toml", "stockpile.toml", "cases.csv", "outbreak.toml"


def blocks(page, *languages):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(r"^```(\w*)\n(.*?)^```$", text, flags=re.DOTALL | re.MULTILINE)
    return [body for language, body in found if language in languages]


def indented(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return list(map(textwrap.dedent, re.findall(r"\n\n((?:    .*\n)+)", text)))


def commands(listings):
    """Each `ocp` command's arguments, and the lines of output that are shown under it."""
    found = []
    for block in listings:
        for line in block.splitlines():
            if match := re.search(r"(?:^|^\$ |&& )ocp ([^>|&]*)", line):
                found.append((shlex.split(match[1], comments=True), []))
            elif block.startswith("$ ocp") and not line.startswith("$"):
                found[-1][1].append(line)
    return found


@pytest.fixture
def reproduce(cli, monkeypatch):
    """Runs the commands of some listings, checks the lines shown, and returns what each printed."""
    monkeypatch.setenv("COLUMNS", "200")
    # Starting workers costs more than these examples gain from them.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")

    def run(listings):
        printed = []
        for arguments, shown in commands(listings):
            printed.append(" ".join(cli(arguments)[0].split()))
            for line in shown:
                assert " ".join(line.split()) in printed[-1]
        return printed

    return run


def save(page, *names):
    for name, text in zip(names, blocks(page, "toml", "csv"), strict=True):
        Path(name).write_text(text, encoding="utf-8")


@pytest.fixture
def follow(reproduce):
    """Saves a page's files under the given names, then runs its commands and its Python."""

    def run(page, *names):
        save(page, *names)
        printed, variables = reproduce(blocks(page, "sh", "console")), {}
        for code in blocks(page, "python"):
            exec(code, variables)
        return printed, variables

    return run


def test_readme(follow, monkeypatch):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")  # a new user's first command runs just as it would
    (printed,), _ = follow("README.md", "sir.toml")
    assert "4 of 4 strategies are verified optimal" in printed
    assert Path("sir-results/report.html").is_file()


def test_tutorial(follow):
    (*_, ranked, limited, fitted), _ = follow("docs/tutorial.md", *TUTORIAL_FILES)
    assert "Strongly correlated: beta_e with beta_h" in fitted
    assert Path("fit/fit.html").read_text(encoding="utf-8").count("<img") == 3
    assert list(ocp.load("fit/fitted.toml").uncertainty) == ["beta_e", "beta_h"]
    assert ", choose" not in ranked
    assert "<= 4000 binding" in limited
    assert "Holding the controls" in limited
    assert Path("baseline/simulation.png").is_file()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["tutorial", "scan", "robust"])
def test_the_long_examples_on_the_tutorials_model(cli, reproduce, page):
    save("docs/tutorial.md", *TUTORIAL_FILES)
    save("docs/robust.md", "doubt.toml")
    if page == "tutorial":
        cli("fit outbreak.toml --out fit")
    assert reproduce(indented(f"docs/{page}.md"))


def test_api(follow):
    _, variables = follow("docs/api.md")
    assert variables["study"].verified
    assert Path("solution.pdf").is_file()


def test_format(follow):
    follow("docs/format.md", "sir.toml", "scenario.toml")
    assert ocp.solve(ocp.load("sir.toml")).constraints["beds"].satisfied
    assert ocp.solve(ocp.load("scenario.toml"), ["u1", "u4"]).status == "optimal"


def test_time(follow):
    (simulated, solved), _ = follow("docs/time.md", "season.toml")
    assert "After the run-in" in simulated
    assert "off from day 0 to 60" in solved


def test_decisions(follow):
    (printed,), variables = follow("docs/decisions.md", "campaign.toml")
    assert 'Varying the effort ("best") improves the objective' in printed
    assert "15 Jan 2024 mass treatment coverage" in printed
    assert "Who gets what, and when: best" in Path("campaign-results/report.html").read_text(
        "utf-8"
    )
    assert variables["plan"].pulses == {"mda": [14, 45, 74]}


@pytest.mark.slow
def test_whole_numbers(follow):
    (printed,), _ = follow("docs/whole-numbers.md", "tiers.toml")
    assert "found nothing better" in printed


def test_country(follow):
    (printed,), _ = follow("docs/country.md", "districts.toml")
    assert "proved" in printed


def test_transcription(follow):
    _, variables = follow("docs/transcription.md", "sir.toml")
    assert variables["limited"].message.startswith("Not verified as an optimum")
    assert variables["limited"].objective == pytest.approx(variables["stated"].objective, rel=1e-4)
    assert variables["replay"].objective == pytest.approx(variables["stated"].objective, rel=1e-4)


@pytest.mark.slow
def test_figures(follow):
    follow("docs/figures.md", "nets.toml", "paper.toml")
    assert Path("nets-results/figures/comparison-Nets-at-two-biting-rates.pdf").is_file()
    assert Path("nets-results/trajectories/A-b-0-3.csv").is_file()
    assert ocp.load_results("nets-results").variants["A, b = 0.3"].status == "optimal"
    assert ocp.load("paper.toml").claims


def test_from_matlab(follow):
    (model, _) = blocks("docs/from-matlab.md", "toml")
    control = ocp.solve(ocp.loads(model)).control("u")
    Path("u.csv").write_text("".join(f"{k / 50},{control(k / 50)}\n" for k in range(1001)))
    printed, _ = follow("docs/from-matlab.md", "sir.toml", "adjoints.toml")
    assert "Verdict: pass" in printed[0]


@pytest.mark.slow
def test_published(cli, reproduce):
    shutil.copytree(ROOT / "examples/adjoints", "examples/adjoints")
    audit, *studies = blocks("docs/published.md", "console")
    ((arguments, shown),) = commands([audit])
    printed = " ".join(cli(arguments, status=1)[0].split())
    assert [line for line in shown if " ".join(line.split()) not in printed] == []
    reproduce(studies)
    exec(*blocks("docs/published.md", "python"), variables := {})
    assert variables["icer"] == pytest.approx(1.38e4, rel=0.01)


def test_ranking(follow):
    follow("docs/ranking.md", "table.csv")
    ranking = ocp.icer("table.csv", wtp=15000)
    assert [ranking[name].icer for name in "CEF"] == [5000, 12500, 20000]
    assert ranking.recommended == "E"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_example_parses(page):
    """Also those that are too slow to run here."""
    known = typer.main.get_command(app).commands
    for (name, *arguments), _ in commands([*blocks(page, "sh", "console"), *indented(page)]):
        flags = {flag for p in known[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert {each for each in arguments if each.startswith("--")} <= flags | {"--help"}
    for code in blocks(page, "python"):
        compile(code, str(page), "exec")
        assert set(re.findall(r"\bocp\.(\w+)\(", code)) <= set(ocp.__all__)
