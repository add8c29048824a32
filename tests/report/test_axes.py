import pytest
from matplotlib.figure import Figure

from ocp.report.figures.style import log_axis


@pytest.mark.parametrize("ends", [(0.25, 3), (11, 95), (101, 102), (2, 30), (3, 700), (1e-9, 1e12)])
def test_a_logarithmic_axis_can_be_read(ends):
    axes = Figure().subplots()
    log_axis(axes, "x")
    axes.set_xlim(*ends)
    assert 3 <= sum(ends[0] <= tick <= ends[1] for tick in axes.get_xticks()) <= 8
