import pytest

import ocp

# The optimum is u = w k, at a cost of (w k)²/2. It averts w k², so its ICER is w/2.
LEVER = """
title = "<script>alert(1)</script> $x^$"
horizon = "T"
minimize = "w*final(x) + integral(u^2/2)"
[parameters]
w = 2
k = 1
T = 1
idle = 1
top = 10
[initial]
x = 50
[controls]
u = { label = "<b>lever</b>", max = "top" }
[equations]
x = "-k*u"
[outcomes]
cost = "integral(u^2/2)"
burden = "final(x)"
[uncertainty]
w = { distribution = "uniform", min = 1, max = 3 }
"""


@pytest.fixture(scope="session")
def lever():
    return ocp.loads(LEVER)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working directory that holds lever.toml, and a cache of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("COLUMNS", "80")
    (tmp_path / "lever.toml").write_text(LEVER)
    return tmp_path
