"""`issued/`: what each forecast advised. It is only ever added to.

The first forecast from an origin is kept in `issued/ORIGIN/`, and each different one after it in
`issued/ORIGIN/revision-N/`. Each holds tables, and `issue.json` with their checksums.
"""

import csv
import datetime
import hashlib
import json
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc._version import __version__
from habsmc.forecasting.backtest.track_record import Chances, Issue
from habsmc.io.atomic import PARTIAL, cannot_write, move, replacing
from habsmc.io.tables.csv_output import csv_bytes, unescape
from habsmc.runtime.errors import warn
from habsmc.study.calendar import Calendar
from habsmc.study.series import SERIES_KINDS

ISSUED, ABOUT, FORMAT, VERSION = "issued", "issue.json", "issue", 1
CHANCES = {kind: f"{kind.prefix}chances.csv" for kind in SERIES_KINDS}
LABELS = ["site", "species", "zone", "advice"]
ORIGIN, REVISION = re.compile(r"\d{4}-\d\d-\d\d"), re.compile(r"revision-([1-9]\d*)")
DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, csv.Error)


def _checksum(content: bytes) -> str:
    """Return a checksum that ignores the ends of lines.

    Version control may change the ends of lines, which is no edit.
    """
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _revisions(origin: Path) -> dict[int, Path]:
    """Return the folders of an origin's issues by revision, in order, whether or not they can be read."""
    if not origin.is_dir():
        return {}
    later = {int(found[1]): path for path in origin.iterdir() if (found := REVISION.fullmatch(path.name))}
    return {1: origin} | dict(sorted(later.items()))


def _about(path: Path) -> dict[str, Any]:
    about = json.loads((path / ABOUT).read_bytes())
    if about["format"] != FORMAT or about["format_version"] > VERSION:
        raise ValueError(f"it has format version {about['format_version']}, and this habsmc reads {VERSION}")
    return about


def _read_chances(path: Path, checksum: str, series: Mapping[str, Any]) -> Chances:
    """Read an issue's chances.

    Years of these are read every week, which the `csv` module does in a tenth of pandas' time.
    """
    content = path.read_bytes()
    if _checksum(content) != checksum:
        raise ValueError(f"{path.name} has been changed")
    header, *lines = csv.reader(content.decode("utf-8-sig").splitlines(keepends=True))
    columns = dict(zip(header, zip(*lines, strict=True), strict=True))
    sites, species, zones, advice = (
        [*map(unescape, columns.pop(name, [""] * len(lines)))] for name in LABELS
    )
    rows = {key: row for row, key in enumerate(zip(sites, species, strict=True))}
    chances = np.array([*columns.values()], float).T
    return Chances(float(series["threshold"]), rows, zones, advice, chances, series.get("species_limits", {}))


def _read_issue(path: Path, revision: int) -> Issue:
    about = _about(path)
    chances = {
        kind: _read_chances(path / name, about["sha256"][name], about[kind.name])
        for kind, name in CHANCES.items()
        if kind.name in about
    }
    origin, last_day = (
        np.datetime64(datetime.date.fromisoformat(about[key])) for key in ("origin", "last_day")
    )
    if about["step_days"] < 1 or last_day < origin:
        raise ValueError(f"{ABOUT} has been changed")
    calendar, made = (
        Calendar(origin, int(about["step_days"])),
        datetime.datetime.fromisoformat(about["issued_at"]),
    )
    return Issue(
        calendar, revision, last_day, about["replayed"], chances, path, made.astimezone(datetime.UTC)
    )


def read_issues(folder: Path) -> list[Issue]:
    """Return the issues of a results folder, oldest first.

    One that cannot be read is left out, with a warning.
    """
    issues, faults = [], []
    for origin in sorted(path for path in (folder / ISSUED).glob("*") if ORIGIN.fullmatch(path.name)):
        for revision, path in _revisions(origin).items():
            try:
                issues.append(_read_issue(path, revision))
            except DAMAGE as error:
                why = error if type(error) is ValueError else "a file is missing or damaged"
                faults.append(f"{path} cannot be read: {why}.")
    if faults:
        more = f" Nor can {len(faults) - 1:,} more." * (len(faults) > 1)
        warn(f"{faults[0]}{more} The track record leaves out what was issued there. Restore it from a copy.")
    return issues


def last_issue_before(folder: Path, origin: pd.Timestamp) -> Path | None:
    """Return the folder of the last revision from the latest origin before this one, if there is any."""
    origins = (path for path in (folder / ISSUED).glob("*") if ORIGIN.fullmatch(path.name) and path.is_dir())
    latest = max((path for path in origins if path.name < f"{origin:%Y-%m-%d}"), default=None)
    return None if latest is None else list(_revisions(latest).values())[-1]


def chances_table(table: pd.DataFrame, advice: pd.DataFrame) -> pd.DataFrame:
    """Return an issue's chances, from a forecast's table and one horizon's `zone` and `advice`."""
    chances = table["p_sample_exceed"].to_numpy(float).reshape(-1, len(advice))
    labels = table.iloc[: len(advice)].filter(LABELS).join(advice.reset_index(drop=True))
    return labels.assign(
        **{f"p_sample_exceed_{h}": np.char.mod("%.6g", row) for h, row in enumerate(chances)}
    )


def keep_issue(
    folder: Path, about: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], latest: Issue | None
) -> None:
    """Add to the record in a locked results folder, unless its `latest` issue said just the same."""
    contents = {name: csv_bytes(table) for name, table in tables.items()}
    checksums = {name: _checksum(content) for name, content in contents.items()}
    origin = folder / ISSUED / about["origin"]
    earlier = _revisions(origin)
    last = max(earlier, default=0)
    if latest is not None and latest.folder == earlier.get(last):
        with suppress(*DAMAGE):
            kept = {name: _checksum((latest.folder / name).read_bytes()) for name in contents}
            if _about(latest.folder)["sha256"] == checksums == kept:
                return
    heading = {
        "format": FORMAT,
        "format_version": VERSION,
        "habsmc_version": __version__,
        "issued_at": datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds"),
        "revision": last + 1,
    }
    contents[ABOUT] = (json.dumps({**heading, **about, "sha256": checksums}, indent=1) + "\n").encode()

    # The folder takes its name only once it is whole.
    partial, target = folder / ISSUED / f"{PARTIAL}issue", origin / f"revision-{last + 1}" if last else origin
    shutil.rmtree(partial, ignore_errors=True)
    for name, content in contents.items():
        with replacing(partial / name) as temporary:
            temporary.write_bytes(content)
    try:
        move(partial, target)
    except OSError as error:
        raise cannot_write(target, error) from error
