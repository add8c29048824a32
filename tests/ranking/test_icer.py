import math
import random
from fractions import Fraction
from itertools import pairwise

import pytest

import ocp
from ocp.analysis.icer.increments import CostEffect
from ocp.analysis.icer.ranking import rank

EXAMPLE = [(5000, 1), (12000, 1.5), (10000, 2), (25000, 3), (35000, 4), (55000, 5)]


def named(pairs):
    return [(f"s{index}", cost, effect) for index, (cost, effect) in enumerate(pairs)]


def labels(ranking):
    return [each.dominance for each in ranking.strategies]


def by_definition(pairs):
    """Each row's label from the definitions alone, in exact arithmetic."""

    def label(index, cost, effect):
        if (cost, effect) in pairs[:index]:
            return "tied"
        others = [pair for pair in pairs if pair != (cost, effect)]
        if any(c <= cost and e >= effect for c, e in others):
            return "dominated"
        mixtures = (
            c1 + (c2 - c1) * Fraction(effect - e1) / (e2 - e1)
            for c1, e1 in others
            for c2, e2 in others
            if e1 < effect < e2
        )
        return "extendedly_dominated" if any(mixed < cost for mixed in mixtures) else "frontier"

    return [label(index, *pair) for index, pair in enumerate(pairs)]


def random_tables(count):
    draw = random.Random(7)
    for _ in range(count):
        reach = draw.choice([2, 4, 9, 1000])  # small grids are full of ties and straight runs
        rows = range(draw.randint(1, 10))
        yield [(draw.randint(-reach, reach), draw.randint(-reach, reach)) for _ in rows]


def test_the_worked_example():
    ranking = rank(named(EXAMPLE))
    assert [each.icer for each in ranking.strategies] == [None, None, 5000, None, 12500, 20000]
    assert ranking["s1"].dominance == "dominated"
    assert ranking["s1"].against == ("s2",)
    assert ranking["s3"].dominance == "extendedly_dominated"
    assert ranking["s3"].against == ("s2", "s4")


@pytest.mark.parametrize(("cost_unit", "effect_unit"), [(1, 1), (0.1, 0.3), (1e12 / 7, 1e-9 / 3)])
def test_labels_follow_the_definition_in_any_units(cost_unit, effect_unit):
    for pairs in random_tables(1500):
        ranking = rank(named([(c * cost_unit, e * effect_unit) for c, e in pairs]))
        assert labels(ranking) == by_definition(pairs), pairs
        icers = [ranking[name].icer for name in ranking.frontier]
        assert icers[0] is None
        assert all(icer > 0 for icer in icers[1:])
        assert all(a <= b * (1 + 1e-12) for a, b in pairwise(icers[1:]))


def test_a_straight_run_far_from_the_origin_stays_on_the_frontier():
    rows = [(1e6 + 0.7 * k, 17.3 + 0.001 * k) for k in range(30)]
    assert set(labels(rank(named(rows)))) == {"frontier"}


def test_a_point_just_above_a_segment_is_off_the_frontier():
    assert labels(rank(named([(0, 0), (1 + 1e-12, 1), (2, 2)])))[1] == "extendedly_dominated"


def test_fewer_controls_stand_for_a_tie_even_when_noise_favours_more():
    ranking = rank(
        [
            CostEffect("none", 0, 0),
            CostEffect("u1+u2", 10 - 1e-7, 5 + 1e-7, 1e-6, 1e-6, size=2),
            CostEffect("u1", 10, 5, 1e-6, 1e-6, size=1),
        ]
    )
    assert labels(ranking) == ["frontier", "tied", "frontier"]
    assert ranking["u1+u2"].against == ("u1",)


def test_noise_neither_buys_an_icer_nor_saves_a_worse_strategy():
    same_effect = rank([CostEffect("a", 10, 5, 0, 1e-6), CostEffect("b", 20, 5 + 1e-7, 0, 1e-6)])
    assert labels(same_effect) == ["frontier", "dominated"]
    same_cost = rank([CostEffect("a", 10, 1, 1e-6, 0), CostEffect("b", 10 + 1e-7, 5, 1e-6, 0)])
    assert labels(same_cost) == ["dominated", "frontier"]


def test_noise_within_the_stated_errors_changes_no_label():
    draw = random.Random(3)
    for pairs in random_tables(800):
        points = [
            CostEffect(
                name, c + draw.uniform(-1e-9, 1e-9), e + draw.uniform(-1e-9, 1e-9), 2e-9, 2e-9
            )
            for name, c, e in named(pairs)
        ]
        assert labels(rank(points)) == by_definition(pairs), pairs


def test_ties_do_not_chain():
    points = [CostEffect(f"s{k}", 1.5 * k, 1.5 * k, 1, 1, size=k) for k in range(3)]
    assert labels(rank(points)) == ["frontier", "tied", "frontier"]


@pytest.mark.parametrize(
    ("wtp", "choice"), [(0, "s0"), (4999, "s0"), (5000, "s2"), (15000, "s4"), (1e9, "s5")]
)
def test_the_recommendation_has_the_highest_icer_not_above_the_threshold(wtp, choice):
    ranking = rank(named(EXAMPLE), wtp=wtp)
    assert ranking.recommended == choice
    assert [each.net_benefit for each in ranking.strategies] == [wtp * e - c for c, e in EXAMPLE]


def test_no_row_has_more_net_benefit_than_the_recommended():
    for index, pairs in enumerate(random_tables(500)):
        ranking = rank(named(pairs), wtp=index % 7 / 2)
        most = max(each.net_benefit for each in ranking.strategies)
        assert ranking[ranking.recommended].net_benefit == most


@pytest.mark.parametrize(
    ("rows", "wtp", "message"),
    [
        ([], None, "no strategy"),
        ([("a", 1, 1), ("a", 2, 2)], None, 'named "a"'),
        ([("a", math.nan, 1)], None, "finite"),
        ([("a", 1, 1)], -1, "Willingness to pay"),
        ([("a", 1, 1)], math.nan, "Willingness to pay"),
    ],
)
def test_bad_input(rows, wtp, message):
    with pytest.raises(ocp.InputError, match=message):
        rank(rows, wtp=wtp)


def ranked(tmp_path, text, **options):
    path = tmp_path / "table.csv"
    path.write_text(text, encoding="utf-8")
    return ocp.icer(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        "strategy,cost,effect\nA,1000,1.5\nB,3000,2.5\n",
        'My results\n\nQALYs,Name,Cost ($)\n1.5,A,"$1,000"\n\n2.5,B,"$3,000"\n',
        "\ufeffOption;COST;Effect\r\nA;1.000,00 €;1,5\r\nB;3.000,00 €;2,5\r\n",
        "Arm\tTotal cost\tInfections averted\nA\t1000\t1.5\nB\t3000\t2.5\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*no row does nothing")
def test_tables_as_people_save_them(tmp_path, text):
    assert ranked(tmp_path, text)["B"].icer == 2000


def test_a_column_where_less_is_better(tmp_path):
    text = "strategy,spend,deaths\nA,10,100.3\nB,20,100.2\nC,30,100.1\nD,40,100.25\n"
    ranking = ranked(tmp_path, text, cost="spend", burden="deaths")
    assert labels(ranking) == ["frontier", "frontier", "frontier", "dominated"]
    assert ranking["C"].icer == pytest.approx(100)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("strategy,cost,DALYs\nA,1,2\nB,2,1\n", {}, "--burden if less is"),
        ("strategy,cost,effect\nA,1,2\n", {"cost": "cots"}, 'Did you mean "cost"'),
        ("strategy,cost,effect\nA,1,2\nA,2,3\n", {}, 'table.csv: 2 strategies are named "A"'),
        ("strategy,cost,effect\nA,1,2\nB,,3\nC,3,4\n", {}, "line 3"),
        ("A,1,2\nB,2,3\n", {}, "no header"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, options, message):
    with pytest.raises(ocp.InputError, match=message):
        ranked(tmp_path, text, **options)
