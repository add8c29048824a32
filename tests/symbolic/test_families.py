"""Derivations that keep families together.

The printed text is read back by the audit, which spells it out and compares it with each member's
own derivation in floating point. That is independent of the check which chose what to print.
"""

import re
from pathlib import Path

import numpy as np
import pytest

import ocp
from ocp.analysis.checking.adjoint_audit import audit_adjoints
from ocp.analysis.symbolic.listing import Listing
from ocp.analysis.symbolic.marks import formula_text
from ocp.analysis.symbolic.present import derivation_text
from ocp.analysis.symbolic.spelling import identical
from ocp.expr.parser import parse
from ocp.model.loading import from_dict

PROGRAMME = Path(__file__).with_name("programme.toml")


def keys(entries):
    return [formula_text(each.key.expression()) for each in entries]


def read_back(model, tmp_path):
    text = derivation_text(ocp.derive(model))
    (tmp_path / "listing.txt").write_text(text)
    audit = audit_adjoints(model, tmp_path / "listing.txt")
    assert audit.verdict == "pass"
    return re.sub(r"\s+", " ", text), audit


def grouped(rate, objective="integral(sum(a in g, x[a]^2 + u[a]^2))", **more):
    document = {
        "horizon": 1,
        "minimize": objective,
        "groups": {"g": 4},
        "parameters": {"k[g]": [1, 2, 3, 4], "C[g, g]": 0.5},
        "initial": {"x[g]": 1},
        "controls": {"u[g]": {}},
        "equations": {"x[g]": rate},
    }
    return from_dict(
        {k: v | more.pop(k, {}) if isinstance(v, dict) else v for k, v in document.items()} | more
    )


def test_a_contact_matrix_is_transposed_in_the_adjoint(tmp_path):
    text, _ = read_back(grouped("sum(b in g, C[g, b]*x[b]) - k[g]*u[g]"), tmp_path)
    assert "d(costate_x[g])/dt = -2*x[g] - sum(j in g, costate_x[j]*C[j, g])" in text
    assert "u[g]* = min(1, max(0, costate_x[g]*k[g]/2))" in text
    assert "final(costate_x[g]) = 0" in text
    assert "x_1" not in text


def test_a_chain_of_stages_runs_backwards_in_the_adjoint(tmp_path):
    text, _ = read_back(grouped("k[g - 1]*x[g - 1] - k[g]*x[g] + u[g]"), tmp_path)
    assert "= -2*x[g] + (costate_x[g] - costate_x[g + 1])*k[g]" in text
    assert "Beyond the ends" in text


def test_an_exception_at_the_start_of_a_chain_with_divisors(tmp_path):
    model = grouped("x[g - 1]/k[g - 1] - x[g]/k[g]", equations={"x[1]": "u[1] - x[1]/k[1]"})
    assert "= -2*x[g] + (costate_x[g] - costate_x[g + 1])/k[g]" in read_back(model, tmp_path)[0]


def test_members_that_differ_follow_their_family(tmp_path):
    model = grouped(
        "u[g] - x[g]",
        "integral(sum(a in g, x[a] + u[a]^2) + u[4]^4) + final(x[2])",
        equations={"x[3]": "u[3] - x[3]^2"},
    )
    listing = Listing(ocp.derive(model))
    assert keys(listing.adjoints) == ["x[g]", "x_3"]
    assert keys(listing.transversality) == ["x[g]", "x_2"]
    assert keys(entry for entry, _ in listing.controls) == ["u[g]", "u_4"]
    assert read_back(model, tmp_path)[1].unchecked_controls == ()


def test_an_exception_among_the_definitions_reaches_other_families(tmp_path):
    model = grouped(
        "-sum(d in h, rate[g, d])",
        groups={"h": ["north", "south"]},
        initial={"y[h]": 1},
        definitions={"rate[g, h]": "x[g]", "rate[2, h]": "x[2]*y[h]"},
        equations={"y[h]": "0"},
    )
    text, _ = read_back(model, tmp_path)
    assert "d(costate_y[h])/dt = costate_x_2*x_2" in text


def test_bounds_that_differ_by_member_are_named_and_listed(tmp_path):
    model = grouped("u[g]", controls={"u[g]": {"min": "-k[g]", "max": [0.1, 0.2, 0.3, 0.4]}})
    text, audit = read_back(model, tmp_path)
    assert "u[g]* = min(u_max[g], max(-k[g], -costate_x[g]/2))" in text
    assert "u_max[g] is 0.1, 0.2, 0.3 and 0.4, for 1, 2, 3 and 4." in text
    assert audit.unchecked_controls == ()


def test_families_of_constraints_and_of_peaks_stay_together(tmp_path):
    model = grouped(
        "u[g]",
        "sum(a in g, k[a]*peak(x[a])) + integral(sum(a in g, u[a]^2))^2",
        constraints={"cap[g]": "0 <= k[g]*x[g] <= 9", "dose[g]": "integral(x[g]*u[g]) <= k[g]"},
    )
    text, _ = read_back(model, tmp_path)
    assert not re.search(r"x_\d", text)
    assert "dJ/dpeak_x[g] = k[g] - integral(multiplier_peak_x[g])" in text
    assert "multiplier_cap_min[g] <= 0" in text
    assert "multiplier_cap_max[g] >= 0" in text


def test_a_programme_has_one_formula_for_each_family(tmp_path):
    model = ocp.load(PROGRAMME)
    listing = Listing(ocp.derive(model))
    states = ["S[age, district]", "I[age, district]"]
    assert keys(listing.adjoints) == [*states, "spent"]
    assert keys(listing.transversality) == [*states, "I[child, district]", "spent"]
    assert keys(listing.decisions) == ["nets[district]", "first"]
    assert [
        (keys([each.pulse]), keys(each.costates), keys(each.sizes)) for each in listing.pulses
    ] == [
        (["smc"], states[1:], ["cover[age]"]),
        (["irs[district]"], states[:1], ["spray[district]"]),
    ]
    assert "S_old_3 at irs_3" in read_back(model, tmp_path)[1].adjoints


def test_a_family_of_pulses_that_couples_its_members_is_listed_pulse_by_pulse():
    pulse = {"at": "g/5", "x[g]": "x[g]*sum(b in g, x[b])"}
    derivation = ocp.derive(grouped("u[g]", pulses={"mix[g]": pulse}))
    listed = Listing(derivation).pulses
    assert keys(each.pulse for each in listed) == ["mix_1", "mix_2", "mix_3", "mix_4"]


@pytest.mark.parametrize("seed", range(4))
def test_random_families_are_kept_together_and_are_right(seed, tmp_path):
    random = np.random.default_rng(seed)
    shapes = ["({} + {})", "({} - {})", "{}*{}", "{}/(2 + x[I]^2)*{}", "exp({})*{}"]
    shapes += ["if(t < k[I]/5, {}, {})", "max({}, {})"]

    def formula(depth, indices, extra=()):
        index = str(random.choice(indices))
        if depth == 0:
            return random.choice(["x[I]", "x[I]", "k[I]", "C[I, g]", "y", "I", *extra]).replace(
                "I", index
            )
        if random.random() < 0.3:
            inner = f"b{depth}"
            return f"sum({inner} in g, x[{inner}]*{formula(depth - 1, [*indices, inner], extra)})"
        parts = (formula(depth - 1, indices, extra) for _ in range(2))
        return random.choice(shapes).replace("I", index).format(*parts)

    model = grouped(
        f"{formula(2, ['g'], ['flow[I]'])} + flow[g]*(1 - u[g]) + k[g]*x[g - 1]",
        definitions={"flow[g]": formula(1, ["g"])},
        initial={"y": 1},
        equations={"y": "sum(a in g, flow[a])"},
    )
    text, _ = read_back(model, tmp_path)
    assert "costate_x_" not in text


def test_a_wrong_proposal_is_never_printed():
    listing = Listing(ocp.derive(grouped("u[g]")))
    own = {state: (each,) for state, each in listing.derivation.adjoints.items()}
    wrong = (parse("-2*x[g] + 1e-30", subscripts=True),)
    entries = listing.speller.together(own, listing.written.keys("equations"), lambda _: wrong)
    assert keys(entries) == ["x_1", "x_2", "x_3", "x_4"]


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ("(x + y)^2/x", "x + 2*y + y*y/x", True),
        ("x^p*x", "x^(p + 1)", True),
        ("if(t < 5, 2*x, 0)", "2*if(t < 5, x, 0)", True),
        ("if(t < 500, x, y)", "if(t < 501, x, y)", False),
        ("if(t < 5, x, y)", "if(t > 5, x, y)", False),
        ("max(x, 100)", "100", False),
        ("x + 1e-25*y", "x", False),
    ],
)
def test_formulas_are_compared_as_algebra(a, b, same):
    assert identical(parse(a), parse(b)) == same
