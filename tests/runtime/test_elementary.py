import numpy as np
import pytest
from scipy.special import erfcx

from habsmc.runtime.elementary import exp_of_negative, log_of_finite, mills_ratio

SPREAD = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0, 12, 1001)[1:]])


def test_exp_is_the_librarys():
    x = -SPREAD[SPREAD < 700]
    assert np.allclose([exp_of_negative(each) for each in x], np.exp(x), rtol=1e-12, atol=0)
    assert [exp_of_negative(each) for each in (0.0, -709.0, -1e300, -np.inf)] == [1, 0, 0, 0]


def test_log_is_the_librarys():
    assert np.allclose([log_of_finite(each) for each in SPREAD], np.log(SPREAD), rtol=1e-12, atol=0)
    assert log_of_finite(0.0) == -np.inf


def test_the_mills_ratio_is_the_librarys():
    expected = np.sqrt(np.pi / 2) * erfcx(SPREAD / np.sqrt(2))
    assert np.allclose([mills_ratio(each) for each in SPREAD], expected, rtol=1e-11, atol=0)
    assert mills_ratio(0.0) == pytest.approx(np.sqrt(np.pi / 2), rel=1e-11)
