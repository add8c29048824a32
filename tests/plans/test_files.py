"""plan.csv and plan.xlsx: what they hold, and how they are read once people have edited them."""

import csv
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ocp
from ocp.report.render.terminal import print_document

TEXT = """
title = "=HYPERLINK(1)"
time_unit = "day"
start_date = 2027-01-01
horizon = 730
minimize = "integral(sum(d in district, I[d]))"
[groups]
district = ["Léo", "=1+1", "N'Dorola, East"]
[parameters]
"people[district]" = [10000, 30000, 20000]
[initial]
"I[district]" = 0.3
[controls]
"spray[district]" = { label = "@spraying", values = [0, 0.8] }
tier = { label = "treatment", values = [0, 0.25, 0.5], step = 365 }
[equations]
"I[district]" = "0.02*I[district]*(1 - I[district]) - 0.01*(1 + tier)*I[district]"
[pulses.round]
at = [60, 425.25]
"I[district]" = "I[district]*(1 - spray[district])"
[costs]
"bill[district]" = { at = "round", value = "2*people[district]*spray[district]" }
"drugs[district]" = "0.01*people[district]*(1 + tier)*I[district]"
[constraints]
sprays = "spent(bill) <= 70000"
[outcomes]
cost = "spent(all)"
"""
MODEL = ocp.loads(TEXT)
GIVEN = {"spray[Léo]": [0.8, 0], "spray[N_Dorola_East]": [0, 0.8], "tier": [0.25, 0.5]}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    run = ocp.simulate(MODEL, GIVEN)
    return run, run.save(tmp_path_factory.mktemp("plan"), jobs=1)


@pytest.fixture
def rows(saved):
    with open(saved[1] / "plan.csv", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@pytest.fixture
def write(tmp_path):
    def run(rows, delimiter=","):
        with open(tmp_path / "edited.csv", "w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(rows)
        return tmp_path / "edited.csv"

    return run


def same(source, run):
    schedule, times = ocp.read_schedule(run.model, source), np.linspace(0, run.horizon, 48)
    return schedule(times) == pytest.approx(run.trajectory.controls(times), abs=1e-5)


def test_both_files_and_the_frame_are_read_back(saved):
    run, folder = saved
    assert same(folder / "plan.csv", run)
    assert same(folder / "plan.xlsx", run)
    pytest.importorskip("pandas")
    assert same(run.to_frame("plan"), run)


def test_the_workbooks_sums_agree_and_its_text_is_text(saved, rows):
    run, book = saved[0], openpyxl.load_workbook(saved[1] / "plan.xlsx")
    plan, total = list(book["Plan"].values), run.outcomes["cost"]
    assert plan[1] == (
        "spray",
        "@spraying",
        "Léo",
        60,
        datetime(2027, 3, 2),
        0.8,
        16000,
        "0 or 0.8",
    )
    assert sum(row[6] for row in plan[1:]) == pytest.approx(total, rel=1e-9)
    for title, names in (("By intervention", 1), ("By member", 1), ("By member and year", 2)):
        money = np.array([row[names:] for row in list(book[title].values)[1:]], dtype=float)
        assert money[-1, -1] == pytest.approx(total, rel=1e-9)
        assert money[:-1].sum(axis=0) == pytest.approx(money[-1])
        assert money[:, :-1].sum(axis=1) == pytest.approx(money[:, -1])
    members = [row[0] for row in book["By member"].values]
    assert members == ["Member", "Léo", "=1+1", "N'Dorola, East", "Total"]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "d"}
    assert all(sheet.freeze_panes.endswith("2") for sheet in book)
    assert rows[3][1] == "'=1+1"


def test_a_plan_as_people_save_it(saved, rows, write):
    header, *body = rows
    words = {"0.8": "Yes", "0.0": "no"}
    edited = [[c, m.upper(), t, words.get(a, a), "stale"] for c, m, t, a, _ in reversed(body)]
    commas = [[cell.replace(".", ",") for cell in row] for row in edited]
    assert same(
        write([["Our plan"], [], header, *commas, ["Total", "", "", "", "5"]], ";"), saved[0]
    )
    dates = {"60.0": "2 March 2027", "425.25": "2028-03-01"}
    assert same(write([[c, m, dates.get(t, t), a] for c, m, t, a, _ in rows]), saved[0])


def test_an_edited_workbook_is_costed_and_its_broken_limits_are_named(saved, cli):
    book = openpyxl.load_workbook(saved[1] / "plan.xlsx")
    book["Plan"]["F4"] = True
    book["Plan"].row_dimensions[2].hidden = True
    book.save("edited.xlsx")
    Path("m.toml").write_text(TEXT, encoding="utf-8")
    printed, _ = cli("simulate m.toml --controls-file edited.xlsx")
    assert "It breaks sprays by 26000." in printed
    assert "@spraying 64,000 32,000 96,000" in " ".join(printed.split())
    printed, _ = cli("check m.toml --controls-file edited.xlsx", status=1)
    assert "is broken by 26000" in " ".join(printed.split())
    assert "@spraying 64,000 32,000 96,000" in " ".join(printed.split())


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (0, "sprey", 'there is no control "sprey". Did you mean "spray"'),
        (1, "Lao", 'spray has no member "Lao"'),
        (1, "", "spray needs a member"),
        (2, "61", "spray for Léo is set at t = 60, 425.25, and 61 is not one of its times"),
        (2, "", "the cell is empty"),
        (2, "60", "line 2 sets spray for Léo at that time too"),
        (3, "1", "spray for Léo may be 0 or 0.8, and not 1"),
        (3, "", "Off is written as 0"),
        (3, "maybe", '"maybe" is not a finite number'),
    ],
)
def test_a_bad_row_is_refused_by_its_number(rows, write, column, cell, message):
    rows[2][column] = cell
    with pytest.raises(ocp.InputError, match=f"edited.csv, line 3, .*{message}"):
        ocp.simulate(MODEL, write(rows))


def test_what_could_mean_two_things_is_refused(saved, rows, write, tmp_path):
    def refusal(path):
        with pytest.raises(ocp.InputError) as error:
            ocp.simulate(MODEL, path)
        return str(error.value)

    assert "no row for spray for Léo at t = 425.25" in refusal(write(rows[:2] + rows[3:]))
    assert "does not say how much" in refusal(write([*rows[:7], ["tier", "", 0, "yes"], *rows[8:]]))
    assert "is a cost" in refusal(write([*rows, ["drugs", "Léo", "", 1]]))
    split = [rows[0], ["spray", "Léo", 60, 0, 8, ""], *rows[2:]]
    assert "Write 0.5, and not 0,5" in refusal(write(split))
    book = openpyxl.load_workbook(saved[1] / "plan.xlsx")
    book["Plan"]["E2"] = datetime(2027, 4, 2)
    book.save(tmp_path / "moved.xlsx")
    assert 'row 2, column "date": t = 60 is on 2027-03-02' in refusal(tmp_path / "moved.xlsx")
    book.copy_worksheet(book["Plan"])
    book.save(tmp_path / "copied.xlsx")
    assert "each hold a plan" in refusal(tmp_path / "copied.xlsx")


MIXED = """
horizon = { min = 5, max = 20 }
[groups]
age = ["0-4", "5+"]
zone = 2
[initial]
x = 1
[controls]
u = {}
idle = {}
day = { constant = true, max = 10 }
"dose[age, zone]" = {}
held = { step = 4 }
[equations]
x = "-(u + idle + held)*x/10"
[pulses.round]
at = ["day", 3]
x = "x*(1 - sum(a in age, sum(z in zone, dose[a, z]))/8)"
[costs]
bill = "u*x"
[outcomes]
cost = "spent(all)"
"""


def test_free_controls_chosen_times_and_a_free_horizon_are_read_back(write):
    model, times = ocp.loads(MIXED), [0, 10]
    given = {"t": times, "day": 3, "dose_0_4_2_2": 1}
    given |= {"u": lambda t: 0.5 + 0.4 * np.sin(t / 3) * (t < 6), "held": 0.5}
    run = ocp.simulate(model, given)
    again = ocp.simulate(model, path := write([run.plan[0]._fields, *run.plan]))
    assert same(path, run)
    assert again.horizon == 10
    assert again.outcomes["cost"] == pytest.approx(run.outcomes["cost"], rel=2e-6)
    assert sum(row.cost for row in run.plan) == pytest.approx(run.outcomes["cost"], rel=1e-9)


def test_a_control_that_needs_too_many_rows_is_left_out_and_asked_for(write):
    model = ocp.loads(MIXED)
    run = ocp.simulate(model, {"u": lambda t: np.sin(3 * t) ** 2})
    assert run.plan[0][:4] == ("u", None, 0, None)
    with pytest.raises(ocp.InputError, match=r"line 2, .*u varies freely .* Write one amount"):
        ocp.simulate(model, write([run.plan[0]._fields, *run.plan]))
    filled = write([run.plan[0]._fields, run.plan[0]._replace(amount=0.5), *run.plan[1:]])
    assert ocp.simulate(model, filled).control("u")(7) == 0.5


def test_switches_at_any_time_are_rows(write):
    model = ocp.loads(
        "horizon = 10\n[initial]\nx = 0\n[controls]\nu = { values = [0, 1], max_switches = 2 }\n"
        '[equations]\nx = "u"\n[outcomes]\ntotal = "final(x)"'
    )
    rows = [("control", "time", "amount"), ("u", 7.5, "off"), ("u", 0, "off"), ("u", 2, "on")]
    run = ocp.simulate(model, write(rows))
    assert run.outcomes["total"] == pytest.approx(5.5)
    assert [row[2:4] for row in run.plan] == [(0, 0), (2, 1), (7.5, 0)]


def test_the_bundled_programme_is_summed_up(capsys, monkeypatch):
    model = ocp.load("district-programme").with_entries(
        {"constraints": {"low[district]": "final(I[district]) <= 0.2"}}
    )
    first, *others = model.grouping.groups["district"]
    run = ocp.simulate(model, {f"treat[{each}]": 0.75 for each in others} | {f"water[{first}]": 1})
    assert sum(row.cost for row in run.plan) == pytest.approx(run.outcomes["cost"], rel=1e-9)
    monkeypatch.setenv("COLUMNS", "200")
    print_document(run._as_document())
    text = " ".join(capsys.readouterr().out.split())
    assert "mass treatment 59 of 60 0.75" in text
    assert "safe water: Belandu 1" in text
    assert "I (each of 60)" in text
    assert text.count("<= 0.2") == 3
    assert "more broken" in text


@pytest.mark.slow
def test_the_guide_to_programmes(cli):
    printed = " ".join(cli("solve district-programme --out best --jobs 1")[0].split())
    guide = (Path(__file__).parents[2] / "docs/programme.md").read_text(encoding="utf-8")
    shown = guide.partition("--out best\n")[2].partition("\n\n")[0]
    assert " ".join(shown.split()) in printed
    book = openpyxl.load_workbook("best/plan.xlsx")
    for control, _, member, _, _, amount, *_ in book["Plan"]:
        if (control.value, member.value) == ("treat", "Belary"):
            assert amount.value == 0
            amount.value = "yes"
    book.save("edited.xlsx")
    audit, _ = cli("check district-programme --controls-file edited.xlsx --json", status=1)
    assert not audit["constraints"]["budget"]["satisfied"]
    assert sum(row["cost"] for row in audit["plan"]) == pytest.approx(audit["outcomes"]["cost"])


def test_a_copy_of_the_bundled_programme_is_the_same_model(cli):
    cli("new mine --from district-programme")
    assert ocp.load("mine.toml").system == ocp.load("district-programme").system
