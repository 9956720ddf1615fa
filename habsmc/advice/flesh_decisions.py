"""The decisions that follow from a forecast of toxin, and any of cells beside it."""

from dataclasses import dataclass

import pandas as pd

from habsmc.advice.closures import CLOSE, WATCH
from habsmc.advice.flesh_outlook import FleshOutlook
from habsmc.advice.next_tests import next_test_table
from habsmc.advice.toxin_closures import toxin_closures
from habsmc.forecasting.flesh import FleshForecast
from habsmc.forecasting.forecast import Forecast


@dataclass(frozen=True, eq=False)
class FleshAdvice:
    """`closures` is what toxin alone advises, indexed by zone."""

    outlook: FleshOutlook
    closures: pd.DataFrame
    next_tests: pd.DataFrame


def advise_on_flesh(
    flesh: FleshForecast, cells: Forecast | None, closures: pd.DataFrame | None
) -> FleshAdvice:
    """`closures` is what the forecast of `cells` alone advises."""
    outlook = FleshOutlook(flesh)
    alarmed = (
        [] if closures is None else closures.loc[closures["advice"].isin([CLOSE, WATCH]), "zone"].tolist()
    )
    return FleshAdvice(outlook, toxin_closures(outlook), next_test_table(outlook, cells, alarmed))
