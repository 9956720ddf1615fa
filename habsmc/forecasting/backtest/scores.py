"""Scores of forecasts of laboratory results, sample by sample and by horizon.

Brier score and CRPS: Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and
estimation", JASA 102. Randomised PIT: Czado, Gneiting and Held (2009), "Predictive model assessment for count
data", Biometrics 65. Block bootstrap: Politis and Romano (1992), "A circular block-resampling procedure for
stationary data", in Exploring the Limits of Bootstrap.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from habsmc.runtime.arrays import Array
from habsmc.runtime.streams import stream
from habsmc.study.samples import ABOVE, NON_DETECT

BASELINES = ("climatology", "persistence")

# Each forecaster's columns in the table of forecasts begin with this.
PREFIXES = {"habsmc": ""} | {name: f"{name}_" for name in BASELINES}

COVERAGES = (50, 80, 95)
RELIABILITY_EDGES = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1])
CONFIDENCE = 0.95
RESAMPLES = 2000


class Predictive(NamedTuple):
    """A forecast of some samples' results.

    p_exceed  [sample] the probability of a result at or above the threshold
    below     [sample] the probability of a result below the sample's own value (its count or bound)
    up_to     [sample] the same, but at or below: it differs where results come in whole cells
    members   [sample, member] equally weighted log results, before any censoring
    """

    p_exceed: Array
    below: Array
    up_to: Array
    members: Array


def exceeded(samples: pd.DataFrame, level: Array | float) -> Array:
    """Return whether each result reaches `level`, as [sample], or as [level, sample] for [level, 1]."""
    return (samples["censor"].to_numpy() != NON_DETECT) & (samples["value"].to_numpy() >= level)


def censored_crps(members: Array, log_value: Array, censor: Array, log_floor: Array) -> Array:
    """Return [sample] the CRPS of log results, over only the levels that a laboratory can tell apart.

    Raising both forecast and result to a floor drops the levels below it. The score stays proper provided
    that the floor is chosen without seeing the result. A sample's own bound moves it only where the
    result could not be scored otherwise.
    """
    from scoringrules import crps_ensemble  # takes seconds to import

    low = np.where(censor == NON_DETECT, np.maximum(log_floor, log_value), log_floor)
    high = np.maximum(np.where(censor == ABOVE, log_value, np.inf), low)
    ordered = np.sort(np.clip(members, low[:, None], high[:, None]), axis=1)
    observed = np.clip(log_value, low, high)
    return crps_ensemble(observed, ordered, estimator="qd", sorted_ensemble=True)


def randomised_pit(below: Array, up_to: Array, censor: Array, uniform: Array) -> Array:
    """Return the PIT [sample], which spreads each result over the chance that it covers."""
    low = np.where(censor == NON_DETECT, 0.0, below)
    high = np.select([censor == NON_DETECT, censor == ABOVE], [below, 1.0], up_to)
    return low + uniform * (high - low)


def sample_scores(forecast: Predictive, targets: pd.DataFrame) -> pd.DataFrame:
    """Return a row per target.

    Targets have the columns `value`, `censor`, `exceeded`, `log_floor` and `uniform`.
    """
    log_value, censor = np.log(targets["value"].to_numpy()), targets["censor"].to_numpy()
    columns = {
        "p_sample_exceed": forecast.p_exceed,
        "brier": (forecast.p_exceed - targets["exceeded"].to_numpy()) ** 2,
        "crps": censored_crps(forecast.members, log_value, censor, targets["log_floor"].to_numpy()),
        "pit": randomised_pit(forecast.below, forecast.up_to, censor, targets["uniform"].to_numpy()),
    }
    return pd.DataFrame(columns, targets.index)


def block_length(steps: int, horizon: int) -> int:
    """Return a block length that holds forecasts that overlap and, given enough steps, a whole bloom."""
    return max(min(max(2 * horizon, math.ceil(math.sqrt(steps))), steps // 2), 1)


def margin_of_mean(values: Array, step: Array, horizon: int, rng: np.random.Generator) -> Array:
    """Return [column] the half-width of the confidence interval of the mean of `values` [sample, column].

    Errors are correlated between sites and between weeks, so this is a circular block bootstrap of whole
    steps. Its standard error is used with Student's t, because blocks are few. One step gives infinity.
    """
    _, position, counts = np.unique(step, return_inverse=True, return_counts=True)
    steps = len(counts)
    if steps < 2:
        return np.full(values.shape[1], np.inf)
    sums = np.zeros((steps, values.shape[1]))
    np.add.at(sums, position, values)
    length = block_length(steps, horizon)
    members = (np.arange(steps)[:, None] + np.arange(length)) % steps  # [block, step in the block]
    blocks = steps // length
    chosen = rng.integers(steps, size=(RESAMPLES, blocks))
    means = sums[members].sum(1)[chosen].sum(1) / counts[members].sum(1)[chosen].sum(1)[:, None]
    # Rescale to all the steps, and undo the shrinking that comes of centring on the same steps' mean.
    variance = means.var(axis=0) * (blocks * length / steps) / (1 - length / steps)
    freedom = 1.5 * (steps / length - 1)  # overlapping blocks give half as much again as disjoint ones
    return stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variance)


def _contributions(rows: pd.DataFrame, prefix: str, alarm: float) -> pd.DataFrame:
    """Return [sample, score] values whose means are the scores.

    Counts are means too, so are scaled by the rows.
    """
    happened, raised = rows["exceeded"], rows[f"{prefix}p_sample_exceed"] >= alarm
    columns = {"brier": rows[f"{prefix}brier"], "crps": rows[f"{prefix}crps"]}
    columns |= {f"coverage_{size}": (rows[f"{prefix}pit"] - 0.5).abs() <= size / 200 for size in COVERAGES}
    counts = {"hits": raised & happened, "misses": ~raised & happened, "false_alarms": raised & ~happened}
    return pd.DataFrame(columns | {name: len(rows) * flags for name, flags in counts.items()}, dtype=float)


def score_table(forecasts: pd.DataFrame, alarm: float, seed: int) -> pd.DataFrame:
    """Return a row per horizon and score. An alarm is a forecast probability of `alarm` or more."""
    tables = []
    for horizon, rows in forecasts.groupby("horizon"):
        parts = {name: _contributions(rows, prefix, alarm) for name, prefix in PREFIXES.items()}
        table = pd.DataFrame({name: part.mean() for name, part in parts.items()})
        for name in BASELINES:
            gaps = parts["habsmc"] - parts[name]
            rng = stream(seed, "bootstrap", horizon)
            margin = margin_of_mean(gaps.to_numpy(), rows["origin"].to_numpy(), horizon, rng)
            table[f"minus_{name}"] = gaps.mean()
            table[f"minus_{name}_low"] = gaps.mean() - margin
            table[f"minus_{name}_high"] = gaps.mean() + margin
        labels = pd.DataFrame({"horizon": horizon, "score": table.index, "samples": len(rows)})
        tables.append(labels.join(table.reset_index(drop=True)))
    return pd.concat(tables, ignore_index=True)


def reliability_table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Return a row per horizon, forecaster and band of forecast probability that holds any samples."""
    tables = []
    for name, prefix in PREFIXES.items():
        chance = forecasts[f"{prefix}p_sample_exceed"]
        band = np.digitize(chance, RELIABILITY_EDGES[1:-1])
        rows = forecasts[["horizon", "exceeded"]].assign(
            forecaster=name, p_from=RELIABILITY_EDGES[band], p_to=RELIABILITY_EDGES[band + 1], chance=chance
        )
        tables.append(
            rows.groupby(["horizon", "forecaster", "p_from", "p_to"], as_index=False).agg(
                samples=("chance", "size"),
                mean_forecast=("chance", "mean"),
                share_exceeded=("exceeded", "mean"),
            )
        )
    return pd.concat(tables).sort_values("horizon", kind="stable", ignore_index=True)
