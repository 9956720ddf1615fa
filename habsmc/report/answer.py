"""The forecast's answer in plain words."""

import pandas as pd

from habsmc.advice.dormancy import DORMANT_YEARS
from habsmc.advice.levels import CLOSE, OPEN, UNKNOWN, WATCH
from habsmc.report.wording import counted, full_day, listed


def _zones(closures: pd.DataFrame, advice: str) -> list[str]:
    return closures.loc[closures["advice"] == advice, "zone"].tolist()


def in_use(closures: pd.DataFrame) -> pd.DataFrame:
    return closures[~closures["dormant"]]


def dormant_sentence(closures: pd.DataFrame, noun: str) -> str | None:
    """Return what the rest of the answer leaves out.

    Closures and watches are named here, so that none is hidden.
    """
    dormant = closures[closures["dormant"]]
    if dormant.empty:
        return None
    count = counted(len(dormant), f"dormant {noun}")
    sentence = f"Listed apart: {count}, unsampled for {DORMANT_YEARS} years or more."
    urgent = [
        f"{advice} {listed(zones, 2)}" for advice in (CLOSE, WATCH) if (zones := _zones(dormant, advice))
    ]
    return sentence + f" If harvested, {'; '.join(urgent)}." * bool(urgent)


def headline(closures: pd.DataFrame, noun: str) -> str:
    """Return the advice in a sentence. `noun` is "zone" or "site"."""
    closures = in_use(closures)
    close, watch, unknown = (len(_zones(closures, advice)) for advice in (CLOSE, WATCH, UNKNOWN))
    total = counted(len(closures), noun)
    if close:
        return f"Close {close:,} of {total}" + (f", and watch {watch:,} more." if watch else ".")
    if watch:
        return f"No closure is advised. Watch {watch:,} of {total}."
    if unknown == len(closures):
        return f"The samples say too little to call any {noun} safe."
    if unknown:
        return f"No closure is advised, but the samples say little about {unknown:,} of {total}."
    return "No closure is advised."


def changes(closures: pd.DataFrame, previous: pd.DataFrame | None, noun: str) -> tuple[str, list[str]]:
    """Return a heading and sentences on how the advice differs from that in an earlier closures table."""
    if previous is None or previous.empty:
        return "What changed", ["There is no earlier forecast to compare with."]
    closures = in_use(closures)
    heading = f"What changed since the forecast of {full_day(previous['origin'].iloc[0])}"
    before = closures["zone"].map(dict(zip(previous["zone"].astype(str), previous["advice"], strict=True)))
    now = closures["advice"]
    moves = {
        "Newly advised to close": (now == CLOSE) & (before != CLOSE),
        "No longer advised to close, but to watch": (now == WATCH) & (before == CLOSE),
        "No longer advised to close, though the samples say little": (now == UNKNOWN) & (before == CLOSE),
        "May reopen, subject to toxin tests": (now == OPEN) & (before == CLOSE),
        "Newly on watch": (now == WATCH) & ~before.isin([CLOSE, WATCH]),
        "No longer on watch": now.isin([OPEN, UNKNOWN]) & (before == WATCH),
        "No longer backed by recent samples": (now == UNKNOWN) & (before == OPEN),
        "Now backed by recent samples": (now == OPEN) & (before == UNKNOWN),
    }
    sentences = [
        f"{words} ({moved.sum():,}): {listed(closures.loc[moved, 'zone'].tolist(), 4)}."
        for words, moved in moves.items()
        if moved.any()
    ]
    return heading, sentences or [f"The advice is the same for every {noun}."]
