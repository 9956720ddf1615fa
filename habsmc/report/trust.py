"""Whether the filter and the fit behind a forecast can be trusted."""

from dataclasses import dataclass

import pandas as pd

from habsmc.forecasting.forecast import Forecast
from habsmc.report.wording import counted
from habsmc.samplers.diagnostics import summary_table, verdict
from habsmc.samplers.posterior import Fit

# With fewer effective particles than this, one sample may have left the filter with a handful of histories.
FEW_PARTICLES = 10


@dataclass(frozen=True)
class Check:
    """`state` is "good", "note" or "poor"."""

    subject: str
    state: str
    text: str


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
        sentences.append(f"At worst, the effective number of particles fell to {ess:,.0f}.")
    state = "poor" if warnings else "note" if ess is None or ess < FEW_PARTICLES else "good"
    return Check("Filter", state, " ".join([*warnings, *sentences]))


def fit_check(fit: Fit | None) -> Check:
    if fit is None:
        return Check(
            "Fit", "note", "No fit was used: the parameters are fixed, or learned as samples arrive."
        )
    converged, text = verdict(fit)
    approximate = " Its likelihood is an approximation." if fit.approximate else ""
    origin = f"It was made by {fit.method} from {counted(len(fit.samples), 'sample')}."
    return Check("Fit", "good" if converged else "poor", f"{text} {origin}{approximate}")


def transport_check(forecast: Forecast) -> Check:
    state, text = {
        "file": ("good", "Water moves between sites as the study's transport matrix says."),
        "kernel": ("note", "There is no transport matrix, so spread is judged from distance, not currents."),
        "none": ("note", "The sites are unconnected, so no bloom is carried from one to another."),
    }[forecast.problem.transport_origin]
    return Check("Transport", state, text)


def parameter_table(forecast: Forecast, fit: Fit | None) -> pd.DataFrame:
    """`mean`, `q05` and `q95` by parameter, with `r_hat` and `ess` where they come from a fit."""
    if fit is not None:
        return summary_table(fit)
    return pd.DataFrame.from_dict(forecast.ensemble.diagnostics.get("parameters", {}), orient="index")
