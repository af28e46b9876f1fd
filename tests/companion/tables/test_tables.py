"""Tables shaped like those of instruments and agencies. Every one holds the same record."""

import re
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from rkf.io import read_readings

FILES = Path(__file__).parent / "files"
RECORD = [315.2, 316.4, np.nan, 317.1, 316.8, 315.9]
LEVELS = ["315.2", "316.4", "NaN", "317.1", "316.8", "315.9"]


def rows(form, gap="NaN", start=datetime(2020, 12, 31, 21), step=timedelta(hours=1)):
    """Six lines, with y the level, t the time and k the count."""
    levels = [gap if y == "NaN" else y for y in LEVELS]
    return [form.format(y=y, t=start + k * step, k=k + 1) for k, y in enumerate(levels)]


def days(form, gap="NaN", length=1):
    return rows(form, gap, datetime(2020, 12, 29), timedelta(length))


def months(form, gap="NaN"):
    return rows(form, gap, datetime(2020, 10, 1), timedelta(31))


@pytest.fixture
def read(tmp_path):
    """Gives the readings, the warnings as one text, and the summary."""

    def call(lines, sensors=1, **options):
        path, reports = lines, []
        if not isinstance(lines, Path):
            path = tmp_path / "table.txt"
            path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = read_readings(path, sensors, report=reports.append, **options)
        notes = [str(warning.message).removeprefix(f"{path}: ") for warning in caught]
        return found, "\n".join(notes), reports[0].summary

    return call


def check(result, note="^$", expected=RECORD):
    np.testing.assert_array_equal(result[0].values[:, 0], expected)
    assert re.search(note, result[1]), result[1]


@pytest.mark.parametrize(
    "name, options, note, skipped",
    [
        ("fill.csv", {"missing": -99.99}, "^$", "1 line skipped (1)"),
        ("newest-first.txt", {}, "^the rows run newest first.*round$", "2 lines skipped (1-2)"),
        ("preamble.lvm", {}, "^$", "8 lines skipped (1-8)"),
        ("site-lines.csv", {"columns": ["level"]}, "^line 2 .* apart", "3 lines skipped (1-3)"),
        ("logger.dat", {}, "^$", "4 lines skipped (1-4)"),
        ("marks.txt", {}, "^$", "1 line skipped (1)"),
        ("repeated-header.txt", {}, "^$", "2 lines skipped (1, 5)"),
        ("footer.csv", {}, "^$", "3 lines skipped (1, 9-10)"),
    ],
)
def test_the_awkward_files(read, name, options, note, skipped):
    for more in ({}, {"columns": ["level"]}, {"sensors": None}):
        result = read(FILES / name, **options | more)
        check(result, note)
        assert result[0].names == ["level"]
        assert result[2].startswith(f"6 rows, 1 column (level), 1 gap, {skipped}; time from")


NDBC = ["#YY  MM DD hh mm WDIR WSPD level", "#yr  mo dy hr mn degT m/s  m"]
LABVIEW = [
    *("LabVIEW Measurement\t", "Writer_Version\t2", "Reader_Version\t2", "Separator\tTab"),
    *("Date\t2021/03/01", "Time\t10:00:00.125", "***End_of_Header***\t", "\t", "Channels\t1\t"),
    *("Samples\t6\t", "Date\t2021/03/01\t", "Y_Unit_Label\tVolts\t", "X_Dimension\tTime\t"),
    *(
        "X0\t0.0000E+0\t",
        "Delta_X\t1.000000\t",
        "***End_of_Header***\t\t",
        "X_Value\tlevel\tComment",
    ),
]
MET_OFFICE = [
    "Pondside",
    "Location 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl",
    "Estimated data is marked with a * after the value.",
    "Missing data (more than 2 days missing in month) is marked by  ---.",
    "   yyyy  mm   level    tmin      af",
    "              degC    degC    days",
]
TOA5 = ['"TOA5","Pond","CR300","1","Std.1","CPU:a.CR3","5","Hourly"']
LEVEL = {"columns": ["level"]}
PLAIN = ["time,level", *rows("{k},{y}")]

SHAPES = {
    "NDBC": (NDBC + rows("{t:%Y %m %d %H %M} 999 99.0 {y}", "MM"), LEVEL, "^$"),
    "NDBC, two-digit years": (
        ["YY MM DD hh level", *rows("{t:%y %m %d %H} {y}", start=datetime(1999, 12, 31, 21))],
        {},
        "^$",
    ),
    "Mauna Loa, text": (
        ["# Free to all, with thanks, and credit, please"] * 120
        + ["#      decimal  monthly", "#      date     average"]
        + months("{t:%Y} {t.month:3} 2020.{k} {y} -1 -9.99", "-99.99"),
        {"columns": ["4"], "missing": "-99.99"},
        "^$",
    ),
    "Mauna Loa, CSV": (
        ["year,month,decimal date,level", *months("{t:%Y,%m},2020.{k},{y}")],
        {},
        "^$",
    ),
    "USGS": (
        ["# Provisional, and subject to revision"] * 30
        + ["agency_cd\tsite_no\tdatetime\ttz_cd\tlevel\tlevel_cd", "5s\t15s\t20d\t6s\t14n\t10s"]
        + rows("USGS\t01646500\t{t:%Y-%m-%d %H:%M}\tEST\t{y}\tP", "Ice"),
        {"missing": "Ice"},
        "^column 1 holds text, and is not used$",
    ),
    "TOA5, as wide as its first line": (
        TOA5
        + ["TIMESTAMP,RECORD,level,b,c,d,e,f", "TS,RN,m,V,V,V,V,V", ",,Avg,Smp,Smp,Smp,Smp,Smp"]
        + rows('"{t}",{k},{y},1,2,3,4,5', '"NAN"'),
        LEVEL,
        "^$",
    ),
    "LabVIEW": (LABVIEW + rows("{k}.000000\t{y}"), {}, "^$"),
    "LabVIEW, with a comment": (
        LABVIEW + ["0.0\t315.2\tfirst run"] + [f"{k}.0\t{y}" for k, y in enumerate(LEVELS[1:], 1)],
        {},
        "^line 18 ends in a remark, 'first run'",
    ),
    "LabVIEW, in segments": (
        LABVIEW + rows("{k}.0\t{y}")[:3] + LABVIEW[7:] + rows("{k}.0\t{y}")[3:],
        LEVEL,
        "^$",
    ),
    "HOBO": (
        ['"Plot Title: 1042"', '"#","Date Time, GMT-05:00","level","Host Connected","End Of File"']
        + rows("{k},{t:%m/%d/%y %I:%M:%S %p},{y},,", "")[:5]
        + ["6,01/01/21 02:00:00 AM,315.9,,Logged"],
        {},
        "Host Connected is empty",
    ),
    "Met Office": (
        MET_OFFICE
        + months("   {t:%Y} {t.month:3}   {y}    1.5*   3", "---")[:4]
        + months("   {t:%Y} {t.month:3}   {y}*    1.5   3  Provisional")[4:],
        LEVEL,
        "Provisional.*\n.*flagged numbers",
    ),
    "day of the year": (["Year,DOY,HHMM,level", *rows("{t:%Y,%j,%H%M},{y}")], {}, "^$"),
    "spaces and decimal commas": (
        [r.replace(".", ",") for r in days("{t:%d/%m/%Y} {y}")],
        {},
        "^$",
    ),
    "labels with numbers": (["Gain,2.5", "", "plot,level", *rows("P{k},{y}", "")], {}, "^$"),
    "a sensor named like a month": (["dec", *LEVELS], {"columns": ["dec"]}, "^$"),
    "many settings": ([f"Gain {c},{ord(c)}" for c in "abcdefghijklmnopqrst"] + PLAIN, {}, "^$"),
    "a dated title": (["Exported,2021-03-01", "Time zone,UTC", *PLAIN], LEVEL, "^$"),
    "rules": (["time level", "---- -----", *rows("{k} {y}"), "---- -----"], {}, "footnote"),
    "a name over date and hour": (["time level", *rows("{t} {y}")], LEVEL, "^$"),
    "depths as names": (["date,0.5", *days("{t:%F},{y}")], {"columns": ["0.5"]}, "header"),
    "a legend that touches": ([*PLAIN, "Source: survey of 2021"], {}, "^line 8 .* footnote"),
    "a legend with commas": ([*PLAIN, "", "level, in m, above datum", "Edition 2"], {}, "^$"),
    "statistics below": ([*PLAIN, "", "Mean,316.3", "Max,317.1"], {}, "^line 9 .* 1 more"),
    "a table below": ([*PLAIN, "mean,sd", "316.3,0.7"], {}, "^line 9 .* apart"),
    "a wider table above": (["lat,lon,z", "48.5,9.1,120", *PLAIN], {}, "^line 2 .* apart"),
    "one column, twice headed": (["level", *LEVELS[:3], "level", *LEVELS[3:]], {}, "^$"),
    "a page title again": (["Pond", *PLAIN[:4], "", "Pond", PLAIN[0], *PLAIN[4:]], {}, "^$"),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_body_is_found(read, name):
    lines, options, note = SHAPES[name]
    check(read(lines, **options), note)


@pytest.mark.parametrize("lines", [PLAIN, ["a,b", *rows("{y},7.{k}")], ["level", *LEVELS]])
@pytest.mark.parametrize(
    "spoilt", ["ERR", "3x5.2", "oops,oops", "pump,off", "4,1,7", "?!,2", "1.2.3"]
)
@pytest.mark.parametrize("place", range(1, 7))
def test_a_spoilt_row_is_never_lost_in_silence(read, lines, spoilt, place):
    lines = [*lines[:place], spoilt, *lines[place + 1 :]]
    try:
        said = read(lines, columns=["2" if lines[0] == "time,level" else "1"], decimal=".")[1]
    except ValueError as error:
        said = str(error)
    assert re.search(r"line \d", said)


@pytest.mark.parametrize(
    "lines, message",
    [
        ([], "the file is empty"),
        (["", "  "], "the file is empty"),
        (["time,level"], "only a header"),
        (["Buoy 7", "time,x1,x2", ",,"], "only a header"),
        (SHAPES["TOA5, as wide as its first line"][0][:4], "only a header"),
        (NDBC, "only a header"),
        (LABVIEW, "only a header"),
        ([*PLAIN[:2], "pump,off", *PLAIN[2:]], "line 3 has 'pump off' amid"),
        (["level", "315.2", "ERR", *LEVELS], "line 3 has 'ERR' amid.*--missing"),
        ([*PLAIN, "time,flow", *PLAIN[1:]], "line 8 .*--skip-rows"),
        (["a,b,c", *rows("{k},1,2"), *PLAIN, *PLAIN[1:]], "lines 2 to 7 .*--skip-rows 8"),
    ],
)
def test_what_is_not_one_table_is_refused(read, lines, message):
    with pytest.raises(ValueError, match=message):
        read(lines)


TIMES = {
    "ISO": ["when,level", *rows("{t:%Y-%m-%dT%H:%M}Z,{y}")],
    "slashes": ["when,level", *rows("{t:%Y/%m/%d %H:%M},{y}")],
    "day first": ["when;level", *days("{t:%d.%m.%Y};{y}")],
    "month first": ["when,level", *rows("{t.month}/{t.day}/{t:%y %I:%M %p},{y}")],
    "spelled": ["when,level", *days("{t.day} {t:%B %Y},{y}")],
    "spelled, with a weekday": ["when,level", *days('"{t:%A, %b} {t.day}, {t:%Y}",{y}')],
    "Excel's days": ["when,level", *days("{t:%d-%b-%y},{y}")],
    "Excel's months": ["when,level", *months("{t:%b-%y},{y}")],
    "run together": ["when,level", *rows("{t:%d%b%Y:%H:%M:%S},{y}")],
    "months": ["when,level", *months("{t:%Y-%m},{y}")],
    "months, year last": ["when,level", *months("{t:%m/%Y},{y}")],
    "months, spelled": ["when,level", *months("{t:%B %Y},{y}")],
    "months alone": ["when,level", *months("{t:%b},{y}")],
    "German": ["Datum;level", *(r.replace("Dec", "Dez") for r in days("{t:%d. %b %Y};{y}"))],
    "quarters": ["when,level", *(f"{2020 + k // 4}Q{k % 4 + 1},{y}" for k, y in enumerate(LEVELS))],
    "a year and a quarter": [
        "Year,Quarter,level",
        *(f"{2020 + k // 4},{k % 4 + 1},{y}" for k, y in enumerate(LEVELS)),
    ],
    "a clock with a point": ["when,level", *rows("{t:%d.%m.%Y %H.%M},{y}")],
    "a French clock": ["when,level", *rows("{t:%d/%m/%Y %Hh%M},{y}")],
    "Mn for the month": ["Yr Mn Dy level", *days("{t:%Y %m %d} {y}")],
    "weeks": ["when,level", *days("{t:%G-W%V},{y}", length=7)],
    "ordinal days": ["when,level", *days("{t:%Y-%j},{y}")],
    "no year": ["when,level", *days("{t:%d %b},{y}")],
    "packed": ["date,level", *days("{t:%Y%m%d},{y}")],
    "packed, with the hour": ["date,level", *rows("{t:%Y%m%d%H},{y}")],
    "a clock past midnight": ["when,level", *rows("{t:%H:%M},{y}")],
    "hours past midnight": ["hour,level", *rows("{t.hour},{y}")],
    "a date and a clock": ["Date,Time,level", *rows("{t:%d/%m/%Y,%H:%M},{y}")],
    "a clock and a date": ["Time,Date,level", *rows("{t:%H:%M,%d/%m/%Y},{y}")],
    "a date and an hour": ["date,hour,level", *rows("{t:%F},{t.hour},{y}")],
    "a date and a packed clock": ["date,time,level", *rows("{t:%Y%m%d,%H%M},{y}")],
    "a start and an end": ["from,to,level", *days("{t:%d/%m/%Y},{t:%d/%m/%Y},{y}")],
    "year, month, day": ["Year,Month,Day,level", *days("{t:%Y,%m,%d},{y}")],
    "day, month, year": ["Day,Month,Year,level", *days("{t:%d,%m,%Y},{y}")],
    "short names": ["MO,DY,YR,level", *days("{t:%m,%d,%Y},{y}")],
    "a year and a month's name": ["year,month,level", *months("{t:%Y,%b},{y}")],
    "parts and a clock": ["dd,mm,yyyy,time,level", *rows("{t:%d,%m,%Y,%H:%M},{y}")],
    "hours and minutes": ["hh,mm,level", *rows("{t:%H,%M},{y}", step=timedelta(minutes=45))],
    "unnamed parts": ["", *rows("{t:%Y %m %d %H %M} {y}")],
    "unnamed parts, year last": ["", *days("{t:%d %m %Y} {y}")],
    "unnamed words": ["", *days("{t:%d %b %Y} {y}")],
    "unnamed words, month first": ["", *rows("{t:%b %d %Y %I:%M %p} {y}")],
    "unnamed years": ["", *days("{t:%Y} {y}", length=365)],
    "seconds": ["Elapsed time (s),level", *rows("{k}.5,{y}")],
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("chosen", [False, True])
def test_rows_are_put_oldest_first_or_refused(read, name, chosen):
    header, *body = TIMES[name]
    options = {"columns": ["level" if header else str(len(body[0].split()))]} if chosen else {}
    forwards, backwards = (read([header, *lines], **options) for lines in (body, body[::-1]))
    check(forwards)
    check(backwards, "^the rows run newest first, and are turned round[^\n]*$")
    assert backwards[0].times == forwards[0].times and "turned round" in backwards[2]
    with pytest.raises(ValueError, match="in time, to .* sort the rows"):
        read([header, *(body[k] for k in (0, 2, 1, 3, 4, 5))], **options)


def test_an_order_of_day_and_month_that_matters_is_asked_for(read):
    lines = ["date,level", "01/03/2021,1.5", "02/02/2021,2.5", "03/01/2021,3.5"]
    with pytest.raises(ValueError, match="--date-order"):
        read(lines)
    check(read(lines, date_order="mdy"), expected=[1.5, 2.5, 3.5])
    check(read(lines, date_order="dmy"), "turned round", [3.5, 2.5, 1.5])


def test_the_only_order_that_fits_is_said(read):
    lines = ["date,level", "01/11/2021,1.5", "01/12/2021,2.5", "02/01/2021,3.5"]
    assert "read month first" in read(lines)[2]
    with pytest.raises(ValueError, match="line 4 goes back"):
        read(lines, date_order="dmy")


def test_a_count_down_may_be_a_time_or_not(read):
    lines = rows("{k},{y}")[::-1]
    with pytest.raises(ValueError, match="--time-column 1 .*--time-column none"):
        read(lines, columns=["2"])
    check(read(lines, time_column="1"), "turned round")
    check(read(lines, columns=["2"], time_column="none"), expected=RECORD[::-1])


def test_the_parts_of_a_time_can_be_named(read):
    lines = ["rok,miesiac,level", *months("{t:%Y,%m},{y}")[::-1]]
    check(read(lines, time_column="rok,miesiac"), "turned round")


def test_the_end_of_summer_time_is_no_shuffle(read):
    clock = ["01:20", "01:40", "01:00", "01:20", "01:40", "02:00"]
    check(read([f"11/7/2021 {t},{y}" for t, y in zip(clock, LEVELS, strict=True)]), "unevenly")


def test_a_clock_that_passes_midnight_runs_forwards(read):
    check(read(["23:00,1.5", "04:00,2.5"]), expected=[1.5, 2.5])


def test_one_spoilt_date_does_not_hide_the_order(read):
    lines = [line.replace("30/12", "30/13") for line in days("{t:%d/%m/%Y},{y}")[::-1]]
    check(read(lines), "turned round\nline 5 has '30/13/2020'")


def test_dates_that_cannot_be_read_are_not_guessed_at(read):
    lines = ["3 marca 2021,1.5", "2 kwietnia 2021,2.5", "1 maja 2021,3.5"]
    check(read(lines), "order of the rows is not checked", [1.5, 2.5, 3.5])


def test_labels_are_said_not_to_be_times(read):
    assert "order of the rows is not checked" in read(rows("plot {k},{y}"))[2]


@pytest.mark.parametrize("header", ["day,min,max", "year,min,T", "time,hours,K", "date,mm,sec"])
@pytest.mark.parametrize("sensors", [2, None])
def test_a_sensor_may_be_named_like_a_part_of_the_time(read, header, sensors):
    found = read([header, "1,5,9", "2,3,8", "3,4,7"], sensors)[0]
    assert found.values.tolist() == [[5, 9], [3, 8], [4, 7]]


@pytest.mark.parametrize(
    "fill", ["-99.99", "-999", "-9999.0", "999.9", "9999", "99.0", "-32768", "-7999", "9.97e36"]
)
def test_a_customary_fill_value_stops_the_reading(read, fill):
    lines = ["time,level", *rows("{k},{y}", fill)]
    with pytest.raises(ValueError, match=f"line 4, column level .*--missing={fill} .*none"):
        read(lines)
    check(read(lines, missing=fill))
    check(read(lines, missing=float(fill)))
    assert read(lines, missing="none")[0].values[2, 0] == float(fill)


@pytest.mark.parametrize(
    "values",
    [[456, 999, 1370], [1011.2, 999.9, 1012.5], [80, 99.9, 85], [-80, -99.99, 40], [2e30, 5e31]],
)
def test_a_customary_value_among_its_like_is_a_reading(read, values):
    check(read(values), expected=values)


def test_a_second_fill_value_or_a_column_of_them_is_noticed(read):
    with pytest.raises(ValueError, match="--missing=-999 "):
        read(["1.5", "-200", "-999", "2.5"], missing=-200)
    with pytest.raises(ValueError, match="column b has 99.0"):
        read(["a,b", "1.5,99.0", "2.5,99.0"], 2)


@pytest.mark.parametrize("missing", ["-200,ERR,#7", [-200, "ERR", "#7"], ["-200.0, ERR", "#7"]])
def test_several_marks(read, missing):
    result = read(["level", "ERR", "1.5", "-200.00", "#7", "2.5", "ERR"], missing=missing)
    check(result, expected=[np.nan, 1.5, np.nan, np.nan, 2.5, np.nan])


def test_a_fill_value_with_a_decimal_comma(read):
    lines = ["t;y", "1;98,5", "2;-99,99", "3;99"]
    for missing in ("-99,99", "-99.99"):
        check(read(lines, missing=missing), expected=[98.5, np.nan, 99])
    with pytest.raises(ValueError, match="expected numbers or marks"):
        read(lines, missing=[None])


@pytest.mark.parametrize(
    "lines",
    [
        ["10,20", "10.3,19.5", "9.8,20.5", "10.1,19.9"],
        ["a,b", "10,20", "1.3,1.5", "1.8,2.5", "1.1,1.9"],
        ["0.5,1.5", "315,415", "316,417", "314,416", "317,415"],
    ],
)
def test_a_first_row_unlike_the_rest_draws_a_warning(read, lines):
    skip = 1 + (lines[0] == "a,b")
    assert f"--skip-rows {skip}" in read(lines, 2)[1]
    found, notes, _ = read(lines, 2, skip_rows=skip)
    assert len(found.values) == len(lines) - skip and not notes


@pytest.mark.parametrize("mark", ["", "NaN", "MM", "-200"])
def test_a_sensor_without_a_reading_is_named(read, mark):
    result = read(["time,level,wind", *rows("{k},{y}," + mark)], 2, missing=-200)
    check(result, "^column wind has no reading at all$")
