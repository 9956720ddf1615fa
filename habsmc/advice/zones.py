"""Zones: the groups of sites that are opened and closed together."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array
from habsmc.study.sites import Sites


@dataclass(frozen=True, eq=False)
class Zones:
    """`of_site` [site] is an index into `names`."""

    names: tuple[str, ...]
    of_site: Array

    @classmethod
    def of_labels(cls, labels: Array | pd.Index) -> "Zones":
        """Return the groups of sites that share a label, in order of appearance."""
        of_site, names = pd.factorize(labels)
        return cls(tuple(names), of_site)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def sizes(self) -> Array:
        """[zone] the number of sites."""
        return np.bincount(self.of_site)

    def among(self, names: Collection[str]) -> Array:
        """Return [zone] whether it has one of these names."""
        return np.array([name in names for name in self.names], bool)

    def highest(self, values: Array) -> Array:
        """Return [..., zone] the maximum of [..., site] over each zone's sites.

        For booleans that is "any".
        """
        if len(self) == len(self.of_site):  # zones are numbered as they appear, so these are the sites
            return values
        order = np.argsort(self.of_site, kind="stable")
        return np.maximum.reduceat(values[..., order], np.cumsum(self.sizes) - self.sizes, axis=-1)


def zones_of(sites: Sites) -> Zones:
    """Return the study's zones in order of appearance; each site is its own zone where the study has none."""
    return Zones.of_labels(np.array(sites.zones or sites.names, dtype=object))


def advised_zones(sites: Sites) -> list[str]:
    """Return the names of the zones that have a harvested site, in order of appearance."""
    zones = zones_of(sites)
    return [name for name, advised in zip(zones.names, zones.highest(sites.advised), strict=True) if advised]
