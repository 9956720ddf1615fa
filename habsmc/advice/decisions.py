"""All the decisions that follow from a hazard's results and forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from habsmc.advice.clearing import StockOutlook, with_fall_dates
from habsmc.advice.closures import HazardAdvice
from habsmc.advice.dormancy import dormant_zones
from habsmc.advice.evidence import gather_evidence
from habsmc.advice.levels import CLOSE
from habsmc.advice.next_samples import next_sample_table, resample_table
from habsmc.advice.next_tests import next_test_table
from habsmc.advice.risks import risks_of
from habsmc.advice.sources import source_table
from habsmc.advice.standing import Standings, standings_on
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.blas import one_blas_thread
from habsmc.study.series import CELLS, TOXIN, SeriesKind
from habsmc.study.study import Study


@dataclass(frozen=True, eq=False)
class Decisions:
    """Which zones to close, where to sample and test next, and where each current bloom probably began.

    Each is worked out when it is first asked for. A table that needs a series which has no forecast is empty.
    """

    study: Study
    standings: Standings
    forecasts: Mapping[SeriesKind, Forecast]

    @property
    def lead(self) -> Forecast:
        """The forecast of the first series: of cells, unless there are no counts."""
        return next(iter(self.forecasts.values()))

    @cached_property
    def advice(self) -> HazardAdvice:
        risks = {kind: risks_of(forecast) for kind, forecast in self.forecasts.items()}
        return HazardAdvice(self.study, self.standings, risks)

    def seen(self, kind: SeriesKind) -> frozenset[str]:
        """Return the names of the sites that recent clean results of a series speak for."""
        return self.advice.backing.seen if kind == CELLS else self.standings[kind].clean_sites

    @cached_property
    def stock_outlook(self) -> StockOutlook | None:
        return StockOutlook(self.forecasts[TOXIN], self.standings[TOXIN]) if TOXIN in self.forecasts else None

    @cached_property
    @one_blas_thread()
    def closures(self) -> pd.DataFrame:
        table = self.advice.zone_table(self.lead.dormant)
        if self.study.toxin is None:
            return table
        by_toxin = (table["advice"] == CLOSE) & (table["basis"] == TOXIN.name)
        return with_fall_dates(table, by_toxin, self.stock_outlook)

    @cached_property
    def species(self) -> pd.DataFrame:
        return self.advice.species_table()

    @cached_property
    @one_blas_thread()
    def next_samples(self) -> pd.DataFrame:
        return next_sample_table(self.forecasts[CELLS]) if CELLS in self.forecasts else pd.DataFrame()

    @cached_property
    def resamples(self) -> pd.DataFrame:
        return resample_table(self.advice, self.lead.dormant)

    @cached_property
    @one_blas_thread()
    def next_tests(self) -> pd.DataFrame:
        if self.stock_outlook is None:
            return pd.DataFrame()
        return next_test_table(self.stock_outlook, self.forecasts.get(CELLS), self.advice)

    @cached_property
    def sources(self) -> pd.DataFrame:
        return source_table(self.forecasts[CELLS]) if CELLS in self.forecasts else pd.DataFrame()


def decide(study: Study, forecasts: Mapping[SeriesKind, Forecast], today: Any) -> Decisions:
    """Return the decisions on `today`, from forecasts that saw the results up to that day."""
    standings = standings_on(gather_evidence(study), today)
    dormant = dormant_zones(standings, forecasts.get(CELLS))
    return Decisions(
        study, standings, {kind: replace(own, dormant=dormant) for kind, own in forecasts.items()}
    )
