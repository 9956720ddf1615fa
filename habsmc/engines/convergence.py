"""Summaries of a fit, and whether its chains have converged."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.engines.posterior import LAPLACE, Fit
from habsmc.mcmc.diagnostics import GOOD_ESS, GOOD_R_HAT, ROUGH_ESS, ROUGH_R_HAT, shortfalls
from habsmc.model.events import count_events
from habsmc.runtime.arrays import Array, Arrays

MOST_LISTED = 3
SHORT_FIT = (
    "This is a short fit, made for forecasting. Its estimates of the parameters are rough: before you quote "
    "them, run `habsmc fit`."
)


class Verdict(NamedTuple):
    """`converged` is true for R-hat under 1.05 and ESS of 100; `text` says if that is all that was met."""

    converged: bool
    text: str


def event_summaries(stats: Arrays, events: Array | None) -> Arrays:
    """Return series that would show chains which agree on the parameters, but not on the events.

    These would show it.
    """
    if events is None:
        return {}
    series = {"the number of events": count_events(events)}
    if "log_likelihood" in stats:
        series["the log-likelihood"] = stats["log_likelihood"]
    return {name: values for name, values in series.items() if np.any(values != values.flat[0])}


def _listed(missed: list[str]) -> str:
    rest = len(missed) - MOST_LISTED
    return ", ".join(missed[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def _advice(fit: Fit) -> str:
    if fit.approximate:
        return "Ask for more --draws before quoting a parameter, and judge the forecasts by habsmc backtest."
    return "Use --method auto." if fit.method == "mh" else "Ask for more --draws, or try another --method."


def summary_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each free parameter, with `mean`, `sd`, `q05`, `q95`, `r_hat` and `ess`."""
    rows = []
    for name in fit.free:
        values = fit.draws[name]
        rows.append((values.mean(), values.std(), *np.quantile(values, [0.05, 0.95]), *fit.diagnostics[name]))
    columns = ["mean", "sd", "q05", "q95", "r_hat", "ess"]
    return pd.DataFrame(rows, pd.Index(fit.free, name="parameter"), columns, dtype=float)


def verdict(fit: Fit) -> Verdict:
    if fit.method == LAPLACE:
        if fit.details["reached_peak"]:
            return Verdict(
                True, "The toxin fit reached a peak of the posterior. Its intervals are approximate."
            )
        return Verdict(False, "The toxin fit has NOT reached a peak. Judge its forecasts by habsmc backtest.")
    if fit.is_short:
        return Verdict(False, SHORT_FIT)
    free, further = {name: fit.draws[name] for name in fit.free}, event_summaries(fit.stats, fit.events)
    if missed := shortfalls(free, further, ROUGH_R_HAT, ROUGH_ESS, fit.diagnostics):
        return Verdict(
            False,
            "The fit has NOT converged, so do not rely on its estimates of the parameters. The chains "
            f"disagree, or have moved too little, on {_listed(missed)}. {_advice(fit)}",
        )
    if missed := shortfalls(free, further, GOOD_R_HAT, GOOD_ESS, fit.diagnostics):
        return Verdict(
            True,
            f"The fit has roughly converged: its means can be used, but the ends of its intervals are "
            f"imprecise. R-hat under {GOOD_R_HAT} with ESS of {GOOD_ESS} was missed by {_listed(missed)}. "
            "More --draws would mend that.",
        )
    return Verdict(True, f"The fit has converged: R-hat is under {GOOD_R_HAT} and ESS at least {GOOD_ESS}.")


def doubt(fit: Fit | None) -> str | None:
    """Return the warning that a fit deserves, if any. A short one never set out to converge."""
    if fit is None or fit.is_short:
        return None
    judged = verdict(fit)
    return None if judged.converged else judged.text
