"""The sites of a region."""

from dataclasses import dataclass
from typing import Any

from habsmc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites in the order that every array with a site axis follows.

    volume        [site] litres; all 1 where the study gives none, so that mass is in concentration units
    onset_weight  [site] each site's share of onsets; positive, and sums to 1
    xy            [site, 2] metres east and north: the user's own, or a local projection of `lonlat`
    lonlat        [site, 2] degrees, where the user gave them
    shapes        a shapely polygon or None for each site, in degrees if `lonlat` is set, else metres
    covariates    other numeric columns of the sites file, such as depth: name to [site]
    from_samples  whether nothing lists the sites but the samples, so that later samples can add to them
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

    def __len__(self) -> int:
        return len(self.names)
