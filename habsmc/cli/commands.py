"""The commands. Each hands its arguments to the Python function of the same job."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import habsmc
from habsmc.cli.collecting import collect_rarely
from habsmc.cli.options import (
    Crs,
    Engine,
    Horizon,
    Json,
    Out,
    RunSeed,
    Scheduler,
    Seed,
    Set,
    Study,
    Threads,
    Until,
)
from habsmc.cli.printing import printing
from habsmc.runtime.errors import InputError, warn

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _folder(study: Path, out: Path | None) -> Path:
    return out or (study if study.is_dir() else study.parent) / "results"


def _show_version(asked: bool) -> None:
    if asked:
        print(f"habsmc {habsmc.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Forecast harmful algal blooms from sparse cell counts. Start with `habsmc demo` or `habsmc init`."""
    collect_rarely()


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="For the study and its results.")] = Path("demo"),
    seed: Seed = 0,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Run the whole job on a simulated 386-site region."""
    with printing(json) as printer:
        printer.result(habsmc.demo(out, seed=seed, threads=threads), out / "report.html")


@app.command()
def init(
    samples: Annotated[
        list[Path] | None, Argument(metavar="SAMPLES...", help="Your files of counts.")
    ] = None,
    toxin: Annotated[list[Path] | None, Option(metavar="FILE", help="Results in shellfish flesh.")] = None,
    sites: Annotated[Path | None, Option(metavar="FILE", help="A table or GIS layer of sites.")] = None,
    transport: Annotated[list[Path] | None, Option(metavar="FILE", help="A transport matrix.")] = None,
    currents: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="An ocean model's currents, or the folder made from them."),
    ] = None,
    crs: Crs = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for study.toml, or a .toml file.")] = Path(),
    programme: Annotated[
        bool, Option("--programme", help="Draft a hazard for each toxin and taxon.")
    ] = False,
    settings: Set = None,
    json: Json = False,
) -> None:
    """Draft a study file from your own files."""
    with printing(json) as printer:
        path = out if out.suffix == ".toml" else out / "study.toml"
        draft = habsmc.draft_study(
            samples or (),
            path,
            sites=sites,
            transport=transport,
            currents=currents,
            crs=crs,
            toxin=toxin,
            overrides=settings or (),
            programme=programme,
        )
        questions = [f"To settle: {question}" for question in draft.questions]
        typed = f'"{path}"' if " " in str(path) else path  # every shell takes double quotes
        text = "\n".join([f"Wrote {path}.", *questions, f"Then run: habsmc check {typed}"])
        printer.show({"study": path, "questions": draft.questions, "loads": draft.study is not None}, text)


@app.command()
def transport(
    currents: Annotated[list[Path], Argument(metavar="CURRENTS...", help="An ocean model's NetCDF files.")],
    sites: Annotated[Path, Option(metavar="FILE", help="A table or GIS layer of sites.")],
    out: Annotated[Path, Option(metavar="DIR", help="For the cells and matrices.")] = Path("transport"),
    depth: Annotated[str | None, Option(metavar="surface|average", help="[default: surface]")] = None,
    interval_days: Annotated[float | None, Option(metavar="DAYS", help="Of one matrix. [default: 1]")] = None,
    diffusivity: Annotated[float | None, Option(metavar="M2/S", help="[default: by the grid]")] = None,
    particles: Annotated[int | None, Option(metavar="N", help="In each cell. [default: 256]")] = None,
    cell_km: Annotated[
        float | None, Option(metavar="KM", help="The width of the cells beside the sites.")
    ] = None,
    mean: Annotated[
        bool | None, Option(help="Let the mean matrix stand in where there are no currents.")
    ] = None,
    crs: Crs = None,
    velocity: Annotated[tuple[str, str] | None, Option(metavar="U V", help="The variables to read.")] = None,
    unit: Annotated[str | None, Option(metavar="m/s|cm/s", help="[default: as the files say]")] = None,
    settings: Set = None,
    seed: RunSeed = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Make cells of water and daily matrices from an ocean model's currents."""
    with printing(json) as printer:
        result = habsmc.transport(
            currents,
            sites,
            out,
            depth=depth,
            interval_days=interval_days,
            diffusivity=diffusivity,
            particles=particles,
            cell_km=cell_km,
            mean=mean,
            crs=crs,
            velocity=velocity,
            unit=unit,
            overrides=settings or (),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
        )
        printer.result(result, out / "transport.png")


@app.command()
def check(study: Study, settings: Set = None, until: Until = None, json: Json = False) -> None:
    """Read everything, and say what was understood."""
    with printing(json) as printer:
        printer.result(habsmc.check(habsmc.load_study(study, settings or ()), until=until))


@app.command()
def simulate(
    study: Annotated[Path | None, Argument(metavar="STUDY", help="The study file.")] = None,
    steps: Annotated[int | None, Option(metavar="N", help="[default: as far as the samples go]")] = None,
    events: Annotated[Path | None, Option(metavar="FILE", help="Replay these events.")] = None,
    classic: Annotated[bool, Option("--classic", help="The 10-site experiment, with no STUDY.")] = False,
    hide_sources: Annotated[bool, Option("--hide-sources", help="In it, sample no source site.")] = False,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Make a study whose truth is known."""
    with printing(json) as printer:
        loaded = None if study is None else habsmc.load_study(study, settings or (), require_samples=False)
        folder = _folder(study or Path(), out)
        printer.result(
            habsmc.simulate(
                loaded,
                steps=steps,
                events=events,
                classic=classic,
                hide_sources=hide_sources,
                until=until,
                out=folder,
                seed=seed,
            )
        )


@app.command("filter")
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
            out=_folder(study, out),
            seed=seed,
            threads=threads,
        )
        printer.result(result)


@app.command()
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
            out=_folder(study, out),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
        )
        printer.result(result, _folder(study, out) / "posterior.nc")


@app.command()
def update(
    study: Study,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: RunSeed = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Take in new, late and corrected samples."""
    with printing(json) as printer:
        tracker = habsmc.Tracker(_folder(study, out), seed=seed, threads=threads)
        printer.result(tracker.update(habsmc.load_study(study, settings or ()), until=until))


@app.command()
def forecast(
    study: Study,
    horizon: Horizon = None,
    geojson: Annotated[bool, Option("--geojson", help="Also write forecast.geojson, for a GIS.")] = False,
    efi: Annotated[
        str | None, Option(metavar="PROJECT_ID", help="Also write forecast-efi.csv, an ensemble table.")
    ] = None,
    efi_model_id: Annotated[str | None, Option(metavar="ID", help="Its model_id. [default: habsmc]")] = None,
    efi_variable: Annotated[
        str | None,
        Option(metavar="NAME", help="Its variable. [default: concentration, or sample_concentration]"),
    ] = None,
    efi_laboratory: Annotated[
        bool, Option("--efi-laboratory", help="Give laboratory results in it, not true concentrations.")
    ] = False,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: RunSeed = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Update, then forecast and advise. The main job."""
    with printing(json) as printer:
        if efi is None and (efi_laboratory or efi_model_id is not None or efi_variable is not None):
            raise InputError(
                "The options that begin --efi- describe the ensemble table. Add --efi PROJECT_ID."
            )
        from habsmc.workflow.failed_runs import noting_failure

        folder = _folder(study, out)
        with noting_failure(folder, study):
            loaded = habsmc.load_study(study, settings or ())
        result = habsmc.forecast(loaded, horizon, until=until, out=folder, seed=seed, threads=threads)
        is_programme = not isinstance(loaded, habsmc.Study)
        for name, own in result.hazards.items():
            place = folder / name if is_programme else folder
            layer, ensemble = place / "forecast.geojson", place / "forecast-efi.csv"
            if geojson:
                own.save_geojson(layer)
            if efi is not None:
                own.save_efi(
                    ensemble, efi, laboratory=efi_laboratory, model_id=efi_model_id, variable=efi_variable
                )
            for path, flag, written in ((layer, "--geojson", geojson), (ensemble, "--efi", efi is not None)):
                if path.exists() and not written:
                    warn(f"{path} is from an earlier run. Add {flag} to replace it, or delete it.")
        printer.result(result, folder / ("overview.html" if is_programme else "report.html"))


@app.command()
def spread(
    study: Study,
    site: Annotated[str, Option("--from", metavar="SITE", help="The site that has the bloom.")],
    level: Annotated[float, Option(metavar="N", help="Its concentration now.")],
    horizon: Horizon = None,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: RunSeed = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Show where a bloom would go, if a site had one now."""
    with printing(json) as printer:
        loaded, folder = habsmc.load_study(study, settings or ()), _folder(study, out)
        result = habsmc.spread(
            loaded, site, level, horizon, until=until, out=folder, seed=seed, threads=threads
        )
        printer.result(result, folder / "spread.html")


@app.command()
def history(
    study: Study,
    settings: Set = None,
    until: Until = None,
    out: Out = None,
    seed: RunSeed = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Estimate past concentrations from all the samples."""
    with printing(json) as printer:
        loaded, folder = habsmc.load_study(study, settings or ()), _folder(study, out)
        result = habsmc.history(loaded, until=until, out=folder, seed=seed, threads=threads)
        printer.result(result, folder / "history.csv")


@app.command()
def overview(
    results: Annotated[list[Path], Argument(metavar="RESULTS...", help="Each hazard's results folder.")],
    out: Annotated[Path, Option(metavar="DIR", help="For the page and the table.")] = Path("overview"),
    date: Annotated[
        str | None,
        Option(
            "--date",
            metavar="DATE",
            help="Judge what is stale on this day, or `today`. [default: the latest origin]",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Put several hazards' advice on one page."""
    with printing(json) as printer:
        printer.result(habsmc.overview(results, date=date, out=out), out / "overview.html")


@app.command()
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
            out=_folder(study, out),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
        )
        printer.result(result, _folder(study, out) / "advice-scores.csv")


@app.command()
def compare(
    results: Annotated[list[Path], Argument(metavar="RESULTS...", help="Each backtest's results folder.")],
    out: Annotated[Path, Option(metavar="DIR", help="For the table and the figure.")] = Path("comparison"),
    json: Json = False,
) -> None:
    """Compare backtests on the cases that they share."""
    with printing(json) as printer:
        printer.result(habsmc.compare(results, out=out), out / "comparison.csv")


@app.command()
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
            out=_folder(study, out),
            seed=seed,
            threads=threads,
        )
        printer.result(result, _folder(study, out) / "hotspots.csv")


@app.command()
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
