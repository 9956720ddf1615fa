"""`overview`: one page and one table over the results folders of several hazards."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from habsmc.advice.closures import CLOSE
from habsmc.advice.hazards import Hazard, advice_before, all_zones, most_severe
from habsmc.io.atomic import newest
from habsmc.io.locking import locked
from habsmc.io.saved.advice_file import read_advice
from habsmc.io.saved.cautions_file import read_cautions
from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.io.tables.names import name_key
from habsmc.report.answer import dormant_sentence
from habsmc.report.overview_page import (
    overview_cautions,
    overview_changes,
    overview_headline,
    render_overview,
)
from habsmc.report.wording import full_day
from habsmc.runtime.errors import InputError, warn
from habsmc.workflow.arguments import Folder, as_day
from habsmc.workflow.outputs import CLOSURES, PREVIOUS_CLOSURES, REPORT, write_text, written_together

TABLE, PAGE, USUAL_FOLDER = "overview.csv", "overview.html", "results"

# The date of some earlier advice, and that advice by zone.
Before = tuple[pd.Timestamp, pd.Series]


@dataclass(frozen=True, repr=False)
class Overview:
    table: pd.DataFrame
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


def _results_folder(given: str | Path) -> Path:
    """A study's own folder stands for the results folder within it."""
    path = Path(os.path.abspath(given))  # noqa: PTH100 (a link keeps its own name, which names the hazard)
    if path.is_file():
        raise InputError(f"{given} is a file. Give results folders, as `habsmc forecast` writes them.")
    inner = path / USUAL_FOLDER
    return inner if inner.is_dir() and not (path / CLOSURES).exists() else path


def _named(folders: Sequence[Path]) -> dict[str, Path]:
    """Each folder by the shortest end of its path that tells it from the others. `results` says nothing."""
    real = [folder.resolve() for folder in folders]
    if twice := [folder for folder in real if real.count(folder) > 1]:
        raise InputError(f"{twice[0]} is given twice. Give each hazard's folder once.")
    paths = [[part for part in folder.parts[1:] if part != USUAL_FOLDER] for folder in folders]
    named = {}
    for folder, parts in zip(folders, paths, strict=True):
        ends = (parts[-length:] for length in range(1, len(parts) + 1))
        own = next((end for end in ends if sum(other[-len(end) :] == end for other in paths) == 1), None)
        named["/".join(own) if own else folder.as_posix()] = folder
    return named


def _closures(path: Path) -> pd.DataFrame | None:
    try:
        return read_advice(path, ["risk"], ["origin", "until"])
    except InputError as error:
        warn(f"{error} The overview leaves it out.")
        return None


def _step_days(folder: Path, hazard: Hazard) -> int:
    """From the horizons that the forecast's days are divided into. Without them, the strictest: one day."""
    for name in ("forecast.csv", "toxin-forecast.csv"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            table = read_csv(newest(folder / name))
            if table["origin"].eq(f"{hazard.origin:%Y-%m-%d}").all():
                return int(((hazard.until - hazard.origin).days + 1) // (table["horizon"].max() + 1))
    return 1


def _read_hazard(name: str, folder: Path, spellings: dict[str, str]) -> Hazard:
    """A zone takes the spelling that it first had in `spellings`, as the sites of a study do."""
    tables = [_closures(folder / file) for file in (CLOSURES, PREVIOUS_CLOSURES)]
    for table in tables:
        if table is not None:
            zones = pd.Index([spellings.setdefault(name_key(zone), zone) for zone in table.index])
            table.index = zones if zones.is_unique else table.index
    if tables[0] is None:
        warn(f"{folder} has no usable forecast, so {name} is missing. Check the path, or forecast it.")
        return Hazard(name)
    hazard = Hazard(name, tables[0], tables[1])
    return replace(
        hazard, step_days=_step_days(folder, hazard), cautions=read_cautions(folder, hazard.origin)
    )


def _last_overview(folder: Path, date: pd.Timestamp) -> Before | None:
    """The folder's advice if it is of an earlier date. A repeated run keeps what that was compared with."""
    try:
        table = read_advice(folder / TABLE, ["previous_date", "previous_advice"], ["date"])
    except InputError as error:
        warn(f"{error} It is replaced, and not compared with.")
        return None
    if table is None:
        return None
    if (then := table["date"].iloc[0]) < date:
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
    return table.assign(date=date, previous_date=then, previous_advice=before.reindex(zones)).reset_index()


def _link(report: Path, folder: Path) -> str:
    try:
        return quote(os.fsencode(Path(os.path.relpath(report, folder)).as_posix()))
    except ValueError:  # on another drive
        return report.as_uri()


def _save(result: Overview, folders: dict[str, Path], out: Path) -> None:
    reports = {name: newest(folder / REPORT) for name, folder in folders.items()}
    links = {name: _link(report, out) for name, report in reports.items() if report.exists()}
    with locked(out), written_together(out):
        write_csv(result.table, out / TABLE)
        cautions, written = list(result._cautions), newest(out / TABLE).name
        if written != TABLE:
            cautions.append(f"{TABLE} was open, and still holds earlier advice. This is in {written}.")
        write_text(render_overview(result.table, result._hazards, links, cautions), out / PAGE)


def overview(results: str | Path | Iterable[str | Path], *, date: Any = None, out: Folder = None) -> Overview:
    """Each zone's most severe advice over the results folders of several hazards.

    A forecast is stale if it is a week older than `date`, which is by default the latest of their origins.
    """
    day, out = as_day(date, "date"), None if out is None else Path(out)
    given = [_results_folder(item) for item in ([results] if isinstance(results, str | Path) else results)]
    # A wildcard may take in the overview's own folder.
    folders = _named([item for item in given if (item / CLOSURES).exists() or not (item / PAGE).exists()])
    spellings: dict[str, str] = {}
    hazards = [_read_hazard(name, folder, spellings) for name, folder in folders.items()]
    present = [hazard for hazard in hazards if hazard.closures is not None]
    if not present:
        raise InputError("No folder holds a forecast. Give the folders that `habsmc forecast` wrote.")
    table = _table(hazards, pd.Timestamp(day or max(hazard.origin for hazard in present)), out)
    cautions, last = overview_cautions(table, hazards), max(hazard.until for hazard in present)
    if day is None and last < pd.Timestamp.now().normalize():
        cautions.insert(0, f"This is not advice for today: every forecast had ended by {full_day(last)}.")
    result = Overview(table, hazards, cautions)
    if out is not None:
        _save(result, folders, out)
    return result
