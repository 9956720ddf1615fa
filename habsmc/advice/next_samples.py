"""Where to sample next: the set of sites whose results would most reduce the uncertainty about closures.

The uncertainty is the sum over zones of p (1 - p), the variance of "the zone exceeds within the horizon".
Each member gets a simulated, noisy result at every site, read as three yes-or-no answers: detected, at the
threshold, at ten times the threshold. A linear regression of the zones' outcomes on a site's answers removes
Cov' Var^-1 Cov of that variance, which is a lower bound on what the exact update would remove on average.
Sites are picked one at a time, and each pick is regressed out of everything before the next.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.advice import findings
from habsmc.advice.closures import HazardAdvice
from habsmc.advice.latest import latest_results
from habsmc.advice.zones import Zones, zones_of
from habsmc.forecasting.forecast import Forecast
from habsmc.model.whole_cells import reaches
from habsmc.runtime.arrays import Array
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT
from habsmc.study.series import CELLS
from habsmc.study.transport import strongest

# A site is credited only for the zones of this many best-linked sites. Among the thousands of other pairs
# some would look related by chance, and leaving them out also keeps the cost linear in the sites.
NEIGHBOURS = 40

# Added to each answer's sum of squares, so that one which rests on a member or two counts for little.
RIDGE = 2.0


def _zones_in_reach(problem: Problem, zones: Zones) -> sparse.csr_array:
    """Return [site, zone] non-zero for a site's own zone and those within four links, upstream or down."""
    count, matrix = len(problem.sites), problem.flow.matrix(problem.steps)
    itself = sparse.eye_array(count, format="csr")
    links = strongest(sparse.csr_array(matrix + matrix.T + itself), NEIGHBOURS)
    for _ in range(2):
        links = strongest(links @ links, NEIGHBOURS)
    membership = sparse.csr_array((np.ones(count), (np.arange(count), zones.of_site)))
    return sparse.csr_array((links + itself) @ membership)


def detection_limits(problem: Problem, threshold: float) -> Array:
    """Return each site's latest detection limit, else the median of those, else a tenth of the threshold."""
    limits = problem.samples[problem.samples["censor"] == NON_DETECT].groupby("site")["value"].last()
    usual = limits.median() if len(limits) else threshold / 10
    return limits.reindex(range(len(problem.sites)), fill_value=usual).to_numpy(float)


def _centred(hits: Array) -> Array:
    values = np.array(hits, np.float32, order="C")
    values -= values.mean(axis=-1, keepdims=True)
    return values


class _Regression:
    """Sums of products over members, less the part that the sites picked so far explain.

    answers [site, level, member] and outcomes [zone, member] are centred. `cross` [pair, level] is kept for
    the pairs of a site and a zone in `reach`.
    """

    def __init__(self, answers: Array, outcomes: Array, reach: sparse.csr_array) -> None:
        self.answers, self.outcomes = answers, outcomes
        self.site = np.repeat(np.arange(len(answers)), np.diff(reach.indptr))
        self.zone = reach.indices
        near = np.split(reach.indices, reach.indptr[1:-1])
        self.cross = np.concatenate(
            [outcomes[zones] @ answers[k].T for k, zones in enumerate(near)], dtype=float
        )
        self.square = answers @ answers.transpose(0, 2, 1) + RIDGE * np.eye(answers.shape[1])
        # The columns so far of a block Cholesky factor of the joint sums of products.
        self.answer_factor = np.empty((*answers.shape[:2], 0))
        self.outcome_factor = np.empty((len(outcomes), 0))

    def gains(self) -> Array:
        """Return [pair] the part of the zone's remaining sum of squares that the site would explain."""
        return np.einsum("pa,pab,pb->p", self.cross, np.linalg.inv(self.square)[self.site], self.cross)

    def pick(self, site: int) -> None:
        own, earlier = self.answers[site].T, self.answer_factor[site].T
        whiten = np.linalg.inv(np.linalg.cholesky(self.square[site])).T
        with_answers = (self.answers.reshape(-1, len(own)) @ own).reshape(self.square.shape)
        of_answers = (with_answers - self.answer_factor @ earlier) @ whiten
        of_outcomes = (self.outcomes @ own - self.outcome_factor @ earlier) @ whiten
        self.cross -= np.einsum("pab,pb->pa", of_answers[self.site], of_outcomes[self.zone])
        self.square -= of_answers @ of_answers.transpose(0, 2, 1)
        self.answer_factor = np.concatenate([self.answer_factor, of_answers], axis=-1)
        self.outcome_factor = np.concatenate([self.outcome_factor, of_outcomes], axis=-1)


def next_sample_table(forecast: Forecast) -> pd.DataFrame:
    """Return a row per advised site, best first, for sampling in the step after the origin.

    Dormant zones and sites that are not harvested are left out, both as places to sample and as things to
    learn about.

    gain             the share of the uncertainty that it should remove, given the sites above it
    informs          the zone about which it would say most
    p_sample_exceed  the chance that its result is at or above the threshold
    """
    problem, ensemble, threshold = forecast.problem, forecast.ensemble, forecast.threshold
    zones, horizon = zones_of(problem.sites), min(1, len(forecast.dates) - 1)
    log_results = ensemble.draw_log_results(horizon, stream(forecast.seed, "next samples", ensemble.origin)).T
    levels = np.maximum(detection_limits(problem, threshold)[:, None], [0.0, threshold, 10 * threshold])
    answers = reaches(log_results[:, None], levels[..., None], ensemble.observation.count_unit)
    in_use = ~zones.among(forecast.dormant)
    outcomes = _centred((zones.highest(forecast.exceedances.any(axis=1) & problem.sites.advised) & in_use).T)
    regression = _Regression(_centred(answers), outcomes, _zones_in_reach(problem, zones))
    uncertainty = max(float(np.square(outcomes).sum(dtype=float)), 1.0)

    # Where nothing is left to gain, go to the sites that have waited longest.
    latest = latest_results(problem).reindex(range(len(problem.sites)))
    waiting = np.argsort(latest["step"].fillna(-1).to_numpy(), kind="stable")
    waiting = waiting[(in_use[zones.of_site] & problem.sites.advised)[waiting]]
    picked, gains, informs = [], [], []
    for _ in range(min(forecast.choices.next_samples, len(waiting))):
        by_pair = regression.gains()
        by_site = np.bincount(regression.site, by_pair) / uncertainty
        site = int(waiting[by_site[waiting].argmax()])
        pairs = np.flatnonzero(regression.site == site)
        best = regression.zone[pairs[by_pair[pairs].argmax()]] if by_site[site] > 0 else zones.of_site[site]
        picked.append(site)
        gains.append(by_site[site])
        informs.append(zones.names[best])
        waiting = waiting[waiting != site]
        regression.pick(site)
    return pd.DataFrame(
        {
            "origin": forecast.dates[0],
            "date": forecast.dates[horizon],
            "rank": np.arange(1, len(picked) + 1),
            "site": [problem.sites.names[site] for site in picked],
            "zone": [zones.names[zones.of_site[site]] for site in picked],
            "gain": gains,
            "informs": informs,
            "p_sample_exceed": ensemble.p_result_exceeds(horizon, threshold)[picked],
            "last_sample": latest["date"].to_numpy()[picked],
        }
    )


def resample_table(advice: HazardAdvice, dormant: frozenset[str]) -> pd.DataFrame:
    """Return the sites whose own counts call for another, whatever the forecast would learn from it.

    It has a row for each `site`, with its `zone`, and the `reason` and `tests_needed` of its finding.
    """
    reasons = (findings.HELD, findings.DOUBTFUL_ROW, findings.UNCLEAR_ROW, findings.LAPSED)
    rows = [
        (each.result_site, zone, each.reason, each.tests_needed)
        for reason in reasons
        for zone, own in advice.findings.items()
        for each in own
        if each.basis == CELLS and each.reason == reason and zone not in dormant
    ]
    table = pd.DataFrame(rows, columns=["site", "zone", "reason", "tests_needed"])
    table.insert(0, "origin", next(iter(advice.risks.values())).origin)
    return table.drop_duplicates("site", ignore_index=True)
