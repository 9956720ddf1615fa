"""Reading what an overview needs from the results folder of each hazard."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from habsmc.advice.hazards import Caution, Hazard
from habsmc.advice.visits import hazard_visits
from habsmc.io.atomic import newest
from habsmc.io.saved.advice_file import read_advice
from habsmc.io.saved.cautions_file import read_cautions
from habsmc.io.saved.issued_folder import last_issue_before
from habsmc.io.saved.source_file import FAILURE, inputs_have_changed, read_source
from habsmc.io.tables.csv_output import read_csv
from habsmc.io.tables.names import name_key
from habsmc.runtime.errors import InputError, warn
from habsmc.study.series import SERIES_KINDS
from habsmc.workflow.outputs import (
    CLOSURES,
    FORECAST,
    NEXT_SAMPLES,
    NEXT_TESTS,
    PREVIOUS_CLOSURES,
    RESAMPLES,
    SPECIES,
)

LONGEST_ERROR = 400
LOOK_BACK = "its last run was a look back, and later advice has been issued"
UNCHECKED = (
    "Its study file cannot be found, so it is not known whether results have come in since this forecast."
)


def failure_words(error: object) -> str:
    """Return why a hazard is stale, from the error of its last run."""
    text = " ".join(str(error).split()).rstrip(".")
    return f"its last run failed ({text[:LONGEST_ERROR]}{'...' * (len(text) > LONGEST_ERROR)})"


def _closures(path: Path) -> pd.DataFrame | None:
    try:
        return read_advice(path, ["risk"], ["origin", "until"])
    except InputError as error:
        warn(f"{error} The overview leaves it out.")
        return None


def _step_days(folder: Path, hazard: Hazard) -> int:
    """Return a forecast's step, from the horizons that its days are divided into.

    Without them, the strictest: one day.
    """
    for kind in SERIES_KINDS:
        with suppress(OSError, ValueError, KeyError, TypeError):
            table = read_csv(newest(folder / (kind.prefix + FORECAST)))
            if table["origin"].eq(f"{hazard.origin:%Y-%m-%d}").all():
                return int(((hazard.until - hazard.origin).days + 1) // (table["horizon"].max() + 1))
    return 1


def _species(folder: Path, closures: pd.DataFrame) -> pd.DataFrame | None:
    """Return the advice by species, unless it is missing, or does not bear out the advice by zone."""
    with suppress(InputError):
        table = read_advice(folder / SPECIES, ["risk", "tests_needed"], ["origin"], ("zone", "species"))
        if table is not None and table["origin"].eq(closures["origin"].min()).all():
            worst = table.loc[~table.index.duplicated(), "advice"]
            if worst.sort_index().equals(closures["advice"].sort_index()):
                return table
    return None


def _visits(folder: Path, hazard: Hazard) -> pd.DataFrame | None:
    lists = []
    with suppress(OSError, ValueError, KeyError):
        for name in (RESAMPLES, NEXT_TESTS, NEXT_SAMPLES):
            path = newest(folder / name)
            table = read_csv(path) if path.exists() else pd.DataFrame({"origin": []})
            lists.append(table[table["origin"] == f"{hazard.origin:%Y-%m-%d}"])
        return hazard_visits(*lists)
    return None


def _read_hazard(name: str, folder: Path, spellings: dict[str, str], may_look_back: bool) -> Hazard:
    """Read one hazard's advice from its folder.

    A zone takes the spelling that it first had in `spellings`, as the sites of a study do.
    """
    if (closures := _closures(folder / CLOSURES)) is None:
        warn(f"{folder} has no usable forecast, so {name} is missing. Check the path, or forecast it.")
        return Hazard(name)
    issued = last_issue_before(folder, closures["origin"].min())
    earlier = _closures(issued / CLOSURES if issued else folder / PREVIOUS_CLOSURES)
    species = _species(folder, closures)
    for table in (closures, earlier, species):
        if table is not None:
            zones = pd.Index(
                [spellings.setdefault(name_key(zone), zone) for zone in table.index], name="zone"
            )
            table.index = zones if zones.nunique() == table.index.nunique() else table.index
    hazard = Hazard(name, closures, earlier, look_back=bool(read_source(folder).get("look_back")))
    cautions, changed, outdated = read_cautions(folder, hazard.origin), inputs_have_changed(folder), ""
    if (folder / FAILURE).exists():
        outdated = failure_words((folder / FAILURE).read_text(encoding="utf-8", errors="replace"))
    elif changed:
        outdated = "its study or input files have changed since its forecast"
    elif hazard.look_back and not may_look_back:
        outdated = LOOK_BACK
    return replace(
        hazard,
        step_days=_step_days(folder, hazard),
        cautions=(Caution(UNCHECKED, "unchecked"), *(cautions or ())) if changed is None else cautions,
        species=None if species is None else species.reset_index(),
        visits=_visits(folder, hazard),
        outdated=outdated,
    )


def read_hazards(folders: Mapping[str, Path], looking_back: Collection[str] = ()) -> list[Hazard]:
    """Return the hazard in each folder. A look back is stale, unless it is `looking_back` on purpose."""
    spellings: dict[str, str] = {}
    return [_read_hazard(name, folder, spellings, name in looking_back) for name, folder in folders.items()]
