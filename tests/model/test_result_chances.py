"""The compiled distribution function against the plain one."""

import numpy as np
import pytest

from habsmc.model.crowding import Crowding
from habsmc.model.observation import ObservationModel
from habsmc.model.result_chances import chances_below

BY_MEMBER = np.array([[0.0], [0.5], [3.0]])


@pytest.mark.parametrize(
    "model",
    [
        ObservationModel(1e-10, 4.0),
        ObservationModel(0.0, 2.0, 0.05, 3.0, crowding=Crowding(0.7, 6.0, 4.0)),
        ObservationModel(
            5 + BY_MEMBER, 1 + BY_MEMBER, 0.02, 2.5, 20.0, 20 * BY_MEMBER, Crowding(BY_MEMBER, 7.0, 4.0)
        ),
    ],
)
@pytest.mark.parametrize("value", [150.0, np.geomspace(1, 1e6, 41)])
def test_it_equals_the_observation_models_own(model, value):
    concentration = np.tile([0, 1e30, *np.geomspace(1e-3, 1e8, 39)], (3, 1)).astype(np.float32)
    expected = model.cdf(model.mean(concentration.astype(float)), value)
    assert chances_below(model, concentration, value) == pytest.approx(expected, abs=1e-9)
