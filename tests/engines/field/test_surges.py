"""Surges in the field model, against quadrature and sums over every case."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

from habsmc.engines.field.block_filter import BlockFilter, draw_seeds
from habsmc.model.surges import (
    LONE_SHARE,
    REACHES,
    Surges,
    chances_given_others,
    draw_surges,
    outbreak_chances,
)
from habsmc.study.problem import make_problem
from tests.field_cases import CALM, setting_of, weekly_study

WEEKLY_CHANCE = 0.02
TERMS = CALM | {"size": 100.0, "patchiness": 0.8, "patchiness_days": 7.0, "outliers": 0.03, "outlier_sd": 2.5}
TERMS |= {"surge_rate": WEEKLY_CHANCE * 365.25 / 7}
LOG_SIZE = stats.truncexpon(4.5, np.log(100) + 1, 4)


def density(value, censor, added):
    """Return the likelihood of one result, where a surge has added this much to the background."""
    laws = stats.norm(np.log(100 + added), np.hypot(0.8, [0.5, 2.5]))
    return [0.97, 0.03] @ (laws.cdf, laws.pdf, laws.sf)[censor + 1](np.log(value))


def with_a_surge(value, censor):
    return integrate.quad(
        lambda size: LOG_SIZE.pdf(size) * density(value, censor, np.exp(size)), *LOG_SIZE.support()
    )[0]


def runs(rows, sites, count, run):
    setting, values = setting_of(make_problem(weekly_study(sites, rows, **TERMS)))
    block, rng = BlockFilter(setting), np.random.default_rng(0)
    prepared = block.prepare(values)
    return [
        run(block, prepared, block.start(prepared.system, 32), 0, draw_seeds(rng, 1)) for _ in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "censor"), [(20.0, -1), (150.0, 0), (5e3, 0), (5e5, 0), (1e9, 0), (2e4, 1)]
)
def test_the_likelihood_of_any_result_matches_quadrature(value, censor):
    found = np.exp(
        [each.log_likelihood[0] for each in runs([(0, 0, value, censor)], 1, 200, BlockFilter.run)]
    )
    expected = (1 - WEEKLY_CHANCE) * density(value, censor, 0.0) + WEEKLY_CHANCE * with_a_surge(value, censor)
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / 200**0.5 + 1e-6 * expected)
    assert found.std() < 0.4 * expected


def exact_chances(evidence):
    """Return each site's chance of a surge given all results, by a sum over outbreaks and struck sites."""
    outbreaks = outbreak_chances(WEEKLY_CHANCE)
    struck = np.array(list(product([0, 1], repeat=len(evidence))))
    weight = 0.0
    for prior, reach in zip([1 - outbreaks.sum(), *outbreaks], [0, *REACHES], strict=True):
        chance = 1 - (1 - reach) * (1 - LONE_SHARE * WEEKLY_CHANCE)
        weight += prior * np.where(struck, chance * evidence, 1 - chance).prod(axis=1)
    return weight @ struck / weight.sum()


def test_the_chance_given_the_other_sites_leads_to_the_exact_posterior():
    evidence = np.array([0.01, 3.0, 40.0, 900.0])
    before = chances_given_others(np.full(4, WEEKLY_CHANCE), evidence)
    assert before * evidence / (1 + before * (evidence - 1)) == pytest.approx(exact_chances(evidence))


@pytest.mark.slow
def test_high_counts_at_several_sites_bear_each_other_out():
    values = [1500.0, 2500.0, 3000.0, 100.0]
    rows = [(0, site, value) for site, value in enumerate(values)]
    expected = exact_chances(np.array([with_a_surge(value, 0) / density(value, 0, 0.0) for value in values]))
    alone, together = (
        np.array([each.surges.share for each in runs(rows, 4, 100, run)])
        for run in (BlockFilter.run, BlockFilter.run_with_outbreaks)
    )
    assert np.all(np.abs(together.mean(axis=0) - expected) < 4 * together.std(axis=0) / 10 + 0.005)
    assert alone.mean(axis=0)[0] < 0.5 * expected[0]


def test_simulated_surges_have_their_rate_their_sizes_and_their_outbreaks():
    members, surges = 400_000, Surges(WEEKLY_CHANCE / 7, np.log(100) + 1, 4.0)
    member, site, added = draw_surges(surges, 7, members, 2, np.random.default_rng(0))
    assert np.bincount(site) / members == pytest.approx(
        WEEKLY_CHANCE, rel=4 / (members * WEEKLY_CHANCE) ** 0.5
    )
    assert stats.kstest(np.log(added), LOG_SIZE.cdf).pvalue > 0.001
    both = len(np.intersect1d(member[site == 0], member[site == 1]))
    expected = members * outbreak_chances(WEEKLY_CHANCE) @ REACHES**2
    assert both == pytest.approx(expected, abs=4 * expected**0.5 + members * WEEKLY_CHANCE**2 / 2)
