"""Whether the filter and the fit behind a forecast can be trusted."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from habsmc.engines.convergence import summary_table, verdict
from habsmc.engines.posterior import Fit
from habsmc.forecasting.backtest.scores import BASELINES
from habsmc.forecasting.forecast import Forecast
from habsmc.report.wording import counted, listed

# With fewer effective particles than this, one sample may have left the filter with a handful of histories.
FEW_PARTICLES = 10


@dataclass(frozen=True)
class Check:
    """`state` is "good", "note" or "poor". `detail` is for the statistician."""

    subject: str
    state: str
    text: str
    detail: str = ""


def filter_check(forecast: Forecast) -> Check:
    found, members = forecast.ensemble.diagnostics, len(forecast.ensemble.concentration)
    sentences = [f"The forecast is made of {counted(members, 'simulated future')}."]
    if "method" in found:
        particles = f", with {counted(found['particles'], 'particle')}" if "particles" in found else ""
        sentences.append(f"Method: {found['method']}{particles}.")
    if found.get("approximate"):
        sentences.append("This method is an approximation.")
    ess, warnings = found.get("min_ess"), found.get("warnings", [])
    if ess is not None:
        sentences.append(f"In the last update, at least {ess:,.0f} were effective.")
    state = "poor" if warnings else "note" if ess is None or ess < FEW_PARTICLES else "good"
    return Check("Filter", state, " ".join([*warnings, *sentences]))


def fit_check(fit: Fit | None) -> Check:
    if fit is None:
        return Check(
            "Fit", "note", "No fit was used: the parameters are fixed, or learned as samples arrive."
        )
    converged, text = verdict(fit)
    finding, _, detail = text.partition(". ")
    approximate = " Its likelihood is an approximation." if fit.approximate else ""
    origin = f"It was made by {fit.method} from {counted(len(fit.samples), 'sample')}."
    state = "good" if converged else "note" if fit.is_short else "poor"
    return Check("Fit", state, f"{finding.rstrip('.')}. {origin}{approximate}", detail.replace("`", ""))


def currents_sentence(forecast: Forecast) -> str | None:
    """Return how much the currents count, where two trackers are pooled."""
    if (currents := forecast.ensemble.diagnostics.get("currents")) is None:
        return None
    if not currents["weight"]:
        return (
            "Tracing blooms through the currents counts for nothing in this forecast, because it has not "
            "predicted the samples as well as each site’s own history has."
        )
    return (
        f"Tracing blooms through the currents counts for {currents['weight']:.0%} of this forecast, and each "
        "site’s own history for the rest, by how well each has predicted the samples so far."
    )


def transport_check(forecast: Forecast) -> Check:
    if sentence := currents_sentence(forecast):
        return Check(
            "Transport", "good" if forecast.ensemble.diagnostics["currents"]["weight"] else "note", sentence
        )
    state, text = {
        "file": ("good", "Water moves between sites as the study's transport matrix says."),
        "kernel": ("note", "There is no transport matrix, so spread is judged from distance, not currents."),
        "none": ("note", "The sites are unconnected, so no bloom is carried from one to another."),
    }[forecast.problem.transport_origin]
    return Check("Transport", state, text)


def skill_check(scores: pd.DataFrame | None) -> Check:
    """Check the backtest, by the 95% intervals on the differences in Brier score at every horizon."""
    if scores is None or scores.empty:
        return Check(
            "Backtest", "note", "None has been run, so skill on this study’s own history is unknown."
        )
    brier = scores[scores["score"] == "brier"]
    worse = [name for name in BASELINES if (brier[f"minus_{name}_low"] > 0).any()]
    better = [name for name in BASELINES if (brier[f"minus_{name}_high"] < 0).all()]
    unclear = [name for name in BASELINES if name not in worse + better]
    findings = {
        "clearly worse than {} at one horizon or more": worse,
        "clearly better than {} at every horizon": better,
        "not clearly different from {} at one horizon or more": unclear,
    }
    words = ", and ".join(finding.format(listed(names)) for finding, names in findings.items() if names)
    state = "poor" if worse else "note" if unclear else "good"
    return Check(
        "Backtest", state, f"On {counted(brier['samples'].max(), 'past sample')}, habsmc was {words}."
    )


def checks(forecast: Forecast, fit: Fit | None, scores: pd.DataFrame | None) -> list[Check]:
    return [filter_check(forecast), fit_check(fit), transport_check(forecast), skill_check(scores)]


def skill_rows(scores: pd.DataFrame | None, step_days: int) -> list[dict[str, Any]]:
    """Return a row per horizon: `days`, each forecaster's Brier score, and habsmc's scores by name."""
    return [
        {
            "days": horizon * step_days,
            **rows.set_index("score").loc["brier", list(BASELINES)],
            **dict(zip(rows["score"], rows["habsmc"], strict=True)),
        }
        for horizon, rows in (() if scores is None else scores.groupby("horizon"))
    ]


def parameter_table(forecast: Forecast, fit: Fit | None) -> pd.DataFrame:
    """Return `mean`, `q05` and `q95` by parameter, with `r_hat` and `ess` where they come from a full fit."""
    if fit is not None and not fit.is_short:
        return summary_table(fit)
    return pd.DataFrame.from_dict(forecast.ensemble.diagnostics.get("parameters", {}), orient="index")
