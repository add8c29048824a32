"""Rows and columns go to members by name."""

import io
import struct

import numpy as np
import pytest
from scipy.io import savemat

import ocp
from ocp.common.limits import MAX_TABLE_ROWS
from ocp.tables.names import loose
from ocp.tables.table import read_table

PLACES = ["Léo", "N'Dorola", "Gorom-Gorom"]


@pytest.fixture
def values(load):
    def values(text, keys="", key="y[g]", members=PLACES):
        return list(load(text, keys, key, groups={"g": members}).parameters.values())

    return values


@pytest.mark.parametrize(
    "same",
    [
        ("Léo", "LEO", " leo ", "Le\u0301o"),
        ("N'Dorola", "N’Dorola", "N_Dorola", "NDorola"),
        ("0_4", "0-4", "0–4 years", "00-04", "0 to 4", "Age 0-4", "X0.4"),
        ("75plus", "75+", "75+ years", "75 and over", "≥75", ">= 75"),
        ("<5", "under 5", "under5", "< 5 years"),
        ("3", "03"),
    ],
)
def test_spellings_of_one_name(same):
    assert len({loose(each) for each in same}) == 1


def test_names_that_stay_apart():
    names = ["<5", "5+", "5", ">5", "≤5", "1-4", "14", "0-4", "0-4 months", "か", "が", "Rh+", "Rh"]
    assert len({loose(each) for each in names}) == len(names)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("name,y\nGorom Gorom,3\nLeo,1\nN’DOROLA,2", ""),
        ("g,name,y\n101,Gorom-Gorom,3\n102,Léo,1\n103,N'Dorola,2", ""),
        ("name,y\nDori,n/a\nGorom-Gorom,3\nLéo,1\nN'Dorola,2\nTotal,9", ""),
        ("Dori,Gorom Gorom,Leo,N'Dorola\n9,3,1,2", ""),
        (
            "name,year,y\nLéo,2020,8\nLéo,2024,1\nN'Dorola,2024,2\nGorom-Gorom,2024,3",
            "where.year = 2024",
        ),
        ("name,sex,y\nLéo,f,1\nN'Dorola,f,1\nN'Dorola,m,1\nGorom-Gorom,m,3", 'combine = "sum"'),
        ("name,2023,2024\nN'Dorola,0,2\nLéo,0,1\nGorom-Gorom,0,3", 'column = "2024"'),
        ("y\n1\n2\n3", ""),
    ],
)
def test_a_value_for_each_member(values, text, keys):
    assert values(text, keys) == [1, 2, 3]


def test_numbered_members(values):
    assert values("g,y\n03,3\n01,1\n02,2\n07,9", members=3) == [1, 2, 3]
    assert values("id,y\n3,30\n1,10\n2,20", members=3) == [10, 20, 30]
    assert values(",y\n0,10\n1,20\n2,30", 'column = "y"', members=3) == [10, 20, 30]
    assert values("name,y\nc,10\na,20\nb,30", members=3) == [10, 20, 30]
    with pytest.raises(ocp.InputError, match='no row in column "id" for "2"'):
        values("id,y\n3,30\n1,10\n4,20", members=3)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("g,y\nLéo,1\nN'Dorola,2\nNational,3", "", 'no row in column "g" for "Gorom-Gorom"'),
        ("g,y\nLéo,1\nN'Dorola,2\nGorum Gorum,3", "", 'Is it "Gorum Gorum"'),
        ("Léo,N'Dorola,Dori\n1,2,3", "", 'no column for "Gorom-Gorom"'),
        ("g,y\nLéo,1\nLeo,1\nN'Dorola,2\nGorom-Gorom,3", "", "line 2 and line 3 are both"),
        ("g,y\nLéo,1\nN'Dorola,\nGorom-Gorom,3", "", "line 3.*empty"),
        (
            "g,sex,y\nLéo,f,1\nLéo,All,1\nN'Dorola,f,2\nGorom-Gorom,f,3",
            'combine = "sum"',
            "its own parts",
        ),
        ("g,y\nLéo,1\n,1\nN'Dorola,2\nGorom-Gorom,3", 'combine = "sum"', "line 3.*empty"),
        ("g,y\nLéo,1", 'where.g = "Lio"', 'no row has "Lio"'),
    ],
)
def test_a_member_is_refused_by_name(values, text, keys, message):
    with pytest.raises(ocp.InputError, match=message):
        values(text, keys)


def test_other_names_go_by_position_only_when_asked(values, advice):
    text = "g,y\nA,1\nB,2\nC,3"
    (position,) = advice(lambda: values(text), r"the rows \(A, B, C\) are not the members of g")
    assert values(text, position) == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "b,a\n4,3\n2,1",
        "b,4,3\na,2,1",
        "who,V1,V2\nb,4,3\na,2,1",
        ",a,b\nb,3,4\na,1,2",
        "c,b,a\n9,9,9\n9,4,3\n9,2,1",
        "0,1\n1,2\n3,4",
        ",0,1\n0,1,2\n1,3,4",
        "from,a,b,total\nb,3,4,7\na,1,2,3\nTotal,4,6,10",
    ],
)
def test_a_square_matrix_has_one_order(values, text):
    assert values(text, key="y[g, g]", members=["a", "b"]) == [1, 2, 3, 4]


def test_a_long_matrix_needs_the_order_of_its_subscripts(values, advice):
    def read(keys=""):
        return values("from,to,n\nb,a,3\na,a,1\na,b,2\nb,b,4", keys, "y[g, g]", ["a", "b"])

    assert read(*advice(read, "both name members")) == [1, 2, 3, 4]
    assert read('by = ["to", "from"]') == [1, 3, 2, 4]


@pytest.mark.parametrize(
    "text",
    [
        "age,a,b\n<5,1,3\n5+,2,4",
        "place,5+,<5\nb,4,3\na,2,1",
        "age,place,y\n5+,b,4\n<5,b,3\n5+,a,2\n<5,a,1",
    ],
)
def test_two_groups_in_any_layout(load, text):
    model = load(text, key="y[g, band]", groups={"g": ["a", "b"], "band": ["<5", "5+"]})
    expected = {"y_a_under5": 1, "y_a_5plus": 2, "y_b_under5": 3, "y_b_5plus": 4}
    assert dict(model.parameters) == expected


def test_one_value_out_of_a_table(load):
    text = "name,people\nLéo,7\nDori,9"
    assert load(text, 'where.name = "Dori"').parameters["y"] == 9
    assert load(text, key="y[Léo]", groups={"g": PLACES}).parameters["y_Léo"] == 7
    assert load(text, 'combine = "sum"', "x", "initial").initial["x"] == 16


def test_values_follow_their_members_into_a_scenario(load):
    model = load("g,y\nLéo,1\nN'Dorola,2\nGorom-Gorom,3", key="y[g]", groups={"g": PLACES})
    fewer = model.with_entries({"groups": {"g": ["Gorom-Gorom", "Léo"]}})
    assert dict(fewer.parameters) == {"y_Gorom_Gorom": 3, "y_Léo": 1}
    with pytest.raises(ocp.InputError, match='none for "Dori"'):
        model.with_entries({"groups": {"g": ["Dori", "Léo", "N'Dorola"]}})


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("District\nLéo\nN'Dorola\nGorom Gorom", ""),
        ("List\nDistrict,Region\nLéo,A\nN'Dorola,A\nDori,B\nGorom Gorom,A", ', where.Region = "A"'),
        ("week;District;n\n1;Léo;2\n2;Léo;3\n1;N'Dorola;4\n1;Gorom Gorom;5\n;Total;14", ""),
    ],
)
def test_a_group_from_a_file(load, text, keys):
    model = load(text, f'column = "district"{keys}', "g", "groups")
    assert model.grouping.groups["g"] == ("Léo", "N_Dorola", "Gorom_Gorom")
    assert model.grouping.text("N_Dorola") == "N'Dorola"
    assert ocp.load(model.to_dict()) == model


def test_members_that_would_share_a_name_are_refused(load):
    with pytest.raises(ocp.InputError, match='"A-B" and "A B" would both be A_B'):
        load("t,y\n0,1\n100,1", groups={"g": ["A-B", "A B"]})
    with pytest.raises(ocp.InputError, match='"Léo" and "LEO" differ only'):
        load("g\nLéo\nDori\nLEO", key="g", section="groups")


def test_a_wrong_guess_at_the_encoding_is_named(load, advice):
    def read(keys=""):
        text = "g,y\nPlzeň,1\nTřebíč,2".encode("cp1250")
        return load(text, keys, "y[g]", groups={"g": ["Plzeň", "Třebíč"]}).parameters

    assert list(read(advice(read, r"\(read as Windows-125\d\)")[-1]).values()) == [1, 2]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("lp__,b.1,b.2,c\n-7,1,2,5\n-7,3,4,6", ""),
        ("c,b[1],b[2],log_lik[1]\n5,1,2,inf\n6,3,4,0", ""),
        ("chain,b[0],b[1],c\n0,1,2,5\n0,3,4,6", ""),
        ("b[Dori],b[N'Dorola],b[Leo],c\n9,2,1,5\n9,4,3,6\n9,NA,1,1", ""),
        ("chain,b_Leo,b_N_Dorola,c\n1,1,2,5\n2,9,9,9\n1,3,4,6", "where.chain = 1"),
        ("draw,variable,value\n2,c,6\n1,b[1],1\n2,b[2],4\n1,c,5\n2,b[1],3\n1,b[2],2", ""),
        (
            ".draw,.variable,g,.value\n1,b,Leo,1\n1,b,N'Dorola,2\n1,c,NA,5\n"
            "2,b,Leo,3\n2,b,N'Dorola,4\n2,c,NA,6",
            'by = "g"',
        ),
    ],
)
def test_draws_in_any_layout(load, text, keys):
    top = {"groups": {"g": PLACES[:2]}, "parameters": {"b[g]": 1, "c": 1}}
    drawn = load(text, keys, section="uncertainty", **top).uncertainty
    expected = {"b_Léo": (1, 3), "b_N_Dorola": (2, 4), "c": (5, 6)}
    assert {name: each.draws for name, each in drawn.items()} == expected


def test_a_members_draws_are_not_dropped_for_a_spelling(load):
    top = {"groups": {"g": PLACES[:2]}, "parameters": {"b[g]": 1}}
    with pytest.raises(ocp.InputError, match="b_N_Dorola would not be drawn"):
        load("b[Leo],b[Dorola]\n1,2\n3,4", section="uncertainty", **top)


def test_a_mat_file_may_hold_a_string(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    def saved(variables):
        savemat(file := io.BytesIO(), variables)
        return file.getvalue()

    # MATLAB saves a string as an object of class 17, whose contents are in a nameless variable.
    texts = b"".join(element(1, each) for each in (b"note", b"MCOS", b"string"))
    contents = saved({"x": np.arange(6, dtype="uint32")})[128:]
    string = element(14, element(6, struct.pack("<II", 17, 0)) + texts + contents)
    (tmp_path / "u.mat").write_bytes(saved({"t": [0.0, 1], "u": [5.0, 6]}) + string)
    table = read_table(tmp_path / "u.mat")
    assert (table.header, table.numbers(1)) == (("t", "u"), [5, 6])


@pytest.mark.slow
def test_a_table_at_the_limit_is_read(tmp_path):
    (tmp_path / "long.csv").write_text("Title\nday,y\n" + "1,1\n" * MAX_TABLE_ROWS)
    assert len(read_table(tmp_path / "long.csv").rows) == MAX_TABLE_ROWS


def test_a_table_past_the_limit_is_refused(load):
    with pytest.raises(ocp.InputError, match=f"over the limit of {MAX_TABLE_ROWS:,} rows"):
        load("Title\nday,y\n" + "1,1\n" * (MAX_TABLE_ROWS + 1))
