"""Fingerprints of a problem's inputs, by which saved runs notice what has changed."""

import numpy as np
import pandas as pd

from habsmc.model.problem import Problem
from habsmc.runtime.arrays import Array, digest

SAMPLE_CONTENT = ["step", "site", "censor", "value", "error"]


def model_digest(problem: Problem) -> str:
    """The priors, the terms and the grid of steps."""
    covariates = [] if problem.covariates is None else list(problem.covariates.columns)
    defaults = problem.defaults
    return digest(problem.model.as_table(), defaults.start, defaults.step_days, covariates)


def sites_digest(problem: Problem) -> str:
    sites = problem.sites
    return digest(sites.names, sites.volume, sites.onset_weight, sites.xy, problem.transport_origin)


def network_digest(problem: Problem, steps: int) -> str:
    """The sites, and the transport over the first `steps` steps."""
    return digest(sites_digest(problem), [int(value) for value in _transport_digests(problem, steps)])


def _transport_digests(problem: Problem, steps: int) -> Array:
    schedule = problem.flow.schedule
    used = schedule[np.minimum(np.arange(steps), len(schedule) - 1)]
    _, first_steps, positions = np.unique(used, return_index=True, return_inverse=True)
    matrices = (problem.flow.matrix(step) for step in first_steps)
    values = [int(digest(matrix.indptr, matrix.indices, matrix.data)[:16], 16) for matrix in matrices]
    return np.array(values, np.uint64)[positions]


def step_digests(problem: Problem, steps: int) -> Array:
    """[step] uint64: each step's transport, samples and covariates."""
    digests = _transport_digests(problem, steps)
    tables = [problem.samples[SAMPLE_CONTENT]]
    if problem.covariates is not None:
        tables.append(problem.covariates.drop(columns="date"))
    for table in tables:
        rows = table[table["step"] < steps].astype(np.float64)
        hashes = pd.util.hash_pandas_object(rows, index=False).to_numpy()
        np.add.at(digests, np.maximum(rows["step"].to_numpy(np.int64), 0), hashes)
    return digests
