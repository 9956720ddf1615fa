"""A study: everything that the user has said, read and checked, but not yet put on a grid of steps."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from habsmc.study.choices import ForecastChoices, ModelChoices
from habsmc.study.provenance import Provenance
from habsmc.study.series import CELLS, SeriesKind
from habsmc.study.sites import Sites
from habsmc.study.toxin import Toxin
from habsmc.study.transport import Transport


@dataclass(frozen=True, eq=False)
class Study:
    """Sites, transport, samples and settings.

    samples     a row per result, sorted on all columns so that the order of the user's rows never matters:
                `date` (midnight), `site` (an index into `sites`), `censor` (-1 non-detect, 0 counted,
                1 above), `value` (the count or the bound, cells/L; NaN for a non-detect whose limit has
                to be taken from the data) and `error` (the known SD of the log result, else 0)
    covariates  `date`, `site` (-1 for the whole region) and a column per covariate
    start, step_days  None where they are to be taken from the samples
    notes       what the readers assumed or left out, in words
    toxin       results in shellfish flesh, if the study has that section
    rows        what the files of counts hold, used or not, as `study.rows` describes; None without files
    outlook     expected future values of the covariates, in the same columns; a backtest leaves it out
    kind        what `samples` measure. A study of toxin is made by `study.stocks.toxin_series`
    counts      in a study of toxin, the counts of cells that may explain it
    provenance  the files that it was read from; None for a study that was made in memory
    """

    sites: Sites
    transport: Transport
    samples: pd.DataFrame
    model: ModelChoices = field(default_factory=ModelChoices)
    forecast: ForecastChoices = field(default_factory=ForecastChoices)
    start: np.datetime64 | None = None
    step_days: int | None = None
    covariates: pd.DataFrame | None = None
    name: str = "study"
    path: Path | None = None
    notes: tuple[str, ...] = ()
    toxin: Toxin | None = None
    rows: pd.DataFrame | None = None
    outlook: pd.DataFrame | None = None
    kind: SeriesKind = CELLS
    counts: pd.DataFrame | None = None
    provenance: Provenance | None = None

    @property
    def model_in_force(self) -> ModelChoices:
        """`model`, but for the preset `auto`, which is `field` where there is no transport file."""
        as_field = self.model.preset == "auto" and self.transport.origin != "file"
        return replace(self.model, preset="field") if as_field else self.model
