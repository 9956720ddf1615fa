"""Suitability: the log of the factor by which place and time favour the algae.

It is a weighted sum of effects, each a standard normal that drifts as x' = keep x + sqrt(1 - keep^2) noise.
Shared effects reach many sites; each site also has a few of its own.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.scaling import YEAR
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import Calendar

HARMONICS = 3
CONSTANT = 0  # the wave that is always 1; harmonic h has the waves 2 h - 1 and 2 h
REGIONAL_PATTERNS, AREA_PATTERNS = 20, 8
MOST_KNOTS = 100


class Effects(NamedTuple):
    """Effect k adds `weight[site, k] * waves[step, wave[k]]` times its value. Those that drift come first."""

    weight: Array
    wave: Array
    keep: Array


def yearly_waves(calendar: Calendar, steps: Array) -> Array:
    """Return [step, wave] 1, then the cosine and sine of each harmonic of the year."""
    angle = calendar.date_of(steps).astype(np.int64) * (2 * math.pi / YEAR)
    harmonics = [wave(h * angle) for h in range(1, HARMONICS + 1) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(len(angle)), *harmonics])


def knot_distances(xy: Array | None) -> tuple[Array, Array] | None:
    """Return the kilometres [site, knot] to some well-spread sites, and which those are."""
    if xy is None:
        return None
    knots = [int(np.isnan(xy[:, 0]).argmin())]
    columns = [np.hypot(*(xy - xy[knots[0]]).T) / 1000]
    nearest = columns[0]
    while len(knots) < MOST_KNOTS and np.nanmax(nearest) > 0:
        knots.append(int(np.nanargmax(nearest)))
        columns.append(np.hypot(*(xy - xy[knots[-1]]).T) / 1000)
        nearest = np.minimum(nearest, columns[-1])
    return np.column_stack(columns), np.array(knots)


def patterns(distances: tuple[Array, Array] | None, sites: int, km: float, shape: float, most: int) -> Array:
    """Return the leading patterns [site, pattern] of a field with correlation exp(-(distance / km)^shape).

    Sites without positions share half their variance. Where only some have none, they get the mean pattern.
    """
    if distances is None:
        return np.full((sites, 1), math.sqrt(0.5))
    to_knots, knots = distances
    correlation = np.exp(-((to_knots / max(km, 1e-9)) ** shape))
    unplaced = np.isnan(to_knots[:, 0])
    correlation[unplaced] = correlation[~unplaced].mean(axis=0)
    variances, vectors = np.linalg.eigh(correlation[knots])
    variances, vectors = variances[::-1][:most], vectors[:, ::-1][:, :most]
    # Kriging from the knots. The first knot fixes each sign, which is otherwise the library's choice.
    return correlation @ (vectors * np.where(vectors[0] < 0, -1, 1) / np.sqrt(np.maximum(variances, 1e-9)))


def _gather(sites: int, parts: list[tuple[Array, int, float]]) -> Effects:
    """Return the effects of some weights [site, k], each with a wave and a `keep`."""
    parts = sorted((part for part in parts if part[0].any()), key=lambda part: part[2] == 1)
    widths = [weight.shape[1] for weight, _, _ in parts]
    return Effects(
        np.ascontiguousarray(np.hstack([np.empty((sites, 0)), *(weight for weight, _, _ in parts)])),
        np.repeat(np.array([wave for _, wave, _ in parts], np.int64), widths),
        np.repeat(np.array([keep for _, _, keep in parts], np.float64), widths),
    )


def make_effects(
    values: Mapping[str, float], regional: Array, areas: Array, step_days: int
) -> tuple[Effects, Effects]:
    """Return the shared effects and each site's own, given the regional and area `patterns`."""

    def keep(days: float) -> float:
        return math.exp(-step_days / days) if days > 0 else 0.0

    def harmonics(weight: Array, count: int, decay: float, kept: float = 1.0) -> list:
        return [(weight / ((wave + 1) // 2) ** decay, wave, kept) for wave in range(1, 2 * count + 1)]

    everywhere = np.ones((len(areas), 1))
    shared = [
        (values["regional"] * regional, CONSTANT, keep(values["regional_days"])),
        (values["area_effect"] * areas, CONSTANT, 1.0),
        *harmonics(values["area_effect"] * areas, 1, 0.0),
        *harmonics(values["area_effect"] * areas[:, : (areas.shape[1] + 1) // 2], 2, 1.0)[2:],
        *harmonics(values["season"] * everywhere, HARMONICS, 1.5),
        *harmonics(values["season_drift"] * everywhere, 1, 0.0, keep(YEAR)),
    ]
    own = [
        (values["patchiness"] * everywhere, CONSTANT, keep(values["patchiness_days"])),
        (values["site_effect"] * everywhere, CONSTANT, keep(values["site_effect_days"])),
        *harmonics(values["site_season"] * everywhere, 1, 0.0),
    ]
    if regional.shape[1] < len(regional):  # what the patterns miss of the regional factor is each site's own
        missed = np.sqrt(np.maximum(1 - (regional**2).sum(axis=1, keepdims=True), 1e-12))
        own.append((values["regional"] * missed, CONSTANT, keep(values["regional_days"])))
    return _gather(len(areas), shared), _gather(len(areas), own)
