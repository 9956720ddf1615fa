"""Fingerprints of a problem's inputs, by which saved runs notice what has changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array, digest
from habsmc.study.distributions import fixed
from habsmc.study.problem import Problem
from habsmc.study.series import TOXIN

SAMPLE_CONTENT = ["step", "site", "censor", "value", "error"]


def _explanatory_table(problem: Problem) -> pd.DataFrame | None:
    """Return the covariates, or for toxin the counts, in the columns that saved fingerprints cover."""
    if problem.counts is None:
        return problem.covariates
    return problem.counts.assign(site=-1)[["date", "site", "place", "east", "north", "cells", "step"]]


def model_digest(problem: Problem) -> str:
    """Return a hash of the priors, the terms and the grid of steps.

    `auto` counts as `field`, whose fit it shares. The toxin model is scaled by the limit, so that counts too.
    """
    explanatory = _explanatory_table(problem)
    covariates = [] if explanatory is None else list(explanatory.columns)
    defaults = problem.defaults
    table = problem.model.as_table() | ({"preset": "field"} if problem.model.preset == "auto" else {})
    if problem.kind == TOXIN:
        table["limit"] = fixed(problem.threshold or 0).as_table()
    return digest(table, defaults.start, defaults.step_days, covariates)


def _site_parts(problem: Problem, chosen: Array | slice, details: bool) -> list[Any]:
    """Return what the model uses of some sites."""
    sites = problem.sites
    weight = sites.onset_weight[chosen]
    covariates = sorted((sites.covariates or {}).items()) if details else []
    parts = [np.array(sites.names)[chosen].tolist(), sites.volume[chosen], (weight / weight.max()).round(9)]
    return [*parts, *(part for name, values in covariates for part in (name, values[chosen]))]


def sites_digest(problem: Problem, details: bool) -> str:
    """Return a hash of the sites.

    `details` says whether the model uses the sites' covariates and the distances between them.
    """
    settings = problem.transport_origin, problem.kernel_km
    return digest(*_site_parts(problem, slice(None), details), problem.sites.xy, settings)


def network_digest(problem: Problem, details: bool, steps: int, names: Sequence[str] | None = None) -> str:
    """Return a hash of the named sites (by default all), and of their transport in the first `steps` steps.

    Adding other sites does not change it. So it leaves out what they would move: a distance kernel's shares,
    the projection of degrees to metres, and positions that were taken from the samples.
    """
    sites = problem.sites
    chosen = pd.Index(sites.names).get_indexer(list(sites.names if names is None else names))
    if (chosen < 0).any():
        return "a site is missing"
    parts, positions = (
        _site_parts(problem, chosen, details),
        sites.xy if sites.lonlat is None else sites.lonlat,
    )
    from_file = problem.transport_origin == "file"
    if positions is not None and not sites.from_samples and (details or not from_file):
        parts.append(positions[chosen])
    return digest(
        *parts, _transport_digests(problem, steps, chosen).tolist() if from_file else problem.kernel_km
    )


def _transport_digests(problem: Problem, steps: int, chosen: Array | None = None) -> Array:
    schedule = problem.flow.schedule
    used = schedule[np.minimum(np.arange(steps), len(schedule) - 1)]
    _, first_steps, positions = np.unique(used, return_index=True, return_inverse=True)
    values = []
    for step in first_steps:
        matrix = problem.flow.matrix(step)
        matrix = matrix if chosen is None else matrix[chosen][:, chosen].sorted_indices()
        values.append(int(digest(matrix.indptr, matrix.indices, matrix.data)[:16], 16))
    return np.array(values, np.uint64)[positions]


def step_digests(problem: Problem, steps: int) -> Array:
    """Return a uint64 hash [step] of each step's transport, samples and covariates."""
    digests = _transport_digests(problem, steps)
    tables = [problem.samples[SAMPLE_CONTENT]]
    if (explanatory := _explanatory_table(problem)) is not None:
        tables.append(explanatory.drop(columns="date"))
    for table in tables:
        rows = table[table["step"] < steps].astype(np.float64)
        hashes = pd.util.hash_pandas_object(rows, index=False).to_numpy()
        np.add.at(digests, np.maximum(rows["step"].to_numpy(np.int64), 0), hashes)
    return digests
