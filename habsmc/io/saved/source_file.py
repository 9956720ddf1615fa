"""What a results folder knows of its study: which it is, what it read, and whether a later run failed."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from habsmc.io.atomic import replacing
from habsmc.io.readers.input_digest import input_digest
from habsmc.runtime.arrays import digest
from habsmc.runtime.errors import InputError
from habsmc.study.hazard_series import results_by_kind
from habsmc.study.programme import Programme
from habsmc.study.samples import NON_DETECT
from habsmc.study.study import Study

SOURCE, FAILURE = "source.json", "last-run-failed.txt"
# A study file in another place is a copy of the same study if this many of its first detections agree.
FIRST_DETECTIONS = 20


def read_source(folder: Path) -> dict[str, Any]:
    """Return the folder's `source.json`, or nothing if it has none that can be read."""
    with suppress(OSError, ValueError):
        source = json.loads((folder / SOURCE).read_bytes())
        if isinstance(source, dict) and isinstance(source.get("study"), list):
            return source
    return {}


def _write_source(folder: Path, source: dict[str, Any]) -> None:
    if source != read_source(folder):
        with replacing(folder / SOURCE) as temporary:
            temporary.write_text(json.dumps(source, indent=1) + "\n", encoding="utf-8")


def _paths_to(study_file: Path, folder: Path) -> list[str]:
    """Return the relative and the whole path to a study.

    The relative path holds when both are moved together, and the whole one when the folder moves alone.
    """
    whole = study_file.parent.resolve() / study_file.name
    with suppress(ValueError):  # on another drive
        return [Path(os.path.relpath(whole, folder.resolve())).as_posix(), whole.as_posix()]
    return [whole.as_posix()]


def _study_file(folder: Path, source: dict[str, Any]) -> Path | None:
    paths = (folder.resolve() / str(path) for path in source.get("study", ()))
    return next((Path(os.path.normpath(path)) for path in paths if path.is_file()), None)


def _is_named(study_file: Path, folder: Path, source: dict[str, Any]) -> bool:
    paths = (folder.resolve() / str(path) for path in source["study"])
    return study_file.exists() and any(path.exists() and path.samefile(study_file) for path in paths)


def _identity(study: Study, counts: dict[str, int]) -> dict[str, Any]:
    """Return the study's thresholds, and a hash of the first few detections of each series."""
    identity: dict[str, Any] = {
        "thresholds": [study.forecast.threshold, study.toxin and study.toxin.threshold]
    }
    for kind, results in results_by_kind(study).items():
        first = results[results["censor"] != NON_DETECT].sort_values(["date", "value"])
        first = first[: counts.get(kind.name, FIRST_DETECTIONS)]
        identity[kind.name] = [
            len(first),
            digest(first["date"].astype(str).tolist(), first["value"].tolist()),
        ]
    return identity


def _is_a_copy(study: Study, source: dict[str, Any]) -> bool:
    with suppress(KeyError, TypeError, IndexError, AttributeError):
        kept = source["identity"]
        return bool(_identity(study, {name: own[0] for name, own in kept.items()}) == kept)
    return False


def _refusal(folder: Path, source: dict[str, Any], study_file: Path) -> InputError:
    owner = str(_study_file(folder, source) or "".join(map(str, source["study"][-1:])))
    owner += f", hazard {source['hazard']}" if source.get("hazard") else ""
    return InputError(
        f"{folder} holds the results of another study, {owner}, and was left as it is. Give "
        f"{study_file.name} a results folder of its own with --out. If it is the same study, moved or "
        f"renamed, delete {folder / SOURCE}."
    )


def claim(folder: Path, study: Study) -> None:
    """Mark a locked results folder as this study's. Raises `InputError` if it is another's.

    A study that was made in memory has no name to go by, so it is let in anywhere.
    """
    if (provenance := study.provenance) is None:
        return
    source, study_file = read_source(folder), provenance.study_file
    is_own = (
        source and _is_named(study_file, folder, source) and source.get("hazard") in (provenance.hazard, "")
    )
    if source and not (is_own or _is_a_copy(study, source)):
        raise _refusal(folder, source, study_file)
    owner = {
        "study": _paths_to(study_file, folder),
        "hazard": provenance.hazard,
        "identity": _identity(study, {}),
    }
    source.pop("hazards", None)  # it was a programme's
    _write_source(folder, source | owner)


def claim_for_programme(folder: Path, programme: Programme) -> None:
    """Mark the locked folder that holds a programme's overview, and a folder for each of its hazards."""
    source = read_source(folder)
    if source and not _is_named(programme.path, folder, source):
        shared = [name for name in programme.hazards if name in source.get("hazards", ())]
        if not any(_is_a_copy(programme.hazards[name], read_source(folder / name)) for name in shared):
            raise _refusal(folder, source, programme.path)
    _write_source(folder, {"study": _paths_to(programme.path, folder), "hazards": list(programme.names)})


def record_success(folder: Path, study: Study, *, look_back: bool) -> None:
    """Note what the forecast that has just been saved in the folder was made from."""
    source, provenance = read_source(folder), study.provenance
    if source:
        inputs = provenance and {"patterns": list(provenance.patterns), "digest": provenance.digest}
        _write_source(folder, source | {"inputs": inputs, "look_back": look_back})
    (folder / FAILURE).unlink(missing_ok=True)


def record_failure(folder: Path, study_file: Path | None, error: BaseException) -> None:
    """Mark the forecast in a folder as out of date, unless it is of another study than `study_file`."""
    source = read_source(folder)
    if not folder.is_dir() or (source and study_file and not _is_named(study_file, folder, source)):
        return
    for name in source.get("hazards", ()):
        record_failure(folder / name, study_file, error)
    if any(folder.glob("closures*.csv")):
        with suppress(InputError), replacing(folder / FAILURE) as temporary:
            temporary.write_text(f"{error}\n", encoding="utf-8")


def inputs_have_changed(folder: Path) -> bool | None:
    """Return whether the files behind a folder's forecast have changed, or None if they cannot be found.

    A forecast that kept no record of its files counts as unchanged.
    """
    source = read_source(folder)
    if not isinstance(inputs := source.get("inputs"), dict):
        return False
    if (study_file := _study_file(folder, source)) is None:
        return None
    return input_digest(study_file.parent, inputs.get("patterns", ())) != inputs.get("digest")
