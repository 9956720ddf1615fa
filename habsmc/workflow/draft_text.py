"""The text of a drafted study file, with a comment on each key and a CHECK for each question."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from habsmc.io.readers.programme_keys import SERIES_SECTIONS
from habsmc.io.tables.names import clean_name
from habsmc.io.tables.toml_output import toml_value
from habsmc.study.defaults import WEEK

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
        "unit": ("µg/kg", "The unit of the results."),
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

# The keys that belong to each hazard, even where all have the same.
OWN_KEYS = ("samples.value", "toxin.value", "toxin.threshold", "forecast.threshold")


class DraftKeys(NamedTuple):
    """A study's sections, a question for some of its dotted keys, and any fault that stops it loading."""

    keys: dict[str, Any]
    questions: dict[str, str]
    fault: str | None = None


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        clean_name(text), 100, initial_indent="# ", subsequent_indent="# ", break_long_words=False
    )


def _section_lines(draft: DraftKeys, hidden: Sequence[str]) -> list[str]:
    lines = []
    for section in {**GUIDE, **draft.keys}:
        given = draft.keys.get(section, {})
        guide = {
            key: entry for key, entry in GUIDE.get(section, {}).items() if f"{section}.{key}" not in hidden
        }
        if not given and (section == "toxin" or not guide):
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
    return lines


def _fault_lines(draft: DraftKeys) -> list[str]:
    return _comment(f"CHECK: this does not load yet. {draft.fault}") if draft.fault else []


def _hazard_lines(name: str, own: DraftKeys) -> list[str]:
    """Return the lines of one hazard's section.

    `own` has dotted keys. No example is given for a level, since one could be taken for the right one.
    """
    heading = name if name.isascii() and name.replace("-", "").isalnum() else toml_value(name)
    lines = ["", f"[hazards.{heading}]", *_fault_lines(own)]
    for dotted in {**own.keys, **own.questions}:
        lines += _comment(f"CHECK: {own.questions[dotted]}") if dotted in own.questions else []
        lines.append(f"{dotted} = {toml_value(own.keys[dotted])}" if dotted in own.keys else f"# {dotted} =")
    return lines


def split_shared(hazards: Mapping[str, DraftKeys]) -> tuple[DraftKeys, dict[str, DraftKeys]]:
    """Return what the hazards' whole studies have in common, and what is left of each, as dotted keys."""
    flat = {
        name: {
            f"{section}.{key}": value for section, table in draft.keys.items() for key, value in table.items()
        }
        for name, draft in hazards.items()
    }

    def common(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """Return the entries that are the same in every hazard that has their section."""
        found = {}
        for dotted, value in {
            key: value for table in tables.values() for key, value in table.items()
        }.items():
            section = dotted.split(".")[0]
            users = [
                name for name in tables if section not in SERIES_SECTIONS or section in hazards[name].keys
            ]
            if dotted not in OWN_KEYS and all(tables[name].get(dotted) == value for name in users):
                found[dotted] = value
        return found

    keys, questions = common(flat), common({name: draft.questions for name, draft in hazards.items()})
    questions = {
        key: text
        for key, text in questions.items()
        if key in keys or not any(key in own for own in flat.values())
    }
    faults = {draft.fault for draft in hazards.values()}
    shared = DraftKeys({}, questions, faults.pop() if len(faults) == 1 else None)
    for dotted, value in keys.items():
        section, key = dotted.split(".", 1)
        shared.keys.setdefault(section, {})[key] = value
    rest = {}
    for name, draft in hazards.items():
        lacking = [
            section for section in SERIES_SECTIONS if section in shared.keys and section not in draft.keys
        ]
        own = {key: value for key, value in flat[name].items() if key not in keys} | dict.fromkeys(
            lacking, False
        )
        asked = {key: text for key, text in draft.questions.items() if key not in questions}
        rest[name] = DraftKeys(own, asked, None if shared.fault else draft.fault)
    return shared, rest


def draft_text(shared: DraftKeys, hazards: Mapping[str, DraftKeys], remark: str = "") -> str:
    """Return a study file. With `hazards`, as `split_shared` gives them, it is a programme's."""
    lines = _comment(
        "A habsmc study. Settle each line marked CHECK, then see how it is read with `habsmc check`."
    )
    lines += _fault_lines(shared) + _section_lines(shared, OWN_KEYS if hazards else ())
    if hazards:
        lines += ["", *_comment(f"Each hazard below takes the keys above, unless it has its own. {remark}")]
    lines += [line for name, own in hazards.items() for line in _hazard_lines(name, own)]
    return "\n".join(lines) + "\n"
