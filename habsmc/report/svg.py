"""Coordinates for the page's drawings. The templates hold the markup and escape every name."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.levels import CLOSE
from habsmc.report.layout import CloseUp, MapLayout, place_labels, rings
from habsmc.report.outlook import Fan, Outlook
from habsmc.runtime.arrays import Array
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

SAMPLE_MARKS = {NON_DETECT: "clear", COUNTED: "counted", ABOVE: "above"}
CLOSE_UP_FONT = 11.0
FONT, PHONE_WIDTH = 12.0, 340.0


@dataclass(frozen=True)
class Frame:
    """A chart's size and the edges of its plotting area, in pixels."""

    width: int = 320
    height: int = 170
    left: int = 46
    right: int = 312
    top: int = 16
    bottom: int = 148


def line(points: Array) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points.tolist())


def _ring_path(ring: Array) -> str:
    """Return the SVG path of a ring.

    Steps between corners take fewer digits than the corners. Rounding comes first, so no error adds up.
    """
    tenths = np.rint(10 * ring[:-1]).astype(int)
    steps = " ".join([f"{step / 10:g}" for step in np.diff(tenths, axis=0).ravel().tolist()])
    return f"M{tenths[0, 0] / 10:g},{tenths[0, 1] / 10:g}l{steps.replace(' -', '-')}z"


def shape_path(shape: Any) -> str:
    return "".join(map(_ring_path, rings(shape)))


def _circle_path(x: float, y: float, radius: float) -> str:
    arc = f"a{radius},{radius} 0 1 0 "
    return f"M{x - radius:.1f},{y:.1f}{arc}{2 * radius},0{arc}{-2 * radius},0z"


def site_paths(layout: MapLayout) -> list[str]:
    """Return the outline of each site: its polygon, else a circle."""
    sites = zip(layout.shapes, layout.points.tolist(), layout.radii.round(1).tolist(), strict=True)
    return [
        _circle_path(x, y, radius) if shape is None else shape_path(shape) for shape, (x, y), radius in sites
    ]


def map_drawing(layout: MapLayout, sites: Iterable[int]) -> dict[str, Any]:
    """Return the drawing of a map. `sites` gives the study's index of each site of the layout."""
    return {
        "layout": layout,
        "sites": list(sites),
        "paths": site_paths(layout),
        "land": "" if layout.land is None else shape_path(layout.land),
    }


def screen_labels(
    layout: MapLayout, wanted: list[tuple[int, str]], keep_clear: Array
) -> list[dict[str, Any]]:
    """Place a map's labels twice: for the map at its own size, and for one shrunk to a phone's width."""
    fonts = {"wide": FONT, "narrow": 0.9 * FONT * layout.width / PHONE_WIDTH}
    return [
        {"screen": screen, "font": round(font, 1), "labels": place_labels(layout, wanted, font, keep_clear)}
        for screen, font in fonts.items()
    ]


def close_up_drawing(close_up: CloseUp, outlook: Outlook) -> dict[str, Any]:
    """Return a close-up that names its most urgent zones, and outlines those that are advised to close."""
    _, sites, layout = close_up
    zones, closed = outlook.zones.of_site[sites], outlook.sites_advised(CLOSE)[sites]
    ranks = pd.Index(outlook.by_urgency).get_indexer(sites)
    order = pd.Series(zones).iloc[np.argsort(ranks)[np.sort(ranks) >= 0]].drop_duplicates()
    wanted = [(place, outlook.zones.names[zone]) for place, zone in order.items()]
    outlined = np.unique(zones[closed]) if outlook.noun == "zone" else ()
    labels = place_labels(layout, wanted, CLOSE_UP_FONT, np.ones(len(sites), bool), most=6)
    return map_drawing(layout, sites.tolist()) | {
        "outlines": "".join(shape_path(layout.outline(np.flatnonzero(zones == zone))) for zone in outlined),
        "labels": [{"screen": "", "font": CLOSE_UP_FONT, "labels": labels}],
    }


def _across(fan: Fan, frame: Frame, time: Any) -> Any:
    return np.interp(time, fan.span, (frame.left, frame.right)).round(1)


def _up(fan: Fan, frame: Frame, value: Any) -> Any:
    exponent = np.log10(np.maximum(np.asarray(value, float), 10.0 ** fan.decades[0]))
    return np.interp(exponent, fan.decades, (frame.bottom, frame.top)).round(1)


def samples_drawing(fan: Fan, outlook: Outlook, threshold: float | None, frame: Frame) -> dict[str, Any]:
    """Return a chart without its quantiles. A low one has half the levels."""
    across, up, samples = partial(_across, fan, frame), partial(_up, fan, frame), fan.samples
    ticks = fan.level_ticks
    ticks = ticks[:: 2 if (frame.bottom - frame.top) < 16 * len(ticks) else 1]
    marks = samples["censor"].map(SAMPLE_MARKS)
    return {
        "site": fan.site,
        "frame": frame,
        "threshold": threshold and up(threshold),
        "now": across(0.0),
        "levels": [(up(value), label) for value, label in ticks],
        "dates": [(across(time), label) for time, label in outlook.date_ticks(fan)],
        "samples": list(zip(across(samples["time"]), up(samples["value"]), marks, strict=True)),
    }


def fan_drawing(fan: Fan, outlook: Outlook) -> dict[str, Any]:
    frame = Frame()
    curves = [
        np.column_stack([_across(fan, frame, fan.times), _up(fan, frame, values)]) for values in fan.quantiles
    ]
    return samples_drawing(fan, outlook, outlook.forecast.thresholds[fan.site], frame) | {
        "outer": line(np.vstack([curves[0], curves[4][::-1]])) + "z",
        "inner": line(np.vstack([curves[1], curves[3][::-1]])) + "z",
        "median": line(curves[2]),
    }
