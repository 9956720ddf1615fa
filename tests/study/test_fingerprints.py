from dataclasses import replace

import numpy as np

from habsmc.engines.registry import network_fingerprint, sites_fingerprint
from habsmc.study.problem import make_problem
from tests.builders import build_study


def test_site_covariates_count_only_where_the_model_uses_them():
    for preset, distinct in (("field", 2), ("base", 1)):
        study = build_study(np.eye(2), [(0, 0, 1.0)], preset=preset)
        depths = ({"depth": np.array(depth)} for depth in ([5.0, 20.0], [20.0, 5.0]))
        problems = [
            make_problem(replace(study, sites=replace(study.sites, covariates=each))) for each in depths
        ]
        assert len({sites_fingerprint(problem) for problem in problems}) == distinct
        assert len({network_fingerprint(problem, 1) for problem in problems}) == distinct


def test_a_fit_freezes_the_limit_of_a_site_that_had_no_count():
    study = build_study(np.eye(2), [(0, 0, 100.0), (0, 1, np.nan, -1), (1, 1, 50_000.0)], threshold=1e6)
    frozen = make_problem(study, "2024-01-01").defaults
    assert list(make_problem(study, frozen=frozen).samples["value"]) == [100, 100, 50_000]
