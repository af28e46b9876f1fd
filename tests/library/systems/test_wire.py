import numpy as np
import pytest
from helpers import close

import rkf
from rkf.systems import wire


@pytest.mark.parametrize(
    "left, profile", [("insulated", np.ones(9)), ("cold", np.arange(1, 10) / 10)]
)
def test_the_steady_temperature(left, profile):
    model = wire.model(10, left=left, process_variance=0, initial_variance=0)
    close(rkf.simulate(model, 3000, u=100).x[-1], 100 * profile)


def test_a_sine_decays_at_the_rate_of_the_heat_equation():
    model, shape = wire.model(400, left="cold"), np.sin(np.pi * np.arange(1, 400) / 400)
    close(model.A @ shape, np.exp(-0.4 * (np.pi / 400) ** 2) * shape)


def test_an_unstable_step_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="gamma is 0.51; expected at most 0.5.*grow"):
        wire.model(gamma=0.51)
