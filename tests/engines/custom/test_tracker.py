"""Updates, forecasts, histories and backtests on a user's model."""

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc.engines.interface import untrusted_sites
from habsmc.engines.registry import online_filter
from habsmc.forecasting.tracking import catch_up
from habsmc.io.saved.state_file import load_state
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from tests.custom_cases import LOPSIDED, kalman, linear_model, linear_rows, linear_step, study_of

CHAIN = 0.7 * np.eye(8) + 0.3 * np.eye(8, k=1)
pytestmark = pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")


def ensemble_of(study, until=None, horizon=1, seed=0):
    problem = make_problem(study, until)
    tracker = online_filter(problem, None, seed, SERIAL)
    return tracker.predict(problem, catch_up(tracker, problem, None, seed)[0].checkpoints[-1], horizon)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [LOPSIDED, np.eye(8)], ids=["bootstrap", "block"])
def test_filtered_means_and_spreads_are_the_kalman_filters(matrix):
    study = study_of(linear_rows(matrix, 12), matrix, linear_model())
    reference = kalman(study)
    for step in (3, 7, 11):
        runs = [ensemble_of(study, f"2024-01-{step + 1:02}", seed=seed) for seed in range(16)]
        scores = (np.log([run.concentration[:, 0] for run in runs]) - reference.mean[step]) / reference.sd[
            step
        ]
        error = scores.mean(axis=1).std(axis=0, ddof=1) / 4
        assert (error < 0.03).all() and (np.abs(scores.mean(axis=(0, 1))) < 4 * error).all()
        assert scores.std(axis=(0, 1)) == pytest.approx(1, abs=0.05)


def test_in_the_block_filter_a_result_informs_a_linked_site_without_one():
    study = study_of([(0, 3, 60.0)], CHAIN, linear_model())
    change = kalman(study).mean[0] - kalman(study, tau=1e-9).mean[0]
    found = np.log(ensemble_of(study).concentration[:, 0]).mean(axis=0) - kalman(study, tau=1e-9).mean[0]
    assert change[[2, 4]].min() > 0.3
    assert found == pytest.approx(change, abs=0.12)


@pytest.mark.parametrize("matrix", [LOPSIDED, np.eye(8)], ids=["bootstrap", "block"])
def test_the_history_is_the_kalman_smoothers(matrix):
    study = study_of(linear_rows(matrix, 14), matrix, linear_model())
    medians = np.log(habsmc.history(study).table["q50"].to_numpy()).reshape(14, -1)
    reference = kalman(study)
    assert np.sqrt(np.mean((medians - reference.smoothed_mean) ** 2)) < 0.04
    assert np.sqrt(np.mean((medians - reference.mean) ** 2)) > 0.08


def with_memory(theta, state, rng, now):
    """This overwrites what it is given, and has hidden state with a third axis."""
    x, memory = state
    memory[..., 1], memory[..., 0] = memory[..., 0], x
    x[:] = linear_step(theta, memory.mean(axis=2), rng, now)
    return x, memory


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [LOPSIDED, CHAIN], ids=["bootstrap", "block"])
def test_resumed_late_and_unbroken_runs_are_identical_on_any_threads(matrix, tmp_path, monkeypatch):
    monkeypatch.setattr("habsmc.engines.custom.tracker.FEWEST_CELLS_FOR_THREADS", 0)
    model = linear_model(
        lambda theta, rng, shape: (np.full(shape, 8.0), np.full((*shape, 2), 8.0)),
        with_memory,
        inflow={"dist": "normal", "mean": 0.5, "sd": 0.3},
    )
    rows = linear_rows(matrix, 10, share=0.3)
    study, lacking = study_of(rows, matrix, model), study_of(rows[:4] + rows[5:], matrix, model)
    fit = habsmc.fit(study, until="2024-01-03", chains=2, draws=12, particles=32)
    results = []
    for threads, earlier in (
        (1, []),
        (2, [(study, "2024-01-04"), (study, "2024-01-07")]),
        (3, [(lacking, None)]),
    ):
        folder = tmp_path / str(threads)
        for each, until in earlier:
            habsmc.Tracker(folder, fit=fit, threads=threads).update(each, until=until)
        table = habsmc.Tracker(folder, fit=fit, threads=threads).forecast(study, 2).table
        results.append((table, load_state(folder / "state.nc").checkpoints[-1]))
    for table, state in results[1:]:
        pd.testing.assert_frame_equal(table, results[0][0], check_exact=True)
        np.testing.assert_equal(state, results[0][1])


def test_a_changed_function_rebuilds_the_state(tmp_path):
    def study_with(factor):
        model = linear_model(step=lambda theta, x, rng, now: factor * linear_step(theta, x, rng, now))
        return study_of(linear_rows(LOPSIDED, 5), LOPSIDED, model)

    habsmc.Tracker(tmp_path).update(study_with(1.0))
    assert habsmc.Tracker(tmp_path).update(study_with(1.0)).as_dict()["samples_taken_in"] == 0
    with pytest.warns(habsmc.HabsmcWarning, match="rebuilt, because these have changed: model"):
        changed = habsmc.Tracker(tmp_path).forecast(study_with(1.2), 1)
    pd.testing.assert_frame_equal(changed.table, habsmc.forecast(study_with(1.2), 1).table)


@pytest.mark.slow
def test_a_collapse_is_named_with_its_sites_until_they_recover():
    rows = linear_rows(CHAIN, 40, share=1.0)
    assert untrusted_sites(ensemble_of(study_of(rows, CHAIN, linear_model()))) == {}
    study = study_of([*rows, (5, 2, 1e7)], CHAIN, linear_model())
    collapsed = ensemble_of(study, "2024-01-20")
    assert untrusted_sites(collapsed) == {
        "S3": "The filter collapsed here on 2024-01-06.",
        "S4": "The filter collapsed on 2024-01-06 at S3, whose water comes here.",
    }
    assert "The filter collapsed at S3 on 2024-01-06" in collapsed.diagnostics["warnings"][0]
    assert untrusted_sites(ensemble_of(study)) == {}


def test_particles_that_agree_and_are_wrong_have_collapsed_for_good():
    model = linear_model(lambda theta, rng, shape: np.ones(shape), lambda theta, x, rng, now: x)
    study = study_of([(0, 0, 1.0), (1, 0, 5000.0), (60, 0, 1.0)], LOPSIDED, model)
    assert list(untrusted_sites(ensemble_of(study))) == ["S1", "S2", "S3"]
    assert len(ensemble_of(study, "2024-01-02").unexplained) == 1


@pytest.mark.slow
def test_a_study_runs_from_simulation_to_report_and_backtest(tmp_path):
    model = linear_model(inflow={"dist": "normal", "mean": 0.5, "sd": 0.3})
    design = study_of(linear_rows(CHAIN, 16), CHAIN, model, threshold=8.0)
    truth = habsmc.simulate(design, parameters={"inflow": 0.6}, out=tmp_path / "simulated")
    assert truth.parameters["inflow"] == 0.6
    study = habsmc.load_study(tmp_path / "simulated", model=model)
    assert "your own" in str(habsmc.check(study))
    forecast = habsmc.forecast(study, 2, out=tmp_path / "results")
    assert "block filter" in str(forecast)
    assert "block filter" in (tmp_path / "results/report.html").read_text(encoding="utf-8")
    assert "inflow" in str(habsmc.load_fit(tmp_path / "results"))
    scores = habsmc.backtest(study, "2024-01-09", 1).scores.set_index("score")
    assert scores.loc["crps", "habsmc"] < scores.loc["crps", "persistence"]
