"""The base model as a state-space model of the `particles` library, for its own SMC and PMMH.

    model, data = model_class(problem), range(problem.steps)
    particles.SMC(fk=Bootstrap(ssm=model(alpha=0.8, beta=0.7, tau=2.0), data=data), N=1000).run()
    PMMH(ssm_cls=model, prior=library_prior(problem), data=data, Nx=1000, niter=5000).run()

A step's datum is its index, since the number of samples varies from step to step. As everywhere in that
library, random numbers come from numpy's global generator: call `np.random.seed` to repeat a run.
"""

# ruff: noqa: NPY002

import threading
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.estimate import Estimate
from habsmc.model.dynamics import inflow_to, next_mass
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.observation import sample_log_likelihood
from habsmc.model.priors import PARAMETERS, base_prior, free_parameters
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel
from habsmc.runtime.errors import InputError
from habsmc.study.distributions import Prior
from habsmc.study.limits import check_particles
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations
from habsmc.study.transport import Flow, matrix_index

try:
    import particles as library
    from particles import distributions, state_space_models
except ImportError as error:
    raise InputError(
        "The particles engine needs an extra, which exists for Python 3.11 and 3.12 only. "
        "Install it with: pip install 'habsmc[particles]'"
    ) from error

PREVIOUS = 4  # a further column of events: the number of the same particle's event before
_global_generator = threading.Lock()


def _from_global_generator() -> np.random.Generator:
    return np.random.default_rng(np.random.randint(2**63, dtype=np.int64))


def _parts(state: Array) -> tuple[Array, Array, Array]:
    """Return views of the mass [particle, site], the ends of growth [particle, site] and the last events."""
    sites = state.shape[1] // 2
    return state[:, :sites], state[:, sites:-1], state[:, -1]


@kernel
def _next_masses(
    flow: Flow, step: int, alpha: float, beta: float, before: Array, ends: Array, after: Array
) -> None:
    """Apply the mass equation to arrays [particle, site].

    `after` holds B[step] until it is overwritten with M[step].
    """
    matrix = matrix_index(flow.schedule, step)
    for particle in range(len(before)):
        old, new = before[particle], after[particle]
        for site in range(len(old)):
            inflow = inflow_to(flow.inward, matrix, site, old)
            new[site] = next_mass(alpha, beta, step < ends[particle, site], old[site], inflow, new[site])


@kernel
def _log_weights(
    observed: Observations, step: int, mass: Array, volume: Array, tau: float, delta: float
) -> Array:
    log_weight = np.zeros(len(mass))
    for particle in range(len(mass)):
        for sample in range(observed.first[step], observed.first[step + 1]):
            site = observed.site[sample]
            concentration = mass[particle, site] / volume[site]
            log_weight[particle] += sample_log_likelihood(observed, sample, concentration, tau, delta)
    return log_weight


class _Transition(NamedTuple):
    """The law of a step's state given the one before, in the form that the library asks for."""

    model: "BloomModel"
    step: int
    before: Array | None
    dim: int = 1

    def rvs(self, size: int) -> Array:
        model, problem, step = self.model, self.model.problem, self.step
        before = np.zeros((size, 2 * len(problem.sites) + 1)) if self.before is None else self.before
        rng = _from_global_generator()
        owner = np.sort(rng.integers(size, size=rng.poisson(model.onset_rate * size)))
        site = rng.choice(len(problem.sites), len(owner), p=problem.sites.onset_weight)
        events = np.empty((len(owner), 5))
        events[:, SITE], events[:, ONSET] = site, step
        events[:, DURATION] = base_prior(problem.model, "duration").draw(rng, len(owner))
        events[:, SIZE] = base_prior(problem.model, "size").draw(rng, len(owner))

        state = before.copy()
        mass, growth_ends, last_event = _parts(state)
        mass[:] = 0.0
        np.add.at(mass, (owner, site), events[:, SIZE])
        np.maximum.at(growth_ends, (owner, site), step + events[:, DURATION] + 1)
        _next_masses(problem.flow, step, model.alpha, model.beta, _parts(before)[0], growth_ends, mass)

        number = model.event_count + 1.0 + np.arange(len(owner))
        events[:, PREVIOUS] = np.where(np.diff(owner, prepend=-1) == 0, number - 1, last_event[owner])
        np.maximum.at(last_event, owner, number)
        model.events.append(events)
        model.event_count += len(owner)
        return state


class _Observation(NamedTuple):
    """The law of a step's samples given its state."""

    model: "BloomModel"
    state: Array

    def logpdf(self, step: int) -> Array:
        model, problem = self.model, self.model.problem
        mass, volume = _parts(self.state)[0], problem.sites.volume
        return _log_weights(problem.observed, step, mass, volume, model.tau, model.delta)


class BloomModel(state_space_models.StateSpaceModel):
    """The model at one set of parameters; those that the study fixes may be left out.

    A particle is a row: each site's mass, each site's first step without growth, and the number of its
    last event. Events are numbered from 1 in the order in which the model drew them.
    """

    problem: Problem

    def __init__(self, **parameters: float) -> None:
        model = self.problem.model
        missing = [name for name in free_parameters(model) if name not in parameters]
        if missing:
            raise InputError(f"The study does not fix {', '.join(missing)}. Give a value for each.")
        super().__init__(
            **{name: float(parameters.get(name, base_prior(model, name).first)) for name in PARAMETERS}
        )
        self.events: list[Array] = []
        self.event_count = 0

    def PX0(self) -> _Transition:
        return _Transition(self, 0, None)

    def PX(self, t: int, xp: Array) -> _Transition:
        return _Transition(self, t, xp)

    def PY(self, t: int, xp: Array, x: Array) -> _Observation:
        return _Observation(self, x)

    def event_list(self, particle: Array) -> Array:
        events, rows, number = np.concatenate(self.events), [], int(particle[-1])
        while number:
            rows.append(number - 1)
            number = int(events[number - 1, PREVIOUS])
        return events[rows[::-1], :PREVIOUS]


def model_class(problem: Problem) -> type[BloomModel]:
    """Return a class for one problem, because the library's PMMH builds a model from parameters alone."""
    return type("BloomModel", (BloomModel,), {"problem": problem})


class _LibraryPrior(distributions.ProbDist):
    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def logpdf(self, x: Array) -> Array:
        return np.array([self.prior.log_density(value) for value in np.atleast_1d(x)])

    def rvs(self, size: int | None = None) -> Array:
        return self.prior.draw(_from_global_generator(), size or 1)


def library_prior(problem: Problem) -> Any:
    """Return the priors of the free parameters, as the library's PMMH takes them."""
    model = problem.model
    return distributions.StructDist(
        {name: _LibraryPrior(base_prior(model, name)) for name in free_parameters(model)}
    )


class ParticlesFilter:
    """The library's bootstrap filter as a `Filter`.

    A run borrows the global generator and puts it back as it was, so runs in one process take turns.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate:
        check_particles(particles, len(self._problem.sites))
        model = model_class(self._problem)(**dict(zip(PARAMETERS, theta, strict=True)))
        run = library.SMC(fk=state_space_models.Bootstrap(model, range(self._problem.steps)), N=particles)
        with _global_generator:
            borrowed = np.random.get_state()
            try:
                np.random.seed(rng.integers(2**32, size=4))
                run.run()
            finally:
                np.random.set_state(borrowed)
        events = model.event_list(run.X[rng.choice(particles, p=run.W)])
        return Estimate(float(run.logLt), np.array(run.summaries.ESSs), events)
