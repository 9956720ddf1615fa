"""The observation model's density, CDF and draws describe one distribution."""

import numpy as np
import pytest
from scipy import integrate, stats

from habsmc.model.batch_terms import batch_terms, empty_terms
from habsmc.model.crowding import Crowding
from habsmc.model.observation import ObservationModel, log_density
from habsmc.simulation.sampling_design import make_design, reported
from habsmc.study.calendar import Calendar
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT, Observations

pytestmark = pytest.mark.slow

DRAWS = 40_000


def random_case(seed):
    """A model with each feature on or off by a bit of the seed, a result's mean, and its known variance."""
    rng, (units, outliers, crowded, known, counting) = np.random.default_rng(seed), (seed >> np.arange(5)) & 1
    unit = units * rng.choice([20.0, 333.0])
    model = ObservationModel(
        delta=rng.uniform(0.1, 30),
        tau=rng.uniform(0.5, 12),
        outliers=outliers * rng.uniform(0.02, 0.3),
        outlier_sd=rng.uniform(1.5, 3),
        count_unit=unit,
        counting_unit=counting * unit,
        crowding=Crowding(crowded * rng.uniform(0.3, 4), rng.uniform(4, 7), rng.uniform(4, 6)),
    )
    concentration = np.array([max(unit, 50) * rng.lognormal(0.5, 1)])
    return model, model.mean(concentration).item(), known * rng.uniform(0.1, 1)


def as_levels(model, values, censor, known):
    zeros = np.zeros(len(values))
    observed = Observations(
        zeros, zeros, np.log(values), np.full(len(values), censor), zeros + known, zeros, zeros
    )
    return model.as_levels(observed)


def densities(model, mean, values, censor, known):
    levels, log_slopes = as_levels(model, values, censor, known)
    return np.exp([log_density(model, levels, k, mean) for k in range(len(values))] + log_slopes)


@pytest.mark.parametrize("seed", range(64))
def test_density_cdf_and_draws_agree(seed):
    model, mean, known = random_case(seed)
    unit, rng = model.count_unit, np.random.default_rng(seed)
    limits = max(unit, 50) * np.array([0.01, 0.5, 1, 1.5, 3.003, 12])
    below = model.cdf(np.array(mean), limits, known)
    np.testing.assert_allclose(densities(model, mean, limits, NON_DETECT, known), below, atol=1e-9)
    np.testing.assert_allclose(densities(model, mean, limits, ABOVE, known), 1 - below, atol=1e-9)

    if unit:  # a count's density is its probability, spread over the logs of the levels that give it
        counts = unit * np.arange(1, 40)
        chances = densities(model, mean, counts, COUNTED, known) * np.log1p(unit / counts)
        steps = model.cdf(np.array(mean), counts + unit, known) - model.cdf(np.array(mean), counts, known)
        np.testing.assert_allclose(chances, steps, rtol=3e-4, atol=2e-6)
    else:
        logs = np.linspace(*np.log(limits[[0, -1]]), 1501)
        area = integrate.simpson(densities(model, mean, np.exp(logs), COUNTED, known), x=logs)
        assert area == pytest.approx(below[-1] - below[0], abs=1e-6)

    results, zeros = model.draw(np.full(DRAWS, mean), rng, known), np.zeros(DRAWS, int)
    for limit, chance in zip(limits[1::2], below[1::2], strict=True):
        design = make_design(Calendar(np.datetime64(0, "D"), 1), zeros, zeros, limit)
        missed = np.count_nonzero(reported(design, results, unit)["censor"] == NON_DETECT)
        assert stats.binomtest(missed, DRAWS, chance).pvalue > 1e-5


def terms_at(model, levels, means, spread):
    terms = empty_terms(len(means))
    terms.mean[:], terms.spread[:] = means, spread
    batch_terms(model, levels, 0, len(means), terms)
    return terms.scale + np.log(terms.factor), terms.slope, terms.bend


@pytest.mark.parametrize("seed", range(32))
@pytest.mark.parametrize("censor", [NON_DETECT, COUNTED, ABOVE])
def test_the_vector_form_is_the_same_density_even_far_into_the_tails(seed, censor):
    model, mean, known = random_case(seed)
    levels, _ = as_levels(model, np.array([max(model.count_unit, 50)]), censor, known)
    means = mean + np.array([-300, -30, -3, -0.2, 0, 0.2, 3, 30, 300])
    expected = [log_density(model, levels, 0, each) for each in means]
    # Only a narrow interval can differ: it may be integrated in one form, and taken as a point in the other.
    tolerance = {"abs": 3e-4, "rel": 0.02} if levels.width[0] else {"abs": 1e-9, "rel": 1e-9}
    assert terms_at(model, levels, means, 0.0)[0] == pytest.approx(expected, **tolerance)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("censor", [NON_DETECT, COUNTED, ABOVE])
def test_an_uncertain_mean_is_integrated_out(seed, censor):
    model, mean, known = random_case(seed)
    levels, _ = as_levels(model, np.array([max(model.count_unit, 50)]), censor, known)
    spread, shift = 0.3, np.linspace(-8, 8, 1601)
    weight = stats.norm.pdf(shift, 0, spread**0.5) * np.exp(
        [log_density(model, levels, 0, mean + k) for k in shift]
    )
    log_likelihood, slope, bend = np.ravel(terms_at(model, levels, [mean], spread))
    assert log_likelihood == pytest.approx(np.log(integrate.simpson(weight, x=shift)), abs=1e-3)
    assert spread * slope == pytest.approx(np.average(shift, weights=weight), abs=1e-3)
    assert spread + spread**2 * bend == pytest.approx(np.average(shift**2, weights=weight), abs=1e-3)


def test_every_level_under_one_cell_is_a_non_detect_even_with_a_lower_limit():
    model = ObservationModel(20.0, 1.0, count_unit=20.0)
    assert model.cdf(np.log([20.0]), 10.0) == pytest.approx(0.5)


def test_a_known_error_widens_outliers_too():
    model = ObservationModel(1.0, 4.0, outliers=1.0, outlier_sd=3.0)
    assert model.cdf(np.zeros(1), np.exp(5.0), 16.0) == pytest.approx(stats.norm.cdf(1))
