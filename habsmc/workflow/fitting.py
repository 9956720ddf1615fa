"""`fit`: the posterior of the parameters."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.engines.convergence import Verdict, doubt, summary_table, verdict
from habsmc.engines.posterior import Fit, event_table
from habsmc.io.saved.checkpoint_file import FileCheckpoint
from habsmc.io.saved.posterior_file import load_fit as read_fit
from habsmc.io.saved.posterior_file import save_fit
from habsmc.io.writers.study_output import read_full_grid
from habsmc.report.fit_summary import describe_fit
from habsmc.runtime.arrays import Arrays
from habsmc.runtime.errors import warn
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem
from habsmc.study.programme import Programme
from habsmc.study.series import CELLS, SERIES_KINDS, TOXIN, SeriesKind
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study, working_in
from habsmc.workflow.outputs import FIT_FIGURE, FIT_PROGRESS, POSTERIOR, series_fields, write_figure
from habsmc.workflow.programmes import ProgrammeResult, each_hazard, hazard_folder, saved_hazards
from habsmc.workflow.saved_fits import fit_to_build_on, keep_fit, load_saved_fit
from habsmc.workflow.series_plan import plan_series, planned_problems, series_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class FitResult:
    """The fits of a hazard. Its attributes are of the fit to its counts or, if it has none, to its toxin."""

    _fits: Mapping[SeriesKind, Fit]

    @classmethod
    def of(cls, *fits: Fit) -> "FitResult":
        return cls({fit.kind: fit for fit in fits})

    @property
    def _fit(self) -> Fit:
        return next(iter(self._fits.values()))

    @property
    def toxin(self) -> "FitResult | None":
        """The fit to the study's toxin, if it has any."""
        return FitResult.of(self._fits[TOXIN]) if TOXIN in self._fits else None

    @property
    def method(self) -> str:
        return self._fit.method

    @property
    def draws(self) -> Arrays:
        """Each parameter's values [chain, draw]."""
        return self._fit.draws

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each free parameter: `mean`, `sd`, `q05`, `q95`, `r_hat` and `ess`."""
        return summary_table(self._fit)

    @cached_property
    def events(self) -> pd.DataFrame:
        """A row for each event of each draw: `chain`, `draw`, `site`, `onset`, `duration` and `size`."""
        return event_table(self._fit)

    @cached_property
    def _verdict(self) -> Verdict:
        return verdict(self._fit)

    @property
    def converged(self) -> bool:
        return self._verdict.converged

    def figure(self) -> "Figure":
        """Draw traces, likelihoods, histograms and priors; for toxin, each species' half-life."""
        from habsmc.report.figures.fit import fit_figure
        from habsmc.report.figures.toxin import half_life_figure

        return {CELLS: fit_figure, TOXIN: half_life_figure}[self._fit.kind](self._fit)

    def save(self, path: str | Path) -> None:
        """Save the fit as NetCDF, in ArviZ's layout."""
        save_fit(self._fit, path)

    def as_dict(self) -> dict[str, Any]:
        return series_fields({kind: FitResult.of(fit)._fields() for kind, fit in self._fits.items()})

    def _fields(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "reason": self._fit.reason,
            "approximate": self._fit.approximate,
            "converged": self.converged,
            "verdict": self._verdict.text,
            "parameters": self.summary.to_dict("index"),
            "details": self._fit.details,
        }

    def __repr__(self) -> str:
        return "\n\n".join(map(describe_fit, self._fits.values()))


def run_fit(
    problem: Problem,
    folder: Path | None,
    seed: int,
    executor: Executor,
    superseded: Fit | None = None,
    **options: Any,
) -> Fit:
    """Fit a problem. With a `folder`, which the caller has locked, resume from it and save to it."""
    from habsmc.engines.fitting import fit_problem, with_pointwise

    prefix = "short-" if options.get("short") else ""  # it must not clear an interrupted full fit's work
    checkpoint = None if folder is None else FileCheckpoint(folder / FIT_PROGRESS, prefix)
    result = fit_problem(problem, seed=seed, executor=executor, checkpoint=checkpoint, **options)
    result = with_pointwise(result, problem, executor)
    if folder is not None:
        keep_fit(result, folder, superseded)
        (folder / FIT_FIGURE).unlink(missing_ok=True)  # it shows an earlier fit
    if checkpoint is not None:
        checkpoint.clear()
    if text := doubt(result):
        warn(text)
    return result


def _fit_hazard(
    study: Study,
    until: datetime.date | None,
    folder: Path | None,
    seed: int,
    workers: tuple[int | None, str | None],
    options: dict[str, Any],
) -> FitResult:
    """Fit each series of one hazard.

    The user's `options` are for the first series. `workers` are the threads and the scheduler.
    """
    problems = list(planned_problems(study, plan_series(study, until)))
    if options["method"] == "mh" and until is None:
        options = options | {"full_grid": read_full_grid(study)}
    places, fits = [series_folder(folder, problem.kind) for problem in problems], list[Fit]()
    with working_in(folder, study, *workers) as executor:
        saved = list(map(load_saved_fit, places))  # a damaged one is reported, not overwritten
        for problem, place, found in zip(problems, places, saved, strict=True):
            chosen = {"earlier": fit_to_build_on(found, problem), **({} if fits else options)}
            fits.append(run_fit(problem, place, seed, executor, None, **chosen))
            if place is not None:
                write_figure(FitResult.of(fits[-1]).figure(), place / FIT_FIGURE)
    return FitResult.of(*fits)


def fit(
    study: StudyOrPath,
    method: str = "auto",
    *,
    chains: int = 4,
    draws: int | None = None,
    particles: int | None = None,
    filter: str | None = None,
    engine: str = "numba",
    events: int | None = None,
    until: Any = None,
    out: Folder = None,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
) -> FitResult | ProgrammeResult[FitResult]:
    """Sample the posterior of the parameters. Toxin is fitted in its own way, after any counts.

    Args:
        study: A study or programme, or the path of its file.
        method: `pmmh`, `rjmcmc` or `mh`. `auto` chooses, and says why.
        chains: The number of chains.
        draws: The draws to keep in each; by default they run until they converge.
        particles: For PMMH, in place of its own choice.
        filter: Likewise: `guided` or `bootstrap`.
        engine: Likewise: `numba` or `particles`.
        events: The number of events, which only `mh` needs.
        until: The last day whose samples are used; by default that of the last sample.
        out: A folder in which the fit is saved. An interrupted fit resumes from it.
        seed: The same seed gives the same result.
        threads: The number of cores to use; by default all.
        scheduler: The address of a Dask cluster.

    Returns:
        A result with `summary`, `draws` and `converged`.

    Raises:
        InputError: If the study cannot be read, or the options do not suit its model.
    """
    loaded, day = as_study(study), as_day(until, "until")
    options = {"method": method, "chains": chains, "draws": draws, "particles": particles, "engine": engine}
    options |= {"filter_name": filter, "event_count": events}

    def run(name: str, own: Study) -> FitResult:
        return _fit_hazard(own, day, hazard_folder(out, name), seed, (threads, scheduler), options)

    return each_hazard(loaded, run, out) if isinstance(loaded, Programme) else run("", loaded)


def _fits_in(folder: Path) -> list[Fit]:
    return [found for kind in SERIES_KINDS if (found := load_saved_fit(folder / kind.folder))]


def load_fit(path: str | Path) -> FitResult | ProgrammeResult[FitResult]:
    """Open a saved fit.

    Args:
        path: A `posterior.nc`, or the results folder of a hazard or of a programme.

    Returns:
        What `fit` returned.

    Raises:
        InputError: If the file is missing, damaged or from a newer habsmc.
    """
    path = Path(path)
    if not path.is_dir():
        return FitResult.of(read_fit(path))
    if fits := _fits_in(path):
        return FitResult.of(*fits)
    hazards = {name: FitResult.of(*fits) for name in saved_hazards(path) if (fits := _fits_in(path / name))}
    return ProgrammeResult(hazards, {}) if hazards else FitResult.of(read_fit(path / POSTERIOR))
