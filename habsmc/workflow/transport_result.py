"""What `transport` made."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from habsmc.drift.currents import DAY, HOUR, Currents
from habsmc.io.readers.transport.tracked import stand_in_words
from habsmc.io.saved.transport_folder import TransportFolder, links_table
from habsmc.io.tables.notes import counted
from habsmc.runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class TransportResult:
    """The cells and matrices in a transport folder. `added` are the dates that this run tracked."""

    added: tuple[str, ...]
    _saved: TransportFolder
    _layer: dict[str, Any]
    _site_count: int
    _currents: Currents
    _notes: tuple[str, ...]

    @cached_property
    def table(self) -> pd.DataFrame:
        """`transport.csv.gz`: a row for each date and link."""
        table = links_table(self._saved.matrices, self._saved.record.names)
        return table.astype({"source": str, "destination": str}).assign(
            date=pd.to_datetime(table["date"].astype(str))
        )

    @cached_property
    def _days_kept(self) -> Array:
        """[cell] the time in which its own water falls to 1/e, were it lost at a steady rate."""
        record = self._saved.record
        kept = np.mean([self._saved.matrices[date].diagonal() for date in record.days], axis=0)
        resolution = 0.5 / (record.tracking.particles * len(record.days))
        return -record.tracking.seconds / DAY / np.log(np.clip(kept, resolution, 1 - resolution))

    @cached_property
    def sites(self) -> pd.DataFrame:
        """The columns of `sites.geojson`, and `days_kept`: how long each cell keeps its water."""
        rows = [feature["properties"] for feature in self._layer["features"]]
        return pd.DataFrame(rows).assign(days_kept=self._days_kept)

    def figure(self) -> "Figure":
        """Draw the cells, the mean flow, and how long each site keeps its water."""
        from habsmc.report.figures.cells import cells_figure

        names = self._saved.record.names[: self._site_count]
        return cells_figure(self._currents, self._saved.shapes, names, self._days_kept)

    def as_dict(self) -> dict[str, Any]:
        record = self._saved.record
        return {
            "sites": self._site_count,
            "cells": len(record.names),
            "dates": sorted(record.days),
            "added": list(self.added),
            "mean_from": record.means,
            "interval_days": record.tracking.seconds / DAY,
            "diffusivity": record.tracking.diffusivity,
            "particles": record.tracking.particles,
            "step_seconds": record.tracking.step_seconds,
            "notes": list(self._notes),
        }

    def __repr__(self) -> str:
        record, tracking = self._saved.record, self._saved.record.tracking
        lines = [
            f"{counted(self._site_count, 'site')}, and "
            f"{counted(len(record.names) - self._site_count, 'cell')} of open water.",
            f"{counted(len(record.days), 'date')} from {min(record.days)} to {max(record.days)}, each with a "
            f"matrix for {tracking.seconds / HOUR:g} hours. This run tracked {len(self.added):,}.",
            f"Each cell releases {tracking.particles:,} particles, with a diffusivity of "
            f"{tracking.diffusivity:g} m2/s.",
            f"A site keeps its water for a median of {np.median(self._days_kept[: self._site_count]):.2g} "
            f"days.",
        ]
        return "\n".join([*self._notes, *lines, *([stand_in_words(record)] if record.means else [])])
