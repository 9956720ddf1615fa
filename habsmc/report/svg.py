"""Coordinates for the page's drawings. The templates hold the markup and escape every name."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from habsmc.report.layout import MapLayout, rings
from habsmc.report.outlook import Fan, Outlook
from habsmc.runtime.arrays import Array
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

SAMPLE_MARKS = {NON_DETECT: "clear", COUNTED: "counted", ABOVE: "above"}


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


def shape_path(shape: Any) -> str:
    return "".join(line(ring[:-1]) + "z" for ring in rings(shape))


def site_paths(layout: MapLayout) -> list[str]:
    """The outline of each site: its polygon, else a circle."""
    radius = round(layout.radius, 1)
    circle = f"a{radius},{radius} 0 1 0 {2 * radius},0a{radius},{radius} 0 1 0 {-2 * radius},0z"
    return [
        f"M{x - radius:.1f},{y:.1f}{circle}" if shape is None else shape_path(shape)
        for shape, (x, y) in zip(layout.shapes, layout.points.tolist(), strict=True)
    ]


def fan_drawing(fan: Fan, outlook: Outlook) -> dict[str, Any]:
    frame, (low, high) = Frame(), fan.decades

    def across(time: Any) -> Any:
        return np.interp(time, fan.span, (frame.left, frame.right)).round(1)

    def up(value: Any) -> Any:
        exponent = np.log10(np.maximum(np.asarray(value, float), 10.0**low))
        return np.interp(exponent, (low, high), (frame.bottom, frame.top)).round(1)

    curves = [np.column_stack([across(fan.times), up(values)]) for values in fan.quantiles]
    samples = fan.samples
    return {
        "site": fan.site,
        "frame": frame,
        "outer": line(np.vstack([curves[0], curves[4][::-1]])) + "z",
        "inner": line(np.vstack([curves[1], curves[3][::-1]])) + "z",
        "median": line(curves[2]),
        "threshold": up(outlook.forecast.threshold),
        "now": across(0.0),
        "levels": [(up(value), label) for value, label in fan.level_ticks],
        "dates": [(across(time), label) for time, label in outlook.date_ticks(fan)],
        "samples": list(
            zip(
                across(samples["time"]),
                up(samples["value"]),
                samples["censor"].map(SAMPLE_MARKS),
                strict=True,
            )
        ),
    }
