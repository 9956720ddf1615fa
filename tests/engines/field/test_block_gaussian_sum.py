import numpy as np
import pytest
from scipy import integrate, special, stats

from habsmc.engines.field.block_particles import empty_candidates
from habsmc.engines.field.block_weights import make_weighing, take_in
from habsmc.model.observation import ObservationModel
from habsmc.study.problem import make_problem
from tests.field_cases import CALM, weekly_study

pytestmark = pytest.mark.slow

DELTA, SD = 60.0, 0.5

# In no order, and from far under delta to far over it, so that only some need the Gaussian sum.
ALGAE = np.random.default_rng(0).permutation(DELTA * np.geomspace(1e-9, 1e7, 37))


def weighed(value, censor, variance, algae=ALGAE):
    """The log-likelihood, and each candidate's weight and its mean and variance of suitability."""
    observed = make_problem(weekly_study(1, [(0, 0, value, censor)], **CALM)).observed
    model, count = ObservationModel(DELTA, SD**-2, outliers=0.1, outlier_sd=3.0), len(algae)
    new = empty_candidates(count)
    new.mass[:count], new.weight[:count] = algae, 1 / count
    weighing = make_weighing(model, model.as_levels(observed)[0], count)
    log_likelihood, move, *_ = take_in(weighing, (0, 1), 0.0, 1.0, 0.0, variance, count, new)
    return log_likelihood, new.weight[:count], move + new.offset[:count], new.variance[:count]


def likelihood(value, censor, algae):
    law = stats.norm(np.log(DELTA + algae)[..., None], [SD, 3.0])
    return (law.cdf, law.pdf, law.sf)[censor + 1](np.log(value)) @ [0.9, 0.1]


@pytest.mark.parametrize(("value", "censor"), [(70.0, -1), (65.0, 0), (900.0, 0), (200.0, 1)])
def test_each_candidate_is_near_bayes_rule(value, censor):
    suitability = np.linspace(-9, 9, 1201)
    joint = stats.norm.pdf(suitability) * likelihood(value, censor, ALGAE[:, None] * np.exp(suitability))
    total, first, second = (
        integrate.trapezoid(joint * suitability**power, suitability) for power in range(3)
    )
    log_likelihood, weight, mean, variance = weighed(value, censor, 1.0)
    assert log_likelihood == pytest.approx(np.log(total.mean()), abs=0.002)
    assert weight == pytest.approx(special.softmax(np.log(total)), rel=0.01)
    assert mean == pytest.approx(first / total, abs=0.02)
    assert variance == pytest.approx(second / total - (first / total) ** 2, abs=0.03)


def test_without_suitability_it_is_exact():
    log_likelihood, weight, mean, variance = weighed(
        90.0, 0, 0.0, near := DELTA * np.geomspace(0.01, 100, 20)
    )
    exact = likelihood(90.0, 0, near)
    assert log_likelihood == pytest.approx(np.log(exact.mean()))
    assert weight == pytest.approx(exact / exact.sum())
    assert not mean.any() and not variance.any()
