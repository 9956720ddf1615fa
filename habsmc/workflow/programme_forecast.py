"""The forecast of a whole programme: each hazard's, and the overview of them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.hazards import Hazard
from habsmc.io.locking import locked
from habsmc.io.saved.source_file import claim_for_programme, record_failure
from habsmc.study.programme import Programme
from habsmc.study.sites import Sites
from habsmc.workflow.forecast_result import ForecastResult
from habsmc.workflow.hazard_folders import failure_words, read_hazards
from habsmc.workflow.overviewing import Overview, make_overview
from habsmc.workflow.programmes import ProgrammeResult, settled


def _all_sites(each: Sequence[Sites]) -> Sites:
    """Return the largest of the hazards' sets of sites, with those of the others that it lacks."""
    sites = max(each, key=len)
    for other in each:
        extra = np.flatnonzero(~pd.Index(other.names).isin(sites.names))
        alike = (other.lonlat is None, other.crs) == (sites.lonlat is None, sites.crs)
        if not len(extra) or not alike or sites.xy is None or other.xy is None:
            continue
        ones = np.ones(len(sites) + len(extra))
        sites = replace(
            sites,
            names=(*sites.names, *(other.names[site] for site in extra)),
            zones=(*(sites.zones or sites.names), *((other.zones or other.names)[site] for site in extra)),
            shapes=(
                *(sites.shapes or [None] * len(sites)),
                *(other.shapes and other.shapes[k] for k in extra),
            ),
            xy=np.vstack([sites.xy, other.xy[extra]]),
            lonlat=None
            if sites.lonlat is None or other.lonlat is None
            else np.vstack([sites.lonlat, other.lonlat[extra]]),
            harvested=np.append(sites.advised, other.advised[extra]),
            volume=ones,
            onset_weight=ones / len(ones),
            covariates=None,
        )
    return sites


def _overview(
    programme: Programme, found: ProgrammeResult[ForecastResult], folder: Path | None
) -> Overview | None:
    """Return the overview, saved in `folder` if there is one. None if no hazard has ever had a forecast."""
    folders = {name: folder / name for name in programme.names} if folder else {}
    if folder is None:
        made = {name: result.as_hazard(name) for name, result in found.hazards.items()}
        hazards = [made.get(name, Hazard(name)) for name in programme.names]
    else:
        for name, error in found.failures.items():
            record_failure(folder / name, programme.path, error)
        hazards = read_hazards(folders, looking_back=list(found.hazards))
    hazards = [
        replace(hazard, outdated=failure_words(found.failures[hazard.name]))
        if hazard.name in found.failures
        else hazard
        for hazard in hazards
    ]
    if all(hazard.closures is None for hazard in hazards):
        return None
    each = [result._study.sites for result in found.hazards.values()]
    origins = [
        hazard.origin for hazard in hazards if hazard.name in found.hazards and hazard.closures is not None
    ]
    sites = _all_sites(each) if each else None
    return make_overview(hazards, max(origins, default=None), folder, folders, sites)


@dataclass(frozen=True, repr=False)
class ProgrammeForecast(ProgrammeResult[ForecastResult]):
    """A programme's forecast. `overview` is as `habsmc.overview` gives it."""

    overview: Overview
    _programme: Programme

    @property
    def closures(self) -> pd.DataFrame:
        """`overview.csv`: each zone's most severe advice."""
        return self.overview.table

    @property
    def species_advice(self) -> pd.DataFrame:
        """`species-advice.csv`: the most severe advice for each zone and species."""
        return self.overview.species_advice

    def save(self, folder: str | Path) -> None:
        """Save each hazard's forecast in a folder of its own, and the overview beside them."""
        with locked(folder):
            claim_for_programme(Path(folder), self._programme)
            for name, result in self.hazards.items():
                result.save(Path(folder, name))
            _overview(self._programme, self, Path(folder))

    def as_dict(self) -> dict[str, Any]:
        fields = self.overview.as_dict()
        return fields | {"states": fields["hazards"]} | super().as_dict()

    def __repr__(self) -> str:
        lines = [f"{name}: {result.headline}" for name, result in self.hazards.items()]
        lines += [f"{name}: failed." for name in self.failures]
        return "\n".join([*lines, "", f"All hazards: {self.overview!r}"])


def programme_forecast(
    programme: Programme, found: ProgrammeResult[ForecastResult], folder: Path | None
) -> ProgrammeForecast:
    """Join the hazards' forecasts. The overview is saved before any failure is raised, and shows it."""
    overview = _overview(programme, found, folder)
    settled(found)
    assert overview is not None
    return ProgrammeForecast(found.hazards, found.failures, overview, programme)
