"""`fit`: the posterior of the parameters."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.engines.convergence import Verdict, doubt, summary_table, verdict
from habsmc.engines.posterior import LAPLACE, Fit, event_table
from habsmc.io.saved.checkpoint_file import FileCheckpoint
from habsmc.io.saved.posterior_file import load_fit as read_fit
from habsmc.io.saved.posterior_file import save_fit
from habsmc.io.writers.study_output import read_full_grid
from habsmc.report.toxin_words import loss_sentences
from habsmc.runtime.arrays import Arrays
from habsmc.runtime.errors import warn
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem, make_problem
from habsmc.study.stocks import toxin_series
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study, working_in
from habsmc.workflow.outputs import FIT_FIGURE, FIT_PROGRESS, POSTERIOR, write_figure
from habsmc.workflow.parts import TOXIN_FOLDER, parts_of, toxin_folder
from habsmc.workflow.saved_fits import fit_to_build_on, keep_fit, load_saved_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a sampler's details may hold that is worth printing.
PRINTED = {
    "dic": "DIC",
    "log_likelihood": "Mean log-likelihood of the samples",
    "full_grid_log_likelihood": "Mean log-likelihood of the full grid",
}


@dataclass(frozen=True, repr=False)
class Fitted:
    """The fit to a study's counts or, where it has none, to its toxin."""

    _fit: Fit
    _toxin: Fit | None = None

    @property
    def _parts(self) -> tuple[Fit | None, Fit | None]:
        return (None, self._fit) if self.method == LAPLACE else (self._fit, self._toxin)

    @property
    def toxin(self) -> "Fitted | None":
        """The fit to the study's toxin, if it has any."""
        found = self._parts[1]
        return None if found is None else Fitted(found)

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
        """Traces, likelihoods, histograms and priors; for toxin, each species' half-life."""
        from habsmc.report.figures.fit import fit_figure
        from habsmc.report.figures.toxin import half_life_figure

        return half_life_figure(self._fit) if self.method == LAPLACE else fit_figure(self._fit)

    def save(self, path: str | Path) -> None:
        """As NetCDF in ArviZ's layout."""
        save_fit(self._fit, path)

    def as_dict(self) -> dict[str, Any]:
        return self._fields() | ({"toxin": self.toxin._fields()} if self.toxin else {})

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
        if self.method == LAPLACE:
            opening = f"Fitted {len(self._fit.samples):,} toxin results. {self._fit.reason}"
            return "\n".join([opening, *loss_sentences(self._fit), self._verdict.text])
        details, (chains, draws) = self._fit.details, next(iter(self._fit.stats.values())).shape
        lines = [f"Fitted by {self.method}: {chains} chains of {draws:,} draws. {self._fit.reason}", ""]
        if len(self.summary):
            formats = dict.fromkeys(self.summary, "{:.4g}") | {"r_hat": "{:.3f}", "ess": "{:.0f}"}
            table = self.summary.rename_axis(None)
            lines += [table.to_string(formatters={name: text.format for name, text in formats.items()}), ""]
        if isinstance(rates := details.get("acceptance"), dict):
            lines.append("Acceptance: " + ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items()))
        lines += [f"{label}: {details[key]:.1f}" for key, label in PRINTED.items() if details.get(key)]
        return "\n".join([*lines, self._verdict.text]) + (f"\n\n{self.toxin!r}" if self.toxin else "")


def run_fit(
    problem: Problem,
    folder: Path | None,
    seed: int,
    executor: Executor,
    superseded: Fit | None = None,
    **options: Any,
) -> Fit:
    """Fit, and with a `folder`, which the caller has locked, resume from it and save to it."""
    from habsmc.engines.fitting import fit_problem

    prefix = "short-" if options.get("short") else ""  # it must not clear an interrupted full fit's work
    checkpoint = None if folder is None else FileCheckpoint(folder / FIT_PROGRESS, prefix)
    result = fit_problem(problem, seed=seed, executor=executor, checkpoint=checkpoint, **options)
    if folder is not None:
        keep_fit(result, folder, superseded)
        (folder / FIT_FIGURE).unlink(missing_ok=True)  # it shows an earlier fit
    if checkpoint is not None:
        checkpoint.clear()
    if text := doubt(result):
        warn(text)
    return result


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
) -> Fitted:
    """Sample the posterior by `pmmh`, `rjmcmc` or `mh`; `auto` chooses, and says why.

    The chains run until they converge, or for `draws` each. `particles`, `filter` and `engine` override what
    PMMH would choose. `events` is the number of events, which `mh` has to be given. With `out`, the fit is
    saved there, an interrupted one resumes, and a forecast's short fit there is built on. Toxin is fitted in
    its own way, after any counts.
    """
    study, until = as_study(study), as_day(until, "until")
    parts, folder = parts_of(study, until), None if out is None else Path(out)
    options = {"method": method, "chains": chains, "draws": draws, "particles": particles, "engine": engine}
    options |= {"filter_name": filter, "event_count": events}
    if method == "mh" and until is None:
        options["full_grid"] = read_full_grid(study)
    jobs = [(make_problem(study, parts.until), folder, options)] if parts.cells else []
    if parts.toxin:
        flesh = toxin_series(study, jobs[0][0].calendar if jobs else None, parts.until)
        jobs.append((make_problem(flesh, parts.until), toxin_folder(folder), {} if jobs else options))
    fits = []
    with working_in(folder, threads, scheduler) as executor:
        saved = [load_saved_fit(place) for _, place, _ in jobs]  # a damaged one is reported, not overwritten
        for (problem, place, chosen), found in zip(jobs, saved, strict=True):
            earlier = fit_to_build_on(found, problem)
            fits.append(run_fit(problem, place, seed, executor, None, earlier=earlier, **chosen))
            if place is not None:
                write_figure(Fitted(fits[-1]).figure(), place / FIT_FIGURE)
    return Fitted(*fits)


def load_fit(path: str | Path) -> Fitted:
    """Open a `posterior.nc`, or those of cells and of toxin in a results folder."""
    if not Path(path).is_dir():
        return Fitted(read_fit(path))
    files = [Path(path, POSTERIOR), Path(path, TOXIN_FOLDER, POSTERIOR)]
    return Fitted(*map(read_fit, [file for file in files if file.exists()] or files[:1]))
