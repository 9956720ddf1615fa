"""A forecast of toxin for each site, as maps show it."""

from dataclasses import replace
from typing import Any

import numpy as np

from habsmc.advice.evidence import first_recent_step, latest_results
from habsmc.forecasting.flesh import FleshForecast
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array
from habsmc.study.samples import NON_DETECT


def by_site(flesh: FleshForecast) -> Forecast:
    """The sites that have been tested, each with the toxin of its most toxic species.

    A site's one sample is the highest of its species' latest, among the recent ones if there are any.
    """
    stocks, problem, ensemble = flesh.stocks, flesh.forecast.problem, flesh.forecast.ensemble
    places, first, site_of = np.unique(stocks.place, return_index=True, return_inverse=True)

    def chosen(values: Any) -> Any:
        return tuple(values[k] for k in places) if isinstance(values, tuple) else values[places]

    fields = ("names", "volume", "onset_weight", "xy", "lonlat", "zones", "shapes")
    given = {name: values for name in fields if (values := getattr(stocks.region, name)) is not None}
    sites = replace(stocks.region, covariates=None, **{name: chosen(given[name]) for name in given})
    latest = latest_results(problem).reset_index()
    latest = latest.assign(
        site=site_of[latest["site"]],
        recent=latest["step"] >= first_recent_step(problem),
        detected=latest["censor"] != NON_DETECT,
    )
    latest = latest.sort_values(["recent", "detected", "value"]).drop_duplicates("site", keep="last")
    highest: Array = np.maximum.reduceat(ensemble.concentration, first, axis=-1)
    return replace(
        flesh.forecast,
        problem=replace(problem, sites=sites, samples=latest[problem.samples.columns]),
        ensemble=replace(ensemble, concentration=highest, past=ensemble.past[..., first]),
    )
