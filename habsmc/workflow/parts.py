"""Which parts of a study a job works on: its counts, its toxin, or both."""

import datetime
from pathlib import Path
from typing import NamedTuple

from habsmc.runtime.errors import InputError, warn
from habsmc.study.stocks import last_date, up_to
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder

TOXIN_FOLDER = "toxin"


class Parts(NamedTuple):
    """Both parts of a study with toxin run to the same day, `until`."""

    cells: bool
    toxin: bool
    until: datetime.date | None


def parts_of(study: Study, until: datetime.date | None) -> Parts:
    if study.toxin is None:
        return Parts(True, False, until)
    if until is None and (last := last_date(study)) is not None:
        until = last.item()
    cells, toxin = (len(up_to(table, until)) > 0 for table in (study.samples, study.toxin.results))
    when = f" up to {until}" if until else ""
    if not (cells or toxin):
        raise InputError(f"{study.name}: there are no counts and no toxin results{when}. Add some.")
    if not toxin:
        warn(f"There is no toxin result{when}, so this rests on the counts alone.")
    return Parts(cells, toxin, until)


def toxin_folder(folder: Folder) -> Path | None:
    """Where the toxin model's fit and state are kept."""
    return None if folder is None else Path(folder, TOXIN_FOLDER)
