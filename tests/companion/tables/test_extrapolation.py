import warnings

import pandas as pd
import pytest

from rkf_companion.tables.extrapolation import continued


def following(times, count, *more):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return continued(times, len(times), count, *more)


FORMS = {
    "D": ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%a %d-%b-%y"],
    "B": ["%Y-%m-%d", "%d/%m/%Y"],
    "W": ["%Y-%m-%d", "%G-W%V", "%Y-%j"],
    "MS": ["%Y-%m", "%Y%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y %m", "%d/%m/%Y", "%m/%d/%Y"],
    "ME": ["%Y-%m-%d"],
    "QE": ["%Y-%m-%d"],
    "YS": ["%Y", "%Y-%m-%d"],
    "7h": ["%Y-%m-%dT%H:%M:%SZ", "%Y %m %d %H %M", "%Y%m%d%H", "%m/%d/%Y %I:%M %p", "%Y%m%d %H%M"],
    "50min": ["%H:%M", "%Y-%m-%d %H:%M:%S+01:00", "%H:%M %d.%m.%Y", "%a %b %d %H:%M:%S %Y"],
    "250ms": ["%H:%M:%S.%f", "%Y-%m-%d %H:%M:%S,%f"],
}


@pytest.mark.parametrize(("step", "form"), [(s, form) for s in FORMS for form in FORMS[s]])
@pytest.mark.parametrize("start", ["2023-12-05 13:00", "1998-11-20 23:59:50"])
def test_times_go_on_as_pandas_would(step, form, start):
    whole = pd.date_range(start, periods=66, freq=step).strftime(form).tolist()
    assert following(whole[:30], 36) == whole[30:]


@pytest.mark.parametrize(
    ("past", "future"),
    [
        ("0|0.1|0.2|0.30000000000000004|0.4|0.5|0.6|0.7|0.8", "0.9|1|1.1"),
        ("0.0|0.25|0.5", "0.75|1.0"),
        ("-1,50|-1,00|-0,50", "0,00|0,50"),
        ("1.000e-09|2.000e-09", "3.000e-09"),
        ("1e-07|2e-07", "3e-07"),
        ("1700000000|1700000060", "1700000120"),
        ("200098|200099|200100", "200101"),
        ("007|008", "009|010"),
        ("run 8|run 9", "run 10"),
        ("1958.208|1958.292|1958.375|1958.458", "1958.541|1958.625"),
        ("2019Q2|2019Q3", "2019Q4|2020Q1"),
        ("2019 3|2019 4|2020 1|2020 2|2020 3", "2020 4|2021 1"),
        ("2019 10|2019 11|2019 12|2020 1", "2020 2"),
        ("12/30/2020|12/31/2020|1/1/2021", "1/2/2021"),
        ("Oct|Nov", "Dec|Jan"),
        ("JUNE 2020|JULY 2020", "AUGUST 2020"),
        ("22|23|0|1", "2|3"),
        ("27 Feb|28 Feb|29 Feb", "01 Mar"),
        ("March 1st 2021|March 2nd 2021", "March 3rd 2021|March 4th 2021"),
        ("2021-03-01 12:00|2021-03-01 24:00|2021-03-02 12:00", "2021-03-02 24:00"),
        ("2021-03-01 12:00|2021-03-02", "2021-03-02 12:00"),
        ("2020-01-15|2020-02-14|2020-03-15|2020-04-15", "2020-05-15|2020-06-15"),
        ("1|2|3|", "5"),
    ],
)
def test_awkward_times(past, future):
    assert following(past.split("|"), len(future.split("|"))) == future.split("|")


def test_a_heading_or_an_option_settles_a_doubt():
    assert following(["2019 3", "2019 4"], 1, "year quarter") == ["2020 1"]
    assert following(["2019 3", "2019 4"], 1, "year month") == ["2019 5"]
    dates = ["01/11/2020", "01/12/2020"]
    assert following(dates, 1, "", "dmy") == ["01/01/2021"]
    assert following(dates, 1, "", "mdy") == ["01/13/2020"]
    with pytest.warns(UserWarning, match="--date-order"):
        continued(dates, 2, 1)


def test_what_cannot_go_on_exactly_is_said():
    with pytest.warns(UserWarning, match="usual step, 2"):
        assert continued(["0", "2", "4", "9", "11"], 5, 2) == ["13", "15"]
    with pytest.warns(UserWarning, match="usual step, 7 days"):
        assert continued(["2021-01-01", "2021-01-08", "2021-01-22"], 3, 1) == ["2021-01-29"]
    for times in (["a", "b"], ["2021-01-01"]):
        with pytest.warns(UserWarning, match="only counted"):
            assert continued(times, len(times), 1) == [f"{times[-1]} +1"]
    assert continued(None, 3, 2) == [3, 4]
