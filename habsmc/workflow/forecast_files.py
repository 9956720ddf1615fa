"""Saving a hazard's forecast: its record, its tables and its report."""

from pathlib import Path

import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.hazards import Caution
from habsmc.forecasting.backtest.track_record import published
from habsmc.io.atomic import newest
from habsmc.io.saved.cautions_file import CAUTIONS, cautions_table
from habsmc.io.saved.source_file import record_success
from habsmc.io.tables.csv_output import write_csv
from habsmc.report.page import Report
from habsmc.runtime.errors import warn
from habsmc.study.series import CELLS, SERIES_KINDS, TOXIN
from habsmc.workflow import outputs
from habsmc.workflow.outputs import earlier_table, title_of, write_text, written_together
from habsmc.workflow.recording import Record

# The tables that only one kind of series gives, each with its attribute of `Decisions`.
SERIES_TABLES = {
    CELLS: {outputs.NEXT_SAMPLES: "next_samples", outputs.RESAMPLES: "resamples", "sources.csv": "sources"},
    TOXIN: {outputs.NEXT_TESTS: "next_tests"},
}
ISSUED_TABLES = (outputs.CLOSURES, outputs.SPECIES, outputs.NEXT_SAMPLES, outputs.NEXT_TESTS)
SCORE_COLUMNS = ["horizon", "score", "samples", "habsmc", "climatology", "persistence"]
SCORE_COLUMNS += [f"minus_{name}_{end}" for name in ("climatology", "persistence") for end in ("low", "high")]


def _tables(decisions: Decisions, folder: Path) -> dict[str, pd.DataFrame]:
    """Return the forecast's tables by file name, and warn of any in the folder that it does not replace."""
    tables = {outputs.CLOSURES: decisions.closures, outputs.SPECIES: decisions.species}
    for kind in SERIES_KINDS:
        if kind in decisions.forecasts:
            tables[kind.prefix + outputs.FORECAST] = decisions.forecasts[kind].table
            tables |= {name: getattr(decisions, attribute) for name, attribute in SERIES_TABLES[kind].items()}
        for name in (kind.prefix + outputs.FORECAST, *SERIES_TABLES[kind]):
            if name not in tables and (folder / name).exists():
                warn(f"{folder / name} is from an earlier run, and is out of date. Delete it.")
    return tables


def save_forecast(record: Record) -> None:
    """Add the decisions to the record of a locked folder, and write the tables and the report there."""
    decisions, folder = record.decisions, record.folder
    assert folder is not None
    scored = {kind: record.scored(kind) for kind in decisions.forecasts}
    scores = {kind: earlier_table(folder / (kind.prefix + outputs.SCORES), SCORE_COLUMNS) for kind in scored}
    report = Report(
        decisions, title_of(decisions.study), record.previous_closures, scores, scored, record.cautions
    )
    page = report.render()  # first, so that a fault in it leaves every file as it was

    tables = _tables(decisions, folder)
    failed = [Caution(check.text, "check", check.subject) for check in report.checks if check.state == "poor"]
    cautions = [*report.cautions, *failed]
    record.keep({name: tables[name] for name in ISSUED_TABLES if name in tables}, cautions)
    tables[CAUTIONS] = cautions_table(str(decisions.lead.dates[0]), cautions)
    if record.previous_closures is not None:
        tables[outputs.PREVIOUS_CLOSURES] = record.previous_closures
    if not record.is_look_back:
        tables |= {f"{kind.prefix}track-record.csv": published(table, kind) for kind, table in scored.items()}
    with written_together(folder):
        for name, table in tables.items():
            write_csv(table, folder / name)
        notices = [
            f"{name} was open in another program, and still holds an earlier forecast. This one is in "
            f"{newest(folder / name).name}."
            for name in tables
            if newest(folder / name) != folder / name
        ]
        write_text(report.render(notices) if notices else page, folder / outputs.REPORT)
        record_success(folder, decisions.study, look_back=record.is_look_back)
