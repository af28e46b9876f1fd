"""Files that can be read in two ways: each is read rightly, or the doubt is named."""

import warnings

import pytest

from rkf.io import read_readings

DATED = "date,y\n2021-03-01,2.5\n2021-03-02,1.5\n2021-03-03,3.5\n"


@pytest.fixture
def read(tmp_path):
    """Gives the readings as one list, and the warnings as one text."""

    def call(text, sensors=1, **options):
        (tmp_path / "y.txt").write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = read_readings(tmp_path / "y.txt", sensors, **options)
        return found.values.ravel().tolist(), "\n".join(str(w.message) for w in caught)

    return call


@pytest.mark.parametrize("lead", ["", "{};", "{}\t", "{} ", "{}|"])
def test_a_point_may_group_thousands_under_any_delimiter(read, lead):
    text = "".join(f"{lead.format(1871 + k)}{y}\n" for k, y in enumerate(["1.120", "1.160", 963]))
    with pytest.raises(ValueError, match="may have a decimal mark.*--decimal"):
        read(text)
    assert read(text, decimal=",") == ([1120, 1160, 963], "")
    assert read(text, decimal=".") == ([1.12, 1.16, 963], "")


@pytest.mark.parametrize(
    ("text", "sensors"),
    [
        ("a\tb\n1.120\t963\n1.160\t870\n", 2),
        ("t,y\n1,1.120\n2,963\n", 1),
        ("t;y\n1;1,120\n2;963", 1),
    ],
)
def test_a_weaker_sign_of_thousands_draws_a_warning(read, text, sensors):
    values, notes = read(text, sensors)
    assert values[:2] == [1.12, 963] and "thousands separator" in notes


@pytest.mark.parametrize(
    "text",
    [
        "t\ty\n1\t1.125\n2\t2\n3\t0.5\n",
        "t\ty\n0.5\t1.125\n1\t2\n",
        "t\ty\n1\t1.125\n2\t2.250\n",
        "t\ty\n1\t1.125\n2\t-200\n",
        "t,y\n1,1.125\n2,2\n",
    ],
)
def test_a_decimal_point_that_is_not_in_doubt(read, text):
    values, notes = read(text, missing=-200)
    assert values[0] == 1.125 and not notes


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (DATED + ",7.5\n", {}),
        (DATED + ",7.5\n,2.5\n", {}),
        (DATED.replace("y\n", "y\n,7.5\n"), {}),
        (DATED.replace(",", ";") + ";7.5\n", {}),
        ("t,y\n1,2.5\n2,1.5\n3,3.5\n,7.5\n,2.5\n", {"columns": ["y"]}),
        ("1871,2.5\n1872,1.5\n1873,3.5\n,7.5\n", {}),
        ("year,month,y\n2021,1,2.5\n2021,2,1.5\n,,4\n", {}),
        ("plot,y\nnorth,2.5\nsouth,1.5\n,4\n", {}),
    ],
)
def test_a_total_is_not_filtered(read, text, options):
    with pytest.raises(ValueError, match="line . .* has readings but no time"):
        read(text, **options)


def test_rows_without_a_time_that_are_steps(read):
    values, notes = read(DATED.replace("2021-03-02", ""))
    assert values == [2.5, 1.5, 3.5] and "line 3 ('1.5') has readings but no time" in notes
    assert read(DATED + ",7.5\n", untimed=True) == ([2.5, 1.5, 3.5, 7.5], "")
    assert read(DATED + ",7.5\n", time_column="none")[0] == [2.5, 1.5, 3.5, 7.5]
    assert read(DATED + ",NaN\n")[1] == ""


@pytest.mark.parametrize("form", ["{}%", "{} %", "{} °C", "${}", "<{}", "{}.5kg", "ERR"])
@pytest.mark.parametrize("header", ["t,humidity\n", ""])
@pytest.mark.parametrize("sensors", [1, None])
def test_the_time_is_not_filtered_in_place_of_readings_that_are_text(read, form, header, sensors):
    text = header + "".join(f"{k},{form.format(y)}\n" for k, y in enumerate([12, 15, 11]))
    with pytest.raises(ValueError, match="looks like the time.*--columns"):
        read(text, sensors)
    assert read(text, sensors, columns=["1"])[0] == [0, 1, 2]


def test_readings_beside_a_text_are_read(read):
    assert read("T,flag\n90.5,ok\n61.5,ok\n50.5,ok\n")[0] == [90.5, 61.5, 50.5]
    assert read("time,y\n10s,1.5\n20s,2.5\n30s,3.5\n")[0] == [1.5, 2.5, 3.5]
    with pytest.raises(ValueError, match="column hour looks like the time"):
        read("hour,flow\n22,12 m3\n23,15 m3\n0,11 m3\n")
    with pytest.raises(ValueError, match="column t looks like the time"):
        read("t,a,b\n0,1.5,12%\n1,0.5,15%\n5,2.5,11%\n", 2)


@pytest.mark.parametrize("header", ["", "level\n", "Temp, °C\n"])
@pytest.mark.parametrize(
    "cells", ["315,2 316,4", "315,2 316,4 317,1", "-3,25 -1,05 4,5", "1.315,2 1.316,4"]
)
def test_one_column_with_decimal_commas_is_not_split(read, header, cells):
    text, cells = header + cells.replace(" ", "\n"), cells.split()
    with pytest.raises(ValueError, match="--decimal , for one column, or --delimiter , for two"):
        read(text)
    whole = [float(cell.replace(".", "").replace(",", ".")) for cell in cells]
    assert read(text, decimal=",")[0] == whole
    assert read(text, delimiter=",")[0] == [float(cell.split(",")[1]) for cell in cells]
    assert "--decimal ," in read(text, None)[1]


def test_two_columns_of_whole_numbers(read):
    assert read("".join(f"{k},{k % 3}\n" for k in range(10))) == ([0, 1, 2] * 3 + [0], "")
    assert read("1871,1120\n1872,963\n1873,1210\n") == ([1120, 963, 1210], "")
    assert read("315,2\n316,4\n", 2) == ([315, 2, 316, 4], "")
    values, notes = read("1,5\n2,7\n3,1\n")
    assert values == [5, 7, 1] and "--decimal ," in notes
