"""What the page's templates need to draw the map of one series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from habsmc.report import svg, wording
from habsmc.report.outlook import Outlook

MOST_TILES = 48  # which stand in for a map where the sites have no positions


def map_view(outlook: Outlook, named: Sequence[int] = ()) -> dict[str, Any]:
    """Return what the templates call a `view`. Its `maps` is None where the sites have no positions.

    The sites that are `named` are labelled before any other.
    """
    maps = None
    if layout := outlook.layout:
        labels = dict([*((site, outlook.names[site]) for site in named), *outlook.map_labels(layout)])
        maps = {
            **svg.map_drawing(layout, range(len(outlook.names))),
            "close_ups": [svg.close_up_drawing(part, outlook) for part in layout.close_ups],
            "outlines": "".join(map(svg.shape_path, outlook.closed_outlines(layout))),
            "labels": svg.screen_labels(layout, list(labels.items()), outlook.notable()),
        }
    return {
        "outlook": outlook,
        "site_zone": np.array(outlook.zones.names, object)[outlook.zones.of_site],
        "stations": outlook.stations.to_dict("index"),
        "maps": maps,
    }


def map_frames(outlook: Outlook) -> dict[str, Any]:
    """Return what the map's script steps through."""
    return {
        "captions": outlook.captions,
        "classes": ["".join(map(str, row)) for row in outlook.classes.tolist()],
        "risks": [[wording.percent(risk, outlook.levels) for risk in row] for row in outlook.risk.tolist()],
    }
