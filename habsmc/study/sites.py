"""The sites of a region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Land:
    """What lies under a map. `shape` is shapely polygons or lines, in the units of the sites' `shapes`."""

    shape: Any
    source: str


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites in the order that every array with a site axis follows.

    volume        [site] litres; all 1 where the study gives none, so that mass is in concentration units
    onset_weight  [site] each site's share of onsets; positive, and sums to 1
    xy            [site, 2] metres east and north: the user's own, or a local projection of `lonlat`;
                  NaN for a site without a position, where others have one
    lonlat        [site, 2] degrees, unless the user's own coordinates are true metres; NaN likewise
    shapes        a shapely polygon or None for each site, in degrees if `lonlat` is set, else metres
    covariates    columns of the sites file, such as depth: name to [site], with NaN for a blank
    crs           the projected coordinate system of the user's own x and y, where it is known
    from_samples  whether nothing lists the sites but the samples, so that later samples can add to them
    land          the land around them, which only maps use
    harvested     [site] whether shellfish are taken there, and so need advice; None if they are everywhere
    """

    names: tuple[str, ...]
    volume: Array
    onset_weight: Array
    xy: Array | None = None
    lonlat: Array | None = None
    zones: tuple[str, ...] | None = None
    shapes: tuple[Any, ...] | None = None
    covariates: dict[str, Array] | None = None
    from_samples: bool = False
    crs: str | None = None
    land: Land | None = None
    harvested: Array | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def placed(self) -> Array:
        """[site] whether it has a position."""
        return np.zeros(len(self), bool) if self.xy is None else ~np.isnan(self.xy[:, 0])

    @property
    def advised(self) -> Array:
        """[site] whether it gets advice, because shellfish are harvested there."""
        return np.ones(len(self), bool) if self.harvested is None else self.harvested

    @property
    def labels(self) -> pd.DataFrame:
        """[site] the columns that name it in a table."""
        return pd.DataFrame({"site": np.array(self.names, object)})

    def at_stake(self, day: np.datetime64) -> Array:
        """Return [site] whether its risk on that day counts toward that of its zone."""
        return self.advised

    def thresholds(self, usual: float) -> Array:
        """Return [site] the threshold at each site, given that of the study."""
        return np.full(len(self), float(usual))
