"""An index of times is checked wherever readings enter, as a file's time column is."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close

import rkf

MODEL = rkf.Model(A=0.8, B=1, C=1, Q=1, R=1)
CURVED = rkf.NonlinearModel(lambda x, u, k: np.sin(x) + u, C=1, Q=1, R=1, x0=[0], n_inputs=1)
Y, U = 3 * np.random.default_rng(0).normal(size=(2, 12))
MONTHS = pd.date_range("2020-09-30", periods=12, freq="ME")
AUTUMN = "2021-10-31 01:00"  # in Berlin, the clocks go back two hours later
INDEXES = {
    "month ends": MONTHS,
    "periods": pd.period_range("2020Q3", periods=12, freq="Q"),
    "durations": pd.to_timedelta(np.arange(12), "ns"),
    "nanoseconds": pd.date_range("2021", periods=12, freq="10ns"),
    "summer time": pd.date_range(AUTUMN, periods=12, freq="20min", tz="Europe/Berlin"),
    "days in a zone": pd.date_range("2021-10-25", periods=12, tz="Europe/Berlin"),
    "dates": pd.Index(MONTHS.date),
    "text": MONTHS.strftime("%Y-%m"),
    "packed": pd.date_range("2021-02-25", periods=12).strftime("%Y%m%d").astype(int),
    "years": pd.RangeIndex(1871, 1883),
    "named": pd.Index(np.arange(12) / 10, name="time (s)"),
}
ENTRANCES = {
    "run": lambda y, u: rkf.KalmanFilter(MODEL).run(y, u).analysis,
    "smooth": lambda y, u: rkf.KalmanFilter(MODEL).smooth(y, u).mean,
    "reduced smoother": lambda y, u: rkf.ReducedModelFilter(MODEL, 1).smooth(y, u).mean,
    "fit": lambda y, u: rkf.fit(MODEL, y, u, Q=None).parameters,
    "extended": lambda y, u: rkf.ExtendedKalmanFilter(CURVED).run(y, u).analysis,
    "ensemble": lambda y, u: rkf.EnsembleFilter(CURVED, 5, seed=1).run(y, u).analysis,
    "adaptive": lambda y, u: rkf.AdaptiveEstimator(MODEL, [[1]], nc=1).run(y, y, u).forecast,
    "simulate": lambda y, u: rkf.simulate(MODEL, 12, u=u, seed=1).y,
}
run = ENTRANCES["run"]


def said(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(*arguments)
    return found, "\n".join(str(w.message) for w in caught if w.filename == __file__)


@pytest.mark.parametrize("name", INDEXES)
def test_each_kind_of_index(name):
    y = pd.Series(Y, INDEXES[name])
    assert said(run, y, 0)[1] == ""
    found, notes = said(run, y.iloc[::-1], 0)
    close(found, run(Y, 0))
    assert re.fullmatch("y runs newest first, and is turned round.*", notes)
    for rows in ([0, 1, 2, 4, 5, 6], [0, 1, 2, 2, 3, 4]):
        found, notes = said(run, y.iloc[rows].to_frame(), 0)
        close(found, run(Y[rows], 0))
        assert re.fullmatch("the times are unevenly spaced at row 3 of y.*", notes)
    with pytest.raises(ValueError, match="row 2 of y goes back in time"):
        run(y.iloc[[0, 2, 1, 3, 4]], 0)


@pytest.mark.parametrize("name", ENTRANCES)
def test_each_entrance_keeps_the_inputs_in_step(name):
    call, y, u = ENTRANCES[name], pd.Series(Y, MONTHS), pd.Series(U, MONTHS)
    for given in (u[::-1], u)[: 1 if name == "simulate" else 2]:
        found, notes = said(call, y[::-1], given)
        close(found, said(call, Y, U)[0])
        assert "turned round" in notes and "differ" not in notes


def test_a_forecast_starts_from_the_newest_reading():
    f, y, u = rkf.KalmanFilter(MODEL), pd.Series(Y, MONTHS)[:9], pd.Series(U, MONTHS)
    found, notes = said(f.forecast, y[::-1], 3, u[::-1])
    close(found.states, f.forecast(Y[:9], 3, U).states)
    assert "differ" not in notes


@pytest.mark.filterwarnings("ignore:.*newest first")
@pytest.mark.parametrize("bare", [U, list(U), pd.Series(U)])
def test_what_has_no_times_is_refused_beside_what_is_turned_round(bare):
    turned = pd.Series(Y, MONTHS)[::-1]
    with pytest.raises(ValueError, match="y runs newest first, and u has no times"):
        run(turned, bare)
    with pytest.raises(ValueError, match="u runs newest first, and y has no times"):
        run(bare, turned)


def test_inputs_with_another_index_are_named():
    y, order = pd.Series(Y, MONTHS), np.random.default_rng(0).permutation(12)
    assert "indexes of y and u differ" in said(run, y, pd.Series(U, MONTHS.shift(1)))[1]
    assert "indexes of y and u differ" in said(run, pd.Series(Y, order), pd.Series(U))[1]
    assert said(run, y, pd.Series(U))[1] == ""


@pytest.mark.parametrize(
    ("index", "note"),
    [
        (pd.bdate_range("2021-03-01", periods=12), "^$"),
        (pd.bdate_range("2021-03-01", periods=13).delete(2), "unevenly"),
        (INDEXES["summer time"].tz_localize(None), "unevenly"),
        (MONTHS.insert(3, pd.NaT).delete(4), "^row 3 of y has no time$"),
        (MONTHS[[0] * 12], "not read as time"),
        (MONTHS[::-1].strftime("%d/%m/%Y"), "not read as time"),
        (pd.MultiIndex.from_product([[2021, 2020], range(6)]), "not read as time"),
        (range(12)[::-1], "not read as time"),  # as sorting a table by a column may leave it
        (np.delete(np.arange(13), 4), "unevenly"),  # as dropna leaves it
        ([*range(6), *range(6)], "^$"),
        (list("abcdefghijkl"), "^$"),
    ],
)
def test_rows_that_are_taken_as_they_stand(index, note):
    found, notes = said(run, pd.Series(Y, index), 0)
    close(found, run(Y, 0))
    assert re.search(note, notes)


@pytest.mark.parametrize("rows", [[0, 1, 3], [0, 1, 3, 4, 6], [6, 4, 3, 1, 0]])
def test_skipped_months_are_noticed_where_they_are_half_of_the_steps(rows):
    assert "unevenly" in said(run, pd.Series(Y, MONTHS).iloc[rows], 0)[1]


def test_an_xarray_is_checked_along_its_first_axis():
    xarray = pytest.importorskip("xarray")
    found, notes = said(run, xarray.DataArray(Y, {"time": MONTHS})[::-1], 0)
    close(found, run(Y, 0))
    assert "turned round" in notes
    assert said(run, xarray.DataArray(Y), 0)[1] == ""
