"""Writes a simulation as a folder that `load_study` reads back, with its truth beside it."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from habsmc.io.atomic import replacing
from habsmc.io.locking import locked
from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.io.tables.toml_output import toml_value
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.simulation.studies import Simulation
from habsmc.study.choices import ForecastChoices, ModelChoices
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.study.transport import Transport

STUDY, SAMPLES, FULL_GRID = "study.toml", "study-samples.csv", "study-full-grid.csv"
TOXIN = "study-toxin.csv"
# Each simulated file's fingerprint, by which a later simulation tells it from a file of the user's.
MANIFEST = ".simulated.json"
SIGNS = {NON_DETECT: "<", COUNTED: "", ABOVE: ">"}

Content: TypeAlias = pd.DataFrame | str


def _names(sites: Sites, index: Any) -> Array:
    """Return the sites' names, with the empty name for -1, the whole region."""
    return np.array([*sites.names, ""], object)[np.asarray(index, np.int64)]


def _sites_file(sites: Sites) -> tuple[str, Content]:
    table = pd.DataFrame({"site": sites.names, "volume": sites.volume})
    if sites.zones is not None:
        table["zone"] = sites.zones
    table = table.assign(**(sites.covariates or {}))
    positions = sites.xy if sites.lonlat is None else sites.lonlat
    if sites.shapes is None or positions is None:
        if positions is not None:
            table[["x", "y"] if sites.lonlat is None else ["lon", "lat"]] = positions
        return "sites.csv", table
    points = [
        None if np.isnan(x) else {"type": "Point", "coordinates": [x, y]} for x, y in positions.tolist()
    ]
    geometries = [
        point if shape is None else shape.__geo_interface__
        for shape, point in zip(sites.shapes, points, strict=True)
    ]
    table = table.astype(object).where(table.notna(), None)
    features = [
        json.dumps({"type": "Feature", "properties": row, "geometry": geometry}, ensure_ascii=False)
        for row, geometry in zip(table.to_dict("records"), geometries, strict=True)
    ]
    return "sites.geojson", '{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n"


def _links(transport: Transport, sites: Sites) -> pd.DataFrame:
    tables = []
    for position, matrix in enumerate(transport.matrices):
        links = matrix.tocoo()
        ends = {"source": _names(sites, links.row), "destination": _names(sites, links.col)}
        date = {} if transport.dates is None else {"date": transport.dates[position]}
        tables.append(pd.DataFrame({**ends, "share": links.data, **date}))
    return pd.concat(tables)


def _samples(study: Study, samples: pd.DataFrame, heading: str) -> pd.DataFrame:
    results = [
        f"{SIGNS[censor]}{value!r}" for censor, value in zip(samples["censor"], samples["value"], strict=True)
    ]
    table = pd.DataFrame(
        {"site": _names(study.sites, samples["site"]), "date": samples["date"], heading: results}
    )
    if "species" in samples and (samples["species"] != "").any():
        table.insert(2, "species", samples["species"])
    return table.assign(error=samples["error"]) if samples["error"].any() else table


def _study_files(study: Study) -> dict[str, Content]:
    """Return a simulated study's files.

    The study file comes last, so that it never names a file that is not yet there.
    """
    sites, transport = study.sites, study.transport
    sites_name, sites_content = _sites_file(sites)
    files = {sites_name: sites_content, SAMPLES: _samples(study, study.samples, "concentration")}
    usual = asdict(ForecastChoices())
    numbers = {name: prior.first for name, prior in study.model.priors.items() if prior.is_fixed}
    keys: dict[str, dict[str, Any]] = {
        "sites": {
            "file": sites_name,
            "volume_unit": "L",
            "crs": sites.crs if sites.lonlat is None else None,
            "covariates": list(sites.covariates) if sites.covariates else None,
        },
        "transport": {"kernel_km": transport.kernel_km},
        "samples": {"file": SAMPLES, "error": "error" if study.samples["error"].any() else None},
        "toxin": {},
        "covariates": {},
        "time": {"start": study.start, "step_days": study.step_days},
        "model": {}
        if study.model == ModelChoices() or study.model.functions
        else study.model.as_table() | numbers,
        "forecast": {key: value for key, value in asdict(study.forecast).items() if value != usual[key]},
    }
    if sites.land is not None:
        files["land.geojson"] = json.dumps(
            {"type": "Feature", "geometry": sites.land.shape.__geo_interface__}
        )
        keys["sites"]["land"] = "land.geojson"
    if np.ptp(sites.onset_weight):
        files["onset-weights.csv"] = pd.DataFrame({"site": sites.names, "weight": sites.onset_weight})
        keys["sites"]["onset_weights"] = "onset-weights.csv"
    if transport.origin == "file":
        files["transport.csv"] = _links(transport, sites)
        keys["transport"] = {"file": "transport.csv", "interval_days": transport.interval_days}
    if toxin := study.toxin:
        files[TOXIN] = _samples(study, toxin.results, "result")
        keys["toxin"] = {"file": TOXIN, "error": "error" if "error" in files[TOXIN] else None}
        keys["toxin"] |= {key: getattr(toxin, key) for key in ("threshold", "clear_tests", "clear_gap_days")}
        if toxin.species_limits:
            keys["toxin"]["threshold"] = {**toxin.species_limits, "*": toxin.threshold}
        keys["toxin"]["unit"] = toxin.unit or None
        if study.samples.empty:
            del files[SAMPLES], keys["samples"]
    if study.covariates is not None:
        files["covariates.csv"] = study.covariates.assign(site=_names(sites, study.covariates["site"]))
        keys["covariates"] = {"file": "covariates.csv"}
    blocks = [
        "\n".join(f"# {line}" for line in ("Simulated by habsmc: these are not real samples.", *study.notes))
    ]
    for section, table in keys.items():
        if lines := [f"{key} = {toml_value(value)}" for key, value in table.items() if value is not None]:
            blocks.append("\n".join([f"[{section}]", *lines]))
    return files | {STUDY: "\n\n".join(blocks) + "\n"}


def event_table(simulation: Simulation) -> pd.DataFrame:
    """Return the true events: `site`, `date`, `duration` (steps) and `size` (cells)."""
    events = simulation.events
    return pd.DataFrame(
        {
            "site": _names(simulation.study.sites, events[:, SITE]),
            "date": simulation.dates[events[:, ONSET].astype(np.int64)],
            "duration": events[:, DURATION].astype(np.int64),
            "size": events[:, SIZE],
        }
    )


def _by_date(simulation: Simulation, values: Array) -> pd.DataFrame:
    names = simulation.study.sites.names[: values.shape[1]]  # none, where only toxin was simulated
    by_site = pd.DataFrame(values, columns=names)
    return pd.concat([pd.DataFrame({"date": simulation.dates}), by_site], axis=1)


def concentration_table(simulation: Simulation) -> pd.DataFrame:
    """Return the true cells/L: `date`, and a column per site."""
    return _by_date(simulation, simulation.concentration)


def toxin_table(simulation: Simulation) -> pd.DataFrame | None:
    """Return the true toxin: `date`, and a column per site and species."""
    if simulation.toxin is None:
        return None
    return pd.concat([pd.DataFrame({"date": simulation.dates}), simulation.toxin], axis=1)


def _truth_files(simulation: Simulation) -> dict[str, Content]:
    parameters = pd.DataFrame(simulation.parameters.items(), columns=["parameter", "value"])
    files: dict[str, Content] = {
        "study-true-events.csv": event_table(simulation),
        "study-true-concentration.csv": concentration_table(simulation),
        "study-true-parameters.csv": parameters,
    }
    if (toxin := toxin_table(simulation)) is not None:
        files["study-true-toxin.csv"] = toxin
    if simulation.full_grid is not None:
        files[FULL_GRID] = _by_date(simulation, simulation.full_grid)
    return files


def _fingerprint(path: Path) -> str:
    return hashlib.blake2b(path.read_bytes(), digest_size=12).hexdigest() if path.is_file() else "no file"


def _simulated_files(folder: Path) -> dict[str, str]:
    """Return the files that a simulation wrote and nobody has changed since, with their fingerprints."""
    try:
        listed = dict(json.loads((folder / MANIFEST).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}
    present = (path for path in folder.iterdir() if path.name in listed)
    return {path.name: listed[path.name] for path in present if _fingerprint(path) == listed[path.name]}


def _write(content: Content, path: Path) -> None:
    if isinstance(content, pd.DataFrame):
        write_csv(content, path, or_beside=False)  # the study file names it
        return
    with replacing(path) as temporary:
        temporary.write_text(content, encoding="utf-8")


def write_simulation(simulation: Simulation, folder: str | Path) -> Path:
    """Write a simulated study, and return the path of its study file.

    Replaces an earlier simulation, but never a file of the user's.
    """
    folder, files = Path(folder), _truth_files(simulation) | _study_files(simulation.study)
    with locked(folder):
        simulated = _simulated_files(folder)
        if own := [name for name in files if (folder / name).exists() and name not in simulated]:
            raise InputError(
                f"{folder / own[-1]} is not from a simulation, or has been changed since, so nothing was "
                "written. Give another folder with --out, or move that file."
            )
        for name in simulated.keys() - files.keys():
            (folder / name).unlink()
        for name, content in files.items():
            _write(content, folder / name)
            simulated[name] = _fingerprint(folder / name)
            _write(json.dumps(simulated), folder / MANIFEST)
    return folder / STUDY


def read_full_grid(study: Study) -> Array | None:
    """Return the results [step, site] everywhere, if the study is an unchanged classic experiment."""
    if study.path is None or not {STUDY, SAMPLES, FULL_GRID} <= _simulated_files(study.path.parent).keys():
        return None
    return (
        read_csv(study.path.parent / FULL_GRID).iloc[:, 1:].to_numpy() if study.path.name == STUDY else None
    )
