"""The flat map on which particles move.

A point or a velocity on it is a complex number, with east as its real part and north as its imaginary part.
The projection is stereographic. It keeps angles, so one complex factor turns and scales any vector at a
point.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.study.coordinates import WGS84, convert, near
from habsmc.study.geography import EARTH_RADIUS, on_sphere


def as_complex(pairs: Array) -> Array:
    """Return [...] complex points from [..., 2] coordinates."""
    return pairs[..., 0] + 1j * pairs[..., 1]


def as_pairs(points: Array) -> Array:
    """Return [..., 2] coordinates from [...] complex points."""
    return np.stack([points.real, points.imag], axis=-1)


@dataclass(frozen=True)
class Plane:
    """Metres east and north of the point at `lon` and `lat`."""

    lon: float
    lat: float

    @classmethod
    def around(cls, lonlat: Array) -> "Plane":
        """Return the plane whose centre is the middle of some [point, 2] degrees."""
        x, y, z = on_sphere(lonlat).sum(axis=0)
        return cls(*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(3).tolist())

    @property
    def _crs(self) -> str:
        return f"+proj=stere +lon_0={self.lon} +lat_0={self.lat} +datum=WGS84"

    def points(self, coordinates: Array, crs: Any = WGS84) -> Array:
        """Return the points at [..., 2] coordinates in a system, which by default are degrees."""
        flat = np.asarray(coordinates, float).reshape(-1, 2)
        return as_complex(convert(flat, crs, self._crs)).reshape(coordinates.shape[:-1])

    def degrees(self, points: Array) -> Array:
        """Return [point, 2] longitude and latitude, with no jump at the antimeridian."""
        lon, lat = convert(as_pairs(points), self._crs).T
        return np.column_stack([near(lon, self.lon), lat])

    def scale(self, points: Array) -> Array:
        """Return the length on the plane of one metre at each point."""
        return 1 + np.abs(points / (2 * EARTH_RADIUS)) ** 2

    def x_axis(self, points: Array, crs: Any = WGS84) -> Array:
        """Return the direction at each point in which a system's first coordinate grows: by default, east."""
        own = convert(as_pairs(points), self._crs, crs)
        along = self.points(own + [1e-5 if crs == WGS84 else 1.0, 0.0], crs) - self.points(own, crs)
        return along / np.abs(along)
