from collections import deque

import numpy as np
import pandas as pd
import pytest
from helpers import close

import rkf

MODEL = rkf.Model(A=np.eye(2), C=np.eye(2), Q=1, R=1)
HIDDEN = np.ma.array([-999, 2], mask=[True, False])


@pytest.mark.parametrize(
    "row", [HIDDEN, list(HIDDEN), (None, 2), [pd.NA, 2], pd.Series([pd.NA, 2], dtype="Int64")]
)
@pytest.mark.parametrize("kind", [list, tuple, deque])
def test_a_row_keeps_its_mask(row, kind):
    f, y = rkf.KalmanFilter(MODEL), kind([np.ma.array([1, 2]), row, [2, 2]])
    stream = f.stream()
    last = [stream.step(reading).analysis for reading in y][-1]
    for found in (f.run(y).analysis[-1], f.smooth(y).mean[-1], last):
        assert found[0] == pytest.approx(11 / 7)


@pytest.mark.parametrize("absent", [None, np.ma.masked])
def test_a_whole_step_may_be_absent(absent):
    f, y = rkf.KalmanFilter(MODEL), [absent, [1, 2], absent, [2, 2]]
    expected = f.run([[np.nan] * 2, [1, 2], [np.nan] * 2, [2, 2]]).analysis
    stream = f.stream()
    close(f.run(y).analysis, expected)
    close([stream.step(reading).analysis for reading in y], expected)
    one = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
    close(one.run([4, absent, 9]).analysis, [[2], [2], [7]])
    changing = rkf.Model(A=1, C=[[[1]], [[1], [1]], [[1]]], Q=1, R=1)
    close(rkf.KalmanFilter(changing).run([[4], absent, [9]]).analysis, [[2], [2], [7]])


def test_a_mask_is_refused_where_nothing_may_be_missing():
    with pytest.raises(ValueError, match="A has NaN"):
        MODEL.replace(A=[HIDDEN, [0, 1]])
    with pytest.raises(ValueError, match="u has NaN"):
        rkf.KalmanFilter(MODEL.replace(B=np.eye(2))).run([[1, 2]], u=[HIDDEN])
