"""Settings that are taken from the samples where a study leaves them out."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from habsmc.runtime.errors import InputError
from habsmc.study.calendar import Calendar, as_days
from habsmc.study.samples import COUNTED
from habsmc.study.study import Study

WEEK = 7
MOST_SHORT_STEPS = 1100  # a step that follows the transport is lengthened to keep to about this many


@dataclass(frozen=True)
class Defaults:
    """A fit freezes these, so that later samples cannot change the meaning of its draws.

    `limits` holds, by name, each sampled site's smallest positive count, or else the study's. None
    reaches the threshold.
    """

    start: str
    step_days: int
    limits: dict[str, float] = field(default_factory=dict)

    @property
    def calendar(self) -> Calendar:
        return Calendar(np.datetime64(self.start, "D"), self.step_days)


def usual_gap(samples: pd.DataFrame) -> int:
    """Return the median number of days between visits to the same site; a week if no site has had two."""
    gaps = samples.groupby("site")["date"].diff().dt.days
    gaps = gaps[gaps > 0]
    return int(gaps.quantile(0.5, interpolation="lower")) if len(gaps) else WEEK


def _below(limits: dict[str, float], threshold: float | None) -> dict[str, float]:
    """Return a default detection limit that lies below the threshold.

    A site that has only been counted in a bloom must not have its clean samples read as "under a bloom".

    It takes the lowest limit of any site, or a tenth of the threshold if every count has reached that.
    """
    if threshold is None or not limits:
        return limits
    lowest = min(limits.values())
    lowest = lowest if lowest < threshold else threshold / 10
    return {name: limit if limit < threshold else lowest for name, limit in limits.items()}


def usual_step(study: Study, samples: pd.DataFrame) -> int:
    """Return the usual gap between visits; under `auto`, the time that a matrix covers if that is shorter."""
    gap = usual_gap(samples)
    if study.model_in_force.preset != "auto":
        return gap
    span = (samples["date"].max() - samples["date"].min()).days if len(samples) else 0
    return min(gap, max(round(study.transport.interval(gap)), math.ceil(span / MOST_SHORT_STEPS), 1))


def take_defaults(study: Study, samples: pd.DataFrame, frozen: Defaults | None = None) -> Defaults:
    """Return the study's own settings, else the frozen ones, else what `samples` suggest."""
    smallest = samples[samples["censor"] == COUNTED].groupby("site")["value"].min()
    if len(smallest):  # or a site's first count, however high, would become the limit of its past non-detects
        smallest = smallest.reindex(np.unique(samples["site"]), fill_value=smallest.min())
    limits = {study.sites.names[site]: float(value) for site, value in smallest.items()}
    if frozen is not None:
        start, step_days, limits = frozen.start, frozen.step_days, limits | frozen.limits
    elif len(samples) or study.start is not None:
        start, step_days = samples["date"].min(), usual_step(study, samples)
    else:
        raise InputError(f"{study.name}: there is no sample to take the first date from. Set time.start.")
    first_day = as_days(start if study.start is None else study.start)
    return Defaults(str(first_day), study.step_days or step_days, _below(limits, study.forecast.threshold))


def with_detection_limits(study: Study, samples: pd.DataFrame, defaults: Defaults) -> pd.DataFrame:
    """Give each bare non-detect its site's smallest positive count as its limit, else the study's."""
    bare = samples["value"].isna()
    if not bare.any():
        return samples
    if not defaults.limits:
        raise InputError(
            f"{study.name}: some non-detects have no detection limit, and there is no positive "
            "count to take one from. Set samples.detection_limit."
        )
    lowest = min(defaults.limits.values())
    limits = np.array([defaults.limits.get(name, lowest) for name in study.sites.names])
    return samples.assign(value=np.where(bare, limits[samples["site"].to_numpy()], samples["value"]))
