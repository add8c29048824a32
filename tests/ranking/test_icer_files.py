"""Tables as people save them: each gives the right numbers, or a reason for refusal."""

import json
from pathlib import Path

import pytest

import ocp
from ocp.analysis.icer.run import rank_table
from ocp.cli import execute

FILES = Path(__file__).with_name("tables")
PAPER = {"No strategy": (0, 0), "A": (8436.5, 703.29), "B": (5757.3, 712.67), "C": (9000, 730)}
NOTHING = {"Do nothing": (0, 0)}
PAIR = {"A": (151580, 20.711), "B": (259100, 22.184)}


def values(ranking):
    return {each.name: (each.cost, each.effect) for each in ranking.strategies}


@pytest.fixture
def ranked(tmp_path):
    def ranked(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return rank_table(tmp_path / "table.csv", **options)

    return ranked


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("paper.csv", {}, PAPER),
        ("paper-dash.csv", {}, PAPER),
        ("paper-times-ten.csv", {}, {"A": (3400000, 120000), "B": (4100000, 250000)} | NOTHING),
        ("markdown.md", {}, {name: PAPER[name] for name in "AB"} | NOTHING),
        (
            "effect-dalys.csv",
            {"burden": "effect"},
            {"None": (0, 0), "Nets": (100, 400), "Spray": (400, 450)},
        ),
        ("two-costs.csv", {}, {"A": (100, 2), "B": (150, 2.5)}),
        ("millions.csv", {}, {"None": (0, 0), "A": (1.5e6, 30e3), "B": (4e6, 40e3)}),
        ("numbered.csv", {}, {"1": (100, 1), "2": (200, 3), "3": (400, 4)}),
        ("r-write-csv2.csv", {}, PAIR),
        ("pasted.tsv", {"decimal": "."}, PAIR),
        (
            "dot-thousands.tsv",
            {"decimal": ","},
            {"A": (950, 7), "B": (1250, 11), "C": (2480, 12)} | NOTHING,
        ),
        ("r-write-table.txt", {}, {"No treat": (100, 1.125), "Treat all": (150, 2.5)}),
        ("r-print.txt", {}, {"comb": (94694425, 18533.58), "mono": (50245397, 8942.08)}),
        ("ref-row.csv", {}, {"Usual care": (0, 0), "Nets": (100, 1.5), "Spray": (400, 2.5)}),
        ("sheets.xlsx", {"sheet": "sheet"}, {"A": (100, 1), "B": (300, 2)}),
        ("intervals.csv", {}, {"A": (100, 1.5), "B": (200, 2.5)}),
    ],
)
def test_files_that_are_read(file, options, expected):
    assert values(rank_table(FILES / file, **options)) == expected


def test_effects_that_are_averted_imply_doing_nothing(ranked):
    rows = "\nnets,50000,10\nspray,90000,12\n"
    ranking = ranked(f"strategy,cost,DALYs averted{rows}", wtp=100)
    assert (ranking.recommended, ranking["nets"].icer, ranking.notes) == ("Do nothing", 5000, ())
    assert len(ranked(f"strategy,cost,DALYs averted\nusual,900,0{rows}").strategies) == 3


def test_a_choice_that_loses_money_is_remarked_on(tmp_path):
    (tmp_path / "t.csv").write_text("strategy,cost,effect\nA,500,1\nB,900,2\n")
    with pytest.warns(UserWarning, match="negative net benefit.*--do-nothing"):
        ocp.icer(tmp_path / "t.csv", wtp=5)
    assert ocp.icer(tmp_path / "t.csv", wtp=5, do_nothing=True).recommended == "Do nothing"


def test_an_encoding_is_guessed_or_given(tmp_path):
    assert all(
        name.isalpha() for row in values(rank_table(FILES / "cp1251.csv")) for name in row.split()
    )
    (tmp_path / "t.csv").write_bytes("name,cost,effect\nŽádná,0,0\nOčkování,2,1\n".encode("cp1250"))
    assert ocp.icer(tmp_path / "t.csv", encoding="cp1250")["Očkování"].icer == 2


@pytest.mark.parametrize(
    "text",
    [
        """        Strategy  Cost Effect
1     Usual care 20000   10.0
2       Bed nets 26000   12.0
3 Nets and spray 71000   12.5
""",
        """# A tibble: 3 × 3
  Strategy        Cost Effect
  <chr>          <dbl>  <dbl>
1 Usual care     20000   10  \n2 Bed nets       26000   12  \n3 Nets and spray 71000   12.5
""",
        """               Total cost Effect
Usual care          20000   10.0
Bed nets            26000   12.0
Nets and spray      71000   12.5
""",
        """        Strategy Total cost Effect
1     Usual care      20000   10.0
2       Bed nets      26000   12.0
3 Nets and spray      71000   12.5
""",
        r"""\begin{table}\caption{Results, 2024}
\begin{tabular}{l@{}p{2cm}r}\toprule
\textbf{Strategy} & \multicolumn{1}{c}{Cost (\$)} & Effect \\ \midrule % per person
Usual care & 20{,}000 & 10\phantom{.0} \\
Bed nets & $2.6\times10^{4}$ & 12.0 \\[2pt]
Nets and~spray & 71\,000 & 12.5 \\ \bottomrule
\end{tabular}\end{table}""",
    ],
)
def test_tables_as_r_and_latex_print_them(ranked, text):
    ratios = {each.name: each.icer for each in ranked(text).strategies}
    assert ratios == {"Usual care": None, "Bed nets": 3000, "Nets and spray": 90000}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Costs in thousands of US$\nname,cost,effect\nA,0,0\nB,3,2", "1,000 times.*x1000"),
        ("name,cost,effect\nA,0,0\nB,3,2\n\nNote: costs are in millions.", "1,000,000 times"),
        ("name,cost (per person),DALYs averted\nA,0,0\nB,3,2", "not for the same people"),
        ("Coûts en milliers de FCFA\nname,cost,effect\nA,0,0\nB,3,2", "1,000 times"),
        ("Costs per capita\nname,cost,effect\nA,0,0\nB,3,2", "for one person"),
        ("name,cost (drugs),cost (staff),effect\nA,0,0,0\nB,3,4,2", "could each be the cost"),
        ("  name cost effect\n1 A 1 2\n2 B 3 4\n# ℹ 12 more rows\n", "only part"),
        (
            r"name & cost & effect \\" "\n" r"A & 24\textsuperscript{1} & 2 \\" "\nB & 3 & 4",
            "not a finite",
        ),
    ],
)
def test_doubtful_tables_are_refused(ranked, text, message):
    with pytest.raises(ocp.InputError, match=message):
        ranked(text)


def test_a_multiple_is_applied_once_it_stands_in_its_heading(ranked):
    text = "Costs in thousands of US$\nname,cost (x1000),effect\nA,0,0\nB,3,2"
    assert ranked(text)["B"].icer == 1500
    assert ranked("name,cost,effect\n,thousands,\nA,0,0\nB,3,2")["B"].icer == 1500
    assert ranked("A cohort of one million\nname,cost,effect\nA,0,0\nB,3,2")["B"].icer == 1.5
    assert ranked("name,cost,cases averted in thousands\nA,0,0\nB,3000,2")["B"].icer == 1.5


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("effect-dalys.csv", {}, "less is better.*--burden"),
        ("effect-dalys.csv", {"effect": "effect"}, "less is better.*--burden"),
        ("no-baseline.csv", {"burden": "Total infections averted"}, "a gain.*--effect"),
        ("two-effects.csv", {}, '"Cases averted" and .*"Deaths averted".*--effect'),
        ("dot-thousands.tsv", {}, '"1.250".*could be 1.25 or 1250.*--decimal'),
        ("hidden-row.xlsx", {}, r"rows are hidden \(4\)"),
        ("formula-saved-as-zero.xlsx", {}, 'row 5, column "cost".*formula with no saved value'),
        ("cost-per-case.csv", {}, "ratio of cost to effect"),
        ("incremental.csv", {}, "increments"),
        ("pasted.tsv", {}, "ambiguous.*--decimal"),
        ("paper.csv", {"decimal": ","}, 'line 3.*"8436.5" is no number'),
        ("paper.csv", {"decimal": ";"}, "decimal mark must be"),
        ("paper.csv", {"sheet": "A"}, "only an .xlsx"),
        ("sheets.xlsx", {}, "Sheet, Inputs.*--sheet"),
        ("sheets.xlsx", {"sheet": "Input"}, 'Did you mean "Inputs"'),
        ("formula-uncached.xlsx", {}, 'row 4, column "Cost".*formula with no saved value'),
        ("effect-dalys.csv", {"burden": "effect", "do_nothing": True}, "cannot go with --burden"),
    ],
)
def test_files_that_are_refused(file, options, message):
    with pytest.raises(ocp.InputError, match=message):
        rank_table(FILES / file, **options)


@pytest.mark.parametrize(
    "headings",
    [
        "Cost [$/DALY averted],Effect",
        "Cost ($) per QALY,Effect",
        "Cost (savings),Effect",
        "Cost (log10),Effect",
        "Incremental cost,Effect",
        "Cost (Δ),Effect",
        "Cost,Effect (deaths)",
        "Cost,Effect [infections per 1000]",
        "Cost,QALYs (lost)",
        "Cost,Effectiveness (lower is better)",
        "Cost,Cases averted (per $1000)",
        "Cost,Effect\n,($),(DALYs)",
    ],
)
def test_a_heading_that_changes_the_meaning_is_refused(ranked, headings):
    with pytest.raises(ocp.InputError, match=r"To rank on it as it is|(less|more) is better"):
        ranked(f"Strategy,{headings}\nA,0,0\nB,3,2\n")


@pytest.mark.parametrize(
    "headings",
    [
        "Cost (2019/20 £),Effect (DALYs averted)",
        "Cost (inc. VAT),Effect (cases detected)",
        "Cost (net of savings),Lives saved",
        "Cost (per person),QALYs (per person)",
        "Cost (per person),QALYs (per capita)",
        "Cost (USD),Effectiveness (%)",
        "Cost (discounted),DALYs (averted)",
    ],
)
def test_a_harmless_heading_is_read_without_a_word(ranked, headings):
    ranking = ranked(f"Strategy,{headings}\nA,0,0\nB,3,2\n")
    assert (ranking["B"].icer, ranking.notes) == (1.5, ())


def test_a_cost_per_person_goes_with_an_effect_per_person(ranked):
    text = "Strategy,Total cost,Cost (per person),QALYs (per person)\nA,0,0,0\nB,300,3,2\n"
    assert ranked(text)["B"].icer == 1.5
    with pytest.raises(ocp.InputError, match="same people"):
        ranked(text, cost="Total cost")
    assert ranked(text, cost="Total cost", effect="QALYs")["B"].icer == 150


def test_dashes_further_down_are_missing_results(ranked):
    with pytest.raises(ocp.InputError, match="line 4"):
        ranked("Strategy,Cost,Effect\nA,1,1\nB,3,2\nC,–,–\n")


def test_increments_and_average_ratios():
    ranking = rank_table(FILES / "no-baseline.csv", wtp=5, do_nothing=True)
    assert (ranking.frontier, ranking.notes) == (("Do nothing", "B", "C"), ())
    assert ranking.recommended == "Do nothing"
    a, b, c = (ranking[name] for name in "ABC")
    assert (c.incremental_cost, c.incremental_effect) == pytest.approx((3242.7, 17.33))
    assert (b.icer, c.icer) == pytest.approx((8.078, 187.1), rel=1e-4)
    assert (a.incremental_cost, a.acer) == (None, 8436.5 / 703.29)
    assert ocp.rank([("none", 10, 0), ("A", 30, 4)])["A"].acer == 5
    assert len(rank_table(FILES / "paper.csv", do_nothing=True).strategies) == 4


def test_the_command_says_what_it_took(capsys, tmp_path):
    assert execute(["icer", str(FILES / "millions.csv"), "--out", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert 'cost from column "Cost ($ millions)" times 1,000,000' in " ".join(out.split())
    assert ["B", "A", "2500000", "10000", "250"] in [line.split() for line in out.splitlines()]
    assert (tmp_path / "ranking.csv").read_text().endswith(",2500000.0,10000.0,100.0\n")
    assert (
        execute(["icer", str(FILES / "two-effects.csv"), "--effect", "Cases averted", "--json"])
        == 0
    )
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert found["columns"]["effect"] == {"number": 3, "heading": "Cases averted", "scale": 1}
    assert (err, found["notes"]) == ("", [])
