"""The toxin of a study as a study of its own, so that it is tracked, fitted and scored as cells are.

Its sites are stocks: one species at one site. Its samples are the results in flesh, its threshold is the
regulatory limit, and the cell counts may explain it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.calendar import Calendar, as_days, up_to
from habsmc.study.choices import ModelChoices
from habsmc.study.defaults import WEEK
from habsmc.study.limits import MAX_STOCKS, check_limit
from habsmc.study.samples import COUNTED, NON_DETECT
from habsmc.study.series import TOXIN
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.study.toxin import RESULT_COLUMNS
from habsmc.study.transport import Transport

# The preset of such a study. No study file can name it.
TOXIN_PRESET = "toxin"


@dataclass(frozen=True, eq=False, kw_only=True)
class Stocks(Sites):
    """Each stock's `species`, and its `place` [stock]: an index into `region`, the sites of the study.

    `limits` [stock] is the regulatory limit where its species has one of its own, and NaN elsewhere.
    `first_tested` [stock] is the date of its first result.
    """

    species: tuple[str, ...]
    place: Array
    region: Sites
    limits: Array
    first_tested: Array

    @property
    def labels(self) -> pd.DataFrame:
        """[stock] `site` and `species`, by name."""
        return pd.DataFrame(
            {"site": np.array(self.region.names, object)[self.place], "species": self.species}
        )

    def at_stake(self, day: np.datetime64) -> Array:
        """Return [stock] whether it had been tested by that day. A backtest also holds those that had not."""
        return self.first_tested <= day

    def thresholds(self, usual: float) -> Array:
        """Return [stock] the limit of each stock, given that of the species that have none of their own."""
        return np.nan_to_num(self.limits, nan=usual)


def as_stocks(sites: Sites) -> Stocks:
    assert isinstance(sites, Stocks)
    return sites


def positions(sites: Sites) -> Array:
    """Return [site, 2] degrees if there are any, else metres, else NaN. No site's depends on another's."""
    given = sites.xy if sites.lonlat is None else sites.lonlat
    return np.full((len(sites), 2), np.nan) if given is None else given


def _make_stocks(region: Sites, first_tested: pd.Series, limits: Mapping[str, float]) -> Stocks:
    """Make the stocks that have been tested. `first_tested` is indexed by site and species."""
    place, species = (
        np.array(first_tested.index.get_level_values(0)),
        tuple(first_tested.index.get_level_values(1)),
    )
    check_limit(len(place), MAX_STOCKS, "Sites times species in [toxin]", "Keep fewer with toxin.where.")
    names = (
        region.names[site] + f" ({kind})" * bool(kind) for site, kind in zip(place, species, strict=True)
    )
    xy = None if region.lonlat is not None or region.xy is None else region.xy[place]
    return Stocks(
        names=tuple(names),
        volume=np.ones(len(place)),
        onset_weight=np.full(len(place), 1 / len(place)),
        xy=xy,
        lonlat=None if region.lonlat is None else region.lonlat[place],
        zones=tuple((region.zones or region.names)[site] for site in place),
        species=species,
        place=place,
        region=region,
        limits=np.array([limits.get(kind, np.nan) for kind in species], float),
        first_tested=as_days(first_tested),
    )


def _counts(study: Study) -> pd.DataFrame:
    """Return a row per count: `place`, its `east` and `north`, and `cells` (0 for a non-detect)."""
    samples = study.samples
    east, north = positions(study.sites)[samples["site"]].T
    cells = samples["value"].where(samples["censor"] != NON_DETECT, 0.0)
    return samples[["date"]].assign(place=samples["site"], east=east, north=north, cells=cells)


def _start(study: Study, results: pd.DataFrame, cells: Calendar | None) -> np.datetime64 | None:
    if cells is None or study.start is not None:
        return study.start
    return np.datetime64(cells.date_of(cells.step_of(results["date"]).min(initial=0)).item(), "D")


def _with_limits(results: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """Give each bare non-detect the smallest detection so far. One laboratory's limit serves every site."""
    detections = results["value"].where((results["censor"] == COUNTED) & (results["value"] < threshold))
    smallest = detections.groupby(results["date"]).min().cummin().ffill()
    return results.assign(value=results["value"].fillna(results["date"].map(smallest)))


def toxin_series(study: Study, cells: Calendar | None = None, until: Any = None) -> Study:
    """Return the series of the stocks tested by `until`, or of one at each site if none ever was.

    `cells` is the calendar on which the counts are tracked, whose steps it shares. It may begin earlier.
    """
    toxin = study.toxin
    assert toxin is not None
    results = _with_limits(up_to(toxin.results, until), toxin.threshold)
    if results.empty and len(toxin.results):
        raise InputError(f"{study.name}: there is no toxin result up to {until}. Give a later date.")
    groups = results.groupby(["site", "species"])
    untested = pd.Series(pd.NaT, pd.MultiIndex.from_product([range(len(study.sites)), [""]]))
    stocks = _make_stocks(
        study.sites, groups["date"].min() if len(results) else untested, toxin.species_limits
    )
    return Study(
        sites=stocks,
        transport=Transport((sparse.eye_array(len(stocks), format="csr"),), origin="none"),
        samples=results.drop(columns="species").assign(site=groups.ngroup()).reset_index(drop=True),
        model=ModelChoices(TOXIN_PRESET),
        forecast=replace(study.forecast, threshold=toxin.threshold, unit=toxin.unit),
        start=_start(study, results, cells),
        step_days=cells.step_days if cells else study.step_days or WEEK,
        kind=TOXIN,
        counts=_counts(study),
        name=f"{study.name}, [toxin]",
    )


def as_toxin_results(flesh: Study) -> pd.DataFrame:
    """Return the samples of a `toxin_series`, as `Toxin.results`."""
    stocks, stock = as_stocks(flesh.sites), flesh.samples["site"].to_numpy()
    results = flesh.samples.assign(site=stocks.place[stock], species=np.array(stocks.species, object)[stock])
    return results[RESULT_COLUMNS].sort_values(RESULT_COLUMNS, ignore_index=True)
