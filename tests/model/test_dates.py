from datetime import date, datetime

import numpy as np
import openpyxl
import pytest

import ocp
from ocp.report.timing import timing
from ocp.tables.dates import Calendar

MODEL = {
    "time_unit": "day",
    "start_date": date(2024, 1, 1),
    "horizon": 60,
    "minimize": "integral(u*(t - 31))",
    "initial": {"x": 0},
    "controls": {"u": "effort"},
    "equations": {"x": "rain + u"},
    "parameters": {"rain": 1},
}


def with_rain(rain, **top):
    return ocp.load(MODEL | {"parameters": {"rain": rain}} | top)


@pytest.fixture
def from_file(tmp_path):
    def load(text, entry=None, **top):
        (tmp_path / "rain.csv").write_text(text)
        return with_rain({"file": str(tmp_path / "rain.csv"), **(entry or {})}, **top)

    return load


@pytest.mark.parametrize(
    ("first", "last", "time"),
    [
        ("2024-01-01", "2024-03-15", 74),
        ("2024/1/1", "2024/3/15", 74),
        ("2024-01-01T00:00:00Z", "2024-03-15 18:00", 74.75),
        ("01/01/2024", "15/03/2024", 74),
        ("1/1/24", "3/15/24", 74),
        ("01.01.2024", "15.03.2024", 74),
        ("1 Jan 2024", "15 March 2024", 74),
        ("01-Jan-24", "15-Mar-24", 74),
        ('"Jan 1, 2024"', '"March 15th, 2024"', 74),
        ("45292", "45366", 74),
        ("20240101", "20240315", 74),
        ("2024-01", "2024-03", 60),
        ("Jan 2024", "Mar 2024", 60),
        ("01/2024", "03/2024", 60),
    ],
)
def test_forms_of_dates(from_file, first, last, time):
    series = from_file(f"date,mm\n{first},1\n{last},2\n").series["rain"]
    assert (series.times, series.values) == ((0, time), (1, 2))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/01/2024,1\n03/04/2024,2", "line 3.*could be 3 Apr 2024 or 4 Mar 2024"),
        ("13/01/2024,1\n03/14/2024,2", "line 3.*swaps the day and month"),
        ("2024-01-01,1\n2024-02-30,2", "line 3.*not a date"),
        ("2024-01-01,1\n70,2", "line 3.*not a date"),
        ("2024-01-01,1\n,2", "line 3.*empty"),
        ("2024-04-01,1\n2024-04-01,2", "line 2 and line 3 are both for"),
        ("2024-01-01,about 1\n2024-02-01,2\n2024-04-01,2", "line 2.*not a finite number"),
        ("Jan,1\nApr,2", "no year"),
    ],
)
def test_doubtful_dates_are_refused(from_file, rows, message):
    with pytest.raises(ocp.InputError, match=message):
        from_file(f"month,mm\n{rows}\n")


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"start_date": "03/04/2024"}, "two dates"),
        ({"time_unit": "generation"}, "need a time_unit"),
    ],
)
def test_bad_calendar(top, message):
    with pytest.raises(ocp.InputError, match=f"start_date: .*{message}"):
        with_rain(1, **top)


def test_a_workbooks_dates_follow_a_scenarios_start(tmp_path):
    book = openpyxl.Workbook()
    for row in (["week", "ending", "rain"], [1, date(2024, 1, 1), 1], [20, date(2024, 5, 1), 2]):
        book.active.append(row)
    book.save(tmp_path / "rain.xlsx")
    model = with_rain({"file": str(tmp_path / "rain.xlsx")})
    assert model.series["rain"].times == (0, 121)
    assert model.with_entries({"start_date": "2024-02-01"}).series["rain"].times == (-31, 90)
    assert ocp.load(model.to_dict()) == model


@pytest.mark.parametrize("unit", ["hour", "day", "week", "month", "year"])
def test_a_date_comes_back_from_its_time(unit):
    calendar = Calendar(datetime(2024, 1, 31), unit)
    for day in range(738_000, 740_000, 37):
        moment = datetime.fromordinal(day)
        assert calendar.date(calendar.time(moment)) == moment


def test_anniversaries_are_whole_numbers():
    assert Calendar(datetime(2023, 1, 31), "month").time(datetime(2023, 2, 28)) == 1
    assert Calendar(datetime(2023, 7, 1), "year").time(datetime(2025, 7, 1)) == 2


def test_a_months_count_ends_with_the_month():
    counts = {"times": ["2024-01", "2024-02"], "values": [3, 4], "noise": "poisson"}
    data = {"new": counts | {"incidence": "rain"}, "level": counts | {"value": "x"}}
    model = with_rain(1, data=data)
    assert (model.data["new"].times, model.data["level"].times) == ((31, 60), (0, 31))


def test_a_series_repeats(from_file):
    rain = {"times": [2, 7], "values": [0, 4], "period": 10}
    model = with_rain(rain)
    times = np.linspace(0, 60, 121)
    expected = np.interp(times, [2, 7], [0, 4], period=10)
    series = model.series["rain"]
    assert np.interp(times, series.times, series.values) == pytest.approx(expected)
    assert model.with_values(horizon=500).series["rain"].times[-1] >= 500
    months = from_file("month,mm\nOct,1\nJan,2\n", {"period": 12}, time_unit="month", horizon=12)
    assert months.series["rain"].times == (0, 9, 12)
    assert months.series["rain"].values == (2, 1, 2)
    for period, message in ((5, "one period apart"), (4, "more than period"), (0, "above 0")):
        with pytest.raises(ocp.InputError, match=message):
            with_rain(rain | {"period": period})


def test_schedules_timings_and_figures_use_dates(tmp_path):
    model = with_rain(1)
    (tmp_path / "u.csv").write_text("date,u\n2024-01-01,1\n2024-02-01,0\n2024-03-01,0\n")
    assert list(ocp.read_schedule(model, tmp_path / "u.csv").breaks) == [0, 31, 60]
    solution = ocp.solve(model, starts=1)
    assert "day 0 to 31 (1 Jan 2024 to " in timing(solution, "u")
    axis = solution.plot("x").axes[0].xaxis
    ticks = dict(zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True))
    assert ticks[31].get_text() == "Feb"
