"""The overview's map: every site, in the colour of its zone's most severe advice."""

from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.levels import CLOSE, URGENCY, WATCH
from habsmc.report import svg
from habsmc.report.layout import MapLayout, lay_out, place_labels
from habsmc.study.sites import Sites


def _wanted_labels(rows: pd.DataFrame, layout: MapLayout) -> list[tuple[int, str]]:
    """Return the sites to label with their zones: the most urgent first, and of many, those far apart."""
    rows = rows.reset_index(drop=True)
    rows = rows[~rows["aside"]].sort_values("advice", key=lambda advice: advice.map(URGENCY), kind="stable")
    rows = rows.drop_duplicates("zone")
    sites = rows.index.to_numpy()
    if len(sites) > 12:
        sites = np.array(layout.apart(sites[rows["advice"].isin([CLOSE, WATCH])], 30), int)
    return [(site, rows.loc[site, "zone"]) for site in sites]


def overview_map(sites: Sites, table: pd.DataFrame) -> dict[str, Any] | None:
    """Return what the template needs to draw the overview's `table`, or None if no site has a position."""
    zones = list(sites.zones or sites.names)
    rows = table.set_index("zone").reindex(zones)[["advice", "hazard", "dormant"]].reset_index(drop=True)
    rows = rows.assign(name=sites.names, zone=zones, advice=rows["advice"].where(sites.advised))
    rows = rows.assign(aside=rows["advice"].isna() | rows["dormant"].eq(True))
    if (layout := lay_out(sites, rows["aside"].to_numpy())) is None:
        return None
    urgent = (rows["advice"].isin([CLOSE, WATCH]) & ~rows["aside"]).to_numpy()
    close_ups = []
    for _, near, own in layout.close_ups:
        wanted, every = _wanted_labels(rows.iloc[near], own), np.ones(len(near), bool)
        labels = place_labels(own, wanted, svg.CLOSE_UP_FONT, every, most=6)
        sets = [{"screen": "", "font": svg.CLOSE_UP_FONT, "labels": labels}]
        close_ups.append(svg.map_drawing(own, near.tolist()) | {"labels": sets})
    return svg.map_drawing(layout, range(len(sites))) | {
        "rows": rows.to_dict("records"),
        "labels": svg.screen_labels(layout, _wanted_labels(rows, layout), urgent),
        "close_ups": close_ups,
    }
