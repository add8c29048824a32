"""One declaration of a column gives every output, and one base serves every result."""

import math
import subprocess
import sys
from collections import namedtuple
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from small_models import one_state

import ocp
from ocp.report.columns import Column, Table, Where, digits, stacked
from ocp.report.document import Document, Section, aside, paragraph, untitled
from ocp.report.render.terminal import print_document

Row = namedtuple("Row", "name cost place note")
TABLE = Table(
    [
        Column("name", "Name"),
        Column("cost", "Cost", format=digits(3)),
        Column("rank", value="place.rank"),
        Column("note", "Note", where=Where.PAGE | Where.JSON),
        Column("", "Unused", lambda _: None),
    ],
    [Row("=A", 1 / 3, SimpleNamespace(rank=1), "why"), Row("B", math.nan, None, "")],
    stressed=lambda row: row.name == "B",
)


def test_every_output_follows_from_the_columns():
    assert TABLE.printed(Where.BRIEF) == (["Name", "Cost"], [["=A", "0.333"], ["B", ""]], "lr", [1])
    assert TABLE.printed(Where.PAGE).header == ["Name", "Cost", "Note"]
    assert TABLE.records()[0] == {"name": "=A", "cost": 1 / 3, "rank": 1, "note": "why"}
    assert TABLE.csv() == f"name,cost,rank\n'=A,{1 / 3},1\nB,,\n"
    assert list(TABLE.arrays()["rank"]) == pytest.approx([1, math.nan], nan_ok=True)


def test_a_transposed_table_has_a_line_for_each_column():
    printed = replace(TABLE, transposed=True).printed(Where.BRIEF)
    assert printed[:3] == (["Name", "=A", "B"], [["Cost", "0.333", ""]], "lrr")


def test_stacked_tables_say_whose_each_row_is_and_repeat_no_key():
    columns = stacked(Column("name"), {"x": TABLE, "y": TABLE}).arrays()
    assert list(columns["name"]) == ["x", "x", "y", "y"]
    assert list(columns["name_"]) == ["=A", "B", "=A", "B"]


@pytest.mark.parametrize(
    ("place", "expected"), [(Where.BRIEF, ["always"]), (Where.VERBOSE, ["always", "verbose"])]
)
def test_the_terminal_prints_and_makes_only_what_shows_there(capsys, place, expected):
    blocks = paragraph("always"), paragraph("verbose", where=Where.VERBOSE), aside("page")
    slow = Section("slow", "Slow", pytest.fail, where=Where.PAGE)
    print_document(Document(sections=[untitled(*blocks), slow]), place)
    assert capsys.readouterr().out.split() == expected


def test_a_result_without_a_table_or_a_figure_refuses_in_a_line():
    derivation = ocp.derive(one_state("integral(x^2 + u^2)"))
    with pytest.raises(ocp.OcpError, match=r"^A Derivation has no tables\. Use to_dict"):
        derivation.to_frame()
    with pytest.raises(ocp.OcpError, match=r"^A Derivation has no figure\. Use to_dict"):
        derivation.plot()


def test_r0_is_printed_once_although_the_solve_comes_after_it(cli):
    model = """
        horizon = 1
        minimize = "integral(I + u^2)"
        parameters.b = 2
        initial = { S = 0.9, I = 0.1 }
        controls.u = {}
        equations = { S = "1 - b*S*I - S", I = "b*S*I - (1 + u)*I" }
        new_infections.I = "b*S*I"
    """
    Path("m.toml").write_text(model)
    assert cli("r0 m.toml")[0].split() == cli("r0 m.toml --out out")[0].split()[:-2]


def test_ranking_a_table_loads_no_slow_library(tmp_path):
    (tmp_path / "t.csv").write_text("strategy,cost,effect\nA,0,0\nB,1,1\n")
    code = (
        "import sys; from ocp.cli import execute; assert execute(['icer', 't.csv']) == 0;"
        "assert not {'casadi', 'matplotlib', 'sympy', 'scipy', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True)
