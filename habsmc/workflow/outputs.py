"""The names of the files in a results folder, and small writers for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from habsmc.io.atomic import replacing
from habsmc.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATE = "state.nc"
POSTERIOR = "posterior.nc"
FIT_FIGURE = "fit.png"
FIT_PROGRESS = "fit-progress"
SCORES = "scores.csv"
CLOSURES = "closures.csv"
PREVIOUS_CLOSURES = "closures-previous.csv"
TOXIN_PREFIX = "toxin-"
REPORT = "report.html"


@contextmanager
def written_together(folder: Path) -> Iterator[None]:
    """Files are replaced one at a time, so a failure among several must say that they may now disagree."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{error} Until a run succeeds, {folder} may hold a mix of earlier and new results."
        ) from error


def write_figure(figure: "Figure", path: Path) -> None:
    with replacing(path, or_beside=True) as temporary:
        figure.savefig(temporary, dpi=130)


def write_text(text: str, path: Path) -> None:
    with replacing(path, or_beside=True) as temporary:
        temporary.write_text(text, encoding="utf-8")
