import random

import openpyxl
import pytest

import ocp
from ocp.errors import InputError
from ocp.tables.headings import scale
from ocp.tables.table import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "table.csv")

    return read


def ranking(table):
    return table.texts(0), table.numbers(table.find("cost")), table.numbers(table.find("effect"))


EXPECTED = (["Usual care", "Nets"], [5000, 12000.5], [1, 1.5])
PLAIN = "strategy,cost,effect\nUsual care,5000,1\nNets,12000.5,1.5\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace("\n", ",,\r\n,,,,\r\n"),
        "," + PLAIN.replace("\n", "\n,"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Table 2: costs, effects, and so on\n\n" + PLAIN + "\nSource: a trial, unpublished\n",
        "Results,,\nYear,2024,\n" + PLAIN,
        "Kenya; draft\n" + PLAIN,
        PLAIN.replace("effect\n", "effect\n,(USD),(QALYs)\n"),
        'STRATEGY,Cost ($),Effect [QALY]\nUsual care,"$5,000",1\nNets,"$12,000.50",1.5',
        "Strategy;Cost;Effect\nUsual care;5.000 €;1\nNets;12.000,50 €;1,5",
        "Strategy;Cost;Effect\nUsual care;5\u00a0000;1\nNets;12\u202f000,5;1,5",
        "Strategy;Cost;Effect\nUsual care;CHF 5'000;1\nNets;CHF 12’000.5;1.5",
        '"","strategy","cost","effect"\n"1","Usual care",5e3,1\n"2","Nets",12000.5,1.5',
        '"","cost","effect"\n"Usual care",5000,1\n"Nets",12000.5,1.5',
        '"strategy" "cost" "effect"\n"1" "Usual care" 5000 1\n"2" "Nets" 12000.5 1.5',
        ",strategy,cost,effect\n0,Usual care,5000,1\n1,Nets,12000.5,1.5",
    ],
)
def test_forms_of_one_table(read, text):
    assert ranking(read(text)) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    assert ranking(read(PLAIN.replace("5000", "£5000"), encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("   0.0000000e+00   1.0000000e+00\n   5.0000000e-01  -2.5000000e-01\n", None),
        ("0,1\n0.5,-0.25", None),
        ("0;1\n0,5;−0,25", None),
        ("0 1\n0,5 -0,25", None),
        ("My schedule\n0,1\n0.5,-0.25", None),
        ("# t u\n0 1\n0.5 -0.25", ("t", "u")),
        ("# t,u\n0,100%\n# a remark\n0.5,(0.25)", ("t", "u")),
    ],
)
def test_schedules(read, text, header):
    table = read(text)
    assert (table.header, table.numbers(0), table.numbers(1)) == (header, [0, 0.5], [1, -0.25])


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    rows = [["Title"], [], ["Strategy", "Cost", "Effect"], ["Usual care", 5000, 1]]
    for row in (*rows, ["Nets", "$12,000.50", 1.5]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert ranking(read_table(tmp_path / "t.xlsx")) == EXPECTED
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        read_table(tmp_path / "t.xlsx")


def test_find_prefers_the_exact_case(read):
    table = read("T,Time,u,U\n1,2,3,4")
    assert [table.find("t", "time"), table.find("U"), table.find("v")] == [1, 3, None]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A;1.234;1\nB;2.500;2", 'line 2, column "cost": "1.234" is ambiguous'),
        ("A\t1,234\t1\nB\t2\t2", "ambiguous"),
        ("A;1,5;1\nB;2.5;2", "decimal point but .* decimal comma"),
        ("A,1,000,1\nB,2,000,2", "line 2: 4 cells"),
        ("A,$1,1\nB,€2,2", "one currency"),
        ("A,,1\nB,2,2", "line 2.*empty"),
        ("A,NA,NA\nB,2,2", 'line 2.*"NA" is not'),
        ("A,free,NA\nB,2,2", 'line 2.*"free" is not'),
        ("A,1,1\nB,2,2\nC,,", "line 4.*empty"),
        ("A,1,1\nB,inf,2", "not a finite number"),
        ("A,1,1\nB,10²,2", "not a finite number"),
        ("A,1,1\nB,2,2\nTotal,3,3", "totals"),
        ('A,1,1\n"B,2,2\nC,3,3\nD,4,4', "quot"),
        ("", "no table of numbers"),
    ],
)
def test_refusals(read, rows, message):
    delimiter = rows[1:2] or ","
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        ranking(read(delimiter.join(["strategy", "cost", "effect"]) + "\n" + rows))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("   1.0e+03 *\n\n  0  0.5\n  1  0.25", "MATLAB"),
        ("t,cost,Cost \n0,1,2", "could each be"),
        ("PK\x03\x04 broken", "not a readable .xlsx"),
    ],
)
def test_unreadable_files(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text).find("COST")


def test_numbers_survive_any_locale(read):
    chance = random.Random(0)
    for _ in range(200):
        columns = [
            [round(chance.uniform(-1, 1) * 10 ** chance.randint(0, 7), 2) for _ in range(3)]
            for _ in range(2)
        ]
        marks = str.maketrans(",.", chance.choice([",.", ".,", " ,", "'."]))
        delimiter = chance.choice(";\t,")
        cell = '"{:,.2f}"' if delimiter == "," else "{:,.2f}"
        lines = [
            delimiter.join(cell.format(x).translate(marks) for x in row)
            for row in zip(*columns, strict=True)
        ]
        table = read("\n".join([f"a{delimiter}b"] * chance.randint(0, 1) + lines))
        assert [table.numbers(0), table.numbers(1)] == columns


def test_any_text_is_read_or_refused(read):
    chance = random.Random(0)
    pieces = [*',,;\t\n\n\n "#%.-', "1", "2.5", "0", "a", "cost", "(x)", "NA"]
    accepted = 0
    for _ in range(600):
        try:
            table = read("".join(chance.choices(pieces, k=chance.randint(0, 20))))
            assert len(table.numbers(table.width - 1)) == len(table.rows) > 0
            accepted += 1
        except InputError:
            pass
    assert accepted > 15


@pytest.mark.parametrize(
    ("factor", "headings"),
    [
        (1e3, ["c (thousands)", "c ($000)", "c (£'000)", "c [k€]", "c (1,000s)", "c (×10³)"]),
        (1e3, ["c (x1000)", "c (2019 USD, thousands)", "c (cases in thousands)", "c (000s)"]),
        (1e6, ["c ($m)", "c (US$ million)", "c (millions of shillings)", "c (10^6 $)"]),
        (1e4, ["c (tens of thousands)", "c (10 thousand)"]),
        (1e9, ["c ($bn)", "c (thousand million)"]),
        (0.01, ["c (%)", "c (per cent)", "c [% of people]"]),
        (1, ["c", "c (m)", "c (2000 USD)", "c (per 1000)", "c (per million)", "c (95% CI)"]),
        (1, ["c (n = 1000)", "c (cohort of 1 million)", "c (discounted at 3%)", "c (/1000)"]),
    ],
)
def test_the_scale_in_a_heading(factor, headings):
    assert {each: scale(each) for each in headings} == dict.fromkeys(headings, factor)


@pytest.mark.parametrize(
    "cell",
    [
        "1.25 × 10^3",
        "1.25x10³",
        "12500·10⁻¹",
        "1250 (900 to 1400)",
        "1250 [95% CI -3; 9]",
        "1250 ± 8",
    ],
)
def test_powers_of_ten_and_estimates(read, cell):
    assert read(f'a,b\n1,2\n2,"{cell}"').numbers(1) == [2, 1250]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("a;b\n1;20,711\n2;3", 20.711),
        ("a;b\n1;12,000\n2.5;3", 12000),
        ("a,b\n1,1.250\n2,3", 1.25),
        ("a b\n1 1.234\n2 3", 1.234),
    ],
)
def test_a_decimal_mark_that_the_file_implies(read, text, first):
    assert read(text).numbers(1)[0] == first


@pytest.mark.parametrize("text", ["a;b\n1;12,000\n2;3", "a,b\n1,1.250\n2,950", "a\tb\n1\t1.234"])
def test_a_doubtful_decimal_mark_is_refused(read, text):
    with pytest.raises(InputError, match="is ambiguous"):
        read(text).numbers(1)


def test_a_last_column_with_no_heading_is_not_taken_for_row_names(read):
    with pytest.raises(InputError, match="4 cells"):
        read("strategy\tcost\teffect\nA\t1\t2\t3\nB\t4\t5\t6")


def test_a_series_from_a_sheet(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["rate", 3])
    sheet = book.create_sheet("Rain")
    for row in (["day", "wet (%)"], [0, "1,250"], [9, 30]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    model = ocp.loads('parameters.wet = 1\n[initial]\nx = 0\n[equations]\nx = "wet/100"')
    entry = {"file": str(tmp_path / "t.xlsx")}
    with pytest.raises(InputError, match="Choose one with sheet = "):
        model.with_entries({"parameters": {"wet": entry}})
    with caplog.at_level("INFO", "ocp"):
        entry |= {"sheet": "Rain", "decimal": ","}
        model = model.with_entries({"parameters": {"wet": entry}})
    assert model.series["wet"].values == (1.25, 30)
    assert 'read t from column "day", wet from column "wet (%)"' in caplog.text
