"""`overview`: one page and one table over the results folders of several hazards."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from habsmc.advice.hazards import Hazard, advice_before, all_zones, most_severe, most_severe_by_species
from habsmc.advice.levels import CLOSE
from habsmc.advice.visits import joint_visits
from habsmc.io.atomic import newest
from habsmc.io.locking import locked
from habsmc.io.saved.advice_file import read_advice
from habsmc.io.saved.source_file import read_source
from habsmc.io.tables.csv_output import write_csv
from habsmc.report.answer import dormant_sentence
from habsmc.report.notice_page import render_notice
from habsmc.report.overview_page import (
    overview_cautions,
    overview_changes,
    overview_headline,
    render_overview,
)
from habsmc.report.wording import ended_sentence, is_past
from habsmc.runtime.errors import InputError, warn
from habsmc.study.sites import Sites
from habsmc.workflow.arguments import Folder, as_day
from habsmc.workflow.folder_names import USUAL_FOLDER, named_folders
from habsmc.workflow.hazard_folders import read_hazards
from habsmc.workflow.outputs import CLOSURES, REPORT, SPECIES, write_text, written_together

TABLE, PAGE = "overview.csv", "overview.html"
NOTICE, VISITS = "notice.html", "sample-and-test.csv"

# The date of some earlier advice, and that advice by zone.
Before = tuple[pd.Timestamp, pd.Series]


@dataclass(frozen=True, repr=False)
class Overview:
    """The advice over several hazards.

    table           `overview.csv`: a row for each zone
    species_advice  `species-advice.csv`: a row for each zone and species
    next_visits     `sample-and-test.csv`: where to sample water and test flesh
    """

    table: pd.DataFrame
    species_advice: pd.DataFrame
    next_visits: pd.DataFrame
    _hazards: Sequence[Hazard]
    _cautions: Sequence[str]

    def as_dict(self) -> dict[str, Any]:
        date = self.table["date"].iloc[0]
        return {
            "date": f"{date:%Y-%m-%d}",
            "hazards": {hazard.name: hazard.state(date) for hazard in self._hazards},
            "advice": {name: list(zones) for name, zones in self.table.groupby("advice")["zone"]},
            "dormant": self.table.loc[self.table["dormant"], "zone"].tolist(),
            "cautions": list(self._cautions),
        }

    def __repr__(self) -> str:
        heading, sentences = overview_changes(self.table)
        apart = filter(None, [dormant_sentence(self.table, "zone")])
        lines = [overview_headline(self.table), *apart, *self._cautions, f"{heading}:"]
        return "\n".join([*lines, *(f"  {sentence}" for sentence in sentences)]).replace("\xa0", " ")


def _results_folders(given: str | Path) -> list[Path]:
    """Return the results folders that the user's paths stand for.

    A study's folder stands for the results folder within it, and a programme's for all its hazards'.
    """
    path = Path(os.path.abspath(given))  # noqa: PTH100 (a link keeps its own name, which names the hazard)
    if path.is_file():
        raise InputError(f"{given} is a file. Give results folders, as `habsmc forecast` writes them.")
    if (path / USUAL_FOLDER).is_dir() and not (path / CLOSURES).exists():
        path /= USUAL_FOLDER
    return [path / name for name in read_source(path).get("hazards", ())] or [path]


def _last_overview(folder: Path, date: pd.Timestamp) -> Before | None:
    """Return the folder's advice if it is of an earlier date.

    A repeated run keeps what that was compared with.

    A look back was never issued, so it too gives way to what it was compared with.
    """
    try:
        table = read_advice(folder / TABLE, ["previous_date", "previous_advice"], ["date"])
    except InputError as error:
        warn(f"{error} It is replaced, and not compared with.")
        return None
    if table is None:
        return None
    then = table["date"].iloc[0]
    if then < date and not ("look_back" in table and table["look_back"].any()):
        return then, table["advice"]
    if then > date:
        warn(f"This overview replaces a later one, from {then:%Y-%m-%d}, in {folder}.")
    then = pd.to_datetime(table["previous_date"], format="%Y-%m-%d", errors="coerce").iloc[0]
    return (then, table["previous_advice"].dropna()) if then < date else None


def _table(hazards: Sequence[Hazard], date: pd.Timestamp, folder: Path | None) -> pd.DataFrame:
    found = [None if folder is None else _last_overview(folder, date), advice_before(hazards, date)]
    nothing: Before = (pd.NaT, pd.Series(dtype=object))
    then, before = max(filter(None, found), key=lambda earlier: earlier[0], default=nothing)
    # A zone that was closed must not vanish with its hazard.
    zones = all_zones(hazards).union(before.index[before == CLOSE])
    table = most_severe(hazards, zones, date)
    table = table.assign(date=date, previous_date=then, previous_advice=before.reindex(zones))
    return table.assign(look_back=any(hazard.look_back for hazard in hazards)).reset_index()


def _link(report: Path, folder: Path) -> str:
    try:
        return quote(os.fsencode(Path(os.path.relpath(report, folder)).as_posix()))
    except ValueError:  # on another drive
        return report.as_uri()


def _save(
    result: Overview, cautions: list[str], folders: Mapping[str, Path], out: Path, sites: Sites | None
) -> None:
    reports = {name: newest(folder / REPORT) for name, folder in folders.items()}
    links = {name: _link(report, out) for name, report in reports.items() if report.exists()}
    tables = {TABLE: result.table, SPECIES: result.species_advice, VISITS: result.next_visits}
    if any(out.resolve() == folder.resolve() for folder in folders.values()):
        del tables[SPECIES]  # the hazard's own table has that name
    with locked(out), written_together(out):
        for name, table in tables.items():
            write_csv(table, out / name)
        write_text(render_notice(result.table, result.species_advice, result._hazards), out / NOTICE)
        for name in (*tables, NOTICE):
            if (written := newest(out / name).name) != name:
                cautions = [
                    *cautions,
                    f"{name} was open, and still holds earlier advice. This is in {written}.",
                ]
        shown = result.table, result.species_advice, result.next_visits, result._hazards
        page = render_overview(
            *shown, sites=sites, links=links, notice=newest(out / NOTICE).name, cautions=cautions
        )
        write_text(page, out / PAGE)


def make_overview(
    hazards: Sequence[Hazard],
    day: Any,
    out: Path | None,
    folders: Mapping[str, Path],
    sites: Sites | None = None,
) -> Overview:
    """Return the overview on a `day`, by default the latest origin, and save it in `out` if that is given.

    At least one hazard must have a forecast. The page links to the reports in `folders`, and maps any
    `sites`.
    """
    present = [hazard for hazard in hazards if hazard.closures is not None]
    date = pd.Timestamp(day or max(hazard.origin for hazard in present))
    table = _table(hazards, date, out)
    species = most_severe_by_species(hazards, pd.Index(table["zone"]), date)
    lists = {each.name: each.visits for each in present if each.visits is not None and date <= each.until}
    cautions, until = overview_cautions(table, hazards), min(hazard.until for hazard in present)
    ended = [ended_sentence(until)] * is_past(until)
    result = Overview(table, species, joint_visits(lists), hazards, [*ended, *cautions])
    if out is not None:
        _save(result, cautions, folders, out, sites)
    return result


def overview(results: str | Path | Iterable[str | Path], *, date: Any = None, out: Folder = None) -> Overview:
    """Give each zone's most severe advice over several hazards.

    Args:
        results: The hazards' results folders.
        date: The day against which a forecast is judged stale; by default the latest origin.
        out: A folder for the results. Without one, nothing is written.

    Returns:
        A result with `table`, `species_advice` and `next_visits`.

    Raises:
        InputError: If no folder holds a forecast.
    """
    day, out = as_day(date, "date"), None if out is None else Path(out)
    items = [results] if isinstance(results, str | Path) else results
    given = [folder for item in items for folder in _results_folders(item)]
    # A wildcard may take in the overview's own folder.
    folders = named_folders(
        [item for item in given if (item / CLOSURES).exists() or not (item / PAGE).exists()]
    )
    hazards = read_hazards(folders)
    if all(hazard.closures is None for hazard in hazards):
        raise InputError("No folder holds a forecast. Give the folders that `habsmc forecast` wrote.")
    return make_overview(hazards, day, out, folders)
