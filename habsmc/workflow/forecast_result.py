"""A hazard's forecast, with its advice, figures and files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.hazards import Caution, Hazard
from habsmc.advice.tested_sites import by_site
from habsmc.advice.visits import hazard_visits
from habsmc.forecasting.backtest.track_record import published
from habsmc.forecasting.forecast import Forecast
from habsmc.io.locking import locked
from habsmc.io.saved.source_file import claim
from habsmc.io.tables.csv_output import write_csv
from habsmc.report.answer import dormant_sentence, headline
from habsmc.report.cautions import cautions
from habsmc.report.trust import currents_sentence
from habsmc.report.wording import ended_sentence, is_past
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.series import CELLS, TOXIN, SeriesKind
from habsmc.study.study import Study
from habsmc.workflow.forecast_files import save_forecast
from habsmc.workflow.outputs import title_of
from habsmc.workflow.recording import Record
from habsmc.workflow.update_result import UpdateResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LACKING = {
    CELLS: "The study has no counts, and so no sources or water samples to map.",
    TOXIN: "The study has no toxin results. Name their file under [toxin].",
}


@dataclass(frozen=True, repr=False)
class ForecastResult:
    """The forecast of one hazard. In a study without counts, what would be of cells is of toxin.

    It was made in `_folder`, if in any.
    """

    _decisions: Decisions
    _updated: UpdateResult
    _folder: Path | None = None

    @property
    def _study(self) -> Study:
        return self._decisions.study

    def _forecast_of(self, kind: SeriesKind) -> Forecast:
        if kind not in self._decisions.forecasts:
            raise InputError(LACKING[kind])
        return self._decisions.forecasts[kind]

    @property
    def _at_sites(self) -> Forecast:
        """The first series' forecast at each site."""
        return self._decisions.forecasts.get(CELLS) or by_site(self._forecast_of(TOXIN))

    @cached_property
    def _record(self) -> Record:
        return Record(self._folder, self._decisions)

    @cached_property
    def _cautions(self) -> list[Caution]:
        return [*self._record.cautions, *cautions(self._decisions)]

    @property
    def hazards(self) -> dict[str, "ForecastResult"]:
        """This result under its study's name, as for a programme of one hazard."""
        return {title_of(self._study): self}

    @property
    def table(self) -> pd.DataFrame:
        """`forecast.csv`: a row per horizon and site."""
        return self._decisions.lead.table

    @property
    def toxin_table(self) -> pd.DataFrame:
        """`toxin-forecast.csv`: a row per horizon, site and species."""
        return self._forecast_of(TOXIN).table

    @property
    def next_tests(self) -> pd.DataFrame:
        """`test-next.csv`: where and when to test flesh."""
        self._forecast_of(TOXIN)
        return self._decisions.next_tests

    @property
    def closures(self) -> pd.DataFrame:
        """`closures.csv`: the advice for each zone."""
        return self._decisions.closures

    @property
    def species_advice(self) -> pd.DataFrame:
        """`species-advice.csv`: the advice for each zone and species."""
        return self._decisions.species

    @property
    def next_samples(self) -> pd.DataFrame:
        """`sample-next.csv`: where a water sample would tell most."""
        return self._decisions.next_samples

    @property
    def sources(self) -> pd.DataFrame:
        """`sources.csv`: where each current bloom probably began."""
        return self._decisions.sources

    @property
    def track_record(self) -> pd.DataFrame:
        """`track-record.csv`: a row for each forecast that its folder has issued, and each later result."""
        kind = self._decisions.lead.problem.kind
        return published(self._record.scored(kind), kind)

    @property
    def toxin_track_record(self) -> pd.DataFrame:
        """`toxin-track-record.csv`: a row for each forecast of toxin that was issued, and each later test."""
        self._forecast_of(TOXIN)
        return published(self._record.scored(TOXIN), TOXIN)

    @property
    def members(self) -> Array:
        """Equally weighted joint draws of the true concentration, [member, horizon, site]."""
        return self._decisions.lead.ensemble.concentration

    @property
    def headline(self) -> str:
        """The advice in a sentence."""
        return headline(self.closures, self._noun)

    @property
    def _noun(self) -> str:
        return "zone" if self._study.sites.zones else "site"

    def risk_map(self, horizon: int | None = None) -> "Figure":
        """Draw the chance of reaching the threshold at a horizon, by default at any."""
        from habsmc.report.figures.maps import risk_map

        return risk_map(self._at_sites, self._decisions, horizon)

    def toxin_map(self, horizon: int | None = None) -> "Figure":
        """Draw the chance that any species at a site reaches its limit at a horizon, by default at any."""
        from habsmc.report.figures.maps import risk_map

        return risk_map(by_site(self._forecast_of(TOXIN)), self._decisions, horizon)

    def toxin_charts(self, sites: Sequence[str] | None = None) -> "Figure":
        """Draw the results, limit and forecast of each species at the named sites, above the counts."""
        from habsmc.report.figures.toxin import toxin_charts

        if (outlook := self._decisions.stock_outlook) is None:
            raise InputError(LACKING[TOXIN])
        return toxin_charts(self._decisions, outlook, sites)

    def advice_map(self) -> "Figure":
        """Draw where to sample next, and where the blooms probably began."""
        from habsmc.report.figures.maps import advice_map

        return advice_map(self._forecast_of(CELLS), self._decisions)

    def fan_charts(self, sites: Sequence[str] | None = None) -> "Figure":
        """Draw the samples and the forecast at the named sites, by default the most urgent."""
        from habsmc.report.figures.fans import fan_charts

        cells = self._decisions.forecasts.get(CELLS)
        return fan_charts(cells, self._decisions, sites) if cells else self.toxin_charts(sites)

    def save_geojson(self, path: str | Path) -> None:
        """Write a feature for each site, with its advice and risks."""
        from habsmc.io.writers.exports import write_geojson

        forecast = self._at_sites
        write_geojson(forecast, self.closures, self._decisions.seen(forecast.problem.kind), path)

    def save_efi(
        self,
        path: str | Path,
        project_id: str,
        *,
        laboratory: bool = False,
        model_id: str | None = None,
        variable: str | None = None,
    ) -> None:
        """Write members in the Ecological Forecasting Initiative's columns; with `laboratory`, as results.

        `model_id` and `variable` fill those columns, where a forecasting challenge sets their names.
        """
        from habsmc.io.writers.exports import efi_table

        lead = self._decisions.lead
        write_csv(
            efi_table(lead, project_id, laboratory=laboratory, model_id=model_id, variable=variable), path
        )

    def save(self, folder: str | Path) -> None:
        """Add to the folder's record, and write the tables and the report, which says what has changed.

        Raises `InputError` if the folder holds the results of another study.
        """
        folder = Path(folder)
        with locked(folder):
            claim(folder, self._study)
            record = Record(folder, self._decisions)
            if folder == self._folder:
                vars(self)["_record"] = record  # so that the record is read once
            save_forecast(record)

    def as_hazard(self, name: str) -> Hazard:
        """Return the advice as an overview takes it."""
        decisions = self._decisions
        return Hazard(
            name,
            self.closures.set_index("zone"),
            step_days=decisions.lead.problem.calendar.step_days,
            cautions=self._cautions,
            species=decisions.species,
            visits=hazard_visits(decisions.resamples, decisions.next_tests, decisions.next_samples),
        )

    def as_dict(self) -> dict[str, Any]:
        lead, closures = self._decisions.lead, self.closures
        fields = {
            "origin": str(lead.dates[0]),
            "horizon": len(lead.dates) - 1,
            **self._updated.as_dict(),
            "advice": {name: list(zones) for name, zones in closures.groupby("advice")["zone"]},
            "dormant": closures.loc[closures["dormant"], "zone"].tolist(),
            "cautions": [caution.text for caution in self._cautions],
            "diagnostics": lead.ensemble.diagnostics,
        }
        for kind, forecast in self._decisions.forecasts.items():
            held = closures["zone"][closures["zone"].isin(self._decisions.standings[kind].holding["zone"])]
            own = fields if kind == CELLS else fields.setdefault(kind.name, {})
            own |= {"closed_by_result": held.tolist(), "diagnostics": forecast.ensemble.diagnostics}
        return fields

    def __repr__(self) -> str:
        lead = self._decisions.lead
        diagnostics, dates = lead.ensemble.diagnostics, lead.dates
        method = diagnostics["method"] + (", which is approximate" if diagnostics["approximate"] else "")
        lines = [
            repr(self._updated),
            f"Forecast from {dates[0]} to {dates[-1]}, by {method}.",
            currents_sentence(lead),
            self.headline,
            ended_sentence(lead.last_covered) * is_past(lead.last_covered),
            dormant_sentence(self.closures, self._noun),
            *(caution.text for caution in self._cautions),
        ]
        return "\n".join(filter(None, lines)).replace("\xa0", " ")
