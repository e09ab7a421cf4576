import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustcv import InputError
from robustcv.clouds.formats import table

POINTS = [[0.5, -1200.25, 2], [1, 5403125.125, 3.5], [-4, 8, 0.125]]
ROWS = "0.5,-1200.25,2\n1,5403125.125,3.5\n-4,8,0.125\n"
SPACED, GERMAN = ROWS.replace(",", " "), ROWS.replace(",", ";").replace(".", ",")


@pytest.fixture(autouse=True, params=["python", "kernel"])
def both_parsers(request, monkeypatch):
    monkeypatch.setattr(table, "_SMALL", 0 if request.param == "kernel" else 1 << 30)


SAVED = {
    "commas": ROWS,
    "commas and spaces": ROWS.replace(",", ", "),
    "spaces": SPACED,
    "tabs and CRLF": ROWS.replace(",", "\t").replace("\n", "\r\n"),
    "doubled CR": "x,y,z\r\r\n" + ROWS.replace("\n", "\r\r\n"),
    "lone CR": "x y z\r" + SPACED.replace("\n", "\r"),
    "bars": ROWS.replace(",", "|"),
    "no last line break": ROWS.rstrip(),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"0,5","-1200,25",2\n1,"5403125,125","3,5"\n-4,8,"0,125"\n',
    "thousands": '0.5,"-1,200.25",2\n1,"5,403,125.125",3.5\n-4,8,0.125\n',
    "german thousands": "0,5;-1.200,25;2\n1;5.403.125,125;3,5\n-4;8;0,125\n",
    "french thousands": "0,5;-1\u202f200,25;2\n1;5\xa0403\xa0125,125;3,5\n-4;8;0,125\n",
    "typeset minus": SPACED.replace("-", "\u2212"),
    "title and units": "Scan 4 of 7, room 12\n\nX [m],Y [m],Z [m]\nm,m,m\n" + ROWS,
    "title of numbers": "Scan 12 2024\n10 20\nx y z\n" + SPACED,
    "long title": "a remark\n" * 1500 + SPACED,
    "padded title": "x" + " " * 200_000 + "y z\n" + SPACED,
    "spreadsheet hint": "sep=;\nx;y;z\n" + GERMAN,
    "cloudcompare": "//X Y Z\n3\n" + SPACED,
    "other order": "z,y,x\n2,-1200.25,0.5\n3.5,5403125.125,1\n0.125,8,-4\n",
    "survey": "Id,Northing,Easting,Height\nA,-1200.25,0.5,2\nB,5403125.125,1,3.5\n7,8,-4,0.125",
    "data frame": ",x,y,z\n0,0.5,-1200.25,2\n1,1,5403125.125,3.5\n2,-4,8,0.125\n",
    "data frame of an array": ",0,1,2\n0,0.5,-1200.25,2\n1,1,5403125.125,3.5\n2,-4,8,0.125\n",
    "R": '"","V1","V2","V3"\n"1",0.5,-1200.25,2\n"2",1,5403125.125,3.5\n"3",-4,8,0.125\n',
    "all cells quoted": '"' + ROWS.replace(",", '","').replace("\n", '"\n"')[:-1],
    "remarks": SPACED.replace("2\n", "2  # corner 4\n"),
    "empty rows": "\n" + ROWS.replace("\n", "\n,,\n\n"),
    "trailing separator": ROWS.replace("\n", ",\n"),
    "comments": "# 1 2 3\n" + SPACED.replace("\n", "\n# 4 5 6\n"),
    "repeated header": "x,y,z\n" + ROWS.replace("\n", "\nx,y,z\n"),
    "whole lines quoted": "".join(f'"{line}"\n' for line in SPACED.splitlines()),
    "cell of two lines": "x,y,z,note\n" + ROWS.replace("\n", ',"a,\nb"\n'),
    "utf-8 mark": ("x,y,z\n" + ROWS).encode("utf-8-sig"),
    "utf-16": ROWS.encode("utf-16"),
    "utf-16 unmarked": ROWS.encode("utf-16-le"),
    "utf-32": ROWS.encode("utf-32"),
    "windows-1252": ("Rechts;Hoch;Höhe\n" + GERMAN).encode("cp1252"),
    "shift-jis": ("点群\n" + ROWS).encode("shift_jis"),
}


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(load, form):
    assert load(SAVED[form], "a.txt").points.tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,234;2,500;3,750\n", "'1,234' on line 1 may mark decimals or thousands"),
        ("1.5;2,5;3\n", "both a decimal point"),
        ("x,y,z\n1,5,2,5,3,5\n", "names 3 columns, but the rows have 6; if its commas"),
        ("a,b,c,d\n1,2,3,4\n", "does not say which columns"),
        ("".join(f"{n} 5.5 6.5 7.5\n" for n in range(1, 6)), "first column counts the rows"),
        ("".join(f"{n * n} 5.5 6.5 7.5\n" for n in range(9)), "first column counts the rows"),
        (("0.5 " * 20 + "\n") * 3, "may be transposed"),
        (str([[0.5, 1, 2]] * 9), "may be transposed"),
        ("x,y,z,r,g,b\n1,2,3,4,5,6\n1,2,3,4,five,6\n", "line 3: 'five' is not a number"),
        ('x,y,z\n1,2,3\n"1,5",,2.5\n', "both a decimal point"),
        (SPACED + "1 2", "cut off"),
        ("1 2\n" + SPACED, "line 1, '1 2', has 2 values"),
        ("1 oops 3\n" + SPACED, "line 1: 'oops' is not a number"),
        (ROWS + "#DIV/0!,2,3\n", "line 4: '#DIV/0!' is not a number"),
        ("(1.5),2,3,4\n(2.5),2,3,4\n", "line 1: '\\(1.5\\)' is not a number"),
        (SPACED + "\0" * 9, "zero bytes"),
        pytest.param("x y z" + " a" * 50_000 + "\n" + "1 " * 50_003, "4,096 columns", id="wide"),
        ("Dear reader,\nhello\n", "no line has three numbers"),
    ],
)
def test_doubt_and_damage_are_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content, "a.txt")


def test_missing_values_are_nan_and_do_not_shift_the_row(load):
    cloud = load("x,y,z,i\n1,2,3,4\n5,,7,8\n#N/A,1,2,\n", "a.csv")
    assert_array_equal(cloud.points, [[1, 2, 3], [5, np.nan, 7], [np.nan, 1, 2]])
    assert_array_equal(cloud.attributes["i"], [4, 8, np.nan])


def test_columns_without_a_header_are_known_by_their_values(load):
    cloud = load("1.5 2 3 12 10 20 30 0 0.6 0.8\n4 5 6 90 40 50 60 -1 0 0\n", "a.xyz")
    assert cloud.colors.tolist() == [[10, 20, 30], [40, 50, 60]]
    assert cloud.normals.tolist() == [[0, 0.6, 0.8], [-1, 0, 0]]
    assert cloud.attributes["intensity"].tolist() == [12, 90]


@pytest.mark.parametrize(("width", "separator"), [(3, ","), (3, " "), (6, ","), (4, "\t")])
def test_numbered_columns_are_a_header_and_not_a_point(load, width, separator):
    values = np.random.default_rng(0).normal(size=(5, width)).tolist()
    lines = [separator.join(map(str, row)) for row in [range(width), *values]]
    assert load("\n".join(lines), "a.csv").points.tolist() == [row[:3] for row in values]


def test_a_first_point_may_be_0_1_2(load):
    points = np.arange(30).reshape(10, 3).tolist()
    assert load("".join(f"{x},{y},{z}\n" for x, y, z in points), "a.csv").points.tolist() == points


def test_codes_may_mix_numbers_and_words(load):
    cloud = load("x,y,z,code\n1,2,3,30\n4,5,6,EP\n7,8,9,31\n", "a.csv")
    assert cloud.attributes["code"].tolist() == ["30", "EP", "31"]


def test_labels_and_long_integers_are_kept(load):
    cloud = load("x,y,z,name,time\n1,2,3,Tür,1700000000123456789\n", "a.csv")
    assert cloud.attributes["name"].tolist() == ["Tür"]
    assert cloud.attributes["time"].tolist() == [1700000000123456789]


def test_pts_has_a_count_for_each_scan(load):
    assert load(f"3\n{SPACED}3\n{SPACED}", "a.pts").points.tolist() == POINTS * 2
    with pytest.raises(InputError, match="cut off: it has 6 of the 7 points"):
        load(f"3\n{SPACED}4\n{SPACED}", "a.pts")
