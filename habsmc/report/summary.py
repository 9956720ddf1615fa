"""What `check` reports: what was read, what was assumed and what was left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.tables.notes import counted, listed
from habsmc.report.toxin_summary import describe_toxin
from habsmc.study.calendar import Calendar, as_days, up_to
from habsmc.study.defaults import WEEK
from habsmc.study.geography import site_spacing_km
from habsmc.study.intervals import whole_and_part
from habsmc.study.problem import Problem, make_problem
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT
from habsmc.study.study import Study
from habsmc.study.user_functions import CUSTOM


@dataclass(frozen=True)
class Description:
    """`fields` is ready for JSON; `text` says the same and more in words."""

    fields: dict[str, Any]
    text: str

    def __str__(self) -> str:
        return self.text


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _sites(study: Study) -> list[str]:
    sites = study.sites
    kind = (
        "polygons"
        if sites.shapes
        else "positions in degrees"
        if sites.lonlat is not None
        else "positions in metres"
    )
    zones = f", in {counted(len(set(sites.zones)), 'zone')}" if sites.zones else ""
    lines = [
        f"{counted(len(sites), 'site')}{zones}, with {'no positions' if sites.xy is None else kind}: "
        f"{listed(sites.names, 4)}."
    ]
    if sites.xy is not None and len(sites) > 1:
        width, height = np.ptp(sites.xy[sites.placed], axis=0) / 1000
        lines.append(f"They span {_figure(width)} km east to west and {_figure(height)} km north to south.")
    if (sites.volume != 1).any():
        lines.append(
            f"Volumes run from {_figure(sites.volume.min())} to {_figure(sites.volume.max())} litres."
        )
    if sites.covariates:
        names = listed(sites.covariates, len(sites.covariates))
        lines.append(f"Site covariates, which can each change the forecast: {names} (sites.covariates).")
    return lines


def _series(study: Study, calendar: Calendar, interval: float) -> list[str]:
    dates, choice = study.transport.dates, study.transport.daily_choice(calendar)
    assert dates is not None
    lines = [
        f"They are dated {dates[0]} to {dates[-1]}. Each holds until the next; the first also holds "
        f"before its date, and the last for ever after."
    ]
    step, day = np.nonzero(np.diff(choice, axis=1))
    if len(step) and (np.abs((day + 1) / interval - np.round((day + 1) / interval)) > 0.01).any():
        lines.append("Approximation: where the matrix changes within an interval, they are averaged by time.")
    return lines


def _transport(study: Study, calendar: Calendar, fields: dict[str, Any]) -> list[str]:
    transport, sites = study.transport, study.sites
    if transport.origin == "none" or (transport.origin == "kernel" and sites.xy is None):
        why = (
            "there is one site"
            if len(sites) == 1
            else "there is no transport file and they have no positions"
        )
        return [f"The sites are unconnected, because {why}."]
    links = counted(fields["transport_links"], "link")
    if transport.origin == "kernel" and sites.xy is not None:
        scale = transport.kernel_km or site_spacing_km(sites.xy)
        origin = "" if transport.kernel_km else ", the usual distance between neighbours"
        return [
            f"There is no transport file, so nearby sites mix by distance alone, over {links}. This "
            f"knows nothing of currents or land.",
            f"The scale is {_figure(scale)} km{origin} (transport.kernel_km).",
        ]
    count, interval = len(transport.matrices), transport.interval(calendar.step_days)
    kept = np.mean([matrix.diagonal().mean() for matrix in transport.matrices])
    lines = [
        f"{'One matrix' if count == 1 else f'{count:,} matrices'} with {links}. The largest row sum is "
        f"{fields['transport_max_row_sum']:.6g}, and a site keeps {kept:.3g} of its water on average."
    ]
    if transport.dates is not None:
        lines += _series(study, calendar, interval)
    verb = "covers" if transport.interval_days else "is taken to cover"
    lines.append(f"A matrix {verb} {interval:g} day{'s' * (interval != 1)} (transport.interval_days).")
    whole, part = whole_and_part(calendar.step_days, interval)
    if whole > 1 or (whole and part):
        lines.append(f"A step applies {counted(whole, 'whole interval')} in turn.")
    if part:
        lines.append(
            f"Approximation: for {'the remaining ' if whole else 'a step, which is '}{part:.3g} of an "
            "interval, each site loses water at a steady rate, to the same destinations as over a whole one."
        )
    return lines


def _samples(study: Study, samples: pd.DataFrame, problem: Problem) -> list[str]:
    censor, counts = samples["censor"], samples.loc[samples["censor"] == COUNTED, "value"]
    above = f", {(censor == ABOVE).sum():,} above a limit" if (censor == ABOVE).any() else ""
    lines = [
        f"{counted(len(samples), 'sample')} at {samples['site'].nunique():,} of the sites, from "
        f"{samples['date'].min():%Y-%m-%d} to "
        f"{samples['date'].max():%Y-%m-%d}: {len(counts):,} counted, {(censor == NON_DETECT).sum():,} "
        f"not detected{above}."
    ]
    if len(counts):
        lines.append(
            f"Counts run from {_figure(counts.min())} to {_figure(counts.max())}, with a median of "
            f"{_figure(counts.median())}."
        )
    if replicates := int(problem.samples.duplicated(["step", "site"]).sum()):
        lines.append(f"Replicates, which share a site and step with another sample: {replicates:,}.")
    if len(bare := samples[samples["value"].isna()]):
        known = problem.defaults.limits
        limits = [known.get(study.sites.names[site], min(known.values())) for site in bare["site"].unique()]
        span = " to ".join(dict.fromkeys(map(_figure, (min(limits), max(limits)))))
        lines.append(
            f"Non-detects without a limit: {len(bare):,}. Each takes its site's smallest count, or else the "
            f"study's: {span}. No such limit reaches the threshold (samples.detection_limit)."
        )
    if early := len(samples) - len(problem.samples):
        lines.append(f"Left out, since they come before time.start: {early:,}.")
    if later := len(study.samples) - len(samples):
        lines.append(f"Later samples, not counted here: {later:,}.")
    return lines


def _time(study: Study, problem: Problem | None, calendar: Calendar) -> list[str]:
    length = counted(calendar.step_days, "day")
    if problem is None:
        lines = [f"Steps of {length} from {'the first sample' if study.start is None else study.start}."]
    else:
        lines = [f"{counted(problem.steps, 'step')} of {length} from {calendar.start}."]
        lines += ["The start is the first sample's date (time.start)."] * (study.start is None)
    default = (
        "The step is the usual gap between visits to a site, or a week if there is none. Under the preset "
        '"auto", a transport matrix that covers less time shortens it (time.step_days).'
    )
    return lines + [default] * (study.step_days is None)


PRESET_WORDS = {
    "auto": ": field terms are on, with priors scaled from the data, and blooms are traced by the currents",
    "field": ": field terms are on, with priors scaled from the data",
    "base": "",
    CUSTOM: ": the model is your own `habsmc.Model`",
}


def _model(study: Study) -> list[str]:
    model = study.model
    lines = [f'The preset is "{model.preset}"{PRESET_WORDS[study.model_in_force.preset]}.']
    for name, prior in model.priors.items():
        arguments = ", ".join(f"{key} {value:g}" for key, value in prior.as_table().items() if key != "dist")
        lines.append(
            f"{name} is fixed at {prior.first:g}."
            if prior.is_fixed
            else f"{name} has a {prior.dist} prior ({arguments})."
        )
    lines += [f"{name} is {'on' if on else 'off'}." for name, on in model.switches.items()]
    if (table := study.covariates) is not None:
        by_site = "date and site" if (table["site"] >= 0).any() else "date"
        span = f"{table['date'].min():%Y-%m-%d} to {table['date'].max():%Y-%m-%d}"
        names = table.columns.drop(["date", "site"])
        lines.append(f"Covariates by {by_site}, from {span}: {listed(names, len(names))} (covariates.value).")
    return lines


def _forecast(study: Study, samples: pd.DataFrame) -> list[str]:
    choices = study.forecast
    if choices.threshold is None:
        return ["There is no forecast.threshold. Set it to the trigger level before forecasting."]
    reaching = samples["value"] >= choices.threshold
    exceeding, vague = (
        int((reaching & chosen).sum())
        for chosen in (samples["censor"] != NON_DETECT, samples["censor"] == NON_DETECT)
    )
    lines = [
        f"The threshold is {_figure(choices.threshold)} {choices.unit}"
        + (f", reached by {counted(exceeding, 'sample')}." if len(samples) else ".")
    ]
    lines += [f"Non-detects whose limit is not below it: {vague:,}."] * (vague > 0)
    if closing := choices.closing_level or (None if study.toxin else choices.threshold):
        lines.append(
            f"A count of {_figure(closing)} closes its zone until that site has "
            f"{counted(choices.clear_tests, 'count')} in a row under that (forecast.closing_level)."
        )
    else:
        lines.append(
            "Such a count calls for a flesh test, and closes only a zone without a recent clean one."
        )
    return [*lines, _risk_levels(study)]


def _risk_levels(study: Study) -> str:
    watch, close = study.forecast.watch_risk, study.forecast.close_risk
    return f"A zone is watched from a risk of {watch:g}, and advised to close from {close:g}."


def describe(study: Study, until: Any = None) -> Description:
    """Describe the samples up to `until`.

    For a series of matrices, the transport's figures cover them all.
    """
    problem = (
        make_problem(study, until) if len(up_to(study.samples, until if study.toxin else None)) else None
    )
    samples = study.samples
    if len(samples) and until is not None:
        samples = samples[as_days(samples["date"]) <= as_days(until)]
    matrices, dates = study.transport.matrices, study.transport.dates
    start = study.start if study.start is not None else np.datetime64(0, "D") if dates is None else dates[0]
    calendar = Calendar(start, study.step_days or WEEK) if problem is None else problem.calendar
    dated = () if study.covariates is None else study.covariates.columns.drop(["date", "site"])
    fields: dict[str, Any] = {
        "sites": len(study.sites),
        "samples": len(samples),
        "non_detects": int((samples["censor"] == NON_DETECT).sum()),
        "first_date": f"{samples['date'].min():%Y-%m-%d}" if len(samples) else None,
        "last_date": f"{samples['date'].max():%Y-%m-%d}" if len(samples) else None,
        "concentration_sum": float(samples.loc[samples["censor"] != NON_DETECT, "value"].sum()),
        "transport_links": sum(int(matrix.count_nonzero()) for matrix in matrices),
        "transport_max_row_sum": max(float(matrix.sum(axis=1).max()) for matrix in matrices),
        "start": None if problem is None else problem.defaults.start,
        "step_days": calendar.step_days,
        "covariates": [*(study.sites.covariates or ()), *dated],
        "notes": list(study.notes),
    }
    toxin: list[str] = []
    if study.toxin:
        fields["toxin"], toxin = describe_toxin(study, until)
    sections = {
        "Sites": _sites(study),
        "Transport": _transport(study, calendar, fields),
        "Samples": _samples(study, samples, problem) if problem and len(samples) else ["There are none."],
        "Toxin": toxin,
        "Time": _time(study, problem, calendar),
        "Model": _model(study),
        "Forecast": _forecast(study, samples if problem is None else problem.samples),
        "How the files were read": list(study.notes),
    }
    if study.toxin and study.samples.empty:  # these are about cells
        sections["Transport"] = sections["Model"] = []
        sections["Forecast"] = [_risk_levels(study)]
    blocks = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return Description(fields, "\n\n".join(blocks))
