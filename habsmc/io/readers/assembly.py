"""Puts a study together from its settings and sources."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.readers.covariates import read_covariates, read_outlook
from habsmc.io.readers.samples.combining import finished_samples, no_samples
from habsmc.io.readers.samples.placing import assign_sites, sites_from_samples
from habsmc.io.readers.samples.reader import read_samples
from habsmc.io.readers.samples.toxin import finished_toxin, read_toxin_rows
from habsmc.io.readers.settings import Settings
from habsmc.io.readers.sites.land_layer import with_land
from habsmc.io.readers.sites.reader import read_sites, with_onset_weights
from habsmc.io.readers.transport.reader import make_transport, read_matrices, site_labels
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.text import MissingFileError, find_files
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ForecastChoices
from habsmc.study.defaults import WEEK, usual_gap
from habsmc.study.geography import default_transport
from habsmc.study.samples import COUNTED
from habsmc.study.sites import Sites
from habsmc.study.study import Study

Sources = dict[str, list[Any]]


def file_patterns(settings: Settings) -> dict[str, list[str]]:
    """Return the paths or globs under each key that can name files."""
    sites = settings.sites
    return {
        "sites.file": [sites.file] if sites.file else [],
        "sites.onset_weights": [sites.onset_weights] if sites.onset_weights else [],
        "sites.land": [sites.land] if sites.land else [],
        "transport.file": settings.transport.file or [],
        "samples.file": settings.samples.file or [],
        "toxin.file": settings.toxin.file or [],
        "covariates.file": settings.covariates.file or [],
        "covariates.outlook": settings.covariates.outlook or [],
    }


def find_sources(settings: Settings, folder: Path, place: str, *, require_samples: bool = True) -> Sources:
    """Return the files under each key that names some."""
    sources: Sources = {}
    for key, given in file_patterns(settings).items():
        try:
            sources[key] = find_files(given, folder, f"{place}, {key}")
        except MissingFileError:
            if require_samples or key not in ("samples.file", "toxin.file"):
                raise
            sources[key] = []
        if key.startswith("sites") and len(sources[key]) > 1:
            raise InputError(f"{place}, {key}: {len(sources[key])} files match. Name just one.")
    return sources


def _check_use(settings: Settings, sources: Mapping[str, Sequence[Any]], place: str) -> None:
    """Raise `InputError` for a key that does nothing.

    A key that would have no effect is more likely a slip than a wish.
    """
    if not any(sources[f"{name}.file"] for name in ("sites", "samples", "toxin", "transport")):
        raise InputError(f"{place} names no data. Set samples.file or toxin.file, or at least sites.file.")
    if sources["transport.file"] and settings.transport.kernel_km is not None:
        raise InputError(
            f"{place}: transport.kernel_km is for studies without transport.file. Remove one of them."
        )
    if settings.toxin.model_fields_set and not (settings.toxin.file or sources["toxin.file"]):
        raise InputError(
            f"{place}: [toxin] has no effect without toxin.file. Set that, or remove the section."
        )
    for name, free in (
        ("sites", {"onset_weights", "land"}),
        ("transport", {"kernel_km"}),
        ("covariates", set()),
    ):
        section = getattr(settings, name)
        idle = sorted(set(section.model_dump(exclude_defaults=True)) - free)
        if idle and not sources[f"{name}.file"]:
            raise InputError(
                f"{place}: {name}.{idle[0]} has no effect without {name}.file. Set that, or remove the key."
            )


def _step_days(settings: Settings, rows: pd.DataFrame) -> int:
    """Return the step, near enough to choose among age bins before the sites are settled."""
    rows = rows[rows["doubt"] == ""]
    if settings.time.step_days or rows.empty:
        return settings.time.step_days or WEEK
    visits = pd.DataFrame({"site": rows.get("site", rows.get("name", 0)), "date": rows["date"]})
    return usual_gap(visits.sort_values("date"))


def _check_limits(samples: pd.DataFrame, settings: Settings, notes: Notes) -> None:
    threshold, counts = settings.forecast.threshold, samples["value"][samples["censor"] == COUNTED]
    if threshold is not None and samples["value"].isna().any() and counts.min() >= threshold:
        notes.caution(
            "Some non-detects have no detection limit, and no count is below the threshold to suggest one, "
            "so a tenth of the threshold is used. Set samples.detection_limit."
        )


def _sites_of_both(
    rows: pd.DataFrame, flesh: pd.DataFrame, labels: Sequence[str], settings: Settings, notes: Notes
) -> tuple[Sites, pd.DataFrame, pd.DataFrame]:
    """Return `sites_from_samples` of the rows of counts and of toxin together."""
    if flesh.empty:
        options = settings.toxin if settings.toxin.model_fields_set and rows.empty else settings.samples
        return *sites_from_samples(rows, labels, options, notes), flesh.assign(site=0)
    if rows.empty:
        sites, flesh = sites_from_samples(flesh, labels, settings.toxin, notes)
        return sites, rows.assign(site=0), flesh
    sites, both = sites_from_samples(
        pd.concat([rows, flesh], ignore_index=True), labels, settings.samples, notes
    )
    is_count = both["species"].isna()
    return sites, both[is_count].drop(columns="species"), both[~is_count]


def assemble(
    settings: Settings,
    sources: Sources,
    name: str,
    path: Path | None = None,
    notes: Notes | None = None,
    *,
    drafting: bool = False,
) -> Study:
    """Make a study from its settings and its tables.

    While `drafting`, toxin that has no threshold yet is read, but is left out of the study.
    """
    _check_use(settings, sources, name)
    notes = notes or Notes()
    try:
        sites = read_sites(sources["sites.file"][0], settings.sites, notes) if sources["sites.file"] else None
        rows = no_samples()
        if sources["samples.file"]:
            named = settings.forecast.unit if "unit" in settings.forecast.model_fields_set else None
            rows = read_samples(sources["samples.file"], settings.samples, sites, notes, named)
            rows = rows if sites is None else assign_sites(rows, sites, settings.samples, notes)
        flesh, unit = read_toxin_rows(sources["toxin.file"], settings.toxin, sites, notes)
        if sites is not None and sources["toxin.file"]:
            flesh = assign_sites(flesh, sites, settings.toxin, notes)
        matrices = []
        if sources["transport.file"]:
            matrices = read_matrices(
                sources["transport.file"], settings.transport, sites, _step_days(settings, rows), notes
            )
        if sites is None:
            sites, rows, flesh = _sites_of_both(rows, flesh, site_labels(matrices), settings, notes)
        for source in sources["sites.onset_weights"]:
            sites = with_onset_weights(sites, source, notes)
        for source in sources["sites.land"]:
            sites = with_land(sites, source, notes)
        if matrices:
            transport = make_transport(matrices, settings.transport, sites, notes)
        else:
            transport = default_transport(sites, settings.transport.kernel_km)
            if transport.kernel_km and sites.xy is None:
                notes.caution("transport.kernel_km has no effect, since the sites have no positions.")
        samples, evidence = finished_samples(rows, settings.samples, notes)
        _check_limits(samples, settings, notes)
        covariates = outlook = toxin = None
        if (settings.toxin.file or sources["toxin.file"]) and (settings.toxin.threshold or not drafting):
            toxin = finished_toxin(flesh, unit, settings.toxin, name, notes)
        if sources["covariates.file"]:
            covariates = read_covariates(sources["covariates.file"], settings.covariates, sites, notes)
        if sources["covariates.outlook"]:
            outlook = read_outlook(
                sources["covariates.outlook"], settings.covariates, sites, covariates, notes
            )
    finally:
        published = notes.publish()  # before an error too, since a guessed encoding can be its cause
    start = None if settings.time.start is None else np.datetime64(settings.time.start, "D")
    forecast = ForecastChoices(**settings.forecast.model_dump())
    step_days = settings.time.step_days
    return Study(
        sites,
        transport,
        samples,
        settings.model,
        forecast,
        start,
        step_days,
        covariates,
        name,
        path,
        published,
        toxin,
        evidence if sources["samples.file"] else None,
        outlook,
    )
