"""What a forecast and a fit of toxin say, in plain words."""

import math

import numpy as np
import pandas as pd

from habsmc.advice.closures import CLOSE
from habsmc.advice.flesh_decisions import FleshAdvice
from habsmc.engines.posterior import Fit
from habsmc.report.wording import counted, listed, number
from habsmc.runtime.arrays import Array


def half_lives(fit: Fit) -> dict[str, Array]:
    """By species: the median half-life of its toxin in days, then the 5% and 95% quantiles."""
    return {
        species or "Shellfish": np.quantile(math.log(2) / fit.draws[f"loss_{k}"], [0.5, 0.05, 0.95])
        for k, species in enumerate(fit.details["toxin_model"]["species"], 1)
    }


def loss_sentences(fit: Fit) -> list[str]:
    figures = (
        f"{species}, {number(usual)} ({number(low)} to {number(high)})"
        for species, (usual, low, high) in half_lives(fit).items()
    )
    return [
        f"Days for toxin to halve without uptake, with a 90% range: {'; '.join(figures)}.",
        "For a species that is seldom toxic, such a figure can be far too short.",
    ]


def cells_sentence(fit: Fit) -> str:
    if "cells_effect" not in fit.draws:
        return "The fit saw no positive cell count, so counts play no part in the toxin forecast."
    if np.quantile(fit.draws["cells_effect"], 0.05) > 0:
        return "Nearby cell counts have helped to predict toxin here, and the forecast uses them."
    return "Nearby cell counts have not clearly helped to predict toxin here."


def toxin_cautions(advice: FleshAdvice, closures: pd.DataFrame) -> list[str]:
    """What a reader must know before acting on the joint `closures`."""
    toxin, stocks = advice.outlook.flesh.toxin, advice.outlook.stocks
    sentences = list(toxin.doubts)
    if held := closures.loc[closures["tests_needed"] > 0, "zone"].tolist():
        sentences.append(
            f"Closed by a result at or over the limit: {listed(held)}. Only "
            f"{counted(toxin.clear_tests, 'result')} in a row under the limit can end that; no forecast can."
        )
    close_risk = advice.outlook.forecast.choices.close_risk
    if eased := closures.loc[
        (closures["cells_risk"] >= close_risk) & (closures["advice"] != CLOSE), "zone"
    ].tolist():
        sentences.append(
            f"Cells may reach their trigger at {listed(eased, 3)}. Flesh tests there are recent and clean, "
            "so the advice is to watch and test again. If your rules close on cells, they come first."
        )
    if not stocks["recent"].any():
        sentences.append("There is no recent toxin result. Test before acting.")
    untested = closures["toxin_risk"].isna() & (closures["advice"] != CLOSE) & (closures["basis"] == "cells")
    if untested.any():
        names = listed(closures.loc[untested, "zone"].tolist(), 3)
        sentences.append(
            f"No flesh test has been taken at {names}, so the advice there rests on cells alone."
        )
    return sentences
