"""A forecast of toxin for each site, as maps show it."""

from dataclasses import replace
from typing import Any

import numpy as np

from habsmc.advice.latest import latest_results
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array
from habsmc.study.samples import NON_DETECT
from habsmc.study.stocks import as_stocks


def by_site(forecast: Forecast) -> Forecast:
    """Return the forecast at each tested site, from that of its stocks: the toxin of its most toxic species.

    Where species have limits of their own, their toxin is scaled to the study's limit. A site's one sample is
    the latest of the species that is nearest its limit, among the recent ones if there are any. It is as the
    laboratory gave it, and has its `limit`.
    """
    problem, ensemble, stocks = forecast.problem, forecast.ensemble, as_stocks(forecast.problem.sites)
    places, first, site_of = np.unique(stocks.place, return_index=True, return_inverse=True)

    def chosen(values: Any) -> Any:
        return tuple(values[k] for k in places) if isinstance(values, tuple) else values[places]

    fields = ("names", "volume", "onset_weight", "xy", "lonlat", "zones", "shapes", "harvested")
    given = {name: values for name in fields if (values := getattr(stocks.region, name)) is not None}
    sites = replace(stocks.region, covariates=None, **{name: chosen(given[name]) for name in given})
    latest = latest_results(problem).reset_index()
    limit = forecast.thresholds[latest["site"]]
    latest = latest.assign(
        site=site_of[latest["site"]],
        detected=latest["censor"] != NON_DETECT,
        limit=limit,
        share=latest["value"] / limit,
    )
    latest = latest.sort_values(["recent", "detected", "share"]).drop_duplicates("site", keep="last")
    scaled = ensemble.concentration * (forecast.threshold / forecast.thresholds).astype(np.float32)
    highest: Array = np.maximum.reduceat(scaled, first, axis=-1)
    return replace(
        forecast,
        problem=replace(problem, sites=sites, samples=latest[[*problem.samples.columns, "limit"]]),
        ensemble=replace(ensemble, concentration=highest, past=ensemble.past[..., first]),
    )
