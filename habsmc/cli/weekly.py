"""The commands of the weekly routine."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import habsmc
from habsmc.cli.options import (
    Horizon,
    Json,
    Out,
    RunSeed,
    Set,
    Study,
    Threads,
    Until,
    results_folder,
)
from habsmc.cli.printing import printing
from habsmc.runtime.errors import InputError, warn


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

        folder = results_folder(study, out)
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
        tracker = habsmc.Tracker(results_folder(study, out), seed=seed, threads=threads)
        printer.result(tracker.update(habsmc.load_study(study, settings or ()), until=until))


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
        loaded, folder = habsmc.load_study(study, settings or ()), results_folder(study, out)
        result = habsmc.spread(
            loaded, site, level, horizon, until=until, out=folder, seed=seed, threads=threads
        )
        printer.result(result, folder / "spread.html")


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
        loaded, folder = habsmc.load_study(study, settings or ()), results_folder(study, out)
        result = habsmc.history(loaded, until=until, out=folder, seed=seed, threads=threads)
        printer.result(result, folder / "history.csv")
