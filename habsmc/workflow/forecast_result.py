"""A forecast with its advice, figures and files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from habsmc.advice.decisions import Advice, advise
from habsmc.advice.flesh_decisions import FleshAdvice, advise_on_flesh
from habsmc.advice.tested_sites import by_site
from habsmc.advice.toxin_closures import CELLS, TOXIN, joint_closures
from habsmc.engines.posterior import Fit
from habsmc.forecasting.backtest.track_record import published
from habsmc.forecasting.flesh import FleshForecast
from habsmc.forecasting.forecast import Forecast
from habsmc.io.atomic import newest
from habsmc.io.locking import locked
from habsmc.io.saved.cautions_file import CAUTIONS, cautions_table
from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.report.answer import cautions, dormant_sentence, headline
from habsmc.report.page import Report
from habsmc.report.toxin_page import ToxinPart
from habsmc.report.trust import currents_sentence
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.study.study import Study
from habsmc.workflow.outputs import (
    CLOSURES,
    PREVIOUS_CLOSURES,
    REPORT,
    SCORES,
    TOXIN_PREFIX,
    write_text,
    written_together,
)
from habsmc.workflow.recording import PartIssued, Record
from habsmc.workflow.update_result import Updated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("forecast.csv", CLOSURES, "sample-next.csv", "sources.csv", "toxin-forecast.csv", "test-next.csv")
ADVICE_TABLES = (CLOSURES, "sample-next.csv", "test-next.csv")
TRACK_RECORDS = {CELLS: "track-record.csv", TOXIN: TOXIN_PREFIX + "track-record.csv"}
CLOSURE_COLUMNS = ["origin", "zone", "advice", "risk"]
SCORE_COLUMNS = ["horizon", "score", "samples", "habsmc", "climatology", "persistence"]
SCORE_COLUMNS += [f"minus_{name}_{end}" for name in ("climatology", "persistence") for end in ("low", "high")]


def _earlier_table(path: Path, columns: list[str]) -> pd.DataFrame | None:
    """A table from an earlier run. One that has since been edited must not stop a forecast."""
    path = newest(path)
    if not path.exists():
        return None
    try:
        table = read_csv(path)
        if set(columns) <= set(table.columns) and len(table):
            return table
    except (OSError, ValueError):
        pass
    warn(f"{path} is not as habsmc wrote it, so the report leaves it out.")
    return None


def _gist(closures: pd.DataFrame) -> list[list[str]]:
    """What tells one closures table from another, whether or not it has been through a file."""
    return closures[CLOSURE_COLUMNS].fillna({"risk": -1}).round({"risk": 6}).astype(str).to_numpy().tolist()


@dataclass(frozen=True, repr=False)
class Forecasted:
    """In a study without counts, what would be of cells is of toxin.

    It saw no result from after `_last_day`, and was made in `_folder`, if in any.
    """

    _study: Study
    _cells: Forecast | None
    _fit: Fit | None
    _updated: Updated
    _last_day: np.datetime64
    _folder: Path | None
    _flesh: FleshForecast | None = None
    _toxin_fit: Fit | None = None

    @property
    def _forecast(self) -> Forecast:
        return self._cells or self._toxin.outlook.forecast

    @cached_property
    def _cell_advice(self) -> Advice | None:
        return None if self._cells is None else advise(self._cells)

    def _required_flesh(self) -> FleshForecast:
        if self._flesh is None:
            raise InputError("The study has no toxin results. Name their file under [toxin].")
        return self._flesh

    @cached_property
    def _toxin(self) -> FleshAdvice:
        return advise_on_flesh(
            self._required_flesh(), self._cells, self._cell_advice.closures if self._cell_advice else None
        )

    @cached_property
    def _advice(self) -> Advice:
        """Its closures go by cells and toxin together."""
        cells = self._cell_advice
        if cells and self._study.toxin is None:
            return cells
        toxin = self._toxin.closures if self._flesh else None
        closures = joint_closures(self._study.sites, cells.closures if cells else None, toxin)
        return (
            replace(cells, closures=closures) if cells else Advice(closures, pd.DataFrame(), pd.DataFrame())
        )

    @property
    def table(self) -> pd.DataFrame:
        """`forecast.csv`: a row per horizon and site."""
        return self._cells.table if self._cells else self.toxin_table

    @property
    def toxin_table(self) -> pd.DataFrame:
        """`toxin-forecast.csv`: a row per horizon, site and species."""
        return self._toxin.outlook.flesh.table

    @property
    def next_tests(self) -> pd.DataFrame:
        """`test-next.csv`: where and when to test flesh."""
        return self._toxin.next_tests

    @property
    def closures(self) -> pd.DataFrame:
        return self._advice.closures

    @property
    def next_samples(self) -> pd.DataFrame:
        return self._advice.next_samples

    @property
    def sources(self) -> pd.DataFrame:
        return self._advice.sources

    @property
    def track_record(self) -> pd.DataFrame:
        """`track-record.csv`: a row for each forecast that its folder has issued, and each later result."""
        return self._track_record(CELLS if self._cells else TOXIN)

    @property
    def toxin_track_record(self) -> pd.DataFrame:
        self._required_flesh()
        return self._track_record(TOXIN)

    def _track_record(self, part: str) -> pd.DataFrame:
        return published(Record(self._folder, self._study, self._last_day).scored(part), part)

    @property
    def members(self) -> Array:
        """Equally weighted joint draws of the true concentration, [member, horizon, site]."""
        return self._forecast.ensemble.concentration

    def risk_map(self, horizon: int | None = None) -> "Figure":
        """The chance of reaching the threshold at a horizon, by default at any."""
        from habsmc.report.figures.maps import risk_map

        return risk_map(self._cells, self._advice, horizon) if self._cells else self.toxin_map(horizon)

    def toxin_map(self, horizon: int | None = None) -> "Figure":
        """Likewise, the chance that any species at a site reaches the regulatory limit."""
        from habsmc.report.figures.maps import risk_map

        return risk_map(by_site(self._toxin.outlook.flesh), self._advice, horizon)

    def toxin_charts(self, sites: Sequence[str] | None = None) -> "Figure":
        """Results, limit and forecast for each species at the named sites, with the counts beneath."""
        from habsmc.report.figures.toxin import toxin_charts

        return toxin_charts(self._study, self._toxin.outlook, sites)

    def advice_map(self) -> "Figure":
        """Where to sample next, and where the blooms probably began."""
        from habsmc.report.figures.maps import advice_map

        if self._cells is None:
            raise InputError("The study has no counts, and so no sources or water samples to map.")
        return advice_map(self._cells, self._advice)

    def fan_charts(self, sites: Sequence[str] | None = None) -> "Figure":
        """Samples and forecast at the named sites, by default the most urgent."""
        from habsmc.report.figures.fans import fan_charts

        return fan_charts(self._cells, sites) if self._cells else self.toxin_charts(sites)

    def save_geojson(self, path: str | Path) -> None:
        from habsmc.io.writers.exports import write_geojson

        write_geojson(self._cells or by_site(self._toxin.outlook.flesh), self.closures, path)

    def save_efi(
        self,
        path: str | Path,
        project_id: str,
        *,
        laboratory: bool = False,
        model_id: str | None = None,
        variable: str | None = None,
    ) -> None:
        """Members in the Ecological Forecasting Initiative's columns; with `laboratory`, as results.

        `model_id` and `variable` fill those columns, where a forecasting challenge sets their names.
        """
        from habsmc.io.writers.exports import efi_table

        table = efi_table(
            self._forecast, project_id, laboratory=laboratory, model_id=model_id, variable=variable
        )
        write_csv(table, path)

    def save(self, folder: str | Path) -> None:
        """Add to the folder's record, and write the tables and the report, which says what has changed."""
        folder = Path(folder)
        with locked(folder):
            record = Record(folder, self._study, self._last_day)
            scored = {part: record.scored(part) for part in self._parts}
            report = Report(
                self._cells,
                self._advice,
                self._title,
                self._fit,
                previous=self._previous_closures(folder),
                scores=_earlier_table(folder / SCORES, SCORE_COLUMNS),
                notes=self._study.notes,
                toxin=self._toxin_part(folder),
                records=scored,
            )
            page = report.render()  # first, so that a fault in it leaves every file as it was
            tables = self._tables()
            for name in TABLES:
                if name not in tables and (folder / name).exists():
                    warn(f"{folder / name} is from an earlier run, and is out of date. Delete it.")
            warnings = [("", sentence) for sentence in report.cautions]
            warnings += [(check.subject, check.text) for check in report.checks if check.state == "poor"]
            advice = {name: tables[name] for name in ADVICE_TABLES if name in tables}
            record.keep(self._parts, advice, [text for _, text in warnings])
            tables[CAUTIONS] = cautions_table(str(self._forecast.dates[0]), warnings)
            if not record.is_look_back:
                tables |= {TRACK_RECORDS[part]: published(table, part) for part, table in scored.items()}
            with written_together(folder):
                for name, table in tables.items():
                    write_csv(table, folder / name)
                notices = [
                    f"{name} was open in another program, and still holds an earlier forecast. This "
                    f"one is in {newest(folder / name).name}."
                    for name in tables
                    if newest(folder / name) != folder / name
                ]
                write_text(report.render(notices) if notices else page, folder / REPORT)

    @property
    def _parts(self) -> dict[str, PartIssued]:
        parts = {CELLS: PartIssued(self._cells, self._cells.table, self._fit)} if self._cells else {}
        if self._flesh:
            parts[TOXIN] = PartIssued(self._flesh.forecast, self._flesh.table, self._toxin_fit)
        return parts

    def _tables(self) -> dict[str, pd.DataFrame]:
        cells = (self.table, self.next_samples, self.sources) if self._cells else (None,) * 3
        toxin = (self.toxin_table, self.next_tests) if self._flesh else (None,) * 2
        found = zip(TABLES, (cells[0], self.closures, *cells[1:], *toxin), strict=True)
        return {name: table for name, table in found if table is not None}

    def _toxin_part(self, folder: Path) -> ToxinPart | None:
        if self._toxin_fit is None:
            return None
        scores = _earlier_table(folder / (TOXIN_PREFIX + SCORES), SCORE_COLUMNS)
        return ToxinPart(self._study, self._toxin, self._toxin_fit, scores)

    @property
    def _cautions(self) -> list[str]:
        return cautions(self._cells, self.closures, self._toxin if self._flesh else None)

    def _previous_closures(self, folder: Path) -> pd.DataFrame | None:
        """The folder's last different advice, unless it is of a later date. It is kept for a repeated run."""
        origin = str(self._forecast.dates[0])
        last = _earlier_table(folder / CLOSURES, CLOSURE_COLUMNS)
        if last is not None and _gist(last) != _gist(self.closures):
            if str(last["origin"].iloc[0]) > origin:
                warn(f"This forecast replaces a later one, from {last['origin'].iloc[0]}, in {folder}.")
            write_csv(last, folder / PREVIOUS_CLOSURES)
        previous = _earlier_table(folder / PREVIOUS_CLOSURES, CLOSURE_COLUMNS)
        return None if previous is None or str(previous["origin"].iloc[0]) > origin else previous

    @property
    def _title(self) -> str:
        path = self._study.path
        if path is None:
            return self._study.name
        return path.resolve().parent.name if path.stem == "study" else path.stem

    def as_dict(self) -> dict[str, Any]:
        dates, advice = self._forecast.dates, self.closures.groupby("advice")["zone"]
        return {
            "origin": str(dates[0]),
            "horizon": len(dates) - 1,
            **self._updated.as_dict(),
            "advice": {name: list(zones) for name, zones in advice},
            "dormant": self.closures.loc[self.closures["dormant"], "zone"].tolist(),
            "cautions": self._cautions,
            "diagnostics": self._forecast.ensemble.diagnostics,
        } | self._toxin_fields()

    def _toxin_fields(self) -> dict[str, Any]:
        if self._flesh is None:
            return {}
        held = self.closures.loc[self.closures["tests_needed"] > 0, "zone"].tolist()
        diagnostics = self._flesh.forecast.ensemble.diagnostics
        return {
            "toxin": self._updated.as_dict()["toxin"] | {"closed_by_result": held, "diagnostics": diagnostics}
        }

    def __repr__(self) -> str:
        diagnostics, dates = self._forecast.ensemble.diagnostics, self._forecast.dates
        method = diagnostics["method"] + (", which is approximate" if diagnostics["approximate"] else "")
        noun = "zone" if self._study.sites.zones else "site"
        return "\n".join(
            [
                repr(self._updated),
                f"Forecast from {dates[0]} to {dates[-1]}, by {method}.",
                *filter(None, [currents_sentence(self._forecast)]),
                headline(self.closures, noun),
                *filter(None, [dormant_sentence(self.closures, noun)]),
                *self._cautions,
            ]
        )
