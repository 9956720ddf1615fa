"""Covariates, such as temperature, by date and perhaps by site."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.checks import check_dates
from habsmc.io.readers.samples.columns import column_of_sites
from habsmc.io.readers.settings import CovariatesSection
from habsmc.io.tables.date_columns import DATE_PARTS, date_columns, table_dates
from habsmc.io.tables.grid import Source
from habsmc.io.tables.identifiers import is_identifier
from habsmc.io.tables.names import NameIndex, column_stem
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.io.tables.numbers import is_numeric, read_numbers, without_errors
from habsmc.io.tables.table import DATE, LAT, LON, SITE, Table, X, Y, read_tables
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.sites import Sites

KEYS = ["date", "site"]
WHOLE_REGION = -1
LARGEST = 1e100
# ERDDAP gives a variable's QARTOD flag under its name with this ending. A flag of 4 means that it failed.
QUALITY_FLAG, FAILED = "_qc_agg", ("4", "4.0")


def _value_columns(table: Table, options: CovariatesSection, used: Sequence[int | None]) -> list[int]:
    if options.value:
        return [column for column in table.all_named(options.value, "value") if column not in used]
    skipped = (*LON, *LAT, *X, *Y, "z", *DATE, *DATE_PARTS, "")
    free = [
        column
        for column, name in enumerate(table.header)
        if column not in used
        and column_stem(name) not in skipped
        and not name.endswith((QUALITY_FLAG, "_qc_tests"))
    ]
    columns = [column for column in free if is_numeric(table, column)]
    labels = [column for column in columns if is_identifier(table, column)]
    if len(labels) == len(columns):
        raise InputError(
            f"{table.name} has no column of measurements among {listed(table.header, 40)}. Set "
            "covariates.value to the one to read."
        )
    if others := [table.header[column] for column in free if column not in columns]:
        table.notes.caution(
            f"{table.name}: left out the columns {listed(others)}, which hold more than numbers."
        )
    if labels:
        table.notes.caution(
            f"{table.name}: left out the columns {listed(table.header[column] for column in labels)}, which "
            "look like identifiers or dates. To choose the covariates, set covariates.value."
        )
    return [column for column in columns if column not in labels]


def _read(table: Table, options: CovariatesSection, index: NameIndex) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each row's date, site and origin, and its values."""
    dates, site_column = date_columns(table, options.date), table.find(SITE, "site", options.site)
    if site_column is None and (site_column := column_of_sites(table, index)) is not None:
        table.notes.caution(
            f"{table.name}: took {quoted(table.header[site_column])} for the sites (covariates.site)."
        )
    site = np.full(len(table), WHOLE_REGION)
    if site_column is not None:
        local = table.cells(site_column) != ""
        site[local] = replace(table, rows=table.rows[local]).sites(site_column, index)
    values: dict[str, Array] = {}
    for column in _value_columns(table, options, [*dates, site_column]):
        name = table.header[column]
        if name in (*KEYS, "step", *values):
            raise InputError(
                f"{table.name}: a covariate cannot be named {quoted(name)}, which is taken. Rename it."
            )
        values[name] = read_numbers(without_errors(table, column), column, blanks=True)
        for flag in table.named(name + QUALITY_FLAG):
            failed = np.isin(table.cells(flag), FAILED) & np.isfinite(values[name])
            table.tally(failed, f"value{{s}} of {quoted(name)} that failed quality control")
            values[name][failed] = np.nan
        table.refuse(np.abs(values[name]) > LARGEST, column, "{cell} is too large. Correct it.")
    frame = pd.DataFrame(values)
    table.tally(frame.isna().all(axis=1).to_numpy(), "row{s} of covariates without a value")
    keys = {
        "date": table_dates(table, dates),
        "site": site,
        "file": table.name,
        "row": table.grid.numbers[table.rows],
    }
    return pd.DataFrame(keys), frame


def read_covariates(
    sources: Sequence[Source], options: CovariatesSection, sites: Sites, notes: Notes
) -> pd.DataFrame:
    """Return a row per date and site, sorted. A covariate is NaN on a row that has only other covariates."""
    index, expected = NameIndex(sites.names), (*(options.date or ()), options.site, *DATE, *SITE, *DATE_PARTS)
    parts = [
        _read(table, options, index)
        for source in sources
        for table in read_tables(source, expected, options, notes)
    ]
    keys, values = (pd.concat(frames, ignore_index=True) for frames in zip(*parts, strict=True))
    check_dates(keys, notes)
    if empty := [name for name in values if values[name].isna().all()]:
        raise InputError(
            f"The covariates {listed(empty)} have no values. Leave them out of covariates.value."
        )
    names = sorted(values.columns)
    rows = pd.concat([keys[KEYS], values[names]], axis=1).dropna(subset=names, how="all").sort_values(names)
    merged = rows.groupby(KEYS, as_index=False).mean()
    if len(merged) < len(rows):
        notes.say(
            f"Averaged the covariates of {counted(len(rows) - len(merged), 'row')} into others of the "
            f"same date and site."
        )
    return merged


def read_outlook(
    sources: Sequence[Source],
    options: CovariatesSection,
    sites: Sites,
    covariates: pd.DataFrame | None,
    notes: Notes,
) -> pd.DataFrame:
    """Read expected future values of some of the `covariates`, into a table with the same columns.

    The files are laid out as the covariates' own are. A column may differ from its covariate in letter case.
    """
    if covariates is None:
        raise InputError(
            "covariates.outlook needs covariates.file, from whose past values the model learns their effect."
        )
    names = {name.casefold(): name for name in covariates.columns}
    outlook = read_covariates(sources, options.model_copy(update={"value": None}), sites, notes)
    outlook = outlook.rename(columns=lambda name: names.get(name.casefold(), name))
    known, others = covariates.columns.drop(KEYS), outlook.columns.difference(covariates.columns)
    if outlook.columns.has_duplicates:
        raise InputError("covariates.outlook has columns that differ only in letter case. Name them alike.")
    if not known.isin(outlook.columns).any():
        raise InputError(
            f"covariates.outlook has the columns {listed(others)}, but the covariates are {listed(known)}. "
            "Name its columns as those of covariates.file are named."
        )
    if len(others):
        notes.caution(f"covariates.outlook: left out {listed(others)}, which covariates.file does not have.")
    return outlook.reindex(columns=covariates.columns)
