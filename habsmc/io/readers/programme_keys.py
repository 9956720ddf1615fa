"""The `[hazards]` of a study file, each of which overrides the other sections."""

import re
from collections.abc import Mapping
from typing import Any

from habsmc.io.readers.settings import Overrides, dotted_overrides, with_overrides
from habsmc.io.tables.names import suggestion
from habsmc.runtime.errors import InputError

HAZARDS = "hazards"
MOST_HAZARDS = 100
# The sections that `false` leaves out of a hazard.
SERIES_SECTIONS = ("samples", "toxin")

# A hazard's name is that of its results folder, so it must be one on every system.
FOLDER_NAME = re.compile(r"\w([\w .()+-]{0,78}[\w)])?")
RESERVED_NAME = re.compile(
    r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|issued|toxin|fit-progress|results|.*\.(csv|html|json|nc|png|txt)",
    re.IGNORECASE,
)


def _check_names(hazards: Any, place: str) -> None:
    if not (
        isinstance(hazards, Mapping) and hazards and all(isinstance(own, Mapping) for own in hazards.values())
    ):
        raise InputError(
            f"{place}: give each hazard a section of its own, such as [hazards.dsp], with its keys below it, "
            'such as toxin.value = "DSP".'
        )
    if len(hazards) > MOST_HAZARDS:
        raise InputError(f"{place} has {len(hazards):,} hazards, and the limit is {MOST_HAZARDS}. Split it.")
    folded = [name.casefold() for name in hazards]
    for name in hazards:
        if not FOLDER_NAME.fullmatch(name) or RESERVED_NAME.fullmatch(name):
            raise InputError(
                f'{place}: "{name}" cannot name a hazard, because it cannot name a results folder. Choose '
                "another, of letters, digits and hyphens, such as [hazards.dsp]."
            )
        if folded.count(name.casefold()) > 1:
            raise InputError(f'{place}: two hazards differ from "{name}" only in letter case. Rename one.')


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return a shared section as one hazard overrides it.

    A hazard's key takes the place of the shared one, but its `where` and `replace` add to those.
    """
    keys = with_overrides(shared, ())
    for name, section in with_overrides(own, ()).items():
        base = keys.get(name)
        if section is False and name in SERIES_SECTIONS:
            keys.pop(name, None)
        elif isinstance(section, Mapping) and isinstance(base, Mapping):
            tables = [
                key
                for key in ("where", "replace")
                if isinstance(base.get(key), Mapping) and isinstance(section.get(key), Mapping)
            ]
            keys[name] = {**base, **section} | {key: {**base[key], **section[key]} for key in tables}
        else:
            keys[name] = section
    return keys


def hazard_keys(keys: Mapping[str, Any], overrides: Overrides, place: str) -> dict[str, dict[str, Any]]:
    """Return the keys of each hazard by its name. A study without `[hazards]` has one, whose name is empty.

    An override such as `forecast.close_risk` holds for every hazard that has that series, and one such as
    `hazards.dsp.forecast.close_risk` for that hazard alone.
    """
    shared = {name: table for name, table in keys.items() if name.lower() != HAZARDS}
    hazards = next((table for name, table in keys.items() if name.lower() == HAZARDS), None)
    if hazards is not None:
        _check_names(hazards, place)
    general, particular = {}, dict[str, dict[str, Any]]()
    for dotted, value in dotted_overrides(overrides).items():
        section, _, rest = dotted.partition(".")
        name, _, key = rest.partition(".")
        if section.lower() != HAZARDS:
            general[dotted] = value
        elif name in (hazards or {}) and key:
            particular.setdefault(name, {})[key] = value
        else:
            raise InputError(
                f'"{dotted}" is not a key of any hazard in {place}. {suggestion(name, list(hazards or {}))}'
                "Write it as hazards.NAME.section.key."
            )
    if hazards is None:
        return {"": with_overrides(shared, general)}
    found = {}
    for name, own in hazards.items():
        left_out = {section.lower(): False for section, table in own.items() if table is False}
        merged = _merged(with_overrides(_merged(shared, own), general), left_out)
        found[name] = _merged(merged, with_overrides({}, particular.get(name, {})))
    return found
