"""A fit that has been asked for: what an engine needs to run its sampler, resume it and record the result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from habsmc._version import __version__
from habsmc.engines.convergence import event_summaries
from habsmc.engines.posterior import Fit
from habsmc.mcmc.chains import Chains, Checkpoint, remembered, run_chains
from habsmc.mcmc.sampler import Sampler
from habsmc.runtime.arrays import Array, Arrays, digest
from habsmc.runtime.executors import Executor
from habsmc.study.fingerprints import model_digest, network_digest, sites_digest, step_digests
from habsmc.study.problem import Problem

# Raise this when a sampler's state or its likelihood changes, so that older unfinished work is not resumed.
PROGRESS_VERSION = 8


class FitRequest(NamedTuple):
    """The user's options; see `fit_problem`. `library` is the option that is called `engine` in public."""

    method: str
    particles: int | None
    filter_name: str | None
    library: str
    event_count: int | None
    full_grid: Array | None

    @property
    def sets_up_a_filter(self) -> bool:
        return self.particles is not None or self.filter_name is not None or self.library != "numba"

    @property
    def is_open(self) -> bool:
        return self.method == "auto" and not self.sets_up_a_filter


class FitSampler(Sampler, Protocol):
    def details(self, stats: Arrays) -> dict[str, Any]:
        """Return JSON values for `Fit.details`, given the statistics of the kept draws."""


class Choice(NamedTuple):
    """A sampler, the name of its method, and why it was chosen."""

    method: str
    reason: str
    sampler: FitSampler


@dataclass(frozen=True)
class FitJob:
    """`site_details` is the engine's `uses_site_details`. For `short` and `earlier`, see `fit_problem`."""

    problem: Problem
    request: FitRequest
    chains: int
    draws: int | None
    seed: int
    executor: Executor
    checkpoint: Checkpoint | None
    site_details: bool
    short: bool = False
    earlier: Fit | None = None

    @cached_property
    def _key(self) -> str:
        """Return a key that tells this job's saved work from any other's."""
        problem = self.problem
        inputs = model_digest(problem), sites_digest(problem, self.site_details)
        steps = step_digests(problem, problem.steps).tolist()
        effort = self.short, self.earlier.digest if self.earlier else None
        return digest(__version__, PROGRESS_VERSION, inputs, steps, self.seed, effort, *self.request)

    def remember(self, name: str, work: Callable[[], Arrays]) -> Arrays:
        return remembered(self.checkpoint, f"{self._key}-{name}", work)

    def sample(self, choice: Choice, *, approximate: bool) -> Fit:
        sampler = choice.sampler
        run = run_chains(
            sampler,
            self.seed,
            self.executor,
            chains=self.chains,
            draws=self.draws,
            checkpoint=self.checkpoint,
            key=f"{self._key}-{choice.method}-{self.chains}",
            summaries=event_summaries,
        )
        details = sampler.details(run.stats)
        return self.result(choice.method, choice.reason, run, sampler.free, details, approximate=approximate)

    def result(
        self,
        method: str,
        reason: str,
        run: Chains,
        free: tuple[str, ...],
        details: dict[str, Any],
        *,
        approximate: bool,
    ) -> Fit:
        """Return a `Fit` of some draws, with the record of what they were fitted to."""
        problem = self.problem
        return Fit(
            method=method,
            reason=reason,
            approximate=approximate,
            draws=run.draws,
            free=free,
            stats=run.stats,
            events=run.latent,
            site_names=problem.sites.names,
            defaults=problem.defaults,
            samples=problem.samples,
            steps=problem.steps,
            model_digest=model_digest(problem),
            network_digest=network_digest(problem, self.site_details, problem.steps),
            seed=self.seed,
            details=details,
            kind=problem.kind,
        )
