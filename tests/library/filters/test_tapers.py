import tracemalloc

import numpy as np
import pytest
from helpers import close, random_model, record
from scipy import sparse

import rkf
from rkf.filters import tapers
from rkf.systems import lorenz96


@pytest.mark.parametrize("period", [None, 5, [5, None]])
def test_a_sparse_taper_against_every_distance(period):
    rng = np.random.default_rng(0)
    states = np.vstack([rng.uniform(-9, 9, (40, 2)), [[-1e-17, 5]]])
    sensors = np.vstack([rng.uniform(-9, 9, (20, 2)), states[:2]])
    apart = np.abs(states[:, None] - sensors)
    for axis, length in enumerate(np.broadcast_to(period, 2)):
        if length:
            apart[..., axis] = np.minimum(apart[..., axis] % length, -apart[..., axis] % length)
    expected = rkf.gaspari_cohn(np.linalg.norm(apart, axis=2), 3)
    close(rkf.sparse_taper(states, sensors, 3, period=period).toarray(), expected)


@pytest.mark.parametrize("block", [30, 1 << 16])
def test_each_state_gets_the_kalman_analysis_of_its_own_sensors(block, monkeypatch):
    monkeypatch.setattr(tapers, "BLOCK", block)
    rng = np.random.default_rng(0)
    x, X, CX = rng.standard_normal(9), rng.standard_normal((9, 5)), rng.standard_normal((6, 5))
    e, R = np.append(rng.standard_normal(5), np.nan), rng.uniform(1, 2, 6)
    taper = rng.random((9, 6)) * (rng.random((9, 6)) < 0.6) * (np.arange(9) != 4)[:, None]
    found = tapers.LocalTransforms(taper, 5).analyse(0, x, X, CX, e, R)
    for i, weights in enumerate(taper):
        near = (weights > 0) & ~np.isnan(e)
        cross = CX[near] @ X[i]
        K = np.linalg.solve(CX[near] @ CX[near].T + np.diag(R[near] / weights[near]), cross)
        assert found.x[i] == pytest.approx(x[i] + K @ e[near])
        assert np.square(found.P.columns[i]).sum() == pytest.approx(X[i] @ X[i] - K @ cross)


def test_with_weights_of_one_the_two_analyses_agree():
    model = random_model(0, inputs=1, steps=12).replace(Q=0, R=lambda k: [1 + k, 2])
    y, u = record(model, 12, gaps=0.3)
    local, gain = (
        rkf.EnsembleFilter(model, 6, localization=np.ones((4, 2)), analysis=analysis)
        for analysis in ("local", "gain")
    )
    found, expected = local.run(y, u, covariances=True), gain.run(y, u, covariances=True)
    close(found.analysis, expected.analysis)
    close(found.analysis_cov, expected.analysis_cov)
    with pytest.raises(ValueError, match="analysis='gain'"):
        rkf.exact_error(local, 3)


def test_a_small_taper_gives_the_same_whether_sparse_or_dense():
    model, taper = lorenz96.model(), lorenz96.taper(40, 14)
    y = rkf.simulate(model, 5, seed=0).y
    runs = [rkf.EnsembleFilter(model, 7, localization=t).run(y) for t in (taper, taper.toarray())]
    close(runs[0].analysis, runs[1].analysis)


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
def test_many_sensors_need_no_square_array(linear):
    n = 8000
    tracemalloc.start()
    model, eye = lorenz96.model(n).replace(R=np.linspace(0.1, 0.2, n)), sparse.eye_array(n)
    if linear:
        model = rkf.Model(A=0.9 * eye, C=eye, Q=0.1, R=np.linspace(0.1, 0.2, n), P0=0.1)
    x, y = rkf.simulate(model, 3, seed=0)
    y[1, ::9] = np.nan
    f = rkf.EnsembleFilter(model, 7, localization=lorenz96.taper(n, 2))
    found = f.run(y, covariances="diagonal")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert f.analysis == "local" and peak < 3000 * n
    assert np.std(found.analysis - x) < 0.9 * np.std(found.forecast - x)


def test_bad_arguments_are_named():
    model, ones = random_model(0), np.ones((4, 2))
    curved = lorenz96.model(4).replace(measurement=lambda x, u, k: x[:2] ** 2)
    assert rkf.EnsembleFilter(curved, 5, localization=ones).analysis == "local"
    for bad, taper, analysis, message in [
        (model, ones, "local", "off its diagonal"),
        (model.replace(R=[0, 1]), ones, "local", "a zero variance"),
        (random_model(0, correlated=True), ones, "local", "correlation S"),
        (model, None, "local", "no localization"),
        (model, sparse.csr_array(2 * ones), None, "runs from 2 to 2"),
        (model, ones, "letkf", "analysis is 'letkf'"),
        (curved, ones, "gain", "needs a matrix C"),
    ]:
        with pytest.raises(ValueError, match=message):
            rkf.EnsembleFilter(bad, 5, localization=taper, analysis=analysis)
    with pytest.raises(ValueError, match="sensors has 1 coordinates; expected 2"):
        rkf.sparse_taper(ones, [0], 1)
    with pytest.raises(ValueError, match="period has 2 entries"):
        rkf.sparse_taper([0], [0], 1, period=[1, 2])
