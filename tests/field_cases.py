"""Field studies with known truth, built in memory."""

from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.simulation import simulate_at
from habsmc.engines.field.system import Setting
from habsmc.study.problem import make_problem
from tests.builders import START, build_study

WEEK = 7

# No blooms, so that log results are jointly normal.
CALM = {"alpha": 0.5, "beta": 0.5, "tau": 4.0, "onset_rate": 0.0, "background": 100.0, "onset_response": 0.0}


def day(number):
    return START + np.asarray(number).astype("timedelta64[D]")


def chain_matrix(sites):
    """Each site keeps half of its mass and passes 0.4 to the next."""
    return 0.5 * np.eye(sites) + 0.4 * np.eye(sites, k=1)


def weekly_study(sites, rows=(), *, covariates=None, **settings):
    """Rows are (week, site, value[, censor]); `covariates` is [week] or [week, site]."""
    rows = [(WEEK * row[0], *row[1:]) for row in rows]
    study = replace(build_study(chain_matrix(sites), rows, **settings), step_days=WEEK)
    if covariates is None:
        return study
    week, site = np.indices(np.reshape(covariates, (len(covariates), -1)).shape).reshape(2, -1)
    table = {"date": pd.to_datetime(day(WEEK * week)), "site": site if np.ndim(covariates) == 2 else -1}
    return replace(study, covariates=pd.DataFrame(table | {"warmth": np.ravel(covariates)}))


def up_to(study, weeks, frozen=None):
    return make_problem(study, day(WEEK * weeks - 1), frozen)


def setting_of(problem):
    """The setting, and the values of a problem that fixes every parameter."""
    model = scale_model(problem)
    assert not model.free
    return Setting(model, problem), {name: prior.first for name, prior in model.priors.items()}


def simulated_rows(sites, weeks, seed, *, limit=0.0, **settings):
    """A sample at every site in every week, censored at `limit`."""
    week, site = np.indices((weeks, sites)).reshape(2, -1)
    design = pd.DataFrame({"step": week, "site": site, "error": 0.0})
    setting, values = setting_of(up_to(weekly_study(sites, **settings), weeks))
    results = np.exp(simulate_at(setting, values, design, None, np.random.default_rng(seed))[2])
    return list(zip(week, site, np.maximum(results, limit), -1 * (results < limit), strict=True))


def normal_covariance(week, site, terms):
    """Of suitability at these weeks and sites (1 km apart), straight from the terms' definitions."""
    days, km = WEEK * np.abs(week[:, None] - week), np.abs(site[:, None] - site)
    same, turn = km == 0, 2 * np.pi * days / 365.25
    value = dict.fromkeys(("season", "season_drift", "site_season", "regional"), 0.0) | terms
    total = value["season"] ** 2 * sum(np.cos(h * turn) / h**3 for h in (1, 2, 3))
    total += value["season_drift"] ** 2 * np.cos(turn) * np.exp(-days / 365.25)
    total += value["site_season"] ** 2 * np.cos(turn) * same
    for name in {"site_effect", "patchiness"} & set(terms):
        total += value[name] ** 2 * np.exp(-days / value[f"{name}_days"]) * same
    if value["regional"]:
        apart = (km / value["regional_km"]) ** (2 * value["regional_smoothness"])
        total += value["regional"] ** 2 * np.exp(-days / value["regional_days"] - apart)
    return total


OWN = {"patchiness": 0.6, "patchiness_days": 12.0, "site_effect": 0.7, "site_effect_days": 700.0}
STEADY = OWN | {"season": 1.2, "site_season": 0.4}
REGIONAL = {"regional": 1.0, "regional_days": 25.0, "regional_km": 3.0, "regional_smoothness": 0.6}
DRIFTING = STEADY | REGIONAL | {"season_drift": 0.5}
