import numpy as np
import pytest

from habsmc.engines.field.block_filter import BlockFilter, draw_seeds
from habsmc.engines.field.block_strata import choose, first_strata
from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.system import Setting
from habsmc.study.problem import make_problem
from tests.field_cases import CALM, weekly_study

pytestmark = pytest.mark.slow

WEIGHT = np.array([0.0, 0.6, 0.3, 0.0, 0.09, 0.009, 0.001, 0.0])


@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_weighted_particles_and_their_donors_both_stand_for_the_candidates(skew):
    particles, runs, rng = 128, 4000, np.random.default_rng(0)
    strata, ancestors = first_strata(skew, 1, particles), np.empty(particles, np.int64)
    weighed, donated, kept = np.zeros((3, len(WEIGHT)))
    for rotation in rng.integers(particles, size=runs).tolist():
        choose(strata, 0, WEIGHT, tuple(rng.random(2)), rotation, ancestors)
        own = np.roll(ancestors, -rotation)
        weighed += np.bincount(own, strata.weight[0], len(WEIGHT)) / runs
        donated += np.bincount(own[strata.donor[0]], minlength=len(WEIGHT)) / runs / particles
        kept += np.bincount(own, minlength=len(WEIGHT)) / runs
    assert weighed == pytest.approx(WEIGHT, rel=0.1) and donated == pytest.approx(WEIGHT, rel=0.1)
    assert kept[6] == pytest.approx(particles * 0.001 ** (1 / (1 + skew)), rel=0.1)


def test_strata_give_the_same_likelihood_of_a_rare_bloom_with_less_noise():
    counts = {0: 100.0, 2: 100.0, 4: 3000.0, 6: 9000.0}
    rows = [(week, site, count / 3**site, 0) for week, count in counts.items() for site in range(2)]
    terms = CALM | {"alpha": 0.7, "onset_rate": 0.02, "size": 2000.0, "duration": 3.0, "process_noise": 0.3}
    problem = make_problem(weekly_study(2, rows, **terms | {"tau": 2.0}))
    block, rng = BlockFilter(Setting(scale_model(problem), problem)), np.random.default_rng(0)
    prepared = block.prepare({name: prior.first for name, prior in block.setting.model.priors.items()})

    def estimates(particles, skew, runs):
        start = block.start(prepared.system, particles)
        passes = (block.run(prepared, start, 0, draw_seeds(rng, problem.steps), skew) for _ in range(runs))
        return np.array([each.log_likelihood.sum() for each in passes])

    plain, skewed = estimates(20_000, 0.0, 20), estimates(20_000, 1.0, 20)
    assert abs(plain.mean() - skewed.mean()) < 4 * np.sqrt((plain.var() + skewed.var()) / 20) < 0.2
    assert estimates(128, 1.0, 100).var() < estimates(128, 0.0, 100).var() / 2
