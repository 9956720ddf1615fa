"""The commands that make or check a study."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import habsmc
from habsmc.cli.options import (
    Crs,
    Json,
    Out,
    RunSeed,
    Scheduler,
    Seed,
    Set,
    Study,
    Threads,
    Until,
    results_folder,
)
from habsmc.cli.printing import printing


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="For the study and its results.")] = Path("demo"),
    seed: Seed = 0,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Run the whole job on a simulated 386-site region."""
    with printing(json) as printer:
        printer.result(habsmc.demo(out, seed=seed, threads=threads), out / "report.html")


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


def check(study: Study, settings: Set = None, until: Until = None, json: Json = False) -> None:
    """Read everything, and say what was understood."""
    with printing(json) as printer:
        printer.result(habsmc.check(habsmc.load_study(study, settings or ()), until=until))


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
        folder = results_folder(study or Path(), out)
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
