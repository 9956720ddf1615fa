"""The overview of several hazards, in words and as one HTML file that needs no network."""

from collections.abc import Mapping, Sequence

import pandas as pd

from habsmc.advice.closures import ADVICE, CLOSE, UNKNOWN, WATCH
from habsmc.advice.hazards import CURRENT, MISSING, PARTS, STALE, Hazard, cells_of
from habsmc.report.answer import dormant_sentence, in_use
from habsmc.report.templating import template
from habsmc.report.wording import counted, full_day, listed
from habsmc.study.choices import ForecastChoices


def overview_headline(table: pd.DataFrame) -> str:
    table = in_use(table)
    close, watch, unknown = ((table["advice"] == advice).sum() for advice in (CLOSE, WATCH, UNKNOWN))
    total = counted(len(table), "zone")
    if close:
        return f"Close {close:,} of {total}" + (f", and watch {watch:,} more." if watch else ".")
    if unknown == len(table):
        return "No zone is shown to be safe."
    sentences = ["No closure is advised.", f"Watch {watch:,} of {total}." * bool(watch)]
    sentences.append(f"Too little is known about {unknown:,} of {total}." * bool(unknown))
    return " ".join(filter(None, sentences))


def overview_changes(table: pd.DataFrame) -> tuple[str, list[str]]:
    """A heading, and a sentence for each kind of move, the most severe first."""
    since = table["previous_date"].iloc[0]
    if pd.isna(since):
        return "What changed", ["There is no earlier advice on all these hazards to compare with."]
    table = in_use(table)
    before, sentences = table["previous_advice"].fillna("not listed"), []
    for now in ADVICE:
        for then in (*ADVICE[::-1], "not listed"):
            zones = table.loc[(table["advice"] == now) & (before == then), "zone"].tolist()
            if zones and now != then:
                sentences.append(f"From {then} to {now} ({len(zones):,}): {listed(zones, 4)}.")
    return f"What changed since {full_day(since)}", sentences or ["The advice is the same for every zone."]


def overview_cautions(table: pd.DataFrame, hazards: Sequence[Hazard]) -> list[str]:
    """What is stale or missing, and which forecasts failed a check of their own."""
    date, sentences = table["date"].iloc[0], []
    for hazard in hazards:
        if hazard.closures is None:
            sentences.append(f"{hazard.name} is missing, so no zone is shown as open. Forecast it.")
            continue
        if hazard.state(date) == STALE:
            sentences.append(
                f"{hazard.name} is stale: its forecast is from {full_day(hazard.origin)}. Its warnings "
                f"stand, and no zone is shown as open. Forecast it again, with --until {date:%Y-%m-%d} if it "
                "has no new samples."
            )
        if failed := [check.lower() for check, _ in hazard.cautions or () if check]:
            checks = "checks" if failed[1:] else "check"
            sentences.append(f"Take care with {hazard.name}: its {listed(failed)} {checks} gave a warning.")
        if absent := table.loc[~table["zone"].isin(hazard.closures.index), "zone"].tolist():
            sentences.append(
                f"{hazard.name} has no forecast for {counted(len(absent), 'zone')}, which cannot be shown as "
                f"open: {listed(absent, 3)}. Give the studies the same zones."
            )
    lapsed = (table["previous_advice"] == CLOSE) & (table["advice"] != CLOSE)
    lapsed &= (table[STALE] != "") | (table[MISSING] != "")
    if lapsed.any():
        sentences.append(
            f"Do not reopen {listed(table.loc[lapsed, 'zone'].tolist())} on this advice: the closure has "
            "lapsed while a hazard is stale or missing there."
        )
    return sentences


def render_overview(
    table: pd.DataFrame, hazards: Sequence[Hazard], links: Mapping[str, str], cautions: Sequence[str]
) -> str:
    """`links` gives the address of each hazard's report, where it has one."""
    date, zones = table["date"].iloc[0], pd.Index(table["zone"])
    used, cells = in_use(table), [cells_of(hazard, zones, date) for hazard in hazards]
    return template("overview.html").render(
        date=date,
        headline=overview_headline(table),
        cautions=cautions,
        changes=overview_changes(table),
        advised={kind: used.loc[used["advice"] == kind, "zone"].tolist() for kind in ADVICE},
        dormant_sentence=dormant_sentence(table, "zone"),
        hazards=[
            {
                "name": hazard.name,
                "link": links.get(hazard.name),
                "state": hazard.state(date),
                "origin": hazard.origin,
                "until": hazard.until,
                "counts": own.loc[used["zone"], "gave"].value_counts().to_dict(),
                "cautions": hazard.cautions,
                "parts": [
                    part for part in PARTS if f"{part}_risk" in own and own[f"{part}_risk"].notna().any()
                ],
                "cells": own.to_dict("records"),
            }
            for hazard, own in zip(hazards, cells, strict=True)
        ],
        rows=table[["zone", "advice", "hazard", "basis", "previous_advice", "dormant"]].to_dict("records"),
        current=CURRENT,
        levels=(ForecastChoices.watch_risk, ForecastChoices.close_risk),
    )
