"""The rounds of ICER elimination, and the check of a table's own ICERs."""

import random
from fractions import Fraction
from itertools import pairwise

import pytest

import ocp
from ocp.analysis.icer.run import rank_table

CLAIMED = """Strategy,Infections averted,Total cost,ICER
No control,0,0,
A,400,120,0.3
B,650,245,50
C,700,445,4
"""
# B is dominated by C, and D is extendedly dominated.
TEXTBOOK = [
    *(("A", 5000, 1), ("B", 12000, 1.5), ("C", 10000, 2)),
    *(("D", 25000, 3), ("E", 35000, 4), ("F", 55000, 5)),
]


@pytest.fixture
def checked(tmp_path):
    def check(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return rank_table(tmp_path / "table.csv", **options)

    return check


def wrong(ranking):
    return [(each.name, each.printed, each.computed) for each in ranking.misprints]


def test_the_rounds_are_those_worked_by_hand():
    ranking = ocp.rank(TEXTBOOK)
    assert ranking.to_dict()["eliminations"] == [
        {
            "icers": {"A": None, "B": 14000, "C": -4000, "D": 15000, "E": 10000, "F": 20000},
            "removed": "B",
        },
        {"icers": {"A": None, "C": 5000, "D": 15000, "E": 10000, "F": 20000}, "removed": "D"},
        {"icers": {"A": None, "C": 5000, "E": 12500, "F": 20000}, "removed": None},
    ]
    assert ranking.to_arrays("eliminations")["removed"].sum() == 2


def test_each_round_removes_a_strategy_that_its_own_icers_condemn():
    draw = random.Random(1)
    for _ in range(300):
        rows = {str(k): (draw.randint(0, 9), draw.randint(0, 6)) for k in range(draw.randint(1, 9))}
        ranking = ocp.rank([(name, *point) for name, point in rows.items()])
        *rounds, last = ranking.eliminations
        assert (tuple(last.icers), last.removed) == (ranking.frontier, None)
        assert list(last.icers.values()) == [ranking[name].icer for name in ranking.frontier]
        for each, following in pairwise([*rounds, last]):
            names, (cost, effect) = list(each.icers), rows[each.removed]
            assert [name for name in names if name != each.removed] == list(following.icers)
            others = (rows[name] for name in following.icers)
            if not any(c <= cost and e >= effect for c, e in others):
                assert each.icers[each.removed] > each.icers[names[names.index(each.removed) + 1]]


def test_a_long_table_has_no_rounds():
    assert ocp.rank([(str(k), k % 7, k) for k in range(257)]).eliminations == ()


def test_a_misprint_is_the_first_thing_said(cli, tmp_path):
    (tmp_path / "claimed.csv").write_text(CLAIMED)
    assert cli("icer claimed.csv")[0].startswith(
        "The ICER of B is printed as 50, but its cost and effect give 0.5 against A."
    )
    assert cli("icer claimed.csv --json")[0]["misprints"] == [
        {"name": "B", "printed": 50, "computed": 0.5, "against": "A"}
    ]


def test_a_table_without_icers_is_not_said_to_agree(checked):
    assert checked("strategy,cost,effect\nA,1,1\nB,3,2\n").misprints is None
    assert checked("strategy,cost,effect,ICER\nA,1,1,-\nB,3,1,Dominated\n").misprints is None


@pytest.mark.parametrize("digits", [2, 3, 5])
def test_rounding_is_no_finding_and_a_slipped_point_is(checked, digits):
    draw, caught, tried = random.Random(digits), 0, 0
    for _ in range(40):
        size = 10 ** draw.randint(0, 5)
        rows = [("none", 0, 0)]
        rows += [(f"S{k}", draw.uniform(1, 9) * size, draw.uniform(10, 90)) for k in range(4)]
        icers = dict(draw.choice(ocp.rank(rows).eliminations).icers)

        def table(icers, rows=rows):
            def printed(value):
                return "" if value is None else f"{float(f'{value:.{digits}g}'):.12g}"

            lines = (",".join([n, *map(printed, (c, e, icers.get(n)))]) for n, c, e in rows)
            return "strategy,cost,cases averted,ICER\n" + "\n".join(lines)

        assert checked(table(icers), decimal=".").misprints == ()
        name = list(icers)[1]
        slipped = checked(table(icers | {name: 10 * icers[name]}), decimal=".")
        caught += [each.name for each in slipped.misprints] == [name]
        tried += 1
    assert caught >= 0.9 * tried


def test_the_bounds_are_those_of_exact_arithmetic(checked):
    highest = Fraction("125.1") / Fraction("249.9")
    assert Fraction("0.50055") < highest < Fraction("0.50065")
    table = "strategy,cost,effect,ICER\nA,120.0,400.0,\nB,245.0,650.0,{}\n"
    assert checked(table.format("0.5006")).misprints == ()
    assert wrong(checked(table.format("0.5007"))) == [("B", 0.5007, 0.5)]


def test_a_correction_keeps_to_the_round_that_was_printed(checked):
    icers = ["", 14000, -4000, 15000, 1000, 20000]
    lines = (
        f"{n},{c + 0.01},{e:.3f},{icer}" for (n, c, e), icer in zip(TEXTBOOK, icers, strict=True)
    )
    (misprint,) = checked("strategy,cost,effect,ICER\n" + "\n".join(lines)).misprints
    assert (misprint.name, misprint.computed, misprint.against) == ("E", pytest.approx(10000), "D")


def test_average_ratios_under_the_heading_icer_are_told_apart(checked):
    ranking = checked(CLAIMED.replace(",50", ",0.377").replace(",4\n", ",0.636\n"))
    assert ranking.misprints == ()
    assert 'all against "No control"' in ranking.notes[0]


@pytest.mark.parametrize(
    ("header", "first", "second", "options"),
    [
        ("Cost ($ millions),QALYs,ICER ($/QALY)", "1.25,100,", '3.75,201,"$24,752*"', {}),
        ("Cost ($ millions),QALYs,ICER", "1.25,100,", "3.75,201,0.0248", {}),
        ("Cost,QALYs,ICER (thousands)", "1250001,101,", "3750001,201,25.0", {}),
        ("Cost,Deaths,ICER", "125,301,Ref", "375,201,2.5 (1.9-3.1)", {"burden": "Deaths"}),
        (
            "Cost,Cases averted,Deaths averted,ICER per case,ICER per death",
            "125,101,11,1.24,11.4",
            "375,201,21,2.5,25",
            {"effect": "Deaths averted"},
        ),
    ],
)
def test_icers_are_read_in_their_own_units(checked, header, first, second, options):
    assert checked(f"Strategy,{header}\nA,{first}\nB,{second}\n", **options).misprints == ()
    dearer = checked(f"Strategy,{header}\nA,{first}\nB,{second.replace('3', '9', 1)}\n", **options)
    assert [each.name for each in dearer.misprints] == ["B"]


def test_an_unreadable_icer_costs_no_ranking(checked):
    ranking = checked(CLAIMED.replace(",50", ",5O"))
    assert (ranking.misprints, len(ranking.frontier)) == ((), 4)
    assert '"5O"' in ranking.notes[0]
