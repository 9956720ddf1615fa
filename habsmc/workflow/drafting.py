"""Drafts a commented study file from a user's own files."""

import os
import textwrap
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from habsmc.io.atomic import replacing
from habsmc.io.readers.assembly import Sources, assemble, find_sources
from habsmc.io.readers.settings import MAX_STEP_DAYS, Overrides, Settings, read_settings, with_overrides
from habsmc.io.readers.sites.reader import id_candidates, read_sites, sites_table
from habsmc.io.readers.transport import oceantracker
from habsmc.io.tables.names import NameIndex, clean_name, column_key
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.toml_output import toml_value
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.study.defaults import WEEK, usual_step
from habsmc.study.study import Study
from habsmc.workflow.guessing import guess_keys

Files = str | Path | Iterable[str | Path]

# The keys that every draft shows: an example for when the key is unset, and what it means.
GUIDE: dict[str, dict[str, tuple[Any, str]]] = {
    "samples": {
        "file": ("samples.csv", "A path, a glob or a list, relative to this file."),
        "site": ("site", "The column of site names. Without one, positions are used."),
        "date": ("date", "The column of dates, or a list of the year, month and day columns."),
        "value": ("concentration", "The column of results."),
        "where": ({"taxon": "Karenia*"}, "Keeps only the rows that match."),
        "taxon": ({"taxon": "Karenia*"}, "Like where, but a sample with no matching row is a non-detect."),
        "detection_limit": (100, "For a 0 or ND. By default, the site's smallest count."),
        "blank": ("missing", 'What an empty or NA result means: "missing" or "not_detected".'),
    },
    "toxin": {
        "file": ("toxin.csv", "Results in shellfish flesh. Every key of [samples] works here too."),
        "species": ("species", "The column that names the shellfish."),
        "threshold": (160, "The regulatory limit, in the unit of the results."),
        "unit": ("µg/kg", "That unit."),
        "detection_limit": (10, "For a 0 or ND. By default, the smallest detection."),
        "clear_tests": (2, "A closure ends after this many results in a row under the limit,"),
        "clear_gap_days": (2, "at least this many days apart."),
    },
    "sites": {
        "file": ("sites.csv", "A table or a GIS layer. Without it, the sites come from the samples."),
        "id": ("site", "The column that names the sites."),
    },
    "transport": {
        "file": ("transport.csv", "The shares that move between sites. Without it, distance is used.")
    },
    "time": {"step_days": (WEEK, "By default, the usual gap between visits, or a matrix's interval.")},
    "model": {"preset": ("auto", '"auto" suits real counts, with a transport matrix or without.')},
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
        self.visits_are_sure = True  # whether no guess bears on which sites were sampled on which days
        self.sources: Sources = find_sources(self.settings, path.parent.resolve(), path.name)

    @property
    def settings(self) -> Settings:
        return read_settings(self.keys, self.path.name)

    def suggest(self, dotted: str, value: Any, question: str = "") -> None:
        """Set a key unless the user has. With None for `value`, only ask."""
        section, key = dotted.split(".")
        if key not in self.keys.setdefault(section, {}):
            if value is not None:
                self.keys[section][key] = value
            if question:
                self.questions[dotted] = question

    def load(self, notes: Notes | None = None) -> Study:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HabsmcWarning)  # they are in the study's notes
            return assemble(self.settings, self.sources, self.path.name, self.path, notes, drafting=True)


def _choose_results(section: str, draft: _Drafting) -> None:
    known = None
    with suppress(InputError, IndexError):
        known = NameIndex(read_sites(draft.sources["sites.file"][0], draft.settings.sites, Notes()).names)
    for guess in guess_keys(draft.sources[f"{section}.file"], getattr(draft.settings, section), known):
        dotted = "forecast.unit" if (section, guess.key) == ("samples", "unit") else f"{section}.{guess.key}"
        draft.suggest(dotted, guess.value, guess.question)
        if guess.moves_visits and dotted in draft.questions:
            draft.visits_are_sure = False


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
            question = (
                "This is the age bin with live particles that is nearest to a step. Is it the one to use?"
            )
            draft.suggest("transport.interval_days", age, question)


def _ask_about_reading(draft: _Drafting, notes: Notes) -> None:
    """Ask about whatever the readers had to guess."""
    for dotted, doubt in notes.guesses.items():
        if not dotted.startswith("."):
            draft.questions.setdefault(dotted, doubt)
    for section in ("samples", "toxin"):
        if any(what.startswith("blank result") and f"{section}.blank" in what for what in notes.left_out):
            question = "Some results are empty or NA, and are left out. "
            question += 'If that means none were found, write "not_detected".'
            draft.suggest(f"{section}.blank", "missing", question)
    if draft.questions.keys() & {
        f"samples.{key}" for key in ("date", "date_order", "sheet", "taxon", "blank")
    }:
        draft.visits_are_sure = False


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
        if section == "toxin" and not given:
            continue
        lines += ["", f"[{section}]"]
        asked = [dotted.split(".")[1] for dotted in draft.questions if dotted.startswith(f"{section}.")]
        for key in {**guide, **given, **dict.fromkeys(asked)}:
            example, meaning = guide.get(key, (None, ""))
            question = draft.questions.get(f"{section}.{key}")
            lines += _comment(meaning) + (_comment(f"CHECK: {question}") if question else [])
            if key in given:
                lines.append(f"{key} = {toml_value(given[key])}")
            elif example is not None:
                lines.append(f"# {key} = {toml_value(example)}")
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
    samples: Files = (),
    path: str | Path = "study.toml",
    *,
    sites: str | Path | None = None,
    transport: Files | None = None,
    toxin: Files | None = None,
    overrides: Overrides = (),
) -> Draft:
    """Write a study for the files to `path`, which must not exist. It never guesses a threshold."""
    path = Path(path)
    if os.path.lexists(path):
        raise InputError(f"{path} already exists, and was left as it is. Move it, or choose another place.")
    if not (samples or toxin):
        raise InputError(
            "There is nothing to draft a study from. Give files of counts, or of toxin with --toxin."
        )
    given = {"samples": samples, "toxin": toxin, "sites": sites, "transport": transport}
    keys = {name: {"file": _relative(files, path.parent.resolve())} for name, files in given.items() if files}
    with replacing(path) as temporary:  # which makes the folder that the paths are relative to
        draft, study, fault = _Drafting(with_overrides(keys, overrides), path), None, None
        for key, choose in (
            ("samples", partial(_choose_results, "samples")),
            ("toxin", partial(_choose_results, "toxin")),
            ("transport", _choose_age),
            ("sites", _choose_site_id),
        ):
            if draft.sources[f"{key}.file"]:
                with suppress(InputError):  # loading meets the same fault, and reports it
                    choose(draft)
        notes = Notes()
        try:
            study = draft.load(notes)
        except InputError as error:
            fault = str(error)
        _ask_about_reading(draft, notes)
        if study is not None and draft.visits_are_sure:
            step_days = usual_step(study, study.samples)
            if step_days <= MAX_STEP_DAYS:
                draft.suggest("time.step_days", step_days)
                study = replace(study, step_days=draft.settings.time.step_days)
        if draft.sources["toxin.file"] and draft.settings.toxin.threshold is None:
            draft.questions["toxin.threshold"] = "What is the regulatory limit, in the unit of the results?"
        if samples and draft.settings.forecast.threshold is None:
            draft.questions["forecast.threshold"] = "What is the trigger level? A forecast needs it."
        temporary.write_text(_text(draft, fault), encoding="utf-8")
    questions = [f"{key}: {question}" for key, question in draft.questions.items()]
    return Draft(path, (*questions, *([f"The study does not load yet. {fault}"] if fault else [])), study)
