"""The field terms that a study's `[model]` section can name."""

from math import inf

# Each key's allowed range, ends included.
FIELD_TERMS: dict[str, tuple[float, float]] = {
    "process_noise": (0.0, inf),
    "size_scale": (0.0, inf),
    "size_spread": (0.0, inf),
    "shutdown": (0.0, 1.0),
    "shutdown_effect": (-inf, inf),
    "mixing": (0.0, 1.0),
    "background": (0.0, inf),
    "site_effect": (0.0, inf),
    "season": (0.0, inf),
    "site_season": (0.0, inf),
    "covariate_effect": (-inf, inf),
    "regional": (0.0, inf),
    "regional_days": (0.0, inf),
    "regional_km": (0.0, inf),
    "patchiness": (0.0, inf),
    "patchiness_days": (0.0, inf),
    "onset_response": (0.0, inf),
    "outliers": (0.0, 1.0),
    "count_unit": (0.0, inf),
}
