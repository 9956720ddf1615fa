"""A study from pandas and numpy objects, through the same readers and checks as files."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.readers.assembly import assemble, find_sources
from habsmc.io.readers.settings import Overrides, read_settings, with_overrides
from habsmc.io.readers.user_model import Model, chosen_model
from habsmc.io.tables.text import find_files
from habsmc.runtime.errors import InputError
from habsmc.study.study import Study


def _table(given: Any, name: str) -> pd.DataFrame:
    if name == "sites" and not isinstance(given, pd.DataFrame | Mapping) and np.ndim(given) == 1:
        given = {"site": list(given)}
    try:
        return pd.DataFrame(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} should be a data frame or a path, not {type(given).__name__}.") from error


def make_study(
    samples: Any = None,
    sites: Any = None,
    transport: Any = None,
    covariates: Any = None,
    settings: Overrides | None = None,
    toxin: Any = None,
    *,
    model: Model | None = None,
) -> Study:
    """Make a study from tables, each a data frame, a mapping of columns or a path.

    Args:
        samples: The counts.
        sites: The sites, which can also be a list of names.
        transport: A dense or sparse matrix [source, destination] in the order of `sites`, a labelled frame,
            an edge list, or a mapping from dates to any of these.
        covariates: Values by date, and optionally by site.
        settings: A study file's other keys, nested or dotted: `{"forecast.threshold": 1000}`. Paths are
            relative to the working folder.
        toxin: The results in flesh.
        model: A `habsmc.Model`, which takes the place of the built-in model of cells.

    Returns:
        A study.

    Raises:
        InputError: If a table or a setting cannot be understood.
    """
    checked = read_settings(with_overrides({}, settings or ()), "settings")
    checked = replace(checked, model=chosen_model(model, checked.model))
    sources = find_sources(checked, Path(), "settings")
    for name, given in {
        "samples": samples,
        "toxin": toxin,
        "sites": sites,
        "transport": transport,
        "covariates": covariates,
    }.items():
        if isinstance(given, str | os.PathLike):
            sources[f"{name}.file"] = find_files([os.fspath(given)], Path(), name)
        elif given is not None:
            sources[f"{name}.file"] = [given if name == "transport" else _table(given, name)]
    return assemble(checked, sources, "study")
