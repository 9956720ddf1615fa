"""Reads a study file and all that it names."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from habsmc.io.readers.assembly import assemble, file_patterns, find_sources
from habsmc.io.readers.input_digest import input_digest
from habsmc.io.readers.programme_keys import hazard_keys
from habsmc.io.readers.settings import Overrides, read_settings
from habsmc.io.readers.user_model import Model, chosen_model
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.paths import BACKSLASH_REMEDY
from habsmc.io.tables.reuse import parsing_once
from habsmc.io.tables.text import read_text
from habsmc.runtime.errors import InputError, concerning
from habsmc.study.programme import Programme, joined_errors
from habsmc.study.provenance import Provenance
from habsmc.study.study import Study

# What is most likely wrong with a line that is not TOML, by what the line holds.
SLIPS = {
    r"[“”‘’]": 'Use plain quotes ("), not curly ones.',
    r"\\": f"A backslash between double quotes starts an escape. {BACKSLASH_REMEDY}",
    r"=\s*[\d.]+,\d": "Write numbers with a decimal point, and no thousands separator.",
    r"=\s*\d+[/.-]\d+[/.-]\d+": "Write dates as 2024-01-31.",
    r"=\s*[^\W\d]": 'Put text in quotes, as in file = "samples.csv"; true and false are in lower case.',
    r"": "Each line should be a [section], a key = value or a # comment, and no key can come twice.",
}
# A space that is not the ordinary one, outside any quoted text.
ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[^\S \t\n]""")


def read_keys(path: Path) -> dict[str, Any]:
    """Return a study file's tables, unchecked."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"{path} is a table, not a study file. Draft a study from it with `habsmc init`.")
    if not path.exists() and (twin := path.with_name(path.name + ".txt")).exists():
        raise InputError(f"{path} does not exist, but {twin.name} does. Remove the .txt that Notepad added.")
    notes = Notes()
    text = re.sub(r"\r\n?", "\n", read_text(path, TableOptions(), notes))
    text = ODD_SPACE.sub(lambda found: found[1] or " ", text)
    notes.publish()
    if text.startswith("{\\rtf"):
        raise InputError(
            f"{path.name} is rich text. In TextEdit, choose Format, Make Plain Text, and save it."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name} is nested too deeply. Remove the extra brackets.") from None
    except ValueError as error:  # TOML's own error, or a number of thousands of digits
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()
        remedy = next(remedy for slip, remedy in SLIPS.items() if re.search(slip, line))
        raise InputError(
            f"{path.name} is not valid TOML: {error}. {remedy}\n    {line[:200]}".rstrip()
        ) from error


def study_file_of(path: str | Path) -> Path:
    """Return the path itself, or the `study.toml` of a folder."""
    return Path(path) / "study.toml" if Path(path).is_dir() else Path(path)


def _read_hazard(
    keys: dict[str, Any], path: Path, hazard: str, require_samples: bool, model: Model | None
) -> Study:
    settings = read_settings(keys, path.name)
    settings = replace(settings, model=chosen_model(model, settings.model))
    sources = find_sources(settings, path.parent, path.name, require_samples=require_samples)
    patterns = (path.name, *(pattern for given in file_patterns(settings).values() for pattern in given))
    provenance = Provenance(path.absolute(), patterns, input_digest(path.parent, patterns), hazard)
    return replace(assemble(settings, sources, path.name, path), provenance=provenance)


def load_study(
    path: str | Path, overrides: Overrides = (), *, require_samples: bool = True, model: Model | None = None
) -> Study | Programme:
    """Read a study file.

    Args:
        path: The file, or a folder that holds `study.toml`.
        overrides: Texts such as "section.key=value", or a mapping with such dotted keys.
        require_samples: If false, a samples file that does not exist yet gives a study with no samples, from
            which a simulation can start.
        model: A `habsmc.Model`, which takes the place of the built-in model of cells.

    Returns:
        A study. A file with `[hazards]` gives a programme, whose `hazards` maps each name to a study. A
        hazard that cannot be read is in its `failures` instead.

    Raises:
        InputError: If no hazard can be read.
    """
    path = study_file_of(path)
    by_hazard = hazard_keys(read_keys(path), overrides, path.name)
    if "" in by_hazard:
        return _read_hazard(by_hazard[""], path, "", require_samples, model)
    hazards, failures = {}, {}
    with parsing_once():
        for name, keys in by_hazard.items():
            try:
                with concerning(name):
                    hazards[name] = _read_hazard(keys, path, name, require_samples, model)
            except InputError as error:
                failures[name] = error
    if not hazards:
        raise joined_errors(failures)
    return Programme(path, tuple(by_hazard), hazards, failures)
