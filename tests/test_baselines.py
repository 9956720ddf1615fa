"""The benchmark's baselines must be the same model as habsmc's, or the ratios mean nothing."""

from itertools import product

import numpy as np
import pytest

from habsmc.simulation.classic_experiment import simulate_classic
from habsmc.study.problem import make_problem
from scripts.benchmarks.baseline_sampler import PlainClassic
from tests.builders import build_study
from tests.exact import exact, plain_forward, plain_log_likelihood


@pytest.mark.slow
def test_the_baseline_filters_find_the_exact_likelihood(monkeypatch):
    pytest.importorskip("particles")
    from scripts.benchmarks import baseline_filter

    theta = {"alpha": 1.5, "beta": 0.7, "tau": 2.0, "delta": 0.1, "onset_rate": 0.7}
    rows = [(0, 1, 0.3, -1), (0, 0, 1.0), (1, 0, 3.0), (1, 1, 0.4)]
    problem = make_problem(build_study([[0.3, 0.6], [0, 0.9]], rows, volume=[1, 2], **theta))
    expected, rng = exact(problem).log_likelihood, np.random.default_rng(0)
    for model, dense_up_to in product((baseline_filter.ColumnModel, baseline_filter.RowModel), (0, 50)):
        monkeypatch.setattr(baseline_filter, "DENSE_UP_TO", dense_up_to)
        logs = [
            baseline_filter.baseline_estimate(model(problem, theta.values(), rng), 5000) for _ in range(20)
        ]
        ratios = np.exp(np.array(logs) - expected)
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(20) < 0.06


def test_the_plain_sampler_has_the_same_likelihood_and_climbs_it():
    problem = make_problem(simulate_classic(seed=1).study)
    sampler = PlainClassic(problem, 3, np.random.default_rng(0))
    before = sampler.log_likelihood(sampler.state)
    sampler.sweep()
    state = sampler.state
    events = np.column_stack([state[name] for name in ("site", "onset", "duration", "size")])
    mass = plain_forward(problem.flow, state["alpha"][0], state["beta"][0], events, problem.steps)
    expected = plain_log_likelihood(problem.observed, mass, state["tau"][0], 1e-10)
    assert before < sampler.log_likelihood(state) == pytest.approx(expected)
