"""One ensemble from two, by taking a share of the members from each."""

import numpy as np

from habsmc.engines.ensemble import QUANTILES, Ensemble, joined_models, members_model
from habsmc.runtime.arrays import Array

# The share of a distribution that lies nearer to each of `QUANTILES` than to the others.
QUANTILE_SHARES = np.diff([0, *np.convolve(QUANTILES, [0.5, 0.5], "valid"), 1])


def _mixed_quantiles(first: Array, second: Array, weight: float) -> Array:
    """Return roughly the quantiles [quantile, step, site] of a mixture, in the steps that both parts have."""
    steps = min(first.shape[1], second.shape[1])
    points = np.concatenate([part[:, part.shape[1] - steps :] for part in (first, second)])
    order = points.argsort(axis=0)
    reached = np.concatenate([weight * QUANTILE_SHARES, (1 - weight) * QUANTILE_SHARES])[order].cumsum(axis=0)
    ranks = np.array([(reached < level).sum(axis=0) for level in QUANTILES])
    return np.take_along_axis(np.take_along_axis(points, order, 0), ranks, 0)


def mixed(first: Ensemble, second: Ensemble, weight: float) -> Ensemble:
    """Return one ensemble with the share `weight`, in (0, 1), of its members from `first`.

    Any leading run of members is a fair sample.
    """
    total = int(min(len(first.concentration) / weight, len(second.concentration) / (1 - weight)))
    counts = [round(weight * total), total - round(weight * total)]
    parts = list(zip((first, second), counts, strict=True))
    order = np.concatenate([(np.arange(count) + 0.5) / count for count in counts]).argsort(kind="stable")
    places = np.split(order.argsort(), counts[:1])

    def interleaved(arrays: list[Array]) -> Array:
        """Interleave the arrays, up to the first member for which its own ensemble has no row."""
        rows = min(
            [
                total,
                *(at[len(array)] for at, array in zip(places, arrays, strict=True) if len(array) < len(at)),
            ]
        )
        whole = np.empty((rows, *arrays[0].shape[1:]), arrays[0].dtype)
        for at, array in zip(places, arrays, strict=True):
            whole[at[at < rows]] = array[: np.count_nonzero(at < rows)]
        return whole

    models = [members_model(part.observation, slice(count)) for part, count in parts]
    return Ensemble(
        origin=first.origin,
        concentration=interleaved([first.concentration, second.concentration]),
        observation=members_model(joined_models(models, counts), order),
        past=_mixed_quantiles(first.past, second.past, weight),
        source_site=interleaved([first.source_site, second.source_site]),
        source_step=interleaved([first.source_step, second.source_step]),
        batches=interleaved([first.member_batches, second.member_batches + [1, 0]]),
    )
