"""The parser of dates, held to what pandas wrote."""

import numpy as np
import pandas as pd
import pytest

from rkf_companion.tables import dates
from rkf_companion.tables.extrapolation import continued

FORMS = {
    "37D": [
        *("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%A, %B %d %Y", "%d%b%Y", "%Y %d %b"),
        *("%Y-%j", "%G-W%V-%u", "%GW%V%u", "%Y年%m月%d日"),
    ],
    "4007min": [
        *("%Y%m%d%H%M", "%Y%m%dT%H%M%SZ", "%Y %m %d %H %M", "%Y-%m-%d_%H-%M", "%d/%m/%Y %Hh%M"),
        *("%d.%m.%Y %H.%M.%S", "%m/%d/%Y %I:%M %p", "%Y:%m:%d %H:%M:%S", "%Y:%j:%H:%M:%S"),
        *("%a %b %d %H:%M:%S UTC %Y", "%d/%b/%Y:%H:%M:%S +0000", "%H:%M %d %b %Y"),
    ],
    "250ms": ["%Y-%m-%d %H:%M:%S,%f", "%Y%m%dT%H%M%S.%f", "%d/%m/%Y %H:%M:%S:%f"],
}


def seconds(column):
    return column.days * 86400 + column.clock - column.offset


@pytest.mark.parametrize(("step", "form"), [(s, form) for s in FORMS for form in FORMS[s]])
def test_the_same_times_are_read_for_their_order_and_continued(step, form):
    whole = pd.date_range("1999-12-25", periods=80, freq=step)
    cells = whole.strftime(form).tolist()
    expected = (whole - pd.Timestamp(0)).total_seconds()
    assert any(np.array_equal(seconds(column), expected) for column in dates.parse(cells))
    assert continued(cells[:50], 50, 30) == cells[50:]


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        ("1 March 2021|March 2, 2021|3 Mar 21|4. März 2021", 24),
        ("2021-03-12|13/03/2021|14.3.21", 24),
        ("2021-10-31T02:30+02:00|2021-10-31T02:30+01:00|2021-10-31T00:00-02:30", 1),
        ("2021-03-01 12:00|2021-03-02|2021-03-02 12 PM|2021-03-02 24:00", 12),
        ("٢٠٢١-٠٣-٠١|٢٠٢١-٠٣-٠٢", 24),
        ("2020 365|2020 366|2021 1", 24),
        ("28 Feb|29 Feb|1 Mar", 24),
        ("27 Feb|28 Feb|1 Mar", 24),
    ],
)
def test_a_column_may_change_its_form(cells, hours):
    steps = [set(np.diff(seconds(column))) for column in dates.parse(cells.split("|"))]
    assert {3600 * hours} in steps


@pytest.mark.parametrize(
    "cell", ["2021-02-29", "2021-13-01", "2021-W53-1", "3 marca 2021", "9:01.5"]
)
def test_what_is_no_date_is_not_read(cell):
    assert dates.parse([cell]) == []
