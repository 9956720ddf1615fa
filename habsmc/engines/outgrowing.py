"""When a short fit is made again.

One that was made in a quiet spell knows nothing of blooms, and forecasts the first of them too low. Each new
fit has at least twice the evidence of the last, so together they cost little more than the latest.
"""

import pandas as pd

from habsmc.engines.posterior import Fit
from habsmc.study.samples import NON_DETECT

SAMPLE_GROWTH, DETECTION_GROWTH, FEW_DETECTIONS = 3, 2, 10


def is_outweighed(fit: Fit, samples: pd.DataFrame) -> bool:
    return bool(fit.free) and len(samples) > SAMPLE_GROWTH * len(fit.samples)


def is_due_again(fit: Fit, samples: pd.DataFrame) -> bool:
    """Return whether a fit should be made again, now that there are more samples.

    A full fit never is: the user asked for it, and decides when to repeat it.
    """
    then, now = (int((each["censor"] != NON_DETECT).sum()) for each in (fit.samples, samples))
    return fit.is_short and (is_outweighed(fit, samples) or now >= DETECTION_GROWTH * then + FEW_DETECTIONS)
