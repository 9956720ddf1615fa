"""A small study under the default field model, for the checks of its fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

import habsmc
from habsmc.engines.field.scaling import scale_model
from habsmc.study.distributions import fixed
from habsmc.study.problem import make_problem

SITES, WEEKS, UNIT = 4, 40, 20


def small_field_study() -> habsmc.Study:
    """Every site is sampled weekly, and whole cells are counted.

    The priors are the defaults for counts around 200. They are written into the study, so that they stay
    the same whatever samples are simulated.
    """
    sites = pd.DataFrame({"site": [f"S{k}" for k in range(SITES)], "x": 5000 * np.arange(SITES), "y": 0})
    dates = pd.date_range("2024-01-01", periods=WEEKS, freq="7D")
    samples = pd.MultiIndex.from_product([sites["site"], dates], names=["site", "date"]).to_frame(False)
    counts = np.resize([2 * UNIT, 10 * UNIT, 50 * UNIT], len(samples))
    study = habsmc.make_study(samples.assign(concentration=counts), sites, settings={"time.step_days": 7})
    model = scale_model(make_problem(study))
    priors = model.priors | {"size": model.size, "duration": model.duration, "count_unit": fixed(UNIT)}
    design = habsmc.make_study(
        samples.assign(concentration=f"<{UNIT}"), sites, settings={"time.step_days": 7}
    )
    return replace(design, model=replace(design.model, preset="field", priors=priors), notes=())
