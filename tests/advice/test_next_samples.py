import numpy as np
import pytest
from scipy.special import ndtr

from habsmc.advice.next_samples import next_sample_table
from tests.made_forecasts import ORIGIN, made_forecast

MEMBERS = 8000


def advised(blooming, levels=1e5, *, count=10, rows=None, linked=True, **options):
    """`blooming` is [site, member]."""
    members = np.repeat((np.transpose(blooming) * levels)[:, None], 2, axis=1)
    matrix = np.full((len(blooming),) * 2, 0.01) if linked else None
    return next_sample_table(made_forecast(members, rows, matrix, choices={"next_samples": count}, **options))


def test_the_set_does_not_repeat_itself():
    large, small = np.random.default_rng(0).random((2, MEMBERS)) < [[0.5], [0.2]]
    table = advised([large, large, large, small], count=3)
    assert table["site"][0] != "S4" and table["site"][1] == "S4"
    variances = np.array([3 * large.var(), small.var(), 0])
    np.testing.assert_allclose(table["gain"], variances / variances.sum(), atol=0.003)


def test_the_gain_is_what_a_noisy_result_would_remove():
    # One site, whose result tells the two cases apart only by reaching the threshold or ten times that.
    high = np.arange(MEMBERS) % 2
    means, sd = np.log(10 + np.array([500, 2000])), 1.5
    table = advised([500 + 1500 * high], 1.0, noise_sd=sd)
    edges = np.array([-np.inf, *np.log([100, 1000, 10_000]), np.inf])
    low_case, high_case = np.diff(ndtr((edges - means[:, None]) / sd))
    exact = 1 - 2 * np.sum(low_case * high_case / (low_case + high_case))
    assert table["gain"][0] == pytest.approx(exact, abs=3 * 2 * np.sqrt(exact / MEMBERS))


def test_a_site_whose_laboratory_cannot_see_the_bloom_is_not_first():
    bloom = np.arange(MEMBERS) % 2
    table = advised([bloom, bloom], 5000, rows=[(ORIGIN - 5, 0, 1e6, -1), (ORIGIN, 1, 100, -1)])
    assert table["site"].tolist() == ["S2", "S1"]


def test_sites_that_share_no_water_get_no_credit_for_each_other():
    bloom = np.arange(MEMBERS) % 2
    assert advised([bloom, bloom], linked=False)["gain"][0] == pytest.approx(0.5, abs=0.003)
    assert advised([bloom, bloom], linked=True)["gain"][0] == pytest.approx(1.0, abs=0.003)


def test_with_nothing_to_learn_the_longest_unsampled_come_first():
    table = advised(np.zeros((3, 100)), rows=[(ORIGIN, 0, 100, -1), (ORIGIN - 20, 1, 100, -1)])
    assert table["site"].tolist() == ["S3", "S2", "S1"]
    assert not table["gain"].any()
