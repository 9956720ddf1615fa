"""The result of a fit."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from habsmc.engines.pointwise import Pointwise
from habsmc.mcmc.diagnostics import Diagnostics, r_hat_and_ess
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.runtime.arrays import Array, Arrays, digest
from habsmc.runtime.errors import InputError
from habsmc.study.defaults import Defaults
from habsmc.study.fingerprints import SAMPLE_CONTENT
from habsmc.study.series import CELLS, SeriesKind

# The method of a fit whose draws come from a normal approximation, and not from chains.
LAPLACE = "laplace"

# The key in `Fit.details` that marks a fit made only to forecast with, and not run until it converged.
SHORT = "short"


@dataclass(frozen=True, eq=False)
class Fit:
    """Posterior draws, and what they were drawn from.

    draws        each parameter, fixed ones too: [chain, draw], or [chain, draw, site]
    free         the scalar parameters that were learned
    stats        the sampler's statistics, such as `log_likelihood`: [chain, draw]
    events       an event list for each draw, [chain, draw, event, 4], padded with NaN
    reason       why this method was used, in words
    approximate  whether the likelihood was an approximation
    details      JSON values that are the method's own: particle count, acceptance rates, scaled priors
    samples      the samples that the fit saw, as in `Problem.samples`, over `steps` steps
    model_digest `fingerprints.model_digest` of the problem
    network_digest `fingerprints.network_digest` of the problem over `steps` steps
    kind         the kind of series that was fitted
    pointwise    what ArviZ needs to check it, once that has been worked out
    """

    method: str
    reason: str
    approximate: bool
    draws: Arrays
    free: tuple[str, ...]
    stats: Arrays
    events: Array | None
    site_names: tuple[str, ...]
    defaults: Defaults
    samples: pd.DataFrame
    steps: int
    model_digest: str
    network_digest: str
    seed: int
    details: dict[str, Any] = field(default_factory=dict)
    kind: SeriesKind = CELLS
    pointwise: Pointwise | None = None

    @property
    def is_short(self) -> bool:
        return bool(self.details.get(SHORT))

    def values_at(self, chain: int, draw: int) -> dict[str, float]:
        """Return the scalar parameters of one draw."""
        return {name: float(values[chain, draw]) for name, values in self.draws.items() if values.ndim == 2}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Return the R-hat and ESS of each free parameter.

        They are saved with the fit, since they would take a fifth of each week.
        """
        return {name: r_hat_and_ess(self.draws[name]) for name in self.free}

    @cached_property
    def digest(self) -> str:
        """Return a hash that tells one fit from another, and survives saving and loading."""
        arrays = [self.draws[name] for name in sorted(self.draws)]
        arrays += [self.samples[SAMPLE_CONTENT].to_numpy(float)]
        arrays += [] if self.events is None else [np.nan_to_num(self.events, nan=-1.0)]
        return digest(self.method, self.steps, self.seed, self.model_digest, self.network_digest, *arrays)


def parameter_ranges(fit: Fit) -> dict[str, dict[str, float]]:
    """Return each free parameter's `mean`, `q05` and `q95`."""
    ranges = {}
    for name in fit.free:
        low, high = np.quantile(fit.draws[name], [0.05, 0.95]).tolist()
        ranges[name] = {"mean": float(fit.draws[name].mean()), "q05": low, "q95": high}
    return ranges


def event_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each event, in order of chain, draw and onset.

    An onset is its step's first day, and a duration is in steps.
    """
    if fit.events is None:
        raise InputError(
            'This fit has no list of events: only that of model.preset = "base" without field terms has one. '
            "`history` gives the past concentrations under any model of cells."
        )
    chain, draw, position = np.nonzero(~np.isnan(fit.events[..., SITE]))
    events = fit.events[chain, draw, position]
    columns = {
        "chain": chain,
        "draw": draw,
        "site": np.array(fit.site_names, object)[events[:, SITE].astype(int)],
        "onset": fit.defaults.calendar.date_of(events[:, ONSET]),
        "duration": events[:, DURATION].astype(np.int64),
        "size": events[:, SIZE],
    }
    return pd.DataFrame(columns).sort_values(["chain", "draw", "onset"], kind="stable", ignore_index=True)
