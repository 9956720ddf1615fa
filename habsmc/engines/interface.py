"""What every engine offers. Code outside this package works through these protocols alone."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from habsmc.engines.ensemble import Ensemble, SupposedBloom
from habsmc.engines.estimate import FilterRequest, Likelihood
from habsmc.engines.fit_job import FitJob
from habsmc.engines.pointwise import DrawChecker
from habsmc.engines.posterior import Fit
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.executors import Executor
from habsmc.simulation.studies import Simulator
from habsmc.study.problem import Problem

# The key in `Ensemble.diagnostics` under which a filter lists the sites where it has failed.
UNTRUSTED = "untrusted"


def untrusted_sites(ensemble: Ensemble) -> dict[str, str]:
    """Return the names of the sites whose forecast cannot be trusted, each with a sentence that says why.

    A filter that has collapsed at a site may put its risk far too low. No zone that holds one may be `open`.
    """
    return ensemble.diagnostics.get(UNTRUSTED, {})


class OnlineFilter(Protocol):
    """Tracks and predicts for one fit and seed. It has no state of its own.

    A state is a dict of numeric arrays whose entry `step` is the last step taken in (-1 for none). No
    method alters the state that it is given. Random numbers come from streams named by step, and `advance`
    looks at nothing after its step, so a replay from any saved state repeats an unbroken run exactly.
    """

    def start(self, problem: Problem) -> Arrays:
        """Return the state from which tracking begins."""

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        """Take in the samples of `step`. The steps between the state's and this one have none."""

    def predict(self, problem: Problem, state: Arrays, horizon: int) -> Ensemble:
        """Draw from the problem's last step, which may be later than the state's, to `horizon` steps on."""


@runtime_checkable
class LongRangeFilter(OnlineFilter, Protocol):
    """An online filter whose sites run on independently, so that a few can be followed far ahead."""

    def run_ahead(
        self, problem: Problem, state: Arrays, horizon: int, sites: Array
    ) -> tuple[Array, ObservationModel]:
        """Return the `concentration` and `observation` that `predict` would, for just these sites."""


@runtime_checkable
class GrowingFilter(OnlineFilter, Protocol):
    """An online filter in which a site changes nothing for the others until its first sample."""

    def known_part(self, problem: Problem, state: Arrays) -> Problem | None:
        """Return the problem without the sites that the state lacks, or None if it cannot take them in."""

    def with_new_sites(self, problem: Problem, checkpoints: Sequence[Arrays]) -> list[Arrays]:
        """Return these states of the known part as they would be for the whole problem.

        They must all be from before the new sites' first sample.
        """


@runtime_checkable
class SmoothingFilter(OnlineFilter, Protocol):
    """An online filter of cells. It can also estimate past states from later samples, and follow a bloom."""

    def predict(
        self, problem: Problem, state: Arrays, horizon: int, bloom: SupposedBloom | None = None
    ) -> Ensemble:
        """Predict as any filter does.

        With a `bloom`, its site is set to that level now, and goes on growing.
        """

    def retrace(self, problem: Problem, checkpoints: Sequence[Arrays], request: RetraceRequest) -> Retraced:
        """Return the past given all the problem's samples.

        `checkpoints` are some states in order, from the start's to the present one. Which of the others have
        been kept changes only the time that it takes.
        """


class ScoringFilter(SmoothingFilter, Protocol):
    def score(self, problem: Problem, state: Arrays, step: int, floor: float) -> Array:
        """Return [visit] how well it foresees the samples of `step`; see `engines.scoring`."""


class Engine(Simulator, Protocol):
    """A model with the methods that suit it. As a `Simulator`, it also draws studies from its priors.

    fit_methods        what `fit --method` may name, besides `auto`
    filter_methods     what `filter --method` may name; the first is the default
    learns_online      whether tracking goes on learning the parameters, and so needs no fit
    lists_events       whether its fits hold event lists
    uses_site_details  whether the sites' covariates, and the distances between them, change its results
    """

    fit_methods: tuple[str, ...]
    filter_methods: tuple[str, ...]
    learns_online: bool
    lists_events: bool
    uses_site_details: bool

    def likelihood(self, problem: Problem, fit: Fit | None, request: FilterRequest) -> Likelihood:
        """Return an estimator of the likelihood, at the fixed parameters and the fit's for the rest."""

    def needs_a_fit(self, problem: Problem) -> bool:
        """Return whether it cannot track this problem without one."""

    def fit(self, job: FitJob) -> Fit:
        """Sample the posterior."""

    def draw_checker(self, problem: Problem, fit: Fit) -> DrawChecker:
        """Return what gives each visit's log-likelihood, and replicate results, at one of a fit's draws."""

    def online_filter(self, fit: Fit | None, seed: int, executor: Executor) -> OnlineFilter: ...

    def tracked_events(self, problem: Problem, seed: int, executor: Executor) -> Array | None:
        """Return event lists [history, event, column] found without a fit, if it has a way to find them."""
