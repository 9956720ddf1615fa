"""The field terms that a study's `[model]` section can name."""

from math import inf
from typing import NamedTuple


class Term(NamedTuple):
    """The value at which a term does nothing, and its allowed range, ends included.

    Unless the study says otherwise, a term that `serves` others is on just when one of them is.
    """

    off: float = 0.0
    low: float = 0.0
    high: float = inf
    serves: tuple[str, ...] = ()


SUITABILITY = (
    "site_effect",
    "area_effect",
    "season",
    "season_drift",
    "site_season",
    "covariate_effect",
    "regional",
    "patchiness",
)

TERMS = {
    "process_noise": Term(),
    "size_scale": Term(off=1.0),
    "size_spread": Term(),
    "surge_rate": Term(high=10.0),
    "shutdown": Term(high=1.0),
    "mixing": Term(off=1.0, high=1.0),
    "background": Term(),
    "site_effect": Term(),
    "area_effect": Term(),
    "season": Term(),
    "season_drift": Term(),
    "site_season": Term(),
    "covariate_effect": Term(low=-inf),
    "regional": Term(),
    "patchiness": Term(),
    "crowding": Term(),
    "outliers": Term(high=1.0),
    "count_unit": Term(),
    "shutdown_effect": Term(low=-inf, serves=("shutdown",)),
    "site_effect_days": Term(off=inf, serves=("site_effect",)),
    "regional_days": Term(serves=("regional",)),
    "regional_km": Term(serves=("regional",)),
    "regional_smoothness": Term(off=0.5, high=1.0, serves=("regional",)),
    "patchiness_days": Term(serves=("patchiness",)),
    "capacity": Term(off=1.0, serves=("crowding",)),
    "crowding_pivot": Term(off=1.0, serves=("crowding",)),
    "outlier_sd": Term(off=1.0, serves=("outliers",)),
    "onset_response": Term(serves=SUITABILITY),
}

FIELD_TERMS: dict[str, tuple[float, float]] = {name: (term.low, term.high) for name, term in TERMS.items()}
