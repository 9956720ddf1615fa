"""The names of the files in a results folder, and small writers for them."""

from pathlib import Path
from typing import TYPE_CHECKING

from habsmc.io.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATE = "state.nc"
POSTERIOR = "posterior.nc"
FIT_FIGURE = "fit.png"
FIT_PROGRESS = "fit-progress"
SCORES = "scores.csv"
CLOSURES = "closures.csv"
PREVIOUS_CLOSURES = "closures-previous.csv"
REPORT = "report.html"


def write_figure(figure: "Figure", path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)


def write_text(text: str, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
