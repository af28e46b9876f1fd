import numpy as np
import pytest
from helpers import close, random_model, record

import rkf
from rkf.systems import compartments


def sensed(seed, **options):
    model = random_model(seed, n=6, **options)
    return model.replace(A=0.7 * model.A, C=np.eye(2, 6))


@pytest.mark.parametrize("seed", range(3))
def test_full_order_gives_the_kalman_filter(seed):
    model = sensed(seed, inputs=1, correlated=True)
    y, u = record(model, 80, gaps=0.2)
    expected = rkf.KalmanFilter(model).run(y, u)
    for f in (
        rkf.BalancedFilter(model, 6),
        rkf.LocalizedFilter(model, [5, 3, 1, 0, 2, 4]),
        rkf.LocalizedFilter(model, range(6), "open-loop"),
        rkf.LocalizedFilter(model, range(6), "closed-loop"),
        rkf.ResidualBalancedFilter(model, [1, 0], 4),
    ):
        est = f.run(y, u)
        close(est.analysis, expected.analysis, 1e-8)
        assert est.loglik == pytest.approx(expected.loglik)


@pytest.mark.parametrize("seed", range(6))
def test_no_filter_beats_the_kalman_filter(seed):
    model = sensed(seed, correlated=seed % 2)
    best = rkf.exact_error(rkf.KalmanFilter(model), 25)
    for f in (
        rkf.BalancedFilter(model, 2),
        *(rkf.LocalizedFilter(model, range(3), how) for how in (None, "open-loop", "closed-loop")),
        rkf.ResidualBalancedFilter(model, range(2), 1),
        rkf.StaticFilter(model),
        rkf.StaticFilter(model, "closed-loop", local=range(2)),
    ):
        err = rkf.exact_error(f, 25)
        for excess in (err.forecast - best.forecast, err.analysis - best.analysis):
            assert np.linalg.eigvalsh(excess).min() > -1e-10
            assert np.trace(excess[-1]) > 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_a_static_gain_improves_on_the_loop_it_came_from(seed):
    model = sensed(seed, correlated=seed % 2)
    for before, after in (
        (rkf.FixedGainFilter(model), rkf.StaticFilter(model)),
        (rkf.LocalizedFilter(model, [0, 1]), rkf.StaticFilter(model, "closed-loop", local=[0, 1])),
    ):
        P = rkf.exact_error(before).forecast
        close(after.cross, P @ model.C.T)
        assert np.linalg.eigvalsh(P - rkf.exact_error(after).forecast).min() > -1e-10


@pytest.mark.parametrize("complement", [None, "open-loop", "closed-loop"])
def test_local_states_may_be_anywhere_in_any_order(complement):
    model = compartments.model(12, 3)
    order = np.random.default_rng(0).permutation(12)
    shuffled = model.replace(A=model.A[order][:, order], C=model.C[:, order])
    y, _ = record(model, 30, gaps=0.2)
    expected = rkf.LocalizedFilter(model, range(4), complement).run(y).analysis
    local = np.argsort(order)[[2, 0, 3, 1]]
    close(rkf.LocalizedFilter(shuffled, local, complement).run(y).analysis, expected[:, order])


def test_the_localized_filter_takes_an_unstable_and_varying_model():
    model = random_model(0, steps=20)
    model = model.replace(A=lambda k, A=model.A: 1.5 * A[k])
    y, _ = record(model, 20)
    expected = rkf.KalmanFilter(model).run(y).analysis
    close(rkf.LocalizedFilter(model, [3, 2, 1, 0]).run(y).analysis, expected)


def test_a_sensor_outside_local_is_named():
    model = compartments.model()
    with pytest.raises(ValueError, match="sensor 4 .* reads state 4, which is outside local"):
        rkf.LocalizedFilter(model, range(4))
    with pytest.raises(ValueError, match="outside local"):
        rkf.ResidualBalancedFilter(model, range(4), 2)
    moving = model.replace(C=lambda k: np.eye(5, 25, k))
    with pytest.raises(ValueError, match="sensor 4 .*at step 2.* state 6"):
        rkf.LocalizedFilter(moving, range(6)).run(np.zeros((4, 5)))


@pytest.mark.parametrize(
    "local, message",
    [([], "empty"), ([0, 0], "0 twice"), ([25], "holds 25"), ([0.5], "expected integers")],
)
def test_bad_local_sets(local, message):
    with pytest.raises(ValueError, match=f"local .*{message}"):
        rkf.LocalizedFilter(compartments.model(), local)
