"""The notice for growers: one page, to print or send, that says where not to harvest."""

from collections.abc import Sequence

import pandas as pd

from habsmc.advice.hazards import CURRENT, Hazard
from habsmc.advice.levels import ADVICE, CLOSE, OPEN, UNKNOWN
from habsmc.report.templating import template
from habsmc.report.wording import listed

# A line of the page holds about this many zones' names.
NAMES_IN_A_LINE = 4
# Cautions of these kinds mean that a zone which is shown as open may not be.
UNSETTLED = ("unplaced", "vanished", "later", "units", "look back")


def _warnings(hazards: Sequence[Hazard], date: pd.Timestamp) -> list[str]:
    sentences = []
    if behind := [hazard.name for hazard in hazards if hazard.state(date) != CURRENT]:
        sentences.append(f"There is no current advice on {listed(behind)}, so no area is shown to be safe.")
    unsettled = [
        each.name for each in hazards if any(caution.kind in UNSETTLED for caution in each.cautions or ())
    ]
    if unsettled:
        sentences.append(
            f"This advice may have missed a high result for {listed(unsettled)}. Ask the programme before "
            "you harvest anywhere."
        )
    return sentences


def render_notice(table: pd.DataFrame, species: pd.DataFrame, hazards: Sequence[Hazard]) -> str:
    """Return the page for an overview's `table` and its advice by `species`.

    Where a zone's species differ, each is listed under its own advice. A dormant zone that is unknown is left
    out.
    """
    date, dormant = table["date"].iloc[0], set(table.loc[table["dormant"], "zone"])
    closed, others = [], {advice: list[str]() for advice in ADVICE}
    for zone, rows in sorted(species.groupby("zone"), key=lambda group: group[0].casefold()):
        for advice, own in rows.groupby("advice"):
            # An open zone names its species, since its other shellfish have not been tested.
            names = own["species"].tolist() if len(own) < len(rows) or advice == OPEN else []
            if advice == CLOSE:
                closed.append({"name": zone, "species": names, "hazards": sorted(set(own["hazard"]))})
            elif zone not in dormant or advice != UNKNOWN:
                others[advice].append(zone + f" ({', '.join(names)})" * any(names))
    return template("notice.html").render(
        date=date,
        until=min(hazard.until for hazard in hazards if hazard.closures is not None),
        hazards=[hazard.name for hazard in hazards],
        warnings=_warnings(hazards, date),
        closed=closed,
        others=others,
        lines=len(closed) + sum(map(len, others.values())) / NAMES_IN_A_LINE,
    )
