import datetime

import numpy as np
import openpyxl
import pytest

from rkf.io import read_readings
from rkf_companion.tables import cells

NAN = np.nan
VALUES = [[1.5, -20.25], [NAN, 3000.5], [0.125, NAN], [NAN, NAN], [7, 1e-3]]
BODY = ["1.5,-20.25", "NaN,3000.5", "0.125,NaN", "NaN,NaN", "7,1e-3"]
DATED = [f"2020-01-0{k + 1},{row}" for k, row in enumerate(BODY)]
CLEAN = "\n".join(["date,Süd,west", *DATED]) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, sensors=2, **options):
    path = tmp_path / "readings.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_readings(path, sensors, **options)


WITH_DATES = {
    "clean": CLEAN,
    "semicolons": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "padded": CLEAN.replace(",", " , "),
    "declared": "sep=;\r\n" + EUROPEAN,
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": "Buoy 7, winter 2020\n\n" + CLEAN,
    "padded title": "Buoy 7,,\n,,\n" + CLEAN,
    "key and value": "Station,42\n" + CLEAN,
    "units": CLEAN.replace("west\n", "west\n,m,m\n"),
    "comments": "# made by a logger\n" + CLEAN.replace("2020-01-03", "# restart\n2020-01-03"),
    "blank rows": CLEAN.replace("\n2020-01-03", "\n\n,,\n2020-01-03") + "\n,,\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "grouped": CLEAN.replace("3000.5", '"3,000.5"'),
    "grouped, european": EUROPEAN.replace("3000,5", "3.000,5"),
    "typographic minus": CLEAN.replace("-20.25", "−20.25"),
    **{f"missing as {mark!r}": CLEAN.replace("NaN", mark) for mark in ("", "#N/A", "NA", "nan")},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
}


@pytest.mark.parametrize("name", WITH_DATES)
def test_files_as_people_save_them(tmp_path, name):
    found = read(tmp_path, WITH_DATES[name])
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.times == [f"2020-01-0{k}" for k in range(1, 6)]
    assert (found.time_name, found.names) == ("date", ["Süd", "west"])


@pytest.mark.parametrize(
    "lines, first_time",
    [
        (BODY, None),
        (["a,b", *BODY], None),
        (["T,K", *BODY], None),
        (["# a b", *(row.replace(",", " ") for row in BODY)], None),
        (DATED, "2020-01-01"),
        ([f"{1871 + k},{row}" for k, row in enumerate(BODY)], "1871"),
        ([",0,1", *(f"{k},{row}" for k, row in enumerate(BODY))], "0"),
        (["time,1,2", *(f"{k / 2},{row}" for k, row in enumerate(BODY))], "0.0"),
        (["a,b,when", *(f"{row},0{k + 1}/02/2020" for k, row in enumerate(BODY))], "01/02/2020"),
        (
            [f"2020-01-01 0{k}:00 {row.replace(',', ' ')}" for k, row in enumerate(BODY)],
            "2020-01-01 00:00",
        ),
    ],
)
def test_headers_and_time_columns(tmp_path, lines, first_time):
    found = read(tmp_path, "\n".join(lines))
    np.testing.assert_array_equal(found.values, VALUES)
    assert (found.times and found.times[0]) == first_time


@pytest.mark.parametrize(
    "content, expected",
    [
        ("flow\n1,5\n0,25\n3\n", [1.5, 0.25, 3]),
        ("1871,1120\n1872,963\n1873,1210\n", [1120, 963, 1210]),
        ("year,flow\n1871,\n1872,963\n", [NAN, 963]),
        ("date,flow\n2020-01-01,\n2020-01-02,963\n2020-01-03,\n", [NAN, 963, NAN]),
        ('flow\n1\n""\n3\n', [1, NAN, 3]),
        ("NaN\n2\n", [NAN, 2]),
        ("4.5", [4.5]),
    ],
)
def test_one_sensor(tmp_path, content, expected):
    np.testing.assert_array_equal(read(tmp_path, content, 1).values[:, 0], expected)


@pytest.mark.parametrize(
    "content, sensors, message, option, expected",
    [
        (
            "1\n\n3\n4\n",
            1,
            "line 2 is blank.*--blank-rows",
            dict(blank_rows="missing"),
            [1, NAN, 3, 4],
        ),
        ("1\n\n3\n4\n", 1, "--blank-rows", dict(blank_rows="skip"), [1, 3, 4]),
        ("t\ty\n1\t1,120\n2\t963\n", 1, "'1,120' may .*--decimal", dict(decimal="."), [1120, 963]),
        ("t;y\n1;1.120\n2;963\n", 1, "--decimal", dict(decimal=","), [1120, 963]),
        ("a,b\n5.5,1\n2.5,3\n", 1, r"\(a, b\).*1 sensor.*--columns", dict(columns=["b"]), [1, 3]),
        ("year,y\n1,5\n2,6\n", 2, "--time-column", dict(time_column="none"), [1, 2]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(
    tmp_path, content, sensors, message, option, expected
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, sensors)
    np.testing.assert_array_equal(read(tmp_path, content, sensors, **option).values[:, 0], expected)


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("0.125", "0.12x"), "line 4, column 2 has '0.12x'"),
        (CLEAN.replace("1.5,-20.25", "oops,oops"), "line 2, column 2 has 'oops'"),
        ("\n".join(["a,b", "1.5x,2", *BODY]), "line 2, column 1 has '1.5x'"),
        ("\n".join(["a,b", "about 1,2", *BODY]), "line 2, column 1 has 'about 1'"),
        ("\n".join([*BODY, "#DIV/0!,2", *BODY]), "line 6, column 1 has '#DIV/0!'"),
        (CLEAN.replace("0.125", "inf"), "line 4, column 2 has 'inf'"),
        (CLEAN.replace("0.125,NaN", "0.125"), "line 4 has 2 cells"),
        (CLEAN + "Total,8.6,2980\n", "line 7 has 'Total'"),
        ("\n".join([DATED[1], DATED[0], *DATED[2:]]), "line 2 goes back in time"),
        ("", "no row holds numbers"),
        (b"\xd0\xcf\x11\xe0abc", "save it as .xlsx"),
        (b"PK\x03\x04abc", "cannot be read"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_what_may_mislead_draws_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="unevenly spaced at line 6"):
        read(tmp_path, CLEAN.replace("01-05", "01-09"))
    with pytest.warns(UserWarning, match="line 4 has only empty cells"):
        np.testing.assert_array_equal(
            read(tmp_path, "\n".join(BODY).replace("NaN", "")).values, VALUES
        )


def test_a_row_of_dashes_under_the_header_is_units(tmp_path):
    with pytest.warns(UserWarning, match="line 2 is taken for units"):
        np.testing.assert_array_equal(
            read(tmp_path, "\n".join(["a,b", "-,-", *BODY])).values, VALUES
        )


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "readings.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("data")
    for row in ([None, "Buoy 7"], [], [None, "date", "a", "b"]):
        sheet.append(row)
    for k, row in enumerate(VALUES):
        gap = "#N/A" if k % 2 else None
        sheet.append([None, datetime.date(2020, 1, k + 1), *(gap if v != v else v for v in row)])
    book.save(path)
    found = read_readings(path, 2)
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.times[0] == "2020-01-01"

    book.create_sheet("more").append([1, 2])
    sheet["C4"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="row 4: a formula has no stored value"):
        read_readings(path, 2)
    sheet["C4"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="data, more; choose one with --sheet"):
        read_readings(path, 2)
    assert read_readings(path, 2, sheet="more").values.tolist() == [[1, 2]]


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as stream:
        stream.truncate(cells.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="more than 100 MB"):
        read_readings(path)


def test_a_temperature_that_only_falls_is_not_the_time(tmp_path):
    (tmp_path / "y.csv").write_text("n,T\n1,90.5\n2,61.25\n3,50.5\n4,47.5\n")
    assert read_readings(tmp_path / "y.csv", 1).values.ravel().tolist() == [90.5, 61.25, 50.5, 47.5]


@pytest.mark.parametrize("columns", [None, ["level"]])
def test_a_date_headed_by_letters_gives_the_order(tmp_path, columns):
    (tmp_path / "y.csv").write_text("Y,M,D,level\n21,3,2,3.5\n21,3,1,2.5\n21,2,28,1.5\n")
    with pytest.warns(UserWarning, match="newest first"):
        found = read_readings(tmp_path / "y.csv", 1, columns=columns)
    assert found.values.ravel().tolist() == [1.5, 2.5, 3.5]


def test_commas_that_may_be_decimal_marks_under_one_name_are_pointed_out(tmp_path):
    (tmp_path / "y.csv").write_text("level\n1,91\n2,62\n")
    with pytest.warns(UserWarning, match="decimal marks"):
        read_readings(tmp_path / "y.csv", 1)
