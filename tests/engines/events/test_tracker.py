import numpy as np
import pytest

from habsmc.engines.events.projection import continue_events
from habsmc.engines.fitting import fit_problem
from habsmc.engines.registry import online_filter
from habsmc.engines.retracing import RetraceRequest
from habsmc.forecasting.tracking import catch_up
from habsmc.model.events import DURATION
from habsmc.model.priors import base_prior
from habsmc.runtime.executors import SERIAL
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.exact import exact, scipy_prior

pytestmark = pytest.mark.slow

MATRIX = [[0.5, 0.4], [0.1, 0.7]]
MODEL = {"beta": 0.7, "tau": 3.0, "delta": 0.1, "onset_rate": 0.3, "size": 1.0}
LINE = 0.8 * np.eye(5) + 0.1 * np.eye(5, k=1) + 0.1 * np.eye(5, k=-1)


def predict(problem, horizon=0, seed=0, fit=None):
    engine = online_filter(problem, fit, seed, SERIAL)
    return engine.predict(problem, catch_up(engine, problem, fit, seed)[0].checkpoints[-1], horizon)


def assert_agrees(estimates, expected):
    """`estimates` come from independent runs, whose scatter gives the Monte Carlo error."""
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(np.abs(np.mean(estimates, axis=0) - expected) < 4 * error)
    assert np.all(error < 0.03 * np.asarray(expected))


def test_nowcast_forecast_and_parameters_are_the_exact_ones():
    study = build_study(MATRIX, [(0, 0, 1.2), (1, 0, 4.0), (1, 1, 0.3, -1)], volume=[1, 2], **MODEL)
    reference = exact(make_problem(study, "2024-01-03"))
    ensembles = [predict(make_problem(study), 1, seed) for seed in range(24)]
    assert_agrees([each.concentration.mean(axis=0) for each in ensembles], reference.concentration[1:])
    assert_agrees(
        [each.diagnostics["parameters"]["alpha"]["mean"] for each in ensembles], reference.mean["alpha"]
    )


def test_a_result_corrected_after_the_fit_gives_the_corrected_posterior():
    wrong = make_problem(build_study(MATRIX, [(0, 0, 1.2), (1, 0, 0.5), (1, 1, 3.0)], **MODEL))
    right = make_problem(build_study(MATRIX, [(0, 0, 1.2), (1, 0, 4.0)], **MODEL))
    # The runs share one fit, so their scatter leaves out its error. It is long, to make that error small.
    fit, reference = fit_problem(wrong, "rjmcmc", seed=0, executor=SERIAL, draws=6400), exact(right)
    ensembles = [predict(right, 0, seed, fit) for seed in range(48)]
    assert_agrees([each.concentration[:, 0].mean(axis=0) for each in ensembles], reference.concentration[-1])
    alpha = np.array([each.diagnostics["parameters"]["alpha"]["mean"] for each in ensembles])
    error_if_independent = reference.sd["alpha"] / np.sqrt(ensembles[0].diagnostics["particles"])
    assert np.sqrt(np.mean((alpha - reference.mean["alpha"]) ** 2)) < 1.5 * error_if_independent


def test_a_late_sighting_is_traced_to_an_unsampled_source_after_the_window_has_moved():
    rows = [(step, site, 0.01, -1) for step in range(0, 60, 3) for site in (0, 4)]
    rows += [(60, 0, 0.01, -1), (60, 4, 3.0), (63, 4, 9.0), (63, 0, 0.02)]
    study = build_study(LINE, rows, alpha=1.0, beta=0.95, tau=10, delta=1e-3, size=Prior("gamma", 1, 0.2))
    ensemble = predict(make_problem(study))
    assert 3 < np.median(ensemble.concentration[:, 0, 4]) < 20
    assert np.mean(ensemble.source_site[:, 4] >= 3) > 0.8
    assert np.mean(ensemble.source_step[:, 4] > 54) > 0.9
    assert ensemble.diagnostics["warnings"] == []


def test_a_result_that_the_model_cannot_explain_is_named():
    study = build_study(MATRIX, [(0, 0, 0.1), (1, 1, 1e9)], alpha=0.5, **MODEL)
    assert "S2 on 2024-01-02" in predict(make_problem(study)).diagnostics["warnings"][0]


def test_without_samples_the_forecast_is_the_prior():
    problem = make_problem(build_study(MATRIX, alpha=0.5, **MODEL), "2024-01-03")
    means = [predict(problem, 0, seed).concentration[:, 0].mean(axis=0) for seed in range(16)]
    assert_agrees(means, exact(problem).concentration[-1])


def test_runaway_growth_stays_finite():
    study = build_study(MATRIX, [(0, 0, 1.0)], **MODEL | {"alpha": 1e6, "duration": 300})
    ensemble = predict(make_problem(study, "2024-04-10"), 60)
    assert np.isfinite(ensemble.concentration).all() and ensemble.concentration.max() > 1e20


def test_a_bloom_that_still_grows_gets_its_duration_from_the_conditional_prior():
    problem, count = make_problem(build_study(MATRIX, [(0, 0, 1.0)])), 20_000
    events = np.tile([[0.0, 2, 9, 1.0], [1.0, 0, 1, 1.0]], (count, 1, 1))
    continued = continue_events(problem, np.zeros((count, 5)), events, 6, 9, np.random.default_rng(0))
    law = scipy_prior(base_prior(problem.model, "duration"))
    share = law.pmf(3) / law.sf(2)
    assert continued[:, 0, DURATION].min() == 3 and (continued[:, 1, DURATION] == 1).all()
    assert np.mean(continued[:, 0, DURATION] == 3) == pytest.approx(share, abs=4 * np.sqrt(0.25 / count))


def test_the_history_is_the_exact_one_even_if_the_particles_have_collapsed():
    study = build_study(MATRIX, [(0, 1, 0.3, -1), (2, 0, 4.0), (2, 1, 1.5)], volume=[1, 2], **MODEL)
    problem, means = make_problem(study), []
    for seed in range(8):
        tracker = online_filter(problem, None, seed, SERIAL)
        state = catch_up(tracker, problem, None, seed)[0].checkpoints[-1]
        state |= {name: state[name][[0] * len(state[name])] for name in ("theta", "events")}
        means.append(tracker.retrace(problem, [state], RetraceRequest(0, 1536)).draw(0, 3).mean(axis=0))
    reference = exact(problem).concentration
    assert np.abs(np.mean(means, axis=0) - reference).max() < 4 * np.std(means, axis=0, ddof=1).max() / 8**0.5
    assert np.mean(means, axis=0) == pytest.approx(reference, rel=0.1, abs=0.01)
