"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Study = Annotated[Path, Argument(metavar="STUDY", help="The study file.", show_default=False)]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key of the study file. Repeatable."),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The results folder. [default: results/ beside STUDY]")
]
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same result.")]
RunSeed = Annotated[
    int | None,
    Option(min=0, metavar="N", help="The same seed gives the same result. [default: as saved, or 0]"),
]
Threads = Annotated[
    int | None, Option(min=1, metavar="N", help="Never changes a result. [default: all cores]")
]
Until = Annotated[str | None, Option(metavar="DATE", help="A date, or `today`. Use no later sample.")]
Horizon = Annotated[int | None, Option(metavar="STEPS", help="How far ahead. [default: two weeks]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Engine = Annotated[str, Option(metavar="numba|particles", help="Whose code runs the filter.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Crs = Annotated[
    str | None, Option(metavar="CODE", help="Of currents on a grid of metres, such as EPSG:2193.")
]


def results_folder(study: Path, out: Path | None) -> Path:
    return out or (study if study.is_dir() else study.parent) / "results"
