"""The simple forecasts that a backtest sets beside habsmc's.

Each is a logistic regression for a result at or above the threshold. The same regression at a ladder of
other levels gives a whole predictive distribution, so that a baseline has a CRPS and intervals too.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.special import expit

from habsmc.forecasting.backtest.origins import history_at
from habsmc.forecasting.backtest.scores import BASELINES, PREFIXES, Predictive, exceeded, sample_scores
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import as_days
from habsmc.study.defaults import Defaults
from habsmc.study.samples import NON_DETECT
from habsmc.study.study import Study

# The ladder stands at these quantiles of the positive counts, closer together in the upper tail.
LADDER = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1)
MEMBERS = 200
YEAR_DAYS = 365.25

# The tracker keeps learning, so the baselines are trained again whenever the samples grow by this factor.
GROWTH = 1.25

# Normal priors keep the coefficients finite at a site or level that has never been exceeded.
INTERCEPT_SD, SLOPE_SD = 5.0, 1.0


def climatology_inputs(rows: pd.DataFrame, sites: Array) -> sparse.csr_array:
    """Return [row, input] two yearly harmonics, and a flag for each of `sites` (sorted indices)."""
    angle = 2 * np.pi * as_days(rows["date"]).astype(float) / YEAR_DAYS
    harmonics = np.column_stack([wave(order * angle) for order in (1, 2) for wave in (np.sin, np.cos)])
    known = np.flatnonzero(rows["site"].isin(sites))
    cells = known, np.searchsorted(sites, rows["site"].to_numpy()[known])
    flags = sparse.csr_array((np.ones(len(known)), cells), (len(rows), len(sites)))
    return sparse.hstack([sparse.csr_array(harmonics), flags], "csr")


def persistence_inputs(rows: pd.DataFrame, samples: pd.DataFrame, horizon: int, threshold: float) -> Array:
    """Return [row, input] the site's last result at least `horizon` steps earlier, and its age.

    Both tables are sorted by step. Replicates are averaged, and a site with no result yet has all zeros.
    """
    detected = samples["censor"] != NON_DETECT
    results = samples[["step", "site"]].assign(
        level=np.log(samples["value"] / threshold).where(detected, 0.0), non_detect=1.0 - detected, seen=1.0
    )
    visits = results.groupby(["step", "site"], as_index=False).mean()
    visits = visits.assign(step=visits["step"] + horizon, usable_from=visits["step"] + horizon)
    last = pd.merge_asof(rows[["step", "site"]], visits, on="step", by="site")
    age = np.log1p((last["step"] - last["usable_from"]).fillna(0).to_numpy(float))
    values = last[["level", "non_detect", "seen"]].fillna(0).to_numpy(float)
    return np.column_stack([values, values * age[:, None]])


@dataclass(frozen=True, eq=False)
class Ladder:
    """Logistic regressions for reaching each of `levels` [level] cells/L, of which one is the threshold.

    `coefficients` is [1 + input, level], with the intercepts first. `counts` holds, in order, the positive
    counts that it was trained on, the levels, and one value beyond them all.
    """

    levels: Array
    threshold: float
    coefficients: Array
    counts: Array

    def predict(self, inputs: Array | sparse.csr_array, values: Array) -> Predictive:
        """Return the forecast for samples with these inputs, whose results turned out to be `values`."""
        reach = expit(self.coefficients[0] + inputs @ self.coefficients[1:])
        anchor = int(np.searchsorted(self.levels, self.threshold))
        # Separate regressions can cross. Mend that outwards, so that the threshold's own stays as it is.
        reach[:, anchor:] = np.minimum.accumulate(reach[:, anchor:], axis=1)
        reach[:, anchor::-1] = np.maximum.accumulate(reach[:, anchor::-1], axis=1)
        # Between levels, results are spread like the past counts. So interpolate in ranks among those.
        knots = np.append(np.searchsorted(self.counts, self.levels), len(self.counts))
        rows = np.column_stack([1 - reach, np.ones(len(reach))])
        ranks = np.column_stack([np.searchsorted(self.counts, values, side) for side in ("left", "right")])
        below, up_to = np.transpose(
            [np.interp(pair, knots, row) for pair, row in zip(ranks, rows, strict=True)]
        )
        shares = (np.arange(MEMBERS) + 0.5) / MEMBERS
        members = np.array([np.interp(shares, row, knots) for row in rows]).astype(int)
        return Predictive(reach[:, anchor], below, up_to, np.log(self.counts.take(members, mode="clip")))


def train_ladder(inputs: Array | sparse.csr_array, samples: pd.DataFrame, threshold: float) -> Ladder:
    """Return the posterior mode, from a row of inputs for each sample."""
    values = samples["value"].to_numpy()
    positive = values[samples["censor"].to_numpy() != NON_DETECT]
    quantiles = np.quantile(positive, LADDER, method="lower") if len(positive) else []
    levels = np.unique([threshold, values.min(initial=threshold), *quantiles])
    reached = exceeded(samples, levels[:, None]).T
    design = sparse.hstack([sparse.csr_array(np.ones((len(samples), 1))), sparse.csr_array(inputs)], "csr")
    precision = np.append(INTERCEPT_SD, np.full(inputs.shape[1], SLOPE_SD))[:, None] ** -2
    # In these units every coefficient has about the same curvature, and the search needs far fewer steps.
    scale = (precision + 0.1 * design.power(2).sum(axis=0).reshape(-1, 1)) ** -0.5

    def loss(scaled: Array) -> tuple[float, Array]:
        coefficients = scale * scaled.reshape(-1, len(levels))
        logits = design @ coefficients
        value = np.sum(np.logaddexp(0, logits) - reached * logits) + np.sum(precision * coefficients**2) / 2
        return value, (scale * (design.T @ (expit(logits) - reached) + precision * coefficients)).ravel()

    best = optimize.minimize(loss, np.zeros(len(scale) * len(levels)), jac=True, method="L-BFGS-B")
    counts = np.sort([*positive, *levels, np.e * levels[-1]])
    return Ladder(levels, threshold, scale * best.x.reshape(-1, len(levels)), counts)


def _training_origins(study: Study, grid: Defaults, origins: Array) -> Array:
    """Return, for each of `origins`, the origin at which the baselines were last trained."""
    steps = np.sort(grid.calendar.step_of(study.samples["date"]))
    chosen, trained_on = [], 0
    for origin in range(origins.min(), origins.max() + 1):
        if (count := int(np.searchsorted(steps, origin, "right"))) >= GROWTH * trained_on:
            chosen.append(origin)
            trained_on = count
    return np.array(chosen)[np.searchsorted(chosen, origins, "right") - 1]


def score_baselines(study: Study, grid: Defaults, targets: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """Return both baselines' `sample_scores` for some targets, each column under its baseline's prefix."""
    # Where species have limits of their own, results are scaled so that all share one. No score changes by
    # it.
    scale = threshold / study.sites.thresholds(threshold)
    study = replace(
        study, samples=study.samples.assign(value=study.samples["value"] * scale[study.samples["site"]])
    )
    scale = scale[targets["site"]]
    targets = targets.assign(value=targets["value"] * scale, log_floor=targets["log_floor"] + np.log(scale))
    samples = study.samples.assign(step=grid.calendar.step_of(study.samples["date"]))
    scores: dict[str, list[pd.DataFrame]] = {name: [] for name in BASELINES}
    for trained_at, served in targets.groupby(_training_origins(study, grid, targets["origin"].to_numpy())):
        history, _ = history_at(study, grid, trained_at)
        sites = np.unique(history["site"])
        climatology = train_ladder(climatology_inputs(history, sites), history, threshold)
        for horizon, rows in served.groupby("horizon"):
            values = rows["value"].to_numpy()
            forecast = climatology.predict(climatology_inputs(rows, sites), values)
            scores["climatology"].append(sample_scores(forecast, rows))
            persistence = train_ladder(
                persistence_inputs(history, history, horizon, threshold), history, threshold
            )
            forecast = persistence.predict(persistence_inputs(rows, samples, horizon, threshold), values)
            scores["persistence"].append(sample_scores(forecast, rows))
    return pd.concat([pd.concat(scores[name]).add_prefix(PREFIXES[name]) for name in BASELINES], axis=1)
