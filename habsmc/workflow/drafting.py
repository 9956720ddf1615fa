"""Drafts a commented study file from a user's own files."""

import os
import re
import textwrap
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from habsmc.io.atomic import replacing
from habsmc.io.readers import oceantracker
from habsmc.io.readers.assembly import Sources, assemble, find_sources
from habsmc.io.readers.positions import position_columns
from habsmc.io.readers.results import BLANK, split_result
from habsmc.io.readers.sample_columns import (
    TAXON,
    date_columns,
    expected_names,
    find_layout,
    result_columns,
    usual_value_columns,
    wanted_rows,
)
from habsmc.io.readers.settings import (
    MAX_STEP_DAYS,
    SITE_PER_COLUMN,
    SITE_PER_FILE,
    Overrides,
    Settings,
    read_settings,
    with_overrides,
)
from habsmc.io.readers.sites import id_candidates, sites_table
from habsmc.io.tables.names import clean_name, column_key
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.numbers import readings
from habsmc.io.tables.table import SITE, Table, read_tables
from habsmc.io.writers.toml_output import toml_value
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.study.choices import ForecastChoices
from habsmc.study.defaults import WEEK, usual_gap
from habsmc.study.samples import COUNTED, NON_DETECT
from habsmc.study.study import Study

Files = str | Path | Iterable[str | Path]

# The keys that every draft shows: an example for when the key is unset, and what it means.
GUIDE: dict[str, dict[str, tuple[Any, str]]] = {
    "samples": {
        "file": ("samples.csv", "A path, a glob or a list, relative to this file."),
        "site": ("site", "The column of site names. Without one, positions are used."),
        "date": ("date", "The column of dates."),
        "value": ("concentration", "The column of results."),
        "where": ({"taxon": "Karenia*"}, "Keeps only the rows that match."),
        "detection_limit": (100, "For a 0 or ND. By default, the site's smallest count."),
        "blank": ("missing", 'What an empty or NA result means: "missing" or "not_detected".'),
    },
    "sites": {
        "file": ("sites.csv", "A table or a GIS layer. Without it, the sites come from the samples."),
        "id": ("site", "The column that names the sites."),
    },
    "transport": {
        "file": ("transport.csv", "The shares that move between sites. Without it, distance is used.")
    },
    "time": {"step_days": (WEEK, "The length of a step. By default, the usual gap between visits.")},
    "model": {"preset": ("field", '"field" suits real counts; "base" is the plain model.')},
    "forecast": {"threshold": (1000, "The trigger level, in the unit of the results.")},
}


@dataclass(frozen=True)
class Draft:
    """`questions` are what the user must settle; `study` is None if the draft does not load until then."""

    path: Path
    questions: tuple[str, ...]
    study: Study | None


class _Drafting:
    """A study's keys so far, and a question for each that could not be known."""

    def __init__(self, keys: dict[str, Any], path: Path) -> None:
        self.keys, self.path, self.questions = keys, path, dict[str, str]()
        self.sources: Sources = find_sources(self.settings, path.parent.resolve(), path.name)

    @property
    def settings(self) -> Settings:
        return read_settings(self.keys, self.path.name)

    def suggest(self, dotted: str, value: Any, question: str = "") -> None:
        """Set a key unless the user has."""
        section, key = dotted.split(".")
        if key not in self.keys.setdefault(section, {}):
            self.keys[section][key] = value
            if question:
                self.questions[dotted] = question

    def load(self) -> Study:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HabsmcWarning)  # they are in the study's notes
            return assemble(self.settings, self.sources, self.path.name, self.path)


def _likeness(table: Table, column: int) -> tuple[bool, int, float]:
    """How much a column looks like counts: by its unit, by non-detects such as <100, and by its range."""
    if re.search(r"cells?\b", f"{table.header[column]} {table.units[column]}".lower().replace("_", " ")):
        return True, 0, 0.0
    cells = [split_result(text) for text in table.cells(column)[:2000]]
    sizes = [size for kind, text in cells if kind == COUNTED and (size := readings(text)[0]) > 0]
    return False, sum(kind == NON_DETECT for kind, _ in cells), max(sizes, default=0) / min(sizes, default=1)


def _choose_layout(draft: _Drafting, table: Table) -> None:
    options = draft.settings.samples
    used = [*date_columns(table, options.date), table.find(SITE)]
    usual = usual_value_columns(table)
    if used[-1] is None and position_columns(table, options.lon, options.lat) is None:
        if not usual and not options.value:
            draft.suggest(
                "samples.site",
                SITE_PER_COLUMN,
                "There is no site column, so each column was taken for a site.",
            )
        elif len(draft.sources["samples.file"]) > 1:
            draft.suggest(
                "samples.site", SITE_PER_FILE, "There is no site column, so each file was taken for a site."
            )
    candidates = usual or result_columns(table, used)
    if candidates and len(usual) != 1 and draft.settings.samples.site != SITE_PER_COLUMN:
        best = table.header[max(candidates, key=lambda column: _likeness(table, column))]
        names = listed((table.header[column] for column in candidates), 100)
        draft.suggest(
            "samples.value",
            best,
            f"Which column is to be forecast? {quoted(best)} is only a guess, among {names}.",
        )


def _choose_samples(draft: _Drafting) -> None:
    options = draft.settings.samples
    table = read_tables(draft.sources["samples.file"][0], expected_names(options), options, Notes())[0]
    _choose_layout(draft, table)
    options = draft.settings.samples
    layout, table = find_layout(table, options, None), wanted_rows(table, options)
    if len(draft.sources["samples.file"]) == 1:  # other files may name their columns differently
        site = [] if layout.site is None else [layout.site]
        for key, columns in (("site", site), ("date", layout.dates), ("value", layout.values)):
            if len(columns) == 1:
                draft.suggest(f"samples.{key}", table.header[columns[0]])
    unit = re.search(r"[^\s(\[]+/\w+", f"{table.units[layout.values[0]]} {table.header[layout.values[0]]}")
    if unit and column_key(unit[0]) != column_key(ForecastChoices.unit):
        draft.suggest("forecast.unit", unit[0])
    taxon = table.find(TAXON)
    taxa = (
        []
        if taxon is None
        else list(pd.Series(table.names(taxon)).value_counts().index.drop("", errors="ignore"))
    )
    if taxon is not None and len(taxa) > 1 and options.combine is None:
        question = (
            f"Which taxon is to be forecast? {quoted(taxa[0])} is only the commonest of {listed(taxa, 100)}."
        )
        draft.suggest("samples.where", {table.header[taxon]: taxa[0]}, question)
    kinds = {split_result(text)[0] for column in layout.values for text in table.distinct(column)[1]}
    if BLANK in kinds:
        question = (
            "Some results are empty or NA, and are left out. If that means none were found, "
            'write "not_detected".'
        )
        draft.suggest("samples.blank", "missing", question)


def _choose_site_id(draft: _Drafting) -> None:
    table = sites_table(draft.sources["sites.file"][0], draft.settings.sites, Notes())
    # A bare "id" is often just the number that a GIS gave the feature.
    names = sorted(
        (table.header[column] for column in id_candidates(table)), key=lambda name: column_key(name) == "id"
    )
    if len(names) < 2 or draft.settings.sites.id:
        return
    draft.questions["sites.id"] = f"Which column names the sites? It could be any of {listed(names)}."
    for name in [*names, names[0]]:  # keep the first that the other files agree with
        draft.keys["sites"]["id"] = name
        with suppress(InputError):
            draft.load()
            return


def _choose_age(draft: _Drafting) -> None:
    path = draft.sources["transport.file"][0]
    if path.suffix.lower() in oceantracker.SUFFIXES:
        age = oceantracker.nearest_live_age(path, draft.settings.time.step_days or WEEK)
        if age is not None:
            draft.suggest("transport.interval_days", age)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        clean_name(text), 100, initial_indent="# ", subsequent_indent="# ", break_long_words=False
    )


def _text(draft: _Drafting, fault: str | None) -> str:
    lines = _comment(
        "A habsmc study. Settle each line marked CHECK, then see how it is read with `habsmc check`."
    )
    lines += _comment(f"CHECK: this does not load yet. {fault}") if fault else []
    for section in {**GUIDE, **draft.keys}:
        guide, given = GUIDE.get(section, {}), draft.keys.get(section, {})
        lines += ["", f"[{section}]"]
        for key in {**guide, **given}:
            example, meaning = guide.get(key, (None, ""))
            question = draft.questions.get(f"{section}.{key}")
            lines += _comment(meaning) + (_comment(f"CHECK: {question}") if question else [])
            lines.append(
                f"{key} = {toml_value(given[key])}" if key in given else f"# {key} = {toml_value(example)}"
            )
    return "\n".join(lines) + "\n"


def _relative(files: Files, folder: Path) -> str | list[str]:
    """Paths as the study gives them: relative if they are near its folder, so that both can be moved."""
    paths = []
    for file in [files] if isinstance(files, str | Path) else files:
        path = Path(file).parent.resolve() / Path(file).name
        near = path.is_relative_to(folder.parent)
        paths.append((Path(os.path.relpath(path, folder)) if near else path).as_posix())
    return paths[0] if len(paths) == 1 else paths


def draft_study(
    samples: Files,
    path: str | Path = "study.toml",
    *,
    sites: str | Path | None = None,
    transport: Files | None = None,
    overrides: Overrides = (),
) -> Draft:
    """Write a study for the files to `path`, which must not exist. It never guesses the threshold."""
    path = Path(path)
    if os.path.lexists(path):
        raise InputError(f"{path} already exists, and was left as it is. Move it, or choose another place.")
    given = {"samples": samples, "sites": sites, "transport": transport}
    keys = {name: {"file": _relative(files, path.parent.resolve())} for name, files in given.items() if files}
    with replacing(path) as temporary:  # which makes the folder that the paths are relative to
        draft, study, fault = _Drafting(with_overrides(keys, overrides), path), None, None
        for key, choose in (
            ("samples", _choose_samples),
            ("transport", _choose_age),
            ("sites", _choose_site_id),
        ):
            if draft.sources[f"{key}.file"]:
                with suppress(InputError):  # loading meets the same fault, and reports it
                    choose(draft)
        try:
            study = draft.load()
            step_days = usual_gap(study.samples)
            if step_days <= MAX_STEP_DAYS:
                draft.suggest("time.step_days", step_days)
                study = replace(study, step_days=draft.settings.time.step_days)
        except InputError as error:
            fault = str(error)
        if draft.settings.forecast.threshold is None:
            draft.questions["forecast.threshold"] = "What is the trigger level? A forecast needs it."
        temporary.write_text(_text(draft, fault), encoding="utf-8")
    questions = [f"{key}: {question}" for key, question in draft.questions.items()]
    return Draft(path, (*questions, *([f"The study does not load yet. {fault}"] if fault else [])), study)
