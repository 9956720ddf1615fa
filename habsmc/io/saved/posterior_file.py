"""`posterior.nc`: a fit, in the layout that ArviZ reads."""

import io
import json
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from habsmc._version import __version__
from habsmc.engines.pointwise import Pointwise
from habsmc.engines.posterior import Fit
from habsmc.io.saved.netcdf import (
    HDF5_ERRORS,
    Format,
    Group,
    read_content,
    read_groups,
    stated_version,
    write_groups,
)
from habsmc.model.events import EVENT_COLUMNS
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError
from habsmc.study.defaults import Defaults
from habsmc.study.series import CELLS, SERIES_KINDS, TOXIN

POSTERIOR = Format("posterior", 1, "Run `habsmc fit` to make a new one.")

COORDINATES = ("chain", "draw", "site")
TEXT_FIELDS = ("method", "reason", "model_digest", "network_digest")
JSON_FIELDS = ("approximate", "steps", "seed", "details")

LOG_RESULT = "log_result"
VISITS_DESCRIPTION = (
    "The log density of each visit's results, given the earlier visits, or in the base model given the "
    "draw's events. A visit is labelled by the position of its first sample in `observed_data`."
)
EVENTS_DESCRIPTION = (
    "The events of each draw, padded with NaN. `site` is a position in the root's `site_names` and `onset` "
    "a step, both counted from 0; `duration` is in steps and `size` in cells."
)


def _by_draw(arrays: Arrays, site_names: tuple[str, ...]) -> Group:
    """Return arrays [chain, draw, ...] with the coordinates that ArviZ expects."""
    coordinates: Arrays = {}
    axes = {}
    for name, values in arrays.items():
        coordinates |= {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        by_site = values.shape[2:] == (len(site_names),)
        if by_site:
            coordinates["site"] = np.array(site_names, dtype=object)
        axes[name] = COORDINATES if by_site else COORDINATES[:2]
    library = {"inference_library": "habsmc", "inference_library_version": __version__}
    return Group(coordinates | arrays, library, axes | {name: (name,) for name in coordinates})


def _without_coordinates(group: Group) -> Arrays:
    return {name: values for name, values in group.arrays.items() if name not in COORDINATES}


def _pointwise_groups(checked: Pointwise) -> dict[str, Group]:
    """Return the groups that `arviz.loo` and `arviz.plot_ppc` read."""
    shared = {"chain": np.arange(len(checked.predicted)), "draw": checked.draw}
    axes: dict[str, tuple[str, ...]] = {"chain": ("chain",), "draw": ("draw",), "visit": ("visit",)}
    return {
        "log_likelihood": Group(
            shared | {"visit": checked.first_sample, LOG_RESULT: checked.log_likelihood},
            {"description": VISITS_DESCRIPTION},
            axes | {LOG_RESULT: ("chain", "draw", "visit")},
        ),
        "posterior_predictive": Group(
            shared | {LOG_RESULT: checked.predicted}, axes=axes | {LOG_RESULT: ("chain", "draw", "sample")}
        ),
    }


def _read_pointwise(groups: dict[str, Group]) -> Pointwise | None:
    if "log_likelihood" not in groups:
        return None
    terms, observed, predicted = (
        groups[name].arrays for name in ("log_likelihood", "observed_data", "posterior_predictive")
    )
    return Pointwise(
        terms["draw"], terms["visit"], terms[LOG_RESULT], observed[LOG_RESULT], predicted[LOG_RESULT]
    )


def save_fit(fit: Fit, path: str | Path) -> None:
    """Write atomically."""
    values = {name: getattr(fit, name) for name in JSON_FIELDS}
    values |= {"free": fit.free, "defaults": asdict(fit.defaults), "diagnostics": fit.diagnostics}
    attributes = {name: getattr(fit, name) for name in TEXT_FIELDS} | {"series": fit.kind.name}
    attributes |= {name: json.dumps(value, default=lambda x: x.tolist()) for name, value in values.items()}
    samples = {str(name): column.to_numpy() for name, column in fit.samples.items()}
    if fit.pointwise is not None:
        samples[LOG_RESULT] = fit.pointwise.observed
    groups = {
        "/": Group({"site_names": np.array(fit.site_names, dtype=object)}, attributes),
        "posterior": _by_draw(fit.draws, fit.site_names),
        "sample_stats": _by_draw(fit.stats, fit.site_names),
        "observed_data": Group(samples, axes=dict.fromkeys(samples, ("sample",))),
    }
    if fit.events is not None:
        groups["events"] = Group(
            {"events": fit.events, "column": np.array(EVENT_COLUMNS, dtype=object)},
            {"description": EVENTS_DESCRIPTION},
            {"events": ("chain", "draw", "event", "column"), "column": ("column",)},
        )
    if fit.pointwise is not None:
        groups |= _pointwise_groups(fit.pointwise)
    write_groups(path, POSTERIOR, groups)


def load_fit(path: str | Path) -> Fit:
    groups = read_groups(path, POSTERIOR)
    attributes = groups["/"].attributes
    # Files from before the attribute `series` are of toxin if they hold a toxin model.
    series = attributes.get("series", (TOXIN if '"toxin_model"' in attributes["details"] else CELLS).name)
    fit = Fit(
        kind=next(kind for kind in SERIES_KINDS if kind.name == series),
        draws=_without_coordinates(groups["posterior"]),
        free=tuple(json.loads(attributes["free"])),
        stats=_without_coordinates(groups["sample_stats"]),
        events=groups["events"].arrays["events"] if "events" in groups else None,
        site_names=tuple(groups["/"].arrays["site_names"]),
        defaults=Defaults(**json.loads(attributes["defaults"])),
        samples=pd.DataFrame(groups["observed_data"].arrays).drop(columns=LOG_RESULT, errors="ignore"),
        pointwise=_read_pointwise(groups),
        **{name: attributes[name] for name in TEXT_FIELDS},
        **{name: json.loads(attributes[name]) for name in JSON_FIELDS},
    )
    if "diagnostics" in attributes:  # older files have none, and then the property works them out
        saved = json.loads(attributes["diagnostics"])
        vars(fit)["diagnostics"] = {name: tuple(pair) for name, pair in saved.items()}
    return fit


def read_posterior(path: str | Path) -> Fit | Arrays:
    """Return a habsmc fit, or the [chain, draw] variables of any other program's file in ArviZ's layout."""
    content = read_content(path)
    if stated_version(content) is not None:
        return load_fit(path)
    try:
        with h5py.File(io.BytesIO(content)) as file:
            draws: dict[str, Array] = {
                name: values[...].astype(float)
                for name, values in file["posterior"].items()
                if values.ndim == 2
            }
    except HDF5_ERRORS:
        raise InputError(
            f"{path} is damaged, or is not a NetCDF-4 file with a group named `posterior`. Give the "
            "posterior.nc that `habsmc fit` writes."
        ) from None
    return draws
