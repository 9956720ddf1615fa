"""A forecast: an ensemble with the problem it came from, and its table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.engines.ensemble import QUANTILES, Ensemble, probability
from habsmc.engines.posterior import Fit
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ForecastChoices
from habsmc.study.problem import Problem

NO_THRESHOLD = "The study has no forecast.threshold. Set it to the trigger level, in the unit of the samples."


def required_threshold(problem: Problem) -> float:
    if problem.threshold is None:
        raise InputError(NO_THRESHOLD)
    return problem.threshold


def quantile_columns(quantiles: Array) -> dict[str, Array]:
    """Return a table's columns of quantiles, from [quantile, row]."""
    return {f"q{round(100 * level):02d}": row for level, row in zip(QUANTILES, quantiles, strict=True)}


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast of one series.

    fit      the fit behind it, if there is one
    dormant  the zones that advice and maps set apart
    retrace  works out `past` given all the samples. Only charts need that, so it waits to be asked
    extend   follows some sites from the same state to another horizon; see `LongRangeFilter`
    """

    problem: Problem
    ensemble: Ensemble
    choices: ForecastChoices
    seed: int
    fit: Fit | None = None
    dormant: frozenset[str] = frozenset()
    retrace: Callable[[], Array] | None = None
    extend: Callable[[int, Array], tuple[Array, ObservationModel]] | None = None

    @cached_property
    def past(self) -> Array:
        """Return the quantiles [quantile, step, site] of the steps just before the origin."""
        return self.ensemble.past if self.retrace is None else self.retrace()

    @property
    def threshold(self) -> float:
        return required_threshold(self.problem)

    @cached_property
    def thresholds(self) -> Array:
        """[site] the threshold at each site, which for toxin can differ by species."""
        return self.problem.sites.thresholds(self.threshold)

    def exceeds(self, concentration: Array) -> Array:
        """Return whether each of some members' concentrations [..., site] is at or above its threshold."""
        return concentration >= self.thresholds.astype(concentration.dtype)

    @cached_property
    def exceedances(self) -> Array:
        """[member, horizon, site] whether the concentration is at or above the threshold."""
        return self.exceeds(self.ensemble.concentration)

    @cached_property
    def site_risk(self) -> Array:
        """[site] the chance of an exceedance at any horizon."""
        return probability(self.exceedances.any(axis=1))

    @property
    def last_covered(self) -> np.datetime64:
        """The last day of the last step."""
        return self.dates[-1] + np.timedelta64(self.problem.calendar.step_days - 1, "D")

    @property
    def dates(self) -> Array:
        """[horizon] the first day of each step, from the origin's on."""
        horizons = np.arange(self.ensemble.concentration.shape[1])
        return self.problem.calendar.date_of(self.ensemble.origin + horizons)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per horizon and site, and for toxin per species."""
        ensemble, blocks = self.ensemble, []
        for horizon, date in enumerate(self.dates):
            concentration = ensemble.concentration[:, horizon]
            quantiles = np.quantile(concentration, QUANTILES, axis=0)
            columns = {
                "origin": self.dates[0],
                "date": date,
                "horizon": horizon,
                **self.problem.sites.labels,
                "p_exceed": probability(self.exceedances[:, horizon]),
                "p_sample_exceed": ensemble.p_result_exceeds(horizon, self.thresholds),
            }
            blocks.append(pd.DataFrame(columns | quantile_columns(quantiles)))
        return pd.concat(blocks, ignore_index=True)
