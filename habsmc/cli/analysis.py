"""The commands that fit a model, score it, or learn from past seasons."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import habsmc
from habsmc.cli.options import (
    Engine,
    Horizon,
    Json,
    Out,
    Scheduler,
    Seed,
    Set,
    Study,
    Threads,
    Until,
    results_folder,
)
from habsmc.cli.printing import printing


def fit(
    study: Study,
    method: Annotated[str, Option(metavar="auto|pmmh|rjmcmc|mh", help="The sampler.")] = "auto",
    chains: Annotated[int, Option(metavar="N", help="The number of chains.")] = 4,
    draws: Annotated[
        int | None, Option(metavar="N", help="In each chain. [default: until converged]")
    ] = None,
    particles: Annotated[int | None, Option(metavar="N", help="For pmmh. [default: tuned]")] = None,
    filter: Annotated[
        str | None, Option(metavar="guided|bootstrap", help="For pmmh. [default: guided]")
    ] = None,
    engine: Engine = "numba",
    events: Annotated[int | None, Option(metavar="N", help="For mh: the number of events.")] = None,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: Seed = 0,
    threads: Threads = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Sample the posterior of the parameters."""
    with printing(json) as printer:
        result = habsmc.fit(
            habsmc.load_study(study, settings or ()),
            method,
            chains=chains,
            draws=draws,
            particles=particles,
            filter=filter,
            engine=engine,
            events=events,
            until=until,
            out=results_folder(study, out),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
        )
        printer.result(result, results_folder(study, out) / "posterior.nc")


def run_filter(
    study: Study,
    method: Annotated[
        str | None, Option(metavar="bootstrap|guided|block", help="[default: guided; block with field terms]")
    ] = None,
    particles: Annotated[int, Option(metavar="N", help="The number of particles.")] = 1000,
    repeats: Annotated[int, Option(metavar="N", help="The number of independent runs.")] = 1,
    engine: Engine = "numba",
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: Seed = 0,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Estimate the likelihood at fixed parameters."""
    with printing(json) as printer:
        result = habsmc.run_filter(
            habsmc.load_study(study, settings or ()),
            method,
            particles=particles,
            repeats=repeats,
            engine=engine,
            until=until,
            out=results_folder(study, out),
            seed=seed,
            threads=threads,
        )
        printer.result(result)


def backtest(
    study: Study,
    start: Annotated[str, Option("--from", metavar="DATE", help="The first date to forecast.")],
    horizon: Horizon = None,
    refit_every: Annotated[int | None, Option(metavar="STEPS", help="[default: never]")] = None,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: Seed = 0,
    threads: Threads = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Score forecasts of the study's own past, and the advice that they give."""
    with printing(json) as printer:
        result = habsmc.backtest(
            habsmc.load_study(study, settings or ()),
            start,
            horizon,
            refit_every=refit_every,
            until=until,
            out=results_folder(study, out),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
        )
        printer.result(result, results_folder(study, out) / "advice-scores.csv")


def compare(
    results: Annotated[list[Path], Argument(metavar="RESULTS...", help="Each backtest's results folder.")],
    out: Annotated[Path, Option(metavar="DIR", help="For the table and the figure.")] = Path("comparison"),
    json: Json = False,
) -> None:
    """Compare backtests on the cases that they share."""
    with printing(json) as printer:
        printer.result(habsmc.compare(results, out=out), out / "comparison.csv")


def hotspots(
    study: Study,
    onsets: Annotated[
        Path | None, Option(metavar="FILE", help="A table of site, date. [default: the fit]")
    ] = None,
    method: Annotated[str, Option(metavar="auto|mixture|rates", help="The model.")] = "auto",
    covariate: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Of the sites file. Repeatable. [default: all]")
    ] = None,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: Seed = 0,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Learn where blooms tend to start."""
    with printing(json) as printer:
        result = habsmc.hotspots(
            habsmc.load_study(study, settings or (), require_samples=onsets is None),
            onsets,
            method=method,
            covariates=covariate,
            until=until,
            out=results_folder(study, out),
            seed=seed,
            threads=threads,
        )
        printer.result(result, results_folder(study, out) / "hotspots.csv")


def pool(
    inputs: Annotated[
        list[Path], Argument(metavar="INPUT...", help="Posterior files, or a table of estimate, se.")
    ],
    spread_scale: Annotated[float, Option(metavar="S", help="The scale of the spread's half-normal prior.")],
    parameter: Annotated[str | None, Option(metavar="NAME", help="[default for posteriors: alpha]")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For the forest plot.")] = Path("results"),
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Pool a parameter over seasons, for the next one's prior."""
    with printing(json) as printer:
        printer.result(
            habsmc.pool(inputs, spread_scale, parameter=parameter, out=out, seed=seed), out / "pool.png"
        )
