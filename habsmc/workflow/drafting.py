"""Drafts a commented study file from a user's own files."""

import os
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from habsmc.io.atomic import replacing
from habsmc.io.readers.assembly import Sources, assemble, find_sources
from habsmc.io.readers.programme_keys import HAZARDS, hazard_keys
from habsmc.io.readers.settings import (
    MAX_STEP_DAYS,
    Overrides,
    Settings,
    dotted_overrides,
    read_settings,
    with_overrides,
)
from habsmc.io.readers.sites.reader import id_candidates, read_sites, sites_table
from habsmc.io.readers.transport import oceantracker
from habsmc.io.tables.names import NameIndex, column_key
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.reuse import parsing_once
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.study.defaults import WEEK, usual_step
from habsmc.study.programme import Programme
from habsmc.study.study import Study
from habsmc.workflow.arguments import Files
from habsmc.workflow.draft_currents import files_from_currents
from habsmc.workflow.draft_text import DraftKeys, draft_text, split_shared
from habsmc.workflow.guessing import guess_keys
from habsmc.workflow.hazard_guessing import Proposal, find_analytes, holds_several_toxins, propose_hazards


@dataclass(frozen=True)
class Draft:
    """`questions` are what the user must settle; `study` is None if the draft does not load until then."""

    path: Path
    questions: tuple[str, ...]
    study: Study | Programme | None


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


def _known_sites(draft: _Drafting) -> NameIndex | None:
    with suppress(InputError, IndexError):
        return NameIndex(read_sites(draft.sources["sites.file"][0], draft.settings.sites, Notes()).names)
    return None


def _choose_results(section: str, draft: _Drafting) -> None:
    known = _known_sites(draft)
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


def _relative(files: Files, folder: Path) -> str | list[str]:
    """Return paths that are relative if they are near the study's folder, so that both can be moved."""
    paths = []
    for file in [files] if isinstance(files, str | Path) else files:
        path = Path(file).parent.resolve() / Path(file).name
        near = path.is_relative_to(folder.parent)
        paths.append((Path(os.path.relpath(path, folder)) if near else path).as_posix())
    return paths[0] if len(paths) == 1 else paths


def _settle(draft: _Drafting) -> tuple[DraftKeys, Study | None]:
    """Guess all that the keys of one hazard leave open, and load it if that can be done."""
    for key, choose in (
        ("samples", partial(_choose_results, "samples")),
        ("toxin", partial(_choose_results, "toxin")),
        ("transport", _choose_age),
        ("sites", _choose_site_id),
    ):
        if draft.sources[f"{key}.file"]:
            with suppress(InputError):  # loading meets the same fault, and reports it
                choose(draft)
    notes, study, fault = Notes(), None, None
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
    if draft.sources["samples.file"] and draft.settings.forecast.threshold is None:
        draft.questions["forecast.threshold"] = "What is the trigger level? A forecast needs it."
    return DraftKeys(draft.keys, draft.questions, fault), study


def _proposed_hazards(draft: _Drafting, asked: bool) -> tuple[dict[str, Proposal], list[str]]:
    """Return the hazards to draft.

    Unless hazards are `asked` for, they are proposed only for several toxins, of which none is chosen.
    """
    found, toxin = {}, draft.settings.toxin
    if not asked and (
        not draft.sources["toxin.file"] or toxin.value or toxin.where or toxin.taxon or toxin.threshold
    ):
        return {}, []
    for section in ("toxin", "samples"):
        if sources := draft.sources[f"{section}.file"]:
            with suppress(InputError):  # loading meets the same fault, and reports it
                found[section] = find_analytes(sources, getattr(draft.settings, section), _known_sites(draft))
    several = "toxin" in found and holds_several_toxins(found["toxin"])
    return propose_hazards(found) if asked or several else ({}, [])


def _listed_questions(draft: DraftKeys, prefix: str = "") -> list[str]:
    fault = [f"{prefix.rstrip('.') or 'The study'} does not load yet. {draft.fault}"] * bool(draft.fault)
    return [*(f"{prefix}{key}: {question}" for key, question in draft.questions.items()), *fault]


def _draft(keys: dict[str, Any], overrides: Overrides, path: Path, programme: bool) -> tuple[str, Draft]:
    """Return the text of a study file, and the draft that it holds."""
    dotted = dotted_overrides(overrides)
    named = [key.split(".")[1] for key in dotted if key.lower().startswith(f"{HAZARDS}.")]
    general = {key: value for key, value in dotted.items() if not key.lower().startswith(f"{HAZARDS}.")}
    whole = _Drafting(with_overrides(keys, general), path)
    proposals, unread = _proposed_hazards(whole, programme or bool(named))
    if not programme and set(named) - set(
        proposals
    ):  # the user's own hazards take the place of those proposed
        proposals, unread = {name: own for name, own in proposals.items() if name in named}, []
    proposals |= {name: Proposal({}, {}) for name in named if name not in proposals}
    if not proposals:
        settled, study = _settle(whole)
        return draft_text(settled, {}), Draft(path, tuple(_listed_questions(settled)), study)

    sections = {name: with_overrides({}, proposal.keys) for name, proposal in proposals.items()}
    drafts, studies = {}, dict[str, Study]()
    for name, own in hazard_keys(keys | {HAZARDS: sections}, dotted, path.name).items():
        draft = _Drafting(own, path)
        draft.questions |= {
            key: text
            for key, text in proposals[name].questions.items()
            if f"{HAZARDS}.{name}.{key}" not in dotted
        }
        drafts[name], study = _settle(draft)
        studies |= {name: study} if study else {}
    shared, rest = split_shared(drafts)
    remark = f"No hazard reads {listed(unread, 30)}. Add one for each that you follow." * bool(unread)
    questions = _listed_questions(shared) + [f"{HAZARDS}: {remark}"] * bool(remark)
    questions += [line for name, own in rest.items() for line in _listed_questions(own, f"{HAZARDS}.{name}.")]
    loaded = Programme(path, tuple(drafts), studies, {}) if len(studies) == len(drafts) else None
    return draft_text(shared, rest, f"CHECK: {remark}" * bool(remark)), Draft(path, tuple(questions), loaded)


def draft_study(
    samples: Files = (),
    path: str | Path = "study.toml",
    *,
    sites: str | Path | None = None,
    transport: Files | None = None,
    currents: Files | None = None,
    crs: str | None = None,
    toxin: Files | None = None,
    overrides: Overrides = (),
    programme: bool = False,
) -> Draft:
    """Write a study file for some input files. It never guesses a threshold.

    Args:
        samples: The files of counts.
        path: The study file to write.
        sites: A table or GIS layer of the sites.
        transport: The files of a transport matrix.
        currents: An ocean model's files, or a folder that `transport` has made.
        crs: The coordinate system of currents in metres that do not name it.
        toxin: The files of results in flesh.
        overrides: Texts such as "section.key=value", or a mapping with such dotted keys.
        programme: Whether to draft a hazard for each toxin and taxon. That is also done if the files hold
            several toxins of which none is chosen, or if the overrides name hazards.

    Returns:
        A result with `path`, `questions` and `study`.

    Raises:
        InputError: If `path` exists, or a file cannot be read.
    """
    path = Path(path)
    if os.path.lexists(path):
        raise InputError(f"{path} already exists, and was left as it is. Move it, or choose another place.")
    if not (samples or toxin):
        raise InputError(
            "There is nothing to draft a study from. Give files of counts, or of toxin with --toxin."
        )
    if currents and transport:
        raise InputError("Give currents or a transport matrix, and not both.")
    if currents:
        sites, transport, overrides = files_from_currents(currents, sites, path.parent, crs, overrides)
    given = {"samples": samples, "toxin": toxin, "sites": sites, "transport": transport}
    keys = {name: {"file": _relative(files, path.parent.resolve())} for name, files in given.items() if files}
    with (
        replacing(path) as temporary,
        parsing_once(),
    ):  # the first makes the folder that paths are relative to
        text, draft = _draft(keys, overrides, path, programme)
        temporary.write_text(text, encoding="utf-8")
    return draft
