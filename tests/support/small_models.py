"""Small models, and parts of models, that tests in several files use."""

import ocp
from ocp.model.loading import from_dict

# Its optimum is tanh(1).
REGULATOR = """
horizon = 1
minimize = "integral(x^2 + u^2)"
[initial]
x = 1
[controls]
u = { min = -inf, max = inf }
[equations]
x = "u"
"""

# Names, text and formulas that are hard to typeset.
AWKWARD = r"""
title = '100% \input{x} $a_b^c$ & #1 <b>é中</b> \end{document}'
horizon = { min = 1, max = 50 }
maximize = "log(integral(exp(-t)*(H - u^4 - abs(v) - c_1*z^2*H))) - final(λ_é*t)^2/final(H + 1)"
[parameters]
lambda = 0.1
β_h = 0.2
beta_h = 0.3
c_1 = 1
c1 = 2
y__z = 2
"人" = 3
min_dose = 1
T = 4
[initial]
H = 1
λ_é = 2
[controls]
u = { max = "c1" }
v = { min = -1, max = 1 }
z = { step = 7 }
idle = "unused"
[equations]
H = "-(lambda + u)*H*max(0, λ_é - 1e-9*T) + v + sqrt(H + y__z)^3"
λ_é = "β_h*(H^c_1)^c1 - beta_h*λ_é^(人/2) + min_dose*z - -tanh(2^H)"
[constraints]
"<i>beds & $%_{" = "H + u <= 10*λ_é"
budget = "integral(u*H)/integral(H) >= 0.1"
"""
# The optima are u = w k / a and v = w. At a willingness to pay W, B's net benefit is w (W − w/2),
# and A's is k²/a times that. So A beats B where k² > a, and no control wins where w > 2 W.
RIVAL_LEVERS = """
title = "<script>alert(1)</script> $x^$"
horizon = 1
minimize = "w*final(x) + integral(effort)"
[parameters]
w = { value = 2, label = "<b>weight</b> $a^$" }
k = 1.5
a = 2
[initial]
x = 50
[controls]
u = { max = 100 }
v = { max = 100 }
[definitions]
effort = "(a*u^2 + v^2)/2"
[equations]
x = "-k*u - v"
[outcomes]
cost = "integral(effort)"
burden = "final(x)"
[strategies]
A = ["u"]
B = ["v"]
"""


def one_state(objective, bounds=(-3, 3), horizon=1, rate="u", start=0):
    return ocp.loads(f"""
        horizon = {horizon}
        minimize = "{objective}"
        initial.x = {start}
        controls.u = {{ min = {bounds[0]}, max = {bounds[1]} }}
        equations.x = "{rate}"
    """)


def one_control(objective, rate, control=None, sense="minimize", **tables):
    """x starts at 1, and `control` is the entry of u."""
    document = {"horizon": 1, sense: objective, "initial": {"x": 1}, "equations": {"x": rate}}
    return from_dict(document | {"controls": {"u": control or {}}} | tables)


def compartments(equations, new, parameters, initial, **tables):
    """A model whose states start at 0 unless `initial` says otherwise."""
    document = {"parameters": parameters, "initial": dict.fromkeys(equations, 0) | initial}
    return from_dict(document | {"equations": equations, "new_infections": new} | tables)


def uniform(low, high):
    return {"distribution": "uniform", "min": low, "max": high}
