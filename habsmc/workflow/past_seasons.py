"""`hotspots` and `pool`: what past seasons say about the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from habsmc.engines.registry import engine_for
from habsmc.io.readers.small_tables import read_estimates, read_onsets
from habsmc.io.saved.posterior_file import read_posterior
from habsmc.io.tables.csv_output import write_csv
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.seasons import pooling
from habsmc.seasons.hotspots import Hotspots, find_hotspots
from habsmc.seasons.onsets import NO_EVENTS, Onsets, onsets_of_events, onsets_of_fit, onsets_of_table
from habsmc.study.calendar import as_days
from habsmc.study.problem import make_problem
from habsmc.study.programme import Programme
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study, working_in
from habsmc.workflow.fitting import FitResult, run_fit
from habsmc.workflow.outputs import POSTERIOR, write_figure
from habsmc.workflow.programmes import ProgrammeResult, each_hazard, hazard_folder
from habsmc.workflow.saved_fits import load_saved_fit, problem_and_fit, saw_later_samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRACKED = (
    "The onsets are those that the event tracker traced through the transport matrix, which is approximate. "
    "Rely on them only if the forecast's report says that the currents count for much."
)

PoolInput: TypeAlias = str | Path | FitResult | pd.DataFrame


@dataclass(frozen=True, repr=False)
class HotspotsFound:
    _sites: Sites
    _found: Hotspots

    @property
    def table(self) -> pd.DataFrame:
        """`site` and `weight`: the chance that the next onset is there."""
        return self._found.table

    def figure(self) -> "Figure":
        from habsmc.report.figures.maps import hotspot_map

        return hotspot_map(self._sites, self._found.weight, self._found.onsets)

    def as_dict(self) -> dict[str, Any]:
        return self._found.summary()

    def __repr__(self) -> str:
        return self._found.text


def _fitted_onsets(
    study: Study, given: FitResult | None, until: Any, folder: Path | None, seed: int, executor: Executor
) -> Onsets:
    if not (engine := engine_for(study.model_in_force)).lists_events:
        events = engine.tracked_events(make_problem(study, until), seed, executor)
        if events is None:
            raise InputError(NO_EVENTS)
        warn(TRACKED)
        return onsets_of_events(events, study.sites.onset_weight)
    saved = load_saved_fit(folder)
    problem, fit = problem_and_fit(study, until, saved if given is None else given._fit)
    if fit is None:
        warn("There is no fit to take the onsets from, so the study is fitted first.")
        looking_back = saved is not None and saw_later_samples(saved, until)
        fit = run_fit(problem, None if looking_back else folder, seed, executor, saved)
    return onsets_of_fit(fit, problem)


def hotspots(
    study: StudyOrPath,
    onsets: str | Path | pd.DataFrame | None = None,
    *,
    fit: FitResult | None = None,
    method: str = "auto",
    covariates: Sequence[str] | None = None,
    until: Any = None,
    out: Folder = None,
    seed: int = 0,
    threads: int | None = None,
) -> HotspotsFound | ProgrammeResult[Any]:
    """Learn where blooms tend to start.

    Args:
        study: A study, or the path of its file.
        onsets: A table of `site` and `date`. Without it, the onsets come from the event tracker or a fit.
        fit: A fit of the base model.
        method: `mixture` or `rates`. `auto` takes the mixture if the sites have positions.
        covariates: Columns of the sites file; by default all the numeric ones.
        until: The last day whose samples are used; by default that of the last sample.
        out: A folder for the results. Without one, nothing is written.
        seed: The same seed gives the same result.
        threads: The number of cores to use; by default all.

    Returns:
        A result with `table` and `figure()`.

    Raises:
        InputError: If there is no source of onsets, or one names an unknown site.
    """
    study, until = as_study(study, require_samples=onsets is None), as_day(until, "until")
    if isinstance(study, Programme):
        if onsets is not None or fit is not None:
            raise InputError(
                "Given onsets, or a given fit, are of one hazard. Give a study of that hazard alone."
            )
        run = partial(hotspots, method=method, covariates=covariates, until=until, seed=seed, threads=threads)
        return each_hazard(study.with_counts(), lambda name, own: run(own, out=hazard_folder(out, name)), out)
    folder = None if out is None else Path(out)
    with working_in(folder, study, threads) as executor:
        if onsets is None:
            season = _fitted_onsets(study, fit, until, folder, seed, executor)
        else:
            table = read_onsets(onsets, study.sites)
            table = table if until is None else table[as_days(table["date"]) <= as_days(until)]
            season = onsets_of_table(table["site"].to_numpy(), len(study.sites))
        found = find_hotspots(
            study.sites, [season], method=method, covariates=covariates, seed=seed, executor=executor
        )
        result = HotspotsFound(study.sites, found)
        if folder is not None:
            write_csv(result.table, folder / "hotspots.csv")
            write_figure(result.figure(), folder / "hotspots.png")
    return result


@dataclass(frozen=True, repr=False)
class Pooled:
    _pooled: pooling.RandomEffects

    @property
    def prior(self) -> dict[str, Any]:
        """Next season's prior, as the value of a `model` key."""
        return self._pooled.prior.as_table()

    def figure(self) -> "Figure":
        """Draw the forest plot."""
        from habsmc.report.figures.forest import forest_plot

        pooled, rows = self._pooled, self._pooled.estimates
        seasons = list(rows["label"]), rows["estimate"].to_numpy(), rows["se"].to_numpy()
        return forest_plot(
            *seasons, pooled.mean_draws, pooled.next_season_draws, pooled.parameter or "estimate"
        )

    def as_dict(self) -> dict[str, Any]:
        return self._pooled.summary()

    def __repr__(self) -> str:
        pooled = self._pooled
        return (
            f"Seasons pooled: {len(pooled.estimates)}.\n"
            f"Common mean: {pooled.mean['mean']:.4g} (SD {pooled.mean['sd']:.3g}).\n"
            f"Spread between seasons: {pooled.spread['mean']:.4g} (SD {pooled.spread['sd']:.3g}).\n"
            f"Next season's prior, for [model] in a study file:\n{pooled.prior_line}"
        )


def _is_posterior(path: Path) -> bool:
    return path.suffix.lower() == ".nc" or path.is_dir()


def pool(
    inputs: PoolInput | Iterable[PoolInput],
    spread_scale: float,
    *,
    parameter: str | None = None,
    out: Folder = None,
    seed: int = 0,
) -> Pooled:
    """Pool a parameter over seasons, by quadrature.

    Args:
        inputs: Fits or their files, or tables of `estimate` and `se`.
        spread_scale: The scale of the half-normal prior on the spread between seasons.
        parameter: Its name; by default alpha.
        out: A folder for the forest plot.
        seed: It affects only the draws that the plot shows.

    Returns:
        A result with next season's `prior`, and `figure()`.

    Raises:
        InputError: If an input lacks the parameter, or none says anything of it.
    """
    given = [inputs] if isinstance(inputs, str | Path | FitResult | pd.DataFrame) else list(inputs)
    tables: list[pd.DataFrame] = []
    posteriors: dict[str, Any] = {}
    for number, item in enumerate(given, 1):
        if isinstance(item, FitResult):
            posteriors[f"fit {number}"] = item._fit
        elif isinstance(item, pd.DataFrame) or not _is_posterior(Path(item)):
            tables.append(read_estimates(item))
        elif str(item) in posteriors:
            raise InputError(f"{item} is given twice. Give each season once.")
        else:
            posteriors[str(item)] = read_posterior(Path(item, POSTERIOR) if Path(item).is_dir() else item)
    if posteriors:
        parameter = parameter or "alpha"
        tables.append(pooling.season_estimates(posteriors, parameter))
    if not tables:
        raise InputError("There is nothing to pool. Give posterior files, or a table of estimate and se.")
    result = Pooled(pooling.pool(pd.concat(tables, ignore_index=True), spread_scale, parameter, seed))
    if out is not None:
        write_figure(result.figure(), Path(out, "pool.png"))
    return result
