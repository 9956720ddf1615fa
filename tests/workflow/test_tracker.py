import warnings

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc import HabsmcWarning, InputError

SITES = pd.DataFrame({"site": ["A", "B", "C"], "x": [0, 1000, 2000], "y": 0})
MATRIX = np.array([[0.8, 0.15, 0], [0.05, 0.8, 0.1], [0, 0.1, 0.85]])
COMMON = {"time.start": "2024-01-01", "time.step_days": 7, "forecast.threshold": 100}
MODELS = {
    "base": {
        "model.preset": "base",
        "model.delta": 5,
        "model.onset_rate": 0.3,
        "model.size": {"dist": "gamma", "shape": 1, "rate": 0.01},
    },
    "field": {"model.preset": "field"},
    "auto": {},
}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]


def samples():
    rng = np.random.default_rng(0)
    rows = [
        (
            site,
            pd.Timestamp("2024-01-01") + pd.Timedelta(days=7 * week + day),
            400 * np.exp(-0.3 * (week - peak) ** 2),
        )
        for week in range(12)
        for site, day, peak in (("A", 0, 4), ("B", 1, 6), ("C", 3, 9))
    ]
    table = pd.DataFrame(rows, columns=["site", "date", "concentration"])
    counts = (table["concentration"] * rng.lognormal(0, 0.4, len(table))).round()
    return table.assign(concentration=["<20" if count < 20 else f"{count:.0f}" for count in counts])


def study_of(table, model="base", **settings):
    return habsmc.make_study(table, SITES, MATRIX, settings=COMMON | MODELS[model] | settings)


def said_by(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job()
    return " ".join(str(each.message) for each in caught)


@pytest.fixture(scope="module", params=["base", "base with a fit", "field with a fit", "auto with a fit"])
def setup(request):
    """The model, and a fit on the first six weeks or None."""
    model = request.param.split()[0]
    if request.param == "base":
        return model, None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HabsmcWarning)
        method = "rjmcmc" if model == "base" else "auto"
        return model, habsmc.fit(study_of(samples(), model), method, until="2024-02-11", draws=40, chains=2)


def test_saving_and_resuming_gives_the_unbroken_forecast_on_any_threads(setup, tmp_path):
    model, fit = setup
    study = study_of(samples(), model)
    unbroken = habsmc.Tracker(fit=fit, seed=3, threads=1).forecast(study, 2)
    habsmc.Tracker(tmp_path, fit=fit, seed=3, threads=2).update(study, until="2024-02-20")  # in mid-step
    habsmc.Tracker(tmp_path, threads=3).forecast(study, 1, until="2024-03-03")
    resumed = habsmc.Tracker(tmp_path, threads=2).forecast(study, 2)
    np.testing.assert_array_equal(resumed.members, unbroken.members)
    pd.testing.assert_frame_equal(resumed.table, unbroken.table, check_exact=True)
    assert resumed.as_dict()["samples_taken_in"] == 9 and not resumed.as_dict()["rebuilt"]


@pytest.mark.parametrize("seed", range(2))
def test_late_corrected_and_withdrawn_results_in_any_order_give_the_same_forecast(setup, seed):
    (model, fit), table, rng = setup, samples(), np.random.default_rng(seed)
    tracker = habsmc.Tracker(fit=fit)
    for share in (0.6, 0.85):
        early = table.sample(frac=share, random_state=rng).reset_index(drop=True)
        early.loc[rng.integers(len(early)), "concentration"] = "777"
        early.loc[len(early)] = ["B", pd.Timestamp("2024-01-01") + pd.Timedelta(days=rng.integers(100)), "55"]
        tracker.update(study_of(early, model))
    caught_up = tracker.forecast(study_of(table.sample(frac=1, random_state=rng), model), 1)
    on_time = habsmc.Tracker(fit=fit).forecast(study_of(table, model), 1)
    np.testing.assert_array_equal(caught_up.members, on_time.members)
    assert caught_up.as_dict()["rewound_to"] is not None


def test_a_correction_rewinds_only_as_far_as_it_must():
    table, tracker = samples(), habsmc.Tracker()
    tracker.update(study_of(table))
    table.loc[30, "concentration"] = "90"
    changes = tracker.update(study_of(table)).as_dict()
    assert (changes["rewound_to"], changes["samples_taken_in"]) == ("2024-03-11", 6)


def test_running_twice_changes_no_file(tmp_path):
    study = study_of(samples())
    habsmc.forecast(study, until="2024-03-03", out=tmp_path)
    habsmc.forecast(study, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert habsmc.forecast(study, out=tmp_path).as_dict()["samples_taken_in"] == 0
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
    assert tmp_path / "closures-previous.csv" in before


def test_a_changed_model_rebuilds_and_sets_the_fit_aside(tmp_path):
    habsmc.fit(study_of(samples()), "rjmcmc", draws=40, chains=2, out=tmp_path)
    habsmc.Tracker(tmp_path).update(study_of(samples()))
    changed = study_of(samples(), **{"model.tau": 2})
    with pytest.warns(HabsmcWarning) as caught:
        result = habsmc.forecast(changed, out=tmp_path)
    said = " ".join(str(each.message) for each in caught)
    assert "fit is not used" in said and "rebuilt" in said
    np.testing.assert_array_equal(result.members, habsmc.forecast(changed).members)


def test_a_fit_that_saw_later_samples_is_kept_out_of_an_earlier_forecast():
    study = study_of(samples())
    tracker = habsmc.Tracker(fit=habsmc.fit(study, "rjmcmc", draws=40, chains=2))
    with pytest.warns(HabsmcWarning, match="saw samples from after"):
        result = tracker.forecast(study, until="2024-02-01")
    np.testing.assert_array_equal(result.members, habsmc.forecast(study, until="2024-02-01").members)


def test_a_new_site_keeps_the_fit():
    table, settings = samples(), COMMON | MODELS["base"]
    fit = habsmc.fit(habsmc.make_study(table[table["site"] != "A"], settings=settings), "rjmcmc", draws=40)
    tracker, grown = habsmc.Tracker(fit=fit), habsmc.make_study(table, settings=settings)
    assert "not used" not in said_by(lambda: tracker.update(grown))
    assert list(tracker.forecast(grown, 0).table["site"]) == ["A", "B", "C"]


def test_a_damaged_state_is_reported_and_left_alone(tmp_path):
    (tmp_path / "state.nc").write_bytes(b"not a state")
    with pytest.raises(InputError, match="state.nc"):
        habsmc.forecast(study_of(samples()), out=tmp_path)
    assert (tmp_path / "state.nc").read_bytes() == b"not a state"


def test_where_nothing_was_seen_the_risk_is_small_and_not_zero():
    table = samples().assign(concentration="<20")
    result = habsmc.forecast(study_of(table[table["site"] != "C"], **{"model.onset_rate": 0.02}), 1)
    risk = result.table.set_index(["horizon", "site"])["p_exceed"]
    assert 0 < risk[0, "A"] < risk[0, "C"] < 0.05
    assert risk[1, "A"] > 5 * risk[0, "A"]


@pytest.mark.parametrize(("volume", "used"), [(1.0, True), (10.0, False)])
def test_an_added_site_does_not_hide_a_change_to_the_others(volume, used):
    table, settings = samples(), COMMON | MODELS["base"] | {"sites.volume_unit": "L"}
    two = habsmc.make_study(
        table[table["site"] != "C"], SITES[:2].assign(volume=1.0), MATRIX[:2, :2], settings=settings
    )
    three = habsmc.make_study(table, SITES.assign(volume=volume), MATRIX, settings=settings)
    tracker = habsmc.Tracker(fit=habsmc.fit(two, "rjmcmc", draws=40, chains=2))
    assert ("not used" not in said_by(lambda: tracker.update(three))) == used


def test_a_new_fit_with_fixed_parameters_rebuilds_the_state(tmp_path):
    study = study_of(samples(), **{"model.alpha": 1, "model.beta": 0.7, "model.tau": 3})
    for seed in (1, 2):
        habsmc.fit(study, "rjmcmc", draws=40, chains=2, out=tmp_path, seed=seed)
        rebuilt = habsmc.Tracker(tmp_path).update(study).as_dict()["rebuilt"]
    assert rebuilt


def test_a_look_back_is_not_compared_with_a_later_forecast(tmp_path):
    study = study_of(samples())
    habsmc.forecast(study, out=tmp_path)
    assert "This is a look back" in said_by(lambda: habsmc.forecast(study, until="2024-02-01", out=tmp_path))
    assert "since the forecast of" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_priors_of_the_wrong_scale_are_not_passed_off_as_noise():
    table = samples().assign(concentration=50_000)[:6]
    study = habsmc.make_study(table, SITES, MATRIX, settings=COMMON | {"model.preset": "base"})
    assert "not rely on" in said_by(lambda: habsmc.forecast(study, 1))


def test_a_prior_too_vague_to_sample_is_refused():
    with pytest.raises(InputError, match="model.tau.*orders of magnitude"):
        study_of(samples(), **{"model.tau": {"dist": "gamma", "shape": 0.001, "rate": 0.001}})


def test_a_run_saved_under_the_field_default_keeps_its_fit(tmp_path):
    old, new = study_of(samples(), "field"), study_of(samples(), "auto")
    habsmc.fit(old, draws=40, chains=2, out=tmp_path)
    before, fit = habsmc.forecast(old, out=tmp_path), (tmp_path / "posterior.nc").read_bytes()
    said = said_by(lambda: habsmc.forecast(new, out=tmp_path))
    assert "rebuilt" in said and "preset" in said and "not used" not in said
    assert (tmp_path / "posterior.nc").read_bytes() == fit
    assert "through the currents counts for" in (tmp_path / "report.html").read_text(encoding="utf-8")
    np.testing.assert_array_equal(habsmc.forecast(old, out=tmp_path).members, before.members)


def test_without_a_matrix_auto_is_field(tmp_path):
    old, new = (
        habsmc.make_study(samples(), SITES, settings=COMMON | MODELS[name]) for name in ("field", "auto")
    )
    habsmc.fit(old, draws=40, chains=2, out=tmp_path)
    before, after = (habsmc.forecast(study, out=tmp_path) for study in (old, new))
    assert after.as_dict()["samples_taken_in"] == 0
    np.testing.assert_array_equal(after.members, before.members)
