"""The names of the files in a results folder, and small writers for them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.io.atomic import newest, replacing
from habsmc.io.tables.csv_output import read_csv
from habsmc.runtime.errors import InputError, warn
from habsmc.study.series import CELLS, SeriesKind
from habsmc.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATE = "state.nc"
POSTERIOR = "posterior.nc"
FIT_FIGURE = "fit.png"
FIT_PROGRESS = "fit-progress"
SCORES = "scores.csv"
CLOSURES = "closures.csv"
PREVIOUS_CLOSURES = "closures-previous.csv"
SPECIES = "species-advice.csv"
FORECAST = "forecast.csv"
NEXT_SAMPLES, RESAMPLES, NEXT_TESTS = "sample-next.csv", "resample.csv", "test-next.csv"
ADVICE_SCORES = "advice-scores.csv"
REPORT = "report.html"


def title_of(study: Study) -> str:
    """Return the name of a hazard: its name in its programme, or else that of its study file or folder."""
    if study.provenance and study.provenance.hazard:
        return study.provenance.hazard
    if study.path is None:
        return study.name
    return study.path.resolve().parent.name if study.path.stem == "study" else study.path.stem


def series_fields(fields: Mapping[SeriesKind, dict[str, Any]]) -> dict[str, Any]:
    """Return the JSON fields of the first series, with those of each series but cells under its name."""
    return next(iter(fields.values())) | {
        kind.name: dict(own) for kind, own in fields.items() if kind != CELLS
    }


def earlier_table(path: Path, columns: list[str]) -> pd.DataFrame | None:
    """Return a table from an earlier run, or None. One that has been edited must not stop a forecast."""
    path = newest(path)
    if not path.exists():
        return None
    with suppress(OSError, ValueError):
        table = read_csv(path)
        if set(columns) <= set(table.columns) and len(table):
            return table
    warn(f"{path} is not as habsmc wrote it, so the report leaves it out.")
    return None


@contextmanager
def written_together(folder: Path) -> Iterator[None]:
    """Say, if the block fails, that the folder may hold a mix of old and new files.

    Files are replaced one at a time, so a failure among several must say that they may now disagree.
    """
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{error} Until a run succeeds, {folder} may hold a mix of earlier and new results."
        ) from error


def write_figure(figure: "Figure", path: Path) -> None:
    with replacing(path, or_beside=True) as temporary:
        figure.savefig(temporary, dpi=130)


def write_text(text: str, path: Path) -> None:
    with replacing(path, or_beside=True) as temporary:
        temporary.write_text(text, encoding="utf-8")
