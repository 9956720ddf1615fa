"""What a forecast and a fit of toxin say, in plain words."""

import math

import numpy as np

from habsmc.engines.posterior import Fit
from habsmc.report.wording import number
from habsmc.runtime.arrays import Array


def half_lives(fit: Fit) -> dict[str, Array]:
    """Return, by species, the median half-life of its toxin in days, then the 5% and 95% quantiles."""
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
