"""Whether a fit still serves a study, and how one is kept in a results folder."""

import datetime
from pathlib import Path

from habsmc.engines.outgrowing import is_outweighed
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import network_fingerprint
from habsmc.io.saved.posterior_file import load_fit, save_fit
from habsmc.runtime.errors import warn
from habsmc.study.calendar import as_days
from habsmc.study.fingerprints import model_digest
from habsmc.study.problem import Problem, make_problem
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder
from habsmc.workflow.outputs import POSTERIOR

# A full fit starts from a short one that saw at least this share of its samples.
SHARE_TO_BUILD_ON = 2 / 3


def load_saved_fit(folder: Folder) -> Fit | None:
    return (
        load_fit(Path(folder, POSTERIOR)) if folder is not None and Path(folder, POSTERIOR).exists() else None
    )


def saw_later_samples(fit: Fit, until: datetime.date | None) -> bool:
    return until is not None and bool((as_days(fit.samples["date"]) > as_days(until)).any())


def _is_of_this_study(fit: Fit, problem: Problem) -> bool:
    same_network = fit.network_digest == network_fingerprint(problem, fit.steps, fit.site_names)
    return fit.model_digest == model_digest(problem) and same_network


def problem_and_fit(study: Study, until: datetime.date | None, fit: Fit | None) -> tuple[Problem, Fit | None]:
    """Return the problem with the defaults that the fit froze, or warn and drop a fit that cannot serve."""
    if fit is None:
        return make_problem(study, until), None
    name = f"The {study.kind.adjective}fit"
    if saw_later_samples(fit, until):
        warn(f"{name} is not used, since it saw samples from after {until}.")
        return make_problem(study, until), None
    problem = make_problem(study, until, fit.defaults)
    if not _is_of_this_study(fit, problem):
        warn(f"{name} is not used, since the study's model, steps, sites or transport have changed since.")
        return make_problem(study, until), None
    if is_outweighed(fit, problem.samples) and not fit.is_short:
        warn(
            f"{name} saw {len(fit.samples):,} samples, and there are now {len(problem.samples):,}. "
            "Run `habsmc fit` again to learn from them all."
        )
    return problem, fit


def fit_to_build_on(saved: Fit | None, problem: Problem) -> Fit | None:
    """Return the saved fit from which a full one may start, if there is one.

    Only a short fit serves, since a full one is made again to check it or to replace it.
    """
    if saved is None or not saved.is_short or saved.steps > problem.steps:
        return None
    recent = len(saved.samples) >= SHARE_TO_BUILD_ON * len(problem.samples)
    return saved if recent and _is_of_this_study(saved, problem) else None


def keep_fit(fit: Fit, folder: Path, superseded: Fit | None = None) -> None:
    """Save a fit. One that is `superseded` without the user's asking stays beside it under another name."""
    if superseded is not None:
        aside = folder / f"posterior-{superseded.digest[:8]}.nc"
        save_fit(superseded, aside)
        warn(f"The earlier fit is kept as {aside}.")
    save_fit(fit, folder / POSTERIOR)
