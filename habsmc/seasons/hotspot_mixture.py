"""A Dirichlet-process mixture of hotspots, by blocked Gibbs sampling.

An onset is a one-off, or belongs to a hotspot. Sources of hotspots, and one-offs, lie at a site with
probability proportional to exp(covariates . effects). A hotspot's onsets scatter around its source, tightly
or widely, with probability proportional to exp(-distance^2 / (2 width^2)) over the sites.

Ishwaran and James (2001), "Gibbs sampling methods for stick-breaking priors", JASA 96.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from habsmc.mcmc.sampler import Plan
from habsmc.runtime.arrays import Array, Arrays
from habsmc.seasons.onsets import Onsets, draw_category, stack_records
from habsmc.study.geography import site_spacing_km

TIGHT, WIDE, ONE_OFF = range(3)

# Priors. The shares of the three kinds of onset are Dirichlet; the concentration is Gamma (shape, rate);
# an effect is normal, for one SD of its covariate; the widths are log-normal, in units of the sites' spacing.
KIND_PRIOR = np.array([0.3, 0.2, 0.5])  # "no hotspots" and "no one-offs" are both plausible
CONCENTRATION_PRIOR = (2.0, 1.0)
EFFECT_SD = 1.5
WIDTH_MEDIANS, LOG_WIDTH_SD = np.array([1.0, 4.0]), 0.75

# Widths lie on a grid, so that the sums that normalise the scatter are worked out only once.
WIDTHS = np.geomspace(0.2, 40.0, 48)

DRAWS, SWEEPS_A_DRAW = 100, 4
CANDIDATES = 15
BLOCK = 64


@dataclass(frozen=True, eq=False)
class SiteMap:
    """What the mixture needs of the sites. Distances are in units of `spacing_km`.

    xy          [site, 2]
    covariates  [site, covariate], each with mean 0 and SD 1
    log_reach   [site, width] the log of the scatter's sum over all sites, from a source at this one
    """

    spacing_km: float
    xy: Array
    covariates: Array
    log_reach: Array

    def squared_distances(self, sources: Array, sites: Array | slice = slice(None)) -> Array:
        """Return the squared distances [source, site]."""
        (x, y), (source_x, source_y) = self.xy[sites].T, self.xy[sources].T
        return (x - source_x[:, None]) ** 2 + (y - source_y[:, None]) ** 2

    def log_scatter(self, sources: Array, widths: Array, sites: Array | slice = slice(None)) -> Array:
        """Return the log chance [tight or wide, source, site] of an onset's site.

        Its `widths` index `WIDTHS`.
        """
        log_kernel = self.squared_distances(sources, sites) * (-0.5 / WIDTHS[widths, None, None] ** 2)
        return log_kernel - self.log_reach[sources][:, widths].T[..., None]

    def log_base(self, effects: Array) -> Array:
        """Return [site] the log probability of being a source, or the site of a one-off."""
        score: Array = self.covariates @ effects
        score -= score.max()
        return score - math.log(np.exp(score).sum())


def _exp(values: Array) -> Array:
    """Return exp in single precision, which is many times faster and spared the slow path of underflow."""
    return np.exp(np.maximum(values, -60.0), dtype=np.float32)


def make_region(xy: Array, covariates: Array) -> SiteMap:
    """Make the map of the sites from their positions in metres.

    Distances are taken a block of sites at a time, never all at once.
    """
    spacing_km, sites = site_spacing_km(xy), np.arange(len(xy))
    unplaced = np.isnan(xy[:, 0])
    scaled = (xy - xy[~unplaced].mean(axis=0)) / (1000 * spacing_km)
    # A site without a position goes beyond the widest scatter of every other.
    scaled[unplaced] = np.nanmax(scaled) + 10 * WIDTHS[-1] * (1 + np.arange(unplaced.sum()))[:, None]
    region = SiteMap(spacing_km, scaled, covariates, np.empty((len(xy), len(WIDTHS))))
    for block in np.split(sites, sites[BLOCK::BLOCK]):
        squared = region.squared_distances(block).astype(np.float32)
        for column, width in enumerate(WIDTHS.tolist()):
            region.log_reach[block, column] = np.log(_exp(squared * (-0.5 / width**2)).sum(axis=1))
    return region


class Mixture(NamedTuple):
    """The sampler's state.

    kinds    [3] the shares of tight, wide and one-off onsets
    shares   [hotspot] each hotspot's share of the first two kinds
    sources  [hotspot] sites
    widths   [2] the positions in `WIDTHS` of the tight and the wide scatter
    """

    kinds: Array
    shares: Array
    sources: Array
    widths: Array
    effects: Array
    concentration: float


def site_weights(region: SiteMap, state: Mixture) -> Array:
    """Return [site] the probability that an onset falls there."""
    scatter = _exp(region.log_scatter(state.sources, state.widths))
    clustered = np.einsum("k,h,khs->s", state.kinds[:ONE_OFF], state.shares, scatter)
    return clustered + state.kinds[ONE_OFF] * np.exp(region.log_base(state.effects))


def _draw_memberships(
    region: SiteMap, state: Mixture, sites: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each onset's kind and, unless it is a one-off, its hotspot."""
    scattered = state.shares[:, None] * np.exp(region.log_scatter(state.sources, state.widths, sites))
    one_off = np.exp(region.log_base(state.effects)[sites])
    # Memberships and the kinds' shares pin each other, so first move the shares with memberships summed out:
    # a choice in proportion to likelihood, among them and fresh draws from their prior, keeps the posterior.
    candidates = np.vstack([state.kinds, rng.dirichlet(KIND_PRIOR, CANDIDATES)])
    by_kind = np.vstack([scattered.sum(axis=1), one_off])
    with np.errstate(divide="ignore"):
        kinds = candidates[
            draw_category(np.log(np.einsum("ck,ko->co", candidates, by_kind)).sum(axis=1), rng)
        ]
        joint = np.vstack([*(kinds[:ONE_OFF, None, None] * scattered), kinds[ONE_OFF] * one_off])
        return np.divmod(draw_category(np.log(joint.T), rng), len(state.shares))


def _draw_effects(region: SiteMap, effects: Array, chosen: Array, rng: np.random.Generator) -> Array:
    """Move the effects by a random walk, given the sites `chosen` as one-offs and as sources of onsets."""

    def log_density(values: Array) -> float:
        return region.log_base(values)[chosen].sum() - 0.5 * np.sum((values / EFFECT_SD) ** 2)

    if not len(effects):
        return effects
    scale, current = 2.4 / math.sqrt(len(chosen) + EFFECT_SD**-2), log_density(effects)
    for unit in np.eye(len(effects)):
        proposed = effects + scale * rng.standard_normal() * unit
        if -rng.standard_exponential() < (new := log_density(proposed)) - current:
            effects, current = proposed, new
    return effects


def _draw_widths(
    region: SiteMap, sites: Array, sources: Array, kind: Array, rng: np.random.Generator
) -> Array:
    """Draw both widths at once, the wide no narrower than the tight.

    The arrays have an entry per scattered onset.
    """
    squared = np.sum((region.xy[sites] - region.xy[sources]) ** 2, axis=1)
    by_onset = -0.5 * squared[:, None] / WIDTHS**2 - region.log_reach[sources]
    log_prior = -0.5 * (np.log(WIDTHS / WIDTH_MEDIANS[:, None]) / LOG_WIDTH_SD) ** 2
    tight, wide = (log_prior[which] + by_onset[kind == which].sum(axis=0) for which in (TIGHT, WIDE))
    first = draw_category(tight + np.logaddexp.accumulate(wide[::-1])[::-1], rng)
    return np.array([first, first + draw_category(wide[first:], rng)])


def _draw_sources(
    region: SiteMap, state: Mixture, sites: Array, kind: Array, hotspot: Array, rng: np.random.Generator
) -> Array:
    """Draw the hotspots' sources, given the site, kind and hotspot of each scattered onset.

    A hotspot with none draws from the prior.
    """
    log_base = region.log_base(state.effects)
    sources = rng.choice(len(log_base), len(state.sources), p=np.exp(log_base))
    used, position = np.unique(hotspot, return_inverse=True)
    # Up to a constant, the sum over onsets k of -precision_k |x_k - x|^2 / 2 is x . pull - total |x|^2 / 2.
    precision = WIDTHS[state.widths[kind]] ** -2
    terms = np.column_stack([precision[:, None] * region.xy[sites], precision, kind == TIGHT, kind == WIDE])
    sums = np.zeros((len(used), terms.shape[1]))
    np.add.at(sums, position, terms)
    by_site = np.vstack(
        [region.xy.T, -0.5 * np.sum(region.xy**2, axis=1), -region.log_reach[:, state.widths].T]
    )
    sources[used] = draw_category(log_base + np.einsum("hk,ks->hs", sums, by_site), rng)
    return sources


def _after(counts: Array) -> Array:
    """Return [stick] the counts of all later sticks."""
    return counts.sum() - counts.cumsum()


def _reordering(counts: Array, concentration: float, rng: np.random.Generator) -> Array:
    """Return an order for the hotspots, by an MH swap of two.

    Gibbs alone almost never changes their order.
    """

    def log_density(ordered: Array) -> float:  # of the memberships, with the sticks integrated out
        return betaln(1 + ordered, concentration + _after(ordered))[:-1].sum()

    order, occupied = np.arange(len(counts)), np.flatnonzero(counts)
    if not len(occupied):
        return order
    # One of the pair is occupied before the swap and one after, so the proposal is symmetric.
    pair = np.array([occupied[rng.integers(len(occupied))], rng.integers(len(counts))])
    swapped = order.copy()
    swapped[pair] = pair[::-1]
    return (
        swapped if -rng.standard_exponential() < log_density(counts[swapped]) - log_density(counts) else order
    )


def _log_gamma_draws(shape: Array, rng: np.random.Generator) -> Array:
    """Draw log gammas as log Gamma(shape + 1) + log(U) / shape, which cannot underflow for a small shape."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(len(shape)) / shape


def _draw_shares(counts: Array, concentration: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Draw stick[h] ~ Beta(1 + counts[h], concentration + later counts), then the concentration."""
    # With many sticks, they and the concentration pin each other. So first move it with them integrated out.
    shape, rate = CONCENTRATION_PRIOR

    def log_density(value: float) -> float:  # of its log
        sticks = betaln(1 + counts, value + _after(counts))[:-1] + math.log(value)
        return sticks.sum() + shape * math.log(value) - rate * value

    proposed = concentration * math.exp(rng.standard_normal())
    if -rng.standard_exponential() < log_density(proposed) - log_density(concentration):
        concentration = proposed
    taken = _log_gamma_draws(1.0 + counts[:-1], rng)
    left = _log_gamma_draws(concentration + _after(counts)[:-1], rng)
    log_stick, log_rest = (part - np.logaddexp(taken, left) for part in (taken, left))
    shares = np.exp(np.append(log_stick, 0.0) + np.append(0.0, log_rest.cumsum()))
    return shares, rng.standard_gamma(shape + len(log_rest)) / (rate - log_rest.sum())


def sweep(region: SiteMap, state: Mixture, sites: Array, rng: np.random.Generator) -> tuple[Mixture, Array]:
    """Update everything, given the onsets' sites. Also returns each hotspot's number of tight onsets."""
    kind, hotspot = _draw_memberships(region, state, sites, rng)
    kinds = rng.dirichlet(KIND_PRIOR + np.bincount(kind, minlength=3))
    one_offs, scattered = sites[kind == ONE_OFF], kind != ONE_OFF
    sites, kind, hotspot = sites[scattered], kind[scattered], hotspot[scattered]
    counts = np.bincount(hotspot, minlength=len(state.sources))
    # The sources of empty hotspots are integrated out of the effects' update, and drawn afresh after it.
    effects = _draw_effects(region, state.effects, np.append(one_offs, state.sources[counts > 0]), rng)
    state = state._replace(
        effects=effects, widths=_draw_widths(region, sites, state.sources[hotspot], kind, rng)
    )
    sources = _draw_sources(region, state, sites, kind, hotspot, rng)
    order = _reordering(counts, state.concentration, rng)
    shares, concentration = _draw_shares(counts[order], state.concentration, rng)
    tight = np.bincount(hotspot[kind == TIGHT], minlength=len(counts))[order]
    return state._replace(
        kinds=kinds, shares=shares, sources=sources[order], concentration=concentration
    ), tight


@dataclass(frozen=True, eq=False)
class HotspotMixture:
    """A `Sampler` with at most `sticks` hotspots. One is counted where two or more onsets lie tightly."""

    region: SiteMap
    seasons: tuple[Onsets, ...]
    sticks: int
    state_type = Mixture
    plan = Plan(warmup=2, least=5, most=20, r_hat=1.02, ess=200)

    @property
    def free(self) -> tuple[str, ...]:
        effects = (f"effect_{column}" for column in range(self.region.covariates.shape[1]))
        return "tight_km", "one_off_share", *effects

    def start(self, chain: int, rng: np.random.Generator) -> Mixture:
        """Start with many hotspots, where onsets are: they merge far more readily than they are found."""
        counts = np.sum([season.mean_counts for season in self.seasons], axis=0)
        return Mixture(
            kinds=rng.dirichlet(KIND_PRIOR + 1),
            shares=np.full(self.sticks, 1 / self.sticks),
            sources=rng.choice(len(counts), self.sticks, p=counts / counts.sum()),
            widths=np.searchsorted(WIDTHS, WIDTH_MEDIANS * rng.lognormal(0, LOG_WIDTH_SD / 2)),
            effects=rng.standard_normal(self.region.covariates.shape[1]),
            concentration=rng.uniform(1, self.sticks / 4),
        )

    def advance(self, state: Mixture, rng: np.random.Generator, warmup: bool) -> tuple[Mixture, Arrays]:
        region, records = self.region, []
        mixture = state
        weight = site_weights(region, mixture)
        uncertain = any(len(season.sites) > 1 for season in self.seasons)
        for _ in range(DRAWS):
            for left in reversed(range(SWEEPS_A_DRAW)):
                sites = np.concatenate([season.draw(weight, rng) for season in self.seasons])
                mixture, tight = sweep(region, mixture, sites, rng)
                if uncertain or not left:
                    weight = site_weights(region, mixture)
            tight_km, wide_km = region.spacing_km * WIDTHS[mixture.widths]
            record = {
                "weight": weight.astype(np.float32),
                "count": np.sum(tight >= 2),
                "last_share": mixture.shares[-1] * (1 - mixture.kinds[ONE_OFF]),
                "one_off_share": mixture.kinds[ONE_OFF],
                "tight_km": tight_km,
                "wide_km": wide_km,
            }
            records.append(record | {f"effect_{k}": effect for k, effect in enumerate(mixture.effects)})
        return mixture, stack_records(records)
