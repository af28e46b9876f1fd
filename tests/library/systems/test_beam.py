import numpy as np
import pytest
from helpers import close

import rkf
from rkf.systems import beam, masses


def test_the_schedule_of_50_and_30_hertz():
    _, times, sensors = beam.sampled((50, 30), 0.1)
    close(np.diff(times) * 1000, [20, 40 / 3, 20 / 3, 20, 20 / 3, 40 / 3, 20])
    assert sensors == [[0, 1], [0], [1], [0], [0], [1], [0], [0, 1]]


@pytest.mark.parametrize("rates", [(50, 30), (7.5, np.pi)])
def test_exact_sampling_keeps_the_stationary_covariance(rates):
    model, times, sensors = beam.sampled(rates, 2.0)
    close(rkf.exact_error(rkf.FixedGainFilter(model), len(times)).forecast[-1], model.P0)
    close(times[[1 in now for now in sensors]], np.arange(int(2 * rates[1]) + 1) / rates[1])


def test_a_rate_must_be_positive():
    with pytest.raises(ValueError, match="a rate is 0"):
        beam.sampled((50, 0))


@pytest.mark.parametrize("ends", ["fixed", "free"])
def test_the_modal_chain_is_the_physical_one(ends):
    T = masses.modes(6, ends)
    close(T @ masses.model(6, ends=ends, modal=True).A @ T.T, masses.model(6, ends=ends).A)
