"""What a user's functions are told of a problem: the parameters `theta`, and the conditions `now`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from habsmc.engines.custom.transport import CompiledTransport, TransportArray
from habsmc.runtime.arrays import Array
from habsmc.study.covariates import covariate_values, dated_covariates
from habsmc.study.problem import Problem
from habsmc.study.user_functions import UserFunctions

MOST_BOOTSTRAP_SITES = 5


class Now(NamedTuple):
    """The conditions in the step that a user's `step` function is about to take.

    date           the step's first day
    step_days      the length of a step
    transport      [source, destination] the share of a site's mass that the water carries in this step
    volumes        [site] litres
    onset_weights  [site] each site's share of the region's onsets
    covariates     each covariate's name to its values [site]
    """

    date: np.datetime64
    step_days: int
    transport: Any
    volumes: Array
    onset_weights: Array
    covariates: Any


class Visits(NamedTuple):
    """A visit is all the samples of one site in one step.

    site          [visit]
    first_sample  [visit + 1] visit v has the samples from `first_sample[v]` up to `first_sample[v + 1]`
    first_visit   [step + 1] step t has the visits from `first_visit[t]` up to `first_visit[t + 1]`
    """

    site: Array
    first_sample: Array
    first_visit: list[int]


def _read_only(values: Array) -> Array:
    values = np.array(values, order="C")
    values.flags.writeable = False
    return values


def as_theta(values: Mapping[str, float], function: Any) -> Any:
    """Return the parameters as a dict or, for a compiled function, as a record that is indexed like one."""
    if not is_jitted(function):
        return dict(values)
    values = values or {"": 0.0}  # numba cannot take a record without fields
    return np.array([tuple(values.values())], [(name, np.float64) for name in values])[0]


@dataclass(frozen=True, eq=False)
class Setting:
    """A user's model in one problem's region, up to `horizon` steps past the problem's last."""

    problem: Problem
    horizon: int = 0

    @property
    def functions(self) -> UserFunctions:
        assert self.problem.model.functions is not None
        return self.problem.model.functions

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that have to be learned."""
        return tuple(name for name, prior in self.problem.model.priors.items() if not prior.is_fixed)

    @property
    def method(self) -> str:
        """The model's filter. It depends on no sample, so that it never changes as samples arrive."""
        if self.functions.filter != "auto":
            return self.functions.filter
        return "bootstrap" if len(self.problem.sites) <= MOST_BOOTSTRAP_SITES else "block"

    @cached_property
    def visits(self) -> Visits:
        observed, sites = self.problem.observed, len(self.problem.sites)
        first = np.unique(observed.step * sites + observed.site, return_index=True)[1]
        first_visit = np.searchsorted(observed.step[first], np.arange(self.problem.steps + 1))
        return Visits(observed.site[first], np.append(first, len(observed.site)), first_visit.tolist())

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """Each covariate's values [step, site], which are NaN before its first."""
        problem = self.problem
        names = sorted({*dated_covariates(problem), *(problem.sites.covariates or {})})
        return {name: covariate_values(problem, name, problem.steps + self.horizon) for name in names}

    @cached_property
    def _known(self) -> dict[Any, Any]:
        """The conditions and matrices that have been asked for so far."""
        return {}

    def _transport(self, step: int) -> Any:
        flow = self.problem.flow
        key = "matrix", int(flow.schedule[min(step, len(flow.schedule) - 1)])
        if key not in self._known:
            matrix = TransportArray(flow.matrix(step), copy=True)
            if is_jitted(self.functions.step):  # unsigned indices spare numba a test for negative ones
                rows = (_read_only(part.astype(np.uint32)) for part in (matrix.indptr, matrix.indices))
                self._known[key] = CompiledTransport._make([*rows, _read_only(matrix.data)])
            else:
                self._known[key] = matrix
        return self._known[key]

    def _covariates_at(self, step: int) -> Any:
        if not is_jitted(self.functions.step):
            return {name: _read_only(values[step]) for name, values in self.covariates.items()}
        fields = [(name, np.float64) for name in self.covariates or [""]]
        table = np.zeros(len(self.problem.sites), fields)
        for name, values in self.covariates.items():
            table[name] = values[step]
        return _read_only(table)

    def now(self, step: int) -> Now:
        if step not in self._known:
            calendar, sites = self.problem.calendar, self.problem.sites
            self._known[step] = Now(
                np.datetime64(calendar.date_of(step).item(), "D"),
                calendar.step_days,
                self._transport(step),
                _read_only(sites.volume.astype(np.float64)),
                _read_only(sites.onset_weight),
                self._covariates_at(step),
            )
        return self._known[step]
