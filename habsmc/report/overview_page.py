"""The overview of several hazards, in words and as one HTML file that needs no network."""

from collections.abc import Mapping, Sequence

import pandas as pd

from habsmc.advice.hazards import CURRENT, MISSING, PARTS, STALE, Hazard, cells_of
from habsmc.advice.levels import ADVICE, CLOSE, OPEN, UNKNOWN, WATCH
from habsmc.report.answer import dormant_sentence, in_use
from habsmc.report.cautions import ROW_CAUTIONS
from habsmc.report.overview_map import overview_map
from habsmc.report.templating import template
from habsmc.report.wording import counted, full_day, listed
from habsmc.study.choices import ForecastChoices
from habsmc.study.sites import Sites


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
    """Return a heading, and a sentence for each kind of move, the most severe first."""
    since = table["previous_date"].iloc[0]
    if pd.isna(since):
        return "What changed", ["There is no earlier advice on all these hazards to compare with."]
    table = in_use(table)
    before, sentences = table["previous_advice"].fillna("not listed"), []
    for now in ADVICE:
        for then in (*ADVICE[::-1], "not listed"):
            zones = table.loc[(table["advice"] == now) & (before == then), "zone"].tolist()
            if zones and now != then:
                condition = " Reopening is subject to toxin tests." * (then == CLOSE and now in (WATCH, OPEN))
                sentences.append(f"From {then} to {now} ({len(zones):,}): {listed(zones, 4)}.{condition}")
    return f"What changed since {full_day(since)}", sentences or ["The advice is the same for every zone."]


def overview_cautions(table: pd.DataFrame, hazards: Sequence[Hazard]) -> list[str]:
    """Return what is stale or missing, each hazard's doubts about its rows, and which failed a check."""
    date, sentences = table["date"].iloc[0], []
    for hazard in hazards:
        if hazard.closures is None:
            why = f": {hazard.outdated}" * bool(hazard.outdated)
            sentences.append(f"{hazard.name} is missing{why}. No zone is shown as open. Forecast it.")
            continue
        if hazard.outdated:
            sentences.append(
                f"{hazard.name} is stale: {hazard.outdated}. Its warnings stand, and no zone is shown as "
                "open. Forecast it again."
            )
        elif hazard.state(date) == STALE:
            sentences.append(
                f"{hazard.name} is stale: its forecast is from {full_day(hazard.origin)}. Its warnings "
                f"stand, and no zone is shown as open. Forecast it again, with --until {date:%Y-%m-%d} if it "
                "has no new samples."
            )
        own = hazard.cautions or ()
        sentences += [f"{hazard.name}: {caution.text}" for caution in own if caution.kind in ROW_CAUTIONS]
        if failed := [caution.check.lower() for caution in own if caution.check]:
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
    table: pd.DataFrame,
    species: pd.DataFrame,
    visits: pd.DataFrame,
    hazards: Sequence[Hazard],
    *,
    sites: Sites | None,
    links: Mapping[str, str],
    notice: str,
    cautions: Sequence[str],
) -> str:
    """Return the page. `links` has the address of each hazard's report, and `notice` that of the notice.

    There is a map only if the `sites` are given.
    """
    date, zones = table["date"].iloc[0], pd.Index(table["zone"])
    used, cells = in_use(table), [cells_of(hazard, zones, date) for hazard in hazards]
    conditions = [
        row
        for own in cells
        for row in own[own["tests_needed"].astype(float) > 0]
        .rename_axis("zone")
        .reset_index()
        .to_dict("records")
    ]
    return template("overview.html").render(
        date=date,
        until=min(hazard.until for hazard in hazards if hazard.closures is not None),
        notice=notice,
        map=None if sites is None else overview_map(sites, table),
        conditions=sorted(conditions, key=lambda row: (row["advice"] != CLOSE, row["zone"].casefold())),
        visits=visits.to_dict("records"),
        species={zone: rows.to_dict("records") for zone, rows in species.groupby("zone")},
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
                "cautions": hazard.cautions
                and [each for each in hazard.cautions if each.kind not in ROW_CAUTIONS],
                "parts": [
                    part for part in PARTS if f"{part}_risk" in own and own[f"{part}_risk"].notna().any()
                ],
                "cells": own.to_dict("records"),
            }
            for hazard, own in zip(hazards, cells, strict=True)
        ],
        rows=table.to_dict("records"),
        current=CURRENT,
        levels=(ForecastChoices.watch_risk, ForecastChoices.close_risk),
    )
