"""Small studies of toxin, and forecasts of it made from given members."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import habsmc
from habsmc.engines.ensemble import Ensemble
from habsmc.forecasting.forecast import Forecast
from habsmc.model.observation import ObservationModel
from habsmc.study.problem import make_problem
from habsmc.study.stocks import toxin_series

START, LIMIT = pd.Timestamp("2024-01-01"), 160.0
TRUTH = {
    **{"uptake": 0.02, "season_sin": -0.5, "season_cos": -1.0, "season_sin2": 0.2, "season_cos2": 0.3},
    **{"spell_sd": 1.2, "spell_days": 10.0, "site_effect": 0.5, "site_season": 0.2, "site_days": 2000.0},
    **{"loss": 0.06, "carry_noise": 0.04, "sharing": 0.5, "sharing_km": 10.0, "result_sd": 0.25},
    **{"region_sd": 0.2, "region_days": 40.0, "region_gain": 0.2, "region_km": 50.0},
    **{"outliers": 0.04, "outlier_ratio": 1.5, "crowding": 0.5, "capacity": 0.4},
}


def day(days):
    return START + pd.Timedelta(days=days)


def toxin_study(rows, counts=(), sites="AB", zones=None, **settings):
    """Rows are (day, site, species, result), and counts (day, site, result). Sites lie 5 km apart."""
    places = pd.DataFrame({"site": list(sites), "x": 5000.0 * np.arange(len(sites)), "y": 0.0})
    toxin = pd.DataFrame(rows, columns=["date", "site", "species", "result"]).astype({"result": str})
    water = pd.DataFrame(counts, columns=["date", "site", "count"])
    keys = {"toxin.threshold": LIMIT, "toxin.detection_limit": 10, "time.start": START.date()}
    keys |= {"forecast.threshold": 100, "samples.detection_limit": 20} if len(water) else {}
    return habsmc.make_study(
        water.assign(date=water["date"].map(day)) if len(water) else None,
        places if zones is None else places.assign(zone=zones),
        toxin=toxin.assign(date=toxin["date"].map(day)),
        settings=keys | {key.replace("__", "."): value for key, value in settings.items()},
    )


@cache
def simulated(weeks, sites="ABCD", seed=1, **truth):
    """Weekly tests of mussels and oysters at each site."""
    rows = [
        (7 * week, site, kind, 0) for week in range(weeks) for site in sites for kind in ("mussel", "oyster")
    ]
    parameters = {f"toxin_{name}": value for name, value in (TRUTH | truth).items()}
    return habsmc.simulate(toxin_study(rows, sites=sites), parameters=parameters, seed=seed)


def made_flesh(study, today, toxin=20.0):
    """`toxin` is broadcast to [member, step, stock], for 200 members and a year of weekly steps."""
    flesh = toxin_series(study, None, day(today))
    problem = make_problem(flesh, day(today))
    stocks = len(problem.sites)
    members, none = np.broadcast_to(np.float32(toxin), (200, 55, stocks)), np.zeros((0, stocks), int)
    whole = Ensemble(
        problem.steps - 1, members, ObservationModel(0.0, 10.0), np.full((5, 4, stocks), 20.0), none, none
    )

    def extend(horizon, sites):
        return members[:, : horizon + 1, sites], ObservationModel(0.0, 1e6)

    return Forecast(
        problem, replace(whole, concentration=members[:, :3]), flesh.forecast, seed=0, extend=extend
    )
