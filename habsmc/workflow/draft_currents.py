"""The sites and transport of a draft that is given currents."""

from pathlib import Path

from habsmc.io.readers.settings import Overrides, dotted_overrides
from habsmc.io.readers.transport.tracked import MATRICES, RECORD
from habsmc.io.saved.transport_folder import SITES
from habsmc.runtime.errors import InputError, remark
from habsmc.workflow.arguments import Files
from habsmc.workflow.transporting import FIGURE, transport

FOLDER = "transport"


def files_from_currents(
    currents: Files, sites: str | Path | None, beside: Path, crs: str | None, overrides: Overrides
) -> tuple[Path, Path, Overrides]:
    """Return the sites file and the transport file for a study, and the overrides that still bear on it.

    `currents` is a folder that `transport` has made, or else files from which one is made `beside` the study.
    Keys of `[sites]` then describe the user's own file, and so are used up.
    """
    given, dotted = (
        [currents] if isinstance(currents, str | Path) else list(currents),
        dict(dotted_overrides(overrides)),
    )
    folder = Path(given[0])
    if len(given) > 1 or not (folder / RECORD).exists():
        if sites is None:
            raise InputError("Currents need the positions of the sites. Give a sites file with --sites.")
        folder, kept = beside / FOLDER, ("sites.land", "sites.onset_weights", "sites.covariates")
        own = {key: dotted.pop(key) for key in list(dotted) if key.startswith("sites.") and key not in kept}
        made = transport(given, sites, folder, mean=True, crs=crs, overrides=own)
        remark(
            f"{made}\nSee {folder / FIGURE}. To add later currents, run `habsmc transport` with --out "
            f"{folder}."
        )
    return folder / SITES, folder / MATRICES, dotted
