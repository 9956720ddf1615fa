from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.sparse.csgraph import connected_components

from habsmc.engines.simulating import simulate
from habsmc.model.events import DURATION, ONSET, SITE
from habsmc.runtime.errors import InputError
from habsmc.simulation.classic_experiment import simulate_classic
from habsmc.simulation.fjords import fjord_study
from habsmc.study.problem import make_problem
from habsmc.study.samples import COUNTED, NON_DETECT
from tests.builders import START, build_study
from tests.exact import plain_forward

MATRIX = [[0.6, 0.3], [0.1, 0.8]]
UNLIKELY = 0.001


def test_onsets_are_poisson_and_follow_the_weights():
    events = simulate(build_study(MATRIX, weights=[1, 3], onset_rate=0.8, alpha=0.1), steps=5000).events
    per_step = np.bincount(np.minimum(np.bincount(events[:, ONSET].astype(int), minlength=5000), 4))
    expected = np.append(stats.poisson.pmf(range(4), 0.8), stats.poisson.sf(3, 0.8))
    assert stats.chisquare(per_step, 5000 * expected).pvalue > UNLIKELY
    assert stats.binomtest(int(events[:, SITE].sum()), len(events), 0.75).pvalue > UNLIKELY


@pytest.mark.slow
def test_parameters_come_from_the_priors_unless_given():
    study = build_study(MATRIX, [(0, 0, 1.0)])
    runs = [simulate(study, seed=seed, parameters={"beta": 0.25}) for seed in range(100)]
    assert stats.kstest([run.parameters["alpha"] for run in runs], stats.gamma(2).cdf).pvalue > UNLIKELY
    assert {run.parameters["beta"] for run in runs} == {0.25}
    assert runs[0].study.model == study.model
    pd.testing.assert_frame_equal(
        simulate(study, parameters={"beta": 0.25}).study.samples, runs[0].study.samples
    )


def test_results_scatter_about_the_truth_with_their_known_error():
    rows = [(step, site, 1.0) for step in range(1000) for site in range(2)]
    study = build_study(MATRIX, rows, volume=[1, 5], alpha=0.4, beta=0.8, tau=4, delta=0.1, onset_rate=0.3)
    run = simulate(replace(study, samples=study.samples.assign(error=study.samples["site"] * 1.2)))
    problem = make_problem(run.study)
    assert run.concentration == pytest.approx(
        plain_forward(problem.flow, 0.4, 0.8, run.events, 1000) / [1, 5]
    )
    observed = problem.observed
    gap = observed.log_value - np.log(0.1 + run.concentration[observed.step, observed.site])
    assert stats.kstest(gap / np.where(observed.site, 1.3, 0.5), "norm").pvalue > UNLIKELY


def test_the_studys_own_dates_and_limits_are_kept():
    rows = [(0, 0, 9.0), (1, 0, 2.0, -1), (2, 0, 9.0), (3, 0, 5.0, -1), (4, 0, 9.0), (4, 1, 9.0), (9, 1, 9.0)]
    study = build_study(MATRIX, rows, alpha=0, beta=0, tau=1e6)
    run = simulate(study, steps=6, events=np.array([[0, 2, 0, 3.0]]))
    assert run.concentration.shape == (6, 2)
    assert run.study.samples["date"].tolist() == study.samples["date"][:6].tolist()
    assert run.study.samples["value"].tolist() == pytest.approx([2, 2, 3, 5, 5, 2], rel=0.01)
    assert run.study.samples["censor"].tolist() == [NON_DETECT] * 2 + [COUNTED] + [NON_DETECT] * 3


def test_the_default_design_is_weekly_and_stated():
    study = simulate(build_study(np.eye(120), threshold=500), steps=28).study
    assert study.samples.groupby("site")["date"].diff().dropna().dt.days.tolist() == [7] * 60
    assert "20 of its 120 sites" in study.notes[0] and "limit of 50" in study.notes[0]
    assert study.samples["value"].min() == 50


def test_a_field_study_goes_to_the_field_simulator():
    rows = [(7 * step, site, 10.0 + step) for step in range(20) for site in range(2)]
    run = simulate(replace(build_study(MATRIX, rows, preset="field"), step_days=7), parameters={"tau": 3})
    assert run.parameters["tau"] == 3 and run.parameters["process_noise"] > 0
    assert run.concentration.shape == (20, 2) and len(run.study.samples) == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give --steps"),
        ({"steps": 0}, "1 or more"),
        ({"steps": 10**9}, "over the limit"),
        ({"steps": 5, "events": [[0, 5, 1, 1]]}, "Event 1 .* to 2024-01-05"),
        ({"steps": 5, "events": [[0, 1, 1, 1], [2, 1, 1, 1]]}, "Event 2"),
        ({"steps": 5, "events": [0, 1, 1, 1]}, "shape"),
        ({"steps": 5, "parameters": {"alfa": 1}}, "no parameter 'alfa'"),
        ({"steps": 5, "parameters": {"tau": 0}}, "true value of tau"),
        ({"steps": 5, "parameters": {"beta": 1.5}}, "true value of beta"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(build_study(MATRIX), **options)


@pytest.mark.slow
def test_the_classic_experiment():
    runs = [simulate_classic(seed=seed) for seed in range(100)]
    assert {len(run.events) for run in runs} == set(range(1, 11))
    assert stats.kstest([run.parameters["beta"] for run in runs], stats.beta(4, 3).cdf).pvalue > UNLIKELY
    durations = np.concatenate([run.events[:, DURATION] for run in runs])
    assert durations.min() == 1 and stats.ttest_1samp(durations, 3).pvalue > UNLIKELY

    whole, hidden = runs[1], simulate_classic(seed=1, hide_sources=True)
    samples = whole.study.samples
    steps = (samples["date"] - START).dt.days
    assert stats.binomtest(len(samples), 1000).pvalue > UNLIKELY
    assert np.array_equal(samples["value"], whole.full_grid[steps, samples["site"]])
    elsewhere = samples[~samples["site"].isin(whole.events[:, SITE])].reset_index(drop=True)
    pd.testing.assert_frame_equal(hidden.study.samples, elsewhere)


@pytest.mark.parametrize("count", [2, 3, 9, 386])
def test_fjords_are_one_body_of_water_cut_into_sites(count):
    study = fjord_study(count)
    (matrix,), shapes = study.transport.matrices, np.array(study.sites.shapes)
    assert len(set(study.sites.names)) == count and study.sites.volume.min() > 0
    assert matrix.data.min() > 0 and matrix.sum(axis=1).max() < 1 + 1e-12 and matrix.nnz < 20 * count
    assert connected_components(matrix, connection="strong")[0] == 1
    assert shapely.is_valid(shapes).all()
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum(), rel=0.01)
    assert shapely.union_all(shapely.buffer(shapes, 1e-4)).geom_type == "Polygon"
    for zone in set(study.sites.zones):
        inside = np.flatnonzero(np.array(study.sites.zones) == zone)
        assert connected_components(matrix[inside][:, inside])[0] == 1
