import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import habsmc
from habsmc.engines.field import pmmh
from habsmc.engines.field.block_filter import BlockFilter
from habsmc.engines.field.estimator import BlockEstimator
from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.system import Setting
from habsmc.engines.fit_job import FitJob, FitRequest
from habsmc.engines.fitting import fit_problem
from habsmc.io.saved.checkpoint_file import FileCheckpoint
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.mcmc.warmup import Round
from habsmc.model.terms import TERMS
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.field_cases import CALM, REGIONAL, day, normal_covariance, simulated_rows, weekly_study

pytestmark = pytest.mark.slow

# Some process noise, without which no block filter can mend a particle that has gone astray.
BLOOMS = CALM | {"alpha": 0.7, "onset_rate": 0.5, "size": 300.0, "duration": 3.0, "process_noise": 0.3}
WARMTH = np.random.default_rng(0).standard_normal(150)
CROWDED = CALM | REGIONAL | {"crowding_pivot": 100.0}
SEASONAL = BLOOMS | {"season": 1.0, "alpha": 0.3, "tau": 10.0}


def near(value):
    return Prior("lognormal", np.log(value), 1.5)


# Each term's true value, a prior centred far from it, the rest of the model, and the sites and weeks.
CASES = {
    "process_noise": (0.5, near(0.05), BLOOMS, 6, 100),
    "size_scale": (3.0, near(0.5), BLOOMS, 6, 100),
    "size_spread": (1.0, near(0.15), BLOOMS, 6, 100),
    "surge_rate": (2.0, near(0.2), CALM | {"size": 100.0}, 6, 150),
    "shutdown": (0.15, Prior("uniform", 0, 1), BLOOMS, 6, 150),
    "shutdown_effect": (
        2.0,
        Prior("normal", -3, 4),
        BLOOMS | {"shutdown": 0.2, "covariates": WARMTH},
        6,
        150,
    ),
    "mixing": (0.2, Prior("uniform", 0, 1), BLOOMS, 6, 100),
    "background": (30.0, near(200), BLOOMS, 6, 50),
    "site_effect": (1.0, near(0.2), CALM | {"site_effect_days": np.inf}, 40, 5),
    "site_effect_days": (300.0, near(1500), CALM | {"site_effect": 1.0}, 12, 80),
    "area_effect": (1.0, near(0.2), CALM, 20, 52),
    "season": (2.0, near(0.2), CALM, 3, 60),
    "season_drift": (1.5, near(0.3), CALM, 3, 200),
    "site_season": (1.0, near(0.2), CALM, 15, 52),
    "covariate_effect": (0.8, Prior("normal", -1, 2), CALM | {"covariates": WARMTH}, 3, 60),
    "regional": (1.5, near(0.3), CALM | REGIONAL, 6, 60),
    "regional_days": (40.0, near(8), CALM | REGIONAL, 6, 80),
    "regional_km": (5.0, near(1), CALM | REGIONAL, 8, 80),
    "regional_smoothness": (0.85, Prior("uniform", 0, 1), CALM | REGIONAL | {"tau": 25.0}, 8, 80),
    "patchiness": (1.0, near(0.2), CALM | {"patchiness_days": 14.0}, 6, 60),
    "patchiness_days": (30.0, near(6), CALM | {"patchiness": 1.0}, 6, 80),
    "onset_response": (0.8, near(0.15), SEASONAL, 6, 150),
    "crowding": (3.0, near(0.5), CROWDED | {"capacity": 150.0}, 6, 100),
    "capacity": (150.0, near(30), CROWDED | {"crowding": 4.0}, 6, 100),
    "outlier_sd": (3.0, near(1), CALM | {"outliers": 0.2}, 6, 60),
    "outliers": (0.15, Prior("uniform", 0, 1), CALM, 6, 100),
}


def short_chain(problem, name):
    fit = fit_problem(problem, seed=1, executor=SERIAL, chains=2, draws=30)
    (free,) = fit.free
    assert free.startswith(name)
    return fit.draws[free].ravel()


def test_every_term_has_a_recovery_test():
    assert set(CASES) == set(TERMS) - {"count_unit", "crowding_pivot"}  # these two set scales


@pytest.mark.parametrize("name", CASES)
def test_a_term_is_recovered_from_simulated_counts(name):
    truth, prior, rest, sites, weeks = CASES[name]
    rows = simulated_rows(sites, weeks, 1, limit=20.0, **rest | {name: truth})
    draws = short_chain(make_problem(weekly_study(sites, rows, **rest | {name: prior})), name)
    scale = np.log if prior.dist == "lognormal" else np.asarray
    draws, centre = scale(draws), np.median(scale(prior.draw(np.random.default_rng(1), 1000)))
    assert abs(draws.mean() - scale(truth)) < 3.5 * draws.std() < abs(centre - scale(truth))


def test_whole_cell_counts_mislead_unless_the_count_unit_is_on():
    rest = CALM | {"tau": 2.0}
    rows = simulated_rows(6, 150, 1, limit=19.9, **rest | {"background": 50.0, "count_unit": 20.0})
    errors = []
    for unit in (20.0, 0.0):
        study = weekly_study(6, rows, **rest | {"background": near(50), "count_unit": unit})
        draws = np.log(short_chain(make_problem(study), "background"))
        errors.append(abs(draws.mean() - np.log(50)) / draws.std())
    assert errors[0] < 3 < errors[1]


def test_the_chains_reach_the_exact_posterior():
    terms = {"patchiness": 1.0, "patchiness_days": 20.0}
    rows = simulated_rows(2, 8, 1, **CALM, **terms)
    priors = {"tau": Prior("gamma", 2, 0.5), "patchiness": Prior("half_normal", 1.0)}
    problem = make_problem(weekly_study(2, rows, **CALM | terms | priors))
    fit = fit_problem(problem, seed=1, executor=SERIAL, chains=4, draws=1200)

    observed = problem.observed
    variances, vectors = np.linalg.eigh(normal_covariance(observed.step, observed.site, terms))
    tau, patchiness = np.meshgrid(np.linspace(0.02, 30, 400), np.linspace(0.005, 4, 400))
    sd = np.sqrt(patchiness[..., None] ** 2 * variances + 1 / tau[..., None])
    weight = stats.norm.pdf(vectors.T @ (observed.log_value - np.log(100)), 0, sd).prod(axis=-1)
    weight *= stats.gamma.pdf(tau, 2, scale=2) * stats.halfnorm.pdf(patchiness)
    assert fit.approximate
    for name, grid in {"tau": tau, "patchiness": patchiness}.items():
        mean, draws = np.average(grid, weights=weight), fit.draws[name]
        for found, expected in ((draws, grid), (np.abs(draws - mean), np.abs(grid - mean))):
            error = found.std() / r_hat_and_ess(found)[1] ** 0.5
            assert abs(found.mean() - np.average(expected, weights=weight)) < 4 * error < 0.2 * draws.std()


@pytest.fixture(scope="module")
def study():
    terms = BLOOMS | {"tau": near(10), "background": near(50)}
    return weekly_study(3, simulated_rows(3, 10, 1, **BLOOMS), threshold=100.0, **terms)


@pytest.fixture
def runs(monkeypatch):
    """Counts the runs of the filter, and is interrupted at the run `last`."""
    count, terms = SimpleNamespace(made=0, last=None), BlockEstimator.terms

    def counted(*arguments):
        count.made += 1
        if count.made == count.last:
            raise KeyboardInterrupt
        return terms(*arguments)

    monkeypatch.setattr(BlockEstimator, "terms", counted)
    return count


def test_threads_and_an_interrupted_warm_up_change_nothing(study, runs, tmp_path):
    fit = partial(fit_problem, make_problem(study), seed=1, chains=2, draws=20)
    whole, needed = fit(executor=SERIAL), runs.made
    runs.made, runs.last = 0, needed - 60
    with pytest.raises(KeyboardInterrupt):
        fit(executor=SERIAL, checkpoint=FileCheckpoint(tmp_path))
    runs.made, runs.last = 0, None
    assert fit(executor=Threads(2), checkpoint=FileCheckpoint(tmp_path)).digest == whole.digest
    assert 60 < runs.made < 0.6 * needed


def test_a_first_forecast_fits_briefly_and_calmly_and_a_full_fit_builds_on_it(study, runs, tmp_path, caplog):
    with caplog.at_level("INFO", "habsmc"), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        habsmc.forecast(study, out=tmp_path, threads=1)
    short, short_runs = habsmc.load_fit(tmp_path), runs.made
    assert "habsmc fit" in caplog.text and not [each for each in warned if "fit" in str(each.message)]
    assert not short.converged and "short fit" in str(short) and "NOT" not in str(short)
    assert "This is a short fit" in (tmp_path / "report.html").read_text(encoding="utf-8")

    runs.made = 0
    built, built_runs = habsmc.fit(study, draws=300, out=tmp_path, threads=1), runs.made
    runs.made = 0
    fresh = habsmc.fit(study, draws=300, threads=1)
    assert built.converged and "short" not in str(built)
    assert np.array_equal(built.draws["tau"], fresh.draws["tau"]) and runs.made == built_runs + short_runs


def test_a_forecast_leaves_an_interrupted_full_fit_able_to_resume(study, runs, tmp_path):
    fit = partial(habsmc.fit, study, draws=300, threads=1)
    whole, needed = fit(), runs.made
    runs.made, runs.last = 0, needed - 60
    with pytest.raises(KeyboardInterrupt):
        fit(out=tmp_path)
    runs.last = None
    habsmc.forecast(study, out=tmp_path, threads=1)
    runs.made = 0
    assert np.array_equal(fit(out=tmp_path).draws["tau"], whole.draws["tau"])
    assert runs.made < 0.3 * needed and not (tmp_path / "fit-progress").exists()


def samples_fitted(folder):
    return len(xr.load_dataset(folder / "posterior.nc", group="observed_data")["value"])


def test_a_short_fit_of_a_quiet_spell_is_renewed_in_the_first_bloom_but_a_given_one_is_not(tmp_path):
    rows = [
        (week, site, 20.0 * max(week - 9, 1), -1 * (week < 11)) for week in range(16) for site in range(3)
    ]
    study, seen, fitted = weekly_study(3, rows, threshold=100.0, **BLOOMS | {"background": near(50)}), [], []
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        for week in (10, 13, 14, 15):
            habsmc.Tracker(tmp_path).update(study, until=day(7 * week))
            seen.append(habsmc.load_fit(tmp_path))
            fitted.append(samples_fitted(tmp_path))
    assert fitted == [33, 33, 45, 45]
    assert not [each for each in warned if "rebuilt" in str(each.message)]
    with pytest.warns(habsmc.HabsmcWarning, match="than the given short fit saw"):
        habsmc.Tracker(tmp_path / "given", fit=seen[0]).update(study)
    assert samples_fitted(tmp_path / "given") == 33


def test_particles_follow_the_trend_of_the_noise_within_bounds():
    estimator = BlockEstimator(None, 128, np.array([1.0, 0.26]))
    found = [estimator.particles_at(np.array([x])) for x in (-9, 0, 0.6, 0.7, 1.5, 9)]
    assert found == [128, 128, 128, 256, 512, 1024]


@pytest.mark.parametrize(("draws", "tempered"), [(300, False), (400, True)])
def test_the_warm_up_is_tempered_only_where_the_draws_are_worth_it(study, runs, monkeypatch, draws, tempered):
    monkeypatch.setattr(pmmh, "ROUNDS", (8, 8, 8))
    monkeypatch.setattr(pmmh, "TEMPERED_ROUNDS", (Round(4, temperature=2.0), Round(4)))
    request = FitRequest("auto", 16, None, "numba", None, None)
    sampler = pmmh.warmed_sampler(FitJob(make_problem(study), request, 4, draws, 0, SERIAL, None, True))
    assert (sampler.warmed.proposal.most_paths > 1) == tempered and sampler.warmed.proposal.temperature == 1
    assert len(sampler.warmed.tried) <= 16 * (4 if tempered else 8) and runs.made > 16 * (30 + 8 * tempered)


@pytest.mark.parametrize("name", ["shutdown", "onset_response"])
@pytest.mark.parametrize("asked", [False, True])
def test_a_term_that_counts_barely_feel_is_learned_only_on_request(name, asked):
    study = weekly_study(3, simulated_rows(3, 10, 1, **BLOOMS))
    choices = replace(study.model, preset="field", switches={name: True} if asked else {})
    model = scale_model(make_problem(replace(study, model=choices)))
    assert name in model.priors and (name in model.free) == asked


def test_a_fit_leaves_out_the_default_surges_but_not_those_that_the_study_sets():
    rows = [(week, 0, 1e7 if week > 3 else 20.0, 0) for week in range(6)]

    def log_likelihood(**terms):
        problem = make_problem(weekly_study(1, rows, preset="field", **terms))
        estimator = BlockEstimator(BlockFilter(Setting(scale_model(problem), problem)), 16)
        point = np.zeros(len(estimator.block.setting.model.free))
        return estimator.terms(point, estimator.draw_seeds(np.random.default_rng(0))).sum()

    assert log_likelihood() == log_likelihood(surge_rate=0.0) != log_likelihood(surge_rate=0.04)
