import pytest

import ocp

# The recovered never return and births stop at N = K, so every epidemic burns out.
SPENT = """
[parameters]
b = 0.5
[initial]
S = 490
I = 10
N = 500
[equations]
S = "0.1*N*(1 - N/1000) - b*S*I/N"
I = "b*S*I/N - 0.25*I"
N = "0.1*N*(1 - N/1000) - 0.05*I"
[new_infections]
I = "b*S*I/N"
"""


def test_the_threshold_of_a_spent_epidemic_is_not_endemic():
    found = ocp.r0(ocp.loads(SPENT))
    assert found.r0 == pytest.approx(2)
    assert found.endemic == ()


def test_a_rare_infection_is_still_endemic():
    rare = {"S": "1e-6*(1000 - S) - b*S*I/1000", "I": "b*S*I/1000 - 0.25*I", "N": "0"}
    model = ocp.loads(SPENT).with_entries(
        {"equations": rare, "new_infections": {"I": "b*S*I/1000"}}
    )
    [found] = ocp.r0(model.with_values(b=0.25 * 1.0001)).endemic
    assert found.states["I"] == pytest.approx(1e-6 * 1000 * (1 - 1 / 1.0001) / 0.25, rel=1e-6)
