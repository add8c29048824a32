"""The manual names everything public, and points at nothing that is not there."""

import inspect
import re
from pathlib import Path

import pytest
import typer

import ocp
from ocp.cli.app import app
from ocp.model.schema import KEYS, TABLES

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def read(page):
    return (DOCS / page).read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"^```.*?^```$", "", read(page), flags=re.DOTALL | re.MULTILINE)


def mentions(text, word):
    return re.search(rf"(?<![\w-]){re.escape(word)}(?![\w-])", text)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_flag_is_documented(name):
    index = read("commands.md")
    (row,) = re.findall(rf"^\| \[?`ocp {name}\b.*", index, flags=re.MULTILINE)
    text = index + "".join(map(read, ["ranking.md", *re.findall(r"\(([\w-]+\.md)", row)]))
    flags = [f for p in COMMANDS[name].params for f in (*p.opts, *p.secondary_opts) if f[0] == "-"]
    assert [flag for flag in flags if not mentions(text, flag)] == []


@pytest.mark.parametrize("name", ocp.__all__)
def test_every_public_name_and_argument_is_documented(name):
    public = getattr(ocp, name)
    if not inspect.isfunction(public):
        assert f"`{name}`" in read("api.md")
        return
    call = re.findall(rf"`{name}\((.*?)\)`", read("api.md"))[0]
    if "..." in call:
        call += read("checking.md")
    assert [each for each in inspect.signature(public).parameters if not mentions(call, each)] == []


def test_every_key_and_table_is_documented():
    entries = [*(f"`{key}`" for key in KEYS), *(f"`[{table}]`" for table in TABLES)]
    assert [entry for entry in entries if entry not in read("format.md")] == []


def test_the_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_resolve(page):
    broken = []
    without_code = re.sub(r"`[^`\n]*`", "", prose(page))
    for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)', without_code):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    assert broken == []


def test_the_code_map_names_real_files():
    paths = re.findall(r"`([\w.]+/[\w./-]*)`", prose("code-map.md"))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
