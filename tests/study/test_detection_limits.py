"""Default detection limits, and the rank of a bound among counts."""

from dataclasses import replace

import pytest

from habsmc.advice.latest import latest_results
from habsmc.study.problem import make_problem
from tests.io.input_files import HEADER, load, noted, results

CLEAN = HEADER + "A,2024-01-01,0\nB,2024-01-01,0\nC,2024-01-01,0\n"
KEYS = {"forecast.threshold": 500}


def limits(problem):
    return list(problem.samples["value"][:3])


def test_a_site_counted_only_in_a_bloom_takes_the_lowest_limit(tmp_path):
    study = load(tmp_path, KEYS, samples=CLEAN + "A,2024-01-08,500\nB,2024-01-08,40\nC,2024-01-08,80\n")
    problem = make_problem(study)
    assert limits(problem) == [40, 40, 80]
    frozen = replace(problem.defaults, limits={"A": 9000.0, "B": 30.0})
    assert limits(make_problem(study, frozen=frozen)) == [30, 30, 80]


def test_without_a_count_below_the_threshold_the_limit_is_a_tenth_of_it(tmp_path):
    study = load(tmp_path, KEYS, samples=CLEAN + "A,2024-01-08,7000\n")
    assert limits(make_problem(study)) == [50, 50, 50]
    assert noted(study, "a tenth of the threshold")


@pytest.mark.parametrize(
    ("cells", "highest"),
    [((">100", "900"), (0, 900)), ((">900", "100"), (1, 900)), ((">900", "900"), (1, 900))]
    + [(("<900", "100"), (0, 100))],
)
def test_a_bound_never_outranks_a_higher_count(tmp_path, cells, highest):
    text = HEADER + "".join(f"A,2024-01-01,{cell}\n" for cell in cells)
    latest = latest_results(make_problem(load(tmp_path, samples=text)))
    assert tuple(latest.loc[0, ["censor", "value"]]) == highest
    assert results(load(tmp_path, {"samples.combine": "max"}, samples=text))[0][2:] == highest
