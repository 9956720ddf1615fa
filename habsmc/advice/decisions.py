"""The decisions that follow from a forecast."""

from dataclasses import dataclass

import pandas as pd

from habsmc.advice.closures import closure_table
from habsmc.advice.next_samples import next_sample_table
from habsmc.advice.sources import source_table
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.blas import one_blas_thread


@dataclass(frozen=True, eq=False)
class Advice:
    """Which zones to close, where to sample next, and where each current bloom probably began."""

    closures: pd.DataFrame
    next_samples: pd.DataFrame
    sources: pd.DataFrame


@one_blas_thread()
def advise(forecast: Forecast) -> Advice:
    return Advice(closure_table(forecast), next_sample_table(forecast), source_table(forecast))
