"""Summaries of a fit, and whether its chains have converged."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.engines.posterior import Fit
from habsmc.mcmc.sampler import Plan
from habsmc.model.events import count_events
from habsmc.runtime.arrays import Array, Arrays

GOOD_R_HAT, GOOD_ESS = 1.01, 400
ROUGH_R_HAT, ROUGH_ESS = 1.05, 100
EVENTS_R_HAT = 1.1
FEWEST_DRAWS = 8
MOST_LISTED = 3


class Verdict(NamedTuple):
    """`converged` is true for R-hat under 1.05 and ESS of 100; `text` says if that is all that was met."""

    converged: bool
    text: str


def r_hat_and_ess(values: Array) -> tuple[float, float]:
    """The rank-normalised split R-hat and the bulk effective sample size of [chain, draw] values.

    Chains that are too short to judge, or that never moved, get infinity and 0.
    """
    if values.shape[1] < FEWEST_DRAWS or np.all(values == values[:, :1]) or np.isnan(values).any():
        return math.inf, 0.0
    from arviz_stats.base import array_stats

    values = np.nan_to_num(values.astype(float))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = float(array_stats.rhat(values, chain_axis=0, draw_axis=1))
        ess = float(array_stats.ess(values, chain_axis=0, draw_axis=1))
    return (r_hat, ess) if math.isfinite(r_hat + ess) else (math.inf, 0.0)


def _event_signs(stats: Arrays, events: Array | None) -> Arrays:
    """Chains can agree on the parameters and yet sit in different explanations. These would show it."""
    if events is None:
        return {}
    signs = {"the number of events": count_events(events)}
    if "log_likelihood" in stats:
        signs["the log-likelihood"] = stats["log_likelihood"]
    return {name: values for name, values in signs.items() if np.any(values != values.flat[0])}


def _shortfalls(
    draws: Arrays, free: tuple[str, ...], stats: Arrays, events: Array | None, r_hat: float, ess: float
) -> list[str]:
    """What misses the targets, worst first. With no free parameter, the events have to meet them."""
    signs = _event_signs(stats, events)
    targets = [(name, draws[name], r_hat, ess) for name in free]
    targets += [(*sign, EVENTS_R_HAT, 0) if free else (*sign, r_hat, ess) for sign in signs.items()]
    missed = []
    for name, values, highest_r_hat, lowest_ess in targets:
        found_r_hat, found_ess = r_hat_and_ess(values)
        if math.isinf(found_r_hat):
            missed.append((found_r_hat, f"{name} (too few distinct draws to judge)"))
        elif found_r_hat >= highest_r_hat or found_ess < lowest_ess:
            missed.append((found_r_hat, f"{name} (R-hat {found_r_hat:.3f}, ESS {found_ess:.0f})"))
    return [words for _, words in sorted(missed, reverse=True)]


def _listed(missed: list[str]) -> str:
    rest = len(missed) - MOST_LISTED
    return ", ".join(missed[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def _advice(fit: Fit) -> str:
    if fit.approximate:
        return "Ask for more --draws before quoting a parameter, and judge the forecasts by habsmc backtest."
    return "Use --method auto." if fit.method == "mh" else "Ask for more --draws, or try another --method."


def meets_targets(
    draws: Arrays, free: tuple[str, ...], stats: Arrays, events: Array | None, plan: Plan
) -> bool:
    return not _shortfalls(draws, free, stats, events, plan.r_hat, plan.ess)


def summary_table(fit: Fit) -> pd.DataFrame:
    """A row for each free parameter: `mean`, `sd`, the 90% interval `q05` to `q95`, `r_hat` and `ess`."""
    rows = []
    for name in fit.free:
        values = fit.draws[name]
        rows.append((values.mean(), values.std(), *np.quantile(values, [0.05, 0.95]), *r_hat_and_ess(values)))
    columns = ["mean", "sd", "q05", "q95", "r_hat", "ess"]
    return pd.DataFrame(rows, pd.Index(fit.free, name="parameter"), columns, dtype=float)


def verdict(fit: Fit) -> Verdict:
    if missed := _shortfalls(fit.draws, fit.free, fit.stats, fit.events, ROUGH_R_HAT, ROUGH_ESS):
        return Verdict(
            False,
            "The fit has NOT converged, so do not rely on its estimates of the parameters. The chains "
            f"disagree, or have moved too little, on {_listed(missed)}. {_advice(fit)}",
        )
    if missed := _shortfalls(fit.draws, fit.free, fit.stats, fit.events, GOOD_R_HAT, GOOD_ESS):
        return Verdict(
            True,
            f"The fit has roughly converged: its means can be used, but the ends of its intervals are "
            f"imprecise. R-hat under {GOOD_R_HAT} with ESS of {GOOD_ESS} was missed by {_listed(missed)}. "
            "More --draws would mend that.",
        )
    return Verdict(True, f"The fit has converged: R-hat is under {GOOD_R_HAT} and ESS at least {GOOD_ESS}.")
