import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.seasons.pooling import pool, season_estimates
from habsmc.study.distributions import Prior
from tests.io.saved_runs import awkward_fit

EIGHT = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]


def table(estimate, se):
    return pd.DataFrame({"estimate": estimate, "se": se}, dtype=float)


def moments(values, probability):
    mean = np.sum(values * probability)
    return {"mean": mean, "sd": np.sqrt(np.sum((values - mean) ** 2 * probability))}


@pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")
@pytest.mark.parametrize(
    ("estimate", "se", "scale"),
    [
        (*EIGHT, 10.0),
        ([0.3, 0.5, 0.42], [0.02, 0.05, 0.03], 0.1),
        ([1.0, 2.0, 4.0], [0.0, 0.0, 0.5], 1.0),
        ([1.0, 2.0, 9.0], [0.1, 0.1, 0.1], 0.5),
    ],
)
def test_pooling_matches_two_dimensional_quadrature(estimate, se, scale):
    mean = np.mean(estimate) + scale * np.linspace(-12, 12, 801)[:, None]
    spread = scale * (np.arange(500) + 0.5) / 50
    density = stats.halfnorm.pdf(spread, scale=scale)
    for value, error in zip(estimate, se, strict=True):
        density = density * stats.norm.pdf(value, mean, np.hypot(error, spread))
    density /= density.sum()
    found = pool(table(estimate, se), scale)
    assert found.mean == pytest.approx(moments(mean, density), rel=1e-3)
    assert found.spread == pytest.approx(moments(spread, density), rel=1e-3)
    variance = moments(mean, density)["sd"] ** 2 + np.sum(spread**2 * density)
    assert (found.prior.first, found.prior.second) == pytest.approx(
        (found.mean["mean"], variance**0.5), rel=1e-3
    )


@pytest.mark.parametrize("se", [0.0, 0.3])
def test_one_season_leaves_the_spread_at_its_prior(se):
    with pytest.warns(HabsmcWarning) as caught:
        found = pool(table([5.0], [se]), 0.4)
    assert "One season" in str(caught[-1].message)
    assert found.mean == pytest.approx({"mean": 5.0, "sd": np.hypot(se, 0.4)})
    assert found.spread == pytest.approx(
        {"mean": stats.halfnorm.mean(0, 0.4), "sd": stats.halfnorm.std(0, 0.4)}
    )


def test_the_unit_does_not_matter():
    plain, tiny = pool(table(*EIGHT), 10.0), pool(1e-12 * table(*EIGHT), 1e-11)
    assert 1e12 * tiny.spread["sd"] == pytest.approx(plain.spread["sd"])


@pytest.mark.parametrize(
    ("parameter", "family", "top"),
    [("alpha", lambda shape, rate: stats.gamma(shape, scale=1 / rate), np.inf), ("beta", stats.beta, 1.0)],
)
@pytest.mark.parametrize("estimate", [[0.9, 0.99, 1.02], [0.01, 0.2, 0.02]])
def test_the_prior_is_toml_for_the_predictive_within_the_parameters_range(parameter, family, top, estimate):
    found = pool(table(estimate, [0.05] * 3), 0.2, parameter)
    written = tomllib.loads(found.prior_line)[parameter]
    del written["dist"]
    draws = found.next_season_draws[(found.next_season_draws > 0) & (found.next_season_draws < top)]
    assert (family(**written).mean(), family(**written).std()) == pytest.approx(
        (draws.mean(), draws.std()), abs=3e-3
    )


@pytest.mark.parametrize(
    ("estimates", "scale", "parameter", "message"),
    [
        (table([], []), 1.0, None, "no estimate"),
        (table([1, 2], [1, -1]), 1.0, None, "Estimate 2 needs"),
        (table([np.nan, 2], [1, 1]), 1.0, None, "Estimate 1 needs"),
        (table([1, 1, 2], [0, 0, 1]), 1.0, None, "all equal"),
        (table([1, 2], [1, 1]), 0.0, None, "positive number"),
        (table([1, 2], [1, 1]), 1.0, "alfa", "no parameter 'alfa'"),
        (table([-3, -3.1], [0.1, 0.1]), 0.1, "alpha", "outside the parameter's range"),
    ],
)
def test_unusable_input_is_explained(estimates, scale, parameter, message):
    with pytest.raises(InputError, match=message):
        pool(estimates, scale, parameter)


def test_a_spread_scale_that_the_seasons_contradict_is_flagged():
    with pytest.warns(HabsmcWarning, match="Raise it"):
        pool(table([1, 2, 9], [0.1] * 3), 0.1)


def fit_with(prior, log_likelihood):
    """A fit whose draws of alpha are shuffled quantiles of the exact posterior."""
    grid = np.linspace(1e-4, 6, 20_000)
    below = np.cumsum(np.exp([prior.log_density(value) for value in grid] + log_likelihood(grid)))
    draws = np.interp((np.arange(4000) + 0.5) / 4000, below / below[-1], grid)
    draws = {"alpha": np.random.default_rng(0).permutation(draws).reshape(4, -1), "tau": np.ones((4, 1000))}
    details = {"priors": {"alpha": prior.as_table()}}
    return replace(awkward_fit(with_events=False), draws=draws, free=("alpha",), details=details)


@pytest.mark.parametrize("prior", [Prior("gamma", 4, 10), Prior("beta", 9, 1), Prior("half_normal", 0.5)])
def test_a_seasons_estimate_is_its_likelihood_whatever_its_prior(prior):
    fit = fit_with(prior, stats.norm(0.8, 0.1).logpdf)
    assert abs(fit.draws["alpha"].mean() - 0.8) > 0.02
    row = season_estimates({"2024": fit}, "alpha").iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx((0.8, 0.1), abs=0.002)


def test_seasons_that_say_nothing_or_hide_their_prior_are_flagged():
    silent = fit_with(Prior("gamma", 4, 10), np.zeros_like)
    with pytest.warns(HabsmcWarning, match="quiet is left out"):
        assert season_estimates({"quiet": silent}, "alpha").empty
    with pytest.warns(HabsmcWarning, match="prior and all"):
        assert season_estimates({"other": silent.draws}, "alpha")["se"][0] == pytest.approx(0.2, abs=0.002)
    with pytest.raises(InputError, match=r"did not learn 'tau'\. It learned: alpha"):
        season_estimates({"quiet": silent}, "tau")
