"""What the page's templates need to draw the map of one series."""

from typing import Any

import numpy as np

from habsmc.report import svg
from habsmc.report.outlook import Outlook


def map_view(outlook: Outlook) -> dict[str, Any]:
    """Return what the templates call a `view`. Its `maps` is None where the sites have no positions."""
    maps = None
    if layout := outlook.layout:
        maps = {
            **svg.map_drawing(layout, range(len(outlook.names))),
            "close_ups": [svg.close_up_drawing(part, outlook) for part in layout.close_ups],
            "outlines": "".join(map(svg.shape_path, outlook.closed_outlines(layout))),
            "labels": svg.screen_labels(layout, outlook.map_labels(layout), outlook.notable()),
        }
    return {
        "outlook": outlook,
        "site_zone": np.array(outlook.zones.names, object)[outlook.zones.of_site],
        "stations": outlook.stations.to_dict("index"),
        "maps": maps,
    }
