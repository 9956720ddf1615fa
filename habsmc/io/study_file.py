"""Reads a study file and all that it names."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from habsmc.model.parameters import ModelChoices
from habsmc.model.priors import FAMILIES, Prior, fixed
from habsmc.model.sites import Sites
from habsmc.model.study import ForecastChoices, Study
from habsmc.model.transport import Transport


def load_study(
    path: str | Path, overrides: Iterable[str] | Mapping[str, Any] = (), *, samples: bool = True
) -> Study:
    path = Path(path)
    keys = tomllib.loads(path.read_text())
    if not isinstance(overrides, Mapping):
        overrides = {
            text.split("=")[0]: tomllib.loads("v=" + text.split("=", 1)[1])["v"] for text in overrides
        }
    for dotted, value in overrides.items():
        section, key = dotted.split(".")
        keys.setdefault(section, {})[key] = value
    table = pd.read_csv(path.parent / keys["sites"]["file"])
    names, count = tuple(table["site"]), len(table)
    index = {name: site for site, name in enumerate(names)}
    litres = {"m3": 1e3, "L": 1.0, "km3": 1e12}[keys["sites"].get("volume_unit", "m3")]
    volume = table["volume"].to_numpy(float) * litres if "volume" in table else np.ones(count)
    xy = table[["x", "y"]].to_numpy(float)
    if "transport" in keys:
        links = pd.read_csv(path.parent / keys["transport"]["file"])
        if "share" in links:
            ends = links["source"].map(index), links["destination"].map(index)
            transport = Transport((sparse.csr_array((links["share"], ends), (count, count)),))
        else:
            transport = Transport((sparse.csr_array(links.iloc[:, 1:].to_numpy(float)),))
    else:
        distance, near = KDTree(xy).query(xy, min(count, 9))
        weight = np.exp(-distance[:, 1:] / np.median(distance[:, 1]))
        share = np.column_stack(
            [1 - 0.2 * weight.sum(1) / weight.sum(1).max(), 0.2 * weight / weight.sum(1).max()]
        )
        ends = np.repeat(np.arange(count), near.shape[1]), near.ravel()
        transport = Transport((sparse.csr_array((share.ravel(), ends), (count, count)),), origin="kernel")
    rows = pd.read_csv(path.parent / keys["samples"]["file"], dtype=str, nrows=None if samples else 0)
    value = rows["concentration"].str.lstrip("<").astype(float)
    rows = pd.DataFrame(
        {
            "date": pd.to_datetime(rows["date"]),
            "site": rows["site"].map(index),
            "censor": -(rows["concentration"].str.startswith("<") | (value == 0)).astype(int),
            "value": value.where(value > 0, keys["samples"].get("detection_limit", np.nan)),
            "error": 0.0,
        }
    )
    model = dict(keys.get("model", {}))
    preset = model.pop("preset", "field")
    switches = {name: given for name, given in model.items() if isinstance(given, bool)}
    priors = {
        name: Prior(given["dist"], *map(given.get, FAMILIES[given["dist"]]))
        if isinstance(given, dict)
        else fixed(given)
        for name, given in model.items()
        if name not in switches
    }
    return Study(
        Sites(names, volume, np.full(count, 1 / count), xy),
        transport,
        rows.sort_values(list(rows.columns), ignore_index=True),
        ModelChoices(preset, priors, switches),
        ForecastChoices(**keys.get("forecast", {})),
        np.datetime64(keys["time"]["start"], "D"),
        keys["time"]["step_days"],
        name=path.name,
        path=path,
    )
